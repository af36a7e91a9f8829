"""Save traces, or stream them as they grow."""

import dataclasses
import math
import os
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence

from ..recording.history import History, Site
from ..recording.job import job_name
from ..records import OFFSET, STRIDE, Record
from .header import header
from .lines import AMENDED, amend_line, dropped_line, end_line, facts_of, retract_line, run_line, step_lines
from .replacing import replace_file
from .sinks import Pipe, SharedFile, is_pipe

Path = str | os.PathLike[str]

_PIECE = 2**16


def write_traces(path: Path, records: Iterable[Record], dropped: Mapping[Site, int] | None = None) -> None:
    def lines() -> Iterator[str]:
        yield header().decode()
        for run, record in enumerate(records):
            yield run_line(run, record)
            yield from step_lines(run, record, range(record.steps))
            yield end_line(run, record)
        for site, count in (dropped or {}).items():
            yield dropped_line(site, count)

    replace_file(os.fsdecode(path), _pieces(lines()))


def _pieces(lines: Iterable[str]) -> Iterator[bytes]:
    piece = ""
    for line in lines:
        piece += line
        if len(piece) >= _PIECE:
            yield piece.encode("ascii")
            piece = ""
    yield piece.encode("ascii")


@dataclasses.dataclass
class _Written:
    """How much of a run the stream holds."""

    run: int
    facts: tuple[object, ...] = ()
    steps: int = 0
    last_row: Sequence[float] = ()


class TraceStream:
    """Writes each step as it happens, so that a killed job leaves them all. Other processes may share the file."""

    def __init__(self, target: Path | SharedFile | Pipe, history: History) -> None:
        self._history, self._failed = history, False
        self._start_numbering()
        self._sink: SharedFile | Pipe
        if isinstance(target, SharedFile | Pipe):
            self._sink = target
        elif is_pipe(path := os.path.abspath(os.fsdecode(target))):
            self._sink = Pipe.begin(path)
            weakref.finalize(self, self._sink.close).atexit = False
        else:
            self._sink = SharedFile.begin(path, job_name())

    def _start_numbering(self) -> None:
        """From a random number, so that writers who know nothing of each other do not take the same."""
        first = int.from_bytes(os.urandom(7)) >> 4
        self.numbers = range(first, first)
        self._process = os.getpid()
        self._open: dict[Record, _Written] = {}

    def stepped(self, record: Record, number: int) -> None:
        self._catch_up(record, number, ended=False)

    def finished(self, record: Record) -> None:
        self._catch_up(record, record.steps, ended=True)

    def _catch_up(self, record: Record, steps: int, *, ended: bool) -> None:
        # A run that was under way at a fork stays the parent's.
        if self._failed or record.process != os.getpid():
            return
        try:
            self._sink.append(lambda anew: self._compose(record, steps, ended, anew))
        except OSError as error:
            if error.errno is not None:  # not a signal handler's TimeoutError
                self._failed = True
                self._open.clear()
            raise

    def _compose(self, record: Record, steps: int, ended: bool, anew: bool) -> Iterator[bytes]:
        """Runs under the sink's lock, and counts lines as written only once the sink has taken them."""
        if self._process != record.process:
            self._start_numbering()
        if anew:
            self._open.clear()
        if record not in self._open:
            yield from _pieces(self._retractions())
            self._open[record] = _Written(self.numbers.stop)
            self.numbers = range(self.numbers.start, self.numbers.stop + 1)
        written, facts = self._open[record], facts_of(record)
        steps = max(steps, written.steps)
        yield from _pieces(_news(record, written, facts, steps, ended))
        written.facts, written.steps = facts, steps
        written.last_row = record.table[(steps - 1) * STRIDE : steps * STRIDE]
        if ended:
            del self._open[record]

    def _retractions(self) -> list[str]:
        """The operator hook discards a one-step run that proves to be the preamble of the next."""
        doubtful = [record for record in self._open if record.steps == 1]
        gone = set(doubtful).difference(self._history.records()) if doubtful else ()
        return [retract_line(self._open.pop(record).run) for record in gone]


def _news(record: Record, written: _Written, facts: tuple[object, ...], steps: int, ended: bool) -> Iterator[str]:
    run = written.run
    if facts != written.facts:
        yield run_line(run, record)
    for name in AMENDED if 0 < written.steps <= record.steps else ():
        now, before = record.value(written.steps - 1, name), written.last_row[OFFSET[name]]
        if now != before and not (math.isnan(now) and math.isnan(before)):
            yield amend_line(run, written.steps, name, now)
    # From the last step written, not the last one told: Ctrl-C can fall between the two.
    yield from step_lines(run, record, range(written.steps, steps))
    if ended:
        yield end_line(run, record)
