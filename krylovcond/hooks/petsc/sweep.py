"""The sketch of a whole cycle, taken at its end from the basis that the solver still holds."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...conditioning.arrays import Array, spectral_norm
from ...processes.kernels import PIECE, routines
from ...processes.loss.thinning import Thinning
from ...recording.ranks import Ranks

_SUMS = 2


class Sweep:
    """It goes a piece of the rows at a time. So the sums stay in the cache, and each vector is fetched only once."""

    def __init__(self, ranks: Ranks, lost: float, column: Callable[[int], Array]) -> None:
        """``column`` gives this rank's rows of one vector of the basis."""
        self._ranks, self._column, self._thinning = ranks, column, Thinning(lost)
        self._generator = np.random.default_rng(141421)  # private, and the same on all ranks

    def losses(self, kept: range, csc_thetas: Sequence[float]) -> list[float] | None:
        """Of the columns that follow ``kept``; NaN for those skipped. Collective; None if the watch is over.

        A reading may change which later columns are due. Only then is the sweep made again.
        """
        self._thinning.restart()
        head = [self._thinning.weight() for _ in kept]
        signs = self._generator.choice([-1.0, 1.0], len(kept) + len(csc_thetas))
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
            if (totals := self._ranks.total(_SUMS * len(weights), products)) is None:
                return None
            swept, rows = weights, totals.reshape(-1, _SUMS)
            losses = [spectral_norm(row) if weight else math.nan for row, weight in zip(rows, weights, strict=True)]

    def _products(self, kept: range, factors: list[float]) -> list[complex]:
        """Of each new column that has a factor, with the sums of the columns before it."""
        products: list[complex] = [0.0] * (_SUMS * (len(factors) - len(kept)))
        if not any(factors[len(kept) :]):
            return products
        chosen = [(place, self._column(kept.start + place), factor) for place, factor in enumerate(factors) if factor]
        length, dtype = len(chosen[0][1]), chosen[0][1].dtype
        dot, axpy, *_ = routines(dtype)
        block = np.empty((_SUMS, PIECE), dtype)
        sums = list(block)
        for at in range(0, length, PIECE):
            size = min(PIECE, length - at)
            block.fill(0)
            for turn, (place, column, factor) in enumerate(chosen):
                if place >= len(kept):
                    for index, total in enumerate(sums, _SUMS * (place - len(kept))):
                        products[index] += dot(total, column, size, 0, 1, at)
                axpy(column, sums[turn % _SUMS], size, factor, at)
        return products
