"""What a search is given and what it finds, and the tests of vectors that its parts share."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .....conditioning.arrays import Array, in_double
from .....conditioning.space import Space
from ..product_log import ProductLog
from ..values import Block, blocks_of, sines

AGREEMENT = 1e-3  # of two numbers or directions: far above rounding in any precision, and too close for chance


class Seen(NamedTuple):
    """One call. Arrays go by the expression that reaches them."""

    space: Space
    method: str | None
    given: dict[str, Array]  # the arguments, as they were
    matrices: dict[str, Any]  # the square ones that can be applied without running the user's code
    numbers: list[Any]  # the scalar ones
    made: dict[str, Array]  # what it returned or changed
    overwritten: set[str]  # among the arguments
    log: ProductLog

    def beside(self, basis: Block) -> list[Array]:
        """The other results."""
        return [array for name, array in self.made.items() if not is_part(name, basis.name)]

    def start_of(self, basis: Block, outside: str = "") -> str | None:
        """The argument along the first vector, if there is one ``outside`` the argument of that name."""
        first = basis.columns[:, 0]
        return next((name for name, v in self.given.items() if not is_part(name, outside) and parallel(v, first)), None)

    def begins_well(self, basis: Block) -> bool:
        return departure(self.space, basis.columns[:, :2]) < AGREEMENT


class Factorization(NamedTuple):
    """The arguments of `audit`."""

    space: Space
    basis: Array
    projected: Any
    operands: dict[str, Any]
    unseen: str | None = None  # what the audit will not cover, and why


class Unsuitable(Exception):
    """The call shows that its basis cannot be judged. A second sentence says what to do."""


def is_part(name: str, whole: str) -> bool:
    return name == whole or name.startswith(f"{whole}[")


def blocks(arrays: dict[str, Array]) -> Iterator[Block]:
    for name, array in arrays.items():
        yield from (block for block in blocks_of(name, array) if block.length > 1)


def used(columns: Array) -> Array:
    """Without the zero vectors at the end, unless all are zero."""
    return columns[:, : int(np.flatnonzero(columns.any(axis=0)).max(initial=-1)) + 1 or None]


def agree(one: float, other: float) -> bool:
    return abs(one - other) < AGREEMENT * other


def parallel(one: Array, other: Array) -> bool:
    return one.size == other.size and bool(sines(in_double(one.reshape(-1, 1)), other.reshape(-1, 1))[0, 0] < AGREEMENT)


def in_span(vector: Array, *spanning: Array) -> bool:
    """Zero and NaN show nothing to the contrary."""
    block = in_double(np.column_stack([*spanning, vector]))
    block = block / np.linalg.norm(block, axis=0)
    if len(block) < block.shape[1] or not np.isfinite(block).all():
        return True
    return bool(abs(np.asarray(np.linalg.qr(block, mode="r"))[-1, -1]) <= AGREEMENT)


def departure(space: Space, columns: Array) -> float:
    """From orthonormality, a common scale aside."""
    gram = space.gram(in_double(columns), in_double(columns))
    return float(np.nan_to_num(np.abs(gram / gram[0, 0] - np.eye(len(gram))).max(), nan=np.inf))
