"""Give each watched solve a record and a tap, and raise any exception that ended it once PETSc has returned.

A *tap* reads the steps of one kind of solver from its log events. To *halt* a solve is to make it stop early, so that
an exception from ``on_step`` or Ctrl-C need not unwind through PETSc.
"""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ....conditioning.exceptions import error_text
from ....conditioning.precision import working_dtype
from ....recording.lifecycle import begin
from ....recording.observer import Observer
from ....recording.outer_iteration import OuterIteration, enclosing, under_way
from ....recording.ranks import Ranks
from ....recording.recorder import Recorder
from ....recording.transparent import transparent_block
from ..binding.call_stack import Place, iterations_under_way, place_of_solve
from ..binding.events import Subscription
from ..binding.library import Handle, alive, borrowed, petsc
from ..binding.postponed import Postponed, event_frame
from ..binding.signals import deferring_signals
from ..eps.tap import EpsTap
from ..ksp.cg import CgTap
from ..ksp.gmres import GmresTap
from ..ksp.tap import KspTap
from ..tap import PetscTap
from .nonlinear import NonlinearIterations
from .self_test import objection_to
from .solve import Solve

NEEDS_MPI4PY = "On more than one rank the monitor needs mpi4py, which is not installed."
_NEEDS_SLEPC4PY = "An EPS was solved from compiled code. Import slepc4py.SLEPc to have it monitored."
_SOLVES = {"KSPSolve": "KSP", "KSPSolveTranspos": "KSP", "EPSSolve": "EPS"}
_KSP_TAPS: dict[str, type[PetscTap]] = {"cg": CgTap, "gmres": GmresTap, "fgmres": GmresTap}


@dataclass(eq=False)
class Block:
    """An open ``with`` block that watches PETSc's solvers."""

    observer: Observer
    solver: Any = None  # None for every solver
    heard: bool = False  # whether PETSc has announced a solve by that solver


@dataclass(eq=False)
class _Running:
    """A call of KSPSolve or EPSSolve that is under way, with one `Solve` for each tap on it."""

    handle: Handle
    solver: Any  # our own reference, since the user may drop theirs after an error
    depth: int
    blocks: list[Block]
    solves: list[Solve] = field(default_factory=list)
    thread: int = field(default_factory=threading.get_ident)
    inner_solves: int = 0
    outer: OuterIteration | None = None

    def __post_init__(self) -> None:
        self.iteration = OuterIteration(None, self._is_under_way, _is_preconditioning)
        self.siblings = under_way.iterations  # keep this thread's, since another thread may end the block

    def _is_under_way(self) -> bool:
        return (place := place_of_solve()) is not None and place.depth >= self.depth


def _is_preconditioning() -> bool:
    return (place := place_of_solve()) is not None and place.preconditions


