"""Where a monitored SciPy solve spends its time: clocks around the hooks, as shares of the rest of the same solve.

A drift of the machine's speed hardly moves these. They miss what the solver loses to the monitor's use of the caches.
"""

import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np

from krylovcond.hooks.scipy_solvers.arpack import ArpackTap
from krylovcond.hooks.scipy_solvers.deferred_steps import DeferringTap
from krylovcond.hooks.scipy_solvers.tap import ScipyTap
from krylovcond.processes.loss.sketch import Sketch
from krylovcond.recording import lifecycle
from krylovcond.recording.recorder import Recorder

PARTS = ("set-up", "steps", "loss", "checks and verdict")


class Clocks:
    """Each moment counts for the innermost part that is running, but all within the ending counts for that."""

    def __init__(self):
        self.spent, self._running, self._since = Counter(), ["outside"], time.perf_counter()

    def _book(self):
        now = time.perf_counter()
        self.spent[self._running[-1]] += now - self._since
        self._since = now

    def around(self, part, function):
        def timed(*arguments, **keywords):
            self._book()
            self._running.append(PARTS[-1] if self._running[-1] == PARTS[-1] else part)
            try:
                return function(*arguments, **keywords)
            finally:
                self._book()
                self._running.pop()

        return timed


@contextmanager
def clocked():
    clocks, each_step, begin_to_lag = Clocks(), Recorder.each_step, DeferringTap._begin_to_defer

    def clocked_each_step(recorder, action):
        return clocks.around("steps", each_step(recorder, action))

    def clocked_lag(tap, *arguments, **keywords):
        begin_to_lag(tap, *arguments, **keywords)
        tap.quickly = clocks.around("steps", tap.quickly)

    places = {
        "solver": [(ScipyTap, "run")],
        "steps": [(Recorder, "measure")],
        "loss": [(Sketch, "push"), (Sketch, "add"), (Sketch, "clear"), (ArpackTap, "_loss")],
        "checks and verdict": [(lifecycle, "finish"), (lifecycle, "abandon")],
    }
    with ExitStack() as stack:
        stack.enter_context(patch.object(Recorder, "each_step", clocked_each_step))
        stack.enter_context(patch.object(DeferringTap, "_begin_to_defer", clocked_lag))
        for part, found in places.items():
            for owner, name in found:
                stack.enter_context(patch.object(owner, name, clocks.around(part, getattr(owner, name))))
        yield clocks


def shares(monitored_solve):
    """Of each of `PARTS`, and of all together."""
    with clocked() as clocks:
        clocks.around("set-up", monitored_solve)()
    parts = np.array([clocks.spent[part] for part in PARTS]) / clocks.spent["solver"]
    return np.append(parts, parts.sum())
