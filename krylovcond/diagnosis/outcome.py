"""Rules that correct a solver's own status by what is known of its answer. Each returns None if the status stands."""

import math
from typing import NamedTuple

from ..records import Fact, Outcome, Record
from ..records.projected import THREE_TERM
from . import thresholds
from .answer import achieved, falls_short, tolerance


class Correction(NamedTuple):
    outcome: Outcome
    remark: str = ""  # follows the solver's own status in the record's detail


def after_true_residual(record: Record) -> Correction | None:
    """Correct a linear solve as soon as its residual is known, since the outcome decides which checks follow."""
    if record.outcome == "not converged" and achieved(record) <= tolerance(record):
        return Correction("converged", ", but the residual meets the tolerance")
    if record.outcome == "finished" and record.entry.no_status and Fact.TRUE_RESIDUAL in record.evidence:
        # With its own limit it has met its own test or never will, so then only a wrong answer is a failure.
        limited = record.call.capped and achieved(record) > thresholds.RESIDUAL_SLACK * tolerance(record)
        met = math.isfinite(achieved(record)) and not limited and not falls_short(record)
        return Correction("converged" if met else "not converged")
    # A direct solve tests nothing, yet its caller expects the solution. So a wrong one counts as a false success.
    if record.outcome == "finished" and record.call.test == "none" and falls_short(record):
        return Correction("converged")
    return None


def after_all_checks(record: Record) -> Correction | None:
    """A solve that gave up has finished, and not failed, if it gave its caller what the caller needs."""
    if record.outcome != "not converged":
        return after_true_residual(record) if record.entry.no_status else None  # its hook may have had no operator
    sufficient = (record.call.may_stop_early and not _made_no_progress(record)) or _has_half_the_digits(record)
    return Correction("finished") if sufficient else None


def _made_no_progress(record: Record) -> bool:
    """Whether the residual was measured, and shows that x is no better than where the solve began."""
    if not record.evidence.keys() & {Fact.TRUE_RESIDUAL, Fact.RELATIVE_RESIDUAL}:
        return False
    if not math.isfinite(reached := achieved(record)):
        return True
    # The error of CG falls even where its residual rises, and a least squares residual need not fall at all.
    if record.method in THREE_TERM or reached < 1:  # 1 is the relative residual of x = 0
        return False
    if not (record.call.start_given and record.steps):
        return True
    # A smoother may start from a guess that is worse than x = 0, so compare its last step with its first.
    return record.value(record.steps - 1, "residual") > record.value(0, "residual")


def _has_half_the_digits(record: Record) -> bool:
    """A solver with no status, such as TeNPy's, asks for every digit by default. Half of them is no failure."""
    return record.seen(Fact.ERROR_AT_LIMIT) <= math.sqrt(max(tolerance(record), record.precision.eps))
