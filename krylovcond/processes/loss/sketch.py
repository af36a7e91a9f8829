"""What is remembered of a cycle's vectors, to measure a new one against them."""

import math
from collections.abc import Callable
from itertools import cycle
from typing import Any, Protocol

import numpy as np

from ...conditioning.arrays import Array
from ...conditioning.quiet import quietly
from ..columns import Columns
from ..kernels import Kernels
from .thinning import Thinning

# Drawn once from a private generator: the global one is the user's, and MPI ranks must agree.
SIGNS = np.random.default_rng(161803).choice([-1.0, 1.0], 4099).tolist()
_SHORT = 32768  # up to this length, more probes cost next to nothing
TINY = 2048  # up to this length, calls cost more than their arithmetic, and wake no BLAS thread

Push = Callable[[Array, Array, float, float], float]  # see Memory.push


class Memory(Protocol):
    """For any v, the norm of ``matrix^H v`` is, or estimates, that of ``V^H v``."""

    name: str

    @property
    def matrix(self) -> Array: ...

    def add(self, vector: Array, scale: float = 1.0) -> None:
        """Remember the unit vector ``scale * vector``."""

    def push(self, vector: Array, dual: Array, scale: float = 1.0, csc_theta: float = 1.0) -> float:
        """Return its loss of orthogonality, then remember it. ``dual`` is M times ``vector``.

        ``csc_theta``, even roughly, tells a memory that skips vectors not to skip this one.
        """

    def clear(self) -> None: ...


class Sketch:
    """Deal the vectors into a few sums with random signs: O(m) memory, and an unbiased squared loss."""

    name = "sketch"

    def __init__(self, length: int, dtype: Any, sums: int | None = None) -> None:
        self._kernels = Kernels(length, dtype)
        self._sums = np.zeros((sums or (4 if length <= _SHORT else 2), length), dtype)
        self._rows = list(self._sums)
        # The length, if it is real and so short that the calls cost more than the arithmetic.
        self._tiny = length if length <= TINY and self._sums.dtype.kind == "f" else 0
        self._targets, self._signs = cycle(self._rows), cycle(SIGNS)

    @property
    def matrix(self) -> Array:
        return self._sums.T

    def add(self, vector: Array, scale: float = 1.0) -> None:
        self._kernels.add(next(self._targets), next(self._signs) * scale, vector)

    def push(self, vector: Array, dual: Array, scale: float = 1.0, csc_theta: float = 1.0) -> float:
        if self._tiny and vector.dtype is dual.dtype is self._sums.dtype:
            products = self._sums.dot(dual).tolist()
            self._kernels.axpy(vector, next(self._targets), self._tiny, next(self._signs) * scale)
            return scale * math.hypot(*products)
        target, factor = next(self._targets), next(self._signs) * scale
        return scale * math.hypot(*map(abs, self._kernels.dots_then_add(self._rows, dual, target, factor, vector)))

    def raw_push(self) -> Push | None:
        """For real vectors, a `push` that gives no NumPy warning and so needs no guard, if there is one."""
        if not self._tiny:
            return None
        gemv, axpy, sums, length = self._kernels.gemv, self._kernels.axpy, self.matrix, self._tiny
        targets, signs, hypot = self._targets, self._signs, math.hypot
        products = np.zeros(len(self._rows), sums.dtype)

        def push(vector: Array, dual: Array, scale: float, csc_theta: float) -> float:
            gemv(1.0, sums, dual, 0.0, products, 0, 1, 0, 1, 2, 1)  # trans=2, overwrite_y=1; keywords are slow
            axpy(vector, next(targets), length, next(signs) * scale)
            return scale * hypot(*products.tolist())

        return push

    def clear(self) -> None:
        self._sums.fill(0)


class ThinnedSketch(Sketch):
    """It takes only some vectors, each standing for those skipped before it. A skipped one's loss is NaN."""

    def __init__(self, length: int, dtype: Any, lost: float) -> None:
        super().__init__(length, dtype)
        self._thinning = Thinning(lost)
        self._skipped: tuple[Array, float] | None = None

    def push(self, vector: Array, dual: Array, scale: float = 1.0, csc_theta: float = 1.0) -> float:
        weight = self._thinning.weight(csc_theta)
        self._skipped = None if weight else (dual, scale)
        if not weight:
            return math.nan
        # Quiet only from here, since with cold caches that would be most of a skipped step's cost.
        loss = quietly(super().push, vector, dual, scale * weight) / weight
        self._thinning.saw(loss)
        return loss

    def raw_push(self) -> Push:
        return self.push

    def read_skipped(self) -> float | None:
        """The loss of the vector last pushed, if it was skipped. It must not have changed since."""
        if self._skipped is None:
            return None
        (dual, scale), self._skipped = self._skipped, None
        return scale * math.hypot(*(abs(self._kernels.dot(row, dual)) for row in self._rows))

    def clear(self) -> None:
        self._thinning.restart()
        super().clear()


class Copies:
    """Keep every vector: O(mn) memory, and the exact loss."""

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
