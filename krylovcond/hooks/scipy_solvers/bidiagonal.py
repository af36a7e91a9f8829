"""lsqr, lsmr and PROPACK: the half-steps of Golub-Kahan bidiagonalization."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from ...conditioning.arrays import Array, in_double
from ...processes.golub_kahan import GolubKahan
from ...processes.kernels import Kernels
from ...processes.loss.estimator import LossEstimator
from ...processes.steps import record_from_norms
from ...processes.symmetry import SYMMETRY_STEPS
from ...recording.checks.checker import Checker
from ...recording.checks.linear import check_least_squares
from ...recording.lifecycle import Conclusion
from ...records import Fact
from ...verification.vectors import Vectors
from ..interception.private_module import PrivateModule
from .deferred_steps import DeferringTap, RawStep
from .eigen import EigenTap
from .internals import (
    CONDITION_LIMITS,
    ITERATION_LIMIT,
    LSMR,
    LSQR,
    PROPACK,
    least_squares_estimates,
    status_of,
    swap_propack_operator,
)
from .tap import Relay

nan = math.nan


class LsqrTap(DeferringTap):
    """Each product shows the result of the half-step before it."""

    routine = LSQR
    _process: GolubKahan | None = None
    _pending: bool | None = None  # whether the unfinished half-step is an adjoint one

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        self.routine.check(module)
        module.intercept(self.routine.helper, self._relay_products)

    def _relay_products(self, convert: Any) -> Any:
        def convert_and_relay(matrix: Any) -> Relay:
            operator = convert(matrix)
            self.frame = sys._getframe(1)

            def relayed(apply: Callable[[Array], Array], adjoint: bool) -> Callable[[Array], Array]:
                measure = self.recorder.each_step(partial(self._read, operator, adjoint))

                def product(vector: Array) -> Array:
                    if adjoint is self._pending or not self.quickly():
                        measure()
                    return apply(vector)

                return product

            return Relay(operator, matvec=relayed(operator.matvec, False), rmatvec=relayed(operator.rmatvec, True))

        return convert_and_relay

    def _read(self, operator: Any, adjoint: bool | None) -> None:
        assert self.frame is not None
        self.stop_deferring()
        left, beta, right, alpha, residual = self.routine.step(self.frame)
        if self._process is None:
            if not adjoint:
                return  # the product with x0
            self.describe(min(operator.shape), np.result_type(operator.dtype, left))
            record = self.recorder.record
            record.describe_call(rows=int(operator.shape[0]), columns=int(operator.shape[1]))
            self._process = GolubKahan(self.recorder, self.symmetry, *operator.shape)
            self._process.start(left.ravel())
        else:
            vector, norm = (right.ravel(), float(alpha)) if self._pending else (left.ravel(), float(beta))
            self._process.extend(
                0.0, norm, vector, vector, float(norm > 0), nan if residual is None else float(residual)
            )
        self._pending = adjoint
        sound = adjoint is True and left.ndim == 1 and not np.iscomplexobj(right)
        self.after_careful_step(self._process, self.routine.step, max(len(left), np.size(right)), sound=sound)

    def raw_step(self, variables: tuple[Any, ...]) -> RawStep:
        left, beta, right, alpha, residual = variables
        vector, norm, previous, side = (right, alpha, beta, 1) if self._pending else (left, beta, alpha, 0)
        if not 0.0 < (norm := float(norm)) < math.inf:
            return None
        step = 0.0, norm, self.pushes[side](vector, vector, 1.0, float(previous) / norm), float(residual)
        self._pending = not self._pending
        return step

    def catch_up(self, result: Any) -> None:
        if self._pending is not None:
            self._read(None, None)
        if self._process is not None:
            self._process.read_last()
        find, record = self.recorder.record_final, self.recorder.record
        record.describe_call(
            atol=float(self.arguments["atol"]),
            btol=float(self.arguments["btol"]),
            calc_var=bool(self.arguments.get("calc_var")) or None,
        )
        residual, normal, size, condition = least_squares_estimates(result)
        b = in_double(np.ravel(self.arguments["b"]))
        if b_norm := Vectors(len(b), np.iscomplexobj(b)).norm(b):
            record.describe_call(reference=b_norm)
            find(Fact.RELATIVE_RESIDUAL, residual / b_norm)
        if size * residual:
            find(Fact.NORMAL_RESIDUAL, normal / (size * residual))
        if status_of(result) in CONDITION_LIMITS:
            find(Fact.CONDITION_LIMIT, condition)

    def check_solution(self, checker: Checker, b: Array, x: Array) -> None:
        start, damp = self.arguments.get("x0"), abs(float(self.arguments["damp"]))
        if np.iscomplexobj(b) or np.iscomplexobj(x):
            b, x = b.astype(complex), x.astype(complex)
        if self.recorder.count:
            check_least_squares(
                checker, self.operand("A", adjoint=True), b, x, damp, x if start is None else x - np.ravel(start)
            )

    def outcome(self, result: Any) -> Conclusion:
        status = status_of(result)
        return "not converged" if status in (*CONDITION_LIMITS, ITERATION_LIMIT) else "converged", f"istop = {status}"


class LsmrTap(LsqrTap):
    routine = LSMR


class PropackTap(EigenTap):
    """PROPACK keeps its coefficients in compiled code, so redo each two-vector projection.

    A product is a step if its input is a column of U or V; the others are on random vectors.
    """

    _sides: list[tuple[Array, Kernels, LossEstimator]] | None = None
    _position = -1  # in the order u_1, v_1, u_2, v_2, ...
    _interruption: BaseException | None = None

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        PROPACK.check(module)
        module.intercept(PROPACK.helper, self._relay_products)

    def run(self, solver: Callable[[], Any]) -> Any:
        """An exception cannot cross PROPACK's compiled code. Products of zero end it; then raise."""
        try:
            result = solver()
        except Exception:  # raised again below, unless our products of zero caused it
            if self._interruption is None:
                raise
        if self._interruption is not None:
            raise self._interruption
        return result

    def _relay_products(self, make_product: Any) -> Any:
        def relayed(apply: Callable[[Array], Array], side: int, length: int) -> Callable[[Array], Array]:
            def product(vector: Array) -> Array:
                if self._interruption is not None:
                    return np.zeros(length)
                image = apply(vector)
                try:
                    self.recorder.measure(self._read, side, vector, image)
                except BaseException as error:
                    self._interruption = error
                return image

            return product

        def relay(operator: Any) -> Relay:
            rows, columns = operator.shape
            return Relay(
                operator, rmatvec=relayed(operator.rmatvec, 0, columns), matvec=relayed(operator.matvec, 1, rows)
            )

        def make_relayed_product(matrix: Any) -> Any:
            product = make_product(matrix)
            self.frame = sys._getframe(1)
            self.recorder.measure(swap_propack_operator, product, relay)
            return product

        return make_relayed_product

    def _read(self, side: int, vector: Array, image: Array) -> None:
        assert self.frame is not None
        recorder = self.recorder
        if self._sides is None:
            bases = [basis.T for basis in PROPACK.step(self.frame)]
            self.describe(min(basis.shape[1] for basis in bases), bases[0].dtype)
            self._sides = [
                (b, Kernels(b.shape[1], b.dtype), LossEstimator(recorder, b.shape[1], keeps_cosines=False))
                for b in bases
            ]
        (own, _, loss), (other, kernels, other_loss) = self._sides[side], self._sides[1 - side]
        j, remainder = divmod(vector.ctypes.data - own.ctypes.data, own.strides[0])
        if remainder or not 0 <= j < len(own):
            return
        position, width = 2 * j + side, j + side
        continues = position == self._position + 1 and position > 0
        if continues:
            recorder.amend("orthogonality_loss", loss.push(vector, vector, 1.0))
        else:
            recorder.restart()
            loss.restart(own[: j + 1])
            other_loss.restart(other[:width])
        self._position = position

        residual = np.array(image, kernels.dtype).ravel()
        length = kernels.norm(residual)
        mismatch = 0.0
        if width:
            coefficient = kernels.dot(other[width - 1], residual)
            kernels.add(residual, -coefficient, other[width - 1])
            mismatch = abs(coefficient - recorder.latest("beta")) if continues else 0.0
        if recorder.count < SYMMETRY_STEPS:
            self.symmetry.compare(mismatch, length)
        record_from_norms(recorder, length, kernels.norm(residual), alpha=0.0, width=width)

    def gave_up(self, error: BaseException) -> bool:
        return isinstance(error, LinAlgError) and "did not converge" in str(error)

    def outcome(self, result: Any) -> Conclusion:
        if self.frame is None or not self.recorder.count:
            self.recorder.give_up("PROPACK made no product with a column of its basis, which is unexpected.")
        elif self.recorder.cycle + 1 >= PROPACK.end(self.frame)[0]:
            return "not converged", "PROPACK used all of its restarts, and SciPy does not say so"
        return "converged", None
