"""Correct a solver's own status by what is known of its answer. Each rule returns the outcome that should stand."""

import math

from ..records import Fact, Outcome, Record
from ..records.projected import THREE_TERM
from .answer import achieved, at_stake, tolerance


def after_true_residual(record: Record) -> Outcome | None:
    """A linear solve that gave up has converged all the same if its residual meets the tolerance."""
    met = record.outcome == "not converged" and achieved(record) <= tolerance(record)
    return "converged" if met else record.outcome


def before_direct_solve_is_checked(record: Record) -> Outcome | None:
    """A factorization tests nothing, yet its caller expects the solution. So it is checked as a claim of success."""
    return "converged" if record.call.test == "none" else record.outcome


def after_direct_solve_is_checked(record: Record) -> Outcome | None:
    """That claim stays on record only if the checks refuted it, since the solver itself never made it."""
    return "finished" if record.call.test == "none" and not at_stake(record) else record.outcome


def after_all_checks(record: Record) -> Outcome | None:
    """A solve that reached its limit has finished, and not failed, if it gave its caller what the caller needs."""
    sufficient = record.outcome == "not converged" and (_did_its_part(record) or _has_half_the_digits(record))
    return "finished" if sufficient else record.outcome


def _did_its_part(record: Record) -> bool:
    """An outer iteration that stops its inner solves early needs only some progress from each."""
    # The error of CG falls even where its residual rises, and a least squares residual need not fall at all.
    return bool(record.call.may_stop_early) and achieved(record) < (math.inf if record.method in THREE_TERM else 1)


def _has_half_the_digits(record: Record) -> bool:
    """A solver with no status, such as TeNPy's, asks for every digit by default. Half of them is no failure."""
    return record.seen(Fact.ERROR_AT_LIMIT) <= math.sqrt(max(tolerance(record), record.precision.eps))
