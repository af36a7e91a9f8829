"""Test problems whose behaviour is known."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ..conditioning.arrays import Array

__all__ = ["grcar", "laplacian", "lauchli", "paper_example", "strakos"]


def strakos(n: int = 48, smallest: float = 0.1, largest: float = 100.0, rho: float = 0.9) -> Any:
    """A sparse diagonal matrix whose large eigenvalues stand apart, so that Lanczos soon loses orthogonality."""
    i = np.arange(n)
    return sparse.diags_array(smallest + i / max(n - 1, 1) * (largest - smallest) * rho ** (n - 1 - i)).tocsr()


def lauchli(n: int = 3, epsilon: float = 1e-9) -> Array:
    """A row of ones above epsilon times the identity: (n + 1) x n, with nearly parallel columns."""
    return np.vstack([np.ones(n), epsilon * np.eye(n)])


def laplacian(*grid: int) -> Any:
    """The sparse finite-difference Dirichlet Laplacian: ``laplacian(50)`` on a line, ``(50, 50)`` on a square."""
    if not grid or min(grid) < 1:
        raise ValueError(f"grid must be one or more positive sizes, got {grid}")
    matrix = sparse.csr_array((1, 1))
    for n in grid:
        line = 2 * sparse.eye_array(n) - sparse.eye_array(n, k=1) - sparse.eye_array(n, k=-1)
        matrix = sparse.kronsum(matrix, line, format="csr")
    matrix.eliminate_zeros()
    return matrix


def grcar(n: int = 100, bands: int = 3) -> Any:
    """A sparse, highly non-normal Toeplitz matrix: -1 below the diagonal, 1 on it and on ``bands`` above."""
    offsets = range(-1, min(bands, n - 1) + 1)
    return sparse.diags_array([-1.0, *[1.0] * (len(offsets) - 1)], offsets=offsets, shape=(n, n)).tocsr()


def paper_example(alpha: float = 1e-3, beta: float = 1e3, phi: float = 0.0) -> tuple[Array, Array]:
    """The 3 x 2 basis and vector of Grcar's section 3.3, with kappa = 1 / alpha and cot(theta) = beta."""
    basis = np.array([[1.0, 0.0], [0.0, alpha], [0.0, 0.0]])
    return basis, np.array([beta * math.cos(phi), beta * math.sin(phi), 1.0])
