"""What is known of a solve's answer. Every rule's severity follows from it."""

import math

from ..records import Record, Severity, Sign
from ..records.catalogue import Stopping

SHORTFALL = 100.0  # times the tolerance: a solver that misses it by this much has given a wrong answer
_NEGLIGIBLE = 1e-9  # a residual below this is no wrong answer, whatever was asked for


def failed(record: Record) -> bool:
    """Whether the solver gave up. A linear solve that raised was most likely ended by its callback."""
    return record.outcome == "not converged" or (record.outcome == "raised" and record.purpose == "eigen")


def tolerance(record: Record) -> float:
    """The relative one that was asked for, or NaN."""
    settings = record.settings
    if record.entry.stopping is Stopping.LEAST_SQUARES:
        return max(settings.atol or 0.0, settings.btol or 0.0)
    asked = settings.rtol if record.purpose == "linear" else settings.tol
    return math.nan if asked is None else asked


def achieved(record: Record) -> float:
    """A linear solve's relative residual: the true one where that was checked, or else the solver's own, or NaN."""
    return record.seen(Sign.TRUE_RESIDUAL if Sign.TRUE_RESIDUAL in record.evidence else Sign.RELATIVE_RESIDUAL)


def reducible_limit(record: Record) -> float:
    """Least squares tests are relative to ||A|| ||x|| and ||A|| ||r||, so a sound answer is well above them."""
    asked = max(tolerance(record), record.precision.eps)
    return min(10 * math.sqrt(asked), max(0.1, 10 * asked))


def falls_short(record: Record) -> bool:
    """Whether the answer was measured, and is far from what was asked for."""
    precision, asked, stopping = record.precision, tolerance(record), record.entry.stopping
    if stopping is Stopping.LEAST_SQUARES:
        return record.seen(Sign.REDUCIBLE) > reducible_limit(record)
    if record.purpose == "linear":
        return achieved(record) >= min(max(SHORTFALL * asked, precision.orthonormal, _NEGLIGIBLE), max(0.1, 10 * asked))
    if stopping is Stopping.ABSOLUTE_RESIDUAL:
        # A tolerance that the caller chose says what the caller needs, unless it leaves no digit at all.
        loose = record.seen(Sign.LOOSE_RESIDUAL) > (0.1 if asked > 0 else 0.01)
        # A value that is truly zero has no digits to compare with.
        return loose and record.seen(Sign.PAIR_RESIDUAL) > 1e-4
    return record.seen(Sign.PAIR_RESIDUAL) > max(precision.lost * 10, SHORTFALL * asked)


def confirmed(record: Record) -> bool:
    """Whether a check of the residual itself found no fault."""
    checked = record.evidence.keys() & {Sign.TRUE_RESIDUAL, Sign.REDUCIBLE, Sign.PAIR_RESIDUAL}
    return bool(checked) and not failed(record) and not falls_short(record)


def at_stake(record: Record) -> bool:
    """Whether the caller is left without the answer that was asked for."""
    return failed(record) or (record.outcome == "converged" and falls_short(record))


def if_at_stake(record: Record, severity: Severity = "warning") -> Severity:
    return severity if at_stake(record) else "info"
