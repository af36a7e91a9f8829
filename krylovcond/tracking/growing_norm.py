"""The 2-norm of a growing triangular matrix in O(n^2) a column."""

import math

import numpy as np

from ..conditioning.arrays import Array, spectral_norm
from .columns import Triangle

_DIRECT_UP_TO = 24  # an SVD this small is faster than the iteration
_SLACK = 1e-3  # relative error allowed in the norm
_MOST_ITERATIONS = 40


class NormedTriangle(Triangle):
    def __init__(self) -> None:
        super().__init__()
        self._forget()

    def _forget(self) -> None:
        self._measured = 0
        self._norm = self._upper_bound = 0.0
        self._leading: Array = np.zeros(0)

    def truncate(self, count: int) -> None:
        super().truncate(count)
        if count < self._measured:
            self._forget()

    def norm(self) -> float:
        if self._measured < self.count:
            if self.count <= _DIRECT_UP_TO:
                self._norm = self._upper_bound = spectral_norm(self.matrix)
            elif not self._barely_grew():
                self._iterate()
            self._measured = self.count
        return self._norm

    def _barely_grew(self) -> bool:
        """Bound the new norm by that of the 2 x 2 matrix of block norms, which often settles it."""
        if self._measured != self.count - 1:
            return False
        column = self.matrix[:, -1]
        above, pivot, old = spectral_norm(column[:-1]), abs(column[-1]), self._upper_bound
        self._upper_bound = (math.hypot(old + pivot, above) + math.hypot(old - pivot, above)) / 2
        self._norm = max(self._norm, math.hypot(above, pivot))
        return self._upper_bound <= self._norm * (1 + _SLACK)

    def _iterate(self) -> None:
        """Lanczos on T T^H, started from the last leading vector and the new columns.

        New columns are a low-rank update of T T^H, so a new leading vector lies in their Krylov space.
        """
        matrix, size = self.matrix, self.count
        fresh = matrix[:, self._measured if len(self._leading) else 0 :]
        largest = float(np.abs(fresh).max())
        scale = max(self._norm, largest)
        if not 0 < largest < math.inf or scale == math.inf:
            self._norm = self._upper_bound = scale if largest == 0 else math.inf
            return
        weights = np.cos(np.arange(fresh.shape[1]) ** 2.0)  # irregular, so that no structure cancels them
        start = fresh @ (weights / largest)
        start /= np.linalg.norm(start)
        known = start[: len(self._leading)]
        known += self._leading * (1 if np.vdot(self._leading, known).real >= 0 else -1)

        steps = min(size, _MOST_ITERATIONS)
        vectors = np.empty((steps + 1, size), matrix.dtype)
        projected = np.zeros((steps + 1, steps + 1))
        vectors[0] = start / np.linalg.norm(start)
        previous = 0.0
        for j in range(steps):
            image = matrix @ ((vectors[j].conj() @ matrix).conj() / scale) / scale
            coordinates = vectors[: j + 1].conj() @ image
            image -= coordinates @ vectors[: j + 1]
            image -= (vectors[: j + 1].conj() @ image) @ vectors[: j + 1]  # clusters mean small angles
            projected[j, j] = coordinates[j].real
            projected[j + 1, j] = length = math.sqrt(np.vdot(image, image).real)
            exhausted = length <= 1e-6 * projected.max() or j == steps - 1
            if exhausted or j % 3 == 2:
                values, rotations = np.linalg.eigh(projected[: j + 1, : j + 1])
                if exhausted or values[-1] <= previous * (1 + _SLACK):
                    break
                previous = values[-1]
            vectors[j + 1] = image / length
        self._leading = rotations[:, -1] @ vectors[: j + 1]
        self._norm = self._upper_bound = max(self._norm, scale * math.sqrt(values[-1]))
