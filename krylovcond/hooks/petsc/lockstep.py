"""A communicator whose reductions still complete after the monitor has failed on one rank."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...conditioning.arrays import Array
from ...recording.logbook import logger
from ...recording.ranks import Ranks

T = TypeVar("T")


class _Abandoned(Exception):
    pass


class Lockstep:
    """A communicator for arithmetic whose reductions depend on its own results.

    Every message has the same length. So a rank that fails, or finishes early, can answer whichever reduction
    the others have reached.
    """

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._length = 0

    def run(self, length: int, action: Callable[[], object]) -> None:
        """Run ``action`` on all ranks, with messages of ``length`` doubles.

        This costs one reduction more than ``action`` makes, if none of those is longer.
        """
        self._length = length
        self._ranks.guard(self._attempt, action)
        self._send(np.zeros(0), finished=True)

    def result(self, length: int, action: Callable[[], T]) -> T | None:
        """`run`, and return what ``action`` does; None if it did not finish on this rank."""
        results: list[T] = []
        self.run(length, lambda: results.append(action()))
        return results[0] if results else None

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except _Abandoned:
            logger.debug("krylovcond: another rank's monitor failed")

    def _send(self, doubles: Array, *, finished: bool = False) -> Array | None:
        message = np.zeros(self._length + 2)
        message[: len(doubles)], message[-2] = doubles, finished
        summed = self._ranks.exchange(message)
        if summed is not None and 0 < summed[-1] < self.Get_size():
            self._ranks.failed(RuntimeError("the ranks' arithmetic took different paths"))
            self._ranks.vote()
            return None
        return summed

    def check(self) -> None:
        """Make sure that every rank is still here, before a collective call into PETSc."""
        if self._send(np.zeros(0)) is None:
            raise _Abandoned

    def Get_rank(self) -> int:
        return self._ranks.rank

    def Get_size(self) -> int:
        return 1 if self._ranks.comm is None else int(self._ranks.comm.Get_size())

    def Allreduce(self, local: Array, summed: Array) -> None:
        values = local.astype(np.result_type(local, np.float64), order="C").ravel()
        doubles = values.view(np.float64)
        for start in range(0, len(doubles), self._length):
            piece = doubles[start : start + self._length]
            if (answer := self._send(piece)) is None:
                raise _Abandoned
            piece[:] = answer[: len(piece)]
        summed[...] = values.reshape(local.shape)
