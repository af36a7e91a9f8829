"""gmres, lgmres, gcrotmk and funm_multiply_krylov: Arnoldi with one pass of modified Gram-Schmidt."""

import math
import sys
from types import FrameType
from typing import Any

import numpy as np

from ...conditioning.arrays import Array, in_double
from ...processes.arnoldi import ArnoldiWithVectors
from ...processes.kernels import is_long
from ...processes.lanczos import LanczosWithVectors
from ...recording.lifecycle import Conclusion
from ...records import Fact
from ...records.projected import projected_matrix
from ..interception.private_module import PrivateModule
from ..interception.routine import drop_snapshot
from .internals import (
    FGMRES,
    FUNM,
    FUNM_ARNOLDI,
    FUNM_LANCZOS,
    GCROTMK,
    GMRES,
    GMRES_ENDS,
    LGMRES,
    residual_share,
    sine_of,
    status_of,
)
from .linear import LinearTap


class _OnePassTap(LinearTap):
    _arnoldi: ArnoldiWithVectors | None = None
    _lanczos: LanczosWithVectors | None = None

    def arnoldi(self, vector: Array) -> ArnoldiWithVectors:
        if self._arnoldi is None:
            self.describe(len(vector), vector.dtype)
            self._arnoldi = ArnoldiWithVectors(self.recorder, len(vector))
        return self._arnoldi

    def conclude(self, result: Any) -> None:
        for process in (self._arnoldi, self._lanczos):
            if process is not None:
                process.read_last()
        super().conclude(result)


class GmresTap(_OnePassTap):
    """gmres asks LAPACK for one Givens rotation a step, just after the step."""

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        GMRES.check(module)
        GMRES_ENDS.check(module)
        module.intercept(GMRES.helper, self._relay_rotations)

    def _relay_rotations(self, get_lapack_funcs: Any) -> Any:
        def get_relayed(*arguments: Any, **keywords: Any) -> Any:
            rotate = get_lapack_funcs(*arguments, **keywords)
            self.frame = sys._getframe(1)

            def rotate_and_tell(*entries: Any) -> Any:
                rotation = rotate(*entries)
                self.recorder.measure(self._read, rotation)
                return rotation

            return rotate_and_tell if callable(rotate) else rotate

        return get_relayed

    def _read(self, rotation: tuple[complex, ...]) -> None:
        assert self.frame is not None
        j, length, beta, rotated, rotations, rows, right_side, broke_down = GMRES.step(self.frame)
        arnoldi = self.arnoldi(rows[0])
        if j == 0:
            arnoldi.start(rows[:1])
            if not self.recorder.count:
                self.recorder.record.describe_call(reference=float(GMRES_ENDS.end(self.frame)[0]))
        # The solver has already applied the earlier rotations to this column; undo them.
        column = rotated[j, : j + 2].tolist()
        column[-1] = float(beta)
        for k, (cosine, sine) in reversed(list(enumerate(rotations[:j].tolist()))):
            upper, lower = column[k], column[k + 1]
            column[k], column[k + 1] = (
                cosine * upper - sine * lower,
                sine.conjugate() * upper + cosine * lower,
            )
        arnoldi.extend(
            np.array(column),
            None if broke_down else rows[j + 1],
            lambda: rows[: j + 1],
            length=float(length),
            residual=abs(sine_of(rotation) * complex(right_side[j])),
        )
        if is_long(rows.shape[1]):
            drop_snapshot(self.frame.f_locals)

    def catch_up(self, result: Any) -> None:
        if self.frame is not None and self.recorder.count:
            _, b_norm, residual, _, broke_down = GMRES_ENDS.end(self.frame)
            if broke_down and status_of(result):  # its status then names the limit, which it never reached
                self.recorder.record_final(Fact.SOLVER_BREAKDOWN)
            # It has just computed b - A x, but in the working precision.
            exact = self.recorder.verify is not False and (
                self.recorder.record.precision.eps < 1e-15 or self.opaque_arguments
            )
            self.recorder.record_final(Fact.TRUE_RESIDUAL if exact else Fact.RELATIVE_RESIDUAL, residual / b_norm)

    def sample(self) -> tuple[Array, Array] | None:
        if self.frame is None or not self.recorder.count:
            return None
        column, rows = self.recorder.record.hessenberg[self.recorder.count - 1], GMRES.end(self.frame)[1]
        return in_double(GMRES_ENDS.end(self.frame)[3]), in_double(column @ rows[: len(column)])

    def iterate(self) -> Array | None:
        """gmres updates x only at a restart, so finish the cycle's least squares problem."""
        assert self.frame is not None
        x, rows, right_side = GMRES.end(self.frame)
        record = self.recorder.record
        hessenberg = projected_matrix(record, record.cycle_of(record.steps - 1))
        if hessenberg is None or not np.isfinite(hessenberg).all():
            return np.array(x)
        target = np.linalg.norm(right_side) * np.eye(len(hessenberg))[0]
        coefficients = np.linalg.lstsq(hessenberg, target, rcond=None)[0]
        return np.asarray(x + coefficients @ rows[: len(coefficients)], x.dtype)


