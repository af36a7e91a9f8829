"""Whether an operator is what a Krylov method takes it for. Each check gives a relative defect."""

import math

import numpy as np

from ..conditioning.arrays import Array
from .results import OperatorResult
from .vectors import Apply, Vectors


def inconsistency(apply: Apply, vectors: Vectors, images: Vectors, *, limit: float, real: bool) -> OperatorResult:
    """Measure how far the operator is from repeatable and linear, in four products, or five if it is complex.

    A defect under ``limit`` counts as rounding. With ``real``, the operator need be linear over the reals only.
    """
    u, v = vectors.random(), vectors.random()
    first, other, again = apply(u), apply(v), apply(u)
    size = max(images.norm(first), images.norm(other)) or math.inf
    factors = (-0.75, 0.6 - 0.8j) if vectors.dtype.kind == "c" else (-0.75,)
    defects = [images.norm(apply(u + factor * v) - first - factor * other) / size for factor in factors]
    noise, defect = images.norm(again - first) / size, defects[0 if real else -1]
    return OperatorResult(noise, defect, real_linear=bool(max(noise, defects[0]) < limit < defect))


def asymmetry(apply: Apply, adjoint: Apply, vectors: Vectors, images: Vectors, *, real_part: bool = False) -> float:
    """``|<u, A v> - <A^H u, v>|`` against its usual size, which estimates a ratio of Frobenius norms. Two products."""
    u, v = images.random(), vectors.random()
    forward, backward = apply(v), adjoint(u)
    # The entries of a random vector are of order 1, so its product with w is of the order of ||w||.
    size = max(images.norm(forward), vectors.norm(backward)) or math.inf
    difference = images.dot(u, forward) - vectors.dot(backward, v)
    return abs(difference.real if real_part else difference) / size


def typical_gain(apply: Apply, vectors: Vectors) -> float:
    """The root mean square of a square operator's singular values, roughly. One product."""
    probe = vectors.random()
    return vectors.norm(apply(probe)) / vectors.norm(probe)


def constant_null_vector(apply: Apply, vectors: Vectors, rounding: float) -> OperatorResult:
    """Test whether the constant vector is a null vector. ``rounding`` is eps times the operator's typical gain."""
    ones = np.ones(vectors.length, vectors.dtype)
    is_null = vectors.norm(apply(ones)) < 10 * rounding * vectors.norm(ones)
    return OperatorResult(constant_null_vector=bool(is_null))


def scaling(column_norms: Array) -> OperatorResult:
    """Compare the longest column with the shortest that is not zero."""
    used = column_norms[column_norms > 0]
    return OperatorResult(scaling=used.max() / used.min() if len(used) else None)
