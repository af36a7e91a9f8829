"""Error bars for the eigenvalues of a matrix that is not Hermitian, where a small residual bounds nothing."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..conditioning.arrays import Array
from .eigenpairs import eigenvalue_conditions
from .eigenproblem import Eigenproblem
from .krylov_schur import KrylovSchur
from .ranking import merit
from .vectors import Apply

_LEAST_WIDTH = 30


class Recomputed(NamedTuple):
    """For each returned value, the nearest one of a second computation."""

    bars: Array  # the distance to it, in the problem's own eigenvalues; NaN if it did not converge
    vectors: Array  # as columns
    distinct: Array  # whether it converged, and belongs to no earlier value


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


def recompute(
    problem: Eigenproblem, values: Array, *, steps: int, eps: float, tolerance: float, purify: Apply = np.asarray
) -> Recomputed:
    """Solve again from a random start, to the working precision if ``steps`` allow, and else to the ``tolerance``.

    A value that small residuals do not pin down comes out elsewhere, since the rounding errors are others. Collective.
    """
    assert problem.operator is not None
    space, transformed, apply = problem.vectors, problem.forward(values), problem.operator.apply
    size = int(space.total(space.length))
    width = min(size, max(_LEAST_WIDTH, 3 * len(values) + 6))  # a restart keeps at least a third
    process = KrylovSchur(apply, space, purify(space.random()), width, eps)
    while True:
        steps -= width - process.count
        more = process.extend(purify) and width < size and steps > 0
        projected = process.projected[: process.count + 1, : process.count]
        if not np.isfinite(projected).all():
            return Recomputed(
                np.full(len(values), np.nan), np.zeros((space.length, len(values))), np.zeros(len(values), bool)
            )
        ritz, right = np.linalg.eig(projected[:-1])
        nearest = np.abs(ritz[:, None] - transformed).argmin(axis=0)
        residuals, floor = np.abs(projected[-1] @ right[:, nearest]), 100 * eps * np.abs(ritz).max()
        more = more and (residuals > floor).any()
        if not (more and process.restart(partial(merit, problem.which, real=space.dtype.kind == "f"))):
            break
    converged = residuals <= np.maximum(tolerance * np.abs(transformed), floor)
    bars = np.where(converged, _in_eigenvalues(problem, values, np.abs(ritz[nearest] - transformed)), np.nan)
    first = np.isin(np.arange(len(values)), np.unique(nearest, return_index=True)[1])
    return Recomputed(bars, process.basis[:, : process.count] @ right[:, nearest], converged & first)


def vectors_for(problem: Eigenproblem, values: Array, *, steps: int, eps: float) -> Array | None:
    """Find eigenvectors for values that came without any; None if that fails. Collective.

    One solve finds one copy of a value. For a Hermitian matrix, further ones look outside the vectors found so far.
    """
    space, left = problem.vectors, np.arange(len(values))
    columns = np.zeros((space.length, len(values)), complex if np.iscomplexobj(values) else space.dtype)

    def outside(vector: Array) -> Array:
        known = columns if space.dtype.kind == "c" else columns.real
        rest: Array = vector - known @ space.gram(known, vector)
        return rest

    while len(left):
        found = recompute(problem, values[left], steps=steps, eps=eps, tolerance=0.0, purify=outside)
        if not (found.distinct.any() if problem.hermitian and problem.M is None else found.distinct.all()):
            return None
        vectors = found.vectors if np.iscomplexobj(columns) else found.vectors.real
        columns[:, left[found.distinct]], left = vectors[:, found.distinct], left[~found.distinct]
    return columns
