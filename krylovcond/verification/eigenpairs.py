"""Checks of the eigenpairs that a solver returned."""

import math

import numpy as np
import scipy.linalg

from ..conditioning.arrays import Array
from .krylov_schur import KrylovSchur
from .operands import Operand
from .ranking import merit
from .vectors import Apply, Vectors

_DENSE_UP_TO = 100


def _joined(apply: Apply, vector: Array, vectors: Vectors) -> Array:
    """The product with a vector that may be complex where the operator is real."""
    if vectors.dtype.kind == "c" or not np.iscomplexobj(vector):
        return apply(vector.astype(vectors.dtype))
    return apply(vector.real.astype(float)) + 1j * apply(vector.imag.astype(float))


def residual_norm(A: Apply, M: Apply | None, value: complex, vector: Array, vectors: Vectors) -> float:
    """``||A x - value M x|| / ||x||``."""
    whole = Vectors(vectors.length, np.iscomplexobj(vector) or vectors.dtype.kind == "c", vectors.comm)
    vector = vector.astype(whole.dtype)
    weighted = vector if M is None else _joined(M, vector, vectors)
    return whole.norm(_joined(A, vector, vectors) - value * weighted) / (whole.norm(vector) or math.nan)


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


def value_error(A: Operand, value: complex, vector: Array, which: str, vectors: Vectors, steps: int) -> float:
    """How far a value is from its eigenvalue, to first order: ``y^H r / y^H x`` for a left eigenvector y.

    Arnoldi on the adjoint, from x, gives y. Stopped early it leaves y nearer to x, and the estimate too low.
    """
    assert A.adjoint is not None
    adjoint, real = A.adjoint, vectors.dtype.kind == "f"
    whole = Vectors(vectors.length, True, vectors.comm)
    residual = _joined(A.apply, vector, vectors) - value * vector
    size = int(vectors.total(vectors.length))
    process = KrylovSchur(
        lambda x: _joined(adjoint, x, vectors), whole, vector, min(20, size), np.finfo(float).eps.item()
    )
    for _ in range(steps // 10 + 1):
        if not (process.extend() and size > 20 and process.restart(lambda z: merit(which, z.conj(), real=real))):
            break
    along, off = (whole.gram(process.basis[:, : process.count], x) for x in (vector, residual))
    return float(abs(np.vdot(along, off)) / np.vdot(along, along).real)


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
