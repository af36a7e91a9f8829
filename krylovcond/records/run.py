"""All that is known of one run."""

import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ..conditioning.arrays import Array
from ..conditioning.precision import Precision, precision_of
from .call import Call
from .catalogue import Purpose, Solver, look_up
from .facts import Evidence, Fact
from .finding import Finding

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
_QUICK_STEPS = 500  # up to here, Python's own max is faster than NumPy with cold caches


@dataclass(slots=True, eq=False)
class Record:
    """All that is known of one run. NaN in the table means not known."""

    method: str
    purpose: Purpose = "basis"
    solver: str | None = None
    label: str | None = None
    call_site: str | None = None
    origin: str | None = None  # the user's own line, where a library made the call
    scope: str | None = None  # of that line, or else of the call site, as "relative/path.py::function"
    process: int | None = None
    rank: int | None = None  # in the whole MPI job
    size: int | None = None
    dtype: str = "float64"
    warn_above: float | None = None
    estimator: str = "none"  # of the loss: "exact", "sketch", "recurrence" or "none"
    outcome: Outcome | None = None
    detail: str | None = None  # the solver's status or exception
    unmonitored: str | None = None  # why steps are missing
    cut_off: bool = False  # it comes from a file that lacks its end
    call: Call = Call()  # noqa: RUF009  it is immutable
    faulty_operand: str | None = None  # the one that failed a test of its symmetry or its linearity
    unchecked: str | None = None  # what ended the checks of the answer early
    excused: bool | None = None  # its outer iteration converged, in spite of its faults
    inner_solves: int | None = None  # those of its preconditioner, which have no run of their own
    case: str | None = None  # the file that holds the first failing solve of its call site
    unsaved: str | None = None  # what that file lacks, or why there is none
    evidence: dict[Fact, Evidence] = field(default_factory=dict)
    table: "array[float]" = field(default_factory=lambda: array("d"))
    hessenberg: dict[int, Array] = field(default_factory=dict)  # a column for each step index
    # The same for steps that project a block; `projected.block_column` has the layout.
    block_columns: dict[int, Array] = field(default_factory=dict)
    # The condition and kappa with unit columns, for ill-conditioned steps whose basis has columns of unequal lengths.
    equilibrated: dict[int, Array] = field(default_factory=dict)
    # What a restart kept of the projected matrix, by cycle: (k + 1) x k, or rows alpha and beta.
    heads: dict[int, Array] = field(default_factory=dict)
    cosines: list[Array] = field(default_factory=list)  # |V^H V| above the diagonal, in the last cycle
    bars: tuple[tuple[complex, float], ...] = ()  # eigenvalues and their error bars, for a message; not saved
    findings: list[Finding] | None = None  # set once the run is over
    backlog: Callable[[], None] | None = None  # brings the table up to date, while a hook defers its steps

    @property
    def entry(self) -> Solver:
        """What the catalogue says of the solver; for a user's own loop or an unknown name, nothing in particular."""
        return look_up(self.solver)

    @property
    def steps(self) -> int:
        if (catch_up := self.backlog) is not None:
            catch_up()
        return len(self.table) // STRIDE

    @property
    def precision(self) -> Precision:
        return precision_of(self.dtype)

    @property
    def threshold(self) -> float:
        return self.precision.ill_conditioned if self.warn_above is None else self.warn_above

    def describe_call(self, **options: Any) -> None:
        """A hook learns of some options only as the solve goes on. Each time, the record gets a new description."""
        self.call = self.call._replace(**options)

    def seen(self, fact: Fact) -> float:
        """The value of this evidence, or NaN, which passes no comparison."""
        return self.evidence[fact].value if fact in self.evidence else math.nan

    def column(self, name: str) -> Array:
        if (catch_up := self.backlog) is not None:
            catch_up()
        # The slice is a copy: a view would stop the table from growing.
        return np.frombuffer(self.table[OFFSET[name] :: STRIDE], dtype=np.float64)

    def stays_below(self, name: str, level: float) -> bool:
        """A quick way for a rule to see that it has nothing to do. A column too long for that gives False."""
        if self.steps > _QUICK_STEPS:
            return False
        return max(-math.inf, -math.inf, *self.table[OFFSET[name] :: STRIDE]) < level  # max passes over a later NaN

    def value(self, index: int, name: str) -> float:
        return self.table[index * STRIDE + OFFSET[name]]

    def cycle_of(self, index: int) -> range:
        """The indices of the steps in the same cycle as this one."""
        cycles = self.column("cycle")
        return range(*np.searchsorted(cycles, [cycles[index], cycles[index] + 1]))
