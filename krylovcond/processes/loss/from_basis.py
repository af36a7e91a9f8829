"""The loss of orthogonality in a loop that shows its basis, whole or through a sliding window."""

import math

import numpy as np

from ...conditioning.arrays import Array, spectral_norm
from ...conditioning.orthogonalize import orthonormalize
from ...conditioning.space import Space
from ..basis.borrowed import TiledSpace, vectors_of
from ..basis.tracker import Block, Change, Measurement
from ..steps import StepSink
from .sketch import Copies, ForeignVectors, Sketch

_WIDEST_WINDOW = 64  # a basis that grows past this is taken never to slide


class BasisLoss:
    """For one cycle. A step's vector shows up as its ``result``, or as a new column at the next step."""

    def __init__(self, space: Space, sink: StepSink, *, trust_columns: bool) -> None:
        self._space, self._sink, self._trust_columns = space, sink, trust_columns
        self._stored: Sketch | Copies | ForeignVectors | None = None
        self._tiled = isinstance(space, TiledSpace)  # then a sketch is read in the pass that adds to it
        self._whole = sink.orthogonality != "sketch"  # the caller's basis holds every vector of the cycle
        self._norms: list[float] = []  # of the vectors seen so far
        self._previous: Measurement | None = None
        self._previous_width = 0
        sink.use_estimator("exact" if self._whole else "sketch")

    def earlier(self, basis: Array, projected_on: int) -> Array | None:
        """What stands for the vectors seen so far, unless the projection's own products will cover them."""
        outside = basis.shape[1] - projected_on
        if outside > len(self._norms):  # the monitor joined late
            unseen = basis[:, len(self._norms) : outside]
            self._remember(unseen, self._space.norms(unseen).tolist())
        if outside and self._whole:
            return basis[:, : len(self._norms)]
        if self._stored is None or not self._norms or (self._whole and projected_on > _WIDEST_WINDOW):
            return None
        return None if self._tiled and isinstance(self._stored, Sketch) else self._stored.matrix

    def measure(self, basis: Array, result: Array | None, seen: Measurement, width: int) -> float:
        """Amend the step before, and return this step's loss."""
        outside = basis.shape[1] - len(seen.column_norms)
        fresh = list(range(len(self._norms) - outside, len(seen.column_norms))) if outside else seen.fresh
        self._whole &= bool(outside) or seen.change is not Change.SLID
        added = 0
        if self._tiled and isinstance(self._stored, Sketch) and not self._whole:
            added = self._read_sketch(self._stored, basis[:, outside:], result, seen, fresh)
        if self._whole and not outside:
            earlier = seen.cosines[: len(seen.column_norms) - len(fresh)]
        elif seen.earlier_products is None or not self._norms:
            earlier = seen.cosines[:0]
        elif self._whole:
            earlier = seen.earlier_products / np.array(self._norms)[:, None]
        else:
            earlier = seen.earlier_products
            self._sink.use_estimator("sketch" if self._stored is None else self._stored.name)

        made = [column - seen.first_measured for column in fresh[: self._previous_width]]
        if made and min(made) >= 0 and not self._appended_as_it_was(seen, made):
            cosines = earlier[:, made]
            if len(made) > 1:
                cosines = np.vstack([cosines, _inside(seen, made)])
            self._sink.amend("orthogonality_loss", spectral_norm(cosines))
            if len(made) == 1:
                self._sink.keep_cosines(cosines[:, 0])
        columns = slice(outside + fresh[0], outside + fresh[0] + 1) if len(fresh) == 1 else [outside + j for j in fresh]
        self._remember(basis[:, columns], [seen.column_norms[j] for j in fresh], added)
        self._previous, self._previous_width = seen, width
        if not seen.has_result:
            return math.nan
        parts = [earlier[:, -width:], seen.cosines[fresh, -width:]]
        if seen.block is not None and (triangle := _finished_result(seen.block)) is not None:
            parts.append(_cosines_above(triangle))
        return spectral_norm(np.vstack(parts))

    def _read_sketch(
        self, sketch: Sketch, window: Array, result: Array | None, seen: Measurement, fresh: list[int]
    ) -> int:
        """Fill in only the products that the loss needs, now that the new columns are known. Say how many it added."""
        space, columns = self._space, vectors_of(window)
        made = [j for j in fresh[: self._previous_width] if j >= seen.first_measured]
        vectors, norms = [columns[j] for j in made], [seen.column_norms[j] for j in made]
        places = [j - seen.first_measured for j in made]
        if result is not None and seen.has_result:
            alone = result.shape[1] == 1
            result = result if alone else orthonormalize(space, result)[0]
            vectors += vectors_of(result)
            norms += space.norms(result).tolist() if alone else [1.0] * result.shape[1]
            places += range(-result.shape[1], 0)
        new, norm = (columns[fresh[0]], seen.column_norms[fresh[0]]) if fresh else (None, 1.0)
        products = sketch.read_then_add(vectors, new, 1 / norm) / norms
        seen.earlier_products = np.full((len(products), seen.cosines.shape[1]), math.nan, products.dtype)
        seen.earlier_products[:, places] = products
        return len(fresh[:1])

    def _appended_as_it_was(self, seen: Measurement, made: list[int]) -> bool:
        """A power basis takes in the vector itself, not a residual, and was never meant to be orthogonal."""
        if self._trust_columns or self._previous is None:
            return False
        before = np.abs(self._previous.inner_products) / self._previous.vector_norm
        now = np.abs(seen.cosines[: len(before), made[0]])
        if (block := self._previous.block) is not None and not len(before):  # a first block has only itself to show
            before, now = np.abs(_cosines_above(block.triangle)), np.abs(_inside(seen, made))
        slack = self._sink.precision.lost
        if seen.change is not Change.GREW or now.shape != before.shape or not before.max(initial=0.0) > 10 * slack:
            return False
        return bool(np.abs(now - before).max() <= slack)

    def _remember(self, block: Array, norms: list[float], added: int = 0) -> None:
        """The first ``added`` columns are stored already."""
        self._norms += norms
        if self._whole and len(self._norms) > _WIDEST_WINDOW:
            return
        exact, stored = self._sink.orthogonality == "exact", self._stored
        if stored is None and self._space.device is not None:
            stored = ForeignVectors(exact=exact)
        elif stored is None:
            stored = Copies() if exact else Sketch(len(block), block.dtype)
        self._stored, tiled = stored, isinstance(stored, Sketch) and self._tiled
        if isinstance(stored, Sketch):
            stored.admit(block.dtype)
        for column, norm in zip((vectors_of(block) if tiled else list(block.T))[added:], norms[added:], strict=True):
            if tiled and isinstance(stored, Sketch):
                stored.read_then_add([], column, 1 / norm)
            else:
                stored.add(column, 1 / norm)


def _inside(seen: Measurement, made: list[int]) -> Array:
    """The cosines of each column of a new block with those before it in the block."""
    return np.triu(seen.cosines[np.add(made, seen.first_measured)][:, made], 1)


def _cosines_above(triangle: Array) -> Array:
    """The same, from the block's triangular factor."""
    units = triangle / [spectral_norm(column) or 1.0 for column in triangle.T]
    return np.triu(units.conj().T @ units, 1)


def _finished_result(block: Block) -> Array | None:
    """The factor of a result that the loop has orthonormalized. A raw residual's columns need not be orthogonal."""
    if (triangle := block.result_triangle) is None:
        return None
    from_raw, from_unit = (spectral_norm(triangle - each) for each in (block.residual_triangle, np.eye(len(triangle))))
    return triangle if from_unit < from_raw else None
