"""Choose a SciPy solver that fits a matrix. It is tried before it is recommended, where that is quick."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq
from scipy.sparse import linalg

from ..conditioning.arrays import Array
from ..cure.limits import SLACK
from .survey import Survey, affordable_products, is_small

_DEFAULT_RTOL = 1e-5  # SciPy's
_LARGEST_DIRECT = 3000  # past this order, the fill and the time of a sparse LU cannot be foreseen
_BADLY_SCALED = 100.0
_WANTED = 6
_LEAST_CYCLES = 20


class Fit(NamedTuple):
    line: str
    """A line of Python that uses the names A, b, scipy and sla."""
    residual: float | None
    """The true relative residual for a random b. None if the trial did not converge."""


class _Candidate(NamedTuple):
    solver: str
    options: dict[str, Any]
    jacobi: bool = False
    sign: str = ""

    def line(self) -> str:
        arguments = [f"{self.sign}A", f"{self.sign}b", *(f"{key}={value!r}" for key, value in self.options.items())]
        arguments += ["M=scipy.sparse.diags_array(1 / abs(A.diagonal()))"] * self.jacobi
        return f"x = sla.{self.solver}({', '.join(arguments)})[0]"

    def solve(self, matrix: Any, b: Array) -> Array | None:
        sign, adjoint, left = -1 if self.sign else 1, matrix.conj().T, affordable_products(matrix) // 2

        def multiply(operand: Any, vector: Array) -> Any:
            nonlocal left
            if (left := left - 1 - self.options.get("restart", 0) // 20) < 0:
                raise _TooSlow
            return sign * (operand @ vector)

        operator = linalg.LinearOperator(
            matrix.shape, lambda v: multiply(matrix, v), lambda v: multiply(adjoint, v), dtype=matrix.dtype
        )
        jacobi = {"M": sparse.diags_array(1 / abs(matrix.diagonal()))} if self.jacobi else {}
        try:
            x: Array = getattr(linalg, self.solver)(operator, sign * b, **self.options, **jacobi)[0]
        except (_TooSlow, ValueError, ArithmeticError):
            return None
        return x


class _TooSlow(Exception):
    pass


def wanted_values(size: int) -> int:
    return max(1, min(_WANTED, size // 5))


def relative_residual(matrix: Any, x: Array, b: Array) -> float:
    """In double precision, whatever the solver's was."""
    with np.errstate(all="ignore"):
        size = float(abs(b).max()) or 1.0
        residual = (b - matrix @ x.astype(np.result_type(x, float))) / size
        return float(np.linalg.norm(residual) / (np.linalg.norm(b / size) or 1.0))


def linear_fit(matrix: Any, facts: Survey) -> Fit:
    """Find a linear solver by trial. For a singular or rectangular matrix, the trial's b is in the range."""
    rows, columns = facts.shape
    invertible, rng = rows == columns and not facts.singular, np.random.default_rng(0)
    candidates = list(_candidates(matrix, facts))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        b = (rng.standard_normal(rows) if invertible else matrix @ rng.standard_normal(columns)).astype(matrix.dtype)
        for candidate in candidates:
            x = candidate.solve(matrix, b)
            if x is not None and (residual := relative_residual(matrix, x, b)) <= SLACK * _DEFAULT_RTOL:
                return Fit(candidate.line(), residual)
        if invertible and rows <= _LARGEST_DIRECT:
            line, x = "x = sla.spsolve(scipy.sparse.csc_array(A), b)", linalg.spsolve(sparse.csc_array(matrix), b)
        elif is_small(matrix):
            line = f"x = scipy.linalg.lstsq(A{'.toarray()' * sparse.issparse(matrix)}, b)[0]"
            x = lstsq(matrix.toarray() if sparse.issparse(matrix) else matrix, b)[0] if np.isfinite(b).all() else b[:0]
        else:
            return Fit(candidates[0].line(), None)
    residual = relative_residual(matrix, x, b) if len(x) else math.nan
    return Fit(line, residual if math.isfinite(residual) else None)


def _candidates(matrix: Any, facts: Survey) -> Iterator[_Candidate]:
    rows, columns = facts.shape
    if rows != columns or facts.singular:
        yield _Candidate("lsqr", {"atol": 1e-10, "btol": 1e-10, "iter_lim": 20 * min(rows, columns)})
        return
    diagonal = abs(matrix.diagonal())
    jacobi = bool(diagonal.min() > 0 and diagonal.max() / _BADLY_SCALED > diagonal.min())
    if facts.definiteness in ("positive definite", "negative definite"):
        yield _Candidate("cg", {}, jacobi, "-" * facts.definiteness.startswith("negative"))
    elif facts.symmetry == "symmetric":  # minres divides its residual by ||A|| ||x||, so ask for more
        yield _Candidate("minres", {"rtol": 1e-10}, jacobi)
    else:
        yield _Candidate("gmres", {"restart": min(rows, 100)}, jacobi)


def spectral_line(matrix: Any, mass: Any, facts: Survey) -> str:
    """A line of Python that finds the largest values. A small matrix on which ARPACK fails gets a dense solver."""
    (rows, columns), k = facts.shape, wanted_values(min(facts.shape))
    A, M = (f"{name}{'.toarray()' * sparse.issparse(part)}" for name, part in (("A", matrix), ("M", mass)))
    if rows != columns:
        return f"U, s, Vh = {f'sla.svds(A, k={k})' if min(rows, columns) > 4 else f'scipy.linalg.svd({A}, False)'}"
    name, generalized = "eigsh" if facts.hermitian else "eigs", mass is not None
    if rows > 4 and (not is_small(matrix) or _converges(name, matrix, mass, k)):
        return f"values, vectors = sla.{name}(A, k={k}{', M=M' * generalized})"
    dense_name = "eigh" if facts.hermitian and not generalized else "eig"
    return f"values, vectors = scipy.linalg.{dense_name}({A}{f', {M}' * generalized})"


def _converges(name: str, matrix: Any, mass: Any, k: int) -> bool:
    start = np.random.default_rng(0).standard_normal(matrix.shape[0]).astype(matrix.dtype)
    cycles = min(5 * len(start), max(_LEAST_CYCLES, affordable_products(matrix) // 40))
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            getattr(linalg, name)(matrix, k, mass, v0=start, maxiter=cycles, return_eigenvectors=False)
    except (RuntimeError, ValueError):
        return False
    return True
