"""gmres and fgmres. The orthogonalization is the same whatever the preconditioner, its side or a null space."""

import ctypes
import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from ....conditioning.arrays import Array, spectral_norm
from ....conditioning.quiet import quietly
from ....conditioning.space import Space
from ....processes.arnoldi import Arnoldi
from ....processes.basis.reorthogonalized import Projected, ReorthogonalizedBasis
from ....processes.gram_schmidt import doubtful_loss
from ....processes.loss.thinning import Thinning, thins
from ..binding.events import Listeners
from ..binding.library import Handle, ask, petsc, solvers_norm
from ..lockstep import Lockstep
from .sampled_rows import SampledRows
from .tap import KspTap

_REFINEMENTS = ("refine_never", "refine_ifneeded", "refine_always")


class GmresTap(KspTap):
    """The first inner product of an orthogonalization names the new vector and the first of the basis.

    A step is measured when its orthogonalization ends. It is recorded when the next begins: by then its
    residual is known, and the solver can still drop that next step.

    Its column comes from a sample of the rows if the vectors are long, and otherwise from a pass over the basis.
    Once the loss makes the solver's own norms doubtful, a `ReorthogonalizedBasis` measures the rest of the cycle.
    """

    TRIED_ON = "gmres"

    def listeners(self) -> Listeners:
        ksp, binding = self.solver, petsc()
        self._handle = ksp.handle
        restart = ask(binding, "KSPGMRESGetRestart", ksp.handle, _integer(binding.IntType))
        self.record.describe_call(
            restart=restart,
            refinement=_REFINEMENTS[ask(binding, "KSPGMRESGetCGSRefinementType", ksp.handle)],
        )
        self._wants_loss = self.recorder.orthogonality != "off"
        if self._wants_loss:
            self.recorder.record.estimator = "exact"  # the solver keeps the basis, so there is nothing to sketch
        precision = self.recorder.record.precision
        self._doubtful = doubtful_loss(precision)
        self._thinning = Thinning(precision.lost)
        is_long = thins(self.recorder.orthogonality, self.record.size)
        self._sample = SampledRows(self.length, self.ranks.rank, restart, self.ranks.dtype) if is_long else None
        self._arnoldi, self._lockstep = Arnoldi(self.recorder), Lockstep(self.ranks)
        self._true_basis = ReorthogonalizedBasis(self.ranks.dtype, Space(comm=self._lockstep).total)
        self._copy: Array | None = None  # of the step's vector, which the solver orthogonalizes in place
        self._basis: list[Handle] = []
        self._overlaps: list[Array | None] = []  # of each vector but the first with those before it, if read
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
        self._new = new
        self.record.describe_call(gram_schmidt=variant)
        if not self._basis:
            self.history.start()
        if not self._basis or new == self._basis[1]:
            self._basis, self._overlaps, self._trusted = [first], [], True
            self._worst = self._feared = 0.0
            self._thinning.restart()
            self._true_basis.restart()
            if self._sample is not None:
                self._sample.forget()
            self.ranks.guard(self.recorder.restart)
        self._sampling = self._sample if self._trusted and self._sample and self._sample.determines else None
        # How well the sample shows a cycle's first vector is known only after the first reduction.
        self._copied = self._sampling is None or len(self._basis) == 1
        # The column's norm misses the vector's by the loss, and beta misses the true residual's by its square.
        self._takes_length = self._trusted and (self._copied or not self._feared < self._doubtful**2)
        self.ranks.guard(self._keep, new)

    def _keep(self, new: Handle) -> None:
        with self.rows(new) as vector:
            if self._sampling is not None:
                self._sampling.keep(vector)
                if len(self._basis) == 1:
                    with self.rows(self._basis[0]) as first:
                        self._sampling.start(first)
            self._square = self.kernels.dot(vector, vector) if self._takes_length else 0.0
            if self._copied:
                self._copy = np.empty_like(vector) if self._copy is None else self._copy
                np.copyto(self._copy, vector)

    def _orthogonalization_ends(self, ksp: Handle, *_: Handle) -> None:
        if ksp != self._handle:
            return
        self._orthogonalizing = False
        if self._new is None:
            self.decline_unheard()
            return
        quietly(self._measure if self._trusted else self._measure_truly, self._new)
        self._basis.append(self._new)

    def _measure(self, new: Handle) -> None:
        """What is decided here rests only on sums that every rank has."""
        width = len(self._basis)
        passed, sampled = 2 * width * self._copied, (2 * width + 2) * (self._sampling is not None)
        beta = np.float64(solvers_norm(new))
        if (totals := self.ranks.total(passed + sampled + 1, partial(self._products, new, beta))) is None:
            return
        column = totals[:0] if self._sampling is None else self._sampling.column(totals[passed:-1])
        overlaps: Array | None = None
        if self._copied:
            column, overlaps = totals[:passed].reshape(2, width)
        length = np.sqrt(totals[-1].real) if self._takes_length else math.hypot(spectral_norm(column), beta)
        if self._reads_loss(length / beta) and overlaps is None:
            overlaps = self.ranks.total(width, lambda: self._pass_over_basis(new))
        loss = math.nan
        if overlaps is not None and 0 < beta < math.inf:
            overlaps = overlaps / beta
            loss = spectral_norm(overlaps)
            self._thinning.saw(loss)
            self._worst = max(self._worst, loss)
            self._feared, self._trusted = self._worst * math.sqrt(width), not loss > self._doubtful
        seen = None if self._trusted else self._project(new, None)
        self._unrecorded = partial(self._record, np.concatenate((column, (beta,))), overlaps, float(length), loss, seen)

    def _reads_loss(self, csc_theta: float) -> bool:
        """On schedule, or because one pass of Gram-Schmidt may have multiplied the loss past a threshold."""
        precision = self.recorder.record.precision
        self._feared = (self._feared + 10 * precision.eps) * csc_theta * math.sqrt(2)
        watched = self._wants_loss and self._worst <= precision.lost
        due = self._thinning.weight() > 1 and self._wants_loss  # with no sketch to feed, the first few can be spared
        return due or self._feared > (precision.lost if watched else self._doubtful)

    def _products(self, new: Handle, beta: float) -> list[complex]:
        products = self._pass_over_basis(new, self._copy) if self._copied else []
        if self._sampling is not None:
            with self.rows(new) as residual:
                products += self._sampling.products(residual, beta)
        return [*products, self._square]

    def _pass_over_basis(self, new: Handle, given: Array | None = None) -> list[complex]:
        with ExitStack() as stack:
            *basis, residual = (stack.enter_context(self.rows(handle)) for handle in (*self._basis, new))
            return list(self.kernels.products(basis, *(() if given is None else (given,)), residual).flat)

    def _measure_truly(self, new: Handle) -> None:
        one_pass = (self.record.call.gram_schmidt, self.record.call.refinement) == ("classical", "refine_never")
        beta = solvers_norm(new) if one_pass else math.nan
        if (seen := self._project(new, self._copy, beta)) is not None:
            loss = spectral_norm(seen.overlaps) if 0 < seen.beta < math.inf else math.nan
            column, length = np.append(seen.given[:-1], seen.beta), math.sqrt(seen.given[-1].real)
            self._unrecorded = partial(self._record, column, seen.overlaps, length, loss, seen)

    def _project(self, new: Handle, given: Array | None, beta: float = math.nan) -> Projected | None:
        """Collective; None after trouble."""
        project = partial(self._true_basis.measure, self.rows, self._basis, new, given, self._overlaps, beta)
        return self._lockstep.result(2 * (len(self._basis) + 2) * self.ranks.dtype.itemsize // 8, project)

    def _flush(self) -> None:
        record, self._unrecorded = self._unrecorded, None
        if record is not None:
            self.steps += 1
            self.ranks.guard(record)

    def _record(
        self, column: Array, overlaps: Array | None, length: float, loss: float, seen: Projected | None
    ) -> None:
        record = self.recorder.record
        if self.record.call.gram_schmidt == "modified":
            # Each of its coefficients is taken from what the earlier ones have left.
            for index, earlier in enumerate(self._overlaps if self._copied else (), 1):
                column[index] -= 0 if earlier is None else np.vdot(earlier, column[:index])
        self._overlaps.append(overlaps)
        if overlaps is not None:
            self.recorder.keep_cosines(overlaps)
        loss, residual = loss if self._wants_loss else math.nan, self.residual_norm()
        true = None if seen is None else seen.angle(column[:-1], length, record.size or 0, record.precision)
        self._arnoldi.step(column, loss, residual, length, true)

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
