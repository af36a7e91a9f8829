"""What all KSP types share: their settings, their outcome, and how to end them early."""

import math
from collections.abc import Callable
from functools import cache, partial

from ...recording.lifecycle import Conclusion
from ...records import Sign
from ...tracking.kernels import Kernels
from .events import Listeners
from .library import Handle, Rows, ask, name_of, petsc
from .tap import PetscTap

# One more product with these can disturb nothing. A shell may count its calls, or adapt to them.
_ASSEMBLED = ("aij", "dense", "sell")


class KspTap(PetscTap):
    """Alone, it serves the types that are not monitored."""

    def begin(self) -> Listeners:
        ksp = self.solver
        self.length, size = ksp.getSolution().getSizes()
        self.recorder.describe(size, self.recorder.record.dtype)
        self.kernels = Kernels(self.length, self.dtype)
        self.norm = name_of(petsc().KSP.NormType, ksp.getNormType()).lower().removeprefix("norm_")
        self.rows: Callable[[Handle], Rows] = cache(partial(Rows, length=self.length))
        self._matrix, self._transposed = ksp.getOperators()[0].handle, False
        rtol, _, _, most = ksp.getTolerances()
        self.settings.rtol, self.settings.maxiter = rtol, most
        self.settings.pc, self.settings.norm = ksp.getPC().getType() or "none", self.norm
        return {("end", "MatMultTranspose"): self.transposed_product_ends, **self.listeners()}

    def transposed_product_ends(self, matrix: Handle, given: Handle, result: Handle) -> None:
        """Not every version announces a transposed solve as such."""
        self._transposed = self._transposed or matrix == self._matrix

    def listeners(self) -> Listeners:
        self.decline(f"Of the KSP types, cg, gmres and fgmres are monitored, and this is {self.solver.getType()}.")
        return {}

    def residual_norm(self) -> float:
        return math.nan if self.norm == "none" else float(self.solver.getResidualNorm())

    def catch_up(self) -> None:
        reasons, reason = petsc().KSP.ConvergedReason, self.solver.getConvergedReason()
        if reason in (reasons.DIVERGED_NANORINF, reasons.DIVERGED_PCSETUP_FAILED):
            self.ranks.guard(self.record_non_finite)
        elif self.solver.getIterationNumber() > self.steps + 1:  # the last may have ended before its product
            self.decline_unheard()
        elif reason == reasons.CONVERGED_RTOL and self.steps and self.recorder.verify:
            self._check_residual()

    def _check_residual(self) -> None:
        """The solver tests a residual from a recurrence, and often a preconditioned one."""
        ksp = self.solver
        matrix, rhs = ksp.getOperators()[0], ksp.getRhs()
        another_system = (
            self._transposed or matrix.getTransposeNullSpace().handle or ask(petsc(), "KSPGetDiagonalScale", ksp.handle)
        )
        if another_system or not any(kind in matrix.getType() for kind in _ASSEMBLED):
            return
        image = rhs.duplicate()
        matrix.mult(ksp.getSolution(), image)
        image.axpy(-1.0, rhs)

        def squares() -> list[complex]:
            with Rows(image.handle, self.length) as residual, Rows(rhs.handle, self.length) as b:
                return [self.kernels.dot(residual, residual), self.kernels.dot(b, b)]

        totals = self.ranks.total(2, squares)
        image.destroy()
        if totals is not None and totals[1]:
            self.ranks.guard(self._note_residual, *map(math.sqrt, totals.real))

    def _note_residual(self, residual: float, rhs: float) -> None:
        if self.norm == "unpreconditioned" or self.settings.pc == "none":
            # The tolerance may have been relative to a first residual that was larger than b.
            self.settings.rtol = max(self.settings.rtol or 0.0, self.residual_norm() / rhs)
        elif residual < rhs:
            return  # rtol applied to another norm, so only an answer that is no better than zero is a fault
        self.recorder.note(Sign.RELATIVE_RESIDUAL, residual / rhs, self.recorder.count)

    def outcome(self, result: None) -> Conclusion:
        reasons, reason = petsc().KSP.ConvergedReason, self.solver.getConvergedReason()
        untested = reason == reasons.CONVERGED_ITS
        return "finished" if untested else "converged" if reason > 0 else "not converged", name_of(reasons, reason)

    def halt(self) -> Callable[[], None]:
        ksp = self.solver
        most, strict = ksp.getTolerances()[3], ksp.getErrorIfNotConverged()
        ksp.setTolerances(max_it=1)
        ksp.setErrorIfNotConverged(False)

        def undo() -> None:
            ksp.setTolerances(max_it=most)
            ksp.setErrorIfNotConverged(strict)

        return undo
