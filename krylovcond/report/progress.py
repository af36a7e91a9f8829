"""A line on standard error that shows a run's latest step."""

import contextlib
import math
import shutil
import sys
from time import monotonic

from ..diagnosis.status import outcome_of
from ..records import Record
from ..records.text import inert
from .summary import name_of
from .terminal import is_terminal
from .words import clip, counted, figure

# Seconds. A terminal rewrites one line, where a log gains a line each time.
_REDRAW, _NEW_LINE = 0.2, 5.0
_SHORT_RUN = 1.0
_LOOK_BACK = 64  # steps; on long vectors the loss is read only now and then


class Progress:
    """A `Listener` that prints the progress line from the first step, or after a delay if ``long_runs_only``."""

    def __init__(self, *, long_runs_only: bool = False) -> None:
        delay = _SHORT_RUN if is_terminal(sys.stderr) else _NEW_LINE
        self._step_due = monotonic() + delay * long_runs_only
        self._end_due = self._step_due
        self._drawn = 0  # the length of the line that stands on the terminal

    def stepped(self, record: Record, number: int) -> None:
        if (now := monotonic()) < self._step_due:
            return
        terminal = is_terminal(sys.stderr)
        self._step_due = now + (_REDRAW if terminal else _NEW_LINE)
        self._write(record, _describe(record, number - 1), lasting=not terminal)

    def finished(self, record: Record) -> None:
        if (now := monotonic()) >= self._end_due:
            self._end_due = now + _NEW_LINE
            self._write(record, f"{outcome_of(record)} after {counted(record.steps, 'step')}", lasting=True)
        elif self._drawn:
            _emit(" " * self._drawn + "\r")
            self._drawn = 0

    def _write(self, record: Record, news: str, *, lasting: bool) -> None:
        line = f"krylovcond: {clip(inert(name_of(record), ascii_only=True), 24)} {news}"
        if not lasting:
            line = line[: shutil.get_terminal_size().columns - 1]
        # The cursor returns to the start, so that a logged warning replaces the line and is not glued to it.
        _emit(line.ljust(self._drawn) + ("\n" if lasting else "\r"))
        self._drawn = 0 if lasting else len(line)


class StatusLine:
    """Says what a long job is doing, once it has run for a while."""

    def __init__(self) -> None:
        self._terminal = is_terminal(sys.stderr)
        self._due, self._drawn = monotonic() + (_SHORT_RUN if self._terminal else _NEW_LINE / 2), 0

    def show(self, news: str) -> None:
        if (now := monotonic()) >= self._due:
            self._due = now + (_REDRAW if self._terminal else _NEW_LINE / 2)
            line = inert(f"krylovcond: {news}", ascii_only=True)[: shutil.get_terminal_size().columns - 1]
            _emit(line.ljust(self._drawn) + ("\r" if self._terminal else "\n"))
            self._drawn = len(line) * self._terminal

    def clear(self) -> None:
        if self._drawn:
            _emit(" " * self._drawn + "\r")


def _describe(record: Record, index: int) -> str:
    residual, reference = _latest(record, index, "residual"), record.call.reference
    values = {"condition": record.value(index, "condition"), "loss": _latest(record, index, "orthogonality_loss")}
    if reference and record.purpose == "linear":
        values["rel. residual"] = residual / reference
    else:
        values["residual"] = residual
    known = [f"{name} {figure(value)}" for name, value in values.items() if not math.isnan(value)]
    return ", ".join([f"step {index + 1}", *known])


def _latest(record: Record, index: int, name: str) -> float:
    readings = (record.value(earlier, name) for earlier in range(index, max(index - _LOOK_BACK, -1), -1))
    return next((value for value in readings if not math.isnan(value)), math.nan)


def _emit(text: str) -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # no stderr, or a closed one
        sys.stderr.write(text)
        sys.stderr.flush()
