"""The loss of orthogonality in a loop that shows its basis, whole or through a sliding window."""

import math

import numpy as np

from ..conditioning.arrays import Array, spectral_norm
from ..conditioning.orthogonalize import orthonormalize
from ..conditioning.space import Space
from ..recorder import Recorder
from ..tracking.basis import Change, Measurement
from ..tracking.memory import Copies, Memory, Sketch

_WIDEST_WINDOW = 64  # a basis that grows past this is taken never to slide


class LoopLoss:
    """For one cycle. A step's vector shows up as its ``result``, or as a new column at the next step."""

    def __init__(self, space: Space, recorder: Recorder, *, trust_columns: bool) -> None:
        self._space, self._recorder, self._trust_columns = space, recorder, trust_columns
        self._memory: Memory | None = None
        self._whole = recorder.orthogonality != "sketch"  # the caller's basis holds every vector of the cycle
        self._previous: Measurement | None = None
        self._previous_width = 0
        self.vectors = 0
        recorder.record.estimator = "exact" if self._whole else "sketch"

    def measure(self, basis: Array, seen: Measurement, result: Array | None, width: int) -> float:
        """Amend the step before, and return this step's loss. ``basis`` may be wider than ``seen`` saw."""
        windowed = basis.shape[1] > len(seen.column_norms)
        fresh = list(range(self.vectors, basis.shape[1])) if windowed else seen.fresh
        self._whole &= windowed or seen.change is not Change.SLID
        made = fresh[: self._previous_width]
        if made and not self._appended_as_it_was(seen):
            if self._whole and not windowed:
                cosines = seen.fresh_cosines[:, : len(made)]
            else:
                cosines = self._cosines(basis[:, : made[0]], basis[:, made])
            self._recorder.amend("orthogonality_loss", spectral_norm(cosines))
            if len(made) == 1:
                self._recorder.keep_cosines(cosines[:, 0])
        if not self._whole or (not windowed and basis.shape[1] <= _WIDEST_WINDOW):
            self._remember(basis[:, fresh])
        self._previous, self._previous_width = seen, width
        self.vectors += len(fresh)
        if result is None or seen.result_cosines is None:
            return math.nan
        if self._whole and not windowed:
            return spectral_norm(seen.result_cosines)
        return spectral_norm(self._cosines(basis, result))

    def _appended_as_it_was(self, seen: Measurement) -> bool:
        """A power basis takes in the vector itself, not a residual, and was never meant to be orthogonal."""
        if self._trust_columns or self._previous is None or self._previous.csc_theta < 1.01:
            return False
        before = np.abs(self._previous.inner_products) / self._previous.vector_norm
        now = np.abs(seen.fresh_cosines[:, :1].ravel())
        return now.shape == before.shape and bool(np.abs(now - before).max() <= self._recorder.record.precision.lost)

    def _cosines(self, earlier: Array, block: Array) -> Array:
        units = orthonormalize(self._space, block)[0]
        if self._whole or self._memory is None:
            norms = self._space.norms(earlier)
            return self._space.gram(earlier, units) / np.where(norms > 0, norms, 1.0)[:, None]
        self._recorder.record.estimator = self._memory.name
        return self._space.gram(self._memory.matrix, units)

    def _remember(self, block: Array) -> None:
        old = self._memory
        if self._recorder.orthogonality == "exact":
            self._memory = old or Copies()
        elif old is None or not np.can_cast(block.dtype, old.matrix.dtype):
            self._memory = Sketch(len(block), block.dtype, sums=4)
            for real_sum in () if old is None else old.matrix.T:
                self._memory.add(real_sum)
        assert self._memory is not None
        for column, norm in zip(block.T, self._space.norms(block), strict=True):
            self._memory.add(column / (norm or 1.0))
