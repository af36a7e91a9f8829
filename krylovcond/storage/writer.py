"""Write traces as versioned JSON Lines. docs/trace-format.md specifies them."""

import dataclasses
import json
import os
import threading
from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import Any

from ..diagnosis import diagnose
from ..recording.history import History, Site
from ..records import FIELDS, STRIDE, Record
from .encoding import encode, encode_array

FORMAT, VERSION = "krylovcond-trace", 2

Path = str | os.PathLike[str]
Line = dict[str, Any]

REQUIRED_TEXT = ("method", "purpose", "dtype", "estimator")
OPTIONAL_TEXT = ("solver", "label", "call_site", "origin", "outcome", "detail", "unmonitored")
INTEGERS = ("cycle", "width", "flags")
AMENDED = tuple(name for name in FIELDS if name not in INTEGERS)  # the next step can reveal or withdraw these

_SCALAR_FACTS = (*REQUIRED_TEXT, *OPTIONAL_TEXT, "size", "warn_above", "process", "rank")
_scalar_facts = attrgetter(*_SCALAR_FACTS)
_to_json = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode


def write_traces(path: Path, records: Iterable[Record], dropped: Mapping[Site, int] | None = None) -> None:
    # Encoded before the file is opened, so that a failure cannot cost the old file.
    chunks = [_dump([{"format": FORMAT, "version": VERSION}])]
    for run, record in enumerate(records):
        steps = (_step_line(run, record, index) for index in range(record.steps))
        chunks += [_dump([_run_line(run, record)]), _dump(steps), _dump([_end_line(run, record)])]
    for (origin, call_site, name), count in (dropped or {}).items():
        site = {"origin": origin, "call_site": call_site, "name": name}
        chunks.append(_dump([{"kind": "dropped", **site, "count": count}]))
    with open(os.fspath(path), "wb") as file:
        file.writelines(chunks)


@dataclasses.dataclass
class _Written:
    """How much of a run the stream holds."""

    run: int
    facts: tuple[object, ...] = ()
    last_step: Line | None = None


class TraceStream:
    """Writes each step as it happens, so that a killed job leaves them all."""

    def __init__(self, path: Path, history: History) -> None:
        self._path, self._history = os.path.abspath(path), history
        write_traces(self._path, [])
        self._process = os.getpid()
        self._failed = False
        self._lock = threading.RLock()
        self._runs = 0
        self._open: dict[Record, _Written] = {}

    def stepped(self, record: Record, number: int) -> None:
        self._catch_up(record, number, ended=False)

    def finished(self, record: Record) -> None:
        self._catch_up(record, record.steps, ended=True)

    def _catch_up(self, record: Record, steps: int, *, ended: bool) -> None:
        # A forked child would reuse its parent's run numbers.
        if self._failed or os.getpid() != self._process:
            return
        with self._lock:
            lines: list[Line] = []
            if record not in self._open:
                lines += self._retractions()
                self._open[record] = _Written(self._runs)
                self._runs += 1
            written = self._open[record]
            run, last = written.run, written.last_step
            facts = _scalar_facts(record), record.settings.by_name(), dict(record.evidence)
            if facts != written.facts:
                lines.append(_run_line(run, record))
            for name in AMENDED:
                if last and (value := encode(record.value(last["step"] - 1, name))) != last[name]:
                    lines.append({"kind": "amend", "run": run, "step": last["step"], name: value})
            # From the last step written, not the last one told: Ctrl-C can fall between the two.
            for index in range(last["step"] if last else 0, steps):
                last = _step_line(run, record, index)
                lines.append(last)
            if ended:
                lines.append(_end_line(run, record))
                del self._open[record]
            self._append(_dump(lines))
            written.facts, written.last_step = facts, last

    def _retractions(self) -> list[Line]:
        """The operator hook discards a one-step run that proves to be the preamble of the next."""
        doubtful = [record for record in self._open if record.steps == 1]
        gone = set(doubtful).difference(self._history.records()) if doubtful else ()
        return [{"kind": "retract", "run": self._open.pop(record).run} for record in gone]

    def _append(self, data: bytes) -> None:
        try:
            # Opened for each step: a monitor has no end of life at which to close a file.
            descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0))
            try:
                while data:
                    data = data[os.write(descriptor, data) :]
            finally:
                os.close(descriptor)
        except OSError:
            # A line may be torn now, and only the last line of a file is allowed to be.
            self._failed = True
            self._open.clear()
            raise


def _dump(lines: Iterable[Line]) -> bytes:
    return "".join(f"{_to_json(line)}\n" for line in lines).encode("ascii")


def _run_line(run: int, record: Record) -> Line:
    facts = {name: getattr(record, name) for name in _SCALAR_FACTS}
    line: Line = encode(facts | {"settings": record.settings.by_name(), "evidence": record.evidence})
    return {"kind": "run", "run": run, **line}


def _step_line(run: int, record: Record, index: int) -> Line:
    line: Line = {"kind": "step", "run": run, "step": index + 1}
    for name, value in zip(FIELDS, record.table[index * STRIDE : (index + 1) * STRIDE], strict=True):
        line[name] = int(value) if name in INTEGERS else encode(value)
    if index in record.hessenberg:
        line["hessenberg"] = encode_array(record.hessenberg[index])
    if line["cycle"] in record.heads and (not index or record.value(index - 1, "cycle") != line["cycle"]):
        line["head"] = encode_array(record.heads[line["cycle"]])
    return line


def _end_line(run: int, record: Record) -> Line:
    findings = [encode(dataclasses.asdict(finding)) for finding in diagnose(record)]
    return {"kind": "end", "run": run, "findings": findings, "cosines": encode(record.cosines)}
