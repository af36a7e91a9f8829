"""Pick H, T or R out of a result that may also hold eigenvalues, eigenvectors or residuals.

Wrong coefficients must be found too, so one entry that agrees with the basis is enough, and so is the right structure.
"""

from collections.abc import Iterable
from itertools import permutations
from typing import Any

import numpy as np

from .....conditioning.arrays import Array, in_double
from ..values import Block
from .seen import AGREEMENT


def _agree(given: Array, true: Array, scale: float) -> int:
    """How many leading entries have the true size."""
    count = min(len(given), len(true))
    return int((np.abs(np.abs(given[:count]) - np.abs(true[:count])) <= AGREEMENT * scale).sum())


def _is_zero(part: Array, matrix: Array) -> bool:
    return not (np.abs(part) > AGREEMENT * np.abs(matrix).max()).any()


def _is_unitary(matrix: Array) -> bool:
    corner = in_double(matrix[:, :3])
    return bool(np.abs(corner.conj().T @ corner - np.eye(corner.shape[1])).max() < AGREEMENT)


def krylov_coefficients(others: Iterable[Array], basis: Block, true: Array | None) -> Any:
    """A matrix, a pair (alphas, betas) or None. ``true`` is the leading corner of V^H A V, if A is known."""
    arrays = [array for array in others if array.size]
    scale = 0.0 if true is None else float(np.abs(true).max())
    ranked = []
    for matrix in arrays:
        if matrix.ndim != 2 or max(abs(size - basis.number) for size in matrix.shape) > 1:
            continue
        upper = matrix if _is_zero(np.tril(matrix, -2), matrix) else matrix.T
        is_garbage = matrix.dtype.kind in "iu" or not np.isfinite(matrix).all()
        # With nothing below its diagonal, it may be what GMRES's rotations have left of H.
        is_rotated = true is None or abs(abs(matrix[0, 0]) - np.linalg.norm(true[:, 0])) < AGREEMENT**2 * scale
        has_form = _is_zero(np.tril(upper, -2), matrix) and (
            matrix.size == 1 or np.tril(upper, -1).any() or not is_rotated
        )
        fits = 0 if true is None else _agree(matrix.diagonal()[:1], true.diagonal(), scale)
        if fits or is_garbage or (has_form and (matrix.size == 1 or not _is_unitary(matrix))):
            ranked.append((fits + has_form, matrix))
    if ranked:
        return max(ranked, key=lambda each: each[0])[1]
    lines = [a.ravel() for a in arrays if a.size in (*a.shape, 1) and a.ndim and -2 <= a.size - basis.number <= 1]
    if len(lines) > 2:
        lines = [line for line in lines if line.dtype.kind not in "iu"] or lines  # the others count something
    pairs = [(alphas, betas) for alphas, betas in permutations(lines, 2) if len(alphas) <= len(betas) + 1]
    if true is None:
        return max(pairs, key=_looks_like_t) if len(lines) == 2 and pairs else None

    def fit(pair: tuple[Array, Array]) -> int:
        below = max(_agree(pair[1][skip:], true.diagonal(-1), scale) for skip in (0, 1))
        return _agree(pair[0], true.diagonal(), scale) + below

    best = max(pairs, key=fit, default=None)
    return best if best is not None and fit(best) else None


def _looks_like_t(pair: tuple[Array, Array]) -> tuple[bool, bool, bool]:
    """Betas are norms, of which a loop may keep one more, a zero, or one fewer."""
    alphas, betas = pair
    return not (betas.real < 0).any(), bool(betas[:1].tolist() == [0]), len(betas) < len(alphas)


def triangular_factor(others: Iterable[Array], basis: Block, columns: Block) -> Array | None:
    """R, if it has a column for each of ``columns``."""
    norm = float(np.linalg.norm(columns.columns[:, 0]))
    for matrix in others:
        if matrix.ndim != 2 or columns.number not in matrix.shape or min(matrix.shape) < basis.number:
            continue
        lower = basis.rows and np.tril(matrix, -1).any() and not np.triu(matrix, 1).any()
        factor = matrix.T if lower else matrix
        fits = _agree(factor[0], np.array([norm]), norm)
        is_triangular = not (np.tril(matrix, -1).any() and np.triu(matrix, 1).any())
        is_inverse = not fits and _agree(factor[0] * norm, np.ones(1), 1.0)
        if factor.shape[1] == columns.number and (fits or is_triangular) and not is_inverse:
            return factor if factor[basis.number :].any() else factor[: basis.number]
    return None


def scale_and_shift(projected: Any, true: Array, numbers: Iterable[Any], *, any_numbers: bool) -> tuple[Any, Any]:
    """(a, b) if the coefficients are those of a A + b I; or else (1, 0).

    Unless ``any_numbers``, a or b must be among the call's ``numbers``, or a be i or -i. Any others are a slip.
    """
    if projected is None:
        return 1, 0
    diagonal = (projected[0] if isinstance(projected, tuple) else projected.diagonal())[: true.shape[1]]
    own = true.diagonal()[: len(diagonal)]
    signed = [sign * number for number in numbers if number and np.isfinite(number) for sign in (1, -1, 1j, -1j)]
    options = [(1, 0), *((1, b) for b in signed), *((a, 0) for a in (1j, -1j, *signed)), *((1 / a, 0) for a in signed)]
    if any_numbers and len(own) > 2 and np.isfinite([own, diagonal]).all():
        options.append(tuple(np.linalg.lstsq(np.column_stack([own, np.ones(len(own))]), diagonal, rcond=None)[0]))
    misses = [np.abs(a * own + b - diagonal).max() for a, b in options]
    best = next((place for place, miss in enumerate(misses) if miss < AGREEMENT**2 * misses[0]), 0)
    return options[best] if misses[0] > AGREEMENT**2 * np.abs(true).max() else (1, 0)
