"""What `check` finds out about a matrix itself: its symmetry, scaling and spectrum."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh, eigvalsh_tridiagonal, svdvals

from ..conditioning.arrays import Array
from ..conditioning.precision import DOUBLE_EPS, precision_of
from ..cure.factors import dense
from .problem import asymmetry, negligible, stored_triangle

_DENSE_WORK = 4e9  # rows x columns x the lesser of them: about a second
_DENSE_ENTRIES = 2e7
_PRODUCT_WORK = 6e8  # entries touched by products: also about a second
_LEAST_PRODUCTS, _MOST_PRODUCTS = 30, 20_000
_SETTLED = 0.01

Symmetry = Literal["symmetric", "hermitian", "complex symmetric", "skew-symmetric", "skew-hermitian", "none"]


class _Ends(NamedTuple):
    """The two ends of a spectrum, and the Lanczos steps that estimated them (0 for a dense decomposition)."""

    low: float
    high: float
    steps: int
    settled: bool


@dataclass(frozen=True)
class Survey:
    """The facts about one matrix. The fields are the keys of the JSON output."""

    shape: tuple[int, int]
    entries: int
    dtype: str
    symmetry: Symmetry
    asymmetry: float | None
    triangle: str | None
    empty_rows: int
    empty_columns: int
    row_scaling: float
    """The largest of the rows' largest entries, over the least that is not zero."""
    column_scaling: float
    eigenvalues: tuple[float, float] | None
    singular_values: tuple[float, float]
    condition: float
    definiteness: str | None
    singular: bool
    lanczos_steps: int
    """0 if the values come from a dense decomposition. Otherwise the true ones may lie further out."""
    settled: bool
    """Whether the second half of those steps moved the estimates by under 1%."""

    @property
    def hermitian(self) -> bool:
        return self.symmetry in ("symmetric", "hermitian")


def is_small(matrix: Any) -> bool:
    """Whether a dense decomposition is quick."""
    size = math.prod(matrix.shape) * (2 if matrix.dtype.kind == "c" else 1)
    return bool(size <= _DENSE_ENTRIES and size * min(matrix.shape) <= _DENSE_WORK)


