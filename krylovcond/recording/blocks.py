"""The `watch` blocks that are open, and so who hears of a solve that this thread starts now."""

import threading

from .lifecycle import inside_on_step
from .observer import Observer

# Outermost first, each with the thread that it watches (None for all).
BLOCKS: list[tuple[Observer, int | None]] = []


def observers() -> list[Observer]:
    if inside_on_step():
        return []  # or a callback that solves would call itself for ever
    thread = threading.get_ident()
    return [observer for observer, watched in tuple(BLOCKS) if watched in (None, thread)]
