"""Ritz values at as many steps as can be had quickly."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ..conditioning.arrays import Array
from ..conditioning.quiet import quiet
from ..diagnosis.ritz import block_ghosts, repeated_values
from ..diagnosis.spectrum import operator_condition, wanted_values
from ..records import Fact, Record
from ..records.projected import (
    THREE_TERM,
    has_blocks,
    is_tridiagonal,
    projected_matrix,
    ritz_values,
    square_part,
    tridiagonal,
    unseen_vectors,
)
from ..verification.ranking import wanted as most_wanted
from .damage import unless_damaged
from .status import judgements
from .words import counted, number

_MOST_SAMPLES, _MOST_WANTED_SAMPLES, _FEW_CYCLES = 300, 40, 5
# The largest order of projected matrix, the power by which its cost grows, and how many of that order to afford.
_TRIDIAGONAL_BUDGET, _HESSENBERG_BUDGET = (3000, 2, 6), (400, 3, 6)
_WITH_VECTORS = {True: (1000, 2, 3), False: (300, 3, 4)}  # the same, by whether the matrix is tridiagonal
_CONDITION_UP_TO = 100_000  # steps; the estimate of the condition reads them all, many times over
LARGEST_DRAWN = 1e300  # a chart's margins overflow past this
_PARALLEL = 1e-2  # a ghost is a second, parallel Ritz vector, which takes a loss of order one


class RitzValues(NamedTuple):
    step: int
    values: Array
    ghostly: Array  # which of them are copies of one another


class Wanted(NamedTuple):
    """An eigensolver's wanted Ritz values as the run went on. Each row is one step, with the most wanted first."""

    steps: Array
    values: Array
    estimates: Array  # of their residuals, each relative to its value
    locked: Array  # those of the last row that the solver had taken out of its projected matrix


class Spectrum(NamedTuple):
    values: Array  # in increasing order
    wanted: Array  # those that an eigensolver was after
    what: str
    step: int  # after which the projected matrix had them
    condition: float  # a lower bound on the operator's condition number
    spoilt: bool  # whether the run had an error

    @property
    def is_complex(self) -> bool:
        return bool(np.abs(self.values.imag).max() > 1e-8 * np.abs(self.values).max())

    @property
    def is_wide(self) -> bool:
        """Whether a log scale suits it."""
        low, high = float(self.values.real.min()), float(self.values.real.max())
        return not self.is_complex and 1e-30 < low < high / 100 and high < 1e30

    def wanted_places(self) -> Array:
        """The positions of the wanted values among all the values, counted from 1."""
        places: Array = np.abs(self.values - self.wanted[:, None]).argmin(axis=1) + 1
        return places

    def describe(self) -> str:
        low, high = (number(end, 3) for end in (self.values.real.min(), self.values.real.max()))
        text = f"{counted(len(self.values), self.what)} after step {self.step}, "
        text += "with real parts " * self.is_complex + (f"at {low}." if low == high else f"from {low} to {high}.")
        if self.spoilt:
            return f"{text} After an error, they need not be near the operator's."
        return text + f" The operator's condition number is at least {self.condition:.2g}." * (self.condition > 1)


def kind_of_value(record: Record) -> str:
    return "singular value" if record.method == "golub-kahan" else "Ritz value"


def operator_words(record: Record) -> str:
    """Name the operator to which the Ritz values belong."""
    call = record.call
    if isinstance(call.sigma, float | int) and call.mode in (None, "normal") and call.st is None:
        return "inv(A - sigma M) M" if call.generalized else "inv(A - sigma I)"
    if call.sigma is not None or call.st not in (None, "shift"):
        return "the transformed operator"
    if record.entry.adjoint and record.method != "golub-kahan":
        return "A^H A"
    return "the preconditioned operator" if call.preconditioned else "the operator"


def _orders(record: Record) -> tuple[Array, Array]:
    """For each step, the index at which its cycle starts, and the order of its projected matrix."""
    cycles = record.column("cycle")
    firsts = np.flatnonzero(np.diff(cycles, prepend=-1))
    kept = np.array([record.heads[c].shape[1] if c in record.heads else 0 for c in cycles[firsts].tolist()], int)
    lengths = np.diff(firsts, append=len(cycles))
    starts = np.repeat(firsts, lengths)
    orders = np.arange(1, len(cycles) + 1) - starts + np.repeat(kept, lengths)
    return starts, orders * (record.call.block or 1) if has_blocks(record) else orders


def _shown(record: Record, starts: Array) -> Array:
    """Whether each step gave a column of a projected matrix whose earlier columns are known."""
    shown = np.isfinite(record.column("condition" if has_blocks(record) else "alpha"))
    partial = [start for start in np.unique(starts).tolist() if unseen_vectors(record, range(start, start + 1))]
    return np.asarray(shown & ~np.isin(starts, partial))


def _spread(indices: Array, orders: Array, budget: tuple[int, int, int], most: int) -> list[int]:
    """As many of the indices as the budget allows, evenly spread and including the last."""
    largest, power, affordable = budget
    if not len(indices):
        return []
    count = min(len(indices), most, int(affordable / np.mean((orders[indices] / largest) ** power)))
    chosen: list[int] = indices[np.linspace(len(indices) - 1, 0, count).round().astype(int)[::-1]].tolist()
    return chosen


def wanted_history(record: Record) -> Wanted | None:
    """The wanted Ritz values at the ends of the cycles, or within the cycles if those are few.

    None unless the run is an eigensolver's and showed its projected matrix.
    """
    return unless_damaged(_wanted_history, record) if record.purpose == "eigen" and record.steps else None


