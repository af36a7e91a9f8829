"""Direct methods for the references, on dense and sparse matrices alike."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu, spsolve

from ..conditioning.arrays import Array
from ..conditioning.precision import DOUBLE_EPS


def dense(matrix: Any) -> Array:
    array: Array = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
    return array.astype(np.result_type(array, float), copy=False)


def shifted(matrix: Any, shift: complex, mass: Any = None) -> Any:
    if not shift:
        return matrix
    return matrix - shift * (sparse.eye_array(matrix.shape[0], dtype=matrix.dtype) if mass is None else mass)


def has_full_pattern(matrix: Any) -> bool:
    """Whether some values in these places would make it invertible. SuperLU can crash on any other."""
    return not sparse.issparse(matrix) or structural_rank(sparse.csr_array(matrix != 0)) == matrix.shape[0]


def inverse(matrix: Any) -> Callable[[Array], Array]:
    """Raises RuntimeError for an exactly singular matrix, as splu does."""
    if not has_full_pattern(matrix):
        raise RuntimeError("Factor is exactly singular")
    if sparse.issparse(matrix):
        solve: Callable[[Array], Array] = splu(sparse.csc_array(matrix)).solve
        return solve
    factors = linalg.lu_factor(matrix)
    if not factors[0].diagonal().all():
        raise RuntimeError("Factor is exactly singular")
    return lambda vector: linalg.lu_solve(factors, vector, check_finite=False)


def nearer_to_symmetric(matrix: Any) -> Any:
    """A similar matrix whose opposite entries are as alike as a diagonal scaling makes them; None if no better.

    That undoes the non-normality of convection, which LAPACK's own balancing does not see.
    """
    if not sparse.issparse(matrix):
        return None
    both = (matrix != 0).multiply(matrix.T != 0).astype(float)
    logs = sparse.csr_array(abs(matrix).multiply(both))
    logs.data = np.log(logs.data)
    graph = sparse.diags_array(both.sum(axis=1) + 1e-12) - both
    scales = np.exp(spsolve(graph.tocsc(), (logs - logs.T).sum(axis=1) / 2))
    similar = sparse.diags_array(1 / scales) @ matrix @ sparse.diags_array(scales)
    before, after = (linalg.norm((each - each.conj().T).data, check_finite=False) for each in (matrix, similar))
    return similar if after < before / 2 else None


def negative_eigenvalues(matrix: Any) -> int | None:
    """Of a sparse Hermitian matrix, by Sylvester's law of inertia. None if it cannot be factored without pivoting."""
    if not sparse.issparse(matrix) or not has_full_pattern(matrix):
        return None
    try:
        factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    probe = np.random.default_rng(0).standard_normal(matrix.shape[0]).astype(matrix.dtype)
    x = factors.solve(probe)
    stable = np.linalg.norm(matrix @ x - probe) <= 1e5 * DOUBLE_EPS * np.linalg.norm(abs(matrix) @ abs(x))
    symmetric = np.array_equal(factors.perm_r, factors.perm_c)
    return int((factors.U.diagonal().real < 0).sum()) if stable and symmetric else None
