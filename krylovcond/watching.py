"""The public face of the hooks that need no edit to the code that they watch."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from .monitor import Monitor
from .recording.transparent import transparent_block


@transparent_block
def watch(
    *, petsc: bool = False, wrap: Sequence[Callable[..., Any] | str] = (), **monitor_options: Any
) -> Iterator[Monitor]:
    """Monitor every SciPy solver that this thread calls in the block. The other options are `Monitor`'s.

    ``petsc=True`` adds every KSP and EPS. That is collective: all ranks of a solver must be inside such a block.
    ``wrap`` adds functions, or their names as ``"module:function"``, each watched as by `Monitor.wrap`.
    """
    from .hooks.watching import watching

    if not isinstance(petsc, bool):
        raise TypeError(f"petsc must be True or False, got {petsc!r}")
    if petsc:
        from .hooks.petsc import watching_all, world_rank

        leads = world_rank() == 0
    monitor = Monitor(**monitor_options)
    with ExitStack() as stack:
        if monitor._stream is not None:
            stack.enter_context(monitor._stream.marking_its_end())
        stack.enter_context(watching(monitor._observer))
        if wrap:
            from .hooks.loops.wrap.named import wrapping

            stack.enter_context(wrapping(wrap, monitor._observer, monitor._space))
        if petsc:
            monitor._observer.saves &= leads
            stack.enter_context(watching_all(monitor._observer))
        yield monitor
