"""On short vectors the interpreter is the cost. So keep CG's raw numbers, and make steps of them all at once."""

import threading

import numpy as np

from ..conditioning.arrays import Array
from .guard import quietly
from .recorder import Recorder


class CgBacklog:
    """For steps at which nothing is amiss: rho and the step length are real, positive and finite.

    Whoever reads the record, from any thread, first has the backlog worked off.
    """

    def __init__(self, recorder: Recorder, rho: float, carried: float) -> None:
        # For each step: the next rho, the step length, and the sketch's products with the next residual.
        self.raw: list[tuple[float, float, Array | None]] = []
        self.rho, self.carried = rho, carried  # as the last step that was worked off left them
        self._recorder, self._lock = recorder, threading.RLock()
        recorder.record.backlog = self.work_off

    def work_off(self) -> None:
        with self._lock:
            if taken := self.raw[:]:
                del self.raw[: len(taken)]
                quietly(self._record, taken)

    def close(self) -> None:
        self.work_off()
        self._recorder.record.backlog = None

    def _record(self, taken: list[tuple[float, float, Array | None]]) -> None:
        rhos, lengths, products = zip(*taken, strict=True)
        rho, inverse = np.array((self.rho, *rhos)), 1 / np.array(lengths)
        ratio, norm = rho[1:] / rho[:-1], np.sqrt(rho[1:])
        carried = np.concatenate([[self.carried], ratio * inverse])
        loss: Array | float = np.nan
        if products[0] is not None:
            loss = np.linalg.norm(np.concatenate(products).reshape(len(taken), -1) / norm[:, None], axis=1)
        self.rho, self.carried = float(rho[-1]), float(carried[-1])
        self._recorder.lanczos_steps(inverse + carried[:-1], np.sqrt(ratio) * inverse, loss, norm)
