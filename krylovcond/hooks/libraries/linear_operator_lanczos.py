"""linear_operator's lanczos_tridiag, and so GPyTorch's root decompositions."""

import math
from functools import cache
from types import FrameType
from typing import Any

import numpy as np

from ...processes.lanczos_batch import LanczosBatch
from ...records import NON_FINITE, Fact
from ..interception.redirection import Redirection
from ..interception.routine import Routine
from .linear_operator_tap import ClosureTap, tensor
from .tap import KNOWN, START, Attempt, expect_known, redirect, unheard
from .torch_batch import batch_process, losses, numbers


class LanczosTap(ClosureTap):
    """It keeps Q and T as it goes, so the loss is exact. Its last step makes no new vector."""

    solver = "linear_operator.lanczos_tridiag"
    routine = Routine("lanczos_tridiag", step="q_mat t_mat num_iter tol")
    _batch: LanczosBatch | None = None

    def read(self, frame: FrameType) -> None:
        if self._batch is not None:
            self._step(self._batch)
            self._note_noise()
            return
        basis, projected, limit, _ = self.routine.step(frame)
        self._basis, self._projected = basis.detach(), projected.detach()  # views, which see what is written later
        self._batch = batch_process(self.recorder, basis[0])
        self.recorder.record.describe_call(maxiter=int(limit))

    def _step(self, batch: LanczosBatch) -> None:
        k, loss = self.recorder.count, None
        alpha, beta = numbers(self._projected[k, k]), numbers(self._projected[k + 1, k])
        if self.recorder.orthogonality != "off":
            self.recorder.record.estimator, loss = "exact", losses(self._basis[: k + 1], self._basis[k + 1])
        batch.step(alpha, beta, loss, np.ones(len(alpha), bool))

    def _note_noise(self) -> None:
        """It does not reorthogonalize the second vector, and returns it even where it is only rounding error."""
        if (
            self.recorder.count == 1
            and self.recorder.record.value(0, "csc_theta") >= self.recorder.record.precision.breakdown
        ):
            cosine = float(np.fmax.reduce(losses(self._basis[:1], self._basis[1])))
            self.recorder.record_final(Fact.VECTOR_COSINE, cosine)

    def conclude(self, result: Any) -> None:
        if self._batch is None:
            return
        if (k := self.recorder.count) + 1 < len(self._basis):  # it stopped early, at a small beta
            self._step(self._batch)
        else:
            alpha = numbers(self._projected[k, k])
            self.recorder.step(math.nan, math.nan, alpha=alpha[0], flags=NON_FINITE * (not np.isfinite(alpha).all()))

    @classmethod
    def trial(cls, attempt: Attempt) -> None:
        A = tensor(KNOWN)
        with unheard("LinAlg (Verbose)"):
            record, _ = attempt(A.matmul, 5, A.dtype, A.device, A.shape, init_vecs=tensor(START[:, None]))
        expect_known(record, 4)


@cache
def redirections() -> list[Redirection]:
    return redirect("linear_operator.utils.lanczos", {"lanczos_tridiag": LanczosTap})
