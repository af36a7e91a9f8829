"""Rules for a solve that gave up. Exactly one of them gives it a cause."""

import math
from collections.abc import Iterator

from ..records import NON_FINITE, Fact, Record, Severity
from ..records.catalogue import Stopping
from ..records.projected import cycles
from . import thresholds
from .answer import achieved, at_end, falls_short, has_large_error, name_the_test, tolerance
from .progress import Progress, may_have_stalled, progress
from .remedies import advise, otherwise
from .spectrum import ends, operator_condition, wanted_values
from .verdict import Advice, Verdict

_KEEP_THE_LIMIT = "the problem is ill-posed and the limit is its regularization, keep it: more steps fit the noise."


def at_rounding_level(record: Record) -> bool:
    """Whether the residual is as small as the working precision allows, and the tolerance asks for less."""
    eps, level = record.precision.eps, thresholds.many_roundings(record.precision)
    if record.purpose == "eigen":
        return record.seen(Fact.PAIR_RESIDUAL) < level and record.entry.stopping is Stopping.ABSOLUTE_RESIDUAL
    reached, floor = achieved(record), record.seen(Fact.ROUNDING_FLOOR)
    if floor > 0:
        level = min(thresholds.FLOOR_ALLOWANCE * floor, thresholds.NO_DIGIT)
    # A residual that is near the floor but was still falling may yet reach a tolerance above it.
    hopeless = (
        record.outcome == "converged"
        or tolerance(record) < (floor if floor > 0 else eps)
        or progress(record).stalled_from is not None
    )
    return reached < level and hopeless


def _severity(record: Record) -> Severity:
    at_minimum = record.entry.stopping is Stopping.LEAST_SQUARES and Fact.REDUCIBLE in record.evidence
    near_enough = not falls_short(record) and not has_large_error(record)
    return "info" if (at_minimum or record.entry.short_limit) and near_enough else "warning"


def stagnation(record: Record) -> Iterator[Verdict]:
    if record.outcome == "converged" or record.purpose == "basis":
        return
    gave_up, call = record.outcome == "not converged", record.call
    if limit := record.evidence.get(Fact.CONDITION_LIMIT):
        text = (
            f"Step {limit.step}: the solver gave up, as its estimate of the condition number had reached "
            f"{limit.value:.2g}."
        )
        yield Verdict(
            "stagnation",
            _severity(record),
            limit.step,
            lambda: (text + _scaling(record), advise("condition_limit", record)),
        )
        return
    if record.purpose == "eigen" and not gave_up:
        return
    if gave_up and at_rounding_level(record):
        deliberate = call.capped and tolerance(record) < thresholds.unmeetable_tolerance(record.precision)
        if record.entry.short_limit or record.entry.no_status:  # their callers count on the limit to end the solve
            deliberate = call.capped or not falls_short(record)
        yield Verdict("stagnation", "info" if deliberate else "warning", record.steps, lambda: _below_rounding(record))
        return
    if Fact.SOLVER_BREAKDOWN in record.evidence or not may_have_stalled(record):
        return
    made = progress(record)
    if (index := made.stalled_from) is None:
        return

    def explain() -> tuple[str, Advice]:
        level = f"a relative residual of {made.reached:.2g}" if math.isfinite(made.reached) else "its residual"
        message = (
            f"Step {index + 1}: the solve makes no more headway from here to step {record.steps}, and ends at {level}."
        )
        return or_singular(
            record, message + name_the_test(record) + _why_slow(record), _or_keep_the_limit("stagnation", record)
        )

    # Without an outcome, the plateau may be one that the solver was about to leave.
    meant = record.entry.least_squares and _may_regularize(record)
    yield Verdict("stagnation", "warning" if gave_up and not meant else "info", index + 1, explain)


def _may_regularize(record: Record) -> bool:
    """CG and its least squares forms find the smooth part of x first, so a limit regularizes an ill-posed problem."""
    return bool(record.call.capped) and (record.entry.least_squares or record.entry.family == "cg")


def _or_keep_the_limit(cause: str, record: Record) -> Advice:
    advice = advise(cause, record)
    if not _may_regularize(record):
        return advice
    # That is the usual reason for a limit in least squares, and a rare one in CG.
    first = f"If {_KEEP_THE_LIMIT} {otherwise(advice.text)}"
    return advice._replace(text=first if record.entry.least_squares else f"{advice.text} But if {_KEEP_THE_LIMIT}")


def or_singular(record: Record, message: str, advice: Advice) -> tuple[str, Advice]:
    """Add that the operator may be singular, if it is ill-conditioned and no null vector was searched for.

    The projected matrix cannot settle it: short cycles and minres show a singular operator's condition as 1e9 or so.
    """
    unsearched = record.purpose == "linear" and record.call.opaque and Fact.NOT_REPEATABLE not in record.evidence
    if not unsearched or record.call.verified or not operator_condition(record) > record.precision.ill_conditioned:
        return message, advice
    return (
        f"{message} The operator may be singular, with a part of b outside its range.",
        advice._replace(text=f"First pass verify=True, which looks for a null vector. {advice.text}"),
    )


