"""The one life cycle of a tapped solve: `begin`, the steps, and then `finish` or `abandon`.

`run` does it all for a solver that is called from Python. PETSc's taps call the parts as its events go by.
"""

import sys
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from ..conditioning.arrays import Array
from ..conditioning.exceptions import error_text
from ..diagnosis.outcome import after_all_checks
from ..records import Outcome, Record, Stop
from ..records.case import CannotSave, Case
from ..records.catalogue import look_up
from .callsite import is_running, locate
from .capture import save_case, wants_case
from .checks.corrections import correct_outcome
from .observer import Observer
from .outer_iteration import OuterIteration, under_way
from .ranks import Ranks
from .recorder import Recorder
from .sites import Source

T = TypeVar("T")
Conclusion = tuple[Outcome, str | None]  # and the solver's own status, in words


class Tap:
    """Listens to one solve. Its methods run under the guard. With ``ranks``, the guard is theirs."""

    def __init__(self, recorder: Recorder, ranks: Ranks | None = None) -> None:
        self.recorder, self._ranks = recorder, ranks

    def conclude(self, result: Any) -> None:
        """Record what the solver did after the tap last heard from it. Collective."""

    def outcome(self, result: Any) -> Conclusion:
        return "finished", None

    def check(self, result: Any) -> None:
        """Check the answer, with the outcome on record. ``result`` is None if the solver gave up by raising.

        A tap with ranks does this in `conclude`, before their last vote.
        """

    def salvage(self, error: BaseException | None) -> None:
        """Record what is known of a solve that ended in an exception. Not collective."""

    def outcome_of(self, error: BaseException | None) -> Conclusion:
        """Some solvers raise to say that they did not converge."""
        return ending(error)

    def iterate(self) -> Array | None:
        """The current approximate solution, for `Stop`."""
        return None

    def case(self, result: Any) -> Case:
        """The solve as a case that can be repeated. ``result`` is None if the solver raised. Not collective."""
        raise CannotSave("only the solves of SciPy, PETSc and SLEPc can be saved")

    def is_preconditioning(self) -> bool:
        """Whether the caller runs inside this solve's preconditioner, or its inverse of a shifted matrix."""
        return False

    def release(self) -> None:
        """Let go of the solver's vectors now: a tap is in a reference cycle, and may linger."""
        vars(self).clear()


class _Running(threading.local):
    def __init__(self) -> None:
        self.recorders: dict[Recorder, None] = {}


watched_solves = _Running()


def inside_on_step() -> bool:
    return any(recorder.calling_back for recorder in watched_solves.recorders)


def begin(name: str, observers: Sequence[Observer], *, dtype: str = "float64", rank: int = 0) -> Recorder:
    """Open the record of a solve by the catalogue's solver of this name."""
    entry, (call_site, origin) = look_up(name), locate()
    record = Record(entry.method, entry.purpose, name, call_site=call_site, origin=origin, dtype=dtype)
    recorder = Recorder(record, observers, rank=rank)
    recorder.defers = True
    return recorder


def is_due(observers: Sequence[Observer], source: Source) -> bool:
    """Whether to watch the solve that begins now. One monitor that does not sample is reason enough."""
    for observer in observers:
        if not observer.sample:
            return True
    return observers[-1].history.sites.schedules[source].is_due()


def back_to_full_watch(observers: Sequence[Observer], source: Source) -> None:
    observers[-1].history.sites.schedules[source].restart()


def count_unwatched(observers: Sequence[Observer], source: Source, *, shared: bool = False) -> None:
    """A ``shared`` solve is another rank's to write."""
    for observer in observers:
        observer.history.count_unwatched(source, observer.on_unwatched, shared=shared)


