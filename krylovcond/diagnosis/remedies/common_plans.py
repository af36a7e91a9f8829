"""What the plans for linear solvers and for eigensolvers share: limits, sizes, and two actions."""

import math
from collections.abc import Callable

from ...records import Fact, Record
from ...records.projected import cycles
from .. import thresholds
from ..progress import progress
from .actions import Action, Change

Plan = Callable[[Record], Action | None]


def shortcuts(record: Record) -> list[str]:
    """The ways in which the call saves work on orthogonalization or on its stopping test."""
    call = record.call
    taken = {
        "one-pass gmres": call.refinement == "refine_never" or call.gram_schmidt == "modified",
        "short recurrence": call.reorthog not in (None, "full"),
        "one-pass eigensolver": call.refinement == "never" and call.reorthog in (None, "full"),
        "preconditioned norm": call.norm in ("preconditioned", "natural") and call.pc != "none",
    }
    return [name for name, holds in taken.items() if holds]


def round_up(value: float, digits: int = 1) -> float:
    """Round up to so many significant digits."""
    value = min(max(value, 1 / thresholds.LARGEST_NUMBER), thresholds.LARGEST_NUMBER)
    unit = float(f"1e{math.floor(math.log10(value)) - digits + 1}")
    return float(f"{math.ceil(value / unit) * unit:.{digits - 1}e}")


def new_limit(*wishes: float) -> int:
    """A round limit on the steps that meets each wish. NaN wishes for nothing."""
    return int(round_up(min(max(thresholds.LEAST_LIMIT, *wishes), thresholds.MOST_STEPS)))


def steps_needed(record: Record) -> int:
    forecast = record.steps + progress(record).more
    return new_limit(thresholds.FORECAST_MARGIN * forecast, thresholds.LIMIT_GROWTH * record.steps)


def most_steps(record: Record) -> int:
    return new_limit(thresholds.MOST_STEPS_PER_UNKNOWN * (record.size or 0), thresholds.MOST_STEPS_IF_SMALL)


def is_small(record: Record) -> bool:
    return (record.size or 0) <= thresholds.FULL_GMRES_UP_TO


def present_basis_size(record: Record) -> int:
    call = record.call
    return call.ncv or call.restart or call.inner_m or call.m or max(map(len, cycles(record)), default=1)


def affordable_vectors(record: Record, vectors: int) -> int:
    """As many of these vectors as the space and the memory can hold."""
    size, least = record.size or vectors, thresholds.WIDE_BASIS if record.entry.distributed else 1
    return min(vectors, size, max(thresholds.BASIS_ENTRIES // size, least))


def reorthogonalize(record: Record) -> Action | None:
    can_refine = record.call.gram_schmidt != "modified"  # only the classical variant has a second pass
    return Action(Change.REORTHOGONALIZE) if can_refine and set(shortcuts(record)) - {"preconditioned norm"} else None


def reachable_tolerance(record: Record) -> Action | None:
    reached, floor = progress(record).reached, record.seen(Fact.ROUNDING_FLOOR)
    first = record.seen(Fact.FIRST_RESIDUAL) if Fact.FIRST_RESIDUAL in record.evidence else 1.0
    useless = thresholds.NO_DIGIT * min(first, 1.0) if record.purpose == "linear" else math.inf
    if not 0 < reached < useless or record.entry.adjoint:
        return None
    return Action(Change.TOLERANCE, tolerance=round_up(thresholds.ABOVE_THE_FLOOR * max(reached, floor) / first))
