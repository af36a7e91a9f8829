"""Rules on all the solves of one call site, for faults that no single solve shows."""

from itertools import pairwise

from ..records import Finding, Record
from ..records.facts import Fact
from ..records.series import Series, joined
from . import thresholds
from .answer import achieved

SITE_CODES = ("frozen_solution", "growing_steps")


def steps_are_known(record: Record) -> bool:
    """Whether the number of steps on record is the number taken."""
    if record.cut_off or record.entry.checks_only or Fact.MONITOR_FAULT in record.evidence:
        return False
    may_be_idle = record.call.start_given and record.outcome == "converged" and Fact.UNWATCHED not in record.evidence
    return bool(record.steps or record.unmonitored is None or may_be_idle)


def is_idle(record: Record) -> bool:
    """Whether a solve returned its start because that met the tolerance, and not because it solves the system."""
    if record.steps or record.purpose != "linear" or record.outcome != "converged" or record.call.nested:
        return False
    residual = achieved(record)
    has_right_side = residual > 0 or Fact.START_NORM in record.evidence  # b = 0 gets no check
    return steps_are_known(record) and has_right_side and not residual <= thresholds.exact_start(record.precision)


def site_findings(series: Series) -> list[Finding]:
    if series.last < thresholds.FROZEN_SOLVES:
        return []
    return [finding for rule in (frozen_solution, growing_steps) if (finding := rule(series)) is not None]


def frozen_solution(series: Series) -> Finding | None:
    moved = series.last_moved
    rest = joined(stretch for index, stretch in series.stretches.items() if index * series.width >= moved)
    enough = thresholds.RESTING_WITNESSES if moved else thresholds.FROZEN_SOLVES
    if series.last - moved < thresholds.FROZEN_SOLVES or rest.idle < enough:
        return None
    if rest.largest_norm > rest.least_norm * (1 + thresholds.SAME_NORM):
        return None  # the caller moves the start itself, and guesses well
    which = f"after solve {moved} of {series.last}" if moved else f"in its {series.last} solves"
    residual = rest.least_residual
    message = (
        f"This call site took no step {which}{', as far as sampling saw' * bool(series.unwatched)}: the start "
        f"already met the tolerance{f', with a relative residual of {residual:.2g}' * (residual > 0)}, and came back "
        "unchanged. "
    )
    message += (
        "That is right at a steady state. Otherwise the change in one time step has fallen below the tolerance, and "
        "the solution has stopped too early."
        if moved
        else "In time stepping the solution then never changes, although each solve passes its test. The usual causes "
        "are a large constant in the unknowns, as in a temperature in kelvin, and a short time step."
    )
    tighter = f"to {residual * thresholds.BELOW_THE_CHANGE:.0e} or less" if residual > 0 else "until it takes steps"
    remedy = (
        "Solve for the change: A d = b - A x0 from a zero start and with no absolute tolerance, and then x = x0 + d. "
        f"Or lower the tolerance (rtol, and atol over the norm of b) {tighter}."
    )
    return Finding("frozen_solution", "info" if moved else "warning", 0, message, remedy)


def growing_steps(series: Series) -> Finding | None:
    parts = thresholds.GROWTH_PARTS
    if series.purpose == "basis" or series.last < thresholds.GROWTH_SOLVES:
        return None
    if len({int((number - 1) * parts // series.last) for number in series.numbers}) < parts:
        return None  # between the few solves that sampling watched, a jump would pass for growth
    usual = [series.usual("mean_steps", part / parts, (part + 1) / parts) for part in range(parts)]
    first, last = usual[0], usual[-1]
    steady = all(earlier < later for earlier, later in pairwise(usual))
    if not steady or last < max(thresholds.GROWTH_FACTOR * first, first + thresholds.GROWTH_STEPS):
        return None
    message = (
        f"The steps of this call site grow steadily, from about {first:.0f} early in its {series.last} solves to "
        f"{last:.0f} late. The job slows down, and a later solve may reach its limit."
    )
    remedy = (
        "If a preconditioner is built once and the matrix changes, build it again every so often. Otherwise look for "
        "what makes the problem harder: a growing time step, contrast or size, or a mesh that is being distorted."
    )
    return Finding("growing_steps", "info", 0, message, remedy)
