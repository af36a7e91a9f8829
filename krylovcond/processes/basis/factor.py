"""The triangular factor of a growing basis, updated in O(mn) a column."""

import math
from collections.abc import Callable

import numpy as np

from ...conditioning.arrays import Array
from ...conditioning.orthogonalize import project_out
from ...conditioning.precision import DOUBLE_EPS
from ...conditioning.space import Space
from ..columns import Columns, columns_in
from .growing_norm import NormedTriangle

# The Gram matrix squares the condition number. Past this, keep an orthonormal Q as well.
_GRAM_LIMIT = 1e3
# Pythagoras gives sin^2(theta) to 11 digits while it is this large beside the terms that cancel.
_PYTHAGORAS_LIMIT = 1e-4


class Factor:
    """``V / norms = QR``. While V is well conditioned, R is a Cholesky factor and Q is never formed."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.norms: list[float] = []
        self._q: Columns | None = None
        self._unit_forward, self._unit_inverse = NormedTriangle(), NormedTriangle()
        # R and its inverse for V itself, over the first column's norm so that neither overflows.
        self._forward, self._inverse = NormedTriangle(), NormedTriangle()
        self._first_dependent = math.inf

    def truncate(self, count: int) -> None:
        del self.norms[count:]
        for part in (self._unit_forward, self._unit_inverse, self._forward, self._inverse):
            part.truncate(count)
        if self._q is not None and count:
            self._q.truncate(count)
        else:
            self._q = None
        if self._first_dependent >= count:
            self._first_dependent = math.inf

    def append(self, basis: Array, norm: float, overlaps: Array) -> None:
        """Take in the next column of ``basis``, given its cosines with the earlier ones."""
        if self._q is None:
            above = (overlaps.conj() @ self._unit_inverse.matrix).conj()
            solved = self._unit_inverse.matrix @ above
            pivot_squared = 1 - np.vdot(above, above).real
            if norm and pivot_squared * _GRAM_LIMIT**2 > 1 + np.vdot(solved, solved).real:
                self._extend(norm, above, solved, math.sqrt(pivot_squared))
                return
        norms = [norm]
        if self._q is None:
            norms = [*self.norms, norm]
            self.truncate(0)
            self._q = columns_in(self._space)
        for column_norm in norms:
            self._orthogonalize(self._q, basis[:, len(self.norms)], column_norm)

    def _orthogonalize(self, q: Columns, column: Array, norm: float) -> None:
        residual = column[:, None] / (norm or 1.0)
        above, pivot = np.zeros(0), float(norm > 0)
        if q.count:
            coordinates, residual, (pivot,) = project_out(self._space, q.matrix, residual)
            above = coordinates[:, 0]
        if pivot <= 4 * DOUBLE_EPS:
            # A zero column of Q leaves the span as it is, so that later angles stay right.
            self._first_dependent = min(self._first_dependent, q.count)
            residual, pivot = np.zeros_like(residual), 1.0
        q.append(residual[:, 0] / pivot)
        self._extend(norm, above, self._unit_inverse.matrix @ above, pivot)

    def _extend(self, norm: float, above: Array, solved: Array, pivot: float) -> None:
        self.norms.append(norm or 1.0)
        scales = np.divide(self.norms, self.norms[0])
        column, inverse_column = np.concatenate([above, [pivot]]), np.concatenate([-solved, [1.0]]) / pivot
        self._unit_forward.append(column)
        self._unit_inverse.append(inverse_column)
        self._forward.append(column * scales[-1])
        self._inverse.append(inverse_column / scales)

    def project(
        self, basis: Array, make_units: Callable[[], Array], cosines: Array, *, keep_residual: bool
    ) -> tuple[Array, Array | None, float]:
        """Project orthonormal vectors, made only if needed: their coefficients in V / norms, residual, and first sine.

        ``cosines`` are their inner products with V / norms. The residual is None if it was not needed.
        """
        inverse = self._unit_inverse.matrix
        if self._q is not None:
            units = make_units()
            if not keep_residual:
                coordinates = self._space.gram(self._q.matrix, units)
                if (sine_squared := 1 - np.vdot(coordinates, coordinates).real) > _PYTHAGORAS_LIMIT:
                    return inverse @ coordinates, None, math.sqrt(sine_squared)
            coordinates, residual, sines = project_out(self._space, self._q.matrix, units)
            return inverse @ coordinates, residual, sines[0]
        coordinates = (cosines.conj().T @ inverse).conj().T
        solution = inverse @ coordinates
        sine_squared = 1 - np.vdot(coordinates, coordinates).real
        settled = sine_squared > _PYTHAGORAS_LIMIT * max(1.0, np.vdot(solution, solution).real)
        if settled and not keep_residual:
            return solution, None, math.sqrt(sine_squared)
        norms = np.array(self.norms)[:, None]
        residual = make_units() - basis @ (solution / norms)
        if settled:
            return solution, residual, math.sqrt(sine_squared)
        for _ in range(2):  # each pass gains ten digits or more
            cosines = self._space.gram(basis, residual) / norms
            correction = inverse @ (cosines.conj().T @ inverse).conj().T
            solution = solution + correction
            residual = residual - basis @ (correction / norms)
            sine = self._space.norms(residual)[0]
            if np.linalg.norm(correction) <= sine:
                break
        return solution, residual, sine

    def extremes(self) -> tuple[float, float]:
        """``(||V||, kappa)``."""
        if self._first_dependent < math.inf:
            return max(self.norms), math.inf
        forward = self._forward.norm()
        return forward * self.norms[0], max(1.0, forward * self._inverse.norm())

    def unit_extremes(self) -> tuple[float, float]:
        """`extremes` of V / norms."""
        forward = self._unit_forward.norm()
        return forward, max(1.0, forward * self._unit_inverse.norm()) if self._first_dependent == math.inf else math.inf
