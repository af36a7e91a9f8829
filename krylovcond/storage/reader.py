"""Read saved traces, and refuse at once whatever could trip a report or a plot later."""

import json
import os
import re
import sys
import warnings
from collections import Counter, deque
from dataclasses import dataclass, field
from traceback import walk_stack
from typing import Any, NamedTuple, get_args

import numpy as np

from ..conditioning.quiet import quiet
from ..diagnosis import diagnose
from ..diagnosis.status import Status
from ..recording.callsite import is_ours
from ..recording.history import History, Site, Summary
from ..records import (
    FIELDS,
    OFFSET,
    SEVERITIES,
    STRIDE,
    Call,
    Evidence,
    Fact,
    Finding,
    Outcome,
    Purpose,
    Record,
    Retry,
)
from ..records.call import is_option
from ..records.projected import THREE_TERM
from ..records.series import Kind, Series, Stretch
from .encoding import INFINITIES, decode_array, decode_number
from .header import FORMAT, LONGEST, VERSION
from .lines import AMENDED, INTEGERS, OPTIONAL_TEXT, OUTCOMES, REQUIRED_TEXT, SAVED_AS, STEP_ARRAYS, Line
from .writer import Path

_CHOICES = {
    "dtype": ("bfloat16", "float16", "float32", "float64", "complex64", "complex128"),
    "purpose": get_args(Purpose),
    "outcome": (*get_args(Outcome), None),
    "severity": SEVERITIES,
}
_RUN_NUMBER = re.compile(rb'\{"kind":"\w+","run":(\d+)')
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)


class Saved(NamedTuple):
    records: list[Record]
    dropped: Counter[Site]  # how many runs of each call site the monitor had let go
    unfinished: bool  # a writer did not get to its end, so whole runs may be missing


@dataclass
class _Contents:
    history: History
    # The runs of each number that have not ended. In older files, an interrupt may have given two the same.
    open_runs: dict[int, list[Record]] = field(default_factory=dict)
    ended: deque[int] = field(default_factory=lambda: deque(maxlen=1000))  # the latest, to word an error
    writers: set[str] = field(default_factory=set)  # those that have opened the file and not closed it
    known_process: int | None = None  # the history has its series already

    def diagnose_cut_off(self, name: str) -> None:
        for run, records in self.open_runs.items():
            for record in records:
                _diagnose_cut_off(record, f"{name}, run {run}")


def read_traces(path: Path) -> Saved:
    """Every run in the file."""
    (records, dropped, _), unfinished = read_summary(path, bounded=False)
    return Saved(records, dropped, unfinished)


@quiet
def read_summary(path: Path, *, bounded: bool = True) -> tuple[Summary, bool]:
    """The file's runs within a monitor's memory bound, and whether it is unfinished. The series cover every run."""
    name, contents, torn = ascii(os.fspath(path)), _Contents(History(bounded=bounded)), False
    with open(path, "rb") as file:
        _check_header(name, file.readline(LONGEST))
        for number, text in enumerate(file, start=2):
            try:
                if text.strip():
                    _absorb(json.loads(text), contents)
            except _DAMAGE as error:
                unreadable = isinstance(error, json.JSONDecodeError | UnicodeDecodeError)
                if torn := unreadable and not any(rest.strip() for rest in file):
                    _warn(f"{name}, line {number}: the last line is cut off and was skipped")
                    break
                cause = f"{error} is missing" if isinstance(error, KeyError) else error
                raise ValueError(
                    f"{name}, line {number}: damaged trace: {'it is not JSON' if unreadable else cause}"
                ) from None
    contents.diagnose_cut_off(name)
    return contents.history.summary(), torn or bool(contents.writers)


def _warn(message: str) -> None:
    """At the caller's own line."""
    depth = next(depth for depth, (frame, _) in enumerate(walk_stack(sys._getframe())) if not is_ours(frame))
    warnings.warn(message, stacklevel=depth + 1)


@quiet
def gather(path: Path, history: History, known: range) -> None:
    """Add a file's runs to the history, except the ``known`` ones of this process. The file may still be growing."""
    name, contents = ascii(os.fspath(path)), _Contents(history, known_process=os.getpid() if known else None)
    with open(path, "rb") as file:
        _check_header(name, file.readline(LONGEST))
        for number, text in enumerate(file, start=2):
            run = int(match[1]) if (match := _RUN_NUMBER.match(text)) else -1
            if not text.endswith(b"\n"):
                break
            if run in known:
                continue
            try:
                _absorb(json.loads(text), contents)
            except _DAMAGE:
                raise ValueError(f"{name}, line {number}: damaged trace") from None
    contents.diagnose_cut_off(name)


