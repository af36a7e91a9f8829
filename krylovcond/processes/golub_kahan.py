"""Golub-Kahan bidiagonalization, as the Lanczos process on [[0, A], [A^H, 0]]. Each half-step is one step."""

from math import nan

import numpy as np

from ..conditioning.arrays import Array
from .lanczos import LanczosWithVectors
from .steps import StepSink
from .symmetry import SymmetryTest


class GolubKahan(LanczosWithVectors):
    """Every alpha is zero, and the symmetry test shows whether the operator's adjoint is right."""

    def __init__(self, sink: StepSink, symmetry: SymmetryTest, rows: int, columns: int) -> None:
        super().__init__(sink, symmetry, rows, columns)
        # The coefficients are real, so the method works for an operator that is linear over the reals alone, such as
        # a real FFT. Then only the real parts of inner products must vanish, and the sketch does not show those.
        self._copies |= "complex" in sink.dtype

    def step(self, alpha: float, beta: float, loss: float = nan, residual: float = nan, flags: int = 0) -> None:
        self._sink.width = (self._sink.count + 1) // 2 - 1  # each side has a basis of its own
        super().step(alpha, beta, loss, residual, flags)

    def _widths(self, count: int) -> Array:
        return np.arange(self._sink.count + 1, self._sink.count + count + 1) // 2

    def _overlap(self, dual: Array, side: int) -> complex:
        return super()._overlap(dual, side).real
