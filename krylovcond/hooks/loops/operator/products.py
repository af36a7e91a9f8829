"""One product of the operator, and how two of them can be related."""

from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from ....conditioning.arrays import Array, spectral_norm
from ....conditioning.orthogonalize import orthonormalize, project_out
from ....conditioning.precision import DOUBLE_EPS, Precision
from ....conditioning.space import Space

# Cosines past which two vectors count as having one direction, from the loosest test to the strictest.
PARALLEL = 0.9
CLOSE = 0.99
# CG's iterates, which loops multiply for a true residual, can come nearer to the next direction than CLOSE.
IMPLIED = 0.999


class Product(NamedTuple):
    """y = A x, with vectors as columns. ``x`` is our own copy, but the loop may write over ``y``."""

    x: Array
    y: Array
    image: Array | None = None  # the preconditioner times y

    def held(self, space: Space) -> "Product":
        """The same product in double precision, on the device of ``space``."""
        return Product(space.held(self.x), space.held(self.y), None if self.image is None else space.held(self.image))

    def kept(self) -> "Product":
        """A copy that the loop cannot write over."""
        return Product(self.x, self.y.copy(), None if self.image is None else self.image.copy())

    @property
    def preconditioned(self) -> Array:
        return self.y if self.image is None else self.image


class Follower(Protocol):
    """Records one cycle. It is made from the cycle's first product."""

    def extend(self, product: Product, *, adjacent: bool) -> bool:
        """Record the product if it is the next step. It is ``adjacent`` if no other came since the last one."""


class Method(Enum):
    PLAIN = "the inputs are the basis"
    LEFT = "the inputs are the basis for M A"
    RIGHT = "the inputs are M times a basis that the products do not show"
    CG = "the inputs are search directions"


def cosine(space: Space, one: Array, other: Array) -> float:
    """The cosine of the smallest principal angle between the two spans."""
    return spectral_norm(space.gram(*(orthonormalize(space, block)[0] for block in (one, other))))


def outside(space: Space, basis: Array, block: Array) -> Array:
    """The part of ``block`` that is orthogonal to the span of ``basis``."""
    return project_out(space, orthonormalize(space, basis)[0], block)[1]


def least_cosine(precision: Precision, condition: float) -> float:
    """The least cosine between a step's residual and the next input, if they differ only by the step's rounding."""
    rounding = 30 * precision.eps * condition
    return max(PARALLEL, 1 - max(precision.lost, rounding * rounding))


class Departures:
    """Knows a thick restart of Lanczos by its next input, which is orthogonal to the last but misses its residual."""

    def __init__(self, precision: Precision) -> None:
        self._precision, self._worst = precision, 0.0
        self.latest = False  # whether the latest input missed by more than rounding

    def is_restart(self, miss: float, condition: float, steps: int) -> bool:
        """``miss`` is 1 less the cosine. A slip in a three-term recurrence shows by the third step, and goes on."""
        self._worst = max(self._worst, condition)  # the noise of a small angle stays in later vectors
        before, self.latest = self.latest, miss > max(self._precision.lost**0.5, 30 * self._precision.eps * self._worst)
        return self.latest and not before and steps > 3


def are_units(norms: Array | list[float], precision: Precision) -> bool:
    # PyTorch's norm of a long vector in single precision has only three or four digits.
    slack = max(precision.lost, min(0.01, 10 * precision.lost))
    for norm in norms:  # noqa: SIM110  this runs twice a product, and a generator costs a call for each norm
        if not abs(norm - 1) <= slack:
            return False
    return True


def repeats(space: Space, x: Array, earlier: Array, precision: Precision) -> bool:
    """Whether each column of ``x`` is a multiple of the same column of ``earlier``."""
    if x.shape != earlier.shape:
        return False
    columns = [slice(j, j + 1) for j in range(x.shape[1])]
    slack = 10 * max(precision.eps, 100 * DOUBLE_EPS)
    return all(
        space.norms(outside(space, space.held(earlier[:, j]), x[:, j]))[0] <= slack * space.norms(x[:, j])[0]
        for j in columns
    )


def method_shown(space: Space, first: Product, x: Array, precision: Precision) -> Method | None:
    """The method, if any, whose first two inputs would be ``first.x`` and ``x``."""
    if x.shape != first.x.shape:
        return None
    unit, triangle = orthonormalize(space, first.x)
    residual = project_out(space, unit, first.preconditioned)[1]
    along, new, _ = project_out(space, unit, x)
    norms = space.norms(x)
    if not cosine(space, new, residual) > CLOSE:
        return None
    units = are_units(np.r_[norms, triangle.diagonal().real], precision)
    if x.shape[1] == 1 and not (units and spectral_norm(along) <= precision.lost):
        # A search direction is conjugate to the last: its part along that one cancels the rest in x^H A p.
        whole, rest = np.abs(space.gram(np.hstack([x, new]) / norms[0], first.y))[:, 0] / space.norms(first.y)[0]
        # At a small angle rounding hides that. Then go by the norms, since a loop keeps its basis at 1.
        if whole * rest < precision.lost**0.5 * rest**2 + (not units) * 10 * precision.eps:
            return Method.CG
    if first.image is None:
        return Method.PLAIN if cosine(space, x, residual) > 0.999 else None
    if units and spectral_norm(along) <= precision.lost**0.5:
        return Method.LEFT
    return Method.RIGHT if x.shape[1] == 1 else None
