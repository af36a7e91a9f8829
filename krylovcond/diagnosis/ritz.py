"""Which Ritz values of a cycle have converged, and which are copies."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, svdvals

from ..conditioning.arrays import Array, spectral_norm
from ..records import Record
from ..records.projected import is_tridiagonal, projected_matrix, square_part, tridiagonal
from . import thresholds


class RitzValue(NamedTuple):
    value: complex
    relative_residual: float


class GmresResidual(NamedTuple):
    relative: float
    backward_error: float  # the residual over ||b|| + ||A|| ||x||


def affordable(record: Record, steps: range) -> range:
    """As many of the first steps as a dense factorization of their projected matrix can afford."""
    return steps[: max(1, thresholds.WIDEST_HESSENBERG // (record.call.block or 1))]


def gmres_residual(record: Record, steps: range) -> GmresResidual | None:
    """What GMRES would reach on this cycle's basis, with the start vector for b. For a block, at its best."""
    if steps != affordable(record, steps) or record.heads or record.method == "golub-kahan":
        return None
    matrix = projected_matrix(record, steps)
    if matrix is None or not 0 < (scale := spectral_norm(matrix)) < np.inf:
        return None
    start = np.eye(len(matrix), len(matrix) - matrix.shape[1])
    solution = np.linalg.lstsq(matrix / scale, start, rcond=0)[0]
    residual = float(svdvals(start.T @ np.linalg.qr(matrix, mode="complete")[0][:, matrix.shape[1] :])[-1])
    return GmresResidual(residual, residual / (1 + spectral_norm(solution)))


def ritz_pairs(record: Record, steps: range) -> tuple[Array, Array] | None:
    """The Ritz values after the last of ``steps`` and their residual norms; None without a finite projected matrix."""
    if is_tridiagonal(record):
        alpha, beta = tridiagonal(record, steps)
        if not 0 < (scale := np.abs(np.concatenate([alpha, beta])).max()) < np.inf:
            return None
        pairs = _eigenpairs(alpha / scale, beta[:-1] / scale)
        values = scale * np.concatenate([pair[0] for pair in pairs])
        return values, beta[-1] * np.abs(np.concatenate([pair[1][-1] for pair in pairs]))
    if (matrix := projected_matrix(record, steps)) is None or not np.isfinite(matrix).all():
        return None
    values, vectors = (np.linalg.eigh if record.method == "lanczos" else np.linalg.eig)(square_part(matrix))
    return values, np.hypot.reduce(np.abs(matrix[len(values) :] @ vectors), axis=0)


def most_converged(record: Record, steps: range) -> RitzValue | None:
    """The Ritz value with the smallest residual after the last of ``steps``."""
    if (pairs := ritz_pairs(record, steps)) is None:
        return None
    values, residuals = pairs
    best = int(residuals.argmin())
    return RitzValue(values[best], float(residuals[best] / max(np.abs(values).max(), residuals.max())))


def _eigenpairs(diagonal: Array, off_diagonal: Array) -> list[tuple[Array, Array]]:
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


def block_ghosts(matrix: Array, record: Record) -> list[Array]:
    """`repeated_values` of a square block tridiagonal matrix, less the multiple eigenvalues that a block can find.

    The Ritz vectors of true copies have independent parts along the start block. Those of ghosts have not.
    """
    values, vectors = np.linalg.eigh(matrix)

    def multiplicity(group: Array) -> int:
        parts = vectors[: record.call.block, np.isin(values, group)]
        return int(np.linalg.matrix_rank(parts, record.precision.orthonormal))

    return [group for group in repeated_values(values, record) if len(group) > multiplicity(group)]
