"""Recover GMRES's Hessenberg column, which PETSc does not show, from a few rows of the vectors.

Orthogonalizing takes V h out of a vector, row by row. So any rows on which V is well conditioned determine h.
"""

from typing import Any

import numpy as np

from ....conditioning.arrays import Array, in_double, spectral_norm
from ....processes.columns import Columns, Triangle

_RUN = 8  # rows that share a cache line
_RUNS = 256
_LEAST_SINGULAR_VALUE = 1e-2  # of the sample, which is scaled to stand for an orthonormal basis


def _rows(length: int, rank: int, runs: int) -> Array:
    if length <= runs * _RUN:
        return np.arange(length)
    starts = np.sort(np.random.default_rng([271828, rank]).choice(length // _RUN, runs, replace=False))
    return (starts[:, None] * _RUN + np.arange(_RUN)).ravel()


class SampledRows:
    """`forget`, `keep` and `products` are this rank's work. `column` takes their sums, and is the same on all."""

    def __init__(self, length: int, rank: int, restart: int, dtype: Any) -> None:
        self._rows = _rows(length, rank, max(_RUNS, 4 * restart))
        self._weight = length / len(self._rows) if length else 0.0  # the rows that each one stands for
        self._vectors = np.zeros((2, len(self._rows)), dtype)  # what a step took out of its vector, and what it left
        self._basis, self._inverse = Columns(), Triangle()  # the inverse of the Cholesky factor of its Gram matrix
        self._weakness = 0.0  # the squared Frobenius norm of that inverse

    def forget(self) -> None:
        self._inverse.truncate(0)
        self._weakness = 0.0

    @property
    def determines(self) -> bool:
        """Whether the rows determine the next column. A basis that lives on a few rows may escape them."""
        return self._weakness * _LEAST_SINGULAR_VALUE**2 < 1

    def start(self, first: Array) -> None:
        """With a cycle's first vector. The later ones are the residuals, scaled."""
        self._basis.truncate(0)
        self._basis.append(in_double(first[self._rows]))
        self._first_square = spectral_norm(self._basis.matrix) ** 2

    def keep(self, vector: Array) -> None:
        """Before the orthogonalization of ``vector``."""
        self._vectors[0] = vector[self._rows]

    def products(self, residual: Array, beta: float) -> list[complex]:
        """The basis's with what was taken out, and with the residual over its norm ``beta``; then two squared norms."""
        vectors, left = self._vectors, self._vectors[1]
        left[:] = residual[self._rows]
        vectors[0] -= left
        left /= beta or 1.0
        products = np.einsum("ij,jk->ik", vectors.conj(), self._basis.matrix).conj()  # the BLAS could wake a thread
        self._basis.append(left)
        shares = [*products.ravel().tolist(), self._first_square, spectral_norm(left) ** 2]
        return [self._weight * share for share in shares]

    def column(self, totals: Array) -> Array:
        """The coefficients, if `determines` held. The residual joins the basis."""
        products = totals[:-2].reshape(2, -1)
        if not self._inverse.count:
            self._grow(totals[:0], totals[-2].real)
        if not self.determines:
            return np.asarray(products[0])
        inverse = self._inverse.matrix
        coordinates = products @ inverse.conj()
        coefficients, spanned = coordinates @ inverse.T
        self._grow(spanned, totals[-1].real - np.vdot(coordinates[1], coordinates[1]).real)
        return np.asarray(coefficients)

    def _grow(self, spanned: Array, square: float) -> None:
        """``spanned`` holds a vector's coefficients in the basis, and ``square`` the squared norm of the rest."""
        column = np.concatenate((spanned, (-1.0,))) / -np.sqrt(square)
        self._inverse.append(column)
        self._weakness += np.vdot(column, column).real  # NaN fails the test too
