"""Keep the ranks of a user's loop in step: an exception on one alone would leave the others waiting for ever."""

from typing import Any

import numpy as np

from ...recording.observer import Observer
from ...recording.ranks import Ranks
from ...recording.recorder import Recorder
from ...records import Stop


class Collective:
    """Each method is collective, or serial if there is no communicator. Both can be called again after raising."""

    def __init__(self, comm: Any, observer: Observer) -> None:
        self._comm, self._observer = comm, observer
        self.rank = Ranks(comm).rank
        self._listening: bool | None = False if comm is None else None

    def agree(self, error: Exception | None, shape: tuple[int, int, int], flags: tuple[bool, ...]) -> list[bool]:
        """Raise on every rank if one had an error or another ``shape``; say which flags any rank has set."""
        if self._comm is None:
            if error is not None:
                raise error
            return list(flags)
        numbers, ranks = np.array(shape, dtype=float), Ranks(self._comm)
        ranks.error = error
        if (totals := ranks.exchange(np.array([1.0, *numbers, *numbers**2, *flags, 0.0]))) is None:
            raise error or ValueError("the arguments were wrong on another rank")
        count, sums, squares = totals[0], totals[1:4], totals[4:7]
        if (sums**2 != count * squares).any():  # zero variance means that all are equal
            raise ValueError("every rank must pass the same number of basis vectors, vectors and results")
        return [bool(total) for total in totals[7:]]

    def notify(self, recorder: Recorder) -> None:
        """Deliver new steps. If on_step raises on any rank, every rank raises."""
        if self._listening is None:
            listeners = Ranks(self._comm).total(1, lambda: [self._observer.on_step is not None])
            self._listening = listeners is not None and bool(listeners[0])
        if not self._listening:
            recorder.notify()
            return
        ranks = Ranks(self._comm)
        try:
            recorder.notify()
        except BaseException as raised:
            ranks.error = raised
        own = ranks.error
        if ranks.vote():
            return
        if own is not None:
            raise own
        if not isinstance(ranks.error, Stop):
            raise RuntimeError("on_step raised an exception on another rank") from ranks.error
        recorder.record.outcome = "stopped"
        raise Stop
