"""The loss of orthogonality of vectors whose rows are spread over the ranks."""

import math
from collections.abc import Sequence

import numpy as np

from ...conditioning.arrays import Array
from ...processes.loss import thinning
from ...processes.loss.sketch import Copies, Memory, Sketch
from ...recording.recorder import Recorder
from .panel import Panel


def thins(recorder: Recorder) -> bool:
    """By the size over all ranks, since they must agree."""
    return recorder.orthogonality in ("auto", "off") and (recorder.record.size or 0) > thinning.LONG


class SharedGauge:
    """`LossGauge` in two halves, so that the sum over the ranks between them can join the step's reduction."""

    def __init__(self, recorder: Recorder, length: int, *, needed: bool = False, swept: bool = False) -> None:
        """``needed`` keeps a sketch for the tap's own use, even if the user wants no loss. ``swept`` keeps none."""
        record, self._recorder = recorder.record, recorder
        self.wanted = recorder.orthogonality != "off"
        self.active = (self.wanted or needed) and not swept
        self._exact = recorder.orthogonality == "exact"
        self._thinning = thinning.Thinning(record.precision.lost, thin=thins(recorder) and not needed)
        self._weight = 1.0
        self._sums = 0 if not self.active else 4 if (record.size or 0) <= thinning.LONG else 2
        self._dtype = record.dtype
        self._memory: Memory = Sketch(length, record.dtype, self._sums) if self._sums and not self._exact else Copies()
        if self.wanted:
            record.estimator = Sketch.name if swept else self._memory.name

    def length(self, remembered: int) -> int:
        """How many numbers `products` gives."""
        return remembered if self._exact else self._sums

    def next(self, csc_theta: float = 1.0) -> bool:
        """Go on to the cycle's next vector, and say whether to read it. If not, its products are zero."""
        self._weight = self._thinning.weight(csc_theta)
        return self.active and self._weight > 0

    def products(self, dual: Array) -> list[complex]:
        """This rank's share of the inner products with a new vector. ``dual`` is M times that vector."""
        if not self._weight:
            return [0.0] * self._sums
        return list(Panel(list(self._memory.matrix.T), self._dtype).products(dual)[0])

    def loss(self, products: Sequence[complex], scale: float = 1.0) -> float:
        """From the summed products of a vector that ``scale`` makes a unit vector."""
        if not self.active or not self._weight:
            return math.nan
        loss = scale * math.hypot(*map(abs, products))
        self._thinning.saw(loss)
        return loss

    def keep_cosines(self, products: Sequence[complex], scale: float = 1.0) -> None:
        if self._exact:
            self._recorder.keep_cosines(scale * np.abs(products))

    def add(self, vector: Array, scale: float = 1.0) -> None:
        if self.active and self._weight:
            self._memory.add(vector, scale * self._weight)

    def restart(self, kept: range, *, every: bool) -> list[tuple[int, float]]:
        """The columns that begin the new cycle's sketch, with their weights. It cannot fail on one rank alone."""
        self._thinning.restart()
        self._weight = 1.0
        return [(column, weight) for column in kept if (weight := 1.0 if every else self._thinning.weight())]

    def clear(self) -> None:
        self._memory.clear()
