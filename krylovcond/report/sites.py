"""Fold many runs into one entry for each call site."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple, TypeVar

from ..conditioning.quiet import quiet
from ..diagnosis import diagnose
from ..diagnosis.answer import badness
from ..diagnosis.progress import progress
from ..diagnosis.sites import SITE_CODES
from ..diagnosis.verdict import Judgements
from ..recording.history import Site, site_of
from ..recording.sites import Sites, own_findings, summary_kind
from ..records import Finding, Record
from ..records.series import Kind, Series
from .damage import unless_damaged
from .status import Cause, Status, causes, judgements, largest, leading, rank, status_of
from .summary import checks_of
from .words import counted, figure, listed

K = TypeVar("K")
_MOST_CAUSES, _MOST_PROCESSES, _MOST_TIED = 3, 4, 30


class Judged(NamedTuple):
    record: Record
    number: int  # its place among all runs, from 1
    found: Judgements
    status: Status
    solve: int = 0  # its place at its call site, in its process

    @property
    def at_its_site(self) -> str:
        return f"solve {self.solve} of its site" * (1 < self.solve != self.number)

    @property
    def leading_codes(self) -> list[str]:
        return list(dict.fromkeys(each.code for each in leading(self.record, self.found)))

    @property
    def seriousness(self) -> tuple[int, float, float]:
        """A sort key that is larger for a more severe status, and then for a worse answer."""
        peak = largest(self.record.column("condition")) if self.record.purpose == "basis" else 0.0
        return self.status.seriousness, badness(self.record), peak if peak > 0 else 0.0


@dataclass
class SiteSummary:
    place: str | None  # the user's own line
    name: str
    # The library's lines that called the solver, as an ordered set.
    library_lines: dict[str, None] = field(default_factory=dict)
    dropped: int = 0
    runs: list[Judged] = field(default_factory=list)  # the worst first
    series: Series = field(default_factory=Series)  # steps and residuals by the solve's number, dropped runs included

    @property
    def count(self) -> int:
        return max(len(self.runs) + self.dropped + self.series.unwatched, self.series.solves)

    @property
    def watched(self) -> int:
        return self.count - self.series.unwatched - self.series.belated

    @cached_property
    def kinds(self) -> Counter[Kind]:
        """How many runs had each status, outcome and set of findings, whether or not they were kept."""
        kinds = Counter(self.series.kinds)
        for run in self.runs:
            if len(own := own_findings(run.found)) < len(run.found):
                kinds[summary_kind(run.record, own)] -= 1
                kinds[summary_kind(run.record, run.found)] += 1
        return +kinds

    def tally(self, keys: Callable[[Kind], Iterable[K]]) -> Counter[K]:
        counts: Counter[K] = Counter()
        for kind, count in self.kinds.items():
            counts.update(dict.fromkeys(keys(kind), count))
        return counts

    @cached_property
    def statuses(self) -> Counter[Status]:
        statuses = self.tally(lambda kind: [Status(kind.status)])
        if any(finding.severity != "info" for finding in self.findings):  # it is about all the solves without a step
            statuses[Status.WARNING] += statuses.pop(Status.NO_STEPS, 0)
        return statuses

    @cached_property
    def findings(self) -> list[Finding]:
        """Those of the site as a whole, each once, however many processes have it."""
        bearers = (run for run in self.runs if any(each.code in SITE_CODES for each in run.found))
        found = [each for run in bearers for each in diagnose(run.record) if each.code in SITE_CODES]
        return list({each.code: each for each in reversed(found)}.values())

    def notes(self) -> list[Cause]:
        """The site's own findings that no example quotes."""
        return [Cause(finding, []) for finding in self.findings if finding.code not in self.examples]

    @property
    def status(self) -> Status:
        return self.runs[0].status if self.runs else Status.NO_STEPS

    @property
    def status_words(self) -> str:
        return self.status.value if self.runs else "not kept"

    @property
    def affected(self) -> int:
        """The number of runs that have the site's status, or any fault."""
        return sum(count for status, count in self.statuses.items() if status is self.status or status.is_fault)

    @property
    def share(self) -> str:
        all_alike = self.affected == self.count or self.status in (Status.QUIET, Status.NO_STEPS)
        return f"{self.affected} of " * (not all_alike) + counted(self.count, "run")

    @cached_property
    def checks(self) -> Counter[str]:
        return Counter(phrase for run in self.runs for phrase in checks_of(run.record))

    @cached_property
    def examples(self) -> dict[str, Judged]:
        """For each of the site's first few leading codes, the worst run that has it."""
        examples: dict[str, Judged] = {}
        for run in takewhile(lambda run: run.status.is_pressing and len(examples) < _MOST_CAUSES, self.runs):
            for code in run.leading_codes:
                examples.setdefault(code, run)
        return dict(list(examples.items())[:_MOST_CAUSES])

    def quoted(self) -> list[tuple[Judged, list[Cause]]]:
        """The site's worst run and its other examples, each with the findings to quote from it."""
        quotes: dict[int, tuple[Judged, list[Cause]]] = {run.number: (run, []) for run in self.runs[:1]}
        for code, run in self.examples.items():
            found = [cause for cause in causes(run.record, diagnose(run.record)) if cause.finding.code == code]
            quotes.setdefault(run.number, (run, []))[1].extend(found[:1])
        return list(quotes.values())

    def remarks(self) -> list[str]:
        """What no quoted finding says: what went unseen, and an exception."""
        records = [run.record for run in self.runs]
        unseen = next((record.unmonitored for record in records if record.unmonitored), None)
        raised = next((record.detail for record in records if record.outcome == "raised"), None)
        return [text for text in (None if "not_monitored" in self.examples else unseen, raised) if text]

    def facts(self, *, with_processes: bool = False) -> str:
        records = [run.record for run in self.runs]
        parts = [f"{self.dropped} not kept (memory bound)"] if self.dropped else []
        if self.series.unwatched or self.series.belated:
            parts.append(f"{self.watched} watched in full")
        if not records:
            return "; ".join(parts)
        outcomes = self.tally(lambda kind: [kind.outcome])
        parts.append(", ".join(word if self.count == 1 else f"{n} {word}" for word, n in outcomes.most_common()))
        whole = self.series.whole
        steps = (
            [int(whole.fewest_steps), int(whole.most_steps)]
            if 0 <= whole.fewest_steps <= whole.most_steps < 2**53
            else []
        )
        shape = [f"{_span(steps or [record.steps for record in records])} steps"]
        if sizes := [record.size for record in records if record.size is not None]:
            shape.append(f"size {_span(sizes)}")
        parts.append(", ".join([*shape, *sorted({record.dtype for record in records})]))
        for peak, word in (self.series.condition, "condition"), (self.series.loss, "loss"):
            if not math.isnan(peak):
                parts.append(f"{word} up to {figure(peak)}")
        return "; ".join(filter(None, [*parts, _processes(records) if with_processes else ""]))

    def codes(self) -> str:
        """Each code with the number of runs that have it. Consequences are left to their cause."""
        tally = self.tally(lambda kind: kind.codes)
        return ", ".join(
            f"{code}{' (info)' * (severity == 'info')}"
            + f" in {counted(count, 'run')}" * (self.count > 1 and code not in SITE_CODES)
            for (severity, code), count in sorted(tally.items(), key=lambda item: -rank(item[0][0]))
        )


