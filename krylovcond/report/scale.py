"""Fit a signal of any length and range into a chart of fixed size."""

import math
from typing import NamedTuple

import numpy as np

from ..conditioning.arrays import Array
from ..conditioning.quiet import quiet
from .signals import Signal

# The widest range drawn, in decades either side of 1. The rest goes to the edge, so one step cannot flatten all.
WIDEST = 30


class Decades(NamedTuple):
    """A log scale, by the exponents at its ends."""

    low: int
    high: int

    @quiet
    def height(self, values: Array | float) -> Array:
        """The position of each value on the scale, from 0 to 1, or NaN where it is not known."""
        heights: Array = (np.log10(values).clip(self.low, self.high) - self.low) / (self.high - self.low)
        return heights

    def ticks(self) -> range:
        stride = -((self.low - self.high) // 6)
        return range(self.low + -self.low % stride, self.high + 1, stride)


@quiet
def decades(values: Array) -> Decades:
    exponents = np.log10(values)
    span = exponents[np.isfinite(exponents)].clip(-WIDEST, WIDEST)
    low, high = (math.floor(span.min() + 1e-9), math.ceil(span.max() - 1e-9)) if len(span) else (-1, 0)
    # An infinite value needs room above the threshold.
    return Decades(low, max(high + 4 * bool(np.isposinf(exponents).any()), low + 1))


def scale_of(signal: Signal, shown: Array) -> Decades:
    """A scale that covers the values shown, and the levels that they are compared with."""
    unit = math.nan if signal.word == "residual" and math.isnan(signal.threshold) else 1.0
    threshold = min(signal.threshold, 10.0**WIDEST)
    # The last entry keeps the threshold's line off the frame.
    return decades(np.append(shown, [unit, threshold, signal.checked, threshold / 1.1]))


def outline(values: Array, pieces: int) -> Array:
    """The indices of known values that keep a curve's shape: its ends, and the extremes of each piece."""
    known = np.flatnonzero(~np.isnan(values))
    if len(known) <= 2 * pieces:
        return known
    length = -(-len(known) // pieces)
    indices = np.pad(known, (0, -len(known) % length), mode="edge").reshape(-1, length)
    rows, pieced = np.arange(len(indices)), values[indices]
    extremes = indices[rows, pieced.argmin(axis=1)], indices[rows, pieced.argmax(axis=1)]
    return np.unique(np.concatenate([known[[0, -1]], *extremes]))


def breaks(signal: Signal, indices: Array) -> Array:
    """For each of these points of the signal's curve, whether the line must break before it."""
    if signal.bridges_gaps:
        return np.zeros(len(indices), bool)
    missing = np.cumsum(np.isnan(signal.values))[indices]
    return np.diff(missing, prepend=missing[:1]) > 0


def power_of_ten(exponent: int) -> str:
    return f"1e{exponent}" if exponent else "1"


def round_ticks(low: float, high: float, most: int = 5, *, whole: bool = False) -> list[float]:
    """Ticks at the multiples of 1, 2 or 5 times a power of ten."""
    rough = max((high - low) / most, 1.0 if whole else 0.0)
    unit = 10.0 ** math.floor(math.log10(rough))
    stride = next(unit * factor for factor in (1, 2, 5, 10, 20) if unit * factor >= rough)
    return [stride * n for n in range(math.ceil(low / stride), math.floor(high / stride) + 1)]
