"""What all KSP types share: their settings, their outcome and its check, and how to end them early."""

import math
from collections.abc import Callable
from functools import cache, partial

from ....processes.kernels import Kernels
from ....recording.lifecycle import Conclusion
from ....records import NON_FINITE, Fact
from ..binding.events import Listeners
from ..binding.library import Handle, Rows, ask, name_of, petsc, reference_of_test
from ..check_workspace import DIRECT, CheckWorkspace, is_assembled
from ..tap import PetscTap
from .answer import check_inputs, check_solution, rescale_tolerance
from .residual_history import ResidualHistory

nan = math.nan
_DEFAULT_LIMIT, _DEFAULT_RTOL = 10000, 1e-5
_LEAST_SQUARES = ("lsqr", "cgls")  # their residual need not become small


class KspTap(PetscTap):
    """Alone, it serves the types that have no basis to measure, and records their residuals."""

    def begin(self) -> Listeners:
        ksp, record = self.solver, self.record
        self.length, size = ksp.getSolution().getSizes()
        self.recorder.describe(size, self.recorder.record.dtype)
        self.kernels = Kernels(self.length, self.dtype)
        self.norm = name_of(petsc().KSP.NormType, ksp.getNormType()).lower().removeprefix("norm_")
        self.rows: Callable[[Handle], Rows] = cache(partial(Rows, length=self.length))
        matrix = ksp.getOperators()[0]
        self.matrix, self._from_zero = matrix.handle, not ksp.getInitialGuessNonzero()
        rtol, _, _, limit = ksp.getTolerances()
        record.describe_call(rtol=rtol, maxiter=limit, pc=ksp.getPC().getType() or "none", norm=self.norm)
        record.describe_call(
            capped=record.call.maxiter != _DEFAULT_LIMIT,
            preconditioned=record.call.pc != "none",
            opaque=not is_assembled(matrix),
            start_given=not self._from_zero,
        )
        self._start_vector = None
        record.describe_call(test=None if self._from_zero else reference_of_test(ksp))
        if record.call.test is not None:
            with self.rows(ksp.getSolution().handle) as start:
                self._start_vector = start.copy()
        if self.recorder.cases is not None and not self._from_zero:
            with self.rows(ksp.getSolution().handle) as start:
                self.guess = start.copy()
        self._hides_norm = ksp.getType() == "ibcgs"
        self.history = ResidualHistory(ksp)
        return self.listeners()

    def listeners(self) -> Listeners:
        self.without_basis(
            f"Of the KSP types, cg, gmres and fgmres have their angles measured, and this is {self.solver.getType()}."
        )
        return {("begin", "MatMult"): self.follow_residual, ("begin", "MatMultTranspose"): self.follow_residual}

    def without_basis(self, reason: str) -> None:
        record = self.recorder.record
        record.method, record.estimator, record.unmonitored = "none", "none", reason

    def residual_norm(self) -> float:
        return nan if self.norm == "none" or self._hides_norm else float(self.solver.getResidualNorm())

    def follow_residual(self, matrix: Handle, *_: Handle) -> None:
        """Only at the solver's own products, since those of a preconditioner may differ from rank to rank."""
        if matrix == self.matrix:
            self._record_up_to(self.history.finished())

    def _record_up_to(self, count: int) -> None:
        for number in range(self.steps + 1, count + 1):
            self.steps = number
            residual = self.residual_norm() if number == count else nan
            flags = NON_FINITE if residual == math.inf else 0
            self.ranks.guard(partial(self.recorder.step, nan, nan, residual=residual, flags=flags, width=0))

    def catch_up(self) -> None:
        if self.recorder.record.method == "none":
            self._record_up_to(self.solver.getIterationNumber() * (self.solver.getType() != "preonly"))
        elif self.solver.getIterationNumber() > self.steps + 1:  # the last may have ended before its product
            self.decline_unheard()

    def _reason(self) -> int:
        reasons, reason = petsc().KSP.ConvergedReason, self.solver.getConvergedReason()
        # gcr calls it success to reach its limit, which other types do only if they test nothing.
        at_limit = (
            reason == reasons.CONVERGED_ITS and self.solver.getType() == "gcr" and self.record.call.norm != "none"
        )
        return int(reasons.DIVERGED_MAX_IT if at_limit else reason)

    def examine(self) -> None:
        ksp, record = self.solver, self.recorder.record
        reasons, reason = petsc().KSP.ConvergedReason, self._reason()
        spoilt = reason in (reasons.DIVERGED_NANORINF, reasons.DIVERGED_PCSETUP_FAILED)
        if spoilt:
            self.ranks.guard(self.record_non_finite)
        if reason == reasons.DIVERGED_INDEFINITE_PC:
            self.ranks.guard(self.recorder.record_first, Fact.INDEFINITE_INNER, -1.0, self.recorder.count)
        if reason < 0 and reason != reasons.DIVERGED_MAX_IT:
            self.recorder.record_final(Fact.SOLVER_BREAKDOWN)
        elif reason < 0 and self.preconditions:
            record.describe_call(may_stop_early=True)
        met = reason in (reasons.CONVERGED_RTOL, reasons.CONVERGED_ATOL)
        # minres calls it success when x blows up. Only inside another solver does that mean a trust region.
        blew_up = ksp.getType() == "minres" and record.detail == "CONVERGED_STEP_LENGTH" and not ksp.getTabLevel()
        once = ksp.getType() == "preonly" and reason > 0
        if not (reason < 0 or met or blew_up or once) or ask(petsc(), "KSPGetDiagonalScale", ksp.handle):
            return
        if once:
            self._check_one_application()
            return
        if ksp.getType() in _LEAST_SQUARES:
            self.record.describe_call(
                reference=self.history.first_norm if self._from_zero and self.history.first_norm > 0 else None
            )
            return
        # The natural norm is the true one in cg without a preconditioner, but not in every type.
        plain_norms = ("preconditioned", "natural") if record.method == "lanczos" else ("preconditioned",)
        true_norm = self.norm == "unpreconditioned" or (self.record.call.pc == "none" and self.norm in plain_norms)
        record.describe_call(tests_preconditioned=not true_norm or None)
        if not spoilt:
            self._settle_tolerance(true_norm=true_norm, met=met, absolute=reason == reasons.CONVERGED_ATOL)
        if not self.recorder.verify or self.preconditions or self.ranks.over:
            return
        workspace = CheckWorkspace(self.recorder, self.ranks, ksp.getSolution())
        if spoilt:
            check_inputs(workspace, ksp)
        else:
            check_solution(workspace, ksp, transposed=self.transposed, start=self._start_vector)

    def _check_one_application(self) -> None:
        """preonly tests nothing. With a factorization of the matrix itself, its caller expects the solution."""
        ksp, record = self.solver, self.recorder.record
        if not self.recorder.verify or self.preconditions or self.ranks.over:
            return
        matrix, factored = ksp.getOperators()
        stale = ask(petsc(), "KSPGetReusePreconditioner", ksp.handle)
        if self.record.call.pc in DIRECT and matrix.handle == factored.handle and not stale:
            self.record.describe_call(test="none", rtol=max(_DEFAULT_RTOL, record.precision.lost))
        else:
            self.record.describe_call(rtol=None)
        workspace = CheckWorkspace(self.recorder, self.ranks, ksp.getSolution())
        check_solution(workspace, ksp, transposed=self.transposed)

    def _settle_tolerance(self, *, true_norm: bool, met: bool, absolute: bool) -> None:
        """Find what the residuals are relative to. An atol, or the user's own test, may have ended the solve early."""
        reference, record = self.history.first_norm if self._from_zero else nan, self.record
        if true_norm:

            def square() -> list[complex]:
                with self.rows(self.solver.getRhs().handle) as b:
                    return [self.kernels.dot(b, b)]

            if (totals := self.ranks.total(1, square)) is not None:
                reference = math.sqrt(totals[0].real)
        if not 0 < reference < math.inf:
            record.describe_call(rtol=None if met and (absolute or self._from_zero) else record.call.rtol)
            return
        relative = self.residual_norm() / reference
        record.describe_call(reference=reference, absolute=absolute or None)
        if record.call.test is not None and self.history.first_norm >= 0:
            rescale_tolerance(self.recorder, self.history.first_norm / reference)
        first = record.seen(Fact.FIRST_RESIDUAL)
        if met:  # where rtol is relative to the first residual, what takes its place must be so too
            record.describe_call(rtol=max(record.call.rtol or 0.0, relative / first if first > 0 else relative))
        if true_norm and (met or relative > (record.call.rtol or 0.0)):  # a failure is cleared only by a product
            self.recorder.record_final(Fact.RELATIVE_RESIDUAL, relative)

    def status(self) -> Conclusion:
        reasons, reason = petsc().KSP.ConvergedReason, self._reason()
        untested = reason == reasons.CONVERGED_ITS
        detail = name_of(reasons, self.solver.getConvergedReason())
        return "finished" if untested else "converged" if reason > 0 else "not converged", detail

    def halt(self) -> Callable[[], None]:
        ksp = self.solver
        most, strict = ksp.getTolerances()[3], ksp.getErrorIfNotConverged()
        ksp.setTolerances(max_it=1)
        ksp.setErrorIfNotConverged(False)

        def undo() -> None:
            ksp.setTolerances(max_it=most)
            ksp.setErrorIfNotConverged(strict)

        return undo
