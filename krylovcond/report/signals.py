"""The curves that every chart draws: the residual, the condition and the loss."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..conditioning.arrays import Array
from ..diagnosis.answer import tolerance
from ..diagnosis.progress import relative_residuals
from ..records import Fact, Finding, Record
from ..records.catalogue import Stopping
from .damage import unless_damaged
from .ritz import Wanted
from .status import OF_THE_ANGLE, OF_THE_LOSS

nan = math.nan


class Signal(NamedTuple):
    word: str  # "residual", "condition" or "loss"
    name: str
    values: Array  # one a step, NaN where it was not read
    threshold: float  # NaN if there is none
    meaning: str
    checked: float = nan  # the true value at the end, where a check found it

    @property
    def known(self) -> bool:
        return not np.isnan(self.values).all()

    @property
    def is_dull(self) -> bool:
        """Whether a summary can do without its chart, if the run is healthy."""
        return self.word != "residual" and not (self.values > self.threshold).any()

    @property
    def short_name(self) -> str:
        return self.name if self.word == "residual" else self.word

    @property
    def bridges_gaps(self) -> bool:
        """Whether to draw across missing values.

        The loss and the residual are not read at every step, but a gap in the condition is a step that went wrong.
        """
        return self.word != "condition"

    @property
    def limit(self) -> str:
        word = "tolerance" if self.word == "residual" else "limit"
        return "" if math.isnan(self.threshold) else f"{word} {self.threshold:.2g}"


def signals(record: Record, wanted: Wanted | None) -> list[Signal]:
    """The signals that have at least one known value."""
    residual = unless_damaged(_residual, record, wanted)
    return [signal for signal in (residual, *basis_signals(record)) if signal is not None and signal.known]


def basis_signals(record: Record) -> tuple[Signal, Signal]:
    amplifies = "How much each step amplifies rounding errors. Low and flat is usual."
    leans = "How far each new vector leans into the earlier ones."
    if record.purpose == "linear":
        leans += " Its growth is usual in a linear solve, and at worst delays it."
    return (
        Signal("condition", "condition", record.column("condition"), record.threshold, amplifies),
        Signal("loss", "loss of orthogonality", record.column("orthogonality_loss"), record.precision.lost, leans),
    )


def signal_for(finding: Finding, drawn: Sequence[Signal]) -> Signal | None:
    """The curve on which a finding's marker is drawn."""
    word = "loss" if finding.code in OF_THE_LOSS else "condition" if finding.code in OF_THE_ANGLE else "residual"
    return next((signal for signal in drawn if signal.word == word), drawn[0] if drawn else None)


def _positive(value: float | None) -> float:
    return float(value) if value is not None and 0 < value < math.inf else nan


def _residual(record: Record, wanted: Wanted | None) -> Signal:
    stopping, reference = record.entry.stopping, _positive(record.call.reference)
    if wanted is not None:
        values = np.full(record.steps, nan)
        values[wanted.steps - 1] = wanted.estimates.max(axis=1)
        # For A^H A the tolerance is squared. Other libraries' tolerances apply to other quantities.
        eps = record.precision.eps
        goal = max(_positive(tolerance(record) ** (2 if record.entry.adjoint else 1) or eps), eps)
        meaning = "The estimated residual of each wanted Ritz value, relative to the value. The largest must fall."
        return Signal(
            "residual",
            "residual estimate",
            values,
            goal if record.entry.verifiable and record.call.test is None else nan,
            meaning,
        )
    if stopping is Stopping.ABSOLUTE_RESIDUAL:
        meaning = "The largest residual norm of a wanted pair. The solver's tolerance is absolute."
        return Signal("residual", "largest residual", record.column("residual"), reference, meaning)
    if math.isnan(reference) or record.purpose == "eigen":
        meaning = "The solver's own residual norm. The trace lacks the scale that a tolerance would apply to."
        return Signal("residual", "residual norm", record.column("residual"), nan, meaning)
    goal, meaning = _positive(tolerance(record)), "The solver's own residual norm, over that of b."
    if record.call.preconditioned:
        meaning = "The solver's own residual norm, which may include the preconditioner, relative to b."
    if stopping is Stopping.LEAST_SQUARES:
        goal, meaning = nan, f"{meaning} A least squares residual levels off at its minimum, which need not be small."
    elif record.call.nested:
        meaning += " An inner solve need not reach its tolerance."
    elif goal > 0:
        meaning += " It should fall to the tolerance."
    true = record.seen(Fact.TRUE_RESIDUAL)
    return Signal("residual", "relative residual", relative_residuals(record), goal, meaning, true)
