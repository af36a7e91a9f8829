"""Measure long vectors where the loop keeps them, in double precision, with one pass over memory and no copy.

Each vector is widened a tile at a time, and the tile stays in the cache for all of its inner products.
"""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ...conditioning.arrays import Array
from ...conditioning.space import Space, is_safe
from ..kernels import routines
from ..loss.sketch import SIGNS
from ..loss.thinning import LONG

_TILE = 8192  # wakes no BLAS thread
_MOST_RIGHTS = 6  # with more, a matrix product on a copy is faster


def _double(vectors: Sequence[Array]) -> np.dtype[Any]:
    return np.dtype(complex if any(vector.dtype.kind == "c" for vector in vectors) else float)


class Borrowed(NDArrayOperatorsMixin):
    """Stands for the matrix of these vectors in double precision. Only NumPy's own functions make it copy them."""

    ndim = 2

    def __init__(self, vectors: Sequence[Array], length: int) -> None:
        self.vectors, self.shape, self.dtype = list(vectors), (length, len(vectors)), _double(vectors)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: tuple[slice, Any]) -> Any:
        """Whole columns only."""
        chosen = np.arange(self.shape[1])[key[1]].tolist()
        if isinstance(chosen, int):
            return self.vectors[chosen].astype(self.dtype, copy=False)
        return Borrowed([self.vectors[j] for j in chosen], len(self))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if len(self.vectors) == 1 and not copy:
            return self.vectors[0].astype(dtype or self.dtype, copy=False)[:, None]
        return np.array(self.vectors, dtype or self.dtype).reshape(self.shape[::-1]).T

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **keywords: Any) -> Any:
        if ufunc is np.matmul and operands[0] is self and operands[1].shape[1:] == (1,):
            return self._combined(operands[1][:, 0])[:, None]
        return getattr(ufunc, method)(*map(np.asarray, operands), **keywords)

    def _combined(self, weights: Array) -> Array:
        total = np.zeros(len(self), np.result_type(self.dtype, weights))
        axpy, factors = routines(total.dtype)[1], weights.tolist()
        for at, size, tiles in _tiles(self.vectors, len(self), total.dtype):
            for (tile, start), factor in zip(tiles, factors, strict=True):
                axpy(tile, total, size, factor, start, 1, at)
        return total

    @property
    def T(self) -> Array:
        return np.asarray(self).T

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        return self if dtype == self.dtype and not copy else np.array(self, dtype)

    def any(self, axis: int) -> list[bool]:
        """Of each column. A few entries settle most."""
        return [bool(vector[:: len(self) // 3 + 1].any() or vector.any()) for vector in self.vectors]


def borrowed(vectors: Any, length: int) -> Array:
    return cast(Array, Borrowed(vectors, length))


def vectors_of(block: Array) -> list[Array]:
    return block.vectors if isinstance(block, Borrowed) else list(block.T)


def _tiles(vectors: list[Array], length: int, dtype: Any) -> Iterator[tuple[int, int, list[tuple[Array, int]]]]:
    """Each tile's start and size, and for each vector an array that BLAS can read and the tile's start in that."""
    spares = [
        None if v.dtype == dtype and v.flags.c_contiguous and v.flags.aligned else np.empty(_TILE, dtype)
        for v in vectors
    ]
    widened = [(vector, spare) for vector, spare in zip(vectors, spares, strict=True) if spare is not None]
    for at in range(0, length, _TILE):
        size = min(_TILE, length - at)
        for vector, spare in widened:
            spare[:size] = vector[at : at + size]
        yield at, size, [(v, at) if spare is None else (spare, 0) for v, spare in zip(vectors, spares, strict=True)]


class TiledSpace(Space):
    """The Euclidean inner product on one process, for `Borrowed` columns and any others."""

    @staticmethod
    def suits(space: Space, block: Array) -> bool:
        return len(block) > LONG and isinstance(block, np.ndarray) and space.euclidean and space.comm is None

    def gram(self, left: Array, right: Array) -> Array:
        if isinstance(left, Borrowed) and right.shape[1] <= _MOST_RIGHTS:
            return self.fused([left], [right])[0][0]
        return super().gram(np.asarray(left), np.asarray(right))

    def norms(self, block: Array) -> Array:
        if isinstance(block, Borrowed):
            squares = _inner_products([(vector, vector) for vector in block.vectors], len(block)).real
            if is_safe(squares.tolist()):
                return np.sqrt(squares)
        return super().norms(np.asarray(block))

    def fused(self, lefts: list[Array], rights: list[Array]) -> tuple[list[Array], Array]:
        if not isinstance(lefts[0], Borrowed) or sum(right.shape[1] for right in rights) > _MOST_RIGHTS:
            return super().fused(list(map(np.asarray, lefts)), list(map(np.asarray, rights)))
        columns = [vector for right in rights for vector in vectors_of(right)]
        pairs = [(vector, column) for left in lefts for vector in vectors_of(left) for column in columns]
        products = _inner_products([*pairs, *zip(columns, columns, strict=True)], len(lefts[0]))
        *parts, squares = np.split(products.reshape(-1, len(columns)), np.cumsum([left.shape[1] for left in lefts]))
        return parts, squares[0].real


def _inner_products(pairs: list[tuple[Array, Array]], length: int) -> Array:
    """Of each pair. One that comes twice, in either order, is computed once."""
    vectors = list({id(vector): vector for pair in pairs for vector in pair}.values())
    place, dtype = {id(vector): j for j, vector in enumerate(vectors)}, _double(vectors)
    wanted = [(place[id(left)], place[id(right)]) for left, right in pairs]
    distinct, dot = list(dict.fromkeys((min(pair), max(pair)) for pair in wanted)), routines(dtype)[0]
    parts = [
        [dot(tiles[i][0], tiles[j][0], size, tiles[i][1], 1, tiles[j][1]) for i, j in distinct]
        for _, size, tiles in _tiles(vectors, length, dtype)
    ]
    totals = dict(zip(distinct, map(sum, zip(*parts, strict=True)), strict=True))
    return np.array([totals[i, j] if i <= j else totals[j, i].conjugate() for i, j in wanted], dtype)


class TiledSketch:
    """As `Sketch`, but read in the same pass that adds to it."""

    name = "sketch"

    def __init__(self, length: int, sums: int) -> None:
        self._sums = np.zeros((sums, length))
        self._turns = zip(cycle(range(sums)), cycle(SIGNS))

    @property
    def matrix(self) -> Array:
        return self._sums.T

    def add(self, vector: Array, scale: float = 1.0) -> None:
        self.read([], vector, scale)

    def read(self, vectors: list[Array], new: Array | None, scale: float) -> Array:
        """``matrix^H vectors``; and then add the unit vector ``scale * new``, if there is one."""
        given = vectors if new is None or (vectors and vectors[0] is new) else [new, *vectors]
        self._sums = self._sums.astype(_double([self._sums, *given]), copy=False)
        rows, (dot, axpy, *_), parts = list(self._sums), routines(self._sums.dtype), []
        target, sign = (0, 0.0) if new is None else next(self._turns)
        for at, size, tiles in _tiles(given, len(rows[0]), self._sums.dtype):
            read = tiles[len(given) - len(vectors) :]
            parts.append([dot(row, tile, size, at, 1, start) for row in rows for tile, start in read])
            if new is not None:
                axpy(tiles[0][0], rows[target], size, sign * scale, tiles[0][1], 1, at)
        products: Array = np.sum(parts, axis=0).reshape(len(rows), len(vectors))
        return products
