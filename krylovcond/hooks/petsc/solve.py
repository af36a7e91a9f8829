"""Run one solve under its tap, and end the watch on all ranks together."""

from collections.abc import Callable
from functools import partial

from ...recording.lifecycle import abandon, deliver, finish, settle
from .events import Listener, Subscription
from .library import Handle
from .tap import PetscTap

_halted: set[Handle] = set()  # a second monitor must not take the first one's halt for the user's settings


class Solve:
    def __init__(self, tap: PetscTap) -> None:
        self._tap, self._recorder, self.ranks = tap, tap.recorder, tap.ranks
        self._subscription: Subscription | None = None
        self._reported = 0
        self._undo: Callable[[], None] | None = None
        self._handle = tap.solver.handle

    def begin(self) -> None:
        self.ranks.guard(self._listen)
        if not self.ranks.vote() or self._tap.declined:
            self._react()

    def _listen(self) -> None:
        listeners = {heard: partial(self._hear, listener) for heard, listener in self._tap.begin().items()}
        self._subscription = Subscription(listeners, self.ranks.failed)

    def _hear(self, listener: Listener, first: Handle, second: Handle, third: Handle) -> None:
        if not self._tap.solver.handle:
            return  # an exception ended the solve, and the user has since destroyed the solver
        listener(first, second, third)
        if self._reported < self._tap.steps:
            self._reported = self._tap.steps
            deliver(self._recorder, self.ranks)
            if self._tap.calls_back:
                self.ranks.vote()
        if self.ranks.over or self._tap.declined:
            self._react()

    def _react(self) -> None:
        self._stop_listening()
        if self.ranks.over:
            settle(self._recorder, self.ranks)
            if self.ranks.error is not None and self._handle not in _halted:
                self._undo = self._tap.halt()
                _halted.add(self._handle)

    def end(self) -> None:
        self._stop_listening()
        finish(self._tap)
        self._tap.release()

    def abandon(self, error: BaseException | None) -> None:
        self._stop_listening()
        if isinstance(error, SystemError) and error.__cause__ is not None:
            error = error.__cause__  # some builds of slepc4py raise SLEPc's errors in this way
        abandon(self._tap, error)

    def give_up(self, error: BaseException) -> None:
        self._stop_listening()
        self.resume()
        self.ranks.failed(error)
        self._recorder.give_up(str(self.ranks.fault))
        self._recorder.close("finished", call_back=False)

    def resume(self) -> None:
        undo, self._undo = self._undo, None
        if undo is not None:
            _halted.discard(self._handle)
            if self._tap.solver.handle:
                undo()

    def _stop_listening(self) -> None:
        if self._subscription is not None:
            self._subscription.cancel()
            self._subscription = None  # it is in a cycle with this solve, which holds long vectors
