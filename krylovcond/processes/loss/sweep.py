"""The sketch of a whole cycle, taken at its end from the basis that the solver still holds."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle, islice

import numpy as np

from ...conditioning.arrays import Array, spectral_norm
from .sketch import SIGNS, SUMS_IF_LONG, sketch_at_once
from .thinning import Thinning

# Takes a length and what gives this rank's share of that many numbers. Returns their sums, or None after a failure.
Total = Callable[[int, Callable[[], Sequence[complex]]], Array | None]


class Sweep:
    """It reads each vector once, where a sketch that is kept step by step also reads and writes its sums."""

    def __init__(self, total: Total, lost: float, column: Callable[[int], Array]) -> None:
        """``column`` gives this rank's rows of one vector of the basis."""
        self._total, self._column, self._thinning, self._signs = total, column, Thinning(lost), cycle(SIGNS)

    def losses(self, kept: range, csc_thetas: Sequence[float]) -> list[float] | None:
        """Of the columns that follow ``kept``; NaN for those skipped. Collective; None if the watch is over.

        A reading may change which later columns are due. Only then is the sweep made again.
        """
        self._thinning.restart()
        head = [self._thinning.weight() for _ in kept]
        signs = np.array(list(islice(self._signs, len(kept) + len(csc_thetas))))
        swept: list[float] | None = None
        losses = [math.nan] * len(csc_thetas)
        while True:
            thinning, weights = copy.copy(self._thinning), []
            for csc_theta, loss in zip(csc_thetas, losses, strict=True):
                weights.append(thinning.weight(csc_theta))
                if weights[-1] and not math.isnan(loss):
                    thinning.saw(loss)
            if weights == swept:
                self._thinning = thinning
                return losses
            products = partial(self._products, kept, (signs * [*head, *weights]).tolist())
            if (totals := self._total(SUMS_IF_LONG * len(weights), products)) is None:
                return None
            swept, rows = weights, totals.reshape(-1, SUMS_IF_LONG)
            losses = [spectral_norm(row) if weight else math.nan for row, weight in zip(rows, weights, strict=True)]

    def _products(self, kept: range, factors: list[float]) -> list[complex]:
        """Of each new column that has a factor, with the sums of the columns before it; zeros for the others."""
        rows: list[list[complex]] = [[0.0] * SUMS_IF_LONG for _ in factors[len(kept) :]]
        chosen = [place for place, factor in enumerate(factors) if factor]
        if new := [place - len(kept) for place in chosen if place >= len(kept)]:
            columns = [self._column(kept.start + place) for place in chosen]
            found = sketch_at_once(columns, [factors[place] for place in chosen], len(chosen) - len(new))
            for place, row in zip(new, found, strict=True):
                rows[place] = row
        return [product for row in rows for product in row]
