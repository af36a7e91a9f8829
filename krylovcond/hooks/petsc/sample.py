"""Recover GMRES's Hessenberg column, which PETSc does not show, from a few rows of the vectors.

Orthogonalizing takes V h out of a vector, row by row. So any rows on which V is well conditioned determine h.
"""

import math

import numpy as np

from ...conditioning.arrays import Array, in_double
from ...tracking.columns import Columns, Triangle
from .panel import Panel

_RUN = 8  # rows that share a cache line
_RUNS = 256
_LEAST_SINGULAR_VALUE = 1e-2  # of the sample, which is scaled to stand for an orthonormal basis


def _rows(length: int, rank: int, runs: int) -> Array:
    if length <= runs * _RUN:
        return np.arange(length)
    starts = np.sort(np.random.default_rng([271828, rank]).choice(length // _RUN, runs, replace=False))
    return (starts[:, None] * _RUN + np.arange(_RUN)).ravel()


class Sample:
    """`restart`, `keep` and `products` are this rank's work. `column` takes their sums, and is the same on all."""

    def __init__(self, length: int, rank: int, restart: int) -> None:
        self._rows = _rows(length, rank, max(_RUNS, 4 * restart))
        self._scale = math.sqrt(length / len(self._rows)) if length else 0.0
        self._basis, self._inverse = Columns(), Triangle()  # the inverse of the Cholesky factor of its Gram matrix
        self._weakness = 0.0  # the squared Frobenius norm of that inverse

    def forget(self) -> None:
        self._inverse.truncate(0)
        self._weakness = 0.0

    @property
    def determines(self) -> bool:
        """Whether the rows determine the next column. A basis that lives on a few rows may escape them."""
        return self._weakness * _LEAST_SINGULAR_VALUE**2 < 1

    def keep(self, vector: Array, last: Array, width: int) -> None:
        """Before the orthogonalization of ``vector`` against ``width`` vectors, of which ``last`` is the newest."""
        self._basis.truncate(width - 1)
        self._basis.append(self._of(last))
        self._before = self._of(vector)

    def products(self, residual: Array) -> list[complex]:
        """The basis's with what was taken out, and with the residual; then two squared norms."""
        basis, left = self._basis.matrix, self._of(residual)
        products = Panel(list(basis.T), basis.dtype).products(self._before - left, left)
        return [*products.ravel(), *(np.linalg.norm(rows).item() ** 2 for rows in (basis[:, 0], left))]

    def column(self, totals: Array, beta: float) -> Array:
        """The coefficients, if `determines` held. The residual, whose norm is ``beta``, joins the basis."""
        taken, overlaps = totals[:-2].reshape(2, -1)
        if not self._inverse.count:
            self._grow(overlaps[:0], totals[-2].real)
        if not self.determines:
            return taken
        inverse = self._inverse.matrix
        coefficients = inverse @ (inverse.conj().T @ taken)
        self._grow(overlaps / beta, totals[-1].real / beta / beta)
        return np.asarray(coefficients)

    def _grow(self, overlaps: Array, square: float) -> None:
        above = self._inverse.matrix.conj().T @ overlaps
        column = np.append(-self._inverse.matrix @ above, 1.0) / np.sqrt(square - np.vdot(above, above).real)
        self._inverse.append(column)
        self._weakness += np.vdot(column, column).real  # NaN fails the test too

    def _of(self, vector: Array) -> Array:
        return self._scale * in_double(vector[self._rows])
