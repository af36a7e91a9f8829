"""Measure long vectors where the loop keeps them, in double precision, with one pass over memory and no copy.

Each vector is widened a tile at a time, and the tile stays in the cache for all of its inner products.
"""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ...conditioning.arrays import Array
from ...conditioning.space import Space, is_safe
from ..kernels import combination, dots_in_double, double_for, is_long

_MOST_RIGHTS = 6  # with more, a matrix product on a copy is faster


class Borrowed(NDArrayOperatorsMixin):
    """Stands for the matrix of these vectors in double precision. Only NumPy's own functions make it copy them."""

    ndim = 2

    def __init__(self, vectors: Sequence[Array], length: int) -> None:
        self.vectors, self.shape, self.dtype = list(vectors), (length, len(vectors)), double_for(vectors)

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
            return combination(self.vectors, operands[1][:, 0], len(self))[:, None]
        return getattr(ufunc, method)(*map(np.asarray, operands), **keywords)

    @property
    def T(self) -> Array:
        return np.asarray(self).T

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        return self if dtype == self.dtype and not copy else np.array(self, dtype)

    def copy(self) -> "Borrowed":
        return Borrowed([vector.copy() for vector in self.vectors], len(self))

    def any(self, axis: int) -> list[bool]:
        """Of each column. A few entries settle most."""
        return [bool(vector[:: len(self) // 3 + 1].any() or vector.any()) for vector in self.vectors]


def borrowed(vectors: Any, length: int) -> Array:
    return cast(Array, Borrowed(vectors, length))


def vectors_of(block: Array) -> list[Array]:
    return block.vectors if isinstance(block, Borrowed) else list(block.T)


class TiledSpace(Space):
    """The Euclidean inner product on one process, for `Borrowed` columns and any others."""

    @staticmethod
    def suits(space: Space, block: Array) -> bool:
        return is_long(len(block)) and isinstance(block, np.ndarray) and space.euclidean and space.comm is None

    def gram(self, left: Array, right: Array) -> Array:
        if isinstance(left, Borrowed) and right.shape[1] <= _MOST_RIGHTS:
            return self.fused([left], [right])[0][0]
        return super().gram(np.asarray(left), np.asarray(right))

    def norms(self, block: Array) -> Array:
        if isinstance(block, Borrowed):
            squares = dots_in_double([(vector, vector) for vector in block.vectors], len(block)).real
            if is_safe(squares.tolist()):
                return np.sqrt(squares)
        return super().norms(np.asarray(block))

    def fused(self, lefts: list[Array], rights: list[Array]) -> tuple[list[Array], Array]:
        if not isinstance(lefts[0], Borrowed) or sum(right.shape[1] for right in rights) > _MOST_RIGHTS:
            return super().fused(list(map(np.asarray, lefts)), list(map(np.asarray, rights)))
        columns = [vector for right in rights for vector in vectors_of(right)]
        pairs = [(vector, column) for left in lefts for vector in vectors_of(left) for column in columns]
        products = dots_in_double([*pairs, *zip(columns, columns, strict=True)], len(lefts[0]))
        *parts, squares = np.split(products.reshape(-1, len(columns)), np.cumsum([left.shape[1] for left in lefts]))
        return parts, squares[0].real
