"""What the projected matrices show of the operator's spectrum, without any product with the operator."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import svdvals

from ..conditioning.arrays import Array
from ..conditioning.quiet import quiet
from ..records import Fact, Record
from ..records.projected import (
    cycles,
    finite_hessenberg,
    finite_tridiagonal,
    is_tridiagonal,
    ritz_values,
    tridiagonal_values,
)
from ..verification.eigenpairs import smallest_gain
from ..verification.ranking import wanted
from . import thresholds
from .ritz import affordable, ritz_pairs


class WantedValues(NamedTuple):
    values: Array  # the most wanted first, and of the operator that the solver iterates with
    residuals: Array  # the solver's estimates
    gap: float  # from the last of them to the nearest other Ritz value, over the width of the spectrum


def sampled_cycles(every: list[range], most: int) -> list[range]:
    """At most ``most`` of the cycles, evenly spread, including the first and the last."""
    return every if len(every) <= most else [every[round(index)] for index in np.linspace(0, len(every) - 1, most)]


def ends(record: Record, steps: range) -> tuple[float, float]:
    """The lowest and the highest real part of a Ritz value; NaN if there is none."""
    if not steps:
        return math.nan, math.nan
    if record.method == "lanczos" and is_tridiagonal(record):
        alpha, beta = finite_tridiagonal(record, steps)
        if len(alpha):
            low, high = (float(tridiagonal_values(alpha, beta[:-1], i)[0]) for i in (0, len(alpha) - 1))
            return low, high
    elif (values := ritz_values(record, affordable(record, steps))) is not None and len(values):
        return float(values.real.min()), float(values.real.max())
    return math.nan, math.nan


def _gains(record: Record, steps: range) -> tuple[float, float] | None:
    """The least and the most by which the operator stretches a vector of the cycle's space."""
    if Fact.ASYMMETRY in record.evidence or Fact.INDEFINITE_INNER in record.evidence:
        return None
    # A linear solver that goes on from a breakdown works on noise.
    unusable = record.column("csc_theta")[steps.start : steps.stop] >= record.precision.breakdown
    if not is_tridiagonal(record):
        unusable |= record.column("orthogonality_loss")[steps.start : steps.stop] > thresholds.SEVERE_LOSS
    steps = steps[: int(unusable.argmax()) + 1] if unusable.any() else steps
    if not is_tridiagonal(record):
        matrix = finite_hessenberg(record, affordable(record, steps))
        singular = None if matrix is None else svdvals(matrix)
        return None if singular is None else (float(singular[-1]), float(singular[0]))
    alpha, beta = finite_tridiagonal(record, steps)
    if record.method == "golub-kahan":
        beta = beta[np.isfinite(beta)]
        if not (half := len(beta) // 2):
            return None
        # The eigenvalues of this matrix are 0 and the singular values of the bidiagonal one, with either sign.
        even = len(beta) - len(beta) % 2
        low, high = (tridiagonal_values(np.zeros(even + 1), beta[:even], i)[0] for i in (half + 1, even))
        return abs(float(low)), float(high)
    if not len(alpha):
        return None
    low, high = ends(record, steps)
    # Ritz values are closer than singular values, but bound the smallest modulus only if the operator is definite.
    if low * high > 0 and (record.entry.indefinite or (record.outcome == "converged" and record.purpose == "linear")):
        return min(abs(low), abs(high)), max(abs(low), abs(high))
    size = min(int(np.isfinite(beta).sum()), thresholds.LONGEST_TRIDIAGONAL)
    return (smallest_gain(alpha[:size], beta[:size]), max(-low, high)) if size else None


@quiet
def operator_condition(record: Record) -> float:
    """A lower bound on the condition number of the operator that the solver iterates with, or NaN."""
    every = cycles(record)[: 1 if record.entry.augments else None]
    sampled = sampled_cycles(every, thresholds.CYCLES_FOR_CONDITION)
    gains = [found for steps in sampled if (found := _gains(record, steps)) is not None]
    if not gains or not (most := max(pair[1] for pair in gains)):
        return math.nan
    least = min(pair[0] for pair in gains)
    return max(1.0, most / least) if least else math.inf


def wanted_values(record: Record, steps: range) -> WantedValues | None:
    """The Ritz values that an eigensolver was iterating for; None if its projected matrix was not recorded."""
    call = record.call
    if call.k is None or record.method not in ("lanczos", "arnoldi"):
        return None
    if (pairs := ritz_pairs(record, steps)) is None:
        return None
    values, residuals = pairs
    chosen = wanted(call.which or "LM", values, call.k, real="complex" not in record.dtype)
    others = np.delete(values, chosen)
    width = np.abs(values[:, None] - values[chosen]).max() or math.nan
    gap = np.abs(others - values[chosen[-1]]).min() / width if len(others) else math.nan
    return WantedValues(values[chosen], residuals[chosen], float(gap))
