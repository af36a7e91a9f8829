"""What counts as right, and what a search for a cure may spend."""

import math
from time import monotonic, thread_time
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

# What counts as right
SLACK = 10  # a solver tests a residual of its own, which drifts from the true one
LOOSEST = 1e-2  # no tolerance makes a right answer of a larger error
SOLUTION_ERROR = 1e-3  # or the square root of the tolerance, if that is less
REDUCIBLE_RESIDUAL = 1e-4  # of ||b||: rounding excuses no more of a least squares residual than this
VALUE_ERROR = {False: 1e-6, True: 1e-4}  # in double and in single precision, unless the call asks for less
VECTOR_RESIDUAL = 1e-3  # over the eigenvalue
ROUNDINGS = 100  # times eps ||A||: what a dense decomposition may be off by
ESTIMATE_MARGIN = 100  # an estimate finds only a part of the error
MANY_PRODUCTS = 200
SINGULAR_CONDITION = 1e15  # of the scaled matrix

# Memory, in bytes
BASIS_BYTES = 2**28
FACTOR_BYTES = 2**30

# Steps that cannot be interrupted are started only if their forecast fits in the time. These are seconds on one core.
_PER_CUBE = {"lu": 3e-11, "eigvalsh": 8e-11, "eigh": 2.5e-10, "eigvals": 4e-10, "eig": 9e-10, "svd": 7e-10, "qz": 1e-8}
_PER_FRONT_ENTRY, _PER_FACTOR_ENTRY = 4e-10, 2e-8
PER_ENTRY_INCOMPLETE, PER_ENTRY_MULTIGRID = 6e-6, 1e-6
REFERENCE_SHARE = 0.45  # of the time


class OutOfTime(BaseException):
    """Not an Exception, so that no solver takes it for a failure of the operator and goes on."""


class Clock:
    """``seconds`` is on the wall. ``work`` is this thread's own time, so that a busy machine cuts no turn short."""

    def __init__(self, seconds: float, work: float = math.inf) -> None:
        self._deadline, self._work_done = monotonic() + seconds, thread_time() + work

    @property
    def left(self) -> float:
        return min(self._deadline - monotonic(), self._work_done - thread_time())

    def check(self) -> None:
        if self.left < 0:
            raise OutOfTime


def basis_width(size: int, dtype: Any, wish: int) -> int:
    return max(1, min(wish, size, BASIS_BYTES // (size * np.dtype(dtype).itemsize)))


def dense_seconds(task: str, matrix: Any) -> float:
    """The forecast for a dense decomposition; infinite if it would take too much memory."""
    rows, columns = matrix.shape
    if 4 * rows * columns * matrix.dtype.itemsize > FACTOR_BYTES:
        return math.inf
    return float(_PER_CUBE[task] * rows * columns * min(rows, columns) * (3 if matrix.dtype.kind == "c" else 1))


def factor_seconds(matrix: Any) -> float:
    """The forecast for an LU factorization, from the fronts of a banded ordering. SuperLU seldom does worse."""
    if not sparse.issparse(matrix):
        return dense_seconds("lu", matrix)
    size = matrix.shape[0]
    pattern = sparse.csr_array(matrix != 0)
    pattern = sparse.csr_array(pattern + pattern.T + sparse.eye_array(size, dtype=bool))
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    first = np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    fronts = np.cumsum(np.bincount(first, minlength=size) - 1.0)
    if fronts.sum() * (matrix.dtype.itemsize + 4) > FACTOR_BYTES:
        return math.inf
    seconds = _PER_FRONT_ENTRY * (fronts @ fronts) + _PER_FACTOR_ENTRY * fronts.sum()
    return float(seconds * (3 if matrix.dtype.kind == "c" else 1))
