"""The one place where a solver's own outcome is overruled. The rules are in `diagnosis.outcome`."""

from collections.abc import Callable

from ...diagnosis.outcome import Correction
from ...records import Fact, Record


def correct_outcome(record: Record, rule: Callable[[Record], Correction | None]) -> None:
    if (correction := rule(record)) is None:
        return
    record.outcome = correction.outcome
    if correction.remark:
        record.detail = f"{record.detail}{correction.remark}"
    if correction.outcome == "converged":  # a recurrence that ends at the solution has not broken down
        record.evidence.pop(Fact.SOLVER_BREAKDOWN, None)
