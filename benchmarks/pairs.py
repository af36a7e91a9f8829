"""Ratios of times, measured in pairs until their medians are known well enough."""

import math
import statistics
import time
from typing import NamedTuple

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
    """For each of ``others``, its time over that of ``base`` run right beside it, first and second in turn.

    Each gets pairs until its interval is ``within`` of the median, or ``patience`` seconds are spent on it.
    Pass ``base`` among the others for a control. Under MPI, ``clock`` must give all ranks the same time.
    """
    ratios, spent = [[] for _ in others], [0.0] * len(others)
    unsettled = list(range(len(others)))
    while unsettled:
        for index in list(unsettled):
            works = (base, others[index])
            order = (1, 0) if len(ratios[index]) % 2 else (0, 1)
            times = {which: clock(works[which]) for which in order}
            ratios[index].append(times[1] / times[0])
            spent[index] += times[0] + times[1]
            count = len(ratios[index])
            if count >= least and (spent[index] > patience or summarize(ratios[index]).spread <= within):
                unsettled.remove(index)
    return [summarize(each) for each in ratios]
