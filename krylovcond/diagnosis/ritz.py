"""Which Ritz values of a cycle have converged, and which are copies."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..conditioning.arrays import Array
from ..records import Record
from ..records.projected import THREE_TERM, projected_matrix, tridiagonal

_ALL_VECTORS_UP_TO = 1000


class RitzValue(NamedTuple):
    value: complex
    relative_residual: float


def most_converged(record: Record, steps: range) -> RitzValue | None:
    """The Ritz value with the smallest residual after the last of ``steps``."""
    if record.method in THREE_TERM:
        alpha, beta = tridiagonal(record, steps)
        scale = np.abs(np.concatenate([alpha, beta])).max()
        if not 0 < scale < np.inf:
            return None
        pairs = eigenpairs(alpha / scale, beta[:-1] / scale)
        values = scale * np.concatenate([pair[0] for pair in pairs])
        residuals = beta[-1] * np.abs(np.concatenate([pair[1][-1] for pair in pairs]))
    else:
        matrix = projected_matrix(record, steps)
        if matrix is None or not np.isfinite(matrix).all():
            return None
        values, vectors = np.linalg.eig(matrix[:-1])
        residuals = np.abs(matrix[-1] @ vectors)
    best = int(residuals.argmin())
    return RitzValue(values[best], float(residuals[best] / max(np.abs(values).max(), residuals.max())))


def eigenpairs(diagonal: Array, off_diagonal: Array) -> list[tuple[Array, Array]]:
    size = len(diagonal)
    try:
        if size <= _ALL_VECTORS_UP_TO:
            return [eigh_tridiagonal(diagonal, off_diagonal)]
        ends = (0, size - 20)  # the ends of the spectrum converge first
        return [eigh_tridiagonal(diagonal, off_diagonal, select="i", select_range=(i, i + 19)) for i in ends]
    except np.linalg.LinAlgError:  # the fast drivers can fail on the clusters that a broken run leaves
        return [eigh_tridiagonal(diagonal, off_diagonal, lapack_driver="stev")]


def repeated_values(values: Array, record: Record) -> list[Array]:
    """Group the sorted Ritz values that agree to rounding; exact Lanczos never repeats one.

    Once a value is known to repeat, a copy that is still converging to it counts too.
    """
    rounding = record.precision.orthonormal * np.abs(values).max()
    groups = np.split(values, np.flatnonzero(np.diff(values) > rounding) + 1)
    reaches = [(g.mean(), np.ptp(g) + rounding + record.precision.lost * abs(g[0])) for g in groups if len(g) > 1]
    return [values[np.abs(values - centre) <= reach] for centre, reach in reaches]
