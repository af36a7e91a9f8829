"""Judge an x by the system or the least squares problem that the user posed."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from ..conditioning.arrays import Array
from ..conditioning.precision import DOUBLE_EPS
from ..verification.error import STEPS, estimate_error
from ..verification.operands import Entries, Operand
from ..verification.vectors import Vectors
from . import limits
from .factors import dense, inverse, shifted
from .question import Question
from .trials import Judgement

_REFINEMENTS, _SCALING_PASSES = 8, 4
_NO_SOLUTION = (
    "A is singular and A x = b has no solution, so this is the least squares one. If there should be a solution, "
    "look for a missing boundary condition."
)


def _norm(vector: Array) -> float:
    return float(linalg.norm(vector, check_finite=False))  # which neither overflows nor underflows


class LinearReference:
    """The best that is affordable: a refined direct solve, a dense SVD, or an estimate of each answer's error."""

    def __init__(self, question: Question, seconds: float) -> None:
        self._question, A, shift = question, question.A, question.get("shift", 0)
        self.matrix: Any = None if A.entries is None else shifted(A.entries, shift)
        self._operator = A.operator - shift * aslinearoperator(sparse.eye_array(*A.shape)) if shift else A.operator
        self._b, self._damp = question.b, question.get("damp", 0)
        self._solution: Array | None = None
        self._row_space: Array | None = None  # where a solution is not unique, only this part of it is judged
        self._doubt = 0.0  # the solution's own relative error
        self.singular, self.changes_problem = False, ""
        self.goal = max(question.tolerance, min(limits.SOLUTION_ERROR, math.sqrt(question.tolerance)))
        square = A.shape[0] == A.shape[1] and not self._damp
        if square and A.factor_seconds <= seconds and self._solve_directly():
            self.name = "a direct solve with iterative refinement"
        elif self.matrix is not None and limits.dense_seconds("eigh" if A.hermitian else "svd", self.matrix) <= seconds:
            self._decompose()
            self.name = "a dense singular value decomposition"
        else:
            self.name = "an estimate of the error"
            if square and self.constant_null_vector:
                self.singular, self._b = True, self._b - self._b.mean()
                self._note_share(_norm(question.b - self._b))

    @property
    def description(self) -> str:
        if self._doubt > self.goal:
            return f"Judged by {self.name}, which shows that the data do not determine x: A is too near to singular."
        text = f"Judged by {self.name}: x must be right to {self.goal:.0e}, and meet the call's tolerance."
        capped = self._question.entry.least_squares and self._question.entry.limit in self._question.given
        return text + " If the iteration limit is your regularization, keep it: the exact x fits the noise." * capped

    @cached_property
    def constant_null_vector(self) -> bool:
        """Whether the constant vector is a null vector of both A and its adjoint."""
        A, ones = self._question.A, np.ones(len(self._b))
        if self.matrix is None:
            return A.hermitian and bool(abs(self._operator @ ones).max() <= limits.ROUNDINGS * DOUBLE_EPS * A.norm)
        sides = (self.matrix, self.matrix.T)
        return all((abs(side @ ones) <= limits.ROUNDINGS * DOUBLE_EPS * (abs(side) @ ones)).all() for side in sides)

    @cached_property
    def normal_seconds(self) -> float:
        """The forecast for factoring A^H A."""
        rows = sparse.csr_array(self.matrix != 0)
        lengths = np.diff(rows.indptr).astype(float)
        return limits.factor_seconds((rows.T @ rows).astype(float)) if lengths @ lengths < 3e7 else math.inf

    def _solve_directly(self) -> bool:
        found = refined_solve(self.matrix, self._b)
        self.singular = found is None
        if found is not None:
            self._solution, self._doubt = found
        return found is not None

    def _decompose(self) -> None:
        question, matrix, b = self._question, dense(self.matrix), self._b
        if self._damp:
            start = np.ravel(question.get("x0", np.zeros(matrix.shape[1])))
            matrix, b = np.vstack([matrix, self._damp * np.eye(len(start))]), np.concatenate([b, self._damp * start])
        rows, columns = matrix.shape
        # Scaling keeps the solution of a problem of full rank, and makes the reference more exact.
        norms = np.linalg.norm(matrix, axis=int(rows < columns))
        for scaled in (True, False) if rows != columns and norms.all() else (False,):
            left = 1 / norms if scaled and rows < columns else np.ones(rows)
            right = 1 / norms if scaled and rows > columns else np.ones(columns)
            hermitian = question.A.hermitian and not self._damp
            u, values, vh = np.linalg.svd(left[:, None] * matrix * right, full_matrices=False, hermitian=hermitian)
            rank = int((values > max(rows, columns) * DOUBLE_EPS * values[0]).sum())
            if rank == len(values):
                break
        u, values, vh, self.singular = u[:, :rank], values[:rank], vh[:rank], rank < len(values)
        self._solution = right * (vh.conj().T @ (u.conj().T @ (left * b) / values))
        self._doubt = DOUBLE_EPS * values[0] / values[-1] if rank else 0.0
        self._b = self._operator @ self._solution  # the part of b that some x can reach
        if not question.entry.least_squares and self._doubt <= self.goal:
            self._note_share(_norm(b - u @ (u.conj().T @ b)))
        if rank < columns and not self.changes_problem and (not question.entry.least_squares or "x0" in question.given):
            self._row_space = vh

    def _note_share(self, outside: float) -> None:
        question = self._question
        if outside > max(question.tolerance, limits.ROUNDINGS * DOUBLE_EPS) * _norm(question.b):
            self.changes_problem = "" if question.entry.least_squares else _NO_SOLUTION

    def judge(self, variables: dict[str, Any], products: int) -> Judgement:
        question = self._question
        x = np.ravel(variables["x"]).astype(np.result_type(variables["x"].dtype, question.dtype))
        if not np.isfinite(x).all():
            return Judgement(math.inf, "NaN or Inf")
        image, size = self._operator @ x, _norm(question.b) or 1.0
        residual, reducible = _norm(question.b - image) / size, _norm(self._b - image) / size
        known = x if self._solution is None else self._solution
        reach = question.A.norm * _norm(known) if self.matrix is None else _norm(abs(self.matrix) @ abs(known))
        allowed = min(limits.SLACK * max(question.tolerance, DOUBLE_EPS * reach / size), limits.LOOSEST)
        if question.entry.least_squares:  # its tolerance is of the backward error, so allow its residual a digit more
            asked = max(limits.SLACK**2 * question.tolerance, limits.REDUCIBLE_RESIDUAL)
            allowed = min(limits.SLACK * allowed, max(allowed, self.goal), asked)
        meets = reducible <= allowed
        doubt = self._doubt
        if self._solution is None:
            meets = meets or question.entry.least_squares
            error = self._estimate(x, products) if meets else math.nan
            doubt = limits.ESTIMATE_MARGIN * error
        else:
            difference = x - self._solution if self._row_space is None else self._row_space @ (x - self._solution)
            error = _norm(difference) / (_norm(self._solution) or 1.0)
        if not meets:
            return Judgement(error, f"residual {residual:.0e}", residual)
        if math.isnan(error) or self._doubt > self.goal:
            return Judgement(math.nan, "its error is not known", residual)
        return Judgement(error, "" if error + doubt <= self.goal else "x is off", residual)

    def _estimate(self, x: Array, products: int) -> float:
        """With more steps for an x that took many, since the error then lies where few steps do not reach."""
        question, matrix, b, damp = self._question, self._operator, self._b, self._damp

        def apply(vector: Array) -> Array:
            question.clock.check()
            image: Array = matrix @ vector
            return matrix.H @ image + damp**2 * vector if question.entry.least_squares else image

        A = Operand("A", apply)
        if question.entry.least_squares:  # then of the normal equations
            b = matrix.H @ b + damp**2 * np.ravel(question.get("x0", 0.0))
        elif self.matrix is not None:
            A = replace(Entries(self.matrix).operand("A"), apply=apply)
        steps = STEPS * (2 if products > limits.MANY_PRODUCTS else 1)
        found = estimate_error(A, b.astype(x.dtype), x, Vectors(len(x), np.iscomplexobj(x)), steps=steps)
        return math.nan if found.error_estimate is None else found.error_estimate


