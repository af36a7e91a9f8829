"""The memories of a cycle's vectors, for vectors on a device."""

from itertools import cycle

import numpy as np

from ...conditioning.arrays import Array
from ...conditioning.space import Space
from ..columns import DeviceColumns
from .sketch import SIGNS


class DeviceSketch:
    """As `Sketch`: the vectors are dealt into a few sums, with random signs."""

    name = "sketch"

    def __init__(self, space: Space, length: int, sums: int) -> None:
        self.matrix = space.held(np.zeros((length, sums)))
        self._weights = zip(cycle(np.eye(sums)), cycle(SIGNS))

    def add(self, vector: Array, scale: float = 1.0) -> None:
        target, sign = next(self._weights)
        self.matrix = self.matrix + np.outer(vector, sign * scale * target)


class DeviceCopies:
    """As `Copies`: every vector is kept."""

    name = "exact"

    def __init__(self) -> None:
        self._columns = DeviceColumns()

    @property
    def matrix(self) -> Array:
        return self._columns.matrix

    def add(self, vector: Array, scale: float = 1.0) -> None:
        self._columns.append(scale * vector)
