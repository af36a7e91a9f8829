"""One step of a run, as users get it, and the way to end the run from there."""

import math
from typing import Any, Literal

from ..conditioning.arrays import Array
from ..processes.steps import FULL_FORMULA, REORTHOGONALIZE
from .run import Record


class Stop(Exception):
    """Raise this from ``on_step`` to end the solve. It reaches the code that called the solver."""

    iterate: Array | None = None
    """The current approximate solution, set when a monitored SciPy linear solver was stopped."""


def _entry(name: str, doc: str) -> Any:
    return property(lambda step: step._record.value(step.number - 1, name), doc=doc)


class Step:
    """One step of a run. A live view: a loss that only the next step reveals appears when it is known."""

    __slots__ = ("_record", "number")

    def __init__(self, record: Record, number: int) -> None:
        self._record = record
        self.number = number

    csc_theta: float = _entry("csc_theta", "One over the sine of the angle between vector and basis.")
    condition: float = _entry("condition", "Of the residual: csc_theta, or the full formula.")
    kappa: float = _entry("kappa", "The condition number of the basis.")
    orthogonality_loss: float = _entry("orthogonality_loss", "Of the vector that the step produced.")
    residual: float = _entry("residual", "The solver's own residual norm, where it has one.")
    alpha: float = _entry("alpha", "The new diagonal entry of the projected matrix (its real part).")
    beta: float = _entry("beta", "The new subdiagonal entry: the norm of the step's residual.")

    def _integer(self, name: str) -> int:
        return int(self._record.value(self.number - 1, name))

    @property
    def cycle(self) -> int:
        """The number of restarts before this step."""
        return self._integer("cycle")

    @property
    def angle(self) -> float:
        return math.asin(1 / self.csc_theta)

    @property
    def formula(self) -> Literal["angle", "full"]:
        return "full" if self._integer("flags") & FULL_FORMULA else "angle"

    @property
    def reorthogonalize(self) -> bool:
        """Whether the new vector should be orthogonalized (again) against the whole basis now."""
        return bool(self._integer("flags") & REORTHOGONALIZE)

    def __repr__(self) -> str:
        return (
            f"Step(number={self.number}, csc_theta={self.csc_theta:.4g}, condition={self.condition:.4g}, "
            f"formula={self.formula!r}, orthogonality_loss={self.orthogonality_loss:.2g})"
        )
