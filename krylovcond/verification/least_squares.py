"""Checks of a least squares solution, on one rank. Each finds a part of the residual that a better x takes out."""

import math

import numpy as np

from ..conditioning.arrays import Array
from .error import STEPS, gmres, relative_error
from .linear import scales_of, shrink_by_normal_equations
from .operands import Operand
from .results import ErrorResult, SolutionResult
from .vectors import Vectors


class ScaledProblem:
    """The damped problem as a plain one, with ``damp * I`` stacked under A and each column scaled to norm 1."""

    def __init__(self, A: Operand, damp: float, norms: Array, eps: float, vectors: Vectors) -> None:
        """``norms`` are those of the stacked columns, and ``eps`` is that of the solver."""
        self.A, self.damp, self.eps, self.vectors = A, damp, eps, vectors
        self.scales = scales_of(norms, 10 * eps * norms.max())

    def apply(self, y: Array) -> Array:
        image = self.A.apply(self.scales * y)
        return np.concatenate([image, self.damp * self.scales * y]) if self.damp else image

    def adjoint(self, r: Array) -> Array:
        assert self.A.adjoint is not None
        rows = len(r) - (self.vectors.length if self.damp else 0)
        product: Array = self.scales * (self.A.adjoint(r[:rows]) + (self.damp * r[rows:] if self.damp else 0.0))
        return product


def steepest_column(problem: ScaledProblem, residual: Array, images: Vectors, b_norm: float) -> SolutionResult:
    """Measure the residual along the column that is nearest to it. At the minimum it is orthogonal to them all."""
    gradient, length = np.abs(problem.adjoint(residual)), 1.0
    steepest = int(gradient.argmax())
    if problem.A.entries is None:  # then the columns were scaled by estimates of their norms
        length = images.norm(problem.apply(np.eye(1, len(gradient), steepest, images.dtype)[0])) or math.inf
    along = gradient[steepest] / length
    return SolutionResult(column_cosine=along / (images.norm(residual) or math.inf), reducible=along / b_norm)


def continued_solve(
    problem: ScaledProblem, residual: Array, images: Vectors, b_norm: float, *, steps: int, enough: float
) -> SolutionResult:
    """Go on from the solver's answer, for ``steps`` or until ``enough`` of ||b|| has come out of the residual."""

    def done(shrunk: Array, slope: float) -> bool:
        return images.norm(residual - shrunk) > enough * b_norm or slope < problem.eps * b_norm

    spaces = problem.vectors, images
    shrunk = shrink_by_normal_equations(problem.apply, problem.adjoint, residual, spaces, steps, done)
    ratio = images.norm(shrunk) / (before := images.norm(residual) or math.inf)
    return SolutionResult(reducible=before * math.sqrt(max(0.0, 1 - ratio * ratio - 1e-15)) / b_norm)


def least_squares_error(problem: ScaledProblem, residual: Array, x: Array) -> ErrorResult:
    """Estimate the relative error of x from the scaled normal equations. An error in the null space counts as none."""
    vectors = problem.vectors
    width = min(STEPS, vectors.length)
    correction = gmres(lambda y: problem.adjoint(problem.apply(y)), problem.adjoint(residual), vectors, width)
    if correction is None:
        return ErrorResult()
    return ErrorResult(error_estimate=relative_error(problem.scales * correction, x, vectors))
