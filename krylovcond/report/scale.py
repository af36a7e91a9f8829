"""Fit a signal of any length and range into a chart of fixed size."""

import math
from typing import NamedTuple

import numpy as np

from ..conditioning.arrays import Array
from .summary import Signal

# Decades. Anything beyond is drawn at the edge, so that one wild step cannot flatten the rest.
WIDEST = 30


class Scaled(NamedTuple):
    heights: Array  # from 0 to 1, NaN where not known
    limit: float  # the height of the threshold
    low: int  # the exponents at heights 0 and 1
    high: int


def scaled(signal: Signal, columns: int) -> Scaled:
    """At most ``columns`` heights on a log scale. Each is the largest of its steps, so no spike is lost."""
    values = signal.values
    if len(values) > columns:
        values = np.fmax.reduceat(values, np.arange(columns) * len(values) // columns)
    with np.errstate(all="ignore"):
        exponents = np.log10(values)
    limit = min(max(math.log10(signal.threshold), -WIDEST), WIDEST)
    span = np.append(exponents[np.isfinite(exponents)], [0, limit]).clip(-WIDEST, WIDEST)
    low = math.floor(span.min())
    # An infinite value needs room above the threshold.
    high = max(math.ceil(span.max()) + 4 * bool(np.isposinf(exponents).any()), low + 1)
    return Scaled((exponents.clip(low, high) - low) / (high - low), (limit - low) / (high - low), low, high)


def power_of_ten(exponent: int) -> str:
    return f"1e{exponent}" if exponent else "1"
