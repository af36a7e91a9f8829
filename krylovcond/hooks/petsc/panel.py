"""Products with several vectors that lie apart in memory, a piece at a time, so that each is fetched only once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...tracking.kernels import routines

PIECE = 8192  # too short to wake a BLAS thread


class Panel:
    def __init__(self, columns: Sequence[Array], dtype: Any) -> None:
        self._dtype = np.dtype(dtype)
        self._columns = [np.asarray(column, dtype) for column in columns]
        self._dot, self._axpy, *_ = routines(self._dtype)

    def products(self, *vectors: Array, less: Array | None = None, squares: bool = False) -> Array:
        """This rank's share of each column's inner product with each vector, in a row for each vector.

        ``less`` holds coefficients: the leading columns times these are first taken out of the first vector, in place.
        With ``squares``, each row ends with the vector's squared norm.
        """
        dot, axpy, rights = self._dot, self._axpy, [np.asarray(vector, self._dtype) for vector in vectors]
        pairs = [(column, right) for column in self._columns for right in rights]
        pairs += [(right, right) for right in rights] if squares else []
        terms = [] if less is None else list(zip(self._columns, (-less).tolist(), strict=False))
        length, parts = len(rights[0]), [[0.0] * len(pairs)]
        for at in range(0, length, PIECE):
            size = min(PIECE, length - at)
            for column, factor in terms:
                axpy(column, rights[0], size, factor, at, 1, at)
            parts.append([dot(left, right, size, at, 1, at) for left, right in pairs])
        return np.transpose(np.sum(parts, axis=0).reshape(-1, len(rights)))
