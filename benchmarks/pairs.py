"""Ratios of times, measured in pairs until their medians are known well enough."""

import math
import statistics
import time
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

LEAST_PAIRS = 6  # the fewest that give a median a 95% interval


class Ratio(NamedTuple):
    median: float
    low: float
    high: float
    pairs: int

    @property
    def spread(self):
        return max(self.median - self.low, self.high - self.median)

    def __str__(self):
        return f"{self.median:.2f} ± {self.spread:.2f}" if self.spread < math.inf else f"{self.median:.2f}"


def summarize(ratios):
    """The median, and its 95% interval from order statistics, which assumes no distribution."""
    ordered, outside = sorted(ratios), int(binom.ppf(0.025, len(ratios), 0.5)) - 1
    low, high = (ordered[outside], ordered[-1 - outside]) if outside >= 0 else (-math.inf, math.inf)
    return Ratio(statistics.median(ratios), low, high, len(ratios))


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def paired_ratios(base, others, *, within=0.02, patience=30.0, least=LEAST_PAIRS, clock=seconds):
    """For each of ``others``, its time over that of ``base`` in the same round, before and after it in turn.

    A round runs ``base`` once, in the middle, with the first two of ``others`` right beside it. Each stays in until
    its interval is ``within`` of the median, or its pairs have had ``patience`` seconds: one number, or one each.
    Pass ``base`` among the others for a control. Under MPI, ``clock`` must give all ranks the same time.
    """
    ratios, left = [[] for _ in others], np.broadcast_to(patience, len(others)).astype(float)
    unsettled, direction = list(range(len(others))), 1
    while unsettled:
        order = [*unsettled[1::2][::-1], None, *unsettled[::2]][::direction]
        times = {index: clock(base if index is None else others[index]) for index in order}
        for index in list(unsettled):
            ratios[index].append(times[index] / times[None])
            left[index] -= times[index] + times[None]
            if len(ratios[index]) >= least and (left[index] < 0 or summarize(ratios[index]).spread <= within):
                unsettled.remove(index)
        direction = -direction
    return [summarize(each) for each in ratios]