class Dispatcher:
    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._running: list[_Running] = []  # outermost first
        self._halted: list[_Running] = []  # over, and waiting for their exception to be raised
        self._raising: Postponed | None = None
        self._listening = ExitStack()
        self._nonlinear = NonlinearIterations()

    @transparent_block
    def watching(self, block: Block) -> Iterator[None]:
        if not self._blocks:
            self._listen()
        self._blocks.append(block)
        with ExitStack() as stack:
            stack.push(lambda kind, error, traceback: self._leave(block, error))
            yield

    def _listen(self) -> None:
        listeners = dict(self._nonlinear.listeners())
        for event in _SOLVES:
            listeners["begin", event], listeners["end", event] = partial(self._begins, event), self._ends
        with ExitStack() as stack:
            stack.enter_context(deferring_signals(self._interrupt))
            stack.callback(Subscription(listeners, self._failed).cancel)
            self._listening = stack.pop_all()

    def _leave(self, block: Block, error: BaseException | None) -> None:
        self._blocks.remove(block)
        try:
            self._abandon([running for running in self._running if block in running.blocks], error)
            self._nonlinear.end_deeper_than(iterations_under_way() if self._blocks else -1)
        finally:
            if not self._blocks:
                self._listening.close()
        if any(block in running.blocks for running in self._halted):
            self._resume_and_raise()

    def _interrupt(self) -> bool:
        """Take a Ctrl-C as the error of the outermost watched solve, and say whether there is one."""
        place = place_of_solve()
        live = [running for running in self._in_this_thread() if place is not None and running.depth <= place.depth]
        solves = [solve for running in live for solve in running.solves if solve.listening]
        if solves:
            solves[0].ranks.error = KeyboardInterrupt()
        return bool(solves)

    def _in_this_thread(self) -> list[_Running]:
        thread = threading.get_ident()
        return [running for running in self._running if running.thread == thread]

    def _begins(self, event: str, handle: Handle, *_: Handle) -> None:
        kind = _SOLVES[event]
        attached = [block for block in self._blocks if block.solver is not None and block.solver.handle == handle]
        general = [block for block in self._blocks if block.solver is None]
        if not attached and not general:
            return
        place = self._place(handle)
        self._abandon([running for running in self._in_this_thread() if running.depth >= place.depth], None)
        self._nonlinear.end_deeper_than(place.iterations)
        if self._halted:
            return  # after a halt, the solves that precede the exception may be cut short too, and are no runs
        outer = next(reversed(self._in_this_thread()), None)
        if general and _is_part_of_another(kind, handle, place, outer):
            general = []
            if outer is not None:
                outer.inner_solves += 1
        if not attached and not general:
            return
        for block in attached:
            block.heard = True
        if kind == "EPS" and "slepc4py.SLEPc" not in sys.modules:
            leave_note([block.observer for block in general], "eps", 0, _NEEDS_SLEPC4PY)
            return
        running = _Running(handle, borrowed(kind, handle), place.depth, [*general, *attached])
        running.outer = self._nonlinear.at_depth(place.iterations) if place.is_step else enclosing()
        self._running.append(running)
        running.siblings[running.iteration] = None
        for observers in _observers_by_tap(general, attached):
            # Not every version announces a transposed solve as such.
            self._start(running, observers, place._replace(transposed=place.transposed or event == "KSPSolveTranspos"))

    def _place(self, handle: Handle) -> Place:
        if (place := place_of_solve()) is not None:
            return place
        handles = [running.handle for running in self._in_this_thread()]
        depth = handles.index(handle) if handle in handles else len(handles)
        return Place(depth, preconditions=depth > 0, multiplies=False)

    def _start(self, running: _Running, observers: Sequence[Observer], place: Place) -> None:
        solver = running.solver
        rank = solver.getComm().getRank()
        try:
            ranks = Ranks(communicator_of(solver), petsc().ScalarType)
        except ImportError:
            leave_note(observers, catalogue_name(solver), rank, NEEDS_MPI4PY)
            return
        kind = EpsTap if solver.klass == "EPS" else _KSP_TAPS.get(solver.getType(), KspTap)
        if (objection := objection_to(kind.TRIED_ON, _watching_alone)) is not None:
            ranks.give_up(f"This PETSc or SLEPc does not work as the monitor expects: {objection}.")
        tap = kind(solver, _open(observers, catalogue_name(solver), rank), ranks)
        tap.transposed, tap.preconditions = place.transposed, place.preconditions
        if running.outer is not None and running.outer.answers_for():
            tap.recorder.outer = running.outer
        tap.record.describe_call(nested=place.preconditions or tap.recorder.outer is not None or None)
        solve = Solve(tap, observers)
        running.solves.append(solve)
        solve.begin(calls_back=any(observer.on_step is not None for observer in observers))

    def _ends(self, handle: Handle, *_: Handle) -> None:
        own = self._in_this_thread()
        for index, running in enumerate(own):
            if running.handle == handle:
                self._abandon(own[index + 1 :], None)
                for solve in running.solves:
                    solve.end(running.inner_solves)
                self._retire(running)

    def _abandon(self, cut_short: list[_Running], error: BaseException | None) -> None:
        """Close solves that an exception cut short, since they get no end event."""
        for running in reversed(cut_short):
            for solve in running.solves:
                solve.abandon(error)
            self._retire(running)

    def _failed(self, error: BaseException) -> None:
        """Handle a fault in the bookkeeping at a solve's beginning or end. That work is the same on all ranks."""
        if not any(running.solves for running in self._in_this_thread()[-1:]):
            reason = f"The monitor could not begin to watch a solve: {error_text(error)}"
            leave_note([block.observer for block in self._blocks], "ksp", 0, reason)
        for running in self._in_this_thread()[-1:]:
            for solve in running.solves:
                solve.give_up(error)
            self._retire(running)

    def _retire(self, running: _Running) -> None:
        self._running.remove(running)
        running.siblings.pop(running.iteration, None)
        running.iteration.end(lambda: any(solve.recorder.vouches() for solve in running.solves), running.outer)
        error = _error_of(running)
        outer = next((solve for other in self._in_this_thread() for solve in other.solves), None)
        if error is None:
            _release_solver(running)
            return
        self._halted.append(running)
        if outer is not None:
            outer.ranks.error = outer.ranks.error or error
        elif self._raising is None and (event := event_frame(sys._getframe())) is not None:
            self._raising = Postponed(self._resume_and_raise, event.f_back)

    def _resume_and_raise(self) -> None:
        halted, self._halted = self._halted, []
        raising, self._raising = self._raising, None
        if raising is not None:
            raising.cancel()
        for running in halted:
            for solve in running.solves:
                solve.resume()
            _release_solver(running)
        if (error := _error_of(halted[-1])) is not None:
            raise error


