"""Checks of a linear solve's answer. The iterations are our own, since SciPy's cannot span MPI ranks."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from ..conditioning.arrays import Array
from ..conditioning.precision import Precision
from .operands import Operand, OperatorFailed
from .operators import asymmetry, typical_gain
from .results import OperatorResult, SolutionResult
from .vectors import Apply, Vectors

Done = Callable[[Array, float], bool]  # of a vector, and the norm of the adjoint's product with it
_DENSE_UP_TO = 300
_PROBES = 12
_MOST_INNER_STEPS = 300
_PROMISING = 1e-2  # a vector that the matrix shrinks less than this is no start for a null vector


def true_residual(A: Operand, b: Array, x: Array, images: Vectors, b_norm: float) -> tuple[SolutionResult, Array]:
    """Measure b - A x with one product, and return that vector too."""
    residual = b - A.apply(x)
    return SolutionResult(true_residual=images.norm(residual) / b_norm), residual


def rounding_floor(A: Operand, x: Array, vectors: Vectors, b_norm: float, eps: float) -> SolutionResult:
    """Estimate the relative residual that the rounding of A x alone leaves, which is eps || |A| |x| || / ||b||."""
    if A.entries is None:
        reach = typical_gain(A.apply, vectors) * vectors.norm(x)
    else:
        reach = vectors.norm(A.entries.absolute_product(x))
    return SolutionResult(rounding_floor=eps * reach / b_norm)


def column_norms(A: Operand, images: Vectors) -> Array:
    """Exact where the entries are at hand. Otherwise within a factor of about 2, from products with the adjoint."""
    if A.entries is not None:
        return A.entries.column_norms
    assert A.adjoint is not None
    variance = (2 if images.dtype.kind == "c" else 1) / 3  # of a random vector's entries
    lengths = reduce(np.hypot, (np.abs(A.adjoint(images.random())) for _ in range(_PROBES)))
    norms: Array = lengths / math.sqrt(_PROBES * variance)
    return norms


def scales_of(norms: Array, floor: float) -> Array:
    """One over each column's norm, and 0 for a column so small that it may be rounding error."""
    return np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > floor)


def shrink_by_normal_equations(
    apply: Apply, adjoint: Apply, residual: Array, spaces: tuple[Vectors, Vectors], steps: int, done: Done
) -> Array:
    """CGLS: take the part in the operator's range out of ``residual``."""
    vectors, images = spaces
    direction = gradient = adjoint(residual)
    size = vectors.norm(gradient)
    for _ in range(steps):
        if not size > 0 or done(residual, size):
            break
        image = apply(direction)
        if not (length := images.norm(image)) > 0:
            break
        # The exact minimizer along the image, so that rounding can never make the residual grow.
        residual = residual - images.dot(image / length, residual).real / length * image
        gradient, previous = adjoint(residual), size
        size = vectors.norm(gradient)
        direction = gradient + (size / previous) ** 2 * direction
    return residual


