"""Fold many runs into one entry for each call site."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..recording.history import Site, site_of
from ..records import Record, Severity
from .summary import FAILURES, Headline, Judgements, fault_codes, judgements, largest, rank, worst_severity
from .words import counted, figure


class Judged(NamedTuple):
    record: Record
    found: Judgements

    @property
    def gravity(self) -> tuple[int, bool, int, int]:
        level = rank(worst_severity(self.found))
        # A run that failed comes before one that has only notes.
        return max(level, 0), self.record.outcome in FAILURES, level, len(self.found)


@dataclass
class SiteSummary:
    origin: str | None
    call_site: str | None
    name: str
    dropped: int = 0
    runs: list[Judged] = field(default_factory=list)  # the worst first

    @property
    def count(self) -> int:
        return len(self.runs) + self.dropped

    @property
    def severity(self) -> Severity | None:
        """Of its worst fault. Notes do not count."""
        severity = worst_severity(self.runs[0].found) if self.runs else None
        return None if severity == "info" else severity

    @property
    def status(self) -> str:
        if not self.runs:
            return "not kept"
        if self.severity is not None:
            return self.severity
        if any(run.record.outcome in FAILURES for run in self.runs):
            return "run failed"
        return "no fault seen" if any(run.record.steps for run in self.runs) else "not measured"

    def facts(self) -> str:
        records = [run.record for run in self.runs]
        parts = [f"{self.dropped} not kept (memory bound)"] if self.dropped else []
        if records:
            outcomes = Counter(record.outcome or "unfinished" for record in records)
            parts.append(", ".join(word if self.count == 1 else f"{n} {word}" for word, n in outcomes.most_common()))
            shape = [f"{_span([record.steps for record in records])} steps"]
            if sizes := [record.size for record in records if record.size is not None]:
                shape.append(f"size {_span(sizes)}")
            parts.append(", ".join([*shape, *sorted({record.dtype for record in records})]))
        for column, word in (("condition", "condition"), ("orthogonality_loss", "loss")):
            peak = largest(np.array([largest(record.column(column)) for record in records]))
            if not np.isnan(peak):
                parts.append(f"{word} up to {figure(peak)}")
        return "; ".join(parts)

    def codes(self) -> str:
        """Each code with the number of runs that have it."""
        tally = Counter(
            kind for run in self.runs for kind in dict.fromkeys((each.severity, each.code) for each in run.found)
        )
        return ", ".join(
            f"{code}{' (info)' * (severity == 'info')}" + f" in {counted(count, 'run')}" * (self.count > 1)
            for (severity, code), count in sorted(tally.items(), key=lambda item: -rank(item[0][0]))
        )


def _span(numbers: Sequence[int]) -> str:
    low, high = min(numbers), max(numbers)
    return str(low) if low == high else f"{low} to {high}"


def by_site(records: Sequence[Record], dropped: Mapping[Site, int]) -> list[SiteSummary]:
    """The worst sites first, and equals in the order of their first runs."""
    runs: dict[Site, list[Judged]] = {}
    for record in records:
        runs.setdefault(site_of(record), []).append(Judged(record, judgements(record)))
    sites = [
        SiteSummary(*site, dropped.get(site, 0), sorted(runs.get(site, ()), key=lambda run: run.gravity, reverse=True))
        for site in dict.fromkeys([*runs, *dropped])
    ]
    return sorted(sites, key=lambda site: site.runs[0].gravity if site.runs else (), reverse=True)


def overall_headline(sites: Sequence[SiteSummary]) -> Headline:
    if not sites:
        return Headline(None, "No runs were recorded.")
    runs = [run for site in sites for run in site.runs]
    total = sum(site.count for site in sites)
    # Nothing is known of the runs that were let go, so no verdict may cover them.
    scope = counted(total, "run") if total == len(runs) else f"the {len(runs)} kept of {counted(total, 'run')}"
    scope += f" ({counted(len(sites), 'call site')})"
    if (severity := sites[0].severity) is not None:
        faulty = sum(bool(fault_codes(run.found)) for run in runs)
        return Headline(severity, f"{severity.upper()}: faults in {faulty} of {scope}")
    measured = sum(bool(run.record.steps) for run in runs)
    text = f"{'No fault seen' if measured else 'No steps measured'} in {scope}"
    if 0 < measured < len(runs):
        text += f"; {len(runs) - measured} not measured"
    for outcome, words in FAILURES.items():
        if count := sum(run.record.outcome == outcome for run in runs):
            text += f"; {count} {words}"
    return Headline(None, text)


def notable_runs(sites: Sequence[SiteSummary], most: int) -> list[Record]:
    """All runs if they are few, or else the worst of each of the worst sites."""
    each = most if sum(len(site.runs) for site in sites) <= most else 1
    return [run.record for site in sites for run in site.runs[:each]][:most]
