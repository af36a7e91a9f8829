"""Ways to remember a cycle's vectors V, so that a new vector v can be measured against them.

Each keeps a ``matrix`` for which the norm of ``matrix^H v`` is, or estimates, the loss of orthogonality ||V^H v||.
A sketch adds each vector, with a random sign, to one of a few sums. That takes O(m) memory, and the squared
estimate has the right mean.
"""

import math
from collections.abc import Callable, Iterator
from itertools import cycle
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ..columns import Columns
from ..kernels import PIECE, Kernels, double_for, is_long, pieces, routines, widened

# Drawn once from a private generator: the global one is the user's, and MPI ranks must agree.
SIGNS = np.random.default_rng(161803).choice([-1.0, 1.0], 4099).tolist()
SUMS, SUMS_IF_LONG = 4, 2  # each sum costs one pass over the vector
TINY = 2048  # up to this length, calls cost more than their arithmetic, and wake no BLAS thread

Push = Callable[[Array, Array, float, float], float]  # see Sketch.push


def sums_for(length: int) -> int:
    return SUMS_IF_LONG if is_long(length) else SUMS


def turns(sums: int) -> Iterator[tuple[int, float]]:
    """For each vector in order: which sum takes it, and with which sign."""
    return zip(cycle(range(sums)), cycle(SIGNS))


class Sketch:
    """For NumPy vectors. The sums are updated in place."""

    name = "sketch"

    def __init__(self, length: int, dtype: Any, sums: int = SUMS) -> None:
        self._turns = turns(sums)
        self._hold(np.zeros((sums, length), dtype))

    def _hold(self, sums: Array) -> None:
        length = sums.shape[1]
        self._sums, self._rows, self._kernels = sums, list(sums), Kernels(length, sums.dtype)
        self._tiny = length if length <= TINY and sums.dtype.kind == "f" else 0

    @property
    def matrix(self) -> Array:
        return self._sums.T

    def admit(self, dtype: Any) -> None:
        """Widen the sums if vectors of this dtype need it, as when a real loop turns complex."""
        if not np.can_cast(dtype, self._sums.dtype):
            self._hold(self._sums.astype(np.result_type(dtype, self._sums)))

    def add(self, vector: Array, scale: float = 1.0) -> None:
        """Remember the unit vector ``scale * vector``."""
        turn, sign = next(self._turns)
        self._kernels.add(self._rows[turn], sign * scale, vector)

    def push(self, vector: Array, dual: Array, scale: float = 1.0, csc_theta: float = 1.0) -> float:
        """Return the loss of the unit vector ``scale * vector``, and remember it. ``dual`` is M times ``vector``.

        ``csc_theta`` is unused here. It lets this method stand in for `LossEstimator.push`.
        """
        turn, sign = next(self._turns)
        if self._tiny and vector.dtype is dual.dtype is self._sums.dtype:
            products = self._sums.dot(dual).tolist()
            self._kernels.axpy(vector, self._rows[turn], self._tiny, sign * scale)
            return scale * math.hypot(*products)
        products = self._kernels.dots_then_add(self._rows, dual, self._rows[turn], sign * scale, vector)
        return scale * math.hypot(*map(abs, products))

    def raw_push(self) -> Push | None:
        """For short real vectors, a `push` that gives no NumPy warning and so needs no guard; or else None."""
        if not self._tiny:
            return None
        gemv, axpy, sums, length = self._kernels.gemv, self._kernels.axpy, self.matrix, self._tiny
        rows, order, hypot = self._rows, self._turns, math.hypot
        products = np.zeros(len(rows), sums.dtype)

        def push(vector: Array, dual: Array, scale: float, csc_theta: float) -> float:
            gemv(1.0, sums, dual, 0.0, products, 0, 1, 0, 1, 2, 1)  # trans=2, overwrite_y=1; keywords are slow
            turn, sign = next(order)
            axpy(vector, rows[turn], length, sign * scale)
            return scale * hypot(*products.tolist())

        return push

    def read_then_add(self, vectors: list[Array], new: Array | None, scale: float) -> Array:
        """Return ``matrix^H vectors``, and `add` ``new`` if there is one. It makes one pass, and copies no vector."""
        given = vectors if new is None or (vectors and vectors[0] is new) else [new, *vectors]
        self.admit(double_for(given))
        rows, (dot, axpy, *_), parts = self._rows, routines(self._sums.dtype), []
        turn, sign = (0, 0.0) if new is None else next(self._turns)
        for size, at, tiles in widened(given, len(rows[0]), self._sums.dtype):
            read = tiles[len(given) - len(vectors) :]
            parts.append([dot(row, tile, size, at, 1, start) for row in rows for tile, start in read])
            if new is not None:
                axpy(tiles[0][0], rows[turn], size, sign * scale, tiles[0][1], 1, at)
        products: Array = np.sum(parts, axis=0).reshape(len(rows), len(vectors))
        return products

    def clear(self) -> None:
        self._sums.fill(0)


def sketch_at_once(vectors: list[Array], factors: list[float], skip: int) -> list[list[complex]]:
    """Sketch the vectors times their factors. Return the products of each, but the first ``skip``, with the sums.

    It goes a piece of the rows at a time. So the sums stay in the cache, and each vector is fetched only once.
    """
    dot, axpy, *_ = routines(vectors[0].dtype)
    block = np.empty((SUMS_IF_LONG, PIECE), vectors[0].dtype)
    sums = list(block)
    products: list[list[complex]] = [[0.0] * len(sums) for _ in range(skip, len(vectors))]
    for size, at in pieces(len(vectors[0])):
        block.fill(0)
        for place, (vector, factor, target) in enumerate(zip(vectors, factors, cycle(sums)), -skip):
            for index, total in enumerate(sums if place >= 0 else ()):
                products[place][index] += dot(total, vector, size, 0, 1, at)
            axpy(vector, target, size, factor, at)
    return products


class Copies:
    """Keep every NumPy vector: O(mn) memory, and the exact loss."""

    name = "exact"

    def __init__(self) -> None:
        self._columns = Columns()
        self.cosines: Array = np.zeros(0)
        """Of the vector last pushed, with each earlier one."""

    @property
    def matrix(self) -> Array:
        return self._columns.matrix

    def add(self, vector: Array, scale: float = 1.0) -> None:
        self._columns.append(scale * vector)

    def push(self, vector: Array, dual: Array, scale: float = 1.0, csc_theta: float = 1.0) -> float:
        self.cosines = (scale * dual.conj()) @ self.matrix if self._columns.count else np.zeros(0)
        self.add(vector, scale)
        return float(np.linalg.norm(self.cosines))

    def clear(self) -> None:
        self._columns.truncate(0)


class ForeignVectors:
    """A sketch, or with ``exact`` copies, for arrays of another library. Some of those cannot be changed in place.

    A vector may be a batch of vectors, with an array of scales.
    """

    def __init__(self, *, exact: bool) -> None:
        self.name = Copies.name if exact else Sketch.name
        self.rows: list[Any] = []
        self._turns = None if exact else turns(SUMS)

    @property
    def matrix(self) -> Array:
        return np.column_stack(self.rows)

    def add(self, vector: Any, scale: Any = 1.0) -> None:
        turn, sign = (len(self.rows), 1.0) if self._turns is None else next(self._turns)
        if turn < len(self.rows):
            self.rows[turn] = self.rows[turn] + vector * (sign * scale)
        else:
            self.rows.append(vector * (sign * scale))