def _below_rounding(record: Record) -> tuple[str, Advice]:
    made = progress(record)
    message = (
        f"{at_end(record)} residual ends at {made.reached:.2g}, which is the level of rounding in "
        f"{record.dtype}. The tolerance is below it, and cannot be met."
    )
    return message + name_the_test(record), advise("below_rounding", record)


def solver_breakdown(record: Record) -> Iterator[Verdict]:
    if (seen := record.evidence.get(Fact.SOLVER_BREAKDOWN)) and not at_rounding_level(record):
        lead = f"Step {seen.step}: the" if seen.step else "The"
        text = f"{lead} solver gave up, because its recurrence could not go on ({record.detail})."
        if math.isfinite(achieved(record)):
            text += f" The relative residual was {achieved(record):.2g}."
        yield Verdict("breakdown", "warning", seen.step, lambda: (text, advise("solver_breakdown", record)))


def out_of_iterations(record: Record) -> Iterator[Verdict]:
    if record.outcome != "not converged" or record.purpose == "basis":
        return
    overflowed = (record.column("flags").astype(int) & NON_FINITE).any()
    if overflowed or Fact.SOLVER_BREAKDOWN in record.evidence or next(stagnation(record), None):
        return

    def explain() -> tuple[str, Advice]:
        if record.entry.no_status:
            text = (
                f"The solver reports no status, and left a true relative residual of {achieved(record):.2g} where "
                f"{tolerance(record):.2g} was asked for. It reached its limit, broke down, or was misled by rounding."
            )
            return text + _why_slow(record), advise("out_of_iterations", record)
        limit = "the caller's iteration limit" if record.call.capped else "its iteration limit"
        message = f"Step {record.steps}: the solver reached {limit}{_forecast(record, progress(record))}."
        return message + name_the_test(record) + _why_slow(record), _or_keep_the_limit("out_of_iterations", record)

    yield Verdict("out_of_iterations", "info" if record.call.capped else _severity(record), record.steps, explain)


def _forecast(record: Record, made: Progress) -> str:
    if not math.isfinite(made.reached):
        return ""
    absolute = record.call.block or record.call.test in ("absolute", "matrix norm")
    kind = "residual" if record.purpose == "eigen" and absolute else "relative residual"
    if made.reached == record.seen(Fact.NORMAL_RESIDUAL):
        kind = f"relative residual of {achieved(record):.2g}, and in the normal equations one"
    text = f" at a {kind} of {made.reached:.2g}" + f", where {made.goal:.2g} was asked for" * (made.goal > 0)
    if not made.more > 0:
        return f"{text}. Its steps give no forecast of how many more it needs"
    leading_nines = max(0, math.floor(-math.log10(1 - made.rate)))
    rate = f"{made.rate:.{leading_nines + thresholds.RATE_DIGITS}g}"
    more = f"{float(f'{made.more:.2g}'):,.0f}" if made.more < thresholds.LONGEST_COUNT else f"{made.more:.1g}"
    return (
        f"{text}. Each step still multiplied the residual by {rate}, and at that rate it needs about {more} more steps"
    )


def _scaling(record: Record) -> str:
    spread = record.seen(Fact.SCALING)
    text = f" The matrix is badly scaled: the norms of its columns differ by a factor of {spread:.2g}."
    return text if spread > thresholds.BADLY_SCALED else ""


def _why_slow(record: Record) -> str:
    every = cycles(record)
    if record.purpose == "eigen":
        text = ""
        if record.call.k and (pairs := record.seen(Fact.CONVERGED_PAIRS)) >= 0:
            text = f" {pairs:.0f} of {record.call.k} pairs had converged."
        if every and (found := wanted_values(record, every[-1])) is not None and found.gap >= 0:
            text += (
                f" The relative gap between the wanted values and the rest is {found.gap:.2g}. The smaller "
                "that gap, the more steps they need."
            )
        return text
    if record.seen(Fact.NULL_SHARE) > 0:
        return ""  # past a pivot of zero, the projected matrix is noise
    if not every or record.entry.stopping is Stopping.UPDATE:
        return _scaling(record)
    text, operator = "", "preconditioned operator" if record.call.preconditioned else "matrix"
    if (condition := operator_condition(record)) > 1:
        # The projected matrix sees the small end of the spectrum last.
        text += f" The {operator} has a condition number of at least {condition:.2g}"
        text += "." if condition > thresholds.ILL_CONDITIONED else ", and maybe far more."
    low, high = ends(record, every[0])
    if low < 0 < high and record.method != "golub-kahan":
        text += (
            f" Its Ritz values lie on both sides of zero, from {low:.2g} to {high:.2g}, which slows every "
            "Krylov method."
        )
    if len(every) > 1 and (record.size or math.inf) > (length := max(map(len, every))):
        text += f" A restart after {length} steps throws away what a longer cycle would build on."
    return text + (_scaling(record) if not record.call.preconditioned else "")
