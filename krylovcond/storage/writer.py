"""Save traces, or stream them as they grow."""

import atexit
import dataclasses
import math
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, starmap

from ..conditioning.quiet import quiet
from ..diagnosis import diagnose
from ..diagnosis.verdict import Judgements
from ..recording.guard import Guard
from ..recording.history import History, Site, site_of
from ..recording.job import job_name
from ..recording.logbook import logger
from ..recording.sites import Sites, Source, place_of, series_of
from ..recording.transparent import transparent_block
from ..records import OFFSET, STRIDE, Record
from ..records.text import inert
from .header import header, writer_mark
from .lines import (
    AMENDED,
    amend_line,
    dropped_line,
    end_line,
    facts_of,
    retract_line,
    run_line,
    series_line,
    step_lines,
    unwatched_line,
)
from .replacing import replace_file
from .sinks import Pipe, SharedFile, is_pipe

Path = str | os.PathLike[str]

_PIECE = 2**16


@quiet
def write_traces(
    path: Path, records: Iterable[Record], dropped: Mapping[Site, int] | None = None, sites: Sites | None = None
) -> None:
    known = sites or Sites()

    def lines() -> Iterator[str]:
        yield header().decode()
        for run, record in enumerate(records):
            counted = known.beyond_runs and record in known.counted
            yield from _whole_run(run, record, known.numbers.get(record), counted=counted)
        yield from starmap(series_line, known if known.beyond_runs else ())
        for site, count in (dropped or {}).items():
            yield dropped_line(site, count)

    replace_file(os.fsdecode(path), _pieces(lines()))


def _whole_run(run: int, record: Record, number: int | None, *, counted: bool = False) -> Iterator[str]:
    yield run_line(run, record)
    yield from step_lines(run, record, range(record.steps))
    if not record.cut_off:
        yield end_line(run, record, number, counted=counted)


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
    last_rows: Sequence[float] = ()


