"""Saved traces: versioned JSON Lines. docs/trace-format.md specifies them."""

import dataclasses
import json
import math
import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..diagnosis import diagnose
from ..records import FIELDS, OFFSET, SEVERITIES, STRIDE, Evidence, Finding, Record
from .encoding import decode_array, decode_number, encode, encode_array

FORMAT, VERSION = "krylovcond-trace", 1

Path = str | os.PathLike[str]
Line = dict[str, Any]

_TEXT = (
    "method",
    "purpose",
    "solver",
    "label",
    "call_site",
    "origin",
    "dtype",
    "estimator",
    "outcome",
    "detail",
    "unmonitored",
)
_INTEGERS = ("cycle", "width", "flags")
_AMENDED = ("orthogonality_loss", "residual")  # these can come to light after their step was written


def write_traces(path: Path, records: Iterable[Record]) -> None:
    # Encoded before the file is opened, so that a failure cannot cost the old file.
    lines = [_dump({"format": FORMAT, "version": VERSION})]
    for run, record in enumerate(records):
        steps = (_step_line(run, record, index) for index in range(record.steps))
        lines += map(_dump, (_run_line(run, record), *steps, _end_line(run, record)))
    with open(path, "w", encoding="ascii", newline="\n") as file:
        file.writelines(lines)


class TraceStream:
    """Writes each step as it happens, so that a killed job leaves them all."""

    def __init__(self, path: Path) -> None:
        self._path = os.path.abspath(path)
        write_traces(self._path, [])
        self._lock = threading.RLock()
        self._runs = 0
        self._open: dict[Record, tuple[int, Line, Line]] = {}  # its number, and its last run and step lines

    def stepped(self, record: Record, number: int) -> None:
        with self._lock:
            lines = list(self._news(record))
            run, facts, _ = self._open[record]
            self._open[record] = run, facts, _step_line(run, record, number - 1)
            self._append([*lines, self._open[record][2]])

    def finished(self, record: Record) -> None:
        with self._lock:
            lines = list(self._news(record))
            self._append([*lines, _end_line(self._open.pop(record)[0], record)])

    def _news(self, record: Record) -> Iterator[Line]:
        if record not in self._open:
            self._open[record] = self._runs, {}, {}
            self._runs += 1
        run, old_facts, step = self._open[record]
        if (facts := _run_line(run, record)) != old_facts:
            self._open[record] = run, facts, step
            yield facts
        for name in _AMENDED if step else ():
            if (value := encode(record.value(step["step"] - 1, name))) != step[name]:
                yield {"kind": "amend", "run": run, "step": step["step"], name: value}

    def _append(self, lines: list[Line]) -> None:
        # Opened for each step: a monitor has no end of life at which to close a file.
        with open(self._path, "a", encoding="ascii", newline="\n") as file:
            file.write("".join(map(_dump, lines)))


def _dump(line: Line) -> str:
    return json.dumps(line, allow_nan=False, separators=(",", ":")) + "\n"


def _run_line(run: int, record: Record) -> Line:
    names = (*_TEXT, "size", "warn_above", "settings", "evidence")
    return {"kind": "run", "run": run, **{name: encode(getattr(record, name)) for name in names}}


def _step_line(run: int, record: Record, index: int) -> Line:
    line: Line = {"kind": "step", "run": run, "step": index + 1}
    for name in FIELDS:
        value = record.value(index, name)
        line[name] = int(value) if name in _INTEGERS else encode(value)
    if index in record.hessenberg:
        line["hessenberg"] = encode_array(record.hessenberg[index])
    if line["cycle"] in record.heads and (not index or record.value(index - 1, "cycle") != line["cycle"]):
        line["head"] = encode_array(record.heads[line["cycle"]])
    return line


def _end_line(run: int, record: Record) -> Line:
    findings = [dataclasses.asdict(finding) for finding in diagnose(record)]
    return {"kind": "end", "run": run, "findings": findings, "cosines": encode(record.cosines)}


def read_traces(path: Path) -> list[Record]:
    name = ascii(os.fspath(path))
    records: dict[int, Record] = {}
    with open(path, "rb") as file:
        _check_header(name, file.readline(4096))
        for number, text in enumerate(file, start=2):
            try:
                if text.strip():
                    _absorb(json.loads(text), records)
            except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
                if isinstance(error, json.JSONDecodeError | UnicodeDecodeError) and not file.read().strip():
                    warnings.warn(f"{name}, line {number}: the last line is cut off and was skipped", stacklevel=3)
                    break
                cause = f"{error} is missing" if isinstance(error, KeyError) else error
                raise ValueError(f"{name}, line {number}: damaged trace: {cause}") from None
    return list(records.values())


def _check_header(name: str, text: bytes) -> None:
    try:
        header = json.loads(text)
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT or type(header.get("version")) is not int:
        cause = "its first line is not a trace header" if text else "it is empty"
        raise ValueError(f"{name} is not a krylovcond trace: {cause}")
    if header["version"] > VERSION:
        raise ValueError(
            f"{name} has trace format version {header['version']}, and this krylovcond reads up to version "
            f"{VERSION}. Upgrade krylovcond."
        )


def _absorb(line: Line, records: dict[int, Record]) -> None:
    if line["kind"] == "run":
        _absorb_facts(line, records.setdefault(line["run"], Record(line["method"])))
        return
    if line["run"] not in records:
        raise ValueError(f"run {line['run']!a} was never declared")
    record = records[line["run"]]
    if line["kind"] == "step":
        if line["step"] != record.steps + 1:
            raise ValueError(f"expected step {record.steps + 1}, found {line['step']!a}")
        row = [int(line[name]) if name in _INTEGERS else decode_number(line[name]) for name in FIELDS]
        if "hessenberg" in line:
            record.hessenberg[record.steps] = decode_array(line["hessenberg"])
        if "head" in line:
            record.heads[line["cycle"]] = decode_array(line["head"])
        record.table.extend(row)
    elif line["kind"] == "amend":
        if not 1 <= line["step"] <= record.steps:
            raise ValueError(f"step {line['step']} is amended before it is written")
        for name in line.keys() & _AMENDED:
            record.table[(line["step"] - 1) * STRIDE + OFFSET[name]] = decode_number(line[name])
    elif line["kind"] == "end":
        record.findings = [_finding(entry) for entry in line["findings"]]
        record.cosines = [decode_array(column).astype(np.float32) for column in line["cosines"]]
    else:
        raise ValueError(f"unknown kind of line {line['kind']!a}")


def _absorb_facts(line: Line, record: Record) -> None:
    for name in _TEXT:
        if not isinstance(line[name], str) and (line[name] is not None or name in ("method", "dtype")):
            raise ValueError(f"{name} must be text")
        setattr(record, name, line[name])
    if record.dtype not in ("float16", "float32", "float64", "complex64", "complex128"):
        raise ValueError(f"unknown dtype {record.dtype!a}")
    record.size = None if line["size"] is None else int(line["size"])
    record.warn_above = None if line["warn_above"] is None else float(line["warn_above"])
    record.settings = {key: math.inf if value == "inf" else value for key, value in line["settings"].items()}
    record.evidence = {
        key: Evidence(int(step), decode_number(value)) for key, (step, value) in line["evidence"].items()
    }


def _finding(entry: Line) -> Finding:
    if entry["severity"] not in SEVERITIES:
        raise ValueError(f"unknown severity {entry['severity']!a}")
    return Finding(
        str(entry["code"]), entry["severity"], int(entry["step"]), str(entry["message"]), str(entry["remedy"])
    )
