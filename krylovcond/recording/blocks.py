"""Keep the open `watch` blocks, which decide who is told of a solve that this thread starts now."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .lifecycle import inside_on_step
from .observer import Observer

# Outermost first, each with the thread that it watches (None for all).
BLOCKS: list[tuple[Observer, int | None]] = []


class _Own(threading.local):
    depth = 0


own_solves = _Own()


@contextmanager
def unwatched() -> Iterator[None]:
    """Hide from `watch` blocks, and from pdb's breakpoints, the solves that this thread makes for the monitor."""
    tracer = sys.gettrace()
    debugged = isinstance(getattr(tracer, "__self__", None), getattr(sys.modules.get("bdb"), "Bdb", ()))
    own_solves.depth += 1
    try:
        if debugged:
            sys.settrace(None)
        yield
    finally:
        own_solves.depth -= 1
        if debugged:
            sys.settrace(tracer)


def observers() -> list[Observer]:
    if own_solves.depth or inside_on_step():
        return []  # otherwise an on_step that calls a solver would recurse for ever
    thread = threading.get_ident()
    return [observer for observer, watched in tuple(BLOCKS) if watched in (None, thread)]
