"""Prove that an eigenvalue was missed: iterate from a random vector on the operator less the returned vectors."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..conditioning.arrays import Array
from ..conditioning.precision import Precision
from .eigenpairs import eigenvalue_conditions, smallest_gain
from .eigenproblem import Eigenproblem
from .krylov_schur import KrylovSchur
from .ranking import merit
from .results import SearchResult
from .vectors import Apply, Vectors

_GROWTH = 1.6  # of the step count, between two looks at the Ritz values
_SETTLING = 4  # times the allowed steps, once a miss is in sight
_CLUSTER = 0.05  # of the distance to the value that it displaces


class Miss(NamedTuple):
    value: complex  # the missed one is at least as wanted; for a Hermitian operator that is a bound
    error: float  # the distance from it to some eigenvalue, at most


def search_for_missed(
    problem: Eigenproblem,
    values: Array,
    returned: Array | None,
    precision: Precision,
    *,
    tolerance: float,
    steps: int,
    gain: float,
    shifted: bool,
) -> tuple[SearchResult, Array]:
    """Look for an eigenvalue that is more wanted than one of those returned. Also give the outer Ritz values seen.

    ``tolerance`` is the solver's relative one, ``steps`` are those allowed, ``gain`` is the size of the matrix or NaN,
    and ``shifted`` says that the solver was given a shift.
    """
    assert problem.operator is not None
    vectors, rivals = problem.vectors, problem.forward(values)
    if returned is None:  # with nothing to deflate, only a value beyond the best returned one proves a miss
        best = merit(problem.which, rivals, real=vectors.dtype.kind == "f").argmax()
        returned, rivals = np.zeros((vectors.length, 0)), rivals[[best]]
    elif problem.threshold is not None:
        rivals = problem.forward(np.array([problem.threshold]))
    # A complex shift leaves a Hermitian problem with an operator that is only normal.
    hermitian = problem.hermitian and not np.imag(rivals).any()
    if problem.constraints is not None:
        returned = np.column_stack([returned, problem.constraints])
    weigh = None if problem.inner is None else problem.inner.apply
    search = Search(problem.operator.apply, weigh, vectors, problem.which, precision.eps, tolerance)
    miss = search.run(returned, rivals, steps, hermitian=hermitian)
    if miss is None:
        return SearchResult(search.steps), np.array(search.seen)
    return _described(miss, search.steps, problem, values, precision, gain, shifted), np.array(search.seen)


def _described(
    miss: Miss, steps: int, problem: Eigenproblem, values: Array, precision: Precision, gain: float, shifted: bool
) -> SearchResult:
    """Put a miss in the terms of the user's problem, and say whether it is a zero or a copy of a returned value."""
    real = problem.vectors.dtype.kind == "f"
    if problem.threshold is not None:  # it is the least wanted value, whatever lies beyond it
        merits = merit(problem.which, problem.forward(np.append(values, problem.threshold)), real=real)
        values = np.append(problem.threshold, values[merits[:-1] > merits[-1]])
    transformed, found = problem.forward(values), complex(problem.back(np.array([miss.value]))[0])
    if problem.which == "BE":
        weakest = int(np.argsort(transformed)[len(values) // 2 - (miss.value.real < np.median(transformed))])
    else:
        weakest = int(merit(problem.which, transformed, real=real).argmin())
    # The search sees only the deflated operator, but the whole matrix's rounding parts copies: of 0, or near a pole.
    if abs(found - values[weakest]) < 100 * precision.eps * np.fmax(gain, np.abs(values).max()):
        return SearchResult(steps)
    distances, lead = np.abs(transformed - miss.value), abs(transformed[weakest] - miss.value)
    is_zero = not shifted and abs(miss.value) <= min(miss.error, lead) + precision.lost * lead
    is_copy = not is_zero and distances.min() <= min(miss.error, lead / 2) + _CLUSTER * lead
    return SearchResult(
        steps,
        missed=problem.shown(np.array(found.real)).item(),
        outranked=problem.shown(values[weakest].real).item(),
        threshold=problem.threshold,
        missed_imaginary=None if problem.hermitian else found.imag,
        missed_zero=bool(is_zero),
        missed_copy=problem.shown(values[distances.argmin()].real).item() if is_copy else None,
    )


@dataclass
class Search:
    operator: Apply
    weigh: Apply | None  # the inner product's matrix
    vectors: Vectors
    which: str
    eps: float  # of the solver, whose products these are
    tolerance: float  # the relative one that the solver was given
    steps: int = 0  # products taken
    seen: tuple[complex, ...] = ()

    def run(self, returned: Array, values: Array, allowed: int, *, hermitian: bool) -> Miss | None:
        """``returned`` holds the vectors as columns, and ``values`` the operator's eigenvalues for them."""
        self._deflate(returned)
        self._values, self._real = values, self.vectors.dtype.kind == "f"
        room = self.vectors.total(self.vectors.length) - self._known.shape[1]
        if room <= 0:
            return None
        self._coupling: float | None = None
        return self._lanczos(allowed, room) if hermitian else self._arnoldi(allowed, room)

    def _deflate(self, returned: Array) -> None:
        if self.vectors.dtype.kind == "f" and np.iscomplexobj(returned):
            returned = np.column_stack([returned.real, returned.imag])
        known = returned.astype(self.vectors.dtype)
        duals = known if self.weigh is None or not known.size else np.column_stack([self.weigh(x) for x in known.T])
        for _ in range(2 if known.shape[1] else 0):  # the second pass mends the first's rounding
            squares, rotation = np.linalg.eigh(self.vectors.gram(known, duals))
            independent = squares > 1e-13 * squares[-1]
            mixing = rotation[:, independent] / np.sqrt(squares[independent])
            known = known @ mixing
            duals = known if self.weigh is None else duals @ mixing
        self._known = np.asfortranarray(known)
        self._duals = self._known if self.weigh is None else np.asfortranarray(duals)

    def _outside(self, vector: Array) -> Array:
        outside: Array = vector - self._known @ self.vectors.gram(self._duals, vector)
        return outside

    def _norm(self, vector: Array) -> tuple[float, Array]:
        if self.weigh is None:
            return self.vectors.norm(vector), vector
        dual = self.weigh(vector)
        return math.sqrt(max(self.vectors.dot(vector, dual).real, 0.0)), dual

    def _product(self, vector: Array) -> Array:
        self.steps += 1
        return self.operator(vector)

    def _start(self) -> Array:
        return self._outside(self._outside(self.vectors.random()))

    def _excess(self, which: str, candidates: Array, scale: float, rivals: Array | None = None) -> Array:
        """By how much each outranks the least wanted of the returned values, beyond what errors can explain."""
        rivals = self._values if rivals is None else rivals
        weakest = rivals[merit(which, rivals, real=self._real).argmin()]
        rounding = 100 * self.eps * max(scale, abs(weakest)) + max(2 * self.tolerance, self.eps**0.5) * abs(weakest)
        lead = merit(which, candidates, real=self._real) - merit(which, weakest, real=self._real) - rounding
        if self._coupling is None and (lead > 0).any():  # it costs k products, so it waits until it matters
            leaks = (self._norm(self._outside(self._outside(self.operator(x))))[0] for x in self._known.T)
            self._coupling = math.hypot(*leaks)
        excess: Array = lead - 2 * (self._coupling or 0.0)
        return excess

    def _lanczos(self, allowed: int, room: int) -> Miss | None:
        """Plain Lanczos, in three vectors. Its Ritz values stay inside the spectrum though it loses orthogonality."""
        alphas: list[float] = []
        betas: list[float] = []
        residual, look, scale = self._start(), 8, 0.0
        previous = np.zeros_like(residual)
        beta, dual = self._norm(residual)
        miss = None
        while beta > 0:
            vector = residual * (1 / beta)
            dual = vector if self.weigh is None else dual * (1 / beta)
            residual = self._product(vector) - beta * previous
            alphas.append(self.vectors.dot(dual, residual).real)
            residual, previous = self._outside(residual - alphas[-1] * vector), vector
            beta, dual = self._norm(residual)
            # After cancellation, one pass lets the known vectors grow back from rounding.
            if beta < max(abs(alphas[-1]), 1e-3 * np.abs(self._values).max(initial=0)) or room <= allowed:
                residual = self._outside(residual)
                beta, dual = self._norm(residual)
            betas.append(beta)
            scale = max(scale, abs(alphas[-1]), beta)
            if not math.isfinite(alphas[-1] + beta):
                return miss
            last = beta <= 100 * self.eps * scale or room == 1 or self.steps >= allowed * (_SETTLING if miss else 1)
            if last or self.steps >= look:
                look = int(self.steps * _GROWTH) + 1
                miss = self._judge_tridiagonal(np.array(alphas), np.array(betas), scale)
                # Once it is proved, go on until the value is known well enough to tell the cause.
                if last or (miss and miss.error < 1e-3 * float(np.abs(self._values - miss.value).max())):
                    break
        return miss

    def _judge_tridiagonal(self, alpha: Array, beta: Array, scale: float) -> Miss | None:
        unit, size = scale or 1.0, len(alpha)

        def ritz(index: int) -> Miss:
            value, vector = eigh_tridiagonal(alpha / unit, beta[:-1] / unit, select="i", select_range=(index, index))
            return Miss(unit * float(value[0]), float(abs(beta[-1] * vector[-1, 0])))

        low, high = ritz(0), ritz(size - 1)
        self.seen = low.value, high.value
        if self.which == "BE":
            ordered, half = np.sort(self._values.real), len(self._values) // 2
            contests = [("SA", low, ordered[:half]), ("LA", high, ordered[half:])]
        elif self.which == "SM":
            # An inner Ritz value may lie in a gap; but ||A y|| for a unit y bounds the smallest modulus.
            bound = smallest_gain(alpha, beta)
            nearest = min(low, high, key=lambda end: abs(end.value))
            located = abs(nearest.value) + nearest.error
            inner = Miss(bound, 2 * bound) if bound < abs(nearest.value) else Miss(nearest.value, nearest.error)
            proved = self._excess("SM", np.array([min(bound, located)]), scale)[0] > 0
            return inner if proved else None
        else:
            contests = [(self.which, end, self._values) for end in (high, low)]
        leads = [
            (self._excess(which, np.array([end.value]), scale, rivals)[0], end)
            for which, end, rivals in contests
            if len(rivals)
        ]
        lead, end = max(leads, key=lambda pair: pair[0])
        return end if lead > 0 else None

    def _arnoldi(self, allowed: int, room: int) -> Miss | None:
        """A Ritz value of a non-normal operator proves nothing until its residual is tiny."""
        width, in_sight = min(room, max(20, len(self._values))), False
        process = KrylovSchur(self._product, self.vectors, self._start(), width, self.eps)
        while self.steps < allowed * (_SETTLING if in_sight else 1):
            more = process.extend(self._outside) and width < room
            projected = process.projected[: process.count + 1, : process.count]
            if not np.isfinite(projected).all():
                return None
            scale, in_sight, self.seen = float(np.abs(projected).max()), False, tuple(process.values)
            if (self._excess(self.which, process.values, scale) > 0).any():
                values, conditions, right = eigenvalue_conditions(projected[:-1])
                excess, residuals = self._excess(self.which, values, scale), np.abs(projected[-1] @ right)
                errors = conditions * (residuals + self.eps * scale + (self._coupling or 0.0))
                proved = (excess > 10 * errors) & (residuals <= self.eps**0.6 * scale)
                if proved.any():
                    best = int(np.where(proved, excess, -np.inf).argmax())
                    return Miss(complex(values[best]), float(errors[best]))
                in_sight = bool((excess > residuals).any())
            if not (more and process.restart(partial(merit, self.which, real=self._real))):
                break
        return None