def run(tap: Tap, solver: Callable[[], T]) -> T:
    running, iterations, recorder = watched_solves.recorders, under_way.iterations, tap.recorder
    iteration = OuterIteration(None, partial(is_running, sys._getframe()), tap.is_preconditioning)
    try:  # a signal handler may raise after any call, so none stands between here and the undoing
        running[recorder] = iterations[iteration] = None
        try:
            result = solver()
        except BaseException as error:
            abandon(tap, error)
            raise
        finish(tap, result)
        return result
    finally:
        del running[recorder], iterations[iteration]  # not always the last: greenlets share a thread
        iteration.end(recorder.vouches, recorder.outer)
        tap.release()


def finish(tap: Tap, result: Any = None) -> None:
    """The solver has returned. Collective."""
    recorder, ranks = tap.recorder, tap._ranks
    if ranks is None:
        recorder.guard(tap.conclude, result)
        _check_and_close(tap, result, recorder.guard(tap.outcome, result) or ("finished", None))
        return
    if not ranks.over:
        ranks.attempt(tap.conclude, result)
        deliver(recorder, ranks, last=True)
    if not ranks.vote():
        settle(recorder, ranks)
    record = recorder.record
    record.outcome, record.detail = tap.outcome(result) if ranks.error is None else ending(ranks.error)
    if ranks.fault is None:  # after a fault, the ranks may hold different evidence
        correct_outcome(record, after_all_checks)
    recorder.close(record.outcome, record.detail, call_back=False)


def abandon(tap: Tap, error: BaseException | None) -> None:
    """An exception has ended the solve. Not collective."""
    guard = tap._ranks or tap.recorder
    if isinstance(error, Stop):
        error.iterate = guard.guard(tap.iterate)
    else:
        guard.guard(tap.salvage, error)
    conclusion = guard.attempt(tap.outcome_of, error) or ending(error)
    if tap._ranks is None and conclusion[0] == "not converged":
        _check_and_close(tap, None, conclusion, call_back=False)
    else:
        if isinstance(error, Exception) and tap.recorder.cases is not None:
            tap.recorder.record.outcome = conclusion[0]
            guard.attempt(_capture, tap, None)
        tap.recorder.close(*conclusion, call_back=False)


def _check_and_close(tap: Tap, result: Any, conclusion: Conclusion, *, call_back: bool = True) -> None:
    recorder, record = tap.recorder, tap.recorder.record
    record.outcome, record.detail = conclusion
    try:
        recorder.guard(_check, tap, result)
        if recorder.cases is not None:
            recorder.attempt(_capture, tap, result)
    except BaseException as interruption:
        recorder.close(*ending(interruption), call_back=False)
        raise
    recorder.close(record.outcome, record.detail, call_back=call_back)


def _check(tap: Tap, result: Any) -> None:
    tap.check(result)
    correct_outcome(tap.recorder.record, after_all_checks)


def _capture(tap: Tap, result: Any) -> None:
    store, record = tap.recorder.cases, tap.recorder.record
    if store is not None and (tap._ranks is None or not tap._ranks.rank) and wants_case(store, record):
        save_case(store, record, partial(tap.case, result))


def deliver(recorder: Recorder, ranks: Ranks, *, last: bool = False) -> None:
    """Deliver the new steps, and keep what ``on_step`` raises for the ranks' next reduction."""
    if ranks.over:
        return
    try:
        recorder.notify()
    except BaseException as error:
        # A Stop that comes when the solve is over lets the caller have its result.
        if not (last and isinstance(error, Stop)):
            ranks.error = error
        recorder.record.outcome = None


def settle(recorder: Recorder, ranks: Ranks) -> None:
    """After the ranks have agreed on a fault, keep the steps that all of them have. Collective."""
    if ranks.fault is not None and recorder.fault is None:
        recorder.truncate(int(ranks.everyones(recorder.count).min()))
        recorder.give_up(ranks.fault)


def ending(error: BaseException | None) -> Conclusion:
    if isinstance(error, Stop):
        return "stopped", None
    return "raised", None if error is None else error_text(error)