def _diagnose_cut_off(record: Record, place: str) -> None:
    """Diagnose a run that has no end line. Steps may be missing, so its outcome does not belong to what is here."""
    record.outcome, record.detail, record.cut_off = None, None, True
    try:
        if (record.column("csc_theta") <= 0).any():
            raise ValueError("csc_theta is not positive")
        record.findings = diagnose(record)
    except _DAMAGE as error:
        raise ValueError(f"{place}: damaged trace: no solver could have given its values ({error})") from None


def _check_header(name: str, text: bytes) -> None:
    try:
        header = json.loads(text)
    except (ValueError, RecursionError):
        header = None
    version = header.get("version") if isinstance(header, dict) and header.get("format") == FORMAT else None
    if type(version) is not int or version < 1:
        cause = "its first line is not a trace header" if text else "it is empty"
        raise ValueError(f"{name} is not a krylovcond trace: {cause}")
    if version > VERSION:
        raise ValueError(
            f"{name} has trace format version {version}, and this krylovcond reads up to version {VERSION}. "
            "Upgrade krylovcond."
        )


def _text(line: Line, name: str) -> str:
    if not isinstance(value := _optional_text(line, name), str):
        raise ValueError(f"{name} must be text")
    return value


def _optional_text(line: Line, name: str) -> str | None:
    value = line[name]
    if value is not None and not isinstance(value, str):
        raise ValueError(f"{name} must be text")
    if name in _CHOICES and value not in _CHOICES[name]:
        raise ValueError(f"unknown {name} {value!a:.40}")
    return value


def _count(value: Any, name: str) -> int:
    if type(value) is not int or not 0 <= value < 2**53:
        raise ValueError(f"{name} must be a whole number, found {value!a:.40}")
    return value


def _absorb(line: Any, contents: _Contents) -> None:
    """Apply one line of a trace."""
    if not isinstance(line, dict):
        raise ValueError("the line is not a JSON object")
    if "kind" not in line and (line.get("format"), line.get("version")) == (FORMAT, VERSION):
        if "opened" in line:
            contents.writers.add(_text(line, "opened"))
        if "closed" in line:
            contents.writers.discard(_text(line, "closed"))
        return
    kind, history = _text(line, "kind"), contents.history
    if kind == "dropped":
        return _absorb_dropped(line, contents)
    if kind != "retract" and kind not in _ABSORBERS:
        raise ValueError(f"unknown kind of line {kind!a:.40}")
    run = _count(line["run"], "run")
    holders = contents.open_runs.pop(run, [])
    if kind == "retract":
        if holders:  # a failed write may have left nothing to take back
            history.remove(holders.pop())
    elif kind == "run" and (not holders or holders[-1].call_site != line["call_site"]):
        _absorb_facts(line, record := Record(_text(line, "method")))
        holders.append(record)
        history.add(record)
    elif not holders:
        raise ValueError(f"run {run} {'goes on after its end' if run in contents.ended else 'was never declared'}")
    else:
        _ABSORBERS[kind](line, record := holders[-1])
        if record.findings is not None:
            contents.ended.append(run)
            history.sites.number(holders.pop(), _count(line.get("solve", 0), "solve"))
            if line.get("counted"):
                history.sites.counted.add(record)
            history.retire(record, record.findings)
    if holders:
        contents.open_runs[run] = holders


def _absorb_dropped(line: Line, contents: _Contents) -> None:
    origin, call_site, name = _optional_text(line, "origin"), _optional_text(line, "call_site"), _text(line, "name")
    count, series = _count(line["count"], "count"), _series(line["series"]) if "series" in line else None
    if line.get("unwatched"):
        series = Series(solves=count, unwatched=count, last=_count(line["last"], "last"))
    elif count:
        contents.history.dropped[origin, call_site, name] += count
    if series is not None:
        process = None if line["process"] is None else _count(line["process"], "process")
        if process is None or process != contents.known_process:
            contents.history.add_series(((origin or call_site, name), process), series)


def _series(saved: Line) -> Series:
    whole = ("solves", "unwatched", "belated", "estimated", "last", "last_moved", "first_bad", "width")
    counts: dict[str, Any] = {name: _count(saved[name], name) for name in whole}
    series = Series(_text(saved, "purpose"), _optional_text({"scope": None, **saved}, "scope"), **counts)
    series.condition, series.loss = decode_number(saved["condition"]), decode_number(saved["loss"])
    if saved["first_bad_process"] is not None:
        series.first_bad_process = _count(saved["first_bad_process"], "process")
    for status, outcome, codes, gave_up, count in saved["kinds"]:
        named: Any = tuple((_text({"severity": severity}, "severity"), str(code)) for severity, code in codes)
        series.kinds[Kind(Status(status).value, str(outcome), named, bool(gave_up))] = _count(count, "count")
    for index, bad, measured, steps, idle, *extremes in saved["stretches"]:
        if _count(index, "a stretch") * series.width >= series.last:
            raise ValueError("a stretch lies past the last solve")
        sums: list[Any] = [_count(each, "a count of a stretch") for each in (bad, measured, steps, idle)]
        series.stretches[index] = Stretch(*sums, *map(decode_number, extremes[:6]))
    if series.width.bit_count() != 1 or sum(series.kinds.values()) != series.watched:
        raise ValueError("the series does not add up")
    return series


