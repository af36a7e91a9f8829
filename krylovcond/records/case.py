"""One solve, taken out of its job so that it can be repeated."""

from dataclasses import dataclass, field
from typing import Any

MOST_CASES = 20  # of one job
MOST_BYTES = 256 * 2**20  # of one case
LARGEST_ASSEMBLED = 2000  # the order up to which an operator is turned into a matrix, at one product a column


class CannotSave(Exception):
    """Its text completes the sentence "This solve could not be saved: ..."."""


@dataclass
class Case:
    solver: str  # as in the catalogue
    options: dict[str, Any] = field(default_factory=dict)  # SciPy's scalar keywords, or PETSc's options with no prefix
    operands: dict[str, Any] = field(default_factory=dict)  # arrays and sparse matrices, by the solver's own names
    answer: dict[str, Any] = field(default_factory=dict)
    assembled: list[str] = field(default_factory=list)  # the operands that were operators in the job
    omitted: list[str] = field(default_factory=list)  # the arguments that could not be saved
    call_site: str | None = None
    origin: str | None = None
    outcome: str | None = None
    codes: list[str] = field(default_factory=list)  # of the findings in the job


def require_room(size: int) -> None:
    if size > MOST_BYTES:
        raise CannotSave(f"it takes {size / 2**20:.0f} MiB, and the limit is {MOST_BYTES // 2**20} MiB")


def require_assembly(name: str, order: int, *, allowed: bool) -> None:
    """Raise unless the operator of this name may be turned into a matrix by products."""
    if order > LARGEST_ASSEMBLED:
        raise CannotSave(
            f"{name} is an operator of order {order}, and only those up to {LARGEST_ASSEMBLED} are assembled"
        )
    if not allowed:
        raise CannotSave(f"{name} is an operator, not a matrix; pass verify=True to have it assembled by products")
