"""Run one solve under its tap, and end the watch on all ranks together."""

from collections.abc import Callable
from functools import partial

from ...records import STRIDE, Outcome, Stop
from ..runs import ending
from .events import Listener, Subscription
from .library import Handle, petsc
from .tap import Tap

_halted: set[Handle] = set()  # a second monitor must not take the first one's halt for the user's settings


class Solve:
    def __init__(self, tap: Tap) -> None:
        self._tap, self._recorder, self.crew = tap, tap.recorder, tap.crew
        self._subscription: Subscription | None = None
        self._reported = 0
        self._settled = False
        self._undo: Callable[[], None] | None = None
        self._handle = tap.solver.handle

    def begin(self) -> None:
        self.crew.guard(self._listen)
        if not self.crew.vote() or self._tap.declined:
            self._react()

    def _listen(self) -> None:
        listeners = {heard: partial(self._hear, listener) for heard, listener in self._tap.begin().items()}
        self._subscription = Subscription(listeners, self.crew.failed)

    def _hear(self, listener: Listener, first: Handle, second: Handle, third: Handle) -> None:
        if not self._tap.solver.handle:
            return  # an exception ended the solve, and the user has since destroyed the solver
        listener(first, second, third)
        if self._reported < self._tap.steps:
            self._report()
            if self._tap.calls_back:
                self.crew.vote()
        if self.crew.over or self._tap.declined:
            self._react()

    def _react(self) -> None:
        self._stop_listening()
        if self.crew.over:
            self._settle()
            if self.crew.error is not None and self._handle not in _halted:
                self._undo = self._tap.halt()
                _halted.add(self._handle)

    def _report(self, *, last: bool = False) -> None:
        self._reported = self._tap.steps
        if self.crew.over:
            return
        try:
            self._recorder.notify()
        except BaseException as error:
            # As with SciPy, a Stop that comes when the solve is over lets the caller have its result.
            if not (last and isinstance(error, Stop)):
                self.crew.error = error
            self._recorder.record.outcome = None

    def _settle(self) -> None:
        """After a fault, keep the steps that every rank has."""
        recorder, fault = self._recorder, self.crew.fault
        if fault is not None and not self._settled:
            self._settled = True
            record = recorder.record
            recorder.count = self.crew.lowest(recorder.count)
            del record.table[recorder.count * STRIDE :]
            record.hessenberg = {index: column for index, column in record.hessenberg.items() if index < recorder.count}
            recorder.give_up(fault)

    def end(self) -> None:
        self._stop_listening()
        if not self.crew.over and not self._tap.declined:
            try:
                self._tap.conclude()
            except Exception as error:
                self.crew.failed(error)
            self._report(last=True)
        if not self.crew.vote():
            self._settle()
        self._tap.release()
        self._close(self._tap.outcome() if self.crew.error is None else ending(self.crew.error))

    def abandon(self, error: BaseException | None) -> None:
        self._stop_listening()
        if isinstance(error, SystemError) and error.__cause__ is not None:
            error = error.__cause__  # some builds of slepc4py raise SLEPc's errors in this way
        self.crew.guard(self._tap.salvage, error)
        if isinstance(error, petsc().Error):
            self._close(("raised", f"PETSc's error code {error.ierr}"))  # its text differs from rank to rank
        else:
            self._close(("raised", None) if error is None else ending(error))

    def give_up(self, error: BaseException) -> None:
        self._stop_listening()
        self.resume()
        self.crew.failed(error)
        self._recorder.give_up(str(self.crew.fault))
        self._close(("finished", None))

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

    def _close(self, conclusion: tuple[Outcome, str | None]) -> None:
        self._recorder.close(*conclusion, call_back=False)
