"""Run one solve under its tap, and end the watch on all ranks together."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

from ....conditioning.exceptions import pass_on_if_theirs
from ....recording.lifecycle import (
    abandon,
    back_to_full_watch,
    count_unwatched,
    deliver,
    ending,
    finish,
    is_due,
    settle,
)
from ....recording.logbook import logger
from ....recording.observer import Observer
from ....recording.ranks import Ranks
from ....recording.recorder import Recorder
from ....recording.sites import place_of
from ..binding.events import Listener, Subscription
from ..binding.library import Handle, alive
from ..tap import PetscTap

_halted: set[Handle] = set()  # a second monitor must not take the first one's halt for the user's settings
UNLIKE_OPTIONS = "orthogonality and verify must be the same on every rank of the solver"
_CHOICES = list(product(("auto", "exact", "sketch", "off"), ("auto", True, False)))


def agree_on_options(ranks: Ranks, options: Observer | Recorder, *flags: bool) -> list[bool] | None:
    """Check that all ranks have the same options, which decide what reductions there are. Collective.

    Return whether any rank has each flag, or None if the watch is over.
    """
    choice = _CHOICES.index((options.orthogonality, options.verify))
    if (totals := ranks.total(3 + len(flags), lambda: [1, choice, choice**2, *flags])) is None:
        return None
    size, choices, squares, *counts = totals.real.tolist()
    if size * squares != choices**2:
        ranks.fault, ranks.over = UNLIKE_OPTIONS, True
        return None
    return list(map(bool, counts))


class Solve:
    def __init__(self, tap: PetscTap, observers: Sequence[Observer]) -> None:
        self._observers, self._passed_over = observers, False
        self._source = place_of(tap.record), tap.record.process
        self._tap, self.recorder, self.ranks = tap, tap.recorder, tap.ranks
        self._subscription: Subscription | None = None
        self._reported = 0
        self._undo: Callable[[], None] | None = None
        self._handle = tap.solver.handle

    @property
    def listening(self) -> bool:
        return self._subscription is not None

    def begin(self, *, calls_back: bool) -> None:
        self.ranks.guard(self._listen)
        # Ranks may count a call site's solves differently, so one that wants to watch decides for all.
        due = self._tap.solver.klass != "KSP" or is_due(self._observers, self._source)
        flags = calls_back, not self.recorder.may_defer_steps, self.recorder.cases is not None
        anyone = agree_on_options(self.ranks, self.recorder, *flags, due)
        if anyone is not None:
            self._tap.calls_back, self._tap.awaited, self._tap.captures, due = anyone
            self._passed_over = not due and not self._tap.declined
            self._tap.declined |= self._passed_over
        if self.ranks.over or self._tap.declined:
            self._stop_early()

    def _listen(self) -> None:
        listeners = {heard: partial(self._hear, listener) for heard, listener in self._tap.begin().items()}
        self._subscription = Subscription(listeners, self._failed)

    def _hear(self, listener: Listener, first: Handle, second: Handle, third: Handle) -> None:
        if self._subscription is None:
            return  # an earlier listener to this very event has closed the solve
        listener(first, second, third)
        if self._reported < self._tap.steps:
            self._reported = self._tap.steps
            deliver(self.recorder, self.ranks)
            if self._tap.calls_back:
                self.ranks.vote()
        if self.ranks.over or self._tap.declined:
            self._stop_early()

    def _failed(self, error: BaseException) -> None:
        try:
            if isinstance(error, Exception):
                pass_on_if_theirs(error)
                self.ranks.failed(error)
                return
        except Exception:
            logger.debug("krylovcond: the program's own exception came during an event")
        self.ranks.error = error

    def _stop_early(self) -> None:
        """Stop listening, and halt the solver if the ranks have agreed on an exception to raise."""
        self._stop_listening()
        if self.ranks.over:
            settle(self.recorder, self.ranks)
            if self.ranks.error is not None and self._handle not in _halted:
                self._undo = self._tap.halt()
                _halted.add(self._handle)

    def end(self, inner_solves: int) -> None:
        self._stop_listening()
        self.recorder.record.inner_solves = inner_solves or None
        if self._passed_over and (status := self._tap.status())[0] != "not converged":
            self.recorder.record.outcome = status[0]  # for the solves inside it
            self.recorder.discard()
            count_unwatched(self._observers, self._source, shared=self.ranks.rank > 0)
        else:
            self._note_if_passed_over()
            finish(self._tap)
        self._tap.release()

    def _note_if_passed_over(self) -> None:
        if self._passed_over:
            self.recorder.missed_by_sampling()
            back_to_full_watch(self._observers, self._source)

    def abandon(self, error: BaseException | None) -> None:
        self._stop_listening()
        self._note_if_passed_over()
        if isinstance(error, SystemError) and error.__cause__ is not None:
            error = error.__cause__  # some builds of slepc4py raise SLEPc's errors in this way
        if alive():
            abandon(self._tap, error)
        else:
            self.recorder.close(*ending(error), call_back=False)

    def give_up(self, error: BaseException) -> None:
        self._stop_listening()
        self.resume()
        self._failed(error)
        if self.ranks.fault is not None:
            self.recorder.give_up(self.ranks.fault)
        self.recorder.close("finished", call_back=False)

    def resume(self) -> None:
        """Undo the halt, so that the solver can be used again."""
        undo, self._undo = self._undo, None
        if undo is not None:
            _halted.discard(self._handle)
            if alive():
                undo()

    def _stop_listening(self) -> None:
        if self._subscription is not None:
            self._subscription.cancel()
            self._subscription = None  # break the reference cycle with this solve, which holds long vectors
