"""The action that answers each cause of trouble in an eigensolver."""

import math
from dataclasses import replace

import numpy as np

from ...records import Fact, Record
from ...records.projected import cycles
from .. import thresholds
from ..progress import progress
from ..ritz import ritz_pairs
from ..spectrum import ends, wanted_values
from .actions import Action, Change
from .common_plans import (
    Plan,
    affordable_vectors,
    present_basis_size,
    reachable_tolerance,
    reorthogonalize,
    round_up,
    steps_needed,
)


def _restarts(record: Record) -> int | None:
    old = record.call.maxiter or 0
    if record.entry.ample_limit:
        return thresholds.ENOUGH_RESTARTS if record.call.capped and old < thresholds.ENOUGH_RESTARTS else None
    return max(thresholds.LEAST_LIMIT, thresholds.LIMIT_GROWTH * old)


def _width(record: Record, old: int) -> int | None:
    """A basis much wider than ``old``, or None if there is no room for one."""
    new = affordable_vectors(record, max(thresholds.BASIS_GROWTH * old, thresholds.WIDE_BASIS))
    new = min(new, (record.size or new) - record.entry.adjoint)
    return new if new > old else None


def _tightest(record: Record) -> float | None:
    """The tightest tolerance that the solver can meet, or None if the call already has it."""
    tight = 0 if record.entry.takes_zero_tolerance else round_up(thresholds.many_roundings(record.precision))
    return tight if (record.call.tol or 0) > tight else None


def _just_below(record: Record, value: float) -> float:
    """A shift close to this value, but not so close that the other eigenvalues lose digits."""
    gain = record.seen(Fact.OPERATOR_GAIN)
    offset = round_up(thresholds.shift_offset(record.precision) * (gain if gain > 0 else abs(value) or 1.0))
    return round(value - offset, 1 - math.floor(math.log10(offset)))  # no more digits to type than it needs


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
        steps = min(steps_needed(record), thresholds.MOST_BLOCK_STEPS)
        return Action(Change.MORE_ITERATIONS, steps=steps) if steps > thresholds.LEAST_GROWTH * record.steps else None
    if inverted := _invert_at_zero(record):
        return inverted
    limit = _restarts(record)
    nearly_there = limit and record.call.capped and progress(record).more < thresholds.LIMIT_GROWTH * record.steps
    if record.method != "none" and not nearly_there and (width := _width(record, present_basis_size(record))):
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
    width, tight, start = _width(record, present_basis_size(record)), _tightest(record), _random_start(record)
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
    shift = side * _just_below(record, -round_up(-edge, thresholds.SHIFT_DIGITS) if edge else 0.0)
    return Action(Change.SHIFT_AND_INVERT, shift=shift, random_start=bool(record.call.start_given))


def _tighter_absolute_tolerance(record: Record) -> Action | None:
    if record.entry.adjoint:
        return _search_longer(record)
    call, precision, gain = record.call, record.precision, record.seen(Fact.OPERATOR_GAIN)
    if (scale := record.seen(Fact.TOLERANCE_SCALE)) > 0:  # then aim at half the digits of the returned values
        values = record.seen(Fact.PAIR_RESIDUAL) / record.seen(Fact.LOOSE_RESIDUAL)  # relative to the matrix
        new = max(precision.lost * values, thresholds.few_roundings(precision)) / scale
        return Action(Change.TOLERANCE, tolerance=round_up(new)) if new > 0 else None
    if not gain > 0:
        return None
    new = round_up(gain * max(thresholds.tight_tolerance(precision), thresholds.NEGLIGIBLE_RESIDUAL))
    steps = max(thresholds.LEAST_BLOCK_STEPS, call.maxiter or 0)
    return Action(Change.TOLERANCE, tolerance=new, steps=steps) if new < (call.reference or 0) else None


def _can_move_shift(record: Record) -> bool:
    """An inverse of the user's would not follow the shift, so the solver must be able to build another."""
    return isinstance(record.call.sigma, int | float) and (record.entry.builds_inverses or _can_factor(record))


def off_the_eigenvalue(record: Record) -> Action | None:
    if not _can_move_shift(record):
        return None
    return Action(Change.MOVE_SHIFT, shift=_just_below(record, float(record.call.sigma or 0)))


def is_at_a_pole(record: Record) -> bool:
    """There the rounding of the solves swamps the other pairs. An inner iteration's own error comes before that."""
    near = (record.column("csc_theta") > thresholds.near_a_pole(record.precision)).any()
    return bool(near) and record.call.rtol is None


def next_to_the_values(record: Record) -> Action | None:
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
    return reorthogonalize(record) or _search_longer(record)


def _arnoldi(record: Record) -> Action | None:
    may_vary = record.call.opaque and Fact.NOT_REPEATABLE not in record.evidence  # which no method would survive
    return None if may_vary else Action(Change.ARNOLDI)


def _tightest_tolerance(record: Record) -> Action | None:
    return None if (tight := _tightest(record)) is None else Action(Change.TOLERANCE, tolerance=tight)


FOR_EIGENSOLVERS: dict[str, Plan] = {
    "solver_breakdown": lambda record: _search_longer(record) or _more_restarts(record),
    "below_rounding": reachable_tolerance,
    "loose_tolerance": _tighter_absolute_tolerance,
    "sensitive": _tightest_tolerance,
    "wrong_pair": _exact_products,
    "missed": _search_longer,
    "missed_by_start": lambda record: _random_start(record) or _block_method(record),
    "missed_zero": _reveal_zero,
    "null_start": _random_start,
    "distant_pole": next_to_the_values,
    **dict.fromkeys(("singular_shift", "pole", "near_pole"), off_the_eigenvalue),
    "which_with_sigma": lambda record: Action(Change.SHIFT_AND_INVERT),
    **dict.fromkeys(("out_of_iterations", "stagnation"), _more_restarts),
    **dict.fromkeys(("missed_copy", "breakdown"), _block_method),
    **dict.fromkeys(("not_hermitian", "mass_not_hermitian", "indefinite_inner"), _arnoldi),
    **dict.fromkeys(("lost", "unexplained_loss", "ill_conditioned_basis", "ghosts"), reorthogonalize),
}
