"""The loss of orthogonality in a loop that shows its basis, whole or through a sliding window."""

import math

import numpy as np

from ...conditioning.arrays import Array, spectral_norm
from ...conditioning.space import Space
from ...recording.recorder import Recorder
from ...tracking.basis import Change, Measurement
from ...tracking.device_memory import DeviceCopies, DeviceSketch
from ...tracking.memory import Copies, Memory, Sketch

_WIDEST_WINDOW = 64  # a basis that grows past this is taken never to slide


class LoopLoss:
    """For one cycle. A step's vector shows up as its ``result``, or as a new column at the next step."""

    def __init__(self, space: Space, recorder: Recorder, *, trust_columns: bool) -> None:
        self._space, self._recorder, self._trust_columns = space, recorder, trust_columns
        self._memory: Memory | DeviceCopies | DeviceSketch | None = None
        self._whole = recorder.orthogonality != "sketch"  # the caller's basis holds every vector of the cycle
        self._norms: list[float] = []  # of the vectors seen so far
        self._previous: Measurement | None = None
        self._previous_width = 0
        recorder.record.estimator = "exact" if self._whole else "sketch"

    def earlier(self, basis: Array, projected_on: int) -> Array | None:
        """What stands for the vectors seen so far, unless the projection's own products will cover them."""
        outside = basis.shape[1] - projected_on
        if outside > len(self._norms):  # the monitor joined late
            unseen = basis[:, len(self._norms) : outside]
            self._remember(unseen, self._space.norms(unseen).tolist())
        if outside and self._whole:
            return basis[:, : len(self._norms)]
        if self._memory is None or not self._norms or (self._whole and projected_on > _WIDEST_WINDOW):
            return None
        return self._memory.matrix

    def measure(self, basis: Array, seen: Measurement, width: int) -> float:
        """Amend the step before, and return this step's loss."""
        outside = basis.shape[1] - len(seen.column_norms)
        fresh = list(range(len(self._norms) - outside, len(seen.column_norms))) if outside else seen.fresh
        self._whole &= bool(outside) or seen.change is not Change.SLID
        if self._whole and not outside:
            earlier = seen.cosines[: len(seen.column_norms) - len(fresh)]
        elif seen.earlier_products is None or not self._norms:
            earlier = seen.cosines[:0]
        elif self._whole:
            earlier = seen.earlier_products / np.array(self._norms)[:, None]
        else:
            earlier = seen.earlier_products
            self._recorder.record.estimator = "sketch" if self._memory is None else self._memory.name

        made = [column - seen.first_measured for column in fresh[: self._previous_width]]
        if made and min(made) >= 0 and not self._appended_as_it_was(seen, made[0]):
            self._recorder.amend("orthogonality_loss", spectral_norm(earlier[:, made]))
            if len(made) == 1:
                self._recorder.keep_cosines(earlier[:, made[0]])
        columns = slice(outside + fresh[0], outside + fresh[0] + 1) if len(fresh) == 1 else [outside + j for j in fresh]
        self._remember(basis[:, columns], [seen.column_norms[j] for j in fresh])
        self._previous, self._previous_width = seen, width
        if not seen.has_result:
            return math.nan
        return spectral_norm(np.vstack([earlier[:, -width:], seen.cosines[fresh, -width:]]))

    def _appended_as_it_was(self, seen: Measurement, measured: int) -> bool:
        """A power basis takes in the vector itself, not a residual, and was never meant to be orthogonal."""
        if self._trust_columns or self._previous is None:
            return False
        before = np.abs(self._previous.inner_products) / self._previous.vector_norm
        now = np.abs(seen.cosines[: len(before), measured])
        slack = self._recorder.record.precision.lost
        if seen.change is not Change.GREW or now.shape != before.shape or not before.max(initial=0.0) > 10 * slack:
            return False
        return bool(np.abs(now - before).max() <= slack)

    def _remember(self, block: Array, norms: list[float]) -> None:
        self._norms += norms
        if self._whole and len(self._norms) > _WIDEST_WINDOW:
            return
        memory = self._memory
        if self._space.device is not None:
            exact = self._recorder.orthogonality == "exact"
            memory = memory or (DeviceCopies() if exact else DeviceSketch(self._space, len(block), sums=4))
        elif self._recorder.orthogonality == "exact":
            memory = memory or Copies()
        elif memory is None or not np.can_cast(block.dtype, memory.matrix.dtype):
            real_sums = () if memory is None else memory.matrix.T
            memory = Sketch(len(block), block.dtype, sums=4)
            for real_sum in real_sums:
                memory.add(real_sum)
        for column, norm in zip(block.T, norms, strict=True):
            memory.add(column, 1 / norm)
        self._memory = memory
