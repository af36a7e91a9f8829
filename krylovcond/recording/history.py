"""The runs that a monitor keeps, within a memory bound."""

import os
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

from ..diagnosis import diagnose
from ..diagnosis.answer import badness
from ..diagnosis.sites import site_findings
from ..diagnosis.thresholds import FROZEN_SOLVES
from ..diagnosis.verdict import Judgements
from ..records import STRIDE, Finding, Record, Severity
from ..records.series import Series
from .sampling import Tally
from .sites import Sites, Source, place_of

_MEBIBYTE = 2**20
# Separate budgets, so that no number of clean solves can push out one that had a finding.
_BUDGETS: dict[Severity | None, int] = {
    None: 16 * _MEBIBYTE,
    "info": 16 * _MEBIBYTE,
    "warning": 32 * _MEBIBYTE,
}

_STEPS_OF_A_SHORTENED_RUN = 100
_lock = threading.RLock()  # one for all, so that a fork can renew it

Site = tuple[str | None, str | None, str]


class _Shelved(NamedTuple):
    record: Record
    size: int
    kind: Hashable | None


class _Worst(NamedTuple):
    record: Record
    badness: float
    evicted: bool = False


class Summary(NamedTuple):
    """What a report on many runs takes, in its order."""

    records: list[Record]
    dropped: Counter[Site]  # how many runs of each call site the memory bound let go
    sites: Sites


def site_of(record: Record) -> Site:
    return record.origin, record.call_site, record.solver or record.method


def kind_of(record: Record, found: Judgements) -> Hashable | None:
    """What a summary would tell apart: the call site, the outcome and the findings. None for a run with no news."""
    codes = frozenset((each.code, each.severity) for each in found if each.consequence_of is None)
    ended_well = record.outcome in ("converged", "finished", "stopped")
    return None if ended_well and not codes else (site_of(record), record.outcome, codes)


