"""Ritz values at as many steps as can be had quickly."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ..conditioning.arrays import Array
from ..diagnosis.projected import THREE_TERM, projected_matrix, repeated_values, tridiagonal
from ..records import Record, Sign

_MOST_SAMPLES = 300
# The largest order of projected matrix, the power by which its cost grows, and how many of that order to afford.
_TRIDIAGONAL_BUDGET, _HESSENBERG_BUDGET = (3000, 2, 6), (400, 3, 6)
_PARALLEL = 1e-2  # a ghost is a second, parallel Ritz vector, which takes a loss of order one


class RitzValues(NamedTuple):
    step: int
    values: Array
    ghostly: Array  # which of them are copies of one another


def ritz_history(record: Record) -> list[RitzValues]:
    """Empty if the run did not show its projected matrix."""
    three_term = record.method in THREE_TERM
    largest, power, affordable = _TRIDIAGONAL_BUDGET if three_term else _HESSENBERG_BUDGET
    cycles = record.column("cycle")
    starts = np.searchsorted(cycles, cycles)
    kept = [record.heads[cycle].shape[1] if cycle in record.heads else 0 for cycle in cycles.tolist()]
    orders = np.arange(1, len(cycles) + 1) - starts + np.array(kept, int)
    usable = np.flatnonzero((orders <= largest) & np.isfinite(record.column("alpha")))
    if not len(usable):
        return []
    count = min(len(usable), _MOST_SAMPLES, int(affordable / np.mean((orders[usable] / largest) ** power)))
    losses = record.column("orthogonality_loss")
    hermitian, history = three_term and Sign.ASYMMETRY not in record.evidence, []
    for index in usable[np.linspace(0, len(usable) - 1, count).round().astype(int)].tolist():
        steps = range(starts[index], index + 1)
        with np.errstate(all="ignore"):
            values = _tridiagonal_values(record, steps) if three_term else _hessenberg_values(record, steps)
            if values is None:
                continue
            ghostly = np.zeros(len(values), bool)
            # While the basis is orthogonal, a repeated value is a multiple eigenvalue.
            if hermitian and (losses[steps.start : index] > _PARALLEL).any():
                ghostly = np.isin(values, np.concatenate([[], *repeated_values(values, record)]))
        history.append(RitzValues(index + 1, values, ghostly))
    return history


def _tridiagonal_values(record: Record, steps: range) -> Array | None:
    alpha, beta = tridiagonal(record, steps)
    scale = np.abs(np.concatenate([alpha, beta[:-1]])).max() or 1.0
    if not np.isfinite(scale):
        return None
    values: Array = scale * eigvalsh_tridiagonal(alpha / scale, beta[:-1] / scale, lapack_driver="sterf")
    # Golub-Kahan's come in pairs, plus and minus each singular value, with a zero if their number is odd.
    return values[(len(values) + 1) // 2 :] if record.method == "golub-kahan" else values


def _hessenberg_values(record: Record, steps: range) -> Array | None:
    matrix = projected_matrix(record, steps)
    return np.linalg.eigvals(matrix[:-1]) if matrix is not None and np.isfinite(matrix[:-1]).all() else None
