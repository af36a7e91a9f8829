"""Judge eigenpairs or singular triplets by the values that the user asked for."""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import aslinearoperator

from ..conditioning.arrays import Array
from ..conditioning.precision import DOUBLE_EPS, precision_of
from ..hooks.scipy_solvers.eigen import spectral_transform
from ..verification.eigenproblem import Eigenproblem
from ..verification.missed import search_for_missed
from ..verification.operands import Operand
from ..verification.ranking import merit, wanted
from ..verification.value_bars import recompute
from ..verification.vectors import Vectors
from . import limits
from .factors import dense, inverse, nearer_to_symmetric, negative_eigenvalues, shifted
from .question import Question
from .trials import Judgement

_LEAST_SEARCH = 300  # products
_ORTHONORMAL = 0.999  # the least singular value of the unit eigenvectors of a Hermitian matrix
_COUNTS = 6  # factorizations that must be affordable, to judge by inertia


class EigenReference:
    """The best that is affordable: a dense decomposition, an inertia count, or a search for missed values."""

    changes_problem, singular = "", False  # which only a linear system can be

    def __init__(self, question: Question, seconds: float) -> None:
        self._question, self._A, self._mass = question, question.A, question.mass
        A, mass = self._A, self._mass
        self.is_svd, self.which, self.sigma = question.entry.adjoint, question.which, question.get("sigma")
        self.hermitian = self.is_svd or (A.hermitian and (mass is None or mass.hermitian))
        self.explicit = A.entries is not None and (mass is None or mass.entries is not None)
        self.mass_entries = mass and mass.entries
        self.scale = A.norm / (mass.norm if mass else 1)
        self._real = question.dtype.kind == "f"
        self._goal = min(max(limits.SLACK * question.tolerance, limits.VALUE_ERROR[question.single]), limits.LOOSEST)
        self._noise = limits.ROUNDINGS * DOUBLE_EPS * self.scale
        self._forward: Callable[[Array], Array] = np.asarray
        self._back: Callable[[Array], Array] = np.asarray
        if self.sigma is not None:
            part = question.get("OPpart", "r").lower() if self._real and self.sigma.imag else None
            self._forward, self._back = spectral_transform(self.sigma, question.get("mode", "normal"), part)
        self._factors = self.explicit and not self.is_svd and A.factor_seconds <= seconds
        countable = (
            self._factors and self.hermitian and _COUNTS * A.factor_seconds <= seconds and not np.imag(self.sigma or 0)
        )
        self.counts = countable and sparse.issparse(A.entries) and "Y" not in question.given and self.which != "BE"
        self.counts = self.counts and (mass is None or negative_eigenvalues(mass.entries) == 0)
        scalable = self._factors and not self.hermitian and mass is None and "Y" not in question.given
        self.similar = nearer_to_symmetric(A.entries) if scalable else None
        self.spectrum = self._decompose(seconds / 4 if self.counts else seconds) if self.explicit else None
        self.name = "a dense decomposition"
        if self.spectrum is None:
            self.name = "residuals and " + ("an inertia count" if self.counts else "a search for missed values")

    @property
    def description(self) -> str:
        return f"Judged by {self.name}: the values must be those asked for, to {self._goal:.0e}."

    def wanted_values(self) -> Array | None:
        if self.spectrum is None:
            return None
        return self.spectrum[wanted(self.which, self._ranked(self.spectrum), self._question.k, real=self._real)]

    def _ranked(self, values: Array) -> Array:
        """As `which` sees them. A value that is sigma itself is moved by a rounding, since it has no image."""
        return self._forward(
            values if self.sigma is None else np.where(values == self.sigma, values + self._noise, values)
        )

    def _decompose(self, seconds: float) -> Array | None:
        """All the finite eigenvalues, or None if that would take too long."""
        entries, constraints = self._A.entries if self.similar is None else self.similar, self._question.get("Y")
        task = ("eigh" if self._mass or self.is_svd else "eigvalsh") if self.hermitian else "eigvals"
        if limits.dense_seconds(task, entries) > seconds:
            return None
        A, M = dense(entries), None if self._mass is None else dense(self.mass_entries)
        if self.is_svd:
            return np.asarray(linalg.svdvals(A))
        if constraints is not None:
            free = linalg.null_space((constraints if M is None else M @ constraints).conj().T)
            A, M = free.conj().T @ A @ free, None if M is None else free.conj().T @ M @ free
        # In another order, so that a trial with a dense solver does not share the reference's rounding errors.
        order = np.random.default_rng(0).permutation(len(A))
        A, M = A[np.ix_(order, order)], None if M is None else M[np.ix_(order, order)]
        if M is None:
            return np.asarray(linalg.eigvalsh(A) if self.hermitian else linalg.eigvals(A))
        # Each reduction to a standard problem is exact at one end of the spectrum.
        inverted = self.sigma is not None or self.which in ("SM", "SR")
        for invert in (inverted, not inverted) if self.hermitian else ():
            with contextlib.suppress(linalg.LinAlgError):
                below = -1e-6 * self.scale
                return _reciprocals(linalg.eigvalsh(M, A - below * M), below) if invert else linalg.eigvalsh(A, M)
        if limits.dense_seconds("qz", A) <= seconds:
            values = linalg.eigvals(A, M)
            return np.asarray(values[abs(values) < self.scale / (limits.ROUNDINGS * DOUBLE_EPS)])
        with contextlib.suppress(linalg.LinAlgError):
            shift = np.real(self.sigma or 0) - 1e-6 * self.scale
            return (
                _reciprocals(linalg.eigvals(linalg.solve(A - shift * M, M)), shift)
                if inverted
                else linalg.eigvals(linalg.solve(M, A))
            )
        return None

    def judge(self, variables: dict[str, Any], products: int) -> Judgement:
        values, vectors = (np.asarray(variables[name]) for name in ("values", "vectors"))
        values, vectors = (each.astype(np.result_type(each, float)) for each in (values, vectors))
        if len(values) != self._question.k:
            return Judgement(math.inf, f"{len(values)} values")
        vectors = vectors / np.linalg.norm(vectors, axis=0)
        if not (np.isfinite(values).all() and np.isfinite(vectors).all()):
            return Judgement(math.inf, "NaN or Inf")
        sizes = abs(values) + self._noise / self._goal
        residuals, flaw = self._residuals(values, vectors)
        error = residual = float((residuals / sizes).max())
        if self.spectrum is not None:
            error = self._distance(values)
            flaw = "other values" if error > limits.LOOSEST else "the values are off" if error > self._goal else flaw
        elif not flaw and error > (math.sqrt(self._goal) / limits.SLACK if self.hermitian else self._goal):
            flaw = "the values are off"  # a Hermitian problem's error is of the order of the square
        elif not flaw:
            steps = max(products, _LEAST_SEARCH)
            if not self.hermitian and (error := (self._error_bars(values, 3 * steps) / sizes).max()) > self._goal:
                return Judgement(float(error), "the values are too sensitive", residual)
            margin = 2 * float((residuals + self._goal * sizes)[self._merit(values).argmin()])
            missed = self._count_missed(values.real, margin) if self.counts else None
            if missed is None:
                self.name = "residuals and a search for missed values"
                missed = self._search(values, vectors, steps)
            error, flaw = (math.nan, "a value is missed") if missed else (error, "")
        return Judgement(float(error), flaw, residual)

    def _merit(self, values: Array) -> Array:
        return merit(self.which, self._ranked(values), real=self._real)

    def _residuals(self, values: Array, vectors: Array) -> tuple[Array, str]:
        """Each pair's, in the units of its value; and what is wrong with the vectors."""
        images = self._A.operator @ vectors
        weighed = vectors if self._mass is None else self._mass.operator @ vectors
        if self.is_svd:
            left = np.linalg.norm(images, axis=0)
            misfits = np.linalg.norm(self._A.operator.H @ images - vectors * values**2, axis=0)
            residuals = abs(left - values) + np.minimum(misfits / np.maximum(values, self._noise), left + values)
        else:
            misfit = images - weighed * values
            if (Y := self._question.get("Y")) is not None:
                held = Y if self._mass is None else self._mass.operator @ Y
                misfit -= held @ linalg.lstsq(held, misfit)[0]
            residuals = np.linalg.norm(misfit, axis=0) / np.linalg.norm(weighed, axis=0)
        allowed = max(limits.VECTOR_RESIDUAL, self._goal) * abs(values) + max(
            1e3 * self._noise, self._goal * abs(values).max()
        )
        if not (residuals <= allowed).all():
            return residuals, "the vectors are off"
        # Pairs that repeat one vector would pass for copies of its value.
        least = _ORTHONORMAL if self.hermitian and self._mass is None else math.sqrt(DOUBLE_EPS)
        alike = abs(values[:, None] - values) <= 2 * (self._goal * abs(values) + self._noise)
        groups = [vectors] if self.hermitian else [vectors[:, each] for each in alike]
        return residuals, "the vectors overlap" * any(linalg.svdvals(each)[-1] < least for each in groups)

    def _error_bars(self, values: Array, steps: int) -> Array:
        """Far from normality a small residual proves nothing, so compute the values again, with other roundings."""
        bars = recompute(self._for_search, values, steps=steps, eps=DOUBLE_EPS, tolerance=self._goal / 1e3).bars
        if np.isnan(bars).any():
            raise NotImplementedError("a second computation did not converge")
        return bars

    def _distance(self, values: Array) -> float:
        """From the wanted values, each used once. Of those that tie for the last place, any will do."""
        best = self.wanted_values()
        assert best is not None
        assert self.spectrum is not None
        if len(best) < len(values):
            return math.inf
        pool, optional = best, np.zeros(len(best), bool)
        if self.which != "BE":
            merits, last = self._merit(self.spectrum), self._merit(best)[-1]
            ties = abs(merits - last) <= 1e-9 * abs(last) + self._noise * (self.sigma is None)
            pool, optional = self.spectrum[ties | (merits > last)], ties[ties | (merits > last)]
        # A large multiple of the identity must not make all values alike.
        width = max(np.ptp(self.spectrum.real), np.ptp(self.spectrum.imag)) or math.inf
        errors = abs(values[:, None] - pool) / (np.minimum(abs(pool), 2 * width) + self._noise / self._goal)
        costs = np.sqrt(errors) - 2 * len(values) * np.sqrt(errors.max()) * ~optional
        return float(errors[linear_sum_assignment(costs)].max())

    def below(self, value: float) -> int | None:
        """How many eigenvalues are less than this one."""
        self._question.clock.check()
        return negative_eigenvalues(shifted(self._A.entries, value, self.mass_entries))

    def _count_missed(self, values: Array, margin: float) -> bool | None:
        """Whether more eigenvalues outrank the last returned one, by more than the margin, than were returned."""
        last = values[self._merit(values).argmin()]
        level = self._merit(np.array([last - margin, last + margin])).max()
        edges = [*self._back(np.array([level, -level])), *[self.sigma] * (self.sigma is not None)]
        edges = sorted(float(edge) for edge in np.real(edges) if math.isfinite(edge))
        reach = max(map(abs, edges)) + margin
        total = 0
        for low, high in pairwise([-math.inf, *edges, math.inf]):
            inside = (max(low, -3 * reach) + min(high, 3 * reach)) / 2
            if low < high and self._merit(np.array([inside]))[0] > level:
                fewer = 0 if low == -math.inf else self.below(low)
                more = self._A.shape[0] if high == math.inf else self.below(high)
                if fewer is None or more is None:
                    return None
                total += more - fewer
        return bool(total > (self._merit(values) > level).sum())

    def _search(self, values: Array, vectors: Array, steps: int) -> bool:
        problem = self._for_search
        if self.is_svd:
            values, vectors = (
                values**2,
                vectors if problem.vectors.length == len(vectors) else self._A.operator @ vectors,
            )
        values = values.real if self.hermitian else values
        precision, options = precision_of("float64"), {"tolerance": self._goal, "gain": self.scale}
        found, _ = search_for_missed(problem, values, vectors, precision, steps=steps, shifted=True, **options)
        return found.missed is not None

    @cached_property
    def _for_search(self) -> Eigenproblem:
        """With an operator whose outer eigenvalues are the wanted ones."""
        question, A, mass, which, sigma = self._question, self._A.operator, self._mass, self.which, self.sigma
        weigh: Callable[[Array], Array] = np.asarray if mass is None else mass.operator.matvec
        transforms: tuple[Any, Any] = (np.asarray, np.asarray)
        if which == "SM" and sigma is None and self._factors:
            which, sigma = "LM", -limits.ROUNDINGS * self._noise
        if self.is_svd:
            solve, weigh = (A.rmatvec, A.matvec) if A.shape[0] >= A.shape[1] else (A.matvec, A.rmatvec)
            which = which[0] + "R"
        elif (
            sigma is not None
            and self._factors
            and question.get("mode", "normal") == "normal"
            and not (self._real and sigma.imag)
        ):
            solve = inverse(shifted(self._A.entries, sigma, self.mass_entries))
            transforms = spectral_transform(sigma, "normal", None)
        elif sigma is not None and "OPinv" in question.given and question.get("mode", "normal") == "normal":
            solve = aslinearoperator(question.given["OPinv"]).matvec  # the residuals have been checked without it
            transforms = spectral_transform(sigma, "normal", None)
        elif sigma is None and "Minv" in question.given:
            solve, weigh = aslinearoperator(question.given["Minv"]).matvec, A.matvec
        elif sigma is None and (mass is None or mass.factor_seconds < question.clock.left):
            solve, weigh = np.asarray if mass is None else inverse(mass.entries), A.matvec
        else:
            raise NotImplementedError("a search for missed values needs an inverse")

        def apply(vector: Array) -> Array:
            question.clock.check()
            return np.asarray(solve(weigh(vector)))

        operator, vectors = Operand("A", apply), Vectors(min(A.shape), not self._real)
        inner = Operand("M", mass.operator.matvec) if mass and self.hermitian else None
        return Eigenproblem(
            vectors, operator, inner, self.hermitian, which, operator, inner, *transforms, constraints=question.get("Y")
        )


def _reciprocals(values: Array, shift: float) -> Array:
    """From the eigenvalues of inv(A - shift M) M to the finite ones of the pencil."""
    finite: Array = shift + 1 / values[abs(values) > limits.ROUNDINGS * DOUBLE_EPS * abs(values).max()]
    return finite
