"""Error bars for the eigenvalues of a matrix that is not Hermitian, where a small residual bounds nothing."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..conditioning.arrays import Array
from .eigenpairs import eigenvalue_conditions
from .eigenproblem import Eigenproblem
from .krylov_schur import KrylovSchur
from .ranking import merit

_LEAST_WIDTH = 30


class Recomputed(NamedTuple):
    """For each returned value, the nearest one of a second computation."""

    bars: Array  # the distance to it, in the problem's own eigenvalues; NaN if it did not converge
    vectors: Array | None  # None unless all converged, each to a pair of its own


def projected_bars(problem: Eigenproblem, projected: Array, values: Array, eps: float) -> tuple[Array, Array]:
    """Each value's condition number in the (k + 1) x k projected matrix, and that times its residual, as a bar.

    The condition number in A can be far larger.
    """
    ritz, conditions, right = eigenvalue_conditions(projected[:-1].astype(np.result_type(projected, float)))
    transformed, size = problem.forward(values), np.abs(ritz).max()
    nearest = np.abs(ritz[:, None] - transformed).argmin(axis=0)
    # Copies of a value have no condition numbers of their own; and if they agree, no small change parts them.
    repeated = (np.abs(ritz[:, None] - ritz[nearest]) <= 100 * eps**0.5 * np.abs(ritz[nearest])).sum(axis=0) > 1
    zero = np.abs(ritz[nearest]) <= 100 * eps * size
    own = np.where(repeated | zero, 1.0, conditions[nearest])
    residuals = np.maximum(np.abs(projected[-1] @ right[:, nearest]), eps * size)
    return own, _in_eigenvalues(problem, values, own * residuals)


def _in_eigenvalues(problem: Eigenproblem, values: Array, errors: Array) -> Array:
    """To first order, from errors in the eigenvalues of the solver's operator."""
    transformed = problem.forward(values)
    step = 1e-6 * np.where(transformed == 0, 1.0, np.abs(transformed))
    slopes = np.abs(problem.back(transformed + step) - problem.back(transformed)) / step
    bars: Array = errors * np.where(np.isfinite(slopes), slopes, np.abs(values / transformed))
    return bars


def recompute(problem: Eigenproblem, values: Array, *, steps: int, eps: float, tolerance: float) -> Recomputed:
    """Solve again from a random start, to the working precision if ``steps`` allow, and else to the ``tolerance``.

    A value that small residuals do not pin down comes out elsewhere, since the rounding errors are others. Collective.
    """
    assert problem.operator is not None
    space, transformed, apply = problem.vectors, problem.forward(values), problem.operator.apply
    size = int(space.total(space.length))
    width = min(size, max(_LEAST_WIDTH, 3 * len(values) + 6))  # a restart keeps at least a third
    process = KrylovSchur(apply, space, space.random(), width, eps)
    while True:
        steps -= width - process.count
        more = process.extend() and width < size and steps > 0
        projected = process.projected[: process.count + 1, : process.count]
        if not np.isfinite(projected).all():
            return Recomputed(np.full(len(values), np.nan), None)
        ritz, right = np.linalg.eig(projected[:-1])
        nearest = np.abs(ritz[:, None] - transformed).argmin(axis=0)
        residuals, floor = np.abs(projected[-1] @ right[:, nearest]), 100 * eps * np.abs(ritz).max()
        more = more and (residuals > floor).any()
        if not (more and process.restart(partial(merit, problem.which, real=space.dtype.kind == "f"))):
            break
    converged = residuals <= np.maximum(tolerance * np.abs(transformed), floor)
    bars = np.where(converged, _in_eigenvalues(problem, values, np.abs(ritz[nearest] - transformed)), np.nan)
    whole = converged.all() and len(set(nearest)) == len(values)
    return Recomputed(bars, process.basis[:, : process.count] @ right[:, nearest] if whole else None)
