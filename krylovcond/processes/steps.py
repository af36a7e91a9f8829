"""What a process reports of each step, and the interface through which it reports."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from ..conditioning.arrays import Array
from ..conditioning.precision import Precision

FULL_FORMULA, REORTHOGONALIZE, NON_FINITE = 1, 2, 4  # a step's flags; saved traces hold these values
DGKS_LIMIT = math.sqrt(2)  # past this csc(theta), one pass of Gram-Schmidt is not enough


@dataclass(slots=True)
class Angle:
    """The result of doing a step's projection again."""

    csc_theta: float
    condition: float
    kappa: float
    orthonormal: bool  # whether the basis was, so that the condition is csc(theta)


class StepSink(Protocol):
    """Takes the steps of one run. `recording.recorder.Recorder` is the implementation, and documents each method."""

    count: int  # of the steps so far
    width: int  # of the basis at the last step
    orthogonality: str  # the user's choice of an estimator for the loss

    @property
    def dtype(self) -> str: ...

    @property
    def precision(self) -> Precision: ...

    def step(
        self,
        csc_theta: float,
        condition: float,
        *,
        kappa: float = ...,
        loss: float = ...,
        residual: float = ...,
        alpha: float = ...,
        beta: float = ...,
        flags: int = ...,
        width: int | None = ...,
    ) -> None: ...

    def steps(
        self, csc_theta: Array, loss: Array, residual: Array, alpha: Array, beta: Array, widths: Array, flags: Array
    ) -> None: ...

    def restart(self, head: Array | None = None) -> None: ...

    def amend(self, name: str, value: float, back: int = ...) -> None: ...

    def latest(self, name: str) -> float: ...

    def use_estimator(self, name: str) -> None: ...

    def keep_column(self, column: Array) -> None: ...

    def keep_cosines(self, cosines: Array) -> None: ...

    def found_asymmetry(self, relative: float, step: int | None, operand: str | None) -> None: ...

    def found_indefinite(self, value: float, *, inner_product: bool) -> None: ...


def cosecant(length: float, beta: float) -> float:
    """csc(theta) from the norms of a step's vector and of its residual; NaN if either is not finite."""
    if not (length < math.inf and beta < math.inf):
        return math.nan
    return max(1.0, length / beta) if beta else math.inf


def record_from_norms(sink: StepSink, length: float, beta: float, true: Angle | None = None, **known: Any) -> None:
    """Record a short recurrence's step, from the norms of its vector and of its residual.

    ``true`` is the projection done again, for a basis too far from orthonormal to trust those norms.
    """
    if true is None:
        csc = cosecant(length, beta)
        sink.step(csc, csc, beta=beta, flags=NON_FINITE * math.isnan(csc), **known)
    else:
        flags = FULL_FORMULA * (not true.orthonormal) | REORTHOGONALIZE * (true.csc_theta > DGKS_LIMIT)
        sink.step(true.csc_theta, true.condition, kappa=true.kappa, beta=beta, flags=flags, **known)
