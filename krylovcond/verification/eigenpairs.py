"""Checks of the eigenpairs that a solver returned."""

import math

import numpy as np
import scipy.linalg

from ..conditioning.arrays import Array
from .vectors import Apply, Vectors

_DENSE_UP_TO = 100


def _by_parts(apply: Apply, vector: Array, vectors: Vectors) -> list[Array]:
    """The product with a complex vector, as its real and imaginary parts if the operator is real."""
    if vectors.dtype.kind == "c":
        return [apply(vector.astype(complex))]
    parts = (vector.real, vector.imag) if np.iscomplexobj(vector) else (vector,)
    return [apply(np.array(part, float)) for part in parts]


def residual_norm(A: Apply, M: Apply | None, value: complex, vector: Array, vectors: Vectors) -> float:
    """``||A x - value M x|| / ||x||``."""
    whole = Vectors(vectors.length, np.iscomplexobj(vector) or vectors.dtype.kind == "c", vectors.comm)

    def product(apply: Apply) -> Array:
        real, *imaginary = _by_parts(apply, vector, vectors)
        return real + 1j * imaginary[0] if imaginary else real

    weighted = vector.astype(whole.dtype) if M is None else product(M)
    return whole.norm(product(A) - value * weighted) / (whole.norm(vector) or math.nan)


def largest_cosine(columns: Array, weigh: Apply | None, vectors: Vectors) -> float:
    """Between two of the columns, in the inner product of ``weigh``."""
    columns = columns.astype(vectors.dtype, copy=False)
    gram = vectors.gram(columns, columns if weigh is None else np.column_stack([weigh(x.copy()) for x in columns.T]))
    norms = np.sqrt(np.abs(gram.diagonal()))
    return float(np.abs(np.triu(gram / norms / norms[:, None], 1)).max(initial=0.0))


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
