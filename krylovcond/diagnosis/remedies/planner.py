"""Choose the action for each cause, and size it. An action keeps the tolerance, unless that is the fault."""

from ...records import Fact, Record
from .. import thresholds
from .actions import Action
from .common_plans import shortcuts
from .eigen_plans import FOR_EIGENSOLVERS, is_at_a_pole, next_to_the_values, off_the_eigenvalue
from .linear_plans import FOR_LINEAR_SOLVERS

_SYMPTOMS_OF_A_SHIFT = ("out_of_iterations", "stagnation", "wrong_pair", "missed", "missed_copy", "far_pole")


def plan(cause: str, record: Record) -> Action | None:
    """The action to try next; None if only a change to the problem or to the user's code can help."""
    choose = (FOR_EIGENSOLVERS if record.purpose == "eigen" else FOR_LINEAR_SOLVERS).get(cause)
    return choose(record) if choose and record.purpose != "basis" else None


def underlying(cause: str, record: Record) -> str:
    """Many symptoms have one cause in the call, which more steps or a wider basis would not touch."""
    call, reached = record.call, record.seen(Fact.TRUE_RESIDUAL)
    if record.purpose == "linear":
        if cause == "solver_breakdown" and call.start_given and not record.steps and reached > 1:
            return "stale_guess"
        # A scaling parts the two residuals too, but then the preconditioner is worth keeping.
        scales = call.pc == "jacobi" or record.seen(Fact.SCALING) > thresholds.BADLY_SCALED
        hidden = cause == "false_convergence" and "preconditioned norm" in shortcuts(record)
        wild = hidden and reached > thresholds.NO_DIGIT and not scales and not record.entry.tests_either_residual
        return "wild_preconditioner" if wild else cause
    if cause in _SYMPTOMS_OF_A_SHIFT and isinstance(call.sigma, int | float) and record.steps:
        if next_to_the_values(record):
            return "distant_pole"
        if cause in ("wrong_pair", "missed", "missed_copy") and is_at_a_pole(record) and off_the_eigenvalue(record):
            return "pole"
    return cause