def affordable_products(matrix: Any) -> int:
    """How many products take about a second. It is a count and not a time, so that the output is reproducible."""
    work = matrix.size + 10 * max(matrix.shape) + 30_000
    return int(np.clip(_PRODUCT_WORK // work, _LEAST_PRODUCTS, _MOST_PRODUCTS))


def rank_tolerance(shape: tuple[int, int], eps: float = DOUBLE_EPS) -> float:
    """A singular value this far below the largest may be the rounding of the entries, or of the decomposition."""
    return max(eps, 2 * math.sqrt(min(shape)) * DOUBLE_EPS)


def survey(matrix: Any) -> Survey:
    shape, magnitudes = matrix.shape, abs(matrix)
    row_sizes, column_sizes = (dense(magnitudes.max(axis=axis)).ravel() for axis in (1, 0))
    symmetry, departure = _symmetry(matrix)
    # A power of 2 changes no digit, and keeps every square in range.
    scale = math.ldexp(1.0, max(math.frexp(row_sizes.max())[1] - 1, -1000))
    unit = matrix.astype(np.result_type(matrix.dtype, float), copy=False) / scale
    hermitian = symmetry in ("symmetric", "hermitian")
    values, singular_ends = (
        _dense_spectrum(unit, hermitian) if is_small(matrix) else _estimated_spectrum(unit, hermitian)
    )

    noise = rank_tolerance(shape, precision_of(matrix.dtype.name).eps) * singular_ends.high
    rank_limit = min(np.count_nonzero(row_sizes), np.count_nonzero(column_sizes))
    constant_is_null = shape[0] >= shape[1] and np.linalg.norm(unit @ np.ones(shape[1])) <= noise * math.sqrt(shape[1])
    singular = bool(singular_ends.low <= noise or rank_limit < min(shape) or constant_is_null)
    return Survey(
        shape,
        int(matrix.count_nonzero() if sparse.issparse(matrix) else np.count_nonzero(matrix)),
        matrix.dtype.name,
        symmetry,
        departure,
        stored_triangle(matrix),
        int(np.count_nonzero(row_sizes == 0)),
        int(np.count_nonzero(column_sizes == 0)),
        _spread(row_sizes),
        _spread(column_sizes),
        values and (values.low * scale, values.high * scale),
        (0.0 if singular else singular_ends.low * scale, singular_ends.high * scale),
        math.inf if singular else singular_ends.high / singular_ends.low,
        values and _definiteness(values, unit.diagonal().real, row_sizes, noise, singular),
        singular,
        singular_ends.steps,
        singular_ends.settled,
    )


def _spread(sizes: Array) -> float:
    return float(sizes.max()) / float(sizes[sizes > 0].min()) if sizes.any() else 1.0


def _symmetry(matrix: Any) -> tuple[Symmetry, float | None]:
    if matrix.shape[0] != matrix.shape[1]:
        return "none", None
    is_complex, adjoint = matrix.dtype.kind == "c", matrix.conj().T
    departure, slack = asymmetry(matrix, adjoint), negligible(matrix)
    if departure <= slack:
        return "hermitian" if is_complex else "symmetric", departure
    if is_complex and asymmetry(matrix, matrix.T) <= slack:
        return "complex symmetric", departure
    if asymmetry(matrix, -adjoint) <= slack:
        return "skew-hermitian" if is_complex else "skew-symmetric", departure
    return "none", departure


def _definiteness(values: _Ends, diagonal: Array, row_sizes: Array, noise: float, singular: bool) -> str:
    """Judge by the diagonal too: it can prove what a short run has not seen, as in a saddle point's zero block."""
    negative, positive = min(values.low, diagonal.min()) < -noise, max(values.high, diagonal.max()) > noise
    if (negative and positive) or (values.steps and ((diagonal == 0) & (row_sizes > 0)).any()):
        return "indefinite"
    return f"{'negative' if negative else 'positive'} {'semidefinite' if singular else 'definite'}"


def _dense_spectrum(unit: Any, hermitian: bool) -> tuple[_Ends | None, _Ends]:
    values = eigvalsh(dense(unit)) if hermitian else svdvals(dense(unit))
    ends, singular_ends = (_Ends(float(each.min()), float(each.max()), 0, True) for each in (values, abs(values)))
    return ends if hermitian else None, singular_ends


def _estimated_spectrum(unit: Any, hermitian: bool) -> tuple[_Ends | None, _Ends]:
    steps = affordable_products(unit)
    values = _ritz_ends(unit.__matmul__, unit.shape[0], steps) if hermitian else None
    if values is not None and not values.low < -1e-12 * values.high < 0:
        low, high = sorted((abs(values.low), abs(values.high)))
        return values, values._replace(low=low, high=high)
    tall = unit if unit.shape[0] >= unit.shape[1] else unit.T
    adjoint = tall.conj().T
    squares = _ritz_ends(lambda vector: adjoint @ (tall @ vector), tall.shape[1], steps // 2)
    # Squaring hides whatever lies below the square root of eps.
    floor = 100 * DOUBLE_EPS * squares.high
    low, high = math.sqrt(max(squares.low, floor)), math.sqrt(max(squares.high, 0.0))
    return values, _Ends(low, high, squares.steps, squares.settled and squares.low > floor)


def _ritz_ends(apply: Callable[[Array], Array], size: int, most: int) -> _Ends:
    """Estimate the extreme eigenvalues by plain Lanczos, which needs only three vectors.

    Its loss of orthogonality repeats Ritz values, but keeps them within the spectrum's range.
    """
    vector, previous = np.random.default_rng(0).standard_normal(size), np.zeros(size)
    vector /= np.linalg.norm(vector)
    alphas: list[float] = []
    betas = [0.0]

    def ends(count: int) -> Array:
        parts = np.array(alphas[:count]), np.array(betas[1:count])
        return np.concatenate([eigvalsh_tridiagonal(*parts, "i", (index, index)) for index in (0, count - 1)])

    for step in range(1, most + 1):
        product = apply(vector) - betas[-1] * previous
        alphas.append(float(np.vdot(vector, product).real))
        product -= alphas[-1] * vector
        betas.append(float(np.linalg.norm(product)))
        invariant = betas[-1] <= DOUBLE_EPS * (abs(alphas[-1]) + betas[-2])
        if invariant or step == most or (step >= 256 and step.bit_count() == 1):
            now = ends(step)
            settled = invariant or bool(np.allclose(ends(step // 2), now, _SETTLED, 10 * DOUBLE_EPS * abs(now).max()))
            if settled or step == most:
                break
        previous, vector = vector, product / betas[-1]
    return _Ends(float(now[0]), float(now[1]), step, settled)
