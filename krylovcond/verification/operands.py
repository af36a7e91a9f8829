"""A matrix or an operator of the watched call, as the checks may use it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, cast

import numpy as np
from scipy import sparse

from ..conditioning.arrays import Array, in_double
from .vectors import Apply, Vectors

_BLOCK = 2**16  # entries of a dense matrix to convert at a time
_ROW_PROBES = 6


@dataclass
class Operand:
    """Its functions take and return vectors in double precision, and change neither them nor the matrix."""

    name: str  # as the user knows it
    apply: Apply
    adjoint: Apply | None = None
    plain: bool = False  # applying it runs no code of the user's
    cost: float = 0.0  # the entries that a product reads, on all ranks together
    entries: "Entries | None" = None


class Entries:
    """A NumPy array or a SciPy sparse matrix."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix if sparse.issparse(matrix) else np.atleast_2d(np.asarray(matrix))
        self._dense = isinstance(self._matrix, np.ndarray)

    def operand(self, name: str) -> Operand:
        return Operand(name, self._apply, self._adjoint, plain=True, cost=self._matrix.size, entries=self)

    def _apply(self, vector: Array) -> Array:
        return self._product(self._matrix, vector)

    def _adjoint(self, vector: Array) -> Array:
        return self._product(self._matrix.T, vector.conj()).conj()

    def _product(self, matrix: Any, vector: Array) -> Array:
        if self._dense and matrix.dtype != vector.dtype:  # NumPy would convert the whole matrix at once
            return np.concatenate([in_double(block @ vector) for block in _row_blocks(matrix)])
        return in_double(np.ravel(matrix @ vector))

    def _magnitudes(self) -> Iterator[Any]:
        """Of a sparse matrix, in a few blocks of rows, so that the whole is never held twice."""
        rows = sparse.csr_array(self._matrix)
        height = max(_BLOCK // 8, rows.shape[0] // 8 + 1)
        for start in range(0, rows.shape[0], height):
            # A copy, since abs sorts a matrix's own indices, and so changes the rounding of later products.
            yield abs(rows[start : start + height].astype(np.result_type(rows.dtype, float), copy=True))

    def absolute_product(self, vector: Array) -> Array:
        """``|A| |x|``, which sets the rounding error of ``A x``."""
        sizes = np.abs(vector)
        if self._dense:
            return np.concatenate([np.abs(block) @ sizes for block in _row_blocks(self._matrix)])
        return np.concatenate([np.ravel(block @ sizes) for block in self._magnitudes()])

    @cached_property
    def column_norms(self) -> Array:
        if self._dense:
            return np.concatenate([_row_norms(in_double(block)) for block in _row_blocks(self._matrix.T)])
        norms: Array = np.zeros(self._matrix.shape[1])
        for block in self._magnitudes():
            unit = block.data.max(initial=0.0) or 1.0
            part = unit * np.sqrt(np.bincount(block.indices, (block.data / unit) ** 2, len(norms)))
            np.hypot(norms, part, out=norms, where=part > 0)
        return norms

    @cached_property
    def row_sizes(self) -> Array:
        """The largest modulus in each row."""
        if self._dense:
            return np.concatenate([np.abs(in_double(block)).max(axis=1) for block in _row_blocks(self._matrix)])
        rows = cast(Any, self._matrix).tocsr()
        sizes: Array = np.zeros(rows.shape[0])
        for start in range(0, len(sizes), _BLOCK // 8):
            edges = rows.indptr[start : start + _BLOCK // 8 + 1]
            used, entries = edges[1:] > edges[:-1], np.abs(in_double(rows.data[edges[0] : edges[-1]]))
            sizes[start : start + len(used)][used] = np.maximum.reduceat(entries, edges[:-1][used] - edges[0])
        return sizes

    @cached_property
    def diagonal(self) -> Array:
        return in_double(self._matrix.diagonal())

    def dense(self) -> Array:
        return in_double(self._matrix if isinstance(self._matrix, np.ndarray) else self._matrix.toarray())


def probed_row_sizes(apply: Apply, vectors: Vectors) -> Array:
    """The norm of each row within a factor of about 2, from products with random vectors."""
    sizes: Array = reduce(np.add, (np.abs(apply(vectors.random())) for _ in range(_ROW_PROBES))) * (2 / _ROW_PROBES)
    return sizes


def _row_norms(block: Array) -> Array:
    unit = np.abs(block).max(initial=0.0) or 1.0  # or the squares could overflow
    norms: Array = unit * np.linalg.norm(block / unit, axis=1)
    return norms


def _row_blocks(matrix: Array) -> list[Array]:
    height = max(1, _BLOCK // max(1, matrix.shape[1]))
    return [matrix[start : start + height] for start in range(0, len(matrix), height)]


class OperatorFailed(Exception):
    """A check could not apply an operand, as when the user's own code raised."""
