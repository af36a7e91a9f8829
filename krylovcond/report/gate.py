"""Decide whether a job passes: it has no fault, or none but those that a baseline accepts."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..conditioning.quiet import quiet
from ..diagnosis import diagnose, thresholds
from ..diagnosis.answer import confirmed
from ..diagnosis.status import Status, gave_up, unseen_status
from ..recording.scope import UNKNOWN_FUNCTION, scope
from ..records import Fact, Record
from ..records.text import inert
from ..storage.baseline import Baseline, Key, read_baseline, write_baseline
from .sites import SiteSummary
from .status import judgements, leading
from .text import wrap
from .words import counted

# What the gate fails on besides findings. It counts each as a warning with this code.
GAVE_UP, PARTLY_SEEN, NOT_MEASURED = "not_converged", "partly_seen", "not_measured"
# A solve with one of these stopped too soon, so its cure may well take more steps.
_CUT_SHORT = (GAVE_UP, PARTLY_SEEN, "frozen_solution", "false_convergence", "inaccurate_solution")
_EXPLAINED = 3  # new faults, which the report may have passed over for worse ones that are accepted


def shortcomings(record: Record) -> list[str]:
    """That the solver gave up, and that the run has a gap.

    It is no gap that a method has only a residual to show, that a direct solve has a confirmed answer and no steps, or
    that sampling passed over a solve, which the user asked for.
    """
    # A run that the memory bound shortened was judged whole, and so lacks the finding.
    unseen = unseen_status(record) if any(each.code == "not_monitored" for each in judgements(record)) else None
    if Fact.UNWATCHED in record.evidence:
        unseen = None
    solved = record.purpose == "linear" and record.outcome == "converged"
    needed_no_step = solved and record.call.reference == 0
    found = {
        GAVE_UP: gave_up(record),
        PARTLY_SEEN: unseen is Status.PARTLY_SEEN or record.cut_off,
        NOT_MEASURED: unseen is Status.NOT_MEASURED and not (confirmed(record) or needed_no_step),
    }
    return [code for code, present in found.items() if present]


def faults_of(site: SiteSummary) -> dict[str, str]:
    """The worst severity of each code that fails the gate. The tallies also cover the runs that were not kept."""
    pairs = [pair for kind in site.kinds for pair in kind.codes if pair[0] != "info"]
    pairs += [("warning", GAVE_UP)] * any(kind.gave_up for kind in site.kinds)
    pairs += [("warning", code) for run in site.runs for code in shortcomings(run.record)]
    return {code: severity for severity, code in sorted(pairs, key=lambda pair: pair[0] == "error")}


def key_of(site: SiteSummary) -> Key:
    """A trace of an earlier release does not name the function."""
    known = site.series.scope or scope((site.place or "<unknown>:0").rpartition(":")[0])
    path, _, function = inert(known).rpartition("::")
    return Key(path, function.replace(" ", "_"), inert(site.name))


class SiteFacts(NamedTuple):
    """What the gate needs of a call site, as plain data that can travel from a worker."""

    key: Sequence[str]
    place: str
    faults: dict[str, str]
    reasons: dict[str, str]  # by code, from the worst run that has it
    steps: float  # the usual number; NaN if it is not known
    solves: int
    unwatched: int  # sampling passed over their steps
    unjudged: int  # nothing is known of them


@quiet
def facts_at(site: SiteSummary) -> SiteFacts:
    faults, series = faults_of(site), site.series
    unjudged = site.count - site.kinds.total() - series.unwatched
    reasons = {code: _reason(site, code) for code in faults}
    counts = site.count, site.count - site.watched, unjudged
    return SiteFacts(tuple(key_of(site)), site.place or "an unknown line", faults, reasons, series.usual_steps, *counts)


def _reason(site: SiteSummary, code: str) -> str:
    for run in site.runs:
        record = run.record
        if code in shortcomings(record):
            if code != GAVE_UP:
                return record.unmonitored or "The trace lacks the end of a run."
            found = leading(record, diagnose(record))
        elif any(each.code == code for each in run.found):
            found = [each for each in diagnose(record) if each.code == code]
        else:
            continue
        return f"{found[0].message} Remedy: {found[0].remedy}" if found else ""
    return ""


class Decision(NamedTuple):
    passed: bool
    lines: list[str]


class Gate:
    """Collects call sites, from one trace or from many tests, in any order."""

    def __init__(self, baseline: str | None, new_baseline: str | None) -> None:
        """The files are read now, so that a wrong name is refused before the work. Writing one overrides the other."""
        self._path, self._writes = new_baseline or baseline, new_baseline is not None
        self._accepted = Baseline() if self._path is None else read_baseline(self._path, to_replace=self._writes)
        self._sites: dict[Key, dict[str, SiteFacts]] = {}

    def add(self, sites: Iterable[SiteFacts]) -> None:
        for new in sites:
            lines = self._sites.setdefault(Key(*new.key), {})
            if (old := lines.get(new.place)) is not None:
                errors = {code: severity for code, severity in old.faults.items() if severity == "error"}
                new = new._replace(
                    faults=old.faults | new.faults | errors,
                    reasons=new.reasons | old.reasons,
                    # The largest, since that cannot grow when only some of the tests are run.
                    steps=max((steps for steps in (old.steps, new.steps) if steps >= 0), default=math.nan),
                    solves=old.solves + new.solves,
                    unwatched=old.unwatched + new.unwatched,
                    unjudged=old.unjudged + new.unjudged,
                )
            lines[new.place] = new

    def decide_on_trace(self, sites: Sequence[SiteSummary], *, unfinished: bool) -> Decision:
        self.add(map(facts_at, sites))
        if unfinished or any(run.record.cut_off for site in sites for run in site.runs):
            return self.decide(
                ["The trace is unfinished: a process was killed, still runs, or could not write it all."]
            )
        return self.decide(["The trace holds no run, so nothing was checked."] * (not sites))

    def decide(self, obstacles: Sequence[str] = ()) -> Decision:
        """``obstacles`` say why the job was not seen whole. No baseline accepts them, and none is written."""
        every = [site for lines in self._sites.values() for site in lines.values()]
        if unjudged := sum(site.unjudged for site in every):
            obstacles = [*obstacles, f"Nothing is known of {counted(unjudged, 'run')}, which the trace only counts."]
        blocked = [line for obstacle in obstacles for line in wrap(obstacle, 2, hanging=4)]
        if self._writes and blocked:
            return Decision(False, [*wrap(f"FAILED: the baseline {self._path} was not written."), *blocked])
        if self._writes:
            return Decision(True, self._write())
        faults, slower = self._new_faults(), self._slower()
        new = "new " * (self._path is not None)
        causes = [counted(len(faults), f"{new}fault")] * bool(faults)
        causes += [f"more steps at {counted(len(slower), 'call site')}"] * bool(slower)
        causes += ["the job was not seen whole"] * bool(blocked)
        solves, unwatched = sum(each.solves for each in every), sum(each.unwatched for each in every)
        verdict = f"FAILED the gate: {'; '.join(causes)}."
        if not causes:
            verdict = f"Passed the gate: no {new}fault in {counted(solves, 'run')}."
        verdict += f" Sampling watched {solves - unwatched} of the {solves} runs in full." * bool(unwatched)
        if accepted := len(self._now().findings) - len(faults):
            verdict += f" The baseline accepts {counted(accepted, 'fault')}."
        lines = [*wrap(verdict), *blocked, *(line for entry in (*faults, *slower) for line in entry)]
        gone = self._gone().entries()
        return Decision(not causes, _listing("No longer seen, so these can leave the baseline:", gone) + lines)

    def _now(self) -> Baseline:
        now = Baseline(factor=self._accepted.factor)
        for key, lines in self._sites.items():
            for code, severity in (pair for site in lines.values() for pair in site.faults.items()):
                if now.findings.get((key, code)) != "error":
                    now.findings[key, code] = severity
            if steps := [round(site.steps) for site in lines.values() if site.steps >= 0]:
                now.steps[key] = sorted(steps, reverse=True)
        return now

    def _new_faults(self) -> list[list[str]]:
        entries: list[list[str]] = []
        explained: set[str] = set()
        for (key, code), severity in sorted(self._now().findings.items(), key=lambda item: item[::-1]):
            allowed = {
                level for (old, known), level in self._accepted.findings.items() if known == code and _same(old, key)
            }
            if not allowed & {severity, "error"}:
                there = [site for _, site in sorted(self._sites[key].items()) if code in site.faults]
                entry = [f"  {key} {severity} {code}" + ", accepted only as a warning" * bool(allowed)]
                entry += [f"    at {site.place}" for site in there]
                reason = there[0].reasons[code]
                if self._path is not None and len(explained) < _EXPLAINED and reason not in explained:
                    explained.add(reason)
                    entry += wrap(reason, 4, hanging=4)
                entries.append([inert(line, ascii_only=True) for line in entry])
        return entries

    def _slower(self) -> list[list[str]]:
        entries, factor = [], self._accepted.factor
        cured = [key for key, code in self._gone().findings if code in _CUT_SHORT]
        for key, steps in sorted(self._now().steps.items()):
            if any(_same(key, other) for other in cured):
                continue
            usual = sorted((n for old, each in self._accepted.steps.items() if _same(old, key) for n in each))[::-1]
            # With a line added to the function, only the largest numbers are known to belong together.
            for new, old in zip(steps, usual if len(steps) <= len(usual) else usual[:1], strict=False):
                if new > max(factor * old, old + thresholds.SPARE_STEPS):
                    place = next(at for at, site in self._sites[key].items() if abs(site.steps - new) <= 0.5)
                    entry = f"  {key} steps {new}, up from {old} by more than a factor of {factor:g}", f"    at {place}"
                    entries.append([inert(line, ascii_only=True) for line in entry])
        return entries

    def _gone(self) -> Baseline:
        now, old = self._now(), self._accepted
        findings = {
            (key, code): severity
            for (key, code), severity in old.findings.items()
            if not any(code == seen and _same(key, other) for other, seen in now.findings)
        }
        steps = {key: usual for key, usual in old.steps.items() if not any(_same(key, other) for other in self._sites)}
        return Baseline(findings, steps)

    def _write(self) -> list[str]:
        now = self._now()
        for key, steps in now.steps.items():  # so that another machine's rounding does not show in a diff
            old = self._accepted.steps.get(key, [])
            if len(old) == len(steps) and all(
                abs(a - b) <= thresholds.SAME_STEPS * a for a, b in zip(old, steps, strict=True)
            ):
                now.steps[key] = old
        write_baseline(str(self._path), now)
        added = Baseline(
            {kind: level for kind, level in now.findings.items() if self._accepted.findings.get(kind) != level}
        )
        return [
            *_listing("Newly accepted:", added.entries()),
            *_listing("No longer seen, and removed:", self._gone().entries()),
            *wrap(
                f"Wrote the baseline {self._path}, with {counted(len(now.findings), 'fault')} and the steps of "
                f"{counted(sum(map(len, now.steps.values())), 'call site')}."
            ),
        ]


def _same(one: Key, other: Key) -> bool:
    """Where a trace did not name the function, any function will do, and the path may lack its start."""
    if UNKNOWN_FUNCTION not in (one.function, other.function):
        return one == other
    short, long = sorted((one.path, other.path), key=len)
    return one.solver == other.solver and f"/{long}".endswith(f"/{short}")


def _listing(title: str, entries: Sequence[str]) -> list[str]:
    return [title, *(f"  {inert(entry, ascii_only=True)}" for entry in entries), ""] if entries else []
