"""Products with several vectors that lie apart in memory, in calls too short to wake a BLAS thread."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...processes.kernels import PIECE, routines

# Memory is fastest when it is read straight on, so each column goes this far before the next begins.
_STRETCH = 32 * PIECE


class Panel:
    def __init__(self, columns: Sequence[Array], dtype: Any) -> None:
        self._dtype = np.dtype(dtype)
        self._columns = [np.asarray(column, dtype) for column in columns]
        self._dot, self._axpy, *_ = routines(self._dtype)

    def products(self, *vectors: Array, less: Array | None = None, squares: bool = False) -> Array:
        """This rank's share of each column's inner product with each vector, in a row for each vector.

        ``less`` holds coefficients: the leading columns times these are first taken out of the first vector, in place.
        With ``squares``, each row ends with the vector's squared norm. Call it under the guard, as NumPy may warn.
        """
        rights = [np.asarray(vector, self._dtype) for vector in vectors]
        pairs = [(column, right) for column in self._columns for right in rights]
        pairs += [(right, right) for right in rights] if squares else []
        terms = [] if less is None else list(zip(self._columns, (-less).tolist(), strict=False))
        length, sums = len(rights[0]), np.zeros(len(pairs), np.result_type(self._dtype, float))
        for start in range(0, length, _STRETCH):
            stop = min(start + _STRETCH, length)
            for column, factor in terms:
                for at in range(start, stop, PIECE):
                    self._axpy(column, rights[0], min(PIECE, stop - at), factor, at, 1, at)
            # Backwards, since the columns that were read last may still be in the cache.
            sums += self._dots(pairs[::-1], start, stop)[::-1]
        return np.transpose(sums.reshape(-1, len(rights)))

    def _dots(self, pairs: list[tuple[Array, Array]], start: int, stop: int) -> Array:
        """matmul's own loop takes a real vector's whole pieces, a quarter faster than Python's."""
        pieces = (stop - start) // PIECE * (self._dtype.kind == "f")
        whole, rest = slice(start, start + pieces * PIECE), range(start + pieces * PIECE, stop, PIECE)
        parts = np.empty((len(pairs), pieces + len(rest), 1, 1), self._dtype)
        for part, (left, right) in zip(parts, pairs, strict=True):
            if pieces:
                np.matmul(left[whole].reshape(-1, 1, PIECE), right[whole].reshape(-1, PIECE, 1), part[:pieces])
            for index, at in enumerate(rest, pieces):
                part[index] = self._dot(left, right, min(PIECE, stop - at), at, 1, at)
        sums: Array = parts.sum(axis=(1, 2, 3), dtype=np.result_type(self._dtype, float))
        return sums
