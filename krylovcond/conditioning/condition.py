"""Grcar's condition numbers for one projection. docs/background/mathematics.md derives them."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.linalg import solve_triangular

from .arrays import Array, as_basis, as_columns, largest_parts, spectral_norm
from .batched_inputs import is_plain, operands
from .foreign import Form
from .formula import sensitivity
from .orthogonalize import project_out
from .projection import Projection, project
from .quiet import quiet
from .space import Space

Scale = str | tuple[float, float, float]


class PublishedEstimate(NamedTuple):
    """A textbook estimate in its own scale factors, and its ratio to the tight estimate in the same."""

    value: float
    overestimate: float


def condition(
    basis: Any, vector: Any, inner: Any = None, scale: Scale = "relative", *, rows: bool = False
) -> "Condition | Any":
    """Condition numbers of projecting ``vector`` on the span of ``basis``.

    ``basis`` holds columns (rows with ``rows=True``) or is a list of vectors. ``inner`` is a Hermitian
    positive definite matrix or operator M, a function ``x -> Mx``, or a function ``(x, y) -> x^H M y``.
    ``scale`` says what a change in the residual is measured against: itself (``"relative"``), the vector
    (``"vector"``) or 1 (``"absolute"``); or it gives the factors for the basis, the vector and the residual.
    With a leading batch axis, the result is a list.

    Both estimates are infinite if the basis is rank deficient, meaning that with unit columns of length m its kappa
    passes 1 / (eps * max(4, sqrt(m))). A relative one is also infinite if its residual or projection is zero.
    NaN or Inf raises ValueError.
    """
    if is_plain(basis, vector):
        return _condition(basis, vector, Space(inner).for_vectors(None, None), scale, rows, None)
    given, space = operands(basis, vector, rows=rows), Space(inner)
    conditions = np.empty(given.batch, object)
    for index, member in given.members():
        conditions[index] = _condition(member.basis, member.vector, member.space(space), scale, rows, member.form)
    return conditions.tolist()


@quiet
def _condition(basis: Any, vector: Any, space: Space, scale: Scale, rows: bool, form: Form | None) -> "Condition":
    column = as_columns(vector, "vector", rows=rows)
    if column.shape[1] != 1 or not len(column):
        raise ValueError(f"vector must be one vector with at least one entry, got shape {column.shape}")
    columns = as_basis(basis, len(column), rows=rows)
    columns, column = space.held(columns), space.held(column)
    for name, array in (("basis", columns), ("vector", column)):
        if not np.isfinite(array if space.device is None else largest_parts(array)).all():
            raise ValueError(f"{name} must be finite, but it holds NaN or Inf")
    scale = _checked_scale(scale)
    space.require_length(len(column))
    return Condition(project(space, columns, column), scale, form)


class Condition:
    """The conditioning of one projection, as `condition` returns it."""

    angle: float
    """Between the vector and the span of the basis, in radians."""
    csc_theta: float
    kappa: float
    van_der_sluis: float
    estimate: float
    """Of the residual with respect to the basis: the paper's tight upper bound."""
    lower_bound: float
    exact: float
    wrt_vector: float
    """Of the residual with respect to the vector."""
    projection_estimate: float
    projection_lower_bound: float
    projection_exact: float
    projection_wrt_vector: float
    published: dict[str, PublishedEstimate]
    """The paper's Table 1: ``"wedin"``, ``"stewart"`` and ``"golub_van_loan"`` (also Higham's)."""

    @quiet
    def __init__(self, projection: Projection, scale: Scale, form: Form | None = None) -> None:
        self._projection, self._scale, self._form = projection, scale, form
        self._measure()

    def _measure(self) -> None:
        p = self._projection
        length, count = len(p.residual), len(p.column_scales)
        residual, fitted = p.residual_norm, spectral_norm(p.coordinates)
        vector = math.hypot(fitted, residual)
        self.angle = math.atan2(residual, fitted)
        self.csc_theta = _ratio(vector, residual)

        self._inverse = self._solution = np.empty(0)
        basis, inverse_norm, solution = 1.0, 1.0, 0.0
        if p.triangle is None:
            inverse_norm = solution = math.inf
        elif count:
            self._inverse = solve_triangular(p.triangle, np.eye(count)) / p.column_scales[:, None]
            self._solution = solve_triangular(p.triangle, p.coordinates) / p.column_scales
            basis = spectral_norm(p.triangle * p.column_scales)
            inverse_norm, solution = spectral_norm(self._inverse), spectral_norm(self._solution)
        self.kappa = max(1.0, basis * inverse_norm)
        self._full_rank = math.isfinite(self.kappa)

        # The change in r for a unit change in V, before any scale factor.
        tight = attained = math.inf
        self.van_der_sluis = 1.0
        if self._full_rank:
            tight = attained = sensitivity(residual, inverse_norm, solution)
            if length == count + 1 and count:
                attained = min(tight, spectral_norm(self._response()))
            elif length == count:
                attained = 0.0
            if solution:
                self.van_der_sluis = min(max(1.0, fitted * inverse_norm / solution), self.kappa)

        of_basis, of_vector, of_residual, of_fitted = self._factors(basis, vector, residual, fitted)

        def bounds(against: float) -> tuple[float, float, float]:
            upper, exact = (_ratio(of_basis * change, against) for change in (tight, attained))
            return upper, min(upper / math.sqrt(2), exact), exact

        self.estimate, self.lower_bound, self.exact = bounds(of_residual)
        self.projection_estimate, self.projection_lower_bound, self.projection_exact = bounds(of_fitted)
        self.wrt_vector = _ratio(of_vector, of_residual)
        self.projection_wrt_vector = _ratio(of_vector, of_fitted)

        def unscaled(change: float) -> PublishedEstimate:
            if not self._full_rank:
                return PublishedEstimate(math.inf, 1.0)
            value = float(np.ldexp(change, p.vector_exponent - p.basis_exponent))
            return PublishedEstimate(value, change / tight if tight else 1.0)

        joint = 2 * self.kappa + 1
        self.published = {
            "wedin": unscaled(residual * inverse_norm + solution),
            "stewart": unscaled(vector * inverse_norm),
            "golub_van_loan": PublishedEstimate(
                joint, joint / (basis * tight / vector + 1) if self._full_rank and vector else 1.0
            ),
        }

    def _factors(self, basis: float, vector: float, residual: float, fitted: float) -> tuple[float, ...]:
        """Scale factors of V, b, r and Vx, in the units that the projection was solved in."""
        if self._scale == "relative":
            return basis, vector, residual, fitted
        if self._scale == "vector":
            return basis, vector, vector, vector
        given = (1.0, 1.0, 1.0) if isinstance(self._scale, str) else self._scale
        of_basis, of_vector = self._projection.basis_exponent, self._projection.vector_exponent
        return tuple(np.ldexp([*given, given[2]], [-of_basis, -of_vector, -of_vector, -of_vector]).tolist())

    def _response(self) -> Array:
        return np.column_stack([self._solution, self._projection.residual_norm * self._inverse])

    def worst_perturbation(self) -> Array:
        """The change of the basis, of 2-norm 1 and with vectors as columns, that attains `exact`."""
        perturbation = self._worst_perturbation()
        return perturbation if self._form is None else cast(Array, self._form.restore_array(perturbation))

    @quiet
    def _worst_perturbation(self) -> Array:
        p = self._projection
        length, count = len(p.residual), len(p.column_scales)
        if not count:
            return np.zeros((length, 0))
        if not self._full_rank:
            raise ValueError("basis is rank deficient: r jumps under a perturbation, so none is the worst")
        if length == count:
            return np.outer(p.q[:, 0], np.eye(count)[0])  # r stays zero under every perturbation
        along = p.residual / p.residual_norm if p.residual_norm else _unit_outside(p.space, p.q)
        if length == count + 1:
            return np.outer(along, np.linalg.svd(self._response())[0][:, 0].conj())
        weakest = np.linalg.svd(self._inverse)[0][:, 0]
        # Householder QR gives a second unit vector even where x is parallel to the first.
        plane = np.linalg.qr(np.column_stack([weakest, self._solution]))[0]
        across = _unit_outside(p.space, np.column_stack([p.q, along]))
        perturbation: Array = np.column_stack([along, across])[:, : plane.shape[1]] @ plane.conj().T
        return perturbation

    def equilibrated(self) -> "Condition":
        """The same projection with each column of the basis scaled to norm 1."""
        p = self._projection
        unit = replace(p, column_scales=np.ones_like(p.column_scales), basis_exponent=0)
        return Condition(unit, self._scale, self._form)

    def orthonormalized(self) -> "Condition":
        """The same projection on an orthonormal basis of the same span."""
        rank = self._projection.q.shape[1]
        orthonormal = replace(self._projection, triangle=np.eye(rank), column_scales=np.ones(rank), basis_exponent=0)
        return Condition(orthonormal, self._scale, self._form)

    def __repr__(self) -> str:
        names = ("csc_theta", "kappa", "van_der_sluis", "estimate", "exact")
        return f"Condition({', '.join(f'{name}={getattr(self, name):.4g}' for name in names)})"


def _ratio(numerator: float, denominator: float) -> float:
    """A change measured against nothing is infinite."""
    return numerator / denominator if denominator else math.inf


def _unit_outside(space: Space, orthonormal: Array) -> Array:
    # The seed depends on the width, so that two successive calls cannot draw the same vector.
    start = np.random.default_rng([271828, orthonormal.shape[1]]).standard_normal((len(orthonormal), 1))
    _, residual, norms = project_out(space, orthonormal, start)
    unit: Array = residual[:, 0] / norms[0]
    return unit


def _checked_scale(scale: Any) -> Scale:
    if isinstance(scale, str):
        if scale in ("relative", "vector", "absolute"):
            return scale
    else:
        try:
            first, second, third = map(float, scale)
        except (TypeError, ValueError):
            pass
        else:
            if all(0 < factor < math.inf for factor in (first, second, third)):
                return first, second, third
    raise ValueError(f'scale must be "relative", "vector", "absolute" or three positive finite numbers, got {scale!r}')
