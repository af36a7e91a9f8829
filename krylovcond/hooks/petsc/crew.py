"""Keep the ranks in step: each reduction also says whether any rank has met trouble.

A rank whose arithmetic fails skips the rest of it but joins the next reduction, where all stop together. So
the number and the length of the reductions may depend only on what every rank knows without that arithmetic.
"""

import pickle
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...logbook import logger
from ...records import Stop


class Crew:
    """The ranks of one solve. ``comm`` is None for a single rank. Methods are collective unless they say not."""

    def __init__(self, comm: Any, dtype: Any) -> None:
        self.comm = comm
        self.dtype = np.result_type(dtype, np.float64)
        self.fault: str | None = None  # the monitor's own
        self.error: BaseException | None = None  # the user's, from on_step or a signal handler
        self.over = False  # all ranks have agreed on the fault or the error

    def failed(self, error: BaseException) -> None:
        """Not collective."""
        logger.debug("krylovcond: the monitor failed", exc_info=error)
        self.fault = self.fault or f"The monitor failed and stopped watching: {type(error).__name__}: {error}"

    def guard(self, action: Callable[..., object], *arguments: Any) -> None:
        """Run arithmetic that needs no other rank. Not collective."""
        if self.fault is None and not self.over:
            try:
                with np.errstate(all="ignore"):
                    action(*arguments)
            except Exception as error:
                self.failed(error)

    def total(self, length: int, local: Callable[[], Sequence[complex]]) -> Array | None:
        """The sum over the ranks of ``local()``, in one reduction; None if the watch is over."""
        message = np.zeros(length + 1, self.dtype)
        self.guard(lambda: np.copyto(message[:-1], local()))
        return self.exchange(message)

    def vote(self) -> bool:
        """Whether the watch goes on."""
        return self.exchange(np.zeros(1)) is not None

    def exchange(self, message: Array) -> Array | None:
        """Sum ``message``, whose last entry is left free for the flag."""
        if self.over:
            return None
        message[-1] = self.fault is not None or self.error is not None
        summed = message
        if self.comm is not None:
            summed = np.empty_like(message)
            self.comm.Allreduce(message, summed)
        if summed[-1]:
            self._agree()
            return None
        return summed[:-1]

    def lowest(self, value: Any) -> Any:
        return value if self.comm is None else self.comm.allreduce(value, op=min)

    def _agree(self) -> None:
        """Give every rank the same fault and error: the lowest rank's, and any other error before a Stop."""
        self.over = True
        if self.comm is None:
            return
        rank = self.comm.Get_rank()
        self.fault = self.lowest((self.fault is None, rank, self.fault))[-1]
        own = self.error
        absent, _, source, text, pickled = self.lowest((own is None, isinstance(own, Stop), rank, *_packed(own)))
        if not absent and source != rank:
            agreed = _unpacked(text, pickled)
            agreed.add_note(f"Raised on rank {source}.")
            self.error = own if type(own) is type(agreed) else agreed


def _packed(error: BaseException | None) -> tuple[str, bytes]:
    text = f"{type(error).__name__}: {error}"
    try:
        return text, pickle.dumps(error)
    except Exception:
        return text, pickle.dumps(Stop(text) if isinstance(error, Stop) else RuntimeError(text))


def _unpacked(text: str, pickled: bytes) -> BaseException:
    try:
        error: BaseException = pickle.loads(pickled)  # from a rank of this same job
    except Exception:
        return RuntimeError(text)
    return error


class _Abandoned(Exception):
    pass


class Lockstep:
    """A communicator for arithmetic whose reductions depend on its own results.

    Every message has the same length. So a rank that fails, or finishes early, can answer whichever reduction
    the others have reached.
    """

    def __init__(self, crew: Crew) -> None:
        self._crew = crew
        self._length = 0

    def run(self, length: int, action: Callable[[], object]) -> None:
        """Costs one reduction more than ``action`` makes, if none of those has over ``length`` doubles."""
        self._length = length
        self._crew.guard(self._attempt, action)
        self._send(np.zeros(0), finished=True)

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except _Abandoned:
            logger.debug("krylovcond: another rank's monitor failed")

    def _send(self, doubles: Array, *, finished: bool = False) -> Array | None:
        message = np.zeros(self._length + 2)
        message[: len(doubles)], message[-2] = doubles, finished
        summed = self._crew.exchange(message)
        if summed is not None and 0 < summed[-1] < self.Get_size():
            self._crew.failed(RuntimeError("the ranks' arithmetic took different paths"))
            self._crew.vote()
            return None
        return summed

    def check(self) -> None:
        """Make sure that every rank is still here, before a collective call into PETSc."""
        if self._send(np.zeros(0)) is None:
            raise _Abandoned

    def Get_rank(self) -> int:
        return 0 if self._crew.comm is None else int(self._crew.comm.Get_rank())

    def Get_size(self) -> int:
        return 1 if self._crew.comm is None else int(self._crew.comm.Get_size())

    def Allreduce(self, local: Array, summed: Array) -> None:
        values = local.astype(np.result_type(local, np.float64), order="C").ravel()
        doubles = values.view(np.float64)
        for start in range(0, len(doubles), self._length):
            piece = doubles[start : start + self._length]
            if (answer := self._send(piece)) is None:
                raise _Abandoned
            piece[:] = answer[: len(piece)]
        summed[...] = values.reshape(local.shape)
