"""Solve one least squares projection accurately, whatever the scale of the data."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from .arrays import Array, largest_parts, times_power_of_two
from .compensated import compensated_residual
from .orthogonalize import dependence_floor, orthonormalize, project_out
from .space import Space

# Below this relative residual, plain double precision leaves fewer than ten digits of it.
_REFINE_BELOW = 1e-6


@dataclass(frozen=True)
class Projection:
    """``V = 2**basis_exponent * q @ triangle * column_scales``; ``b = 2**vector_exponent * (q @ y + r)``."""

    space: Space
    q: Array
    triangle: Array | None  # unit columns; None when V is rank deficient
    column_scales: Array
    basis_exponent: int
    vector_exponent: int
    coordinates: Array  # y
    residual: Array  # r
    residual_norm: float


def project(space: Space, basis: Array, vector: Array) -> Projection:
    """Project the one column ``vector`` on the span of ``basis``."""
    exponents, vector_exponent = _exponents(basis), int(_exponents(vector)[0])
    basis, vector = times_power_of_two(basis, -exponents), times_power_of_two(vector, -vector_exponent)
    q, triangle = np.linalg.qr(basis) if space.euclidean and space.device is None else orthonormalize(space, basis)
    norms = np.linalg.norm(triangle, axis=0)
    unit_triangle = triangle / np.where(norms > 0, norms, 1.0)

    length, count = basis.shape
    floor = dependence_floor(length)
    directions, singular_values, _ = np.linalg.svd(unit_triangle)
    rank = int(np.count_nonzero(singular_values > floor * singular_values.max(initial=0.0)))
    if rank < count:
        q = q @ directions[:, :rank]

    def weight(coordinates: Array) -> float:
        """The size of the terms that cancel in b - Vx, which sets the rounding error of r."""
        solved = solve_triangular(unit_triangle, coordinates) if rank == count else coordinates
        return float(np.linalg.norm(solved))

    coordinates, residual, (residual_norm,) = project_out(space, q, vector)
    noise = floor * weight(coordinates) if rank < count else 0.0
    if 0 < count == rank and residual_norm < _REFINE_BELOW * weight(coordinates):
        exact = compensated_residual(vector[:, 0], basis, solve_triangular(triangle, coordinates[:, 0]))
        correction, residual, (residual_norm,) = project_out(space, q, exact[:, None])
        noise = 4 * floor * weight(correction)
    if rank == length or residual_norm <= noise:
        residual, residual_norm = np.zeros_like(residual), 0.0

    basis_exponent = int(exponents.max()) if count else 0
    return Projection(
        space,
        q,
        unit_triangle if rank == count else None,
        np.ldexp(norms, exponents - basis_exponent),
        basis_exponent,
        vector_exponent,
        coordinates[:, 0],
        residual[:, 0],
        float(residual_norm),
    )


def _exponents(block: Array) -> Array:
    exponents: Array = np.frexp(largest_parts(block))[1]
    return exponents
