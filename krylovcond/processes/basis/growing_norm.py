"""The 2-norm of a growing triangular matrix in O(n^2) a column."""

import math

import numpy as np
from scipy.linalg.lapack import dstev

from ...conditioning.arrays import Array, spectral_norm
from ..columns import Triangle
from ..kernels import routines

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
        if fresh.shape[1] == 1:
            start = fresh[:, 0] / largest
        else:  # irregular weights, so that no structure cancels them
            start = fresh @ (np.cos(np.arange(fresh.shape[1]) ** 2.0) / largest)
        start /= math.sqrt(np.vdot(start, start).real)
        known = start[: len(self._leading)]
        known += self._leading if np.vdot(self._leading, known).real >= 0 else -self._leading

        # No reorthogonalization: a ghost does not move the largest Ritz value.
        scale = 1.0 if 1e-50 < scale < 1e50 else scale  # which spares a pass that divides
        scaled = np.asfortranarray(matrix) if scale == 1 else matrix / scale
        adjoint = scaled.conj().T
        dot, axpy, norm, _ = routines(scaled.dtype)  # a fifth of NumPy's overhead, on vectors this short
        vectors = [start / math.sqrt(np.vdot(start, start).real)]
        alphas: list[float] = []
        betas: list[float] = []
        previous = 0.0
        while True:
            image = scaled.dot(adjoint.dot(vectors[-1]))
            if betas:
                axpy(vectors[-2], image, size, -betas[-1])
            alphas.append(dot(vectors[-1], image).real)
            axpy(vectors[-1], image, size, -alphas[-1])
            beta = norm(image)
            exhausted = not beta > 1e-6 * max(alphas) or len(alphas) == min(size, _MOST_ITERATIONS)
            if exhausted or len(alphas) % 3 == 0:
                values, rotations, _ = dstev(alphas, betas or [0.0])
                if exhausted or values[-1] <= previous * (1 + _SLACK):
                    break
                previous = values[-1]
            betas.append(beta)
            vectors.append(image / beta)
        self._leading = rotations[:, -1] @ np.array(vectors)
        self._norm = self._upper_bound = max(self._norm, scale * math.sqrt(values[-1]))