def _wanted_history(record: Record) -> Wanted | None:
    if (k := record.call.k or 0) < 1:
        return None
    budget, (starts, orders) = _WITH_VECTORS[record.method in THREE_TERM], _orders(record)
    locked = _locked(record, orders, k)
    usable = (orders + locked >= k) & (orders <= budget[0]) & np.isfinite(record.column("beta"))
    ends = usable & np.append(np.diff(starts) > 0, True)
    indices = _spread(
        np.flatnonzero(ends if ends.sum() >= _FEW_CYCLES else usable), orders, budget, _MOST_WANTED_SAMPLES
    )
    locking = set(np.flatnonzero(np.diff(locked) > 0).tolist())  # the last steps before pairs were set aside
    aside, samples, which = np.zeros((2, 0)), {}, record.call.which or "LM"
    for index in sorted({*indices, *(index for index in locking if indices and index < indices[-1])}):
        if (found := wanted_values(record, range(starts[index], index + 1))) is None:
            continue
        pairs = np.hstack([aside[:, : locked[index]], [found.values, found.residuals]])
        if index in indices and pairs.shape[1] >= k:
            samples[index + 1] = pairs[:, most_wanted(which, pairs[0, :k], k)] if locked[index] else pairs
        if index in locking:
            aside = pairs
    if not samples:
        return None
    (values, residuals), eps = np.stack(list(samples.values()), axis=1), record.precision.eps
    # The first floor is that of ARPACK's own test. Below the second, an estimate says nothing more.
    estimates = residuals.real / np.abs(values).clip(eps ** (2 / 3))
    return Wanted(np.array(list(samples)), values, estimates.clip(eps / 100), aside[0, : locked[max(samples) - 1]])


def _locked(record: Record, orders: Array, k: int) -> Array:
    """For each step, how many converged pairs are still in the basis but no longer in its tridiagonal matrix."""
    if record.method != "lanczos":
        return np.zeros_like(orders)
    locked: Array = np.maximum.accumulate((record.column("width") - orders).clip(0, k)).astype(int)
    return locked


def spectrum_of(record: Record, wanted: Wanted | None) -> Spectrum | None:
    """The Ritz values of the last of the largest projected matrices, since a last cycle may be one step long."""
    return unless_damaged(_spectrum, record, wanted) if record.steps else None


def _spectrum(record: Record, wanted: Wanted | None) -> Spectrum | None:
    largest = (_TRIDIAGONAL_BUDGET if is_tridiagonal(record) else _HESSENBERG_BUDGET)[0]
    starts, orders = _orders(record)
    usable = (orders <= largest) & _shown(record, starts)
    if record.entry.augments:
        usable &= starts == 0
    if not usable.any():
        return None
    index = int(wanted.steps[-1] - 1 if wanted else np.flatnonzero(usable & (orders == orders[usable].max()))[-1])
    values = ritz_values(record, range(starts[index], index + 1))
    if values is None or not len(values) or not (np.abs(values) < LARGEST_DRAWN).all():
        return None
    if wanted is not None:
        values = np.sort(np.append(values, wanted.locked))
    condition = unless_damaged(operator_condition, record) if record.steps <= _CONDITION_UP_TO else None
    sought = wanted.values[-1] if wanted else values[:0]
    spoilt = any(each.severity == "error" for each in judgements(record))
    return Spectrum(values, sought, kind_of_value(record), index + 1, condition or math.nan, spoilt)


@quiet
def ritz_history(record: Record) -> list[RitzValues]:
    """The Ritz values at a sample of the steps. Empty if the run did not show its projected matrix."""
    three_term = is_tridiagonal(record)
    budget, (starts, orders) = _TRIDIAGONAL_BUDGET if three_term else _HESSENBERG_BUDGET, _orders(record)
    usable = np.flatnonzero((orders <= budget[0]) & _shown(record, starts))
    losses = record.column("orthogonality_loss")
    hermitian, history = record.method in THREE_TERM and Fact.ASYMMETRY not in record.evidence, []
    for index in _spread(usable, orders, budget, _MOST_SAMPLES):
        steps = range(starts[index], index + 1)
        values = _tridiagonal_values(record, steps) if three_term else _hessenberg_values(record, steps)
        if values is None:
            continue
        ghostly = np.zeros(len(values), bool)
        # While the basis is orthogonal, a repeated value is a multiple eigenvalue.
        if hermitian and (losses[steps.start : index] > _PARALLEL).any():
            matrix = None if three_term else projected_matrix(record, steps)
            groups = repeated_values(values, record) if matrix is None else block_ghosts(square_part(matrix), record)
            ghostly = np.isin(values, np.concatenate([[], *groups]))
        history.append(RitzValues(index + 1, values, ghostly))
    return history


def _tridiagonal_values(record: Record, steps: range) -> Array | None:
    alpha, beta = tridiagonal(record, steps)
    scale = np.abs(np.concatenate([alpha, beta[:-1]])).max() or 1.0
    if not np.isfinite(scale):
        return None
    values: Array = scale * eigvalsh_tridiagonal(alpha / scale, beta[:-1] / scale, lapack_driver="sterf")
    # Golub-Kahan's come in pairs, plus and minus each singular value, with a zero if their number is odd.
    return values[(len(values) + 1) // 2 :] if record.method == "golub-kahan" else values


def _hessenberg_values(record: Record, steps: range) -> Array | None:
    matrix = projected_matrix(record, steps)
    if matrix is None or not np.isfinite(square := square_part(matrix)).all():
        return None
    # With vectors, so that these are to the bit the values that `block_ghosts` groups.
    return np.linalg.eigh(square)[0] if record.method == "lanczos" else np.linalg.eigvals(square)
