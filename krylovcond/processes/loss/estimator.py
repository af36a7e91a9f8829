"""The loss of orthogonality of a sequence of unit vectors, by the estimator that the user chose."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...conditioning.quiet import quietly
from ..kernels import Kernels
from ..steps import StepSink
from .sketch import Copies, Push, Sketch, sums_for
from .thinning import Thinning, thins


class LossEstimator:
    """On one process, call `push` for each vector. A skipped vector's loss is NaN.

    Where the rows are spread over ranks, call `next`, sum `products` over the ranks in the step's own reduction, and
    then call `from_products` and `add`.
    """

    def __init__(
        self,
        sink: StepSink,
        length: int,
        dtype: Any = None,
        *,
        size: int | None = None,
        needed: bool = False,
        swept: bool = False,
        keeps_cosines: bool = True,
    ) -> None:
        """``length`` counts this rank's rows, and ``size`` those of all ranks.

        ``needed`` reads every vector, even if the user wants no loss. With ``swept``, a `Sweep` does the work.
        """
        choice, size = sink.orthogonality, size or length
        self._sink, self._length, self._dtype = sink, length, dtype or sink.dtype
        self.wanted = choice != "off"
        self.active = (self.wanted or needed) and not swept
        self.is_thinned = self.active and not needed and thins(choice, size)
        self._exact, self._keeps_cosines = choice == "exact", keeps_cosines and choice == "exact"
        self._thinning = Thinning(sink.precision.lost, thin=self.is_thinned)
        self._weight = 1.0  # of the present vector, which stands for those skipped before it
        self._sums = sums_for(size) if self.active and not self._exact else 0
        self._earlier = Sketch(length, self._dtype, self._sums) if self._sums else Copies()
        self._skipped: tuple[Array, float] | None = None
        if self.wanted:
            sink.use_estimator(Sketch.name if swept else self._earlier.name)

    def push(self, vector: Array, dual: Array, scale: float = 1.0, csc_theta: float = 1.0) -> float:
        """Return the loss of the unit vector ``scale * vector``, and remember it. ``dual`` is M times ``vector``.

        ``csc_theta``, even roughly, says whether this vector may be skipped. It gives no NumPy warning.
        """
        if not self.active:
            return math.nan
        weight = self._thinning.weight(csc_theta)
        self._skipped = None if weight else (dual, scale)
        if not weight:
            return math.nan
        # Quiet only from here, since with cold caches that would be most of a skipped step's cost.
        loss = quietly(self._earlier.push, vector, dual, scale * weight) / weight
        self._thinning.saw(loss)
        if self._keeps_cosines and isinstance(self._earlier, Copies):
            self._sink.keep_cosines(self._earlier.cosines)
        return loss

    def shortcut(self) -> Push:
        """`push` with fewer calls, where that can be. NumPy may warn."""
        return self._earlier.push if self._sums and not self.is_thinned else self.push

    def raw_push(self) -> Push | None:
        """The fastest `push` that gives no NumPy warning; None where the exact loss needs each step on record."""
        if isinstance(self._earlier, Sketch) and not self.is_thinned:
            return self._earlier.raw_push() or partial(quietly, self._earlier.push)
        return None if self._exact else self.push

    def read_last(self, back: int = 0) -> None:
        """A cycle's loss is at its worst at its end, so read the last vector if it was skipped and is unchanged.

        ``back`` counts the steps that were recorded after the one that made it.
        """
        if self._skipped is not None:
            (dual, scale), self._skipped = self._skipped, None
            self._sink.amend("orthogonality_loss", scale * math.hypot(*map(abs, self.products(dual))), back)

    def restart(self, kept: Iterable[Array] = ()) -> None:
        """Begin a new cycle, whose basis starts with these unit vectors."""
        self._thinning.restart()
        self.clear()
        for vector in kept:
            self.add(vector)

    def next(self, csc_theta: float = 1.0) -> bool:
        """Go on to the cycle's next vector, and say whether to read it. If not, its products are zero."""
        self._weight = self._thinning.weight(csc_theta)
        return self.active and self._weight > 0

    def product_count(self, remembered: int) -> int:
        """How many numbers `products` gives, once the cycle has so many vectors."""
        return remembered if self._exact else self._sums

    def products(self, dual: Array) -> list[complex]:
        """This rank's share of the inner products with a new vector. ``dual`` is M times that vector."""
        if not (self.active and self._weight):
            return [0.0] * self._sums
        return list(Kernels(self._length, self._dtype).products(list(self._earlier.matrix.T), dual)[0])

    def from_products(self, products: Sequence[complex], scale: float = 1.0) -> float:
        """The loss, from the summed products of a vector that ``scale`` makes a unit vector."""
        if not (self.active and self._weight):
            return math.nan
        loss = scale * math.hypot(*map(abs, products))
        self._thinning.saw(loss)
        return loss

    def keep_cosines(self, products: Sequence[complex], scale: float = 1.0) -> None:
        if self._keeps_cosines:
            self._sink.keep_cosines(scale * np.abs(products))

    def add(self, vector: Array, scale: float = 1.0) -> None:
        """Remember the unit vector ``scale * vector``, unless `next` said to skip it."""
        if self.active and self._weight:
            self._earlier.add(vector, scale * self._weight)

    def plan_restart(self, kept: range, *, every: bool) -> list[tuple[int, float]]:
        """The columns to `add` after `clear`, with their weights. It cannot fail on one rank alone."""
        self._thinning.restart()
        self._weight = 1.0
        return [(column, weight) for column in kept if (weight := 1.0 if every else self._thinning.weight())]

    def clear(self) -> None:
        self._skipped = None
        self._earlier.clear()
