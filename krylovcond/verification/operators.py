"""Whether an operator is what a Krylov method takes it for. Each check gives a relative defect."""

import math

from .vectors import Apply, Vectors


def inconsistency(apply: Apply, vectors: Vectors, images: Vectors) -> tuple[float, float]:
    """How far two products with one vector differ, and how far the operator is from linear. Four products."""
    u, v = vectors.random(), vectors.random()
    first, other, again = apply(u), apply(v), apply(u)
    factor = 0.6 - 0.8j if vectors.dtype.kind == "c" else -0.75
    combined = apply(u + factor * v)
    size = max(images.norm(first), images.norm(other)) or math.inf
    return images.norm(again - first) / size, images.norm(combined - first - factor * other) / size


def asymmetry(apply: Apply, adjoint: Apply, vectors: Vectors, images: Vectors) -> float:
    """``|<u, A v> - <A^H u, v>|`` against its usual size, which estimates a ratio of Frobenius norms. Two products."""
    u, v = images.random(), vectors.random()
    forward, backward = apply(v), adjoint(u)
    # The entries of a random vector are of order 1, so its product with w is of the order of ||w||.
    size = max(images.norm(forward), vectors.norm(backward)) or math.inf
    return abs(images.dot(u, forward) - vectors.dot(backward, v)) / size


def typical_gain(apply: Apply, vectors: Vectors) -> float:
    """The root mean square of a square operator's singular values, roughly. One product."""
    probe = vectors.random()
    return vectors.norm(apply(probe)) / vectors.norm(probe)