class TraceStream:
    """Writes each step as it happens, so that a killed job leaves them all. Other processes may share the file.

    After a failed write it tries again whenever a run ends, and keeps the unwritten runs within a memory bound.
    """

    def __init__(self, target: Path | SharedFile | Pipe, history: History) -> None:
        self._history, self._failing = history, False
        self.counts_unwatched = True
        self._start_numbering()
        self._sink: SharedFile | Pipe
        if isinstance(target, SharedFile | Pipe):
            self._sink = target
        elif is_pipe(path := os.path.abspath(os.fsdecode(target))):
            self._sink = Pipe.begin(path)
            weakref.finalize(self, self._sink.close).atexit = False
        else:
            self._sink = SharedFile.begin(path, job_name())
        _streams.add(self)

    def _start_numbering(self) -> None:
        """Number the runs from a random start, so that writers that do not know of each other use different numbers."""
        first = int.from_bytes(os.urandom(7)) >> 4
        self.numbers = range(first, first)
        self._process = os.getpid()
        self._open: dict[Record, _Written] = {}
        self._unwritten: History | None = None  # the runs that ended while the file could not be written
        self._block: str | None = None  # see `marking_its_end`
        self._announced = False
        self._unwatched: dict[Source, int] = {}  # how many of each site the file counts
        self._begun: dict[int, None] = {}  # the numbers under which the file may hold part of an unwritten run

    def stepped(self, record: Record, number: int) -> None:
        if not self._failing and self._is_ours(record):
            self._write(self._compose(record, number))

    def finished(self, record: Record) -> None:
        self._finish(record, self._history.sites.numbers.get(record))

    def _finish(self, record: Record, number: int | None, *, counted: bool = False) -> None:
        end = partial(end_line, record=record, number=number, counted=counted)
        if self._is_ours(record) and not self._write(self._compose(record, record.steps, end)):
            if (written := self._open.pop(record, None)) is not None:
                self._begun[written.run] = None
            self._backlog().add(record)
            self._backlog().sites.number(record, number)
            self._backlog().retire(record, diagnose(record))

    def _count(self, record: Record, found: Judgements, *, dropped: bool) -> None:
        """Write what a run adds to its site's series, where the run itself is not written, or not whole."""
        series = series_of(record, found, self._history.sites.numbers.get(record, 1))
        lines = [series_line((place_of(record), record.process), series), dropped_line(site_of(record), 1) * dropped]
        if not self._write(_pieces(lines)) and dropped:
            self._backlog().dropped[site_of(record)] += 1

    @transparent_block
    def marking_its_end(self) -> Iterator[None]:
        """Mark the block's end in the file, so that a reader can tell if the job was killed between two solves."""
        self._block, process = os.urandom(6).hex(), os.getpid()
        try:
            yield
        finally:
            self.flush()
            block, self._block = self._block, None
            if self._announced and block is not None and process == os.getpid():
                self._write([writer_mark("closed", block)])

    def flush(self) -> bool:
        """Write any runs left from a failed write, and say whether the file now holds all runs that have ended."""
        owes = self._unwritten is not None and self._process == os.getpid()
        return not (owes or self._uncounted()) or self._write([])

    def _uncounted(self) -> list[tuple[Source, int, int]]:
        unwatched = self._history.unwatched() if self.counts_unwatched else {}
        return [
            (source, count, last)
            for source, (count, last) in unwatched.items()
            if source[1] == os.getpid() and count > self._unwatched.get(source, 0)
        ]

    def close(self) -> None:
        """Finish the runs of a user's loops, which have no end of their own, and flush."""
        for record in [record for record in self._open if record.solver is None]:
            self.finished(record)
        self.flush()

    def __del__(self) -> None:
        Guard().guard(self.close)

    def _is_ours(self, record: Record) -> bool:
        """Whether this process began the run. One that was under way at a fork stays the parent's."""
        if self._process != os.getpid():
            self._start_numbering()
        return record.process == self._process

    def _backlog(self) -> History:
        self._unwritten = self._unwritten or History()
        return self._unwritten

    def _write(self, pieces: Iterable[bytes]) -> bool:
        if self._failing and isinstance(self._sink, Pipe):
            return False  # a torn line in a pipe cannot be taken back
        try:
            self._sink.append(lambda anew: chain(self._overdue_lines(anew), pieces))
        except OSError as error:
            if error.errno is None:  # a signal handler's TimeoutError
                raise
            if not self._failing:
                self._say_that_it_fails(error)
            self._failing = True
            _failing_streams.add(self)
            return False
        self._failing = False
        _failing_streams.discard(self)
        return True

    def _say_that_it_fails(self, error: OSError) -> None:
        sequel = "" if isinstance(self._sink, Pipe) else " for now, and will try again as each run ends"
        logger.warning("krylovcond: stopped writing the trace%s: %s", sequel, inert(str(error)))

    def _overdue_lines(self, anew: bool) -> Iterator[bytes]:
        """The lines that must come before any new ones: the block's opening mark, and the runs of failed writes."""
        if anew:
            self._open.clear()
        if self._block is not None and (anew or not self._announced):
            self._announced = True
            yield writer_mark("opened", self._block)
        for source, count, last in self._uncounted():
            yield f'{unwatched_line(source)}{count - self._unwatched.get(source, 0)},"last":{last}}}\n'.encode()
            self._unwatched[source] = count
        if (unwritten := self._unwritten) is None:
            return
        for record in unwritten.records():
            yield from _pieces(map(retract_line, self._begun))
            run = self._next_number()
            self._begun = {run: None}
            yield from _pieces(_whole_run(run, record, unwritten.sites.numbers.get(record)))
            self._begun = {}
            unwritten.remove(record)
        for site, count in list(unwritten.dropped.items()):
            yield from _pieces([dropped_line(site, count)])
            del unwritten.dropped[site]
        self._unwritten = None

    def _next_number(self) -> int:
        """Take a run's number before it is used, so that an interrupt cannot give it to two runs."""
        self.numbers = range(self.numbers.start, self.numbers.stop + 1)
        return self.numbers[-1]

    def _compose(self, record: Record, steps: int, end: Callable[[int], str] | None = None) -> Iterator[bytes]:
        """Yield a run's new lines, under the sink's lock. They count as written only once the sink has taken them."""
        if record not in self._open:
            yield from _pieces(self._retractions())
            self._open[record] = _Written(self._next_number())
        written, facts = self._open[record], facts_of(record)
        steps = max(steps, written.steps)
        yield from _pieces(chain(_new_lines(record, written, facts, steps), [end(written.run)] if end else ()))
        written.facts, written.steps = facts, steps
        written.last_rows = record.table[max(0, steps - 2) * STRIDE : steps * STRIDE]
        if end:
            del self._open[record]

    def _retractions(self) -> list[str]:
        """Lines that withdraw the one-step runs that the operator hook has since discarded as no run at all."""
        doubtful = [record for record in self._open if record.steps == 1]
        gone = set(doubtful).difference(self._history.records()) if doubtful else ()
        return [retract_line(self._open.pop(record).run) for record in gone]


_streams: weakref.WeakSet[TraceStream] = weakref.WeakSet()
_failing_streams: set[TraceStream] = set()  # these must outlive their monitors


@atexit.register
def _close_all() -> None:
    for stream in list(_streams):
        Guard().guard(stream.close)


def _new_lines(record: Record, written: _Written, facts: tuple[object, ...], steps: int) -> Iterator[str]:
    run = written.run
    if facts != written.facts:
        yield run_line(run, record)
    for back in range(min(2, written.steps) if written.steps <= record.steps else 0):
        for name in ("orthogonality_loss",) if back else AMENDED:  # a thinned loss may be read two steps late
            now, before = (
                record.value(written.steps - 1 - back, name),
                written.last_rows[OFFSET[name] - (back + 1) * STRIDE],
            )
            if now != before and not (math.isnan(now) and math.isnan(before)):
                yield amend_line(run, written.steps - back, name, now)
    # Go on from the last step written, not the last one reported, since Ctrl-C can fall between the two.
    yield from step_lines(run, record, range(written.steps, steps))
