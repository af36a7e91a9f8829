"""The form of a catalogue entry."""

from dataclasses import dataclass
from enum import Enum
from typing import Literal

# What the basis is for decides how much a fault matters.
Purpose = Literal["basis", "linear", "eigen"]


class Stopping(Enum):
    """What a solver tests before it reports success."""

    TRUE_RESIDUAL = "||b - Ax||, computed afresh, against ||b||"
    UPDATED_RESIDUAL = "a residual that a recurrence updates, against ||b||"
    BACKWARD_ERROR = "an estimate of the residual, against ||A|| ||x||"
    LEAST_SQUARES = "estimates of ||r|| and ||A^H r||, against ||A||"
    RITZ_RESIDUAL = "each pair's residual, against its value"
    ABSOLUTE_RESIDUAL = "each pair's residual, against the bare tolerance"
    UPDATE = "the size of the last update"
    UNKNOWN = "nothing that the catalogue knows of"


@dataclass(frozen=True)
class Solver:
    """All that a rule may know of a solver. Options are named as a user would type them, or None if absent."""

    name: str
    method: str = "none"
    purpose: Purpose = "basis"
    stopping: Stopping = Stopping.UNKNOWN
    library: str = ""
    family: str = ""  # solvers that share their options share their remedies
    restart: str | None = None
    tolerance: str | None = None
    limit: str | None = None
    shift: str | None = None
    hermitian: bool = False  # it assumes a Hermitian operator
    adjoint: bool = False  # it takes a rectangular operator, and applies its adjoint too
    general: str | None = None  # the solver to turn to if the operator is not Hermitian
    indefinite: str | None = None  # and if it is Hermitian but not definite
    augments: bool = False  # after the first cycle, its basis holds more than a Krylov space
    products_show: Literal["every step", "the first cycle", "nothing"] = "nothing"  # to `Monitor.operator`
    checks_only: bool = False  # no solver ran: the caller brought an answer to be checked
    no_status: bool = False  # it does not say whether it converged, so its true residual decides
    short_limit: bool = False  # its default limit is a few steps, which callers reach on purpose
    # What the choice of a remedy depends on
    start: str | None = None  # the option for an eigensolver's start vector
    engine: str | None = None  # if it offers several methods, the restarted one
    failed_factorization: str | None = None  # its status when the preconditioner could not be built
    unpivoted: tuple[str | None, ...] = ()  # the values of `Call.solver` that factor without pivoting
    least_squares: bool = False  # it minimizes the residual, so a solver for square systems cannot replace it
    flexible: bool = False  # its preconditioner may vary from step to step
    tests_either_residual: bool = False  # an option chooses between the true and the preconditioned one
    takes_zero_tolerance: bool = False  # a tolerance of 0 means machine precision
    ample_limit: bool = False  # its default limit on the restarts is rarely reached
    reports_singular_shift: bool = False  # a shift on an eigenvalue gets a finding and a remedy of its own
    real_minres: bool = False  # the library's MINRES may not take complex data
    builds_inverses: bool = False  # options build its preconditioner or inverse, and another solver inherits that
    has_block_methods: bool = False  # an option turns the same call over to a block method
    distributed: bool = False  # its vectors may be spread over many machines' memory

    @property
    def verifiable(self) -> bool:
        """Whether its answer has a residual to check."""
        return self.stopping not in (Stopping.UPDATE, Stopping.UNKNOWN)

    @property
    def estimates_its_residual(self) -> bool:
        """Such a solver can report success on a wrong answer when its assumptions fail."""
        return self.stopping in (Stopping.BACKWARD_ERROR, Stopping.LEAST_SQUARES)
