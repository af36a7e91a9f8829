"""Stream no more than a summary needs, for a worker whose steps nobody asked to keep."""

from collections import Counter
from collections.abc import Hashable

from ..diagnosis import verdicts
from ..diagnosis.answer import badness
from ..diagnosis.verdict import Judgements
from ..recording.history import History, kind_of, shortened, site_of
from ..records import Record
from .sinks import SharedFile
from .writer import TraceStream

_BATCH = 256
# The budget in steps is about 10 MB of lines. It is spent once on runs of any kind, and again on runs with faults.
_STEPS = 50_000
_STEPS_FOR_A_RUN = 5  # a run's other lines take as much room as this many steps


class Digest(TraceStream):
    """Writes steps in batches and, past the budget, only each call site's worst runs.

    The file is temporary, and is deleted once the summary has been printed.
    """

    def __init__(self, file: SharedFile, history: History) -> None:
        super().__init__(file, history)
        self._spent: Counter[str] = Counter()
        self._worst: dict[Hashable, float] = {}  # the badness of the worst run of each kind that was written

    def stepped(self, record: Record, number: int) -> None:
        if number % _BATCH == 1 and (record in self._open or self._spent["any"] < _STEPS):
            super().stepped(record, number)

    def finished(self, record: Record) -> None:
        found = verdicts(record)
        if (kept := self._to_keep(record, found)) is record:
            return super().finished(record)
        self._count(record, found, dropped=kept is None)
        if kept is not None:
            self._finish(kept, self._history.sites.numbers.get(record), counted=True)

    def _say_that_it_fails(self, error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            super()._say_that_it_fails(error)

    def _to_keep(self, record: Record, found: Judgements) -> Record | None:
        kind, size = kind_of(record, found), badness(record)
        if kind is None:  # one healthy run of each site is kept, to bear the findings of the site
            kind, size = site_of(record), 0.0
        # A new worst must be twice as bad, so that a site that worsens little by little cannot fill the file.
        is_worst = kind not in self._worst or size > 2 * max(self._worst[kind], 0.0)
        if is_worst:
            self._worst[kind] = size
        if record in self._open or self._spent["any"] < _STEPS:
            allowance = "any"
        elif self._spent["faulty"] < _STEPS and any(verdict.severity != "info" for verdict in found):
            allowance = "faulty"
        else:
            return shortened(record) if is_worst else None
        self._spent[allowance] += record.steps + _STEPS_FOR_A_RUN
        return record
