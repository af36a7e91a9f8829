"""Vector operations that wake no BLAS thread.

NumPy and SciPy each ship a BLAS with its own thread pool, and waking the pool that the solver does not use
can triple the time of a solve. OpenBLAS keeps short vectors on the calling thread, so work in pieces.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from ..conditioning.arrays import Array

PIECE = 8192
LONG = 32768  # past this length a pass over a vector costs more than the interpreter does, so passes are rationed
# Memory is fastest when it is read straight on, so each column of a basis goes this far before the next begins.
_STRETCH = 32 * PIECE


def is_long(length: int) -> bool:
    return length > LONG


def pieces(length: int, start: int = 0) -> list[tuple[int, int]]:
    """The size and the offset of each piece of a vector, from ``start`` on."""
    return [(min(PIECE, length - at), at) for at in range(start, length, PIECE)]


@cache
def routines(dtype: np.dtype[Any]) -> tuple[Any, ...]:
    return tuple(get_blas_funcs(("dotc", "axpy", "nrm2", "gemv"), dtype=dtype))


class Kernels:
    """``axpy``, ``nrm2`` and ``gemv`` are SciPy's own, and may wake its threads on a long vector."""

    def __init__(self, length: int, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)
        self._dot, self.axpy, self.nrm2, self.gemv = routines(self.dtype)
        self._pieces = pieces(length)

    def prepared(self, vector: Array) -> Array:
        return vector.astype(self.dtype, "C", "same_kind", False, False)

    def dot(self, left: Array, right: Array) -> complex:
        """``left^H right``."""
        left, right = self.prepared(left), self.prepared(right)
        if len(self._pieces) == 1:
            return self._dot(left, right)  # type: ignore[no-any-return]
        total: complex = sum(self._dot(left, right, size, at, 1, at) for size, at in self._pieces)
        return total

    def dots(self, *pairs: tuple[Array, Array]) -> list[Any]:
        """`dot` of each pair of prepared vectors, in a single pass over memory."""
        dot = self._dot
        parts = [[dot(left, right, size, at, 1, at) for left, right in pairs] for size, at in self._pieces]
        return list(map(sum, zip(*parts, strict=True)))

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

    def products(
        self, columns: Sequence[Array], *vectors: Array, less: Array | None = None, squares: bool = False
    ) -> Array:
        """The inner products of a basis, whose columns may lie apart in memory, in one row for each vector.

        ``less`` holds coefficients: the leading columns times these are first taken out of the first vector, in place.
        With ``squares``, each row ends with the vector's squared norm. NumPy may warn.
        """
        columns, rights = ([np.asarray(vector, self.dtype) for vector in each] for each in (columns, vectors))
        pairs = [(column, right) for column in columns for right in rights]
        pairs += [(right, right) for right in rights] if squares else []
        terms = [] if less is None else list(zip(columns, (-less).tolist(), strict=False))
        length, sums = len(rights[0]), np.zeros(len(pairs), np.result_type(self.dtype, float))
        for start in range(0, length, _STRETCH):
            stretch = pieces(stop := min(start + _STRETCH, length), start)
            for column, factor in terms:
                for size, at in stretch:
                    self.axpy(column, rights[0], size, factor, at, 1, at)
            # Backwards, since the columns that were read last may still be in the cache.
            sums += self._stretch_dots(pairs[::-1], start, stop)[::-1]
        return np.transpose(sums.reshape(-1, len(rights)))

    def _stretch_dots(self, pairs: list[tuple[Array, Array]], start: int, stop: int) -> Array:
        """matmul's own loop takes a real vector's whole pieces, a quarter faster than Python's."""
        count = (stop - start) // PIECE * (self.dtype.kind == "f")
        whole, rest = slice(start, start + count * PIECE), pieces(stop, start + count * PIECE)
        parts = np.empty((len(pairs), count + len(rest), 1, 1), self.dtype)
        for part, (left, right) in zip(parts, pairs, strict=True):
            if count:
                np.matmul(left[whole].reshape(-1, 1, PIECE), right[whole].reshape(-1, PIECE, 1), part[:count])
            for index, (size, at) in enumerate(rest, count):
                part[index] = self._dot(left, right, size, at, 1, at)
        sums: Array = parts.sum(axis=(1, 2, 3), dtype=np.result_type(self.dtype, float))
        return sums


def double_for(vectors: Sequence[Array]) -> np.dtype[Any]:
    return np.dtype(complex if any(vector.dtype.kind == "c" for vector in vectors) else float)


def widened(vectors: list[Array], length: int, dtype: Any) -> Iterator[tuple[int, int, list[tuple[Array, int]]]]:
    """Go through vectors of any dtype and stride a piece at a time, converting only that piece.

    Yields the piece's size and offset, and for each vector an array that BLAS can read with the piece's offset in it.
    """
    spares = [
        None if v.dtype == dtype and v.flags.c_contiguous and v.flags.aligned else np.empty(PIECE, dtype)
        for v in vectors
    ]
    converted = [(vector, spare) for vector, spare in zip(vectors, spares, strict=True) if spare is not None]
    for size, at in pieces(length):
        for vector, spare in converted:
            spare[:size] = vector[at : at + size]
        yield size, at, [(v, at) if spare is None else (spare, 0) for v, spare in zip(vectors, spares, strict=True)]


def dots_in_double(pairs: list[tuple[Array, Array]], length: int) -> Array:
    """The inner product of each pair, with no copy of a vector. A pair that comes twice is computed once."""
    vectors = list({id(vector): vector for pair in pairs for vector in pair}.values())
    place, dtype = {id(vector): j for j, vector in enumerate(vectors)}, double_for(vectors)
    wanted = [(place[id(left)], place[id(right)]) for left, right in pairs]
    distinct, dot = list(dict.fromkeys((min(pair), max(pair)) for pair in wanted)), routines(dtype)[0]
    parts = [
        [dot(tiles[i][0], tiles[j][0], size, tiles[i][1], 1, tiles[j][1]) for i, j in distinct]
        for size, _, tiles in widened(vectors, length, dtype)
    ]
    totals = dict(zip(distinct, map(sum, zip(*parts, strict=True)), strict=True))
    return np.array([totals[i, j] if i <= j else totals[j, i].conjugate() for i, j in wanted], dtype)


def combination(vectors: list[Array], weights: Array, length: int) -> Array:
    """The weighted sum of the vectors in double precision, with no copy of any."""
    total = np.zeros(length, np.result_type(double_for(vectors), weights))
    axpy, factors = routines(total.dtype)[1], weights.tolist()
    for size, at, tiles in widened(vectors, length, total.dtype):
        for (tile, start), factor in zip(tiles, factors, strict=True):
            axpy(tile, total, size, factor, start, 1, at)
    return total
