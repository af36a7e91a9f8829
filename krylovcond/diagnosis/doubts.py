"""Whether the evidence so far leaves a doubt about the answer that is worth a dearer check."""

import math

from ..records import Fact, Record
from . import thresholds, verdicts
from .answer import achieved, at_stake, error_limit, falls_short, has_real_values, reducible_limit, tolerance
from .causes import inconsistency
from .progress import smoothed_residuals
from .steps import may_have_cost_a_copy
from .wrong_answers import is_sensitive


def would_warn(record: Record) -> bool:
    """Whether the run has a finding that is more than a note. Then the checks may spend what it takes to settle it."""
    return any(verdict.severity != "info" for verdict in verdicts(record))


def needs_a_cause(record: Record) -> bool:
    """Whether the caller lacks the answer and will be warned of it."""
    return at_stake(record) and would_warn(record)


def residual_in_doubt(record: Record) -> bool:
    """Whether the solver's own numbers fail to show that b - A x meets the tolerance."""
    tested = record.outcome == "converged" and not record.call.tests_preconditioned
    return not (tested and achieved(record) <= thresholds.RESIDUAL_SLACK * tolerance(record))


def rounding_may_explain_residual(record: Record) -> bool:
    """Whether the residual is well above the tolerance, and has not yet been compared with ``|A| |x|``."""
    return (
        achieved(record) > thresholds.RESIDUAL_SLACK * tolerance(record) and Fact.ROUNDING_FLOOR not in record.evidence
    )


def error_can_be_estimated(record: Record) -> bool:
    """It takes a fixed, linear operator, and a system that has a solution. A solve that gave up claims nothing."""
    hopeless = inconsistency(record) > thresholds.GROSS_DEFECT or record.seen(Fact.NULL_SHARE) > 0
    return record.outcome == "converged" and not hopeless


def unseen_level(record: Record) -> float:
    """Relative to ||b||. Rows in which b is larger have a small residual whatever their size."""
    reached = achieved(record)
    return (tolerance(record) if math.isnan(reached) else reached) / thresholds.SUSPECT_SCALED_RESIDUAL


def rows_may_be_unseen(share: float) -> bool:
    return share > thresholds.UNSEEN_ROWS


def error_may_be_large(record: Record) -> bool:
    """Whether scaling shows a large residual, or one that is nearly so and far above what the solver saw."""
    scaled, level = record.seen(Fact.SCALED_RESIDUAL), thresholds.SUSPECT_SCALED_RESIDUAL
    hidden = scaled > max(level / thresholds.RESIDUAL_SLACK, thresholds.SHORTFALL * achieved(record))
    return error_limit(record) < 1 and (hidden or scaled > level or record.seen(Fact.JACOBI_STEP) > level)


def columns_are_uneven(record: Record) -> bool:
    return record.seen(Fact.SCALING) > thresholds.UNEVEN_COLUMNS


def error_is_unsettled(record: Record) -> bool:
    """Whether the estimate is too low for a warning, and too high to rule one out."""
    limit = error_limit(record)
    near = thresholds.UNSETTLED_ERROR * limit < record.seen(Fact.ERROR_ESTIMATE) <= limit
    return near and not falls_short(record)


def preconditioner_may_be_slow(record: Record) -> bool:
    return record.steps >= thresholds.STEPS_FOR_A_BAD_PRECONDITIONER


def products_are_noisy(record: Record) -> bool:
    """Whether two products with one vector differ, in which case no null vector can be confirmed."""
    return record.seen(Fact.NOT_REPEATABLE) > record.precision.lost


def may_be_singular(record: Record) -> bool:
    """Whether the residual has levelled off above the tolerance, as it does when b is outside the range of A."""
    best, reached = smoothed_residuals(record), achieved(record)
    parts = thresholds.LEVELLING_PARTS
    levelled = len(best) < parts or not best[-1] < thresholds.LEVELLED * best[(parts - 1) * len(best) // parts]
    levelled = levelled or not reached < min(
        1.0, thresholds.RESIDUAL_SLACK * best[-1] / (record.call.reference or math.nan)
    )
    return levelled and not reached < thresholds.RESIDUAL_SLACK * tolerance(record) and would_warn(record)


def residual_is_negligible(record: Record) -> bool:
    """Whether a least squares residual is so small that a better x could take nothing of note out of it."""
    return achieved(record) <= reducible_limit(record)


def minimum_in_doubt(record: Record) -> bool:
    """Whether a least squares solve would get a warning if its residual proved not to be the least."""
    return not residual_is_negligible(record) and (record.outcome == "converged" or not record.call.capped)


def may_be_reducible(record: Record) -> bool:
    """Whether one column took enough out of a least squares residual to be suspect, or the solver gave up."""
    gave_up = record.outcome != "converged" and not record.call.capped
    return gave_up or record.seen(Fact.REDUCIBLE) > thresholds.NEAR_THE_LIMIT * reducible_limit(record)


def values_may_have_left_the_axis(record: Record) -> bool:
    """Whether Arnoldi ran on an operator that proved not to be Hermitian, or to be linear over the reals only."""
    return record.method == "arnoldi" and bool(record.evidence.keys() & {Fact.ASYMMETRY, Fact.REAL_LINEAR})


def residuals_say_nothing(record: Record) -> bool:
    """If the operator is linear over the reals only, a complex multiple of an eigenvector is not an eigenvector."""
    return has_real_values(record) and Fact.REAL_LINEAR in record.evidence


def pairs_in_doubt(record: Record) -> bool:
    """Whether the steps show a fault that can spoil an eigenpair, so that every pair should be checked."""
    if may_have_cost_a_copy(record) or Fact.ASYMMETRY in record.evidence:
        return True
    return bool((record.column("orthogonality_loss") > record.precision.lost).any())


def harmless_residual(record: Record) -> float:
    """The largest residual of an eigenpair that raises no doubt, relative to the size of the matrix."""
    return max(tolerance(record), record.precision.lost)


def value_may_be_sensitive(record: Record) -> bool:
    """Whether the part of a condition number that the projected matrix shows is not harmless."""
    condition, asked = record.seen(Fact.VALUE_CONDITION), max(record.precision.eps, tolerance(record))
    return condition > thresholds.WELL_CONDITIONED and condition * condition * asked > thresholds.VISIBLE_ERROR


def search_can_be_trusted(record: Record) -> bool:
    """The search for a missed value needs a sound operator, and sound pairs to deflate it with."""
    defective = record.seen(Fact.ASYMMETRY) > thresholds.GROSS_DEFECT or inconsistency(record) > thresholds.GROSS_DEFECT
    return not (defective or falls_short(record) or is_sensitive(record))
