"""Keep a recurrence's raw numbers, and make steps of them at once.

On short vectors the interpreter is the cost. On long ones it runs with cold caches, and ten times as slowly.
If a signal handler raises while the raw numbers are being made into steps, those steps can be missing from the trace.
"""

import threading

import numpy as np

from ..conditioning.quiet import quietly
from ..processes.lanczos import Lanczos
from .recorder import Recorder


class Backlog:
    """For three-term steps at which nothing is amiss: alpha is real, and beta is positive and finite.

    Whoever reads the record, from any thread, first has the backlog worked off.
    """

    def __init__(self, recorder: Recorder, process: Lanczos) -> None:
        self.raw: list[float] = []  # extend it by a step's alpha, beta, loss and residual
        self._recorder, self._process, self._lock = recorder, process, threading.RLock()
        recorder.record.backlog = self.work_off

    def work_off(self) -> None:
        with self._lock:
            if taken := self.raw[:]:
                del self.raw[: len(taken)]
                quietly(self._process.steps, *np.fromiter(taken, float, len(taken)).reshape(-1, 4).T)

    def close(self) -> None:
        self.work_off()
        self._recorder.record.backlog = None
