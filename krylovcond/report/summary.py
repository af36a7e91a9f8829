"""What every report says of one run, whatever its medium."""

import numpy as np

from ..conditioning.arrays import Array
from ..diagnosis.checked import checked
from ..diagnosis.status import has_residual_only, outcome_of
from ..records import Fact, Record
from .damage import unless_damaged
from .signals import basis_signals
from .words import clip, counted, figure

STEP_HEADINGS = ("step", "cycle", "csc theta", "condition", "loss")
_OF_AN_ANSWER = {Fact.TRUE_RESIDUAL, Fact.PAIR_RESIDUAL}
_ESTIMATORS = {
    "exact": "loss measured exactly",
    "sketch": "loss estimated by a sketch",
    "recurrence": "loss modelled by a recurrence",
    "none": "loss not measured",
}


def name_of(record: Record) -> str:
    return record.label or record.solver or record.method


def checks_of(record: Record) -> list[str]:
    if record.call.nested and record.outcome == "finished":
        return ["left to the outer iteration"]
    phrases: list[str] = []
    for phrase in unless_damaged(checked, record) or []:
        # In a summary each phrase must stand by itself.
        phrases.append(f"{phrases.pop()}, and {phrase}" if phrases and phrase.startswith("its ") else phrase)
    if record.solver is None and record.steps and not record.evidence.keys() & _OF_AN_ANSWER:
        return [*phrases, "only the basis was judged, not the answer"]
    if phrases or record.purpose == "basis" or record.outcome not in ("converged", "not converged", "finished"):
        return phrases
    return ["not checked for missed eigenvalues" if Fact.PAIR_RESIDUAL in record.evidence else "answer not checked"]


def facts(record: Record) -> str:
    solver, method = record.solver, record.method
    if record.entry.checks_only:
        return f"{solver}: size {record.size}, {record.dtype}"
    what = method if solver is None else solver if method in ("none", solver) else f"{solver} ({method})"
    steps = counted(record.steps, "step")
    if record.steps and (restarts := int(record.value(record.steps - 1, "cycle"))):
        steps += f" in {restarts + 1} cycles"
    outcome = outcome_of(record) + (f" ({clip(record.detail, 120)})" if record.detail else "")
    size = "size not known" if record.size is None else f"size {record.size}"
    return f"{what}: {steps}, {size}, {record.dtype}, {outcome}; {_measured(record)}"


def _measured(record: Record) -> str:
    if has_residual_only(record):
        return "no angle or loss measured"
    words = _ESTIMATORS.get(record.estimator, f"loss by {record.estimator}")
    read = int(np.count_nonzero(~np.isnan(record.column("orthogonality_loss"))))
    return words + f" at {read} of the steps" * (0 < read < 0.9 * record.steps - 1)


def whereabouts(record: Record) -> list[tuple[str, str]]:
    entries = ("label", record.label), ("at", record.call_site), ("from", record.origin)
    return [(key, text) for key, text in entries if text]


def process_of(record: Record, *, needed: bool) -> str:
    entries = ("rank", record.rank), ("process", record.process)
    return ", ".join(f"{key} {value}" for key, value in entries if needed and value is not None)


def worst_steps(record: Record) -> list[tuple[str, ...]]:
    """Rows under `STEP_HEADINGS`, each followed by the reason why it was chosen."""
    reasons: dict[int, list[str]] = {}
    for signal in basis_signals(record):
        if not signal.known:
            continue
        worst, past = int(np.nanargmax(signal.values)), signal.values > signal.threshold
        reasons.setdefault(worst, []).append(f"largest {signal.word}")
        if past.any() and (first := int(past.argmax())) != worst:
            # It may have passed at any of the steps since it was last read.
            late = first > 0 and np.isnan(signal.values[first - 1])
            reasons.setdefault(first, []).append(f"{signal.word} {'first read past' if late else 'passes'} limit")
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
