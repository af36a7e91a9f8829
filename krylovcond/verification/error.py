"""Estimate the forward error of a solution, which a small residual hides when a few rows hold all of ||b||."""

import math

import numpy as np

from ..conditioning.arrays import Array
from ..conditioning.precision import DOUBLE_EPS
from .krylov_schur import KrylovSchur
from .linear import scales_of
from .operands import Operand, probed_row_sizes
from .results import ErrorResult
from .vectors import Apply, Vectors

STEPS = 50
_SAMPLE, _PRIME = 1000, 2_654_435_761
_BASIS_ENTRIES = 2**25  # the cycles are shortened to fit, down to the next number
_SHORTEST_CYCLE = 10
_NULL = 1e-10  # a direction that the scaled matrix shrinks this much counts as null, and an error along it as none
_HELD = 1e-3  # the rows that hold b leave at most this share of its norm to the others


def share_below(b: Array, level: float, vectors: Vectors) -> float:
    """The share of rows, in a sample, in which b is smaller than an even vector of norm ``level``. No product."""
    sample = b[np.arange(min(len(b), _SAMPLE)) * _PRIME % max(len(b), 1)]  # a stride could fall in step with a grid
    size = vectors.total(vectors.length)
    below, sampled = vectors.total(np.array([(np.abs(sample) < level / math.sqrt(size)).sum(), len(sample)], float))
    return float(below / sampled)


def share_of_small(diagonal: Array, ratio: float, vectors: Vectors) -> float:
    """The share of rows, in a sample, whose diagonal entry is below ``ratio`` times the largest, or a little more."""
    largest = vectors.total(float(np.abs(diagonal).max(initial=0.0))) or math.inf
    return share_below(diagonal, ratio * largest * math.sqrt(vectors.total(vectors.length)), vectors)


def row_scales(A: Operand, vectors: Vectors) -> Array:
    """One over the size of each row: exact where the entries are at hand, and otherwise from a few products."""
    return scales_of(probed_row_sizes(A.apply, vectors) if A.entries is None else A.entries.row_sizes, 0.0)


def scaled_residual(scales: Array, b: Array, residual: Array, vectors: Vectors) -> ErrorResult:
    """The relative residual once every row has the same size."""
    return ErrorResult(scaled_residual=vectors.norm(scales * residual) / (vectors.norm(scales * b) or math.nan))


def jacobi_step(diagonal: Array, x: Array, residual: Array, vectors: Vectors) -> ErrorResult:
    """How far one step of Jacobi's method would move x. It sees short columns, which scaling the rows does not."""
    step = np.divide(residual, diagonal, out=np.zeros_like(residual), where=diagonal != 0)
    return ErrorResult(jacobi_step=vectors.norm(step) / (vectors.norm(x) or math.nan))


def estimate_error(
    A: Operand, b: Array, x: Array, vectors: Vectors, *, steps: int = STEPS, scales: Array | None = None
) -> ErrorResult:
    """Estimate ``||e|| / ||x + e||`` by GMRES on ``A e = b - A x``, with the rows and the columns scaled. Collective.

    The steps find only a part of e, so the estimate tends to be too low. It is None if the data are not finite.
    """
    rows = row_scales(A, vectors) if scales is None else scales
    columns: Array | float = 1.0
    if (adjoint := A.adjoint) is not None:  # only the short columns are scaled, since the sizes are rough
        columns = scales_of(np.minimum(3 * probed_row_sizes(lambda y: adjoint(rows * y), vectors), 1.0), 0.0)
    size = int(vectors.total(vectors.length))
    width, error = min(size, steps, 2 * STEPS, max(_SHORTEST_CYCLE, _BASIS_ENTRIES // size)), np.zeros_like(x)
    for _ in range(1 if width == size else -(-steps // width)):
        correction = gmres(lambda y: rows * A.apply(columns * y), rows * (b - A.apply(x + error)), vectors, width)
        if correction is None:
            return ErrorResult()
        error = error + columns * correction
    return ErrorResult(error_estimate=relative_error(error, x, vectors))


def relative_error(error: Array, x: Array, vectors: Vectors) -> float:
    return size / (vectors.norm(x + error) or size) if (size := vectors.norm(error)) else 0.0


def gmres(apply: Apply, residual: Array, vectors: Vectors, width: int) -> Array | None:
    """One cycle from zero; None if the data are not finite."""
    if not 0 < (length := vectors.norm(residual)) < math.inf:
        return None if length else residual
    process = KrylovSchur(apply, vectors, residual, width, DOUBLE_EPS)
    process.extend()
    if not np.isfinite(projected := process.projected[: process.count + 1, : process.count]).all():
        return None
    weights = np.linalg.lstsq(projected, length * np.eye(len(projected), 1), rcond=_NULL)[0]
    correction: Array = process.basis[:, : process.count] @ weights[:, 0]
    return correction


def rows_that_hold(b: Array, scales: Array, vectors: Vectors) -> ErrorResult:
    """Find the rows that hold all but a thousandth of ||b||, and how much larger their entries are than the others'."""
    ranks, rank = int(vectors.total(1)), 0 if vectors.comm is None else vectors.comm.Get_rank()
    holds = np.abs(b) > _HELD * vectors.norm(b) / math.sqrt(vectors.total(vectors.length))
    places, logs = np.flatnonzero(holds), np.log(np.where(scales > 0, scales, 1.0))
    table = np.zeros((ranks, 6))
    table[rank, :4] = len(b), len(places), logs[holds].sum(), logs[~holds].sum()
    table[rank, 4:] = places[[0, -1]] if len(places) else 0
    lengths, counts, own, others, first, last = vectors.total(table).T
    starts, held = np.cumsum(lengths) - lengths, counts.sum()
    ratio = np.exp(others.sum() / (lengths.sum() - held) - own.sum() / held)  # of geometric means
    return ErrorResult(
        holding_rows=held,
        first_holding_row=(starts + first)[counts > 0][0],
        last_holding_row=(starts + last)[counts > 0][-1],
        row_ratio=ratio if held < lengths.sum() else None,
    )
