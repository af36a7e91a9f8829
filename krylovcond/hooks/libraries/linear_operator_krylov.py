"""linear_operator's linear_cg and lanczos_tridiag, and so GPyTorch's solves, log-determinants and roots."""

import math
import sys
from functools import cache
from types import FrameType
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...recording.lifecycle import Conclusion
from ...records import NON_FINITE, Sign
from ..insides.copying import PrivateModule
from ..insides.redirection import Redirection
from ..insides.routine import Routine
from ..insides.trial import expect
from .tap import KNOWN, START, Attempt, LibraryTap, callers, expect_known, module_of, redirect, unheard
from .torch_batch import BatchFeed, BatchMemory, losses, numbers, widened


class _ClosureTap(LibraryTap):
    """When either routine asks for a product, the step before it is whole."""

    routine: Routine
    frame: FrameType | None = None

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        self.routine.check(module)
        torch, given = sys.modules["torch"], keywords["matmul_closure"]
        multiply = given.matmul if torch.is_tensor(given) and self.routine.name == "linear_cg" else given
        if torch.jit.is_tracing():
            self.recorder.record.unmonitored = "torch.jit.trace is recording, and would record the monitor too."
        elif callable(multiply):

            def multiply_and_tell(vectors: Any) -> Any:
                self.frame = sys._getframe(1)
                self.recorder.measure(self.read, self.frame)
                return multiply(vectors)

            keywords["matmul_closure"] = multiply_and_tell

    def read(self, frame: FrameType) -> None:
        raise NotImplementedError


def _known(array: Any) -> Any:
    return sys.modules["torch"].tensor(array, device="cpu")


class CgTap(_ClosureTap):
    """The residuals, over sqrt(r^T M r), are the Lanczos vectors."""

    solver = "linear_operator.linear_cg"
    routine = Routine(
        "linear_cg",
        step="residual precond_residual precond residual_inner_prod alpha residual_norm",
        end="curr_conjugate_vec mvms eps tolerance n_iter",
    )
    _feed: BatchFeed | None = None

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        super().install(module, keywords)
        # That one wants a few Ritz values, and no solution.
        self._inner = module_of(next(callers())).endswith(".contour_integral_quad")

    def _begin(self, frame: FrameType, residual: Any, rho: Array) -> None:
        recorder, (*_, guard, tolerance, limit) = self.recorder, self.routine.end(frame)
        recorder.record.settings.rtol, recorder.record.settings.maxiter = float(tolerance), int(limit)
        self._feed, self._guard = BatchFeed(recorder, residual), float(guard)
        self._memory = None if recorder.orthogonality == "off" else BatchMemory(recorder)
        self._rho, self._going, self._carried = rho, np.ones(len(rho), bool), np.zeros(len(rho))

    def read(self, frame: FrameType) -> None:
        residual, preconditioned, precond, square, step_length, norms = self.routine.step(frame)
        if square is None:
            return  # the product with the initial guess
        feed, rho, vector = self._feed, numbers(square), preconditioned if precond else residual
        if feed is None:
            self._begin(frame, residual, rho)
        loss = None if self._memory is None else self._memory.push(vector, residual, square)
        if (rho < -self._guard).any():
            self.recorder.note(Sign.INDEFINITE_INNER, np.nanmin(rho))
        if feed is None:
            return
        inverse, growth = 1 / numbers(step_length), rho / self._rho
        # linear_cg guards its divisions by zeroing alpha or beta, which ends that system's recurrence.
        self._going &= ~((self._rho < self._guard) | (growth < 0))
        if (halted := self._going & np.isinf(inverse)).any():
            direction, image, *_ = self.routine.end(frame)  # with beta = 1, the direction has grown by `vector`
            curvature = numbers(((widened(direction) - widened(vector)) * widened(image)).sum(-2))[halted].min()
            if curvature < -self._guard:
                self.recorder.note(Sign.INDEFINITE_OPERATOR, curvature)
            self._going &= ~halted
        alpha, self._carried, self._rho = inverse + self._carried, growth * inverse, rho
        feed.step(alpha, np.sqrt(growth) * abs(inverse), loss, self._going, float(numbers(norms).mean()))

    def conclude(self, result: Any) -> None:
        if self.frame is not None and self._feed is not None:
            self.read(self.frame)

    def outcome(self, result: Any) -> Conclusion:
        record = self.recorder.record
        if not record.steps or record.settings.rtol is None:
            return "finished" if self.frame is None else "converged", None
        residual = record.value(record.steps - 1, "residual")
        if residual < record.settings.rtol:
            return "converged", None
        # A tolerance of zero is how a caller asks for a fixed number of steps.
        capped = (self._inner or not record.settings.rtol) and residual < math.inf
        return "finished" if capped else "not converged", f"mean relative residual {residual:.2g}"

    @classmethod
    def trial(cls, attempt: Attempt) -> None:
        scales = np.linspace(1.0, 2.0, len(KNOWN))[:, None]
        for A, M in ((KNOWN, None), (scales * KNOWN * scales.T, _known(scales**-2).mul)):
            with unheard("LinAlg (Verbose)"):
                options = {"tolerance": 1.0, "eps": 1e-30, "max_iter": 4, "max_tridiag_iter": 0, "preconditioner": M}
                record, x = attempt(_known(A).matmul, _known(START), **options)
            expect_known(record, 4)
            expect("the residual", record.column("residual")[-1], np.linalg.norm(START - A @ numbers(x)) / START[0])


class LanczosTap(_ClosureTap):
    """It keeps Q and T as it goes, so the loss is exact. Its last step makes no new vector."""

    solver = "linear_operator.lanczos_tridiag"
    routine = Routine("lanczos_tridiag", step="q_mat t_mat num_iter tol")
    _feed: BatchFeed | None = None

    def read(self, frame: FrameType) -> None:
        if self._feed is not None:
            self._step(self._feed)
            return
        basis, projected, limit, _ = self.routine.step(frame)
        self._basis, self._projected = basis.detach(), projected.detach()  # views, which see what is written later
        self._feed = BatchFeed(self.recorder, basis[0])
        self.recorder.record.settings.maxiter = int(limit)

    def _step(self, feed: BatchFeed) -> None:
        k, loss = self.recorder.count, None
        alpha, beta = numbers(self._projected[k, k]), numbers(self._projected[k + 1, k])
        if self.recorder.orthogonality != "off":
            self.recorder.record.estimator, loss = "exact", losses(self._basis[: k + 1], self._basis[k + 1])
        feed.step(alpha, beta, loss, np.ones(len(alpha), bool))

    def conclude(self, result: Any) -> None:
        if self._feed is None:
            return
        if (k := self.recorder.count) + 1 < len(self._basis):  # it stopped early, at a small beta
            self._step(self._feed)
        else:
            alpha = numbers(self._projected[k, k])
            self.recorder.step(math.nan, math.nan, alpha=alpha[0], flags=NON_FINITE * (not np.isfinite(alpha).all()))

    @classmethod
    def trial(cls, attempt: Attempt) -> None:
        A = _known(KNOWN)
        with unheard("LinAlg (Verbose)"):
            record, _ = attempt(A.matmul, 5, A.dtype, A.device, A.shape, init_vecs=_known(START[:, None]))
        expect_known(record, 4)


@cache
def redirections() -> list[Redirection]:
    return redirect("linear_operator.utils", {"linear_cg": CgTap, "lanczos.lanczos_tridiag": LanczosTap})
