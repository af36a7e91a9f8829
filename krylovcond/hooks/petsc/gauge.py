"""The loss of orthogonality of vectors whose rows are spread over the ranks."""

import math
from collections.abc import Sequence

import numpy as np

from ...conditioning.arrays import Array
from ...recording.recorder import Recorder
from ...tracking.kernels import Kernels
from ...tracking.memory import Copies, Memory, Sketch

_SHORT = 32768  # up to this size, more sums cost next to nothing


class SharedGauge:
    """`LossGauge` in two halves, so that the sum over the ranks between them can join the step's reduction."""

    def __init__(self, recorder: Recorder, length: int, *, needed: bool = False) -> None:
        """``needed`` keeps a sketch for the tap's own use, even if the user wants no loss."""
        record, self._recorder = recorder.record, recorder
        self.wanted = recorder.orthogonality != "off"
        self.active = self.wanted or needed
        self._exact = recorder.orthogonality == "exact"
        # From the global size, since the ranks must agree.
        self._sums = 0 if not self.active else 4 if (record.size or 0) <= _SHORT else 2
        self._kernels = Kernels(length, record.dtype)
        self._memory: Memory = Sketch(length, record.dtype, self._sums) if self._sums and not self._exact else Copies()
        if self.wanted:
            record.estimator = self._memory.name

    def length(self, remembered: int) -> int:
        """How many numbers `products` gives."""
        return remembered if self._exact else self._sums

    def products(self, dual: Array) -> list[complex]:
        """This rank's share of the inner products with a new vector. ``dual`` is M times that vector."""
        return [self._kernels.dot(column, dual) for column in self._memory.matrix.T]

    def loss(self, products: Sequence[complex], scale: float = 1.0) -> float:
        """From the summed products of a vector that ``scale`` makes a unit vector."""
        if not self.active:
            return math.nan
        if self._exact:
            self._recorder.keep_cosines(scale * np.abs(products))
        return scale * math.hypot(*map(abs, products))

    def add(self, vector: Array, scale: float = 1.0) -> None:
        if self.active:
            self._memory.add(vector, scale)

    def clear(self) -> None:
        self._memory.clear()
