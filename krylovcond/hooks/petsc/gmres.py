"""gmres and fgmres. The orthogonalization is the same whatever the preconditioner, its side or a null space."""

import ctypes
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...conditioning.arrays import Array, spectral_norm
from ...tracking.basis import Measurement
from .events import Listeners
from .ksp import KspTap
from .library import Handle, ask, petsc
from .projection import TrueProjection, record_projection

_REFINEMENTS = ("refine_never", "refine_ifneeded", "refine_always")


class GmresTap(KspTap):
    """The first inner product of an orthogonalization names the new vector and the first of the basis.

    A step is measured when its orthogonalization ends. It is recorded when the next begins: by then its
    residual is known, and the solver can still drop that next step.
    """

    TRIED_ON = "gmres"

    def listeners(self) -> Listeners:
        ksp, binding = self.solver, petsc()
        self._handle = ksp.handle
        self.settings.restart = ask(binding, "KSPGMRESGetRestart", ksp.handle, _integer(binding.IntType))
        self.settings.refinement = _REFINEMENTS[ask(binding, "KSPGMRESGetCGSRefinementType", ksp.handle)]
        self._wants_loss = self.recorder.orthogonality != "off"
        if self._wants_loss:
            self.recorder.record.estimator = "exact"  # the solver keeps the basis, so there is nothing to sketch
        # The solver's residual norm is too large by about loss^2 / 2.
        self._doubtful = max(1e-4, 10 * self.recorder.record.precision.lost)
        self._projection = TrueProjection(self.recorder, self.ranks, self.length)
        self._basis: list[Handle] = []
        self._overlaps: list[Array] = []  # of each vector but the first, with those before it
        self._new: Handle | None = None
        self._orthogonalizing = self._trusted = False
        self._unrecorded: Callable[[], None] | None = None
        return {
            ("begin", "KSPGMRESOrthog"): self._orthogonalization_begins,
            ("begin", "VecMDot"): partial(self._inner_product, "classical"),
            ("begin", "VecDot"): partial(self._inner_product, "modified"),
            ("end", "KSPGMRESOrthog"): self._orthogonalization_ends,
        }

    def _orthogonalization_begins(self, ksp: Handle, *_: Handle) -> None:
        if ksp == self._handle:
            self._flush()
            self._orthogonalizing, self._new = True, None

    def _inner_product(self, variant: str, new: Handle, first: Handle, _: Handle) -> None:
        if not self._orthogonalizing or self._new is not None:
            return
        self._new, self.settings.gram_schmidt = new, variant
        if not self._basis or new == self._basis[1]:
            self._basis, self._overlaps, self._trusted = [first], [], True
            self._projection.restart()
            self.ranks.guard(self.recorder.restart)
        self.ranks.guard(self._keep, new)

    def _keep(self, new: Handle) -> None:
        with self.rows(new) as rows:
            self._vector = self._projection.keep(rows)

    def _orthogonalization_ends(self, ksp: Handle, *_: Handle) -> None:
        if ksp != self._handle:
            return
        self._orthogonalizing = False
        if self._new is None:
            self.decline_unheard()
            return
        totals = self.ranks.total(2 * len(self._basis) + 2, partial(self._products, self._new))
        if totals is None:
            return
        length, beta = math.sqrt(totals[-2].real), math.sqrt(totals[-1].real)
        loss = spectral_norm(totals[1:-2:2]) / beta if 0 < beta < math.inf else math.nan
        self._trusted = self._trusted and not loss > self._doubtful
        seen = None
        if not self._trusted and beta:
            seen = self._projection.measure(self._basis, self.rows)
        self._basis.append(self._new)
        self._unrecorded = partial(self._record, totals[:-2], length, beta, loss, seen)

    def _products(self, new: Handle) -> list[complex]:
        """One pass over the basis gives the Hessenberg column, which PETSc does not show, and the loss."""
        dot, vector, products = self.kernels.dot, self.kernels.prepared(self._vector), []
        with self.rows(new) as residual:
            for handle in self._basis:
                with self.rows(handle) as rows:
                    products += [dot(rows, vector), dot(rows, residual)]
            return [*products, dot(vector, vector), dot(residual, residual)]

    def _flush(self) -> None:
        record, self._unrecorded = self._unrecorded, None
        if record is not None:
            self.steps += 1
            self.ranks.guard(record)

    def _record(self, products: Array, length: float, beta: float, loss: float, seen: Measurement | None) -> None:
        column, overlaps = np.append(products[::2], beta), products[1::2] / beta
        if self.settings.gram_schmidt == "modified":
            # Each of its coefficients is taken from what the earlier ones have left.
            for index, earlier in enumerate(self._overlaps, 1):
                column[index] -= np.vdot(earlier, column[:index])
            self._overlaps.append(overlaps)
        self.recorder.keep_cosines(overlaps)
        loss, residual = loss if self._wants_loss else math.nan, self.residual_norm()
        if seen is None:
            self.recorder.arnoldi(column, loss, residual, length)
        else:
            record_projection(self.recorder, seen, column, len(overlaps), loss=loss, residual=residual)

    def catch_up(self) -> None:
        self._flush()
        if self.solver.getIterationNumber() > self.steps:
            self.decline_unheard()
        else:
            super().catch_up()

    def salvage(self, error: BaseException | None) -> None:
        self._flush()

    def halt(self) -> Callable[[], None]:
        if self._orthogonalizing:
            # The solver then leaves out the step under way, and forms the solution from those before it.
            self.solver.setConvergedReason(petsc().KSP.ConvergedReason.DIVERGED_MAX_IT)
        return super().halt()


def _integer(dtype: type) -> type:
    return ctypes.c_int64 if np.dtype(dtype).itemsize == 8 else ctypes.c_int32