def find_null_vector(
    A: Operand, b: Array, guesses: Sequence[Array], vectors: Vectors, precision: Precision, solver_steps: int
) -> SolutionResult:
    """Look for z with ``A^H z = 0`` to the working precision, starting from the constant and the guesses.

    No x leaves a smaller relative residual than the share of b along such a z.
    """
    hermitian = asymmetry(A.apply, A.apply, vectors, vectors) < precision.orthonormal
    adjoint = A.apply if hermitian else A.adjoint
    if adjoint is None:
        return SolutionResult()
    steps = 500 + 2 * solver_steps if hermitian else 3000 + solver_steps
    norms = column_norms(Operand(A.name, A.apply, adjoint, entries=A.entries), vectors)
    scales, size = scales_of(norms, 0.0), vectors.total(vectors.length)
    gain, limit = vectors.norm(norms) / math.sqrt(size), max(precision.eps, 1e-13)

    def defect(z: Array) -> float:
        """Column by column, so that a column that is merely small does not count."""
        return vectors.norm(scales * adjoint(z)) / (vectors.norm(z) or math.nan)

    def found(z: Array, constant: bool) -> SolutionResult:
        share = abs(vectors.dot(z / vectors.norm(z), b)) / vectors.norm(b)
        return SolutionResult(null_share=share, constant_null_vector=constant)

    ones = np.ones(vectors.length, vectors.dtype)
    if defect(ones) <= limit:
        return found(ones, True)
    if guesses and A.entries is not None and vectors.comm is None and size <= _DENSE_UP_TO:
        z = _outside_the_range(A.entries.dense() * scales, b, limit)
        return found(z, False) if z.any() else SolutionResult(null_share=0.0)

    def done(z: Array, image_norm: float) -> bool:
        length = vectors.norm(z)
        return length < _PROMISING or image_norm < 0.1 * limit * gain * length

    # A solver that diverged leaves nothing promising; b itself takes longer, and shows only a large share.
    for z in [z for z in guesses if defect(z) < _PROMISING] or [b] * bool(guesses):
        z = z / vectors.norm(z)
        if hermitian:
            z = _shrink_hermitian(A.apply, z, vectors, steps, done)
        else:
            z = shrink_by_normal_equations(A.apply, adjoint, z, (vectors, vectors), steps, done)
        if defect(z) <= limit:
            return found(z, False)
    return SolutionResult(null_share=0.0)


def _outside_the_range(matrix: Array, b: Array, limit: float) -> Array:
    """The part of b outside the numerical range. Scaling the rows keeps one that is merely small from counting."""
    norms = np.linalg.norm(matrix, axis=1)
    scales = 1 / np.where(norms > 0, norms, 1.0)
    if not np.isfinite(scaled := scales[:, None] * matrix).all():
        return np.zeros_like(b)
    left, values, _ = np.linalg.svd(scaled)
    null = np.linalg.qr(scales[:, None] * left[:, values <= limit * values[0]])[0]
    outside: Array = null @ (null.conj().T @ b)
    return outside


def _shrink_hermitian(apply: Apply, z: Array, vectors: Vectors, steps: int, done: Done) -> Array:
    """Conjugate gradients on A y = A z, for z - y. It takes about the square root as many steps as CGLS."""
    direction = residual = apply(z)
    square = vectors.dot(residual, residual).real
    for _ in range(steps):
        image = apply(direction)
        if done(z, math.sqrt(square)) or not (curvature := vectors.dot(direction, image).real):
            break
        z, residual, previous = z - square / curvature * direction, residual - square / curvature * image, square
        square = vectors.dot(residual, residual).real
        direction = residual + square / previous * direction
    return z


def likeness(A: Operand, vector: Array, preconditioned: Array, vectors: Vectors) -> OperatorResult:
    """How far M u is from A u in direction, over how far u is. Well below 1, M is like A and not like its inverse."""
    image = A.apply(vector)
    apart = vectors.sine(vector, image)
    return OperatorResult(likeness=vectors.sine(preconditioned, image) / apart if apart > 1e-2 else math.inf)


def divided(apply: Apply, weigh: Apply, vectors: Vectors) -> Apply:
    """``inv(B) A`` for a positive definite B that only multiplies, by conjugate gradients."""

    def solve(vector: Array) -> Array:
        direction = residual = apply(vector)
        solution, square = np.zeros_like(residual), vectors.dot(residual, residual).real
        goal = 1e-26 * square
        for _ in range(_MOST_INNER_STEPS):
            if square <= goal:
                return solution
            image = weigh(direction)
            if not (curvature := vectors.dot(direction, image).real) > 0:
                break
            solution, residual = solution + square / curvature * direction, residual - square / curvature * image
            square, previous = vectors.dot(residual, residual).real, square
            direction = residual + square / previous * direction
        raise OperatorFailed("B is too ill-conditioned to solve with")

    return solve
