"""Steps of many Lanczos processes that run side by side on PyTorch tensors.

A tensor holds a vector of each process along its last axis but one. Only a few numbers for each process come to
the host, and all that we keep is detached.
"""

import sys
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...processes.lanczos_batch import LanczosBatch
from ...processes.loss.sketch import ForeignVectors
from ...processes.symmetry import SymmetryTest
from ...recording.recorder import Recorder


def numbers(tensor: Any) -> Array:
    """One number for each process."""
    return np.array(tensor.detach().reshape(-1).tolist(), dtype=float)


def widened(tensor: Any) -> Any:
    """Half precision would add rounding of its own to what we measure."""
    return tensor.detach().float() if tensor.element_size() < 4 else tensor.detach()


def losses(earlier: Any, vector: Any) -> Array:
    """The norm of each process's inner products with its ``earlier`` vectors, which are stacked on a first axis."""
    return numbers((widened(earlier) * widened(vector)).sum(-2).norm(dim=0))


class BatchLoss:
    """The loss of orthogonality of each process."""

    def __init__(self, recorder: Recorder) -> None:
        self._earlier = ForeignVectors(exact=recorder.orthogonality == "exact")
        recorder.use_estimator(self._earlier.name)

    def push(self, vector: Any, dual: Any, square: Any) -> Array:
        """The losses of ``vector / sqrt(square)``, which is then remembered. ``dual`` is M times ``vector``."""
        rows, scale = self._earlier.rows, widened(square).rsqrt().nan_to_num(0.0, 0.0, 0.0)
        found = numbers(scale) * (losses(sys.modules["torch"].stack(rows), dual) if rows else 0.0)
        self._earlier.add(widened(vector), scale)
        return found


def batch_process(recorder: Recorder, vectors: Any) -> LanczosBatch:
    """Describe the run from its first vectors, and return what takes its steps."""
    length = int(vectors.shape[-2])
    recorder.describe(length, str(vectors.dtype).removeprefix("torch."))
    count = vectors.numel() // max(length, 1)
    recorder.record.describe_call(block=count if count > 1 else None)
    # A kernel's product is often a low-rank or interpolated one, or runs in reduced precision.
    return LanczosBatch(recorder, SymmetryTest(recorder, inexact=True), count)
