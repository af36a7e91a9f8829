"""The verdict on one run or on many. It says what was seen and checked, and never that an answer is right."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..diagnosis.verdict import Judgements
from ..records import Record
from .sites import SiteSummary
from .status import Status, leading, status_of, unseen_status
from .summary import checks_of
from .words import counted, listed

_MOST_CODES, _MOST_PHRASES = 6, 8
_NUMBER = re.compile(r"(?<![\w.])(\d+(?:\.\d+)?(?:e[-+]\d+)?)\b")
_UNSEEN = {
    Status.PARTLY_SEEN: "Partly seen",
    Status.NOT_MEASURED: "No steps measured",
    Status.RESIDUAL_ONLY: "Only the residual was seen",
}
_CUT_OFF = (
    "Steps and runs may be missing: a process was killed, is still running, or could not write the rest of its trace."
)
COUNTED = {
    Status.GAVE_UP: "did not converge",
    Status.RAISED: "raised an exception",
    Status.SLOWED: "slowed by a bad_preconditioner",
    Status.UNFINISHED: "unfinished",
    Status.PARTLY_SEEN: "partly seen",
    Status.NOT_MEASURED: "not measured",
    Status.RESIDUAL_ONLY: "with only the residual seen",
    Status.NO_STEPS: "with no steps",
}


class Headline(NamedTuple):
    status: Status
    text: str
    unseen: str = ""  # what went unmeasured, if ``text`` is about something more serious
    checks: Sequence[str] = ()


def headline(record: Record, found: Judgements, *, unfinished: bool = False) -> Headline:
    """``unfinished`` says that the run comes from a file whose writer did not get to its end."""
    status, gap = status_of(record, found), unseen_status(record)
    codes = listed(list(dict.fromkeys(each.code for each in leading(record, found))), _MOST_CODES)
    unseen = ""
    if gap is not None:
        cause, stop, _ = str(record.unmonitored).partition(". ")  # the rest is the finding's remedy
        unseen = f"{_UNSEEN[gap]}: {cause}{stop.strip()}"
    if (unfinished or record.cut_off) and not status.is_pressing:
        status, text = (
            Status.UNFINISHED,
            f"UNFINISHED: no fault in what was recorded of {counted(record.steps, 'step')}",
        )
    elif status is Status.RAISED:
        text = f"RAISED: an exception ended the run{f', after {codes}' * bool(codes)}"
    elif status.is_pressing:
        text = f"{status.value.upper()}: {codes or 'the solver gave up, and no finding says why'}"
    elif unseen:
        text, unseen = unseen, ""
    else:
        text = ("No fault seen" if status is Status.QUIET else "No steps measured") + " so far" * (
            record.outcome is None
        )
        text += f" ({counted(len(found), 'note')})" * bool(found)
    if unfinished or record.cut_off:
        text, unseen = text + "; unfinished" * status.is_pressing, f"{_CUT_OFF} {unseen}".strip()
    return Headline(status, text, unseen, checks_of(record))


def overall_headline(sites: Sequence[SiteSummary], *, unfinished: bool = False) -> Headline:
    runs = [run for site in sites for run in site.runs]
    total, tally = sum(site.count for site in sites), sum((site.statuses for site in sites), Counter[Status]())
    # No verdict may cover a run that sampling passed over, or that an older trace only counts.
    seen = "sampled" if any(site.series.unwatched for site in sites) else "kept"
    judged = tally.total()
    scope = counted(total, "run") if total == judged else f"the {judged} {seen} of {counted(total, 'run')}"
    scope += f" ({counted(len(sites), 'call site')})"
    status = max(tally, key=lambda each: each.seriousness, default=Status.NO_STEPS)
    if status.is_fault:
        text = f"{status.value.upper()}: faults in {tally[Status.ERROR] + tally[Status.WARNING]} of {scope}"
        tally[Status.GAVE_UP] = sum(n for site in sites for kind, n in site.kinds.items() if kind.gave_up)
    elif status.is_pressing:
        codes = dict.fromkeys(code for run in runs if run.status is status for code in run.leading_codes)
        text = f"{status.value.upper()}: {tally.pop(status)} of {scope}"
        text += f", with {listed(list(codes), _MOST_CODES)}" * bool(codes)
    elif unfinished or status is Status.UNFINISHED:
        status, text = Status.UNFINISHED, f"UNFINISHED: no fault in what was recorded of {scope}"
    elif not any(run.record.steps or run.record.entry.checks_only for run in runs):
        text, tally = f"No steps measured in {scope}", Counter()
    elif status is Status.QUIET:
        text = f"No fault seen in {scope}"
    elif tally[status] == judged:
        text, tally = f"{_UNSEEN[status]} in {scope}", Counter()
    else:
        text = f"Partly seen: no fault in what was measured of {scope}"
    text += "".join(f"; {tally[each]} {words}" for each, words in COUNTED.items() if tally[each])
    checks: Counter[str] = Counter()
    for site in sites:
        checks.update(site.checks)
    unfinished = unfinished or any(run.record.cut_off for run in runs)
    if unfinished and status.is_pressing and not tally[Status.UNFINISHED]:
        text += "; unfinished"
    return Headline(status, text, " ".join(filter(None, [_CUT_OFF * unfinished, _sampling(sites)])), merged(checks))


def _sampling(sites: Sequence[SiteSummary]) -> str:
    watched, total = sum(site.watched for site in sites), sum(site.count for site in sites)
    words = f"Sampling: {watched} of {total} solves were watched in full, and of the others only the status was read."
    return words * (watched < total)


def merged(phrases: Mapping[str, int], *, counts: bool = True) -> list[str]:
    """Make one phrase of those that differ only in their numbers, with the range of each number."""
    kinds: dict[tuple[str, ...], list[tuple[list[str], int]]] = {}
    for phrase, count in phrases.items():
        parts = _NUMBER.split(phrase)
        kinds.setdefault(tuple(parts[::2]), []).append((parts[1::2], count))
    lines = []
    for words, members in list(kinds.items())[:_MOST_PHRASES]:
        slots = zip(*(numbers for numbers, _ in members), strict=True)
        spans = [" to ".join(dict.fromkeys([min(slot, key=float), max(slot, key=float)])) for slot in slots]
        phrase = "".join(word + span for word, span in zip(words, [*spans, ""], strict=True))
        lines.append(phrase + f" ({counted(sum(count for _, count in members), 'run')})" * counts)
    return lines + [f"and {len(kinds) - _MOST_PHRASES} more"] * (len(kinds) > _MOST_PHRASES)
