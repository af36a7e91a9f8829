"""lobpcg, by blocks. Step 1 is the start block; each later one projects the preconditioned residuals on X."""

import math
import sys
from types import FrameType
from typing import Any

import numpy as np

from ...conditioning.arrays import Array, in_double, spectral_norm
from ...conditioning.orthogonalize import dependence_floor
from ...recording.lifecycle import Conclusion
from ...records import FULL_FORMULA, NON_FINITE, Fact
from ...verification.eigenproblem import Eigenproblem
from ...verification.linear import divided
from ...verification.operands import Operand
from ...verification.vectors import Vectors
from ..interception.private_module import PrivateModule
from .eigen import EigenTap
from .internals import LOBPCG, LOBPCG_OPERATORS, LOBPCG_PRECONDITIONER, orthonormalized, pairs_of, triplets_of

nan, inf = math.nan, math.inf


class LobpcgTap(EigenTap):
    _operators = 0
    _preconditioned: Array | None = None

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        LOBPCG.check(module)
        module.intercept(LOBPCG.helper, self._relay_blocks)
        module.intercept(LOBPCG_OPERATORS, self._relay_preconditioner)

    def _relay_preconditioner(self, make_function: Any) -> Any:
        def make_relayed(operator: Any) -> Any:
            apply = make_function(operator)
            self._operators += 1

            def apply_and_keep(block: Array) -> Any:
                self._preconditioned = apply(block)
                return self._preconditioned

            return apply_and_keep if self._operators == LOBPCG_PRECONDITIONER and apply is not None else apply

        return make_relayed

    def _relay_blocks(self, orthonormalize: Any) -> Any:
        def orthonormalize_and_tell(weigh: Any, block: Array, *arguments: Any, **keywords: Any) -> Any:
            first, self.frame = self.frame is None, sys._getframe(1)
            if first:  # before the call, which overwrites the block
                self.recorder.measure(self._start, block)
            outcome = orthonormalize(weigh, block, *arguments, **keywords)
            if not first:
                self.recorder.measure(self._step, self.frame, block, outcome)
            return outcome

        return orthonormalize_and_tell

    def _start(self, block: Array) -> None:
        self.describe(len(block), block.dtype)
        record = self.recorder.record
        record.describe_call(block=block.shape[1], k=block.shape[1])
        record.describe_call(which=record.call.which or ("LA" if self.arguments["largest"] else "SA"))
        record.estimator = "none" if self.recorder.orthogonality == "off" else "exact"
        if not np.isfinite(block).all():
            self.recorder.step(nan, nan, flags=NON_FINITE, width=0)
            return
        # lobpcg factors the Gram matrix, whose accuracy does not depend on the lengths of the columns.
        columns = in_double(np.asarray(block))
        columns = columns / np.abs(columns).max(axis=0).clip(np.finfo(float).tiny)
        values = np.linalg.svd(columns / np.linalg.norm(columns, axis=0).clip(1.0), compute_uv=False)
        kappa = float(values[0] / values[-1]) if values[-1] > values[0] * dependence_floor(len(block)) else inf
        self.recorder.step(1.0, kappa, kappa=kappa, flags=FULL_FORMULA, width=0)

    def _step(self, frame: FrameType, block: Array, outcome: tuple[Any, Any, Any]) -> None:
        x, weighted, residuals, active_block, active, norms, rayleigh, weigh = LOBPCG.step(frame)
        if block is not active_block:
            return  # the search directions, which are not projected
        recorder, width, residual = self.recorder, x.shape[1], float(np.max(norms))
        if recorder.count == 1:
            rayleigh = np.asarray(rayleigh)
            self.symmetry.compare(float(np.abs(rayleigh - rayleigh.conj().T).max()), float(np.abs(rayleigh).max()))
        unit, normalizer = orthonormalized(outcome)
        if unit is None:  # its Cholesky factorization failed
            recorder.step(nan, inf, kappa=inf, residual=residual, flags=FULL_FORMULA, width=width)
            return
        duals = np.asarray(x if weigh is None else weighted).conj().T
        if self._preconditioned is None:
            coefficients = (duals @ np.asarray(residuals))[:, active]
        else:
            coefficients = duals @ np.asarray(self._preconditioned)
        # W = X C + W', and W' times the normalizer is orthonormal; so C times it holds the cotangents.
        cotangents = coefficients @ normalizer
        if not np.isfinite(cotangents).all():
            recorder.step(nan, nan, flags=NON_FINITE, width=width)
            return
        csc = math.hypot(1.0, spectral_norm(cotangents))
        loss = nan if recorder.orthogonality == "off" else spectral_norm(duals @ np.asarray(unit))
        recorder.step(csc, csc, loss=loss, residual=residual, width=width)

    def catch_up(self, result: Any) -> None:
        """Its last residuals are true ones. Its start block, if it is random, shows the size of the matrix."""
        if self.frame is None:
            return
        record, find = self.recorder.record, self.recorder.record_final
        norms, tolerance = LOBPCG.end(self.frame)
        values = triplets_of(result)[1] ** 2 if record.entry.adjoint else pairs_of(result)[0]
        worst, largest = float(np.max(np.abs(norms))), float(np.abs(values).max())
        record.describe_call(reference=float(tolerance))
        x, weighted, *_, weigh = LOBPCG.step(self.frame)
        self.describe(len(x), x.dtype)  # a real start block turns complex with a complex matrix
        find(Fact.CONVERGED_PAIRS, int(np.sum(np.abs(norms) <= 2 * tolerance)))
        if self.recorder.verify is False:
            return
        # The vectors have norm 1 in B's inner product, so B x sets the units of a residual.
        unit = 1.0 if weigh is None else float(np.linalg.norm(np.asarray(weighted), axis=0).max())
        gain = max(largest * unit, float(np.fmax.reduce(record.column("residual"), initial=worst)))
        find(Fact.OPERATOR_GAIN, gain)
        find(Fact.PAIR_RESIDUAL, worst / gain if worst else 0.0)
        find(Fact.LOOSE_RESIDUAL, np.divide(worst, largest * unit))

    def problem(self, vectors: Vectors) -> Eigenproblem:
        A, B = self.operand("A"), None if self.arguments.get("B") is None else self.operand("B")
        which, constraints = str(self.recorder.record.call.which), self.arguments.get("Y")
        operator = A if B is None else Operand("A", divided(A.apply, B.apply, vectors), plain=A.plain and B.plain)
        problem = Eigenproblem(vectors, A, B, True, which, operator, B)
        problem.constraints = constraints if getattr(constraints, "ndim", 0) == 2 else None
        return problem

    def outcome(self, result: Any) -> Conclusion:
        if self.frame is None:
            self.recorder.record.unmonitored = "The problem is so small that lobpcg used a dense solver instead."
            return "converged", None
        norms, tolerance = LOBPCG.end(self.frame)
        worst = float(np.max(np.abs(norms)))
        # Its last Rayleigh-Ritz step mixes the vectors, and may leave a residual just above the tolerance.
        return "converged" if worst <= 2 * tolerance else "not converged", f"largest residual {worst:.2g}"
