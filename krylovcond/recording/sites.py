"""Number the solves of each call site, and keep their series. `History` holds the lock."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np

from ..diagnosis import diagnose
from ..diagnosis.answer import achieved, badness
from ..diagnosis.sites import SITE_CODES, is_idle, site_findings, steps_are_known
from ..diagnosis.status import Status, gave_up, outcome_of, rank, status_of
from ..diagnosis.verdict import Judgements
from ..records import Fact, Record
from ..records.series import Kind, Series, Stretch, total
from .sampling import Schedule

nan = math.nan
Place = tuple[str | None, str]  # the user's own line, and the solver or method
Source = tuple[Place, int | None]  # and the process
_MOST_PROCESSES = 32  # at one call site. The solves of any more share one series.


def place_of(record: Record) -> Place:
    return record.origin or record.call_site, record.solver or record.method


def summary_kind(record: Record, found: Judgements) -> Kind:
    codes = dict.fromkeys((each.severity, each.code) for each in found if each.consequence_of is None)
    outcome = outcome_of(record) if record.outcome else "unfinished"
    return Kind(status_of(record, found).value, outcome, tuple(codes), gave_up(record))


def own_findings(found: Judgements) -> Judgements:
    """Those of the run itself, without those of its call site."""
    return [each for each in found if each.code not in SITE_CODES]  # type: ignore[return-value]


def series_of(record: Record, found: Judgements, number: int) -> Series:
    """The series of this solve alone."""
    kind, known, idle = summary_kind(record, own_findings(found)), steps_are_known(record), is_idle(record)
    bad = Status(kind.status).seriousness >= Status.RAISED.seriousness
    steps, residual = record.steps if known else nan, _residual(record)
    norm = record.seen(Fact.START_NORM) if idle else nan
    return Series(
        record.purpose,
        record.scope,
        solves=1,
        belated=int(Fact.UNWATCHED in record.evidence),
        estimated=int(record.purpose == "linear" and Fact.TRUE_RESIDUAL not in record.evidence and residual >= 0),
        last=number,
        last_moved=0 if steps == 0 else number,
        first_bad=number * bad,
        first_bad_process=record.process if bad else None,
        condition=_peak(record, "condition"),
        loss=_peak(record, "orthogonality_loss"),
        kinds={kind: 1},
        stretches={
            number - 1: Stretch(
                int(bad), int(known), record.steps * known, int(idle), steps, steps, residual, residual, norm, norm
            )
        },
    )


def _peak(record: Record, name: str) -> float:
    return float(np.fmax.reduce(record.column(name), initial=nan))


def _residual(record: Record) -> float:
    if record.purpose == "basis":
        return loss if (loss := badness(record)) >= 0 else nan
    if record.purpose == "eigen":
        return record.seen(Fact.PAIR_RESIDUAL)
    spoilt = Fact.TRUE_RESIDUAL in record.evidence and math.isnan(achieved(record))
    return math.inf if spoilt else achieved(record)


class Sites:
    def __init__(self) -> None:
        self.numbers: dict[Record, int] = {}  # of the runs that are kept, at their site and in their process
        self.counted: set[Record] = set()  # those of them that a series covers
        self.beyond_runs = False  # the series hold more than the kept runs can tell
        self.schedules: dict[Source, Schedule] = defaultdict(Schedule)
        self._pending: dict[Source, int] = {}  # unwatched solves that no series holds yet, since adding one is slow
        self._series: dict[Place, dict[int | None, Series]] = defaultdict(dict)
        self._last: dict[Source, int] = defaultdict(int)
        self._changed: set[Source] = set()
        self._bearers: dict[Source, Record] = {}

    def number(self, record: Record, given: int | None = None) -> int:
        if record not in self.numbers:
            self.numbers[record] = given or self.next_number((place_of(record), record.process))
        return self.numbers[record]

    def next_number(self, source: Source) -> int:
        number = self._last[source] = self._last[source] + 1
        return number

    def count(self, record: Record, found: Judgements) -> None:
        if record not in self.counted:
            source, series = (place_of(record), record.process), series_of(record, found, self.number(record))
            self._add_pending()
            self.add(source, series)
            self.counted.add(record)
            if series.first_bad and source in self.schedules:
                self.schedules[source].restart()

    def count_unwatched(self, source: Source, count: int) -> int:
        """Return the number of the last one."""
        self._pending[source] = self._pending.get(source, 0) + count
        self._last[source] += count
        return self._last[source]

    def _add_pending(self) -> None:
        while self._pending:
            source, count = self._pending.popitem()
            self.beyond_runs = True
            self.add(source, Series(solves=count, unwatched=count, last=self._last[source]))

    def add(self, source: Source, series: Series) -> None:
        self._last[source] = max(self._last[source], series.last)
        place, process = source = self._shared(source)
        if (there := self._series[place].get(process)) is None:
            there = self._series[place][process] = Series()
        there.add(series)
        self._changed.add(source)

    def _shared(self, source: Source) -> Source:
        processes = self._series.get(source[0], ())
        return source if source[1] in processes or len(processes) < _MOST_PROCESSES else (source[0], None)

    def forget(self, record: Record, heir: Record | None = None) -> None:
        """The run is no longer kept, or only as this shortened copy."""
        self.beyond_runs |= record in self.counted
        number = self.numbers.pop(record, None)
        if record in self.counted and heir is not None and number is not None:
            self.numbers[heir] = number
            self.counted.add(heir)
        self.counted.discard(record)
        if self._bearers and self._bearers.get(source := self._shared((place_of(record), record.process))) is record:
            del self._bearers[source]
            self._changed.add(source)
            if heir is not None:
                self._bearers[source] = heir

    def of(self, place: Place) -> Series:
        """The solves of all processes."""
        return total(self._series.get(place, {}).values())

    def own(self, source: Source) -> Series:
        return self._series.get(source[0], {}).get(source[1]) or Series()

    def __iter__(self) -> Iterator[tuple[Source, Series]]:
        return (((place, process), one) for place, each in self._series.items() for process, one in each.items())

    def copy(self) -> "Sites":
        """For a report, while other threads go on solving."""
        self._add_pending()
        twin = Sites()
        twin.beyond_runs = self.beyond_runs
        twin.numbers, twin.counted, twin._last = self.numbers.copy(), self.counted.copy(), self._last.copy()
        for (place, process), series in self:
            twin._series[place][process] = series.copy()
        return twin

    def attach_findings(self, records: Collection[Record]) -> None:
        """Give each site's findings to the latest of its runs. They are not final, since the next solve may move."""
        self._add_pending()
        changed, self._changed = self._changed, set()
        found = {source: findings for source in changed if (findings := site_findings(self.own(source)))}
        for source in changed & self._bearers.keys():
            bearer = self._bearers.pop(source)
            bearer.findings = [each for each in diagnose(bearer) if each.code not in SITE_CODES]
        for record in reversed(list(records) if found else ()):
            if record in self.counted and (source := self._shared((place_of(record), record.process))) in found:
                own = [each for each in diagnose(record) if each.code not in SITE_CODES]
                record.findings = sorted([*own, *found.pop(source)], key=lambda each: -rank(each.severity))
                self._bearers[source] = record
                if not found:
                    break
