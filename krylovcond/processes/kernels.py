"""Vector operations that wake no BLAS thread.

NumPy and SciPy each ship a BLAS with its own thread pool, and waking the pool that the solver does not use
can triple the time of a solve. OpenBLAS keeps short vectors on the calling thread, so work in pieces.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from ..conditioning.arrays import Array

PIECE = 8192


@cache
def routines(dtype: np.dtype[Any]) -> tuple[Any, ...]:
    return tuple(get_blas_funcs(("dotc", "axpy", "nrm2", "gemv"), dtype=dtype))


class Kernels:
    """``axpy``, ``nrm2`` and ``gemv`` are SciPy's own, and may wake its threads on a long vector."""

    def __init__(self, length: int, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)
        self._dot, self.axpy, self.nrm2, self.gemv = routines(self.dtype)
        self._pieces = [(min(PIECE, length - start), start) for start in range(0, length, PIECE)]

    def prepared(self, vector: Array) -> Array:
        return vector.astype(self.dtype, "C", "same_kind", False, False)

    def dot(self, left: Array, right: Array) -> complex:
        """``left^H right``."""
        left, right = self.prepared(left), self.prepared(right)
        if len(self._pieces) == 1:
            return self._dot(left, right)  # type: ignore[no-any-return]
        total: complex = sum(self._dot(left, right, size, at, 1, at) for size, at in self._pieces)
        return total

    def norm(self, vector: Array) -> float:
        vector = self.prepared(vector)
        return math.hypot(*(self.nrm2(vector, size, at) for size, at in self._pieces))

    def add(self, target: Array, factor: complex, vector: Array) -> None:
        """``target += factor * vector``, for a prepared target."""
        vector = self.prepared(vector)
        for size, at in self._pieces:
            self.axpy(vector, target, size, factor, at, 1, at)

    def dots_then_add(
        self, lefts: list[Array], right: Array, target: Array, factor: float, vector: Array
    ) -> list[complex]:
        """Several `dot` and one `add`, in a single pass over memory."""
        right, vector = self.prepared(right), self.prepared(vector)
        dot, axpy, parts = self._dot, self.axpy, []
        for size, at in self._pieces:
            parts.append([dot(left, right, size, at, 1, at) for left in lefts])
            axpy(vector, target, size, factor, at, 1, at)
        return list(map(sum, zip(*parts, strict=True)))
