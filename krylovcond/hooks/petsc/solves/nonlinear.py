"""SNES and TAO, as the outer iterations of their linear solves."""

import threading
from functools import partial
from typing import NamedTuple

from ....recording.outer_iteration import OuterIteration
from ..binding.call_stack import iterations_under_way
from ..binding.events import Listeners
from ..binding.library import Handle, ask, petsc


class _Iteration(NamedTuple):
    thread: int
    depth: int  # how many iterations are under way, this one included
    outer: OuterIteration


class NonlinearIterations:
    def __init__(self) -> None:
        self._open: list[_Iteration] = []

    def listeners(self) -> Listeners:
        return {
            **{("begin", f"{kind}Solve"): self._begins for kind in ("SNES", "Tao")},
            **{("end", f"{kind}Solve"): partial(self._ends, kind) for kind in ("SNES", "Tao")},
        }

    def at_depth(self, depth: int) -> OuterIteration | None:
        thread = threading.get_ident()
        return next((each.outer for each in self._open if (each.thread, each.depth) == (thread, depth)), None)

    def end_deeper_than(self, depth: int, *, converged: bool = False) -> None:
        """End this thread's iterations below ``depth``. That includes any that an error left with no end event."""
        thread = threading.get_ident()
        for each in [each for each in self._open if each.thread == thread and each.depth > depth]:
            self._open.remove(each)
            each.outer.end(lambda: converged)

    def _begins(self, *_: Handle) -> None:
        depth = iterations_under_way()
        self.end_deeper_than(depth - 1)
        self._open.append(_Iteration(threading.get_ident(), depth, OuterIteration("nonlinear", bool, lambda: True)))

    def _ends(self, kind: str, handle: Handle, *_: Handle) -> None:
        depth, reason = iterations_under_way(), ask(petsc(), f"{kind}GetConvergedReason", handle)
        # A SNES that only counts its steps, as ksponly does, has tested nothing.
        untested = kind == "SNES" and reason == petsc().SNES.ConvergedReason.CONVERGED_ITS
        self.end_deeper_than(depth)
        self.end_deeper_than(depth - 1, converged=reason > 0 and not untested)
