"""Test a factorization by the equation that defines it: step j has b = V h + beta v, with v a unit vector normal to V.

b is a column in Gram-Schmidt, and A times the newest vector in Lanczos and Arnoldi. The tests of one step need only
inner products, so they take the loop's own vectors or their `Coordinates` alike.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ..conditioning.arrays import Array, in_double, spectral_norm
from ..conditioning.orthogonalize import orthonormalize
from ..conditioning.space import Space

_PARTS = 10  # in which the vectors b come: few enough for matrix products to pay, and each small beside the basis


class Coordinates(NamedTuple):
    """A factorization in an orthonormal basis of its span. Every later test costs nothing in n.

    The last row holds the norm of each b outside that span. Columns that hold NaN or Inf are NaN here.
    """

    basis: Array
    vectors: Array
    norms: Array  # of the basis's columns
    cosines: Array  # between them


def coordinates(space: Space, basis: Array, vectors: Callable[[slice], Array], count: int) -> Coordinates:
    """``vectors`` gives some of the ``count`` vectors b, so that they are never all held at once."""
    units = np.array(basis, complex if basis.dtype.kind == "c" else float, order="F")
    norms = space.norms(units)
    finite = np.isfinite(norms)
    units[:, ~finite] = 0
    units /= np.where(finite & (norms > 0), norms, 1.0)
    if space.euclidean and space.comm is None:
        q, triangle = qr(units, mode="economic", overwrite_a=True, check_finite=False)
    else:
        q, triangle = orthonormalize(space, units)
    parts = [np.zeros((len(triangle) + 1, 0))]
    width = max(1, count // _PARTS)
    for start in range(0, count, width):
        block = in_double(vectors(slice(start, min(count, start + width))))
        inside = space.gram(q, block)
        outside = inside.T @ q.T
        outside -= block.T
        parts.append(np.vstack([inside, space.norms(outside.T)]))
    triangle = np.where(finite, np.vstack([triangle, np.zeros(len(norms))]), math.nan)
    return Coordinates(triangle * norms, np.hstack(parts), norms, triangle.conj().T @ triangle)


def direction_error(space: Space, residual: Array, result: Array) -> float:
    """The sine of the angle between a step's true residual and what the loop made of it. Both are single columns."""
    pair = in_double(np.hstack([residual, result]))
    norms = space.norms(pair)
    if not norms.all():
        return float(norms.any())
    true, made = np.hsplit(pair / norms, 2)
    return float(space.norms(made - true * space.gram(true, made))[0])


def equation_error(space: Space, basis: Array, vector: Array, coefficients: Array) -> float:
    """||b - V h||, where ``basis`` and ``coefficients`` include the new vector and its beta."""
    used = np.flatnonzero(coefficients)  # few in Lanczos, and an unused vector may hold NaN
    error = float(space.norms(vector - basis[:, used] @ coefficients[used, None])[0])
    return math.inf if math.isnan(error) else error


def departures(found: Coordinates) -> Array:
    """||I - V^H V|| in the Frobenius norm, for the first 0, 1, 2 ... vectors. A zero vector counts as absent."""
    squares = 2 * (np.abs(np.triu(found.cosines, 1)) ** 2).sum(axis=0) + (found.norms**2 - (found.norms > 0)) ** 2
    norms: Array = np.sqrt(np.concatenate([[0.0], np.cumsum(squares)]))
    return norms


def orthogonality_error(found: Coordinates) -> float:
    """||I - V^H V|| in the 2-norm, or NaN if V is not finite. A zero vector counts as absent."""
    basis = found.basis[:, found.norms != 0]
    if not basis.size or not np.isfinite(basis).all():
        return math.nan
    values = np.linalg.svd(basis, compute_uv=False).tolist()
    return float(max(len(values) < basis.shape[1], *(abs(1 - value) * (1 + value) for value in values)))


def columns_condition(found: Coordinates) -> float:
    """The condition number of the vectors b, or NaN if their parts outside the span could change it by a percent."""
    inside, outside = found.vectors[:-1], found.vectors[-1]
    if not 0 < inside.shape[1] <= len(inside) or not np.isfinite(found.vectors).all():
        return math.nan
    values: list[float] = np.linalg.svd(inside, compute_uv=False).tolist()
    return values[0] / values[-1] if 7 * spectral_norm(outside) < values[-1] else math.nan


def largest_gain(found: Coordinates) -> float:
    """The largest ||A v|| / ||v|| of a Krylov run."""
    gains = np.array([spectral_norm(column) for column in found.vectors.T]) / found.norms[: found.vectors.shape[1]]
    return float(gains[np.isfinite(gains)].max(initial=0.0))


def asymmetries(found: Coordinates) -> Array:
    """The largest |<u, A v> - <A u, v>| among the unit vectors up to each step's, however the loop made them."""
    count = found.vectors.shape[1]
    norms = found.norms[:count]
    projected = (found.basis[:, :count] / norms).conj().T @ (found.vectors / norms)
    differences = np.triu(np.abs(projected - projected.conj().T))
    largest: Array = np.maximum.accumulate(np.where(np.isfinite(differences), differences, 0.0).max(axis=0, initial=0))
    return largest


def reaches(found: Coordinates, tolerance: float, gain: float) -> list[int]:
    """For each b, the last vector that it needs, if ``tolerance`` times its norm or the ``gain`` may be left over.

    A b that lies outside the span, or is not finite, gets the number of vectors.
    """
    scales = np.maximum([spectral_norm(column) for column in found.vectors.T], gain)
    squares = np.abs(found.vectors / np.where(scales > 0, scales, 1.0)) ** 2
    needed = ~(np.cumsum(squares[::-1], axis=0) <= tolerance**2)
    return list(np.where(needed[0], len(found.norms), needed.sum(axis=0) - 1).tolist())
