"""Checks of the eigenpairs that a solver returned."""

import math

import numpy as np
import scipy.linalg

from ..conditioning.arrays import Array
from .eigenproblem import Eigenproblem
from .operands import Operand
from .ranking import merit
from .results import EigenpairResult
from .vectors import Apply, Vectors

_DENSE_UP_TO = 100


def joined(apply: Apply, vector: Array, vectors: Vectors) -> Array:
    """The product with a vector that may be complex where the operator is real."""
    if vectors.dtype.kind == "c" or not np.iscomplexobj(vector):
        return apply(vector.astype(vectors.dtype))
    return apply(vector.real.astype(float)) + 1j * apply(vector.imag.astype(float))


def _residual_norm(
    A: Operand, M: Operand | None, value: complex, vector: Array, vectors: Vectors
) -> tuple[float, float]:
    """``||A x - value M x||`` over ``||x||``, and over ``||M x||``."""
    whole = Vectors(vectors.length, np.iscomplexobj(vector) or vectors.dtype.kind == "c", vectors.comm)
    vector = vector.astype(whole.dtype)
    weighted = vector if M is None else joined(M.apply, vector, vectors)
    residual, length = whole.norm(joined(A.apply, vector, vectors) - value * weighted), whole.norm(vector) or math.nan
    return residual / length, residual / (length if M is None else whole.norm(weighted) or math.nan)


def pair_residuals(
    problem: Eigenproblem,
    values: Array,
    returned: Array,
    count: int,
    sizes: tuple[float, float],
    *,
    reference: float | None = None,
    absolute: bool = False,
    inverted: bool = False,
) -> EigenpairResult:
    """Measure the residuals of the ``count`` least wanted pairs, which converge last. ``sizes`` are those of A and M.

    ``reference`` is given if the solver's tolerance was a multiple of that number, and not of each value. Then
    ``absolute`` says that it bounded the residual itself, and ``inverted`` that the solver used shift-invert.
    """
    mass, largest, transformed = sizes[1], float(np.abs(values).max()), problem.forward(values)
    gain = max(sizes[0], mass * largest)
    order = np.argsort(merit("LM" if problem.which == "BE" else problem.which, transformed))[:count]
    norms, bars = np.array(
        [_residual_norm(problem.A, problem.M, values[i], returned[:, i], problem.vectors) for i in order]
    ).T
    worst = float(np.max(norms))
    result = EigenpairResult(math.inf if math.isnan(worst) else worst / gain if worst else 0.0, count)
    if problem.hermitian:  # then an eigenvalue lies within the residual
        near, far = (problem.shown(values[order].real + move) for move in (0.0, np.copysign(bars, values[order].real)))
        bar = np.abs(far - near).max()
        result = result._replace(value_bar=bar, error_estimate=bar / (problem.shown(np.array(largest)) or math.nan))
    if not reference:
        return result
    # The solver's test is of its own operator, whose residuals count relative to its eigenvalues if it inverts.
    scale = np.divide(reference, np.abs(transformed).min() if inverted else gain / mass)
    return result._replace(tolerance_scale=scale, loose_residual=np.divide(worst, mass * largest) if absolute else None)


def largest_cosine(columns: Array, weight: Operand | None, vectors: Vectors) -> EigenpairResult:
    """Find the largest cosine between two of the columns, in the inner product of ``weight``."""
    columns = columns.astype(vectors.dtype, copy=False)
    duals = columns if weight is None else np.column_stack([weight.apply(x.copy()) for x in columns.T])
    gram = vectors.gram(columns, duals)
    norms = np.sqrt(np.abs(gram.diagonal()))
    return EigenpairResult(vector_cosine=float(np.abs(np.triu(gram / norms / norms[:, None], 1)).max(initial=0.0)))


def distance_from_axis(ritz: Array, real_values: Array) -> EigenpairResult:
    """Measure how far the real parts of the returned values are from the nearest Ritz values."""
    return EigenpairResult(off_the_axis=np.abs(ritz[:, None] - real_values).min(axis=0).max() / np.abs(ritz).max())


def eigenvalue_conditions(matrix: Array) -> tuple[Array, Array, Array]:
    """A small matrix's eigenvalues, their condition numbers, and its unit right eigenvectors."""
    values, left, right = scipy.linalg.eig(matrix, left=True, check_finite=False)
    return values, 1 / np.abs(np.sum(left.conj() * right, axis=0)), right


def smallest_gain(alpha: Array, beta: Array) -> float:
    """The smallest singular value of Lanczos's (k + 1) x k matrix, or for a long one an upper bound on it."""
    if len(alpha) <= _DENSE_UP_TO:
        square = np.diag(np.append(alpha, 0)) + np.diag(beta, -1) + np.diag(beta, 1)
        return float(scipy.linalg.svdvals(square[:, :-1], check_finite=False)[-1])
    unit = max(np.abs(alpha).max(), beta.max())
    alpha, beta, bands = alpha / unit, beta / unit, np.zeros((3, len(alpha)))
    bands[0] = alpha**2 + beta**2 + np.append(0.0, beta[:-1]) ** 2
    bands[1, :-1] = beta[:-1] * (alpha[:-1] + alpha[1:])
    bands[2, :-2] = beta[:-2] * beta[1:-1]
    (least,) = scipy.linalg.eigvals_banded(bands, lower=True, select="i", select_range=(0, 0))
    return float(unit * math.sqrt(max(least, 0.0) + 100 * np.finfo(float).eps))