def refined_solve(matrix: Any, b: Array) -> tuple[Array, float] | None:
    """The solution and its relative error, or None for a matrix that is singular to working precision."""
    rows, columns, sizes = np.ones(len(b)), np.ones(len(b)), abs(matrix)
    if not ((sizes @ columns).all() and (rows @ sizes).all()):
        return None
    for _ in range(_SCALING_PASSES):
        rows = 1 / (sizes @ columns)
        columns = 1 / (rows @ sizes)
    try:
        solve: Callable[[Array], Array] = inverse(sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns))
    except RuntimeError:
        return None
    probe = solve(np.random.default_rng(0).standard_normal(len(b)).astype(b.dtype))
    if not _norm(solve(probe / _norm(probe))) < limits.SINGULAR_CONDITION:  # the scaled matrix has norm 1
        return None
    # A residual in extended precision, where the machine has it, makes x right beyond eps times the condition number.
    wide = matrix.astype(np.result_type(b.dtype, np.longdouble))
    x, change = np.zeros_like(b), math.inf
    for _ in range(_REFINEMENTS):
        correction = columns * solve(rows * (b - wide @ x).astype(b.dtype))
        x = x + correction
        last, change = change, _norm(correction) / (_norm(x) or 1.0)
        if not DOUBLE_EPS < change < last / 2:
            break
    return (x, change) if change < limits.SOLUTION_ERROR else None
