"""A factorization in coordinates, with what its numbers say of its steps, its coefficients and its method."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ....conditioning.arrays import Array, in_double, spectral_norm
from ....conditioning.precision import precision_of
from ....conditioning.space import Space
from ....verification import factorization
from .operands import Factorization

PLAIN = Space()  # the inner product of coordinates


class Reduced:
    """Making one takes all the products with A, and all the work in n but that of naming a slip."""

    def __init__(self, given: Factorization) -> None:
        self.given, self.precision = given, precision_of(given.dtype)
        self.krylov = given.method != "gram-schmidt"
        self.independent = given.apply is not None or given.vectors is not None  # or else b comes from the equation
        self.size = int(given.space.total(np.array([len(given.basis)]))[0])
        self.count, self.steps = self._extents()
        self.basis = given.basis[:, : self.count]
        self.found = factorization.coordinates(given.space, self.basis, self.vectors, self.steps * self.independent)
        self.departures = factorization.departures(self.found)
        self.matrix, self.rows_given = self._coefficients()
        if self.matrix is not None and not self.independent:
            self.found = self.found._replace(vectors=self._implied_vectors(self.matrix))
        self.gain, self.noise, self.asymmetries = 0.0, 0.0, np.zeros(self.steps)
        if self.krylov:
            self._measure_operator()
        self.reaches = factorization.reaches(self.found, self.precision.lost, self.gain)
        self.has_blocks = any(self._makes_a_block(j) for j in range(len(self.reaches)))
        self.method = given.method or ("lanczos" if self._is_lanczos() else "arnoldi")
        if self.has_blocks and self.krylov:
            self.method = "arnoldi"  # whatever A is, its steps take more than three terms

    def vectors(self, which: slice) -> Array:
        """The vectors b of these steps, at their full length."""
        if self.given.apply is not None:
            return self.given.apply(self.basis[:, which])
        if self.given.vectors is not None:
            return self.given.vectors[:, which]
        assert self.matrix is not None
        return self.basis @ self.matrix[:-1, which]

    def _extents(self) -> tuple[int, int]:
        """How many vectors and steps there are, without the zeros that a loop leaves when it stops early."""
        given, count = self.given, self.given.basis.shape[1]
        stored = given.pair[0][None] if given.pair else given.matrix
        known = [each.shape[1] for each in (stored, given.vectors) if each is not None]
        if not self.krylov and known:
            if len(set(known)) > 1:
                raise ValueError(f"projected must have {known[1]} columns like columns, got {known[0]}")
            return count, known[0]
        if stored is not None and (filled := _extent(np.tril(stored).any(axis=0) | stored[0].astype(bool))) > count + 1:
            raise ValueError(f"projected holds {filled} steps, which is too many for a basis of {count} vectors")
        used = max(1, _extent(given.space.total(given.basis.any(axis=0).astype(float))))
        has_a_spare = stored is not None and len(stored) < count and bool(stored[-1, -1])
        if used < count and used in (1, count - 1) and not has_a_spare:
            used += 1  # no new vector at all, or a range that is one short, is a slip unless the loop broke down
        steps = min(known, default=used - self.krylov)
        if stored is not None and used < count:
            # A vector that a filled column needs is missing, not unused. T's upper beta is filled a step ahead.
            steps = min(steps, max(used - 1, _extent((stored if given.pair else np.tril(stored)).any(axis=0))))
            used = min(count, max(used, steps))
        return used, max(1, min(steps, used))

    def _coefficients(self) -> tuple[Array | None, int]:
        """With a row for each vector and for one more; and how many of those rows were given. The rest are zeros."""
        given, steps, rows = self.given, self.steps, self.count + 1
        if given.pair is not None:
            alphas, betas = given.pair
            betas = np.pad(betas[int(self._begins_with_beta_zero(alphas, betas)) :], (0, steps))[:steps]
            matrix = np.diag(np.pad(alphas[:steps], (0, 1))) + np.diag(betas, -1) + np.diag(betas.conj(), 1)
            matrix = matrix[: steps + bool(betas[-1]), :steps]
        elif given.matrix is not None:
            matrix = given.matrix[:rows, :steps]
        else:
            return None, 0
        return np.pad(matrix, ((0, rows - len(matrix)), (0, 0))), len(matrix)

    def _begins_with_beta_zero(self, alphas: Array, betas: Array) -> bool:
        """Many loops keep a 0, or the norm of the start vector, before the first beta of T."""
        if len(betas) < max(2, len(alphas)):
            return False
        basis, vectors, lost = self.found.basis, self.found.vectors, self.precision.lost
        for j in range(min(len(betas) - 1, vectors.shape[1])):
            own = basis[:, : j + 1].conj().T @ vectors[:, j] if j else alphas[:1]  # a wrong alpha changes beta
            true = spectral_norm(vectors[j + 1 :, j])
            norms = [true, factorization.equation_error(PLAIN, basis, vectors[:, [j]], own)]
            misses = np.abs(np.abs(betas[j : j + 2, None]) - norms).min(axis=1)
            if not misses.min() <= lost * spectral_norm(vectors[:, j]):
                break
            if not misses.max() <= lost * true:
                return bool(misses[1] < misses[0])
        return len(betas) > len(alphas) or bool(betas[0] == 0)

    def _implied_vectors(self, matrix: Array) -> Array:
        """Each b as the equation gives it. A beta whose vector is missing goes outside the span."""
        spoilt = ~np.isfinite(self.found.norms)
        vectors: Array = np.where(spoilt, 0, self.found.basis) @ matrix[:-1]
        vectors[-1] = np.abs(matrix[-1])
        vectors[:, matrix[:-1][spoilt].any(axis=0)] = math.nan
        return vectors

    def _measure_operator(self) -> None:
        """Its size, which sets the rounding of a product, and how far it is from repeatable and from Hermitian."""
        given, norms = self.given, self.given.space.norms
        self.gain = factorization.largest_gain(self.found)
        if given.apply is not None:  # a run among the small eigenvalues does not show the size
            probe = np.random.default_rng(0).standard_normal((len(self.basis), 1))
            gain = float(norms(given.apply(probe))[0] / norms(probe)[0])
            self.gain = max(self.gain, gain) if gain < math.inf else self.gain
        self.gain = self.gain or 1.0
        if given.apply is not None and given.entries is None:
            change = norms(self.vectors(slice(1)) - self.vectors(slice(1)))[0]
            self.noise = float(np.nan_to_num(change / (self.gain * self.found.norms[0]), posinf=0.0))
        if self.independent:
            self.asymmetries = factorization.asymmetries(self.found) / self.gain

    def _makes_a_block(self, j: int) -> bool:
        """Whether b takes several new vectors, as in a block method or after a thick restart, and is right in them."""
        found, reach, lost = self.found, self.reaches[j], self.precision.lost
        if not j + self.krylov < reach < min(self.count, self.size - self.krylov) or not found.norms[: reach + 1].all():
            return False
        if not self.departures[reach + 1] ** 2 < lost:
            return False
        if self.matrix is None:  # columns that were only taken out of order do not share their vectors
            return self.krylov or list(self.reaches).count(reach) > 1
        error = factorization.equation_error(PLAIN, found.basis, found.vectors[:, [j]], self.matrix[:-1, j])
        return error <= lost * max(self.gain, spectral_norm(found.vectors[:, j]))

    def _is_lanczos(self) -> bool:
        """Whether the loop used a three-term recurrence, or might as well have."""
        lost = self.precision.lost
        hermitian = self.independent and self.asymmetries[-1] <= lost
        if self.matrix is not None:
            square = in_double(self.matrix[: self.steps])
            symmetric = self.steps > 1 and spectral_norm(square - square.conj().T) < lost * spectral_norm(square)
            return not np.triu(square, 2).any() and (hermitian or symmetric)
        j = max(2, int((self.asymmetries > lost).argmax()))
        if hermitian or j >= min(self.steps, self.count - 1) or not lost < self.departures[j + 2] < math.inf:
            return hermitian
        recent, vector = self.found.basis[:, j - 1 : j + 2], self.found.vectors[:, [j]]
        solution = np.linalg.pinv(recent) @ vector[:, 0]
        return factorization.equation_error(PLAIN, recent, vector, solution) <= lost * spectral_norm(vector)

    @property
    def begins_right(self) -> bool:
        """Whether the first step's b lies in the span of its own vectors."""
        return bool(len(self.reaches)) and (self.has_blocks or self.reaches[0] <= self.krylov)


def _extent(entries: ArrayLike) -> int:
    """The length without the zeros at the end."""
    return int(np.flatnonzero(entries).max(initial=-1)) + 1
