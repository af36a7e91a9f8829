"""The solves of one call site against their number there, in bounded memory."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..conditioning.arrays import Array
from .finding import Severity

nan = math.nan
MOST_STRETCHES = 256


def _least(one: float, other: float) -> float:
    return other if other < one or one != one else one


def _largest(one: float, other: float) -> float:
    return other if other > one or one != one else one


class Kind(NamedTuple):
    """What a summary counts of a solve. Saved traces hold it in this order."""

    status: str
    outcome: str  # in a report's words
    codes: tuple[tuple[Severity, str], ...]  # the severity and the code of each finding that is no consequence
    gave_up: bool  # and no outer iteration has excused that


class Stretch(NamedTuple):
    """The watched solves among some consecutive ones. NaN means not known. Saved traces hold it in this order."""

    bad: int = 0  # they had a warning or an error, gave up, or raised
    measured: int = 0  # their steps are known
    steps: int = 0  # of those, in all
    idle: int = 0  # they returned a start that met the tolerance, though it did not solve the system
    fewest_steps: float = nan
    most_steps: float = nan
    least_residual: float = nan
    largest_residual: float = nan
    least_norm: float = nan  # of an idle solve's answer
    largest_norm: float = nan

    def joined(self, other: "Stretch") -> "Stretch":
        return Stretch(
            self.bad + other.bad,
            self.measured + other.measured,
            self.steps + other.steps,
            self.idle + other.idle,
            _least(self.fewest_steps, other.fewest_steps),
            _largest(self.most_steps, other.most_steps),
            _least(self.least_residual, other.least_residual),
            _largest(self.largest_residual, other.largest_residual),
            _least(self.least_norm, other.least_norm),
            _largest(self.largest_norm, other.largest_norm),
        )

    @property
    def mean_steps(self) -> float:
        return self.steps / self.measured if self.measured else nan


@dataclass
class Series:
    """Solves are numbered from 1 in each process. The sum of two series lays their solves over each other.

    A solve's residual is the true one where it was checked, and else the solver's own; for an eigensolver that of its
    worst pair; for a user's loop the loss of orthogonality.
    """

    purpose: str = "basis"
    scope: str | None = None  # as on a record
    solves: int = 0
    unwatched: int = 0  # sampling only counted them, and read that they had not failed
    belated: int = 0  # it passed over them too, but they failed, and so have a run without steps
    estimated: int = 0  # their residual is the solver's own
    last: int = 0  # the largest number
    last_moved: int = 0  # the number of the last solve that took a step
    first_bad: int = 0  # 0 if there is none
    first_bad_process: int | None = None
    condition: float = nan  # the largest of any step, as is the loss of orthogonality
    loss: float = nan
    kinds: dict[Kind, int] = field(default_factory=dict)  # how many watched solves were of each
    width: int = 1  # of a stretch; a power of two
    stretches: dict[int, Stretch] = field(default_factory=dict)  # the solve numbered n is in (n - 1) // width

    def add(self, other: "Series") -> None:
        self.purpose = other.purpose if other.stretches else self.purpose
        self.scope = self.scope or other.scope
        self.solves += other.solves
        self.unwatched += other.unwatched
        self.belated += other.belated
        self.estimated += other.estimated
        self.last, self.last_moved = max(self.last, other.last), max(self.last_moved, other.last_moved)
        self.condition, self.loss = _largest(self.condition, other.condition), _largest(self.loss, other.loss)
        if other.first_bad and not 0 < self.first_bad <= other.first_bad:
            self.first_bad, self.first_bad_process = other.first_bad, other.first_bad_process
        for kind, count in other.kinds.items():
            self.kinds[kind] = self.kinds.get(kind, 0) + count
        width = max(self.width, other.width)
        while self.last > width * MOST_STRETCHES:
            width *= 2
        if width > self.width:
            narrow, self.stretches, factor, self.width = self.stretches, {}, width // self.width, width
            self._absorb(narrow, factor)
        self._absorb(other.stretches, width // other.width)

    def _absorb(self, stretches: dict[int, Stretch], factor: int) -> None:
        for index, stretch in stretches.items():
            there = self.stretches.get(index // factor)
            self.stretches[index // factor] = stretch if there is None else there.joined(stretch)

    def copy(self) -> "Series":
        return replace(self, kinds=self.kinds.copy(), stretches=self.stretches.copy())

    @property
    def watched(self) -> int:
        return self.solves - self.unwatched

    @property
    def numbers(self) -> Array:
        """The middle of each stretch that has a watched solve, in increasing order."""
        starts = np.array(sorted(self.stretches), dtype=float) * self.width
        middles: Array = (starts + 1 + np.minimum(starts + self.width, self.last)) / 2
        return middles

    def column(self, name: str) -> Array:
        """A field of `Stretch`, or "mean_steps", for each of `numbers`."""
        return np.array([getattr(self.stretches[index], name) for index in sorted(self.stretches)], dtype=float)

    @property
    def whole(self) -> Stretch:
        return joined(self.stretches.values())

    def usual(self, name: str, begin: float = 0.0, end: float = 1.0) -> float:
        """The median of a column, over this part of the job. Interpolation makes up for the solves not watched."""
        values = self.column(name)
        if not (known := ~np.isnan(values)).any():
            return nan
        places = np.arange(0, self.last, self.width) + (self.width + 1) / 2
        places = places[int(begin * len(places)) : math.ceil(end * len(places))]
        return float(np.sort(np.interp(places, self.numbers[known], values[known]))[(len(places) - 1) // 2])

    @property
    def usual_steps(self) -> float:
        return self.usual("mean_steps")

    @property
    def usual_residual(self) -> float:
        return self.usual("largest_residual")


def joined(stretches: Iterable[Stretch]) -> Stretch:
    whole = Stretch()
    for stretch in stretches:
        whole = whole.joined(stretch)
    return whole


def total(parts: Iterable[Series]) -> Series:
    whole = Series()
    for part in parts:
        whole.add(part)
    return whole
