"""A matrix or an operator of the watched call, as the checks may use it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..conditioning.arrays import Array, in_double
from .vectors import Apply

_BLOCK = 2**16  # entries of a dense matrix to convert at a time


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

    @cached_property
    def _magnitudes(self) -> Any:
        # A copy, since abs sorts a sparse matrix's own indices, and so changes the rounding of later products.
        return abs(sparse.csr_array(self._matrix, copy=True)).astype(float)

    def absolute_product(self, vector: Array) -> Array:
        """``|A| |x|``, which sets the rounding error of ``A x``."""
        if self._dense:
            return np.concatenate([np.abs(block) @ np.abs(vector) for block in _row_blocks(self._matrix)])
        return np.ravel(self._magnitudes @ np.abs(vector))

    @cached_property
    def column_norms(self) -> Array:
        if self._dense:
            return np.concatenate([_row_norms(in_double(block)) for block in _row_blocks(self._matrix.T)])
        rows = self._magnitudes
        unit = rows.data.max(initial=0.0) or 1.0
        norms: Array = unit * np.sqrt(np.bincount(rows.indices, (rows.data / unit) ** 2, rows.shape[1]))
        return norms

    def dense(self) -> Array:
        return in_double(self._matrix if isinstance(self._matrix, np.ndarray) else self._matrix.toarray())


def _row_norms(block: Array) -> Array:
    unit = np.abs(block).max(initial=0.0) or 1.0  # or the squares could overflow
    norms: Array = unit * np.linalg.norm(block / unit, axis=1)
    return norms


def _row_blocks(matrix: Array) -> list[Array]:
    height = max(1, _BLOCK // max(1, matrix.shape[1]))
    return [matrix[start : start + height] for start in range(0, len(matrix), height)]


class OperatorFailed(Exception):
    """A check could not apply an operand, as when the user's own code raised."""
