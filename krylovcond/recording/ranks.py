"""Keep MPI ranks in agreement: each reduction also says whether any rank has failed, and only rank 0 reports.

A rank whose arithmetic fails skips the rest of it but joins the next reduction, where all stop together. So
the number and the length of the reductions may depend only on what every rank knows without that arithmetic.
The communicator needs only ``Get_rank`` and ``Allreduce``.
"""

import os
import pickle
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ..conditioning.arrays import Array
from ..conditioning.exceptions import error_text
from ..records import Stop
from .guard import Guard

T = TypeVar("T")


@cache
def job_rank() -> int | None:
    """This process's rank, as MPI's launchers announce it. Asking MPI itself could start it."""
    announced = (os.environ.get(name, "") for name in ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK"))
    return next((int(text) for text in announced if text.isdecimal()), None)


class Ranks(Guard):
    """The ranks of one run. ``comm`` is None for a single rank. Methods are collective, except those of `Guard`."""

    def __init__(self, comm: Any, dtype: Any = float) -> None:
        self.comm = comm
        self.rank = 0 if comm is None else int(comm.Get_rank())
        self.dtype = np.result_type(dtype, np.float64)
        self.error: BaseException | None = None  # the user's, from on_step or a signal handler
        self.over = False  # all ranks have agreed on the fault or the error

    def guard(self, action: Callable[..., T], *arguments: Any) -> T | None:
        return None if self.over else super().guard(action, *arguments)

    def total(self, length: int, local: Callable[[], Sequence[complex]]) -> Array | None:
        """The sum over the ranks of ``local()``, in one reduction; None if the watch is over."""
        message = np.zeros(length + 1, self.dtype)
        self.guard(lambda: np.copyto(message[:-1], local()))
        return self.exchange(message)

    def vote(self) -> bool:
        """Say whether the watch goes on, which it does unless some rank has a fault or an error."""
        return self.exchange(np.zeros(1)) is not None

    def exchange(self, message: Array) -> Array | None:
        """Sum ``message`` over the ranks; None if the watch is over.

        The last entry is left free for the failure flag.
        """
        if self.over:
            return None
        message[-1] = self.fault is not None or self.error is not None
        summed = self._sum(message)
        if summed[-1]:
            self._agree()
            return None
        return summed[:-1]

    def everyones(self, number: float) -> Array:
        """Each rank's number, in the order of the ranks.

        The message grows with the job, so use this only on failure.
        """
        numbers = np.zeros(int(self._sum(np.ones(1))[0]))
        numbers[self.rank] = number
        return self._sum(numbers)

    def _sum(self, local: Array) -> Array:
        if self.comm is None:
            return local
        summed = np.empty_like(local)
        self.comm.Allreduce(local, summed)
        return summed

    def _from_rank(self, source: int, data: bytes) -> bytes:
        own = np.frombuffer(data if self.rank == source else b"", np.uint8)
        padded = np.zeros(int(self._sum(np.array([float(len(own))]))[0]))
        padded[: len(own)] = own
        return self._sum(padded).astype(np.uint8).tobytes()

    def _agree(self) -> None:
        """Give every rank the same fault and error: the lowest rank's, and any other error before a Stop."""
        self.over = True
        if self.comm is None:
            return
        if (faulty := self.everyones(self.fault is not None)).any():
            self.fault = self._from_rank(int(faulty.argmax()), str(self.fault).encode(errors="replace")).decode()
        own = self.error
        if (priority := self.everyones(0 if own is None else 1 if isinstance(own, Stop) else 2)).any():
            source = int(priority.argmax())
            agreed = _unpacked(self._from_rank(source, _packed(own)))
            if source != self.rank:
                agreed.add_note(f"Raised on rank {source}.")
                self.error = own if type(own) is type(agreed) else agreed


def _packed(error: BaseException | None) -> bytes:
    text = "" if error is None else error_text(error)
    try:
        return pickle.dumps((text, pickle.dumps(error)))
    except Exception:
        return pickle.dumps((text, pickle.dumps(Stop(text) if isinstance(error, Stop) else RuntimeError(text))))


def _unpacked(data: bytes) -> BaseException:
    text, pickled = pickle.loads(data)  # from a rank of this same job
    try:
        error: BaseException = pickle.loads(pickled)
    except Exception:
        return RuntimeError(text)
    return error
