"""A matrix that grows by columns."""

from typing import Any

import numpy as np

from ..conditioning.arrays import Array
from ..conditioning.space import Space


class Columns:
    """Amortized appends. Columns may grow longer too; shorter ones are padded with zeros."""

    def __init__(self) -> None:
        self._buffer: Array = np.zeros((0, 0), order="F")
        self._length = 0
        self.count = 0

    @property
    def matrix(self) -> Array:
        return self._buffer[: self._length, : self.count]

    def append(self, column: Array) -> None:
        rows, capacity = self._buffer.shape
        dtype: np.dtype[Any] = np.promote_types(self._buffer.dtype, column.dtype) if capacity else column.dtype
        if self.count == capacity or len(column) > rows or dtype != self._buffer.dtype:
            if len(column) > rows:
                rows = max(len(column), 2 * rows)
            if self.count == capacity:
                capacity = max(4, 2 * capacity)
            grown = np.zeros((rows, capacity), dtype, order="F")
            grown[: self._length, : self.count] = self.matrix
            self._buffer = grown
        self._buffer[: len(column), self.count] = column
        self._buffer[len(column) :, self.count] = 0
        self._length = max(self._length, len(column))
        self.count += 1

    def truncate(self, count: int) -> None:
        self.count = min(count, self.count)


class DeviceColumns(Columns):
    """Of one length, on a device. Some libraries cannot write in place, so each append makes a new array."""

    def append(self, column: Array) -> None:
        self._buffer = np.column_stack([self.matrix, column] if self.count else [column])
        self._length = len(column)
        self.count += 1


def columns_in(space: Space) -> Columns:
    return Columns() if space.device is None else DeviceColumns()


class Triangle(Columns):
    """An upper triangular matrix that grows by a column at a time."""

    def truncate(self, count: int) -> None:
        super().truncate(count)
        self._length = self.count
