"""Keep MPI ranks in step: an exception on one alone would leave the others waiting for ever."""

import numpy as np

from ..conditioning.space import Space
from ..recorder import Observer, Recorder
from ..records import Stop


class Ranks:
    """With no communicator, each method does the plain serial thing."""

    def __init__(self, space: Space, observer: Observer) -> None:
        self._space, self._observer = space, observer
        self._listening: bool | None = False if space.comm is None else None

    def agree(self, error: Exception | None, shape: tuple[int, int, int], flags: tuple[bool, ...]) -> list[bool]:
        """Raise on every rank if one had an error or another ``shape``; say which flags any rank has set."""
        if self._space.comm is None:
            if error is not None:
                raise error
            return list(flags)
        numbers = np.array(shape, dtype=float)
        totals = self._space.total(np.array([1.0, error is not None, *numbers, *numbers**2, *flags]))
        ranks, errors, sums, squares = totals[0], totals[1], totals[2:5], totals[5:8]
        if errors:
            raise error or ValueError("the arguments were wrong on another rank")
        if (sums**2 != ranks * squares).any():  # zero variance means that all are equal
            raise ValueError("every rank must pass the same number of basis vectors, vectors and results")
        return [bool(total) for total in totals[8:]]

    def notify(self, recorder: Recorder) -> None:
        """Deliver new steps. If on_step raises on any rank, every rank raises."""
        if self._listening is None:
            self._listening = bool(self._space.total(np.array([float(self._observer.on_step is not None)]))[0])
        if not self._listening:
            recorder.notify()
            return
        error = None
        try:
            recorder.notify()
        except BaseException as raised:
            error = raised
        stops, errors = self._space.total(np.array([isinstance(error, Stop), error is not None], dtype=float))
        if error is not None:
            raise error
        if errors > stops:
            raise RuntimeError("on_step raised an exception on another rank")
        if stops:
            recorder.record.outcome = "stopped"
            raise Stop
