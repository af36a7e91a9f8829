"""The public face of the hooks that need no edit to the code that they watch."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .monitor import Monitor


@contextmanager
def watch(**monitor_options: Any) -> Iterator[Monitor]:
    """Monitor every SciPy solver that this thread calls in the block. The options are `Monitor`'s."""
    from .hooks.watching import watching

    monitor = Monitor(**monitor_options)
    with watching(monitor._observer):
        yield monitor
