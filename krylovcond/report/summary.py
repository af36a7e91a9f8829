"""What every report says of one run, whatever its medium."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..conditioning.arrays import Array
from ..diagnosis import verdicts
from ..diagnosis.verdict import Verdict
from ..records import SEVERITIES, Finding, Record, Severity
from .words import clip, counted, figure

Judgements = Sequence[Finding] | Sequence[Verdict]

FAILURES = {"not converged": "did not converge", "raised": "raised an exception"}
STEP_HEADINGS = ("step", "cycle", "csc theta", "condition", "loss")
_ESTIMATORS = {
    "exact": "loss measured exactly",
    "sketch": "loss estimated by a sketch",
    "recurrence": "loss modelled by a recurrence",
    "none": "loss not measured",
}


class Headline(NamedTuple):
    severity: Severity | None
    text: str


class Signal(NamedTuple):
    """One of the two curves that the charts draw."""

    name: str
    values: Array
    threshold: float


def signals(record: Record) -> tuple[Signal, Signal]:
    return (
        Signal("condition", record.column("condition"), record.threshold),
        Signal("loss of orthogonality", record.column("orthogonality_loss"), record.precision.lost),
    )


def judgements(record: Record) -> Judgements:
    """Codes and severities, without the cost of their messages."""
    return verdicts(record) if record.findings is None else record.findings


def rank(severity: Severity | None) -> int:
    return -1 if severity is None else SEVERITIES.index(severity)


def worst_severity(found: Judgements) -> Severity | None:
    return max((each.severity for each in found), key=rank, default=None)


def fault_codes(found: Judgements) -> list[str]:
    return list(dict.fromkeys(each.code for each in found if each.severity != "info"))


def largest(values: Array) -> float:
    return float(np.fmax.reduce(values, initial=math.nan))


def name_of(record: Record) -> str:
    return record.label or record.solver or record.method


def headline(record: Record, found: Judgements) -> Headline:
    severity = worst_severity(found)
    if codes := fault_codes(found):
        return Headline(severity, f"{str(severity).upper()}: {', '.join(codes)}")
    text = "No fault seen" if record.steps else "No steps measured"
    if record.outcome in FAILURES:
        text += f", {'but' if record.steps else 'and'} the run {FAILURES[record.outcome]}"
    elif record.outcome is None:
        text += " so far"
    return Headline(None, f"{text} ({counted(len(found), 'note')})" if found else text)


def facts(record: Record) -> str:
    solver, method = record.solver, record.method
    what = method if solver is None else solver if method in ("none", solver) else f"{solver} ({method})"
    steps = counted(record.steps, "step")
    if record.steps and (restarts := int(record.value(record.steps - 1, "cycle"))):
        steps += f" in {restarts + 1} cycles"
    outcome: str = record.outcome or "no end recorded"
    if record.detail:
        outcome += f" ({clip(record.detail, 120)})"
    size = "size not known" if record.size is None else f"size {record.size}"
    estimator = _ESTIMATORS.get(record.estimator, f"loss by {record.estimator}")
    return f"{what}: {steps}, {size}, {record.dtype}, {outcome}; {estimator}"


def whereabouts(record: Record) -> list[tuple[str, str]]:
    entries = ("label", record.label), ("at", record.call_site), ("from", record.origin)
    return [(key, text) for key, text in entries if text]


def worst_steps(record: Record) -> list[tuple[str, ...]]:
    """Rows under `STEP_HEADINGS`, each followed by the reason why it was chosen."""
    condition, loss = signals(record)
    reasons: dict[int, list[str]] = {}
    for signal, word in ((condition, "condition"), (loss, "loss")):
        if np.isnan(signal.values).all():
            continue
        worst, past = int(np.nanargmax(signal.values)), signal.values > signal.threshold
        reasons.setdefault(worst, []).append(f"largest {word}")
        if past.any() and (first := int(past.argmax())) != worst:
            reasons.setdefault(first, []).append(f"{word} passes limit")
    columns = ("csc_theta", "condition", "orthogonality_loss")
    return [
        (
            str(index + 1),
            str(int(record.value(index, "cycle"))),
            *(figure(record.value(index, name)) for name in columns),
            ", ".join(reasons[index]),
        )
        for index in sorted(reasons)
    ]


def restart_steps(record: Record) -> Array:
    """The number of the first step of each cycle but the first."""
    return np.flatnonzero(np.diff(record.column("cycle"))) + 2
