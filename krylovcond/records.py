"""Plain data: a run's table of steps, a view of one step, and a finding."""

import math
from array import array
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from .conditioning.arrays import Array
from .conditioning.precision import Precision, precision_of

Severity = Literal["info", "warning", "error"]
SEVERITIES: tuple[Severity, ...] = ("info", "warning", "error")

# What the basis is for decides how much a fault matters. A linear solver is judged by its outcome.
Purpose = Literal["basis", "linear", "eigen"]
Outcome = Literal["converged", "not converged", "finished", "stopped", "raised"]

# The table's columns. "width" counts the vectors that the new one should be orthogonal to.
FIELDS = (
    "csc_theta",
    "condition",
    "kappa",
    "orthogonality_loss",
    "residual",
    "alpha",
    "beta",
    "cycle",
    "width",
    "flags",
)
STRIDE = len(FIELDS)
OFFSET = {name: offset for offset, name in enumerate(FIELDS)}
FULL_FORMULA, REORTHOGONALIZE, NON_FINITE = 1, 2, 4


class Stop(Exception):
    """Raise this from ``on_step`` to end the solve. It reaches the code that called the solver."""

    iterate: Array | None = None
    """The current approximate solution, set when a monitored SciPy linear solver was stopped."""


@dataclass(frozen=True)
class Finding:
    code: str
    severity: Severity
    step: int
    """Counted from 1; 0 if no step was taken."""
    message: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.severity} {self.code}: {self.message} {self.remedy}"


class Evidence(NamedTuple):
    """Something that a hook saw beside the steps."""

    step: int
    value: float


@dataclass(slots=True, eq=False)
class Record:
    """All that is known of one run. NaN in the table means not known."""

    method: str
    purpose: Purpose = "basis"
    solver: str | None = None
    label: str | None = None
    call_site: str | None = None
    origin: str | None = None  # the user's own line, where a library made the call
    size: int | None = None
    dtype: str = "float64"
    warn_above: float | None = None
    estimator: str = "none"  # of the loss: "exact", "sketch", "recurrence" or "none"
    outcome: Outcome | None = None
    detail: str | None = None  # the solver's status or exception
    unmonitored: str | None = None  # why steps are missing
    settings: dict[str, Any] = field(default_factory=dict)  # numbers, strings and booleans
    evidence: dict[str, Evidence] = field(default_factory=dict)
    table: "array[float]" = field(default_factory=lambda: array("d"))
    hessenberg: dict[int, Array] = field(default_factory=dict)  # a column for each step index
    # What a restart kept of the projected matrix, by cycle: (k + 1) x k, or rows alpha and beta.
    heads: dict[int, Array] = field(default_factory=dict)
    cosines: list[Array] = field(default_factory=list)  # |V^H V| above the diagonal, in the last cycle
    findings: list[Finding] | None = None  # set once the run is over

    @property
    def steps(self) -> int:
        return len(self.table) // STRIDE

    @property
    def precision(self) -> Precision:
        return precision_of(self.dtype)

    @property
    def threshold(self) -> float:
        return self.precision.ill_conditioned if self.warn_above is None else self.warn_above

    def column(self, name: str) -> Array:
        # The slice is a copy: a view would stop the table from growing.
        return np.frombuffer(self.table[OFFSET[name] :: STRIDE], dtype=np.float64)

    def value(self, index: int, name: str) -> float:
        return self.table[index * STRIDE + OFFSET[name]]

    def cycle_of(self, index: int) -> range:
        """The indices of the steps in the same cycle as this one."""
        cycles = self.column("cycle")
        return range(*np.searchsorted(cycles, [cycles[index], cycles[index] + 1]))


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