def _absorb_facts(line: Line, record: Record) -> None:
    if record.heads and line["method"] != record.method:
        raise ValueError("the method changes after a restart")
    for name in (*REQUIRED_TEXT, *OPTIONAL_TEXT):
        setattr(record, name, _text(line, name) if name in REQUIRED_TEXT else _optional_text(line, name))
    record.scope = _optional_text({"scope": None, **line}, "scope")
    record.size = None if line["size"] is None else _count(line["size"], "size")
    record.process, record.rank = (
        None if line.get(key) is None else _count(line[key], key) for key in ("process", "rank")
    )
    record.warn_above = None if line["warn_above"] is None else decode_number(line["warn_above"])
    if not record.threshold > 0:
        raise ValueError("warn_above must be positive")
    if not isinstance(line["settings"], dict) or not isinstance(line["evidence"], dict):
        raise ValueError("settings and evidence must be JSON objects")
    _absorb_settings(line["settings"], record)
    record.evidence = {
        Fact(key): Evidence(_count(step, "the step of evidence"), decode_number(value))
        for key, (step, value) in line["evidence"].items()
    }


def _absorb_settings(settings: Line, record: Record) -> None:
    names, unknown = {key: name for name, key in SAVED_AS.items()}, {}
    options: dict[str, Any] = {}
    for name in OUTCOMES:
        setattr(record, name, None)
    for key, saved in settings.items():
        name, value = names.get(key, key), decode_number(saved) if saved is None or saved in INFINITIES else saved
        if isinstance(value, OUTCOMES.get(name, ())):
            setattr(record, name, value)
        elif is_option(name, value):
            options[name] = value
        else:
            unknown[key] = value
    record.call = Call(**options, unknown=unknown)


def _absorb_step(line: Line, record: Record) -> None:
    index = record.steps
    if 0 < (number := _count(line["step"], "step")) <= index:
        return  # Ctrl-C just after a write makes a stream repeat its steps
    if number != index + 1:
        raise ValueError(f"expected step {index + 1}, found {number}")
    row = [_count(line[name], name) if name in INTEGERS else decode_number(line[name]) for name in FIELDS]
    if index and line["cycle"] < record.value(index - 1, "cycle"):
        raise ValueError("the cycle goes backwards")
    for key in line.keys() & STEP_ARRAYS:
        getattr(record, key)[index] = decode_array(line[key], STEP_ARRAYS[key])
    if "equilibrated" in line and not (
        len(pair := record.equilibrated[index]) == 2 and (pair >= 1).all() and np.isrealobj(pair)
    ):
        raise ValueError("equilibrated must be two condition numbers")
    if "head" in line:
        head = record.heads[line["cycle"]] = decode_array(line["head"], 2)
        three_term = record.method in THREE_TERM
        if len(head) != (2 if three_term else head.shape[1] + 1) or (three_term and np.iscomplexobj(head)):
            raise ValueError("head is not a projected matrix of this method")
    record.table.extend(row)


def _absorb_amendment(line: Line, record: Record) -> None:
    if not 1 <= (number := _count(line["step"], "step")) <= record.steps:
        raise ValueError(f"step {number} is amended before it is written")
    for name in line.keys() & AMENDED:
        record.table[(number - 1) * STRIDE + OFFSET[name]] = decode_number(line[name])


@quiet
def _absorb_end(line: Line, record: Record) -> None:
    if not isinstance(line["findings"], list) or not isinstance(line["cosines"], list):
        raise ValueError("findings and cosines must be lists")
    for length, column in enumerate(line["cosines"], start=1):
        if len(cosines := decode_array(column, 1)) != length or np.iscomplexobj(cosines):
            raise ValueError(f"column {length} of cosines must hold {length} real numbers")
        record.cosines.append(cosines.astype(np.float32))
    record.findings = sorted(map(_finding, line["findings"]), key=lambda finding: -SEVERITIES.index(finding.severity))


def _finding(entry: Line) -> Finding:
    code, severity, message, remedy = (_text(entry, name) for name in ("code", "severity", "message", "remedy"))
    level, step = SEVERITIES[SEVERITIES.index(severity)], _count(entry["step"], "step")
    cause = _optional_text({"consequence_of": None, **entry}, "consequence_of")
    return Finding(code, level, step, message, remedy, _retry(entry.get("retry")), cause)


def _retry(entry: Line | None) -> Retry | None:
    if entry is None:
        return None
    if not isinstance(entry["options"], dict):
        raise ValueError("the options of a retry must be a JSON object")
    return Retry(_text(entry, "solver"), entry["options"])


_ABSORBERS = {"run": _absorb_facts, "step": _absorb_step, "amend": _absorb_amendment, "end": _absorb_end}
