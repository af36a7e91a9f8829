"""A change to try, how it fared, and the table of them all."""

import math
import re
import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..records import Finding, Retry
from ..records.text import inert
from ..report.text import WIDTH

_IMPORTS = {
    "np": "import numpy as np",
    "pyamg": "import pyamg",
    "la": "import scipy.linalg as la",
    "sp": "import scipy.sparse as sp",
    "sla": "import scipy.sparse.linalg as sla",
}
AS_GIVEN = "the call as given"
_MOST_ROWS = 8  # once something has cured


class Candidate(NamedTuple):
    change: str
    lines: list[str]
    """Python, less its imports."""
    setup_seconds: float = 0.0
    """A forecast for the part that cannot be interrupted."""
    direct: bool = False
    keywords: Retry | None = None
    """The whole change, if another solver's name and keywords express it."""
    tighter: "Candidate | None" = None
    """To try next, if this one runs to its end and its answer is not right."""
    changes_problem: str = ""

    @property
    def body(self) -> str:
        return "\n".join(self.lines)

    @property
    def code(self) -> str:
        imports = [line for name, line in _IMPORTS.items() if re.search(rf"(?<![\w.]){name}\.", self.body)]
        return "\n".join([*imports, "", *self.lines])


class Judgement(NamedTuple):
    error: float
    flaw: str = ""
    """Empty if the answer is right."""
    residual: float = math.nan


@dataclass(frozen=True)
class Trial:
    """One change to the call, and how it fared."""

    change: str
    cured: bool
    """Whether its answer is right, by the reference."""
    error: float
    """Relative: of x, or of the worst eigenvalue. Infinite if there was no answer, NaN if it could not be judged."""
    products: int
    """With A, or with the inverse of the shifted matrix."""
    seconds: float
    code: str = field(repr=False)
    """Python that takes the operands by the solver's names for them, and sets x, or values and vectors."""
    flaw: str = ""
    """Why it is no cure."""
    changes_problem: str = ""
    """How the problem that it solves differs from the one that was given, if it does."""
    direct: bool = False
    _residual: float = field(default=math.nan, repr=False)
    _keywords: Retry | None = field(default=None, repr=False)


class Trials(list[Trial]):
    """The trials, the best first. It prints as a table."""

    reference = ""
    """What the answers were judged by."""
    findings: tuple[Finding, ...] = ()
    """Of the call as given."""
    interrupted = False

    def __str__(self) -> str:
        cured = bool(self) and self[0].cured
        shown = [each for place, each in enumerate(self) if place < _MOST_ROWS or not cured or each.change == AS_GIVEN]
        faults = ", ".join(dict.fromkeys(each.code for each in self.findings if each.severity != "info"))
        lines = _wrap(f"{self._verdict()}{f' The monitor found {faults}.' * bool(faults)} {self.reference}")
        width = WIDTH - 34
        lines += ["", f"{'trial':{width}} {'cured':>5} {'error':>8} {'products':>9} {'seconds':>8}"]
        for trial in shown:
            change = f"{trial.change}{' (*)' * bool(trial.changes_problem)}{f': {trial.flaw}' * bool(trial.flaw)}"
            first, *rest = _wrap(change, width, "  ")
            error = f"{trial.error:.0e}" if math.isfinite(trial.error) else "-"
            figures = f"{error:>8} {trial.products:9,} {trial.seconds:8.3f}"
            lines += [f"{first:{width}} {'yes' if trial.cured else 'no':>5} {figures}", *rest]
        if len(shown) < len(self):
            lines.append(f"and {len(self) - len(shown)} more")
        for note in dict.fromkeys(trial.changes_problem for trial in shown if trial.changes_problem):
            lines += _wrap(f"(*) This changes the problem: {note}")
        if cured and self[0].change != AS_GIVEN:
            lines += ["", "The first trial as code:", textwrap.indent(self[0].code, "  ")]
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _verdict(self) -> str:
        if not self or not self[0].cured:
            ending = " More seconds may help." * any("time" in trial.flaw for trial in self)
            return (
                "Interrupted before anything cured it."
                if self.interrupted
                else f"Nothing that was tried cured it.{ending}"
            )
        if self[0].changes_problem:
            return f"The problem as given has no answer. A changed one is solved by {self[0].change}."
        if self[0].change == AS_GIVEN:
            return "The call as given got the right answer."
        return f"Cured by {self[0].change}."


def _wrap(text: str, width: int = WIDTH, indent: str = "") -> list[str]:
    return textwrap.wrap(inert(text, ascii_only=True), width, subsequent_indent=indent, break_on_hyphens=False)