class History:
    def __init__(self, *, bounded: bool = True) -> None:
        self._bounded = bounded
        # Each run has a ticket, so that a shortened copy can take its place in the order.
        self._records: dict[object, Record] = {}
        self._tickets: dict[Record, object] = {}
        self._shelves: dict[Severity | None, dict[Site, deque[_Shelved]]] = defaultdict(dict)
        self._bytes: dict[Severity | None, Counter[Site]] = defaultdict(Counter)
        self._worst: dict[Hashable, _Worst] = {}
        self.dropped: Counter[Site] = Counter()
        self._unwatched: dict[Source, tuple[int, int]] = {}
        self._tallies: dict[tuple[Source, int], Tally] = {}
        self.sites = Sites()  # it covers the dropped runs too

    def summary(self) -> Summary:
        with _lock:
            return Summary(self.records(), self.dropped.copy(), self.sites.copy())

    def records(self) -> list[Record]:
        with _lock:
            self._collect()
            self.sites.attach_findings(self._records.values())
            return list(self._records.values())

    def latest(self) -> Record | None:
        with _lock:
            self._collect()
            self.sites.attach_findings(self._records.values())
            return next(reversed(self._records.values()), None)

    def add(self, record: Record) -> None:
        with _lock:
            self._records[self._tickets.setdefault(record, object())] = record

    def remove(self, record: Record) -> None:
        with _lock:
            self._records.pop(self._tickets.pop(record, None), None)
            self.sites.forget(record)

    def number(self, record: Record) -> None:
        """Give a run its number as it ends. An inner solve is retired only later, and out of turn."""
        with _lock:
            self._collect()
            self.sites.number(record)

    def add_series(self, source: Source, series: Series) -> None:
        with _lock:
            self.sites.beyond_runs = True
            self.sites.add(source, series)

    def count_unwatched(self, source: Source, tell: Callable[[Source, int, int], None] | None, *, shared: bool) -> None:
        with _lock:
            self._collect()
            if shared:
                self.sites.count_unwatched(source, 1)
                return
            self._count_own(source, 1)
            if tell is not None:
                tell(source, *self._unwatched[source])

    def _count_own(self, source: Source, count: int) -> None:
        self._unwatched[source] = (
            self._unwatched.get(source, (0, 0))[0] + count,
            self.sites.count_unwatched(source, count),
        )

    def new_tally(self, source: Source) -> Tally:
        with _lock:
            return self._tallies.setdefault((source, threading.get_ident()), Tally())

    def _collect(self) -> None:
        for (source, _), tally in self._tallies.items():
            if count := tally.solves - tally.collected:
                tally.collected += count
                self._count_own(source, count)

    def unwatched(self) -> dict[Source, tuple[int, int]]:
        """For a stream: how many solves of each site sampling has passed over, and the number of the last."""
        with _lock:
            self._collect()
            return self._unwatched.copy()

    def site_news(self, record: Record) -> list[Finding]:
        """The findings of the run's call site, for the log. It looks only at the 10th watched solve, the 100th, ..."""
        series = self.sites.own((place_of(record), record.process))
        if series.watched < FROZEN_SOLVES or str(series.watched).rstrip("0") != "1":
            return []
        with _lock:
            return site_findings(series)

    def retire(self, record: Record, found: Judgements) -> None:
        """Count a finished run against its budget. The busiest call site gives up its oldest runs first.

        The worst run of each kind gives up only its later steps.
        """
        tier: Severity | None = None if not found else "info" if found[0].severity == "info" else "warning"
        site, size, kind = site_of(record), footprint(record), kind_of(record, found)
        with _lock:
            self.sites.count(record, found)
            if not self._bounded:
                return
            if kind is not None:
                self._keep_if_worst(record, kind)
            shelves, used = self._shelves[tier], self._bytes[tier]
            while used.total() and used.total() + size > _BUDGETS[tier]:
                busiest = max(used, key=used.__getitem__)
                oldest = shelves[busiest].popleft()
                used[busiest] -= oldest.size
                self._evict(oldest)
            shelves.setdefault(site, deque()).append(_Shelved(record, size, kind))
            used[site] += size

    def _keep_if_worst(self, record: Record, kind: Hashable) -> None:
        new, old = _Worst(record, badness(record)), self._worst.get(kind)
        if old is None or new.badness > old.badness:
            self._worst[kind] = new
            if old is not None and old.evicted:
                self._drop(old.record)

    def _evict(self, run: _Shelved) -> None:
        worst = self._worst.get(run.kind)
        if worst is None or worst.record is not run.record:
            self._drop(run.record)
            return
        short = shortened(run.record)
        self._worst[run.kind] = worst._replace(record=short, evicted=True)
        ticket = self._tickets[short] = self._tickets.pop(run.record, object())
        self._records[ticket] = short
        self.sites.forget(run.record, short)

    def _drop(self, record: Record) -> None:
        self.dropped[site_of(record)] += 1
        self.remove(record)


def shortened(record: Record) -> Record:
    """A copy with all of the findings, but only the first steps and none of the projected matrices."""
    findings, reason = diagnose(record), record.unmonitored
    if record.steps > _STEPS_OF_A_SHORTENED_RUN:
        reason = (
            f"The memory bound kept all findings, but only {_STEPS_OF_A_SHORTENED_RUN} of the {record.steps} steps."
        )
    table = record.table[: _STEPS_OF_A_SHORTENED_RUN * STRIDE]
    scaled = {index: pair for index, pair in record.equilibrated.items() if index < _STEPS_OF_A_SHORTENED_RUN}
    return replace(
        record,
        table=table,
        equilibrated=scaled,
        hessenberg={},
        block_columns={},
        heads={},
        cosines=[],
        findings=findings,
        unmonitored=reason,
    )


def footprint(record: Record) -> int:
    """Bytes, with generous allowances for Python's own objects."""
    arrays = (*record.hessenberg.values(), *record.heads.values(), *record.cosines)
    arrays += (*record.block_columns.values(), *record.equilibrated.values())
    return 3000 + 9 * len(record.table) + sum(200 + array.nbytes for array in arrays)


def _forget_other_threads() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
