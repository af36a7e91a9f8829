"""Many Lanczos processes that run side by side, recorded as one run."""

from math import nan

import numpy as np

from ..conditioning.arrays import Array
from .lanczos import cosecants
from .steps import NON_FINITE, StepSink
from .symmetry import SymmetryTest


class LanczosBatch:
    """A step has the worst angle and loss of all the processes, and the first one's coefficients."""

    def __init__(self, sink: StepSink, symmetry: SymmetryTest, count: int) -> None:
        self._sink, self._symmetry = sink, symmetry
        self._beta: Array = np.zeros(count)  # of the last step
        self._length: Array = np.zeros(count)  # the norm of the vector that it projected
        self._csc: Array = np.zeros(count)

    def step(self, alpha: Array, beta: Array, loss: Array | None, going: Array, residual: float = nan) -> None:
        """Each array has a number for each process. Only those that are still ``going`` count."""
        csc, length = cosecants(self._beta, alpha, beta)
        if self._sink.count == 1 and loss is not None:
            # The recurrence leaves the third vector orthogonal to the first only if the operator is symmetric.
            mismatches = loss * beta / np.maximum(length, self._length)
            self._symmetry.compare(_largest(mismatches[going & (self._csc < self._symmetry.largest_csc)]), 1.0)
        self._beta, self._length, self._csc = beta, length, csc
        finite = np.isfinite(length)
        worst = _largest(csc[going])
        # What a breakdown leaves is no vector, and must not hide the others' loss.
        whole = going & finite & ((csc < self._sink.precision.breakdown) | (len(csc) == 1))
        self._sink.step(
            worst,
            worst,
            loss=nan if loss is None else _largest(loss[whole]),
            residual=residual,
            alpha=float(alpha[0]) if going[0] else nan,
            beta=float(beta[0]) if going[0] else nan,
            flags=NON_FINITE * bool((going & ~finite).any()),
        )


def _largest(values: Array) -> float:
    return float(np.fmax.reduce(values, initial=nan))
