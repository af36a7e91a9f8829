"""Work out a run's status, and which findings lead its report."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..conditioning.arrays import Array
from ..diagnosis import verdicts
from ..diagnosis.status import WASTEFUL
from ..diagnosis.status import Status as Status
from ..diagnosis.status import gave_up as gave_up
from ..diagnosis.status import rank as rank
from ..diagnosis.status import status_of as status_of
from ..diagnosis.status import unseen_status as unseen_status
from ..diagnosis.verdict import Judgements, Verdict
from ..records import Finding, Record

Judgement = TypeVar("Judgement", bound=Finding | Verdict)

OF_THE_ANGLE = ("small_angle", "breakdown", "ill_conditioned_basis")
OF_THE_LOSS = ("orthogonality_lost", "ghost_eigenvalues")
_ASIDE = (*OF_THE_ANGLE, *OF_THE_LOSS, "not_monitored")  # as notes, they do not say why a solver gave up
_NAMED_STEP = re.compile(r"\b[Ss]tep (\d{1,15})\b")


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


def largest(values: Array) -> float:
    return float(np.fmax.reduce(values, initial=math.nan))


def leading(record: Record, found: Sequence[Judgement]) -> list[Judgement]:
    """What a report must explain however short it is: the faults, and the notes that say why a solve failed."""
    failed, codes = gave_up(record), {each.code for each in found}
    return [
        each
        for each in found
        if each.severity != "info"
        or (each.consequence_of not in codes and (each.code == WASTEFUL or (failed and each.code not in _ASIDE)))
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
