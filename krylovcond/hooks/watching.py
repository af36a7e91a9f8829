"""`watch`: keep the libraries' solvers redirected for as long as any block is open."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ..recording.blocks import BLOCKS
from ..recording.observer import Observer
from .scipy_solvers.ways_in import redirections

_lock = threading.RLock()


@contextmanager
def watching(observer: Observer, *, all_threads: bool = False) -> Iterator[None]:
    block = observer, None if all_threads else threading.get_ident()
    try:
        with _lock:
            BLOCKS.append(block)
            if len(BLOCKS) == 1:
                for redirection in redirections():
                    redirection.arm()
        yield
    finally:
        with _lock:
            BLOCKS[:] = [other for other in BLOCKS if other is not block]
            if not BLOCKS:
                for redirection in redirections():
                    redirection.disarm()
