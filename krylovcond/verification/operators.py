"""Whether an operator is what a Krylov method takes it for. Each check gives a relative defect."""

import math
from typing import NamedTuple

from .vectors import Apply, Vectors


class Inconsistency(NamedTuple):
    noise: float  # how far two products with one vector differ
    real_bend: float  # how far the operator is from linear over the reals
    bend: float  # and over the complex numbers, if it acts on them


def inconsistency(apply: Apply, vectors: Vectors, images: Vectors) -> Inconsistency:
    """Four products, and one more for a complex operator."""
    u, v = vectors.random(), vectors.random()
    first, other, again = apply(u), apply(v), apply(u)
    size = max(images.norm(first), images.norm(other)) or math.inf
    factors = (-0.75, 0.6 - 0.8j) if vectors.dtype.kind == "c" else (-0.75,)
    bends = [images.norm(apply(u + factor * v) - first - factor * other) / size for factor in factors]
    return Inconsistency(images.norm(again - first) / size, bends[0], bends[-1])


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
