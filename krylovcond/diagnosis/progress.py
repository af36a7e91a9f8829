"""How fast a solve was gaining when it ended, and how far it had to go."""

import math
from typing import NamedTuple

import numpy as np

from ..conditioning.arrays import Array
from ..conditioning.quiet import quiet
from ..records import Fact, Record
from ..records.catalogue import Stopping
from ..records.projected import cycles
from . import thresholds
from .answer import achieved, tolerance
from .spectrum import sampled_cycles, wanted_values

nan = math.nan


class Progress(NamedTuple):
    reached: float  # relative to b, or to the wanted values; absolute where the solver's test is
    goal: float
    rate: float  # the factor by which a step cuts the residual; NaN if not known
    stalled_from: int | None = None  # the index of the step from which it gained next to nothing

    @property
    def more(self) -> float:
        """The steps still needed to reach the goal at this rate; NaN if there is no forecast."""
        if not (0 < self.rate < 1 and self.goal > 0 and 0 < self.reached < math.inf):
            return nan
        return max(1.0, math.log(self.goal / self.reached) / math.log(self.rate))


def relative_residuals(record: Record) -> Array:
    """The solver's own residual at each step, over the norm of b; NaN where either is not known."""
    return record.column("residual") / (record.call.reference or nan)


def smoothed_residuals(record: Record) -> Array:
    """The residual norms, smoothed so that they never rise."""
    residuals = record.column("residual")
    if record.method == "lanczos" and record.entry.stopping is Stopping.UPDATED_RESIDUAL:
        # CG's residual may rise for long while its error falls. This is what MINRES would have had.
        unit = float(np.fmax.reduce(residuals[:1], initial=0.0)) or 1.0
        return unit / np.sqrt(np.nancumsum((unit / residuals) ** 2))
    return np.fmin.accumulate(residuals)


@quiet
def progress(record: Record) -> Progress:
    squared = record.purpose == "eigen" and record.entry.adjoint  # svds hands on the square of its tolerance
    goal = max(tolerance(record) ** (2 if squared else 1), record.precision.eps)
    if record.entry.stopping is Stopping.LEAST_SQUARES:
        return _of_least_squares(record, goal)
    if record.purpose == "eigen" and record.entry.stopping is Stopping.RITZ_RESIDUAL and record.call.block is None:
        return _of_ritz_values(record, goal)
    return _of_residuals(record, goal)


def may_have_stalled(record: Record) -> bool:
    """A cheap test of whether the run is long enough to have stalled, which spares most calls of `progress`."""
    if record.purpose == "eigen" and record.entry.stopping is Stopping.RITZ_RESIDUAL and record.call.block is None:
        return record.steps > 0 and record.value(record.steps - 1, "cycle") + 1 >= thresholds.LEAST_CYCLES
    return record.steps > 1


def _rate(earlier: float, later: float, steps: float) -> float:
    return float(np.divide(later, earlier) ** (1 / steps)) if steps else nan


def _of_residuals(record: Record, goal: float) -> Progress:
    best, count = smoothed_residuals(record), record.steps
    if record.purpose == "eigen":
        reached, goal = float(best[-1]) if count else nan, record.call.reference or nan
    elif math.isnan(reached := achieved(record)) and count:
        reached = float(relative_residuals(record)[-1])
    if count < 2:
        return Progress(reached, goal, reached if record.purpose == "linear" and count else nan)
    half = (count - 1) // 2
    long_enough = record.value(count - 1, "cycle") > 0 or count >= thresholds.LEAST_STEPS
    stalled = (
        int((thresholds.STALLED * best < best[-1]).argmax())
        if long_enough and best[-1] > thresholds.STALLED * best[half]
        else None
    )
    return Progress(reached, goal, _rate(best[half], best[-1], count - 1 - half), stalled)


def _of_least_squares(record: Record, goal: float) -> Progress:
    """Follow whichever of the two stopping tests is nearer. A residual that levels off at its minimum is no stall."""
    normal = record.seen(Fact.NORMAL_RESIDUAL)
    tests = [
        _of_residuals(record, goal)._replace(stalled_from=None),
        Progress(normal, goal, _rate(1, normal, record.steps)),
    ]
    return min(tests, key=lambda test: test.more if test.more > 0 else math.inf)


def _of_ritz_values(record: Record, goal: float) -> Progress:
    every = cycles(record)
    chosen = sampled_cycles(every, thresholds.CYCLES_FOR_RATE)
    samples = [(steps.stop, found) for steps in chosen if (found := wanted_values(record, steps)) is not None]
    if not samples:
        return Progress(nan, goal, nan)
    best, half = np.fmin.accumulate([found.residuals.max() for _, found in samples]), (len(samples) - 1) // 2
    (middle, _), (end, last) = samples[half], samples[-1]
    floor = thresholds.arpack_floor(record.precision)
    reached = float((last.residuals / np.abs(last.values).clip(floor)).max())
    if record.call.test is not None:
        reached, goal = float(last.residuals.max()), (record.call.tol or nan) * (record.call.reference or nan)
    stalled = (
        middle - 1 if len(every) >= thresholds.LEAST_CYCLES and best[-1] > thresholds.STALLED * best[half] else None
    )
    return Progress(reached, goal, _rate(best[half], best[-1], end - middle), stalled)
