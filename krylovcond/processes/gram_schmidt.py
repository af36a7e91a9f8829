"""Gram-Schmidt. Step j projects column j on the vectors before it, and gives column j of R."""

from math import hypot, isnan, nan

from ..conditioning.arrays import Array
from ..conditioning.precision import Precision
from .steps import DGKS_LIMIT, FULL_FORMULA, NON_FINITE, REORTHOGONALIZE, Angle, StepSink, cosecant


def doubtful_loss(precision: Precision) -> float:
    """Past this loss, redo the projection: a solver's own residual norm is too large by about loss^2 / 2."""
    return max(1e-4, 10 * precision.lost)


class GramSchmidt:
    """Steps from a solver's own coefficients."""

    def __init__(self, sink: StepSink) -> None:
        self._sink = sink

    def step(
        self,
        column: Array,
        loss: float = nan,
        residual: float = nan,
        length: float | None = None,
        true: Angle | None = None,
    ) -> None:
        """``column`` holds the coefficients on the basis and then the residual's norm. ``length`` is the vector's norm.

        ``true`` is the projection done again, for a basis too far from orthonormal to trust the column.
        """
        entries = column.tolist()
        beta, kappa, flags = abs(entries[-1]), nan, 0
        if true is not None:
            csc, condition, kappa = true.csc_theta, true.condition, true.kappa
            flags = FULL_FORMULA * (not true.orthonormal)
        else:
            if length is None:
                length = hypot(*(map(abs, entries) if type(entries[0]) is complex else entries))
            csc = condition = cosecant(length, beta)
        flags |= NON_FINITE if isnan(csc) else REORTHOGONALIZE * (csc > DGKS_LIMIT)
        alpha, width = self._diagonal(column, entries), len(entries) - 1
        self._sink.step(
            csc, condition, kappa=kappa, loss=loss, residual=residual, alpha=alpha, beta=beta, flags=flags, width=width
        )

    def _diagonal(self, column: Array, entries: list[complex]) -> float:
        """The step's diagonal entry in a projected operator. Plain Gram-Schmidt has no operator."""
        return nan
