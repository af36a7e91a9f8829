"""The lines of a trace, as JSON. docs/reference/trace-format.md specifies them."""

import dataclasses
import json
from collections.abc import Iterator
from operator import attrgetter
from typing import Any

from ..diagnosis import diagnose
from ..recording.history import Site
from ..recording.sites import Source
from ..records import FIELDS, OFFSET, STRIDE, Record
from ..records.series import Series
from .encoding import encode, encode_array

Line = dict[str, Any]

REQUIRED_TEXT = ("method", "purpose", "dtype", "estimator")
OPTIONAL_TEXT = ("solver", "label", "call_site", "origin", "outcome", "detail", "unmonitored")
INTEGERS = ("cycle", "width", "flags")
AMENDED = tuple(name for name in FIELDS if name not in INTEGERS)  # the next step can reveal or withdraw these
STEP_ARRAYS = {"hessenberg": 1, "block_columns": 2, "equilibrated": 1}  # optional in a step, with their dimensions

_SCALAR_FACTS = (*REQUIRED_TEXT, *OPTIONAL_TEXT, "size", "warn_above", "process", "rank", "scope")
_scalar_facts = attrgetter(*_SCALAR_FACTS)
# A run's "settings" hold its call and these fields of its record, with their types.
OUTCOMES = {"faulty_operand": str, "unchecked": str, "excused": bool, "inner_solves": int, "case": str, "unsaved": str}
SAVED_AS = {"faulty_operand": "culprit", "nested": "inner"}
_outcomes = attrgetter(*OUTCOMES)
_to_json = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode
# Steps are nearly all of a trace, and a template writes them three times as fast as the encoder.
_STEP = '{"kind":"step","run":%d,"step":%d' + "".join(f',"{name}":%{"rd"[name in INTEGERS]}' for name in FIELDS)


def settings_of(record: Record) -> dict[str, Any]:
    values = record.call._asdict() | dict(zip(OUTCOMES, _outcomes(record), strict=True))
    unknown = values.pop("unknown")
    return {SAVED_AS.get(name, name): value for name, value in values.items() if value is not None} | dict(unknown)


def facts_of(record: Record) -> tuple[object, ...]:
    """A value that changes whenever the run's line would, and is cheaper to make."""
    return _scalar_facts(record), record.call, _outcomes(record), dict(record.evidence)


def run_line(run: int, record: Record) -> str:
    facts = {name: getattr(record, name) for name in _SCALAR_FACTS}
    facts |= {"settings": settings_of(record), "evidence": record.evidence}
    return _line("run", run=run, **encode(facts))


def step_lines(run: int, record: Record, indices: range) -> Iterator[str]:
    """Three optional keys hold arrays whose layout is part of the format.

    block_columns
        For a block V_j, from the top: the adjoint of V_j^H A V_(j-1), except at a cycle's first step; the coefficients
        on V_j (Lanczos) or on the whole basis (Arnoldi); the residual's triangular factor.
    head
        At a cycle's first step: the rows alpha and beta for Lanczos and Golub-Kahan, and otherwise (k + 1) x k.
    equilibrated
        The pair (condition, kappa).
    """
    extras = [(key, arrays) for key in STEP_ARRAYS if (arrays := getattr(record, key))]
    for index in indices:
        row = record.table[index * STRIDE : (index + 1) * STRIDE]
        line = (_STEP % (run, index + 1, *row)).replace(":nan", ":null")
        line = line.replace(":inf", ':"inf"').replace(":-inf", ':"-inf"')
        for key, arrays in extras:
            if index in arrays:
                line += f',"{key}":{_to_json(encode_array(arrays[index]))}'
        cycle = int(row[OFFSET["cycle"]])
        if cycle in record.heads and (not index or record.value(index - 1, "cycle") != cycle):
            line += f',"head":{_to_json(encode_array(record.heads[cycle]))}'
        yield line + "}\n"


def amend_line(run: int, step: int, name: str, value: float) -> str:
    return _line("amend", run=run, step=step, **{name: encode(value)})


def end_line(run: int, record: Record, number: int | None = None, *, counted: bool = False) -> str:
    """``number`` is the run's at its call site. It is ``counted`` if a `series_line` covers it."""
    place = {key: value for key, value in (("solve", number), ("counted", counted)) if value}
    findings = [encode(dataclasses.asdict(finding)) for finding in diagnose(record)]
    return _line("end", run=run, findings=findings, cosines=encode(record.cosines), **place)


def retract_line(run: int) -> str:
    return _line("retract", run=run)


def dropped_line(site: Site, count: int) -> str:
    origin, call_site, name = site
    return _line("dropped", origin=origin, call_site=call_site, name=name, count=count)


def series_line(source: Source, series: Series) -> str:
    """A kind of line that every reader knows, with a count of 0 that adds nothing. Its ``series`` has these keys:

    solves, unwatched, belated, estimated
        Counts of solves: all; skipped by sampling; skipped but failed; with only the solver's own residual.
    last, last_moved, first_bad
        Numbers of solves, or 0: the last; the last that took a step; the first bad one.
    purpose, scope, first_bad_process
        The first two as in a run; the process of the first bad solve.
    condition, loss
        The largest of any step.
    kinds
        Rows of: status, outcome, pairs of severity and code, whether the solver gave up, count.
    width, stretches
        A power of two, and a row for each ``width`` consecutive solves. A row holds its index from 0, the bad solves,
        the solves with known steps, the sum of those steps, and the solves that returned their start. Then come the
        least and the largest of the steps, of the residual, and of such a start's norm.
    """
    (place, name), process = source
    saved = vars(series) | {
        "kinds": [[*kind, count] for kind, count in series.kinds.items()],
        "stretches": [[index, *stretch] for index, stretch in series.stretches.items()],
    }
    return _line("dropped", origin=None, call_site=place, name=name, count=0, process=process, series=encode(saved))


def unwatched_line(source: Source) -> str:
    """Its start, which the count and the last solve's number follow."""
    (place, name), process = source
    return _line("dropped", origin=None, call_site=place, name=name, process=process, unwatched=True)[:-2] + ',"count":'


def _line(kind: str, **keys: Any) -> str:
    return _to_json({"kind": kind, **keys}) + "\n"
