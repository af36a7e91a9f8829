"""The action that answers each cause of trouble in a linear solver."""

import math
from dataclasses import replace

from ...records import Fact, Record
from ...records.catalogue import Stopping
from ...records.projected import cycles
from .. import thresholds
from ..answer import achieved, tolerance
from ..progress import progress
from ..spectrum import ends, operator_condition
from .actions import Action, Change, Preconditioner
from .common_plans import (
    Plan,
    affordable_vectors,
    is_small,
    most_steps,
    new_limit,
    present_basis_size,
    reachable_tolerance,
    reorthogonalize,
    round_up,
    shortcuts,
    steps_needed,
)


def _with_cycle(change: Change, record: Record, length: int) -> Action:
    count = max(thresholds.GMRES_CYCLES, 0 if length == record.size else thresholds.GMRES_STEPS // length)
    if length < (record.size or 0):  # never fewer steps than the solve that failed
        count = max(count, -(-min(record.steps, thresholds.MOST_STEPS) // length))
    return Action(change, length, steps=count * length, cycles=count)


def _long_cycle(record: Record) -> int:
    return affordable_vectors(record, record.size if record.size and is_small(record) else thresholds.LONG_CYCLE)


def _gmres(record: Record, preconditioner: Preconditioner | None = None, *, flexible: bool = False) -> Action | None:
    """GMRES needs nothing of a square matrix, and can test the true residual."""
    if record.call.shift or record.entry.least_squares:
        return None  # it would solve another problem
    change = Change.FLEXIBLE_GMRES if flexible or record.entry.flexible else Change.GMRES
    length = max(_long_cycle(record), min(record.call.restart or 0, record.size or 0))
    return replace(_with_cycle(change, record, length), preconditioner=preconditioner)


def _without_preconditioner(record: Record) -> Action | None:
    if not record.call.preconditioned:
        return None
    if record.method == "none" or shortcuts(record):  # such a method is unlikely to manage without one
        return _gmres(record, "none")
    return Action(Change.PRECONDITIONER, preconditioner="none")


def _longer_cycle(record: Record) -> Action | None:
    if shortcuts(record):
        return _gmres(record)  # they do more harm in a long cycle
    old = present_basis_size(record)
    new = affordable_vectors(record, max(thresholds.CYCLE_GROWTH * old, thresholds.LONG_CYCLE))
    return _with_cycle(Change.LONGER_CYCLE, record, new) if new > old else None


def _most_robust(record: Record) -> Action | None:
    """A long GMRES; or, if that is what failed, the same without its preconditioner."""
    entry = record.entry
    tried = entry.restart and not entry.augments and present_basis_size(record) >= _long_cycle(record)
    return _without_preconditioner(record) if tried and not shortcuts(record) else _gmres(record)


def _more_steps(record: Record) -> Action | None:
    entry, call, size = record.entry, record.call, record.size or math.inf
    steps, more, done = steps_needed(record), progress(record).more, len(cycles(record))
    if entry.stopping is Stopping.UPDATE:
        return Action(Change.MORE_ITERATIONS, cycles=thresholds.LIMIT_GROWTH * done + thresholds.SPARE_RESTARTS)
    no_gain = not more > 0 and record.steps >= thresholds.LEAST_STEPS
    hopeless = no_gain or steps > thresholds.AMPLE_STEPS_PER_UNKNOWN * size
    if entry.restart:
        if min(length := present_basis_size(record), record.steps) >= size:
            return _most_robust(record)  # one cycle spans the whole space, so more of them only repeat it
        slow = hopeless or not call.capped or not more < thresholds.SLOW_FORECAST * record.steps
        count = max(min(steps, thresholds.MOST_STEPS // length) // length, thresholds.LEAST_GROWTH * done)
        longer = _longer_cycle(record) if slow else None
        return longer or Action(Change.MORE_ITERATIONS, steps=max(steps, count * length), cycles=count)
    keeps_preconditioner = entry.builds_inverses or not call.preconditioned
    if hopeless and keeps_preconditioner and is_small(record) and (other := _gmres(record)):
        return other
    steps = min(steps, most_steps(record))
    return Action(Change.MORE_ITERATIONS, steps=steps) if steps > (call.limit or 0) else None


def _past_stagnation(record: Record) -> Action | None:
    if record.entry.restart:
        return _longer_cycle(record) or _without_preconditioner(record)
    on_a_plateau = record.call.capped and record.method == "lanczos"  # which it would have left
    return _more_steps(record) if on_a_plateau or record.entry.least_squares else _gmres(record)


def _past_breakdown(record: Record) -> Action | None:
    exhausted = record.entry.restart and not shortcuts(record)  # a longer cycle would find no new vector either
    return _without_preconditioner(record) if exhausted else _gmres(record)


def _past_overflow(record: Record) -> Action | None:
    if record.entry.failed_factorization is None or Fact.OPERATOR_GAIN not in record.evidence:
        return None  # the matrix or the right-hand side may be at fault
    failed = record.entry.failed_factorization in (record.detail or "")
    return _gmres(record, "jacobi") if failed else _most_robust(record)


def _short_recurrence(change: Change, record: Record) -> Action:
    """A default limit of a few steps for each unknown is ample for a large problem, but not for a small one."""
    ample = new_limit(thresholds.AMPLE_STEPS_PER_UNKNOWN * (record.size or 0))
    return Action(change, steps=ample if is_small(record) else None)


def _past_backward_error_test(record: Record) -> Action | None:
    call = record.call
    if call.shift and call.start_given:
        return Action(Change.ZERO_START)  # the solver leaves the shift out of the first residual
    if call.shift or call.preconditioned:
        asked, steps = tolerance(record), max(thresholds.BACKWARD_ERROR_STEPS * record.steps, thresholds.LEAST_LIMIT)
        new = round_up(max(record.precision.eps, asked * asked / achieved(record) / thresholds.BACKWARD_ERROR_MARGIN))
        return Action(Change.TOLERANCE, tolerance=new, steps=steps) if new < asked else None
    low, high = ends(record, range(record.steps))
    if low * high > 0 and (operator_condition(record) < thresholds.CG_CONDITION or not is_small(record)):
        return _short_recurrence(Change.CG, record)
    return _gmres(record)


def _test_true_residual(record: Record) -> Action | None:
    if record.entry.tests_either_residual and "preconditioned norm" in shortcuts(record):
        return Action(Change.TEST_TRUE_RESIDUAL)
    return _most_robust(record)


def _tight_least_squares(record: Record) -> Action | None:
    tight = None if Fact.CONDITION_LIMIT in record.evidence else round_up(record.precision.eps)
    if tight and tolerance(record) <= tight:
        return None
    steps = new_limit(thresholds.MOST_STEPS_PER_UNKNOWN * (record.size or 0), thresholds.LIMIT_GROWTH * record.steps)
    return Action(Change.NO_CONDITION_LIMIT, tolerance=tight, steps=min(steps, most_steps(record)))


def _least_squares(record: Record) -> Action | None:
    if record.call.opaque or record.call.shift:
        return None  # it needs the adjoint, and takes no shift
    steps = new_limit(thresholds.LSQR_STEPS_PER_UNKNOWN * (record.size or 0))
    return Action(Change.LEAST_SQUARES, tolerance=round_up(thresholds.tight_tolerance(record.precision)), steps=steps)


def _for_any_preconditioner(record: Record) -> Action | None:
    """The preconditioner is not Hermitian and definite. GMRES does not mind, if it can take it over."""
    return (None if record.entry.builds_inverses else _without_preconditioner(record)) or _gmres(record)


def _for_any_matrix(record: Record) -> Action | None:
    if record.entry.stopping is Stopping.UPDATE:
        return None  # it computes a matrix function, which GMRES does not
    return _for_any_preconditioner(record) if record.faulty_operand == "M" else _gmres(record)


def _for_indefinite_matrix(record: Record) -> Action | None:
    entry = record.entry
    # MINRES needs a definite preconditioner, which one built from an indefinite matrix seldom is.
    unfit = (entry.builds_inverses and record.call.preconditioned) or (entry.real_minres and "complex" in record.dtype)
    return _gmres(record) if unfit or not entry.indefinite else _short_recurrence(Change.MINRES, record)


def _plain_preconditioner(record: Record) -> Action | None:
    if record.entry.builds_inverses:
        return Action(Change.PRECONDITIONER, preconditioner="jacobi")
    return _without_preconditioner(record)


FOR_LINEAR_SOLVERS: dict[str, Plan] = {
    "out_of_iterations": _more_steps,
    "stagnation": _past_stagnation,
    "solver_breakdown": _past_breakdown,
    "diverged": _most_robust,
    "non_finite": _past_overflow,
    "below_rounding": reachable_tolerance,
    "backward_error": _past_backward_error_test,
    "false_convergence": _test_true_residual,
    "singular": _least_squares,
    "not_hermitian": _for_any_matrix,
    "unconjugated": _gmres,
    "indefinite_operator": _for_indefinite_matrix,
    "indefinite_inner": _for_any_preconditioner,
    "inconsistent": lambda record: _gmres(record, flexible=True) if record.faulty_operand == "M" else None,
    "preconditioner_like_matrix": _plain_preconditioner,
    "bad_preconditioner": _without_preconditioner,
    "wild_preconditioner": _without_preconditioner,
    "stale_guess": lambda record: Action(Change.ZERO_START),
    **dict.fromkeys(("condition_limit", "loose_least_squares"), _tight_least_squares),
    **dict.fromkeys(("lost", "unexplained_loss", "ill_conditioned_basis"), reorthogonalize),
}
