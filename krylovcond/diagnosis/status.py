"""A run's status: one word for its findings, its outcome and what went unseen."""

from enum import Enum

import numpy as np

from ..records import SEVERITIES, Record, Severity
from .verdict import Judgements

WASTEFUL = "bad_preconditioner"  # only a note if the solve converged, and still worth the user's time


class Status(Enum):
    """A run's status. The members go from the least serious to the most, and ``seriousness`` is their position."""

    NO_STEPS = "no steps"
    QUIET = "no fault seen"
    RESIDUAL_ONLY = "residual only"
    NOT_MEASURED = "not measured"
    PARTLY_SEEN = "partly seen"
    UNFINISHED = "unfinished"
    SLOWED = "slowed"
    RAISED = "raised"
    GAVE_UP = "not converged"
    WARNING = "warning"
    ERROR = "error"

    def __init__(self, _: str) -> None:
        self.seriousness: int = len(type(self).__members__)

    @property
    def is_fault(self) -> bool:
        return self.seriousness >= Status.WARNING.seriousness

    @property
    def is_pressing(self) -> bool:
        """Whether the user should look at the run: it has a fault, failed, or was slowed."""
        return self.seriousness >= Status.SLOWED.seriousness

    @property
    def tone(self) -> str:
        """The name of the status's colour in the style sheet."""
        return self.value if self.is_fault else "warning" if self.is_pressing else "plain"


def rank(severity: Severity) -> int:
    return SEVERITIES.index(severity)


def gave_up(record: Record) -> bool:
    return record.outcome == "not converged" and not record.excused


def unseen_status(record: Record) -> Status | None:
    """How much of the run went unseen, if the hook said that some did."""
    if record.unmonitored is None:
        return None
    if not record.steps:
        return Status.NOT_MEASURED
    return Status.RESIDUAL_ONLY if has_residual_only(record) else Status.PARTLY_SEEN


def has_residual_only(record: Record) -> bool:
    return bool(np.isnan(record.column("condition")).all() and not np.isnan(record.column("residual")).all())


def status_of(record: Record, found: Judgements) -> Status:
    if found and (level := max(rank(each.severity) for each in found)):
        return Status(SEVERITIES[level])
    if gave_up(record):
        return Status.GAVE_UP
    if record.outcome == "raised":
        return Status.RAISED
    if any(each.code == WASTEFUL for each in found):
        return Status.SLOWED
    if record.cut_off:
        return Status.UNFINISHED
    return unseen_status(record) or (Status.QUIET if record.steps or record.entry.checks_only else Status.NO_STEPS)


def outcome_of(record: Record) -> str:
    if record.call.nested and record.outcome in ("finished", "not converged") and not gave_up(record):
        return "capped as an inner solve"
    return record.outcome or "no end recorded"
