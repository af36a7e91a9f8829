"""Give each solve in a block its record and its tap, and pass on what ended it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import FrameType
from typing import Any, TypeVar

import numpy as np

from ...conditioning.precision import working_dtype
from ...recording.lifecycle import begin
from ...recording.observer import Observer
from ...recording.ranks import Ranks
from ...recording.recorder import Recorder
from .events import Event, Listener, Subscription, caller_of_petsc
from .library import Handle, petsc
from .postponed import Postponed, catching_signals
from .solve import Solve
from .tap import PetscTap

M = TypeVar("M")


@contextmanager
def attachment(
    solver: Any, observer: Observer, monitor: M, solves: tuple[str, ...], choose: Callable[[], type[PetscTap]]
) -> Iterator[M]:
    """``solves`` names the events that span a solve, and ``choose`` gives the tap for the solver's present type."""
    group = solver.getComm()
    observer.saves = observer.saves and group.getRank() == 0
    try:
        comm = group.tompi4py() if group.getSize() > 1 else None
    except ImportError:
        _leave_note(observer, solver, "On more than one rank the monitor needs mpi4py, which is not installed.")
        comm = False
    if comm is False:
        yield monitor
        return
    watch = _Watch(solver, observer, comm, choose)
    with ExitStack() as stack:
        stack.enter_context(catching_signals(watch.interrupted))
        stack.push(lambda kind, error, traceback: watch.detach(error))
        watch.attach(solves)
        yield monitor


def _open(observer: Observer, solver: Any) -> Recorder:
    name = f"{solver.klass.lower()}.{solver.getType()}" if solver.getType() else solver.klass.lower()
    dtype = working_dtype(np.dtype(petsc().ScalarType))
    return begin(name, [observer], dtype=dtype, rank=solver.getComm().getRank())


def _leave_note(observer: Observer, solver: Any, reason: str) -> None:
    recorder = _open(observer, solver)
    record = recorder.record
    record.method, record.purpose, record.unmonitored = "none", "linear", reason
    record.call_site, record.origin = record.origin or record.call_site, None  # the block, not contextlib
    recorder.close("finished")


class _Watch:
    def __init__(self, solver: Any, observer: Observer, comm: Any, choose: Callable[[], type[PetscTap]]) -> None:
        self._solver, self._observer, self._comm, self._choose = solver, observer, comm, choose
        self._subscription: Subscription | None = None
        self._solve: Solve | None = None
        self._postponed: list[Postponed] = []
        self._raising = self._heard = self._calls_back = False
        self._progress = self._progress_now()

    def attach(self, solves: tuple[str, ...]) -> None:
        ranks, observer = Ranks(self._comm, float), self._observer
        listeners: dict[Event, Listener] = {}
        for event in solves:
            listeners["begin", event], listeners["end", event] = self._begins, self._ends
        try:
            self._subscription = Subscription(listeners, self._failed)
        except Exception as error:
            ranks.fault = f"This PETSc does not let the monitor hear its log events: {error}."
        # These options decide which reductions there are.
        choices = ("auto", "exact", "sketch", "off")
        own = [observer.on_step is not None, *(observer.orthogonality == choice for choice in choices)]
        counts = ranks.total(len(own), lambda: own)
        if counts is None:
            self._cancel()
            _leave_note(observer, self._solver, str(ranks.fault))
        elif np.count_nonzero(counts[1:]) > 1:
            raise ValueError("orthogonality must be the same on every rank of the solver")
        else:
            self._calls_back = bool(counts[0])

    def detach(self, error: BaseException | None) -> None:
        listened = self._subscription is not None
        self._cancel()
        self._abandon(error)
        if listened and not self._heard and self._solver.handle and self._progress_now() != self._progress:
            reason = "PETSc announced no solve. It was built without logging, or the solver's events are turned off."
            _leave_note(self._observer, self._solver, reason)
        with ExitStack() as stack:
            for postponed in self._postponed:
                stack.callback(postponed.run)

    def interrupted(self, error: BaseException, caller: FrameType) -> None:
        if self._solve is None or self._solve.ranks.over:
            self._postponed.append(Postponed(partial(_raise, error), caller))
        else:
            self._solve.ranks.error = error

    def _progress_now(self) -> tuple[int, int]:
        return self._solver.getIterationNumber(), self._solver.getConvergedReason()

    def _cancel(self) -> None:
        if self._subscription is not None:
            self._subscription.cancel()
            self._subscription = None

    def _failed(self, error: BaseException) -> None:
        """Only the bookkeeping of a solve's two ends gets here, and it is the same on all ranks."""
        solve, self._solve = self._solve, None
        if solve is not None:
            solve.give_up(error)

    def _abandon(self, error: BaseException | None) -> None:
        """A solve that an exception cut short has no end event."""
        solve, self._solve = self._solve, None
        if solve is not None:
            solve.abandon(error)
            self._pass_on(solve, None)

    def _begins(self, solver: Handle, *_: Handle) -> None:
        # After a halt, the solves that precede the exception are cut short too, and are no runs.
        if solver == self._solver.handle and not self._raising:
            self._abandon(None)
            self._heard = True
            kind = self._choose()
            recorder = _open(self._observer, self._solver)
            tap = kind(self._solver, recorder, Ranks(self._comm, petsc().ScalarType), calls_back=self._calls_back)
            self._solve = Solve(tap)
            self._solve.begin()

    def _ends(self, solver: Handle, *_: Handle) -> None:
        solve = self._solve
        if solver == self._solver.handle and solve is not None:
            solve.end()
            self._solve = None
            self._pass_on(solve, caller_of_petsc(sys._getframe()))

    def _pass_on(self, solve: Solve, caller: FrameType | None) -> None:
        if (error := solve.ranks.error) is None:
            return

        def resume_and_raise() -> None:
            self._raising = False
            self._postponed.remove(postponed)
            solve.resume()
            raise error

        self._raising = True
        postponed = Postponed(resume_and_raise, caller)
        self._postponed.append(postponed)


def _raise(error: BaseException) -> None:
    raise error
