"""The iterations that enclose a solve, and the inner solves whose verdict waits for theirs.

A solve is inner when it runs inside another watched solve, or as a step of an outer iteration that we know by name.
That excuses its stopping early. Any other fault is excused only once the outer iteration has converged.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Hashable
from typing import Protocol

from ..records import Record
from .history import footprint

_BYTES_OF_A_KIND = 8 * 2**20  # of the solves that wait with the same findings at one call site


class InnerSolve(Protocol):
    record: Record

    def publish(self, *, excused: bool) -> None:
        """Judge the run, log it, and tell the listeners."""


class OuterIteration:
    def __init__(self, name: str | None, encloses: Callable[[], bool], answers_for: Callable[[], bool]) -> None:
        """``name`` is None for a watched solve. Both functions are about the code that calls them.

        ``encloses`` says whether that code runs inside the iteration: greenlets share a thread, and PETSc does not
        announce an end by an error. ``answers_for`` says whether convergence shows that the code did no harm. That
        holds for a preconditioner. It does not hold for the operator, since a wrong one only poses another problem.
        """
        self.name, self.encloses, self.answers_for = name, encloses, answers_for
        self._waiting: dict[Hashable, deque[InnerSolve]] = defaultdict(deque)
        self._bytes: dict[Hashable, int] = defaultdict(int)

    def hold(self, solve: InnerSolve, kind: Hashable) -> None:
        """Past the memory bound the oldest of a kind are excused, and the later ones speak for them."""
        alike = self._waiting[kind]
        alike.append(solve)
        self._bytes[kind] += footprint(solve.record)
        while len(alike) > 1 and self._bytes[kind] > _BYTES_OF_A_KIND:
            self._bytes[kind] -= footprint(alike[0].record)
            alike.popleft().publish(excused=True)

    def end(self, converged: Callable[[], bool], outer: "OuterIteration | None" = None) -> None:
        """If it did not converge but is itself a step of ``outer``, the solves go on waiting for that one."""
        self.encloses = bool  # it may hold a frame, and with that the program's variables
        if not self._waiting:
            return
        waiting, self._waiting = self._waiting, defaultdict(deque)
        excused = converged()
        heir = outer if not excused and outer is not None and outer.answers_for() else None
        for kind, alike in waiting.items():
            for solve in alike:
                if heir is None:
                    solve.publish(excused=excused)
                else:
                    heir.hold(solve, kind)


class _UnderWay(threading.local):
    def __init__(self) -> None:
        # Outermost first. Setting and deleting a key are not calls, so no signal handler runs after them.
        self.iterations: dict[OuterIteration, None] = {}


under_way = _UnderWay()


def enclosing(name: str | None = None) -> OuterIteration | None:
    """The innermost watched solve around the running code, or the outer iteration of this name if that is nearer."""
    for iteration in reversed(under_way.iterations):
        if iteration.name in (None, name) and iteration.encloses():
            return iteration
    return None
