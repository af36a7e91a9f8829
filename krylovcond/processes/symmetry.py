"""The test, in a short recurrence's first steps, that its operator is Hermitian.

Each process offers two numbers that are equal if A is Hermitian, such as <u, A v> and <A u, v>. Their difference
is divided by the largest gain of A so far, and held against what rounding can explain.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import issparse

from ..conditioning.arrays import Array, spectral_norm
from ..conditioning.precision import Precision
from .steps import StepSink

SYMMETRY_STEPS = 6  # a lack of symmetry shows at once, while the basis is still orthogonal
_WIDE_ANGLE = 1e3  # a larger csc(theta) magnifies the error of an inexact product until it looks like asymmetry


def asymmetry_limit(precision: Precision, *, inexact: bool) -> float:
    """Half the digits must agree. With an inner solve or a preconditioner, which lose some, a quarter must."""
    return float(precision.eps**0.25) if inexact else precision.lost


class SymmetryTest:
    def __init__(
        self, sink: StepSink, *, inexact: bool = False, matrices: Mapping[str, Any] | None = None, opaque: bool = True
    ) -> None:
        """``inexact`` says that a product can err by more than the rounding of one multiplication by a matrix.

        ``matrices`` are the operands that must be Hermitian and whose entries can be read: at the first doubt, the
        entries decide. ``opaque`` says that there is also an operand whose entries cannot be read.
        """
        self._sink, self._precision = sink, sink.precision
        self._matrices, self.opaque = dict(matrices or {}), opaque
        self._inexact, self._limit = inexact, asymmetry_limit(self._precision, inexact=inexact)
        self.largest_csc = _WIDE_ANGLE if inexact and not matrices else self._precision.ill_conditioned
        """After a step with a larger csc(theta), the vectors are not even locally orthogonal, whatever the operator."""
        self._operator_norm = 0.0

    def saw_gain(self, gain: float) -> None:
        """``gain`` is a lower bound on the operator's norm."""
        self._operator_norm = max(self._operator_norm, gain)

    def compare(self, mismatch: float, gain: float = 0.0, step: int | None = None) -> None:
        """Judge one difference. By default it belongs to the step about to be recorded."""
        self.saw_gain(gain)
        relative = mismatch / self._operator_norm if self._operator_norm else 0.0
        if not self._precision.lost < relative < math.inf:
            return
        matrices, self._matrices = self._matrices, {}
        faulty = (name for name, matrix in matrices.items() if _asymmetry(matrix) > self._precision.orthonormal)
        if (operand := next(faulty, None)) is not None or (self.opaque and relative > self._limit):
            self._sink.found_asymmetry(relative, step, operand)

    def compare_column(self, column: Array, previous_beta: float, gain: float, step: int | None = None) -> None:
        """A Hermitian operator's Hessenberg column, down to its diagonal, is zeros, the last beta and a real number."""
        expected = np.concatenate([np.zeros(len(column)), [previous_beta, column[-1].real]])
        self.compare(float(np.abs(column - expected[-len(column) :]).max()), gain, step)

    def compare_cycle(self, columns: Sequence[Array]) -> None:
        """`compare_column` for a first cycle's whole Hessenberg columns, up to the first small angle.

        An inexact operator with a small angle anywhere is a shift so near a pole that no column can be trusted.
        """
        lengths, betas = list(map(spectral_norm, columns)), [0.0, *(column[-1].real for column in columns)]
        wide = [length < _WIDE_ANGLE * beta for length, beta in zip(lengths, betas[1:], strict=True)]
        count = len(wide) if all(wide) else 0 if self._inexact else wide.index(False)
        for index in range(min(count, SYMMETRY_STEPS)):
            self.compare_column(columns[index][:-1], betas[index], lengths[index], index + 1)

    def can_go_on(self, beta: float) -> bool:
        """Whether the step after the one about to be recorded, whose residual has the norm ``beta``, can be tested."""
        return self._sink.count + 1 < SYMMETRY_STEPS and not beta * self.largest_csc < self._operator_norm


def _asymmetry(matrix: Any) -> float:
    matrix = (matrix.tocsr(copy=True) if issparse(matrix) else np.asarray(matrix)) * 1.0
    return float(abs(matrix - matrix.conj().T).max() / abs(matrix).max())
