"""Choose the action for each cause, and size it. An action keeps the tolerance, unless that is the fault."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...records import Fact, Record
from ...records.catalogue import Stopping
from ...records.projected import cycles
from .. import thresholds
from ..answer import achieved, tolerance
from ..progress import progress
from ..ritz import ritz_pairs
from ..spectrum import ends, operator_condition, wanted_values
from .actions import Action, Change, Preconditioner

Plan = Callable[[Record], Action | None]
_SYMPTOMS_OF_A_SHIFT = ("out_of_iterations", "stagnation", "wrong_pair", "missed", "missed_copy", "far_pole")


def plan(cause: str, record: Record) -> Action | None:
    """The action to try next; None if only a change to the problem or to the user's code can help."""
    choose = (_FOR_EIGENSOLVERS if record.purpose == "eigen" else _FOR_LINEAR_SOLVERS).get(cause)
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
        if _next_to_the_values(record):
            return "distant_pole"
        if cause in ("wrong_pair", "missed", "missed_copy") and _is_at_a_pole(record) and _off_the_eigenvalue(record):
            return "pole"
    return cause


def shortcuts(record: Record) -> list[str]:
    """The ways in which the call saves work on orthogonalization or on its stopping test."""
    call = record.call
    taken = {
        "one-pass gmres": call.refinement == "refine_never" or call.gram_schmidt == "modified",
        "short recurrence": call.reorthog not in (None, "full"),
        "one-pass eigensolver": call.refinement == "never" and call.reorthog in (None, "full"),
        "preconditioned norm": call.norm in ("preconditioned", "natural") and call.pc != "none",
    }
    return [name for name, holds in taken.items() if holds]


def _round_up(value: float, digits: int = 1) -> float:
    """Round up to so many significant digits."""
    value = min(max(value, 1 / thresholds.LARGEST_NUMBER), thresholds.LARGEST_NUMBER)
    unit = float(f"1e{math.floor(math.log10(value)) - digits + 1}")
    return float(f"{math.ceil(value / unit) * unit:.{digits - 1}e}")


def _limit(*wishes: float) -> int:
    """A round limit on the steps that meets each wish. NaN wishes for nothing."""
    return int(_round_up(min(max(thresholds.LEAST_LIMIT, *wishes), thresholds.MOST_STEPS)))


def _steps_needed(record: Record) -> int:
    forecast = record.steps + progress(record).more
    return _limit(thresholds.FORECAST_MARGIN * forecast, thresholds.LIMIT_GROWTH * record.steps)


def _most_steps(record: Record) -> int:
    return _limit(thresholds.MOST_STEPS_PER_UNKNOWN * (record.size or 0), thresholds.MOST_STEPS_IF_SMALL)


def _is_small(record: Record) -> bool:
    return (record.size or 0) <= thresholds.FULL_GMRES_UP_TO


def _basis_size(record: Record) -> int:
    call = record.call
    return call.ncv or call.restart or call.inner_m or call.m or max(map(len, cycles(record)), default=1)