class LgmresTap(_OnePassTap):
    """The inner iteration, which lgmres and gcrotmk share, inserts one column a step in a QR factorization."""

    routine = LGMRES

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        self.routine.check(module)
        inner = module.adopt(FGMRES.name)
        FGMRES.check(inner)
        inner.intercept(FGMRES.helper, self._relay_insertions)

    def _relay_insertions(self, qr_insert: Any) -> Any:
        def insert_and_tell(q: Array, r: Array, column: Array, *arguments: Any, **keywords: Any) -> Any:
            kept = column.copy()  # the insertion overwrites it
            factors = qr_insert(q, r, column, *arguments, **keywords)
            self.recorder.measure(self._read, sys._getframe(1), kept, factors)
            return factors

        return insert_and_tell

    def _read(self, frame: FrameType, column: Array, factors: tuple[Array, Array]) -> None:
        self.frame = frame.f_back
        assert self.frame is not None
        j, length, vectors, recycled, deflations = FGMRES.step(frame)
        arnoldi = self.arnoldi(vectors[0])
        if j == 0:
            arnoldi.start([*recycled, vectors[0]])
        elif j == 1:
            self.compare_products(*vectors[-2:])
        start_norm, true_norm, b_norm = self.routine.step(self.frame)
        if not self.recorder.count:
            self.recorder.record.describe_call(reference=float(start_norm * b_norm / true_norm))
        arnoldi.extend(
            column,
            vectors[-1] if column[-1] else None,
            lambda: [*recycled, *vectors[:-1]],
            length=float(length),
            residual=float(start_norm * residual_share(factors)),
            deflated=deflations[:, j],
        )

    def catch_up(self, result: Any) -> None:
        recorder, record = self.recorder, self.recorder.record
        if recorder.count:
            last = record.value(recorder.count - 1, "residual")
            recorder.record_final(Fact.RELATIVE_RESIDUAL, last / (record.call.reference or math.nan))


class GcrotmkTap(LgmresTap):
    routine = GCROTMK


class FunmTap(_OnePassTap):
    """Both of its recurrences take the norm of each step's residual."""

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        for routine in (FUNM, FUNM_ARNOLDI, FUNM_LANCZOS):
            routine.check(module)
        module.intercept(FUNM_ARNOLDI.helper, self._relay_norms)

    def _relay_norms(self, norm: Any) -> Any:
        def norm_and_tell(*arguments: Any, **keywords: Any) -> Any:
            value, frame = norm(*arguments, **keywords), sys._getframe(1)
            if frame.f_code.co_name in (FUNM_ARNOLDI.name, FUNM_LANCZOS.name):
                self.recorder.measure(self._read, frame, value)
            return value

        return norm_and_tell

    def _read(self, frame: FrameType, norm: float) -> None:
        self.frame = frame.f_back
        j, projected, basis = FUNM_ARNOLDI.step(frame)
        beta, residual = float(norm), basis[:, j + 1]
        if frame.f_code.co_name == FUNM_ARNOLDI.name:
            arnoldi = self.arnoldi(residual)
            if j == 0:
                arnoldi.start([basis[:, 0]])
            column = np.append(projected[: j + 1, j], beta)
            arnoldi.extend(column, residual / beta if beta else None, lambda: basis[:, : j + 1].T)
            return
        if self._lanczos is None:
            self.recorder.record.method = "lanczos"
            self.describe(len(basis), basis.dtype)
            self._lanczos = LanczosWithVectors(self.recorder, self.symmetry, len(basis))
        if j == 0:
            self._lanczos.start(basis[:, 0])
        self._lanczos.extend(complex(projected[j, j]), beta, residual, residual, 1 / beta if beta else 0.0, math.nan)

    def outcome(self, result: Any) -> Conclusion:
        if self.frame is None:
            return "converged", None
        broke_down, update, tolerance = FUNM.end(self.frame)
        return "converged" if broke_down or update <= tolerance else "not converged", None

    def check(self, result: Any) -> None:
        """f(A) b has no residual."""

    def iterate(self) -> None:
        return None
