"""The projected matrix of a cycle, and its Ritz values, as a run's steps give them."""

from itertools import pairwise

import numpy as np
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


def projected_matrix(record: Record, steps: range) -> Array | None:
    """The (k + 1) x k matrix H with A V_k = V_(k+1) H, or None if the run did not show it."""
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


def cycles(record: Record) -> list[range]:
    """The indices of the steps of each cycle."""
    edges = [0, *(np.flatnonzero(np.diff(record.column("cycle"))) + 1).tolist(), record.steps]
    return [range(start, stop) for start, stop in pairwise(edges) if stop > start]


@quiet
def ritz_values(record: Record, steps: range) -> Array | None:
    """In increasing order, after the last of ``steps`` whose data are finite. For Golub-Kahan, singular values."""
    if record.method not in THREE_TERM:
        matrix = finite_hessenberg(record, steps)
        return None if matrix is None else np.sort(np.linalg.eigvals(matrix[:-1]))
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
    return matrix[: size + 1, :size] if size else None


def tridiagonal_values(alpha: Array, beta: Array, index: int | None = None) -> Array:
    scale = np.abs(np.concatenate([alpha, beta])).max() or 1.0
    choice = {"lapack_driver": "sterf"} if index is None else {"select": "i", "select_range": (index, index)}
    values: Array = scale * eigvalsh_tridiagonal(alpha / scale, beta / scale, **choice)
    return values
