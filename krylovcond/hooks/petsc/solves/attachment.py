"""The two kinds of block: one that watches a given solver, and one that watches them all."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, TypeVar

from ....conditioning.exceptions import pass_on_if_theirs
from ....recording.observer import Observer
from ....recording.ranks import Ranks
from ....recording.transparent import transparent_block
from ..binding.library import alive, petsc
from .dispatcher import NEEDS_MPI4PY, Block, Dispatcher, catalogue_name, communicator_of, leave_note
from .solve import UNLIKE_OPTIONS, agree_on_options

M = TypeVar("M")

_UNANNOUNCED = "PETSc announced no solve. It was built without logging, or the solver's events are turned off."
_dispatcher = Dispatcher()


@transparent_block
def watching_all(observer: Observer) -> Iterator[None]:
    """Watch every KSP and EPS, in any thread. PETSc must have been initialized, and may be finalized in the block.

    Entering and leaving send no message, but every rank of a solver must be inside such a block when it solves.
    """
    with ExitStack() as stack:
        if (trouble := _enter(stack, Block(observer))) is not None:
            leave_note([observer], "ksp", petsc().COMM_WORLD.getRank() if alive() else 0, trouble)
        yield


@transparent_block
def attachment(solver: Any, observer: Observer, monitor: M) -> Iterator[M]:
    rank, block, progress = solver.getComm().getRank(), Block(observer, solver), _progress(solver)
    observer.saves = observer.saves and rank == 0

    def note_silence() -> None:
        if not block.heard and alive() and solver.handle and _progress(solver) != progress:
            leave_note([observer], catalogue_name(solver), rank, _UNANNOUNCED)

    with ExitStack() as stack:
        try:
            ranks = Ranks(communicator_of(solver))
        except ImportError:
            ranks = Ranks(None)
            ranks.fault = NEEDS_MPI4PY
        else:
            ranks.fault = _enter(stack, block)
        listens = agree_on_options(ranks, observer) is not None
        if ranks.fault == UNLIKE_OPTIONS:
            raise ValueError(UNLIKE_OPTIONS)
        if listens:
            stack.callback(note_silence)
        else:
            stack.close()
            leave_note([observer], catalogue_name(solver), rank, str(ranks.fault))
        yield monitor


def _enter(stack: ExitStack, block: Block) -> str | None:
    """Start to watch for the block. Return the reason if that is impossible."""
    try:
        if not alive():
            return "PETSc had been finalized."
        stack.enter_context(_dispatcher.watching(block))
    except Exception as error:
        pass_on_if_theirs(error)
        return f"This PETSc does not let the monitor hear its log events: {error}."
    return None


def _progress(solver: Any) -> tuple[int, int]:
    return solver.getIterationNumber(), solver.getConvergedReason()