def _span(numbers: Sequence[int]) -> str:
    low, high = min(numbers), max(numbers)
    return str(low) if low == high else f"{low} to {high}"


def _processes(records: Sequence[Record]) -> str:
    ranks = sorted({record.rank for record in records if record.rank is not None})
    processes = sorted({record.process for record in records if record.process is not None})
    words = [f"on rank{'s' * (len(ranks) > 1)} {listed(ranks, _MOST_PROCESSES)}"] * bool(ranks)
    if len(processes) > len(ranks):
        words.append(f"in process{'es' * (len(processes) > 1)} {listed(processes, _MOST_PROCESSES)}")
    return ", ".join(words)


def spans_processes(records: Sequence[Record]) -> bool:
    return len({(record.rank, record.process) for record in records}) > 1


@quiet
def by_site(records: Sequence[Record], dropped: Mapping[Site, int], known: Sites | None = None) -> list[SiteSummary]:
    """Group runs by call site, with the worst sites first and ties in the order of their first runs.

    A site is a line of the user's and a solver, however many lines of a library called the solver for it. Without what
    is ``known`` of the sites, their series are those of these records alone.
    """
    known = Sites() if known is None else known.copy()
    sites: dict[tuple[str | None, str], SiteSummary] = {}

    def summary(origin: str | None, call_site: str | None, name: str) -> SiteSummary:
        if (site := sites.get(key := (origin or call_site, name))) is None:
            site = sites[key] = SiteSummary(*key)
        if origin and call_site:
            site.library_lines[call_site] = None
        return site

    for number, record in enumerate(records, start=1):
        found = judgements(record)
        known.count(record, found)  # if it is still under way
        run = Judged(record, number, found, status_of(record, found), known.number(record))
        summary(*site_of(record)).runs.append(run)
    for ((place, name), _), _ in known:
        summary(None, place, name)
    for key, count in dropped.items():
        summary(*key).dropped += count
    for site in sites.values():
        site.runs, site.series = worst_first(site.runs), known.of((site.place, site.name))
    return sorted(sites.values(), key=_urgency, reverse=True)


def _urgency(site: SiteSummary) -> tuple[int, int, int]:
    """Among the sites with nothing pressing, one with a note on its history comes first."""
    seriousness = site.status.seriousness if site.runs else -1
    return seriousness * site.status.is_pressing, bool(site.findings), seriousness


def worst_first(runs: list[Judged]) -> list[Judged]:
    if len(runs) < 2:
        return runs
    runs = sorted(runs, key=lambda run: run.seriousness, reverse=True)
    if runs[0].record.purpose == "eigen" and runs[0].record.outcome == "not converged":
        # With no answer to compare, the projected matrices show which run was further from converging. That costs more.
        tied = list(takewhile(lambda run: run.seriousness == runs[0].seriousness, runs[:_MOST_TIED]))
        runs[: len(tied)] = sorted(tied, key=_estimate, reverse=True) if len(tied) > 1 else tied
    return runs


def _estimate(run: Judged) -> float:
    made = unless_damaged(progress, run.record)
    return made.reached if made is not None and made.reached > 0 else 0.0


def notable_runs(sites: Sequence[SiteSummary], most: int) -> list[Judged]:
    """All runs if they are few. Otherwise the worst run of each of the worst sites, then their other examples."""
    if sum(len(site.runs) for site in sites) <= most:
        return [run for site in sites for run in site.runs]
    kept = [site for site in sites if site.runs][:most]
    runs = [*(site.runs[0] for site in kept), *(run for site in kept for run in site.examples.values())]
    return list({run.number: run for run in runs}.values())[:most]
