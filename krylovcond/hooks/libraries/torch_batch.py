"""Steps of many Lanczos processes that run side by side on PyTorch tensors.

A tensor holds a vector of each process along its last axis but one. Only a few numbers for each process come to
the host, and all that we keep is detached.
"""

import math
import sys
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...recording.recorder import Recorder
from ...records import NON_FINITE, Fact

nan = math.nan
_SUMS = 4


def numbers(tensor: Any) -> Array:
    """One number for each process."""
    return np.array(tensor.detach().reshape(-1).tolist(), dtype=float)


def widened(tensor: Any) -> Any:
    """Half precision would add rounding of its own to what we measure."""
    return tensor.detach().float() if tensor.element_size() < 4 else tensor.detach()


def losses(earlier: Any, vector: Any) -> Array:
    """The norm of each process's inner products with its ``earlier`` vectors, which are stacked on a first axis."""
    return numbers((widened(earlier) * widened(vector)).sum(-2).norm(dim=0))


class BatchMemory:
    """Copies of the unit vectors, or a few sums of them with random signs: see `tracking.memory`."""

    def __init__(self, recorder: Recorder) -> None:
        self._exact = recorder.orthogonality == "exact"
        recorder.record.estimator = "exact" if self._exact else "sketch"
        self._signs = np.random.default_rng(161803)  # the global generators are the user's
        self._rows: Any = None
        self._count = 0

    def push(self, vector: Any, dual: Any, square: Any) -> Array:
        """The losses of ``vector / sqrt(square)``, which is then remembered. ``dual`` is M times ``vector``."""
        vector, scale = widened(vector), widened(square).rsqrt().nan_to_num(0.0, 0.0, 0.0)
        if self._rows is None:
            self._rows = vector.new_zeros((_SUMS, *vector.shape))
        elif self._exact and self._count == len(self._rows):
            self._rows = sys.modules["torch"].cat([self._rows, self._rows.new_zeros(self._rows.shape)])
        found = losses(self._rows[: self._count], dual) * numbers(scale)
        self._rows[self._count % len(self._rows)].addcmul_(vector, scale, value=1 if self._signs.random() < 0.5 else -1)
        self._count += 1
        return found


class BatchFeed:
    """One run for the whole batch. A step has the worst angle and loss of all, and the first one's coefficients."""

    def __init__(self, recorder: Recorder, vectors: Any) -> None:
        self._recorder = recorder
        length = int(vectors.shape[-2])
        recorder.describe(length, str(vectors.dtype).removeprefix("torch."))
        count = vectors.numel() // max(length, 1)
        recorder.record.describe_call(block=count if count > 1 else None)
        self._previous: Array = np.zeros(count)  # the last step's beta
        self._length: Array = np.zeros(count)  # the norm of the vector that it projected
        self._wide: Array = np.zeros(count, bool)  # and whether its angle was wide

    def step(self, alpha: Array, beta: Array, loss: Array | None, going: Array, residual: float = nan) -> None:
        """Only the processes that are still ``going`` count."""
        length = np.hypot(np.hypot(self._previous, alpha), beta)
        if self._recorder.count == 1 and loss is not None:
            self._check_symmetry((loss * beta / np.maximum(length, self._length))[going & self._wide])
        self._previous, self._length = beta, length
        finite = np.isfinite(length)
        csc = np.where(beta > 0, length / beta, np.inf)
        worst = _largest(csc[going & finite])
        self._wide = csc < self._recorder.record.precision.ill_conditioned
        # What a breakdown leaves is no vector, and must not hide the others' loss.
        whole = going & finite & ((csc < self._recorder.record.precision.breakdown) | (len(csc) == 1))
        self._recorder.step(
            worst,
            worst,
            loss=nan if loss is None else _largest(loss[whole]),
            residual=residual,
            alpha=float(alpha[0]) if going[0] else nan,
            beta=float(beta[0]) if going[0] else nan,
            flags=NON_FINITE * bool((going & ~finite).any()),
        )

    def _check_symmetry(self, mismatches: Array) -> None:
        """The recurrence leaves the third vector orthogonal to the first only if the operator is symmetric."""
        if (worst := _largest(mismatches)) > self._recorder.record.precision.eps**0.25:
            self._recorder.record_first(Fact.ASYMMETRY, worst)


def _largest(values: Array) -> float:
    return float(np.fmax.reduce(values, initial=nan))