def _affordable(record: Record, vectors: int) -> int:
    """As many of these vectors as the space and the memory can hold."""
    size, least = record.size or vectors, thresholds.WIDE_BASIS if record.entry.distributed else 1
    return min(vectors, size, max(thresholds.BASIS_ENTRIES // size, least))


def _reorthogonalize(record: Record) -> Action | None:
    can_refine = record.call.gram_schmidt != "modified"  # only the classical variant has a second pass
    return Action(Change.REORTHOGONALIZE) if can_refine and set(shortcuts(record)) - {"preconditioned norm"} else None


def _reachable_tolerance(record: Record) -> Action | None:
    reached, floor = progress(record).reached, record.seen(Fact.ROUNDING_FLOOR)
    first = record.seen(Fact.FIRST_RESIDUAL) if Fact.FIRST_RESIDUAL in record.evidence else 1.0
    useless = thresholds.NO_DIGIT * min(first, 1.0) if record.purpose == "linear" else math.inf
    if not 0 < reached < useless or record.entry.adjoint:
        return None
    return Action(Change.TOLERANCE, tolerance=_round_up(thresholds.ABOVE_THE_FLOOR * max(reached, floor) / first))


# Linear solvers


def _with_cycle(change: Change, record: Record, length: int) -> Action:
    count = max(thresholds.GMRES_CYCLES, 0 if length == record.size else thresholds.GMRES_STEPS // length)
    if length < (record.size or 0):  # never fewer steps than the solve that failed
        count = max(count, -(-min(record.steps, thresholds.MOST_STEPS) // length))
    return Action(change, length, steps=count * length, cycles=count)


def _long_cycle(record: Record) -> int:
    return _affordable(record, record.size if record.size and _is_small(record) else thresholds.LONG_CYCLE)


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
    old = _basis_size(record)
    new = _affordable(record, max(thresholds.CYCLE_GROWTH * old, thresholds.LONG_CYCLE))
    return _with_cycle(Change.LONGER_CYCLE, record, new) if new > old else None


def _most_robust(record: Record) -> Action | None:
    """A long GMRES; or, if that is what failed, the same without its preconditioner."""
    entry = record.entry
    tried = entry.restart and not entry.augments and _basis_size(record) >= _long_cycle(record)
    return _without_preconditioner(record) if tried and not shortcuts(record) else _gmres(record)


def _more_steps(record: Record) -> Action | None:
    entry, call, size = record.entry, record.call, record.size or math.inf
    steps, more, done = _steps_needed(record), progress(record).more, len(cycles(record))
    if entry.stopping is Stopping.UPDATE:
        return Action(Change.MORE_ITERATIONS, cycles=thresholds.LIMIT_GROWTH * done + thresholds.SPARE_RESTARTS)
    no_gain = not more > 0 and record.steps >= thresholds.LEAST_STEPS
    hopeless = no_gain or steps > thresholds.AMPLE_STEPS_PER_UNKNOWN * size
    if entry.restart:
        if min(length := _basis_size(record), record.steps) >= size:
            return _most_robust(record)  # one cycle spans the whole space, so more of them only repeat it
        slow = hopeless or not call.capped or not more < thresholds.SLOW_FORECAST * record.steps
        count = max(min(steps, thresholds.MOST_STEPS // length) // length, thresholds.LEAST_GROWTH * done)
        longer = _longer_cycle(record) if slow else None
        return longer or Action(Change.MORE_ITERATIONS, steps=max(steps, count * length), cycles=count)
    keeps_preconditioner = entry.builds_inverses or not call.preconditioned
    if hopeless and keeps_preconditioner and _is_small(record) and (other := _gmres(record)):
        return other
    steps = min(steps, _most_steps(record))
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
    ample = _limit(thresholds.AMPLE_STEPS_PER_UNKNOWN * (record.size or 0))
    return Action(change, steps=ample if _is_small(record) else None)


def _past_backward_error_test(record: Record) -> Action | None:
    call = record.call
    if call.shift and call.start_given:
        return Action(Change.ZERO_START)  # the solver leaves the shift out of the first residual
    if call.shift or call.preconditioned:
        asked, steps = tolerance(record), max(thresholds.BACKWARD_ERROR_STEPS * record.steps, thresholds.LEAST_LIMIT)
        new = _round_up(max(record.precision.eps, asked * asked / achieved(record) / thresholds.BACKWARD_ERROR_MARGIN))
        return Action(Change.TOLERANCE, tolerance=new, steps=steps) if new < asked else None
    low, high = ends(record, range(record.steps))
    if low * high > 0 and (operator_condition(record) < thresholds.CG_CONDITION or not _is_small(record)):
        return _short_recurrence(Change.CG, record)
    return _gmres(record)


def _test_true_residual(record: Record) -> Action | None:
    if record.entry.tests_either_residual and "preconditioned norm" in shortcuts(record):
        return Action(Change.TEST_TRUE_RESIDUAL)
    return _most_robust(record)


def _tight_least_squares(record: Record) -> Action | None:
    tight = None if Fact.CONDITION_LIMIT in record.evidence else _round_up(record.precision.eps)
    if tight and tolerance(record) <= tight:
        return None
    steps = _limit(thresholds.MOST_STEPS_PER_UNKNOWN * (record.size or 0), thresholds.LIMIT_GROWTH * record.steps)
    return Action(Change.NO_CONDITION_LIMIT, tolerance=tight, steps=min(steps, _most_steps(record)))


def _least_squares(record: Record) -> Action | None:
    if record.call.opaque or record.call.shift:
        return None  # it needs the adjoint, and takes no shift
    steps = _limit(thresholds.LSQR_STEPS_PER_UNKNOWN * (record.size or 0))
    return Action(Change.LEAST_SQUARES, tolerance=_round_up(thresholds.tight_tolerance(record.precision)), steps=steps)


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


_FOR_LINEAR_SOLVERS: dict[str, Plan] = {
    "out_of_iterations": _more_steps,
    "stagnation": _past_stagnation,
    "solver_breakdown": _past_breakdown,
    "diverged": _most_robust,
    "non_finite": _past_overflow,
    "below_rounding": _reachable_tolerance,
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
    **dict.fromkeys(("lost", "unexplained_loss", "ill_conditioned_basis"), _reorthogonalize),
}

# Eigensolvers


def _restarts(record: Record) -> int | None:
    old = record.call.maxiter or 0
    if record.entry.ample_limit:
        return thresholds.ENOUGH_RESTARTS if record.call.capped and old < thresholds.ENOUGH_RESTARTS else None
    return max(thresholds.LEAST_LIMIT, thresholds.LIMIT_GROWTH * old)


def _width(record: Record, old: int) -> int | None:
    """A basis much wider than ``old``, or None if there is no room for one."""
    new = _affordable(record, max(thresholds.BASIS_GROWTH * old, thresholds.WIDE_BASIS))
    new = min(new, (record.size or new) - record.entry.adjoint)
    return new if new > old else None


def _tightest(record: Record) -> float | None:
    """The tightest tolerance that the solver can meet, or None if the call already has it."""
    tight = 0 if record.entry.takes_zero_tolerance else _round_up(thresholds.many_roundings(record.precision))
    return tight if (record.call.tol or 0) > tight else None


def _just_below(record: Record, value: float) -> float:
    """A shift close to this value, but not so close that the other eigenvalues lose digits."""
    gain = record.seen(Fact.OPERATOR_GAIN)
    return value - _round_up(thresholds.shift_offset(record.precision) * (gain if gain > 0 else abs(value) or 1.0))


def _on_another_engine(record: Record) -> bool:
    return record.entry.engine is not None and record.call.solver not in (None, record.entry.engine)


def _can_invert(record: Record) -> bool:
    call = record.call
    untransformed = call.sigma is None and not call.shift and call.st in (None, "shift")
    return bool(record.entry.shift) and untransformed and _can_factor(record)


def _can_factor(record: Record) -> bool:
    return not record.call.opaque if record.call.factorable is None else record.call.factorable


def _invert_at_zero(record: Record) -> Action | None:
    if record.call.which != "SM" or not _can_invert(record) or not record.steps:
        return None
    low, high = ends(record, cycles(record)[-1])
    definite = record.method == "lanczos" and low * high > 0
    if not definite and record.call.solver in record.entry.unpivoted:
        return None
    # A shift of exactly 0 fails on a singular matrix. That is a fair risk only if the failure is reported as such.
    safe = (definite or record.entry.reports_singular_shift) and Fact.CONSTANT_NULL_VECTOR not in record.evidence
    return Action(Change.SHIFT_AND_INVERT, shift=0 if safe else _just_below(record, 0.0), cycles=_restarts(record))


def _more_restarts(record: Record) -> Action | None:
    if _on_another_engine(record):
        width = _width(record, record.call.k or 1)
        return Action(Change.RESTARTED_LANCZOS, width) if width else None
    if not record.entry.restart:
        steps = min(_steps_needed(record), thresholds.MOST_BLOCK_STEPS)
        return Action(Change.MORE_ITERATIONS, steps=steps) if steps > thresholds.LEAST_GROWTH * record.steps else None
    if inverted := _invert_at_zero(record):
        return inverted
    limit = _restarts(record)
    nearly_there = limit and record.call.capped and progress(record).more < thresholds.LIMIT_GROWTH * record.steps
    if record.method != "none" and not nearly_there and (width := _width(record, _basis_size(record))):
        return Action(Change.WIDER_BASIS, width, cycles=limit)
    return Action(Change.MORE_ITERATIONS, cycles=limit) if limit else None


def _random_start(record: Record) -> Action | None:
    can_drop_it = record.call.start_given and record.entry.start and record.call.block is None
    return Action(Change.RANDOM_START, random_start=True) if can_drop_it else None


def _search_longer(record: Record) -> Action | None:
    """Copies of a value enter a Krylov space through rounding, which takes a tight tolerance and a wide basis."""
    if _on_another_engine(record):
        other = _more_restarts(record)
        return other and replace(other, tolerance=0, random_start=True)
    if record.call.block is not None:
        return _tighter_absolute_tolerance(record)
    width, tight, start = _width(record, _basis_size(record)), _tightest(record), _random_start(record)
    if width is None and tight is None:
        return start
    return Action(Change.WIDER_BASIS, width, cycles=_restarts(record), tolerance=tight, random_start=bool(start))


def _block_method(record: Record) -> Action | None:
    """A block of random vectors has a part along every copy of a value."""
    call, size = record.call, record.size or 0
    if record.entry.has_block_methods and record.method != "none" and call.k:
        if call.which == "LM":
            width = max(thresholds.BLOCK_GROWTH * call.k + thresholds.BLOCK_SPARE, call.ncv or 0)
            return Action(Change.SUBSPACE_ITERATION, min(width, size or width), steps=thresholds.SUBSPACE_ITERATIONS)
        if call.which in ("SA", "LA") and size >= thresholds.UNKNOWNS_PER_BLOCK_VECTOR * call.k:
            return Action(Change.LOBPCG, call.k, steps=thresholds.MOST_BLOCK_STEPS)
    return _search_longer(record)


def _reveal_zero(record: Record) -> Action | None:
    if not record.entry.shift:
        return _search_longer(record)
    if not _can_invert(record) or record.call.which not in ("SA", "SM", "LA", "SR", "LR"):
        return None
    side, found = -1 if record.call.which in ("LA", "LR") else 1, wanted_values(record, cycles(record)[-1])
    edge = 0.0
    if record.call.which != "SM":
        if found is None or (np.iscomplexobj(found.values) and found.values.imag.any()):
            return None  # in the complex plane, the values nearest to a shift are not those at one end
        edge = min(
            edge, float((side * found.values.real - found.residuals).min())
        )  # the shift must lie beyond them all
    shift = side * _just_below(record, -_round_up(-edge, thresholds.SHIFT_DIGITS) if edge else 0.0)
    return Action(Change.SHIFT_AND_INVERT, shift=shift, random_start=bool(record.call.start_given))


def _tighter_absolute_tolerance(record: Record) -> Action | None:
    if record.entry.adjoint:
        return _search_longer(record)
    call, precision, gain = record.call, record.precision, record.seen(Fact.OPERATOR_GAIN)
    if (scale := record.seen(Fact.TOLERANCE_SCALE)) > 0:  # then aim at half the digits of the returned values
        values = record.seen(Fact.PAIR_RESIDUAL) / record.seen(Fact.LOOSE_RESIDUAL)  # relative to the matrix
        new = max(precision.lost * values, thresholds.few_roundings(precision)) / scale
        return Action(Change.TOLERANCE, tolerance=_round_up(new)) if new > 0 else None
    if not gain > 0:
        return None
    new = _round_up(gain * max(thresholds.tight_tolerance(precision), thresholds.NEGLIGIBLE_RESIDUAL))
    steps = max(thresholds.LEAST_BLOCK_STEPS, call.maxiter or 0)
    return Action(Change.TOLERANCE, tolerance=new, steps=steps) if new < (call.reference or 0) else None


def _can_move_shift(record: Record) -> bool:
    """An inverse of the user's would not follow the shift, so the solver must be able to build another."""
    return isinstance(record.call.sigma, int | float) and (record.entry.builds_inverses or _can_factor(record))


def _off_the_eigenvalue(record: Record) -> Action | None:
    if not _can_move_shift(record):
        return None
    return Action(Change.MOVE_SHIFT, shift=_just_below(record, float(record.call.sigma or 0)))


def _is_at_a_pole(record: Record) -> bool:
    """There the rounding of the solves swamps the other pairs. An inner iteration's own error comes before that."""
    near = (record.column("csc_theta") > thresholds.near_a_pole(record.precision)).any()
    return bool(near) and record.call.rtol is None


def _next_to_the_values(record: Record) -> Action | None:
    """If sigma lies far outside a real spectrum, the same values are the nearest to any shift between it and them."""
    call, every = record.call, cycles(record)
    plain = record.method == "lanczos" and call.which == "LM" and call.mode in (None, "normal")
    if not (plain and record.entry.library == "scipy" and _can_move_shift(record)):
        return None
    pairs, (low, high) = ritz_pairs(record, every[-1]), ends(record, every[0])
    if pairs is None or not low * high > 0 or len(pairs[0]) <= (call.k or 1):
        return None
    order = np.argsort(-abs(pairs[0]))
    first, beyond = abs(pairs[0][order[[0, call.k or 1]]])
    nearest, spread = 1 / (first + pairs[1][order[0]]), 1 / beyond - 1 / first  # as distances from sigma
    if not 0 < thresholds.FAR_SHIFT * (spread := max(spread, 1 / first - nearest)) < nearest:
        return None
    shift = float(call.sigma or 0) + math.copysign(nearest - spread, high)
    shift = round(shift, 1 - math.floor(math.log10(spread)))
    return Action(Change.MOVE_SHIFT, shift=shift, cycles=_restarts(record))


def _exact_products(record: Record) -> Action | None:
    call = record.call
    if call.rtol is not None:  # that of the inner solves
        return Action(Change.INNER_TOLERANCE, tolerance=min(call.rtol, call.tol or 1.0) / thresholds.INNER_MARGIN)
    return _reorthogonalize(record) or _search_longer(record)


def _arnoldi(record: Record) -> Action | None:
    may_vary = record.call.opaque and Fact.NOT_REPEATABLE not in record.evidence  # which no method would survive
    return None if may_vary else Action(Change.ARNOLDI)


def _tightest_tolerance(record: Record) -> Action | None:
    return None if (tight := _tightest(record)) is None else Action(Change.TOLERANCE, tolerance=tight)


_FOR_EIGENSOLVERS: dict[str, Plan] = {
    "solver_breakdown": lambda record: _search_longer(record) or _more_restarts(record),
    "below_rounding": _reachable_tolerance,
    "loose_tolerance": _tighter_absolute_tolerance,
    "sensitive": _tightest_tolerance,
    "wrong_pair": _exact_products,
    "missed": _search_longer,
    "missed_by_start": lambda record: _random_start(record) or _block_method(record),
    "missed_zero": _reveal_zero,
    "null_start": _random_start,
    "distant_pole": _next_to_the_values,
    **dict.fromkeys(("singular_shift", "pole", "near_pole"), _off_the_eigenvalue),
    "which_with_sigma": lambda record: Action(Change.SHIFT_AND_INVERT),
    **dict.fromkeys(("out_of_iterations", "stagnation"), _more_restarts),
    **dict.fromkeys(("missed_copy", "breakdown"), _block_method),
    **dict.fromkeys(("not_hermitian", "mass_not_hermitian", "indefinite_inner"), _arnoldi),
    **dict.fromkeys(("lost", "unexplained_loss", "ill_conditioned_basis", "ghosts"), _reorthogonalize),
}
