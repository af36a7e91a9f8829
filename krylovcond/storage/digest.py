"""Stream no more than a summary needs, for a worker whose steps nobody asked to keep."""

from collections import Counter
from contextlib import suppress

from ..diagnosis import verdicts
from ..recording.history import History, site_of
from ..records import Record
from .lines import dropped_line
from .sinks import SharedFile
from .writer import TraceStream

_BATCH = 256
# About 10 MB of lines for runs of any kind, and as much again for those with faults.
_STEPS = 50_000
_STEPS_FOR_A_RUN = 5  # its other lines take as much room


class Digest(TraceStream):
    """Writes in batches, and past a bound only counts the runs. The file is gone once the summary is out."""

    def __init__(self, file: SharedFile, history: History) -> None:
        super().__init__(file, history)
        self._spent: Counter[str] = Counter()

    def stepped(self, record: Record, number: int) -> None:
        if number % _BATCH == 1 and (record in self._open or self._spent["any"] < _STEPS):
            with suppress(FileNotFoundError):
                super().stepped(record, number)

    def finished(self, record: Record) -> None:
        with suppress(FileNotFoundError):
            if (allowance := self._allowance(record)) is not None:
                self._spent[allowance] += record.steps + _STEPS_FOR_A_RUN
                super().finished(record)
            else:
                self._sink.append(lambda anew: [dropped_line(site_of(record), 1).encode("ascii")])

    def _allowance(self, record: Record) -> str | None:
        if record in self._open or self._spent["any"] < _STEPS:
            return "any"
        if self._spent["faulty"] < _STEPS and any(verdict.severity != "info" for verdict in verdicts(record)):
            return "faulty"
        return None
