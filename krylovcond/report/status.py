"""Work out a run's status, and which findings lead its report."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from typing import NamedTuple, TypeVar

import numpy as np

from ..conditioning.arrays import Array
from ..diagnosis import verdicts
from ..diagnosis.verdict import Judgements, Verdict
from ..records import SEVERITIES, Finding, Record, Severity

Judgement = TypeVar("Judgement", bound=Finding | Verdict)

OF_THE_ANGLE = ("small_angle", "breakdown", "ill_conditioned_basis")
OF_THE_LOSS = ("orthogonality_lost", "ghost_eigenvalues")
_ASIDE = (*OF_THE_ANGLE, *OF_THE_LOSS, "not_monitored")  # as notes, they do not say why a solver gave up
_WASTEFUL = "bad_preconditioner"  # only a note if the solve converged, and still worth the user's time
_NAMED_STEP = re.compile(r"\b[Ss]tep (\d{1,15})\b")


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


class Cause(NamedTuple):
    finding: Finding
    consequences: list[Finding]

    def in_brief(self) -> "Cause":
        """The finding with its consequences only named in its message, as a summary shows it."""
        codes = ", ".join(dict.fromkeys(each.code for each in self.consequences))
        return Cause(replace(self.finding, message=self.finding.message + f" It leads to {codes}." * bool(codes)), [])


def judgements(record: Record) -> Judgements:
    """Codes and severities, without the cost of their messages."""
    return verdicts(record) if record.findings is None else record.findings


def rank(severity: Severity) -> int:
    return SEVERITIES.index(severity)


def largest(values: Array) -> float:
    return float(np.fmax.reduce(values, initial=math.nan))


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
    if any(each.code == _WASTEFUL for each in found):
        return Status.SLOWED
    if record.cut_off:
        return Status.UNFINISHED
    return unseen_status(record) or (Status.QUIET if record.steps or record.entry.checks_only else Status.NO_STEPS)


def leading(record: Record, found: Sequence[Judgement]) -> list[Judgement]:
    """What a report must explain however short it is: the faults, and the notes that say why a solve failed."""
    failed, codes = gave_up(record), {each.code for each in found}
    return [
        each
        for each in found
        if each.severity != "info"
        or (each.consequence_of not in codes and (each.code == _WASTEFUL or (failed and each.code not in _ASIDE)))
    ]


def causes(record: Record, findings: Sequence[Finding]) -> list[Cause]:
    """Every finding once: the leading ones first, each with what follows from it."""
    first = {id(finding) for finding in leading(record, findings)}
    roots = {finding.code for finding in findings if finding.consequence_of is None}
    following = [id(finding) not in first and finding.consequence_of in roots for finding in findings]
    ordered = [Cause(finding, []) for finding, follows in zip(findings, following, strict=True) if not follows]
    ordered.sort(key=lambda cause: id(cause.finding) not in first)
    by_code = {cause.finding.code: cause for cause in reversed(ordered)}
    for finding, follows in zip(findings, following, strict=True):
        if follows:
            by_code[str(finding.consequence_of)].consequences.append(finding)
    return ordered


def named_step(finding: Finding) -> int:
    """The step at which to mark a finding. Its message may name a later one than that at which the fault began."""
    return int(match[1]) if (match := _NAMED_STEP.search(finding.message)) else finding.step