def _watching_alone(solver: Any, observer: Observer) -> Any:
    return Dispatcher().watching(Block(observer, solver))


def _is_part_of_another(kind: str, handle: Handle, place: Place, outer: _Running | None) -> bool:
    """Whether a solve is only part of another, and so gets no run of its own.

    Such a solve is cut short on purpose, or is one product of the outer solve, whose outcome is what counts.
    """
    if place.preconditions or outer is None:
        return place.preconditions
    if outer.solver.klass == "KSP":
        return not place.multiplies  # such as Chebyshev's estimate of the spectrum
    if kind == "EPS":
        return False
    inner = borrowed(kind, handle)
    direct = inner.getType() == "preonly"
    inner.destroy()
    return direct or (outer.solver.getST().getType() == "precond" and not place.multiplies)


def _observers_by_tap(general: list[Block], attached: list[Block]) -> list[list[Observer]]:
    """Group the observers by tap.

    Each attached monitor has its own options, and so its own tap. Those that watch every solver share the last tap.
    """
    own = {id(block.observer): block.observer for block in attached}
    others = {id(block.observer): block.observer for block in general if id(block.observer) not in own}
    *earlier, last = [[observer] for observer in own.values()] or [[]]
    return [*earlier, [*others.values(), *last]]


def _error_of(running: _Running) -> BaseException | None:
    return next((solve.ranks.error for solve in running.solves if solve.ranks.error is not None), None)


def _release_solver(running: _Running) -> None:
    if alive():
        running.solver.destroy()


def communicator_of(solver: Any) -> Any:
    group = solver.getComm()
    return group.tompi4py() if group.getSize() > 1 else None


def catalogue_name(solver: Any) -> str:
    return str(f"{solver.klass.lower()}.{solver.getType()}" if solver.getType() else solver.klass.lower())


def _open(observers: Sequence[Observer], name: str, rank: int) -> Recorder:
    return begin(name, observers, dtype=working_dtype(np.dtype(petsc().ScalarType)), rank=rank)


def leave_note(observers: Sequence[Observer], name: str, rank: int, reason: str) -> None:
    recorder = _open(observers, name, rank)
    record = recorder.record
    record.method, record.purpose, record.unmonitored = "none", "linear", reason
    record.call_site, record.origin = record.origin or record.call_site, None  # the block, not contextlib
    recorder.close("finished")
