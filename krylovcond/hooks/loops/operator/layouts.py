"""What the axes of an operator's input mean: one vector on a grid, a batch of vectors, or a block."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ....conditioning.arrays import Array
from ....conditioning.space import Space
from ..arrays.batches import Member
from .products import Product, outside

_MOST_MISFIT = 0.05
_SAMPLED_MEMBERS = 3


class Layout(NamedTuple):
    batch_axes: tuple[int, ...] = ()
    block: str | None = None  # "columns" or "rows", of the last two axes

    def split(self, product: Product) -> Iterator[tuple[Member, Product]]:
        for member in np.ndindex(*(product.x.shape[axis] for axis in self.batch_axes)):
            x, y = self._columns(product.x, member), self._columns(product.y, member)
            yield member, Product(x, y, None if product.image is None else self._columns(product.image, member))

    def _columns(self, array: Array, member: Member) -> Array:
        if member:
            chosen = dict(zip(self.batch_axes, member, strict=True))
            array = array[tuple(chosen.get(axis, slice(None)) for axis in range(array.ndim))]
        if self.block is None:
            return array.reshape((array.size, 1))
        return array.T if self.block == "rows" else array

    def sizes(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """The length of a vector, and how many a block holds."""
        if self.block is None:
            return math.prod(size for axis, size in enumerate(shape) if axis not in self.batch_axes), 1
        return (shape[-1], shape[-2]) if self.block == "rows" else (shape[-2], shape[-1])


def candidates(shape: tuple[int, ...], order: int | None, rows: bool) -> list[Layout]:
    """The layouts that the shape and the order of A allow. If one fits whenever another does, it comes later."""
    if sum(size > 1 for size in shape) < 2:
        return [Layout()]
    last, leading = len(shape) - 1, tuple(range(len(shape) - 2))
    layouts = [Layout(tuple(range(count))) for count in range(len(shape))]
    if shape[-1] > 1 and not rows:
        layouts += [Layout((*leading, last)), Layout(leading, "columns")]
    if shape[-1] > 1:
        layouts.append(Layout(leading, "rows"))
    allowed = [layout for layout in layouts if order in (None, layout.sizes(shape)[0])] or layouts
    # Anything lies in the span of two vectors, or two blocks, that fill the space.
    return [layout for layout in allowed if layout.sizes(shape)[0] > 2 * layout.sizes(shape)[1]] or allowed[-1:]


def fallback(layouts: list[Layout]) -> Layout:
    return next((layout for layout in layouts if layout.block), layouts[0])


def shown_by(space: Space, layouts: list[Layout], first: Product, second: Product, eps: float) -> Layout | None:
    """The first layout in which the second input lies in the span of the first input and its product."""

    def misfit(layout: Layout, use_product: bool = True) -> float:
        ratios, pairs = [0.0], zip(layout.split(first), layout.split(second), strict=True)
        for (_, one), (_, other) in islice(pairs, _SAMPLED_MEMBERS):
            span = np.hstack([one.x, one.preconditioned]) if use_product else one.x
            norms = space.norms(other.x)
            ratios += (space.norms(outside(space, span, other.x)) / np.where(norms > 0, norms, 1.0)).tolist()
        return float(np.nan_to_num(ratios, nan=1.0).max())

    if misfit(Layout(), use_product=False) < 10 * eps:
        return None  # a repeated input fits every layout
    misfits = [misfit(layout) for layout in layouts]
    good = min(_MOST_MISFIT, 10 * max(min(misfits), eps))
    return next((layout for layout, value in zip(layouts, misfits, strict=True) if value <= good), None)
