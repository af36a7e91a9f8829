"""Which Ritz values of a cycle have converged, and which are copies."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..conditioning.arrays import Array
from ..records import Record
from ..records.projected import THREE_TERM, projected_matrix, tridiagonal
from . import thresholds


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
    """The eigenvalues and vectors of a tridiagonal matrix: all in one group, or if it is long, those at each end."""
    size = len(diagonal)
    try:
        if size <= thresholds.ALL_RITZ_VECTORS_UP_TO:
            return [eigh_tridiagonal(diagonal, off_diagonal)]
        count = thresholds.RITZ_VECTORS_AT_EACH_END
        ends = ((0, count - 1), (size - count, size - 1))
        return [eigh_tridiagonal(diagonal, off_diagonal, select="i", select_range=end) for end in ends]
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
