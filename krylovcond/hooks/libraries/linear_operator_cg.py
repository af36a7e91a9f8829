"""linear_operator's linear_cg, and so GPyTorch's solves and log-determinants."""

import math
import sys
from functools import cache
from types import FrameType
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...processes.conjugate_gradient import lanczos_coefficients
from ...processes.lanczos_batch import LanczosBatch
from ...recording.callsite import callers
from ...recording.checks.checker import Checker
from ...recording.lifecycle import Conclusion
from ...records import Fact
from ..interception.arguments import applied
from ..interception.private_module import PrivateModule
from ..interception.redirection import Redirection
from ..interception.routine import Routine, Variables
from ..interception.self_test import expect
from ..outer_iterations import note_outer_iteration
from .linear_operator_tap import ClosureTap, tensor
from .tap import KNOWN, START, Attempt, expect_known, redirect, unheard
from .torch_batch import BatchLoss, batch_process, numbers, widened

_DEFAULT_LIMIT = 1000
_ANSWER = Variables("rhs rhs_norm rhs_is_zero result is_vector")


class CgTap(ClosureTap):
    """The residuals, over sqrt(r^T M r), are the Lanczos vectors."""

    solver = "linear_operator.linear_cg"
    routine = Routine(
        "linear_cg",
        step="residual precond_residual precond residual_inner_prod alpha residual_norm",
        end="curr_conjugate_vec mvms eps tolerance n_iter",
    )
    _batch: LanczosBatch | None = None

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        super().install(module, keywords)
        self._named = note_outer_iteration(self.recorder, next(callers(), None))
        self.recorder.record.describe_call(preconditioned=self.arguments["preconditioner"] is not None)

    def _begin(self, frame: FrameType, residual: Any, rho: Array) -> None:
        recorder, (*_, guard, tolerance, limit) = self.recorder, self.routine.end(frame)
        record = recorder.record
        record.describe_call(rtol=float(tolerance), maxiter=int(limit), capped=limit < _DEFAULT_LIMIT)
        record.describe_call(reference=1.0)  # it scales each right-hand side to that norm
        self._batch, self._guard = batch_process(recorder, residual), float(guard)
        self._loss = None if recorder.orthogonality == "off" else BatchLoss(recorder)
        self._rho, self._going, self._carried = rho, np.ones(len(rho), bool), np.zeros(len(rho))

    def read(self, frame: FrameType) -> None:
        residual, preconditioned, precond, square, step_length, norms = self.routine.step(frame)
        if square is None:
            return  # the product with the initial guess
        batch, rho, vector = self._batch, numbers(square), preconditioned if precond else residual
        if batch is None:
            self._begin(frame, residual, rho)
        loss = None if self._loss is None else self._loss.push(vector, residual, square)
        if (rho < -self._guard).any():
            self.recorder.record_first(Fact.INDEFINITE_INNER, np.nanmin(rho))
        if batch is None:
            return
        inverse, growth = 1 / numbers(step_length), rho / self._rho
        # linear_cg guards its divisions by zeroing alpha or beta, which ends that system's recurrence.
        self._going &= ~((self._rho < self._guard) | (growth < 0))
        if (halted := self._going & np.isinf(inverse)).any():
            direction, image, *_ = self.routine.end(frame)  # with beta = 1, the direction has grown by `vector`
            curvature = numbers(((widened(direction) - widened(vector)) * widened(image)).sum(-2))[halted].min()
            if curvature < -self._guard:
                self.recorder.record_first(Fact.INDEFINITE_OPERATOR, curvature)
            self._going &= ~halted
        (alpha, beta, self._carried), self._rho = lanczos_coefficients(inverse, growth, self._carried), rho
        batch.step(alpha, beta, loss, self._going, float(numbers(norms).mean()))

    def conclude(self, result: Any) -> None:
        if self.frame is not None and self._batch is not None:
            self.read(self.frame)
            self.recorder.record_final(
                Fact.RELATIVE_RESIDUAL, self.recorder.record.value(self.recorder.count - 1, "residual")
            )

    def check(self, result: Any) -> None:
        """The mean of the true relative residuals, as the solver tests the mean of its updated ones."""
        torch, checker, given = sys.modules["torch"], Checker(self.recorder), self.arguments["matmul_closure"]
        plain = type(given) is torch.Tensor and self.recorder.verify == "auto"
        if self.frame is None or not self.recorder.count or not (plain or checker.thorough):
            return
        b, scale, void, x, is_vector = _ANSWER(self.frame)
        with checker.checking([given]), torch.no_grad():
            x = (x.unsqueeze(-1) if is_vector else x) / scale
            image = applied("matmul_closure", given.matmul if torch.is_tensor(given) else given, x)
            norms = widened(b - image).norm(dim=-2, keepdim=True).masked_fill(void, 0)
            self.recorder.record_final(Fact.TRUE_RESIDUAL, numbers(norms).mean())

    def outcome(self, result: Any) -> Conclusion:
        record = self.recorder.record
        if not record.steps or record.call.rtol is None:
            return "finished" if self.frame is None else "converged", None
        residual = record.value(record.steps - 1, "residual")
        if residual < record.call.rtol:
            return "converged", None
        # A tolerance of zero is how a caller asks for a fixed number of steps.
        capped = (self._named or not record.call.rtol) and residual < math.inf
        if not capped and not self._going.any():
            self.recorder.record_final(Fact.SOLVER_BREAKDOWN)
            return "not converged", f"it stops updating where r^T r or p^T A p is below its eps = {self._guard:.2g}"
        return "finished" if capped else "not converged", f"mean relative residual {residual:.2g}"

    @classmethod
    def trial(cls, attempt: Attempt) -> None:
        scales = np.linspace(1.0, 2.0, len(KNOWN))[:, None]
        for A, M in ((KNOWN, None), (scales * KNOWN * scales.T, tensor(scales**-2).mul)):
            with unheard("LinAlg (Verbose)"):
                options = {"tolerance": 1.0, "eps": 1e-30, "max_iter": 4, "max_tridiag_iter": 0, "preconditioner": M}
                record, x = attempt(tensor(A).matmul, tensor(START), **options)
            expect_known(record, 4)
            expect("the residual", record.column("residual")[-1], np.linalg.norm(START - A @ numbers(x)) / START[0])


@cache
def redirections() -> list[Redirection]:
    return redirect("linear_operator.utils", {"linear_cg": CgTap})
