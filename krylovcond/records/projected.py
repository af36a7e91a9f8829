"""The projected matrix of a cycle, and its Ritz values, as a run's steps give them."""

from itertools import pairwise, takewhile

import numpy as np
from numpy.linalg import eigvals, eigvalsh
from scipy.linalg import eigvalsh_tridiagonal

from ..conditioning.arrays import Array
from ..conditioning.quiet import quiet
from .run import Record

THREE_TERM = ("lanczos", "golub-kahan")


def tridiagonal(record: Record, steps: range) -> tuple[Array, Array]:
    """alpha and beta from the start of the cycle through ``steps``, with what a restart kept."""
    alpha, beta = (record.column(name)[steps.start : steps.stop] for name in ("alpha", "beta"))
    head = record.heads.get(int(record.value(steps.start, "cycle")), np.zeros((2, 0)))
    return np.concatenate([head[0], alpha]), np.concatenate([head[1], beta])


def has_blocks(record: Record) -> bool:
    return bool(record.block_columns) and record.method in ("lanczos", "arnoldi")


def is_tridiagonal(record: Record) -> bool:
    return record.method in THREE_TERM and not has_blocks(record)


def block_column(link: Array, coefficients: Array, residual_triangle: Array) -> Array:
    """What the record keeps of a step that projects A V_j, for a block V_j.

    A residual gives the next block only up to a rotation. So ``link``, which is V_j^H A V_(j-1),
    comes a step late. ``coefficients`` are on V_j for Lanczos, and on the whole basis for Arnoldi.
    """
    return np.vstack([link.conj().T, coefficients, residual_triangle])


def unseen_vectors(record: Record, steps: range) -> int:
    """How many vectors a loop's cycle began with, beyond those that it multiplied. A thick restart keeps such."""
    if record.purpose != "basis" or record.heads or record.method == "golub-kahan":
        return 0
    first = record.block_columns.get(steps.start)
    return max(
        0, int(record.value(steps.start, "width")) - (record.call.block or 1 if first is None else first.shape[1])
    )


def projected_matrix(record: Record, steps: range) -> Array | None:
    """The (k + 1) x k matrix H with A V_k = V_(k+1) H, or None if the run did not show it.

    For blocks of p vectors it is (k + p) x k.
    """
    if has_blocks(record):
        return _block_matrix(record, steps)
    if record.method in THREE_TERM:
        alpha, beta = tridiagonal(record, steps)
        if not np.isfinite(alpha).any():
            return None
        square: Array = np.diag(np.append(alpha, 0)) + np.diag(beta, -1) + np.diag(beta, 1)
        return square[:, :-1]
    if any(index not in record.hessenberg for index in steps):
        return None
    head = record.heads.get(int(record.value(steps.start, "cycle")), np.zeros((1, 0)))
    columns = [*head.T, *(record.hessenberg[index] for index in steps)]
    matrix = np.zeros((len(columns) + 1, len(columns)), np.result_type(*{c.dtype for c in columns}))
    for j, column in enumerate(columns):
        if len(column) > len(matrix):
            return None  # the monitor joined the cycle late
        matrix[: len(column), j] = column
    return matrix


def _block_matrix(record: Record, steps: range) -> Array | None:
    columns = [record.block_columns[index] for index in takewhile(record.block_columns.__contains__, steps)]
    if not columns or not np.isnan(record.column("condition")[steps.start + len(columns) : steps.stop]).all():
        return None  # only steps with NaN or Inf may be missing
    edges = np.cumsum([0, 0, *(column.shape[1] for column in (*columns, columns[-1]))]).tolist()
    matrix = np.zeros((edges[-1], edges[-2]), np.result_type(*{column.dtype for column in columns}))
    for column, before, start, stop in zip(columns, edges, edges[1:], edges[2:], strict=False):
        link, coefficients = column[: start - before], column[start - before : start - stop]
        first = start if record.method == "lanczos" else 0
        if len(coefficients) != stop - first:
            return None  # the monitor joined the cycle late
        matrix[start:stop, before:start], matrix[first:stop, start:stop] = link.conj().T, coefficients
        if record.method == "lanczos":
            matrix[before:start, start:stop] = link
    matrix[stop:, start:] = columns[-1][start - stop :]
    return matrix


def square_part(matrix: Array) -> Array:
    return matrix[: matrix.shape[1]]


def cycles(record: Record) -> list[range]:
    """The indices of the steps of each cycle."""
    edges = [0, *(np.flatnonzero(np.diff(record.column("cycle"))) + 1).tolist(), record.steps]
    return [range(start, stop) for start, stop in pairwise(edges) if stop > start]


@quiet
def ritz_values(record: Record, steps: range) -> Array | None:
    """In increasing order, after the last of ``steps`` whose data are finite. For Golub-Kahan, singular values."""
    if not is_tridiagonal(record):
        matrix, solve = finite_hessenberg(record, steps), eigvalsh if record.method == "lanczos" else eigvals
        return None if matrix is None else np.sort(solve(square_part(matrix)))
    alpha, beta = finite_tridiagonal(record, steps)
    if not len(alpha):
        return None
    values = tridiagonal_values(alpha, beta[:-1])
    # Golub-Kahan's come in pairs, plus and minus each singular value, with a zero if their number is odd.
    return values[(len(values) + 1) // 2 :] if record.method == "golub-kahan" else values


def finite_tridiagonal(record: Record, steps: range) -> tuple[Array, Array]:
    """The last beta may be NaN."""
    alpha, beta = tridiagonal(record, steps)
    sound = np.isfinite(alpha) & np.append(True, np.isfinite(beta[:-1]))
    size = len(alpha) if sound.all() else int(sound.argmin())
    return alpha[:size], beta[:size]


def finite_hessenberg(record: Record, steps: range) -> Array | None:
    if (matrix := projected_matrix(record, steps)) is None:
        return None
    sound = np.asarray(np.isfinite(matrix).all(axis=0))
    size = len(sound) if sound.all() else int(sound.argmin())
    return matrix[: size + len(matrix) - len(sound), :size] if size else None


def tridiagonal_values(alpha: Array, beta: Array, index: int | None = None) -> Array:
    scale = np.abs(np.concatenate([alpha, beta])).max() or 1.0
    choice = {"lapack_driver": "sterf"} if index is None else {"select": "i", "select_range": (index, index)}
    values: Array = scale * eigvalsh_tridiagonal(alpha / scale, beta / scale, **choice)
    return values
