"""Which vectors go into a sketch when a pass over every one would cost too much."""

import math

from ..kernels import is_long

_HEAD = 8  # the Ritz vector of an outlier lives in the first few vectors
_SHORT_HEAD = 2  # for a cycle that follows one far from any loss
_STRIDE, _NEAR_STRIDE, _GONE_STRIDE = 8, 2, 32
_NEAR = 100.0  # within this factor of the threshold, read more often
_GONE = 0.1  # past this loss there is little more to learn
_SMALL_ANGLE = 100.0  # a step with this csc(theta) may raise the loss at once, so it is never skipped


def thins(orthogonality: str, size: int | None) -> bool:
    """Whether this choice of the user's rations the passes over vectors of this length, counted over all ranks."""
    return orthogonality in ("auto", "off") and is_long(size or 0)


class Thinning:
    """Ask `weight` once for each vector of a cycle, and report each reading to `saw`.

    The schedule depends only on what it is told, so MPI ranks that tell it the same agree.
    """

    def __init__(self, lost: float, *, thin: bool = True) -> None:
        self._lost, self._thin = lost, thin
        self._head, self._stride = _HEAD, _STRIDE
        self._count = self._gap = 0
        self._worst = math.nan

    def weight(self, csc_theta: float = 1.0) -> float:
        """0 to skip the vector. Otherwise read the sketch, and add the vector times this, to stand for the gap."""
        self._count += 1
        self._gap += 1
        if self._gap < self._stride and self._thin and self._count > self._head and csc_theta < _SMALL_ANGLE:
            return 0.0
        gap, self._gap = self._gap, 0
        return math.sqrt(gap)

    def saw(self, loss: float) -> None:
        worst = self._worst = max(loss, self._worst)
        near = self._lost / _NEAR < worst <= self._lost
        self._stride = _NEAR_STRIDE if near else _GONE_STRIDE if worst > _GONE else _STRIDE

    def restart(self) -> None:
        self._head = _SHORT_HEAD if self._worst < self._lost / _NEAR**2 else _HEAD
        self._stride, self._count, self._gap, self._worst = _STRIDE, 0, 0, math.nan
