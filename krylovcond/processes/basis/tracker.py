"""Follow a caller's basis from step to step, and measure each projection on it."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from ...conditioning.arrays import Array, spectral_norm
from ...conditioning.formula import step_condition
from ...conditioning.orthogonalize import dependence_floor, orthonormalize
from ...conditioning.space import Space, is_safe
from ..steps import Angle
from .factor import Factor

_NARROW = 2  # a basis this narrow usually slides, and costs less to measure afresh than to check first
# A column's own angle is nearly always a little smaller than its block's principal angle. Past this factor, it is
# because the block's columns are close to one another.
_CLOSE_COLUMNS = 30.0


class Change(Enum):
    GREW = "the earlier columns are still there, or were corrected in place"
    SLID = "old columns made way for new ones, as in the three-term recurrence"
    RESTARTED = "the basis was cut back or replaced"


class Block(NamedTuple):
    """The factors of a block that was projected, and of what the loop made of it."""

    units: Array  # its columns, orthonormalized
    triangle: Array  # the block is those times this
    residual_triangle: Array  # likewise for the block's residual
    coefficients: Array  # on the basis's unit columns
    result_triangle: Array | None


@dataclass(slots=True)
class Measurement(Angle):
    change: Change
    fresh: list[int]  # the columns not seen before
    # The cosines of every column with: the columns from first_measured on, the block, and any result.
    first_measured: int
    cosines: Array
    earlier_products: Array | None  # of the caller's other vectors with those same unit vectors
    has_result: bool
    column_norms: list[float]
    basis_norm: float
    largest_cosine: float  # between two columns
    weights: Array | None  # on the unit columns, of the worst vectors, each scaled to a residual of norm 1
    block: Block | None
    # The rest is for one vector; a block has only the residual, of its orthonormalized columns.
    coefficients: Array
    inner_products: Array  # with the unit columns
    vector_norm: float
    residual_norm: float
    residual: Array | None


class BasisTracker:
    """Nothing cached is trusted: one product with a random probe checks every column at every step."""

    def __init__(self, space: Space, length: int, tolerance: float) -> None:
        self._space, self._tolerance = space, tolerance
        rank = 0 if space.comm is None else space.comm.Get_rank()
        self._probe = space.held(np.random.default_rng([314159, rank]).standard_normal((length, 1)))
        self.size = int(space.total(np.array([length]))[0])
        # Scaled so that a column's fingerprint is about as large as the column.
        self._probe *= math.sqrt(self.size) / space.norms(self._probe)[0]
        self._factor = Factor(space)
        self._fingerprints: Array = np.zeros(0)
        self._defects = [(0.0, 0.0)]  # of the first 0, 1, 2 ... columns: the largest | norm - 1 |, and cosine

    @property
    def count(self) -> int:
        return len(self._fingerprints)

    def measure(
        self,
        basis: Array,
        block: Array,
        result: Array | None = None,
        *,
        earlier: Array | None = None,
        keep_residual: bool = False,
    ) -> Measurement | None:
        """Measure the projection of ``block`` on ``basis``. None means that the data hold NaN or Inf."""
        count, width = basis.shape[1], block.shape[1]
        triangle = result_triangle = None
        if width > 1:
            # Principal angles belong to the block's span, not to its columns.
            block, triangle = self._orthonormal(block)
            result, result_triangle = (None, None) if result is None else self._orthonormal(result)
        others = [block] if result is None else [block, result]
        lefts = [basis] if earlier is None else [basis, earlier]
        kept = min(self.count, count) if count > _NARROW else 0
        norms, (products, *extra) = self._products(lefts, kept, others)
        if not np.isfinite(products).all() or not np.isfinite(norms).all():
            return None

        change, fresh, intact = self._compare(products[:, 0])
        if intact < kept:
            kept = intact
            norms, (products, *extra) = self._products(lefts, kept, others)
        self._fingerprints = products[:, 0].copy()
        added = count - kept
        self._factor.truncate(kept)
        del self._defects[kept + 1 :]
        column_norms = self._factor.norms + [norm or 1.0 for norm in norms[:added].tolist()]
        cosines = products[:, 1:] / np.array(column_norms)[:, None]
        for offset in range(added):
            overlaps = cosines[: kept + offset, offset]
            self._factor.append(basis, float(norms[offset]), overlaps)
            stretch, cosine = self._defects[-1]
            self._defects.append((max(stretch, abs(norms[offset] - 1)), float(np.abs(overlaps).max(initial=cosine))))

        chosen = slice(added, added + width)
        solution, residual, sine = self._factor.project(
            basis,
            lambda: block / np.where(norms[chosen] > 0, norms[chosen], 1.0),
            cosines[:, chosen],
            keep_residual=keep_residual or width > 1,
        )
        stretch, cosine = self._defects[-1]
        orthonormal = bool(max(stretch, cosine) <= self._tolerance)
        largest, kappa = (1.0, 1.0) if orthonormal else self._factor.extremes()
        csc_theta, weights, factors = math.inf, None, None
        if triangle is not None and residual is not None:
            sines = orthonormalize(self._space, residual)[1]
            factors = Block(block, triangle, sines @ triangle, solution @ triangle, result_triangle)
        if norms[chosen].all() and sine and (count < self.size or kappa == math.inf):
            if factors is None:
                csc_theta, weights = max(1.0, 1 / float(sine)), solution / sine
            else:
                csc_theta, weights = _worst_in_block(factors, sines, solution)
        condition = csc_theta
        if weights is not None and not orthonormal:
            leverage = spectral_norm(weights * (largest / np.array(column_norms))[:, None])
            condition = step_condition(csc_theta, kappa, leverage)

        length = float(norms[added])
        return Measurement(
            change=change,
            fresh=fresh,
            first_measured=kept,
            cosines=cosines,
            earlier_products=extra[0][:, 1:] if extra else None,
            has_result=bool(norms[added + width :].any()),
            column_norms=column_norms,
            weights=weights,
            block=factors,
            csc_theta=csc_theta,
            condition=condition,
            kappa=kappa,
            basis_norm=largest,
            largest_cosine=cosine,
            orthonormal=orthonormal,
            coefficients=solution[:, 0] * length / column_norms,
            inner_products=cosines[:, added] * length,
            vector_norm=length,
            residual_norm=length / csc_theta,
            residual=residual,
        )

    def equilibrated(self, seen: Measurement) -> tuple[float, float]:
        """The latest step's condition and kappa, had the columns of its basis been scaled to norm 1."""
        largest, kappa = self._factor.unit_extremes()
        leverage = math.inf if seen.weights is None else largest * spectral_norm(seen.weights)
        return step_condition(seen.csc_theta, kappa, leverage), kappa

    def _orthonormal(self, block: Array) -> tuple[Array, Array]:
        q, triangle = orthonormalize(self._space, block)
        return q if np.isfinite(triangle).all() else block, triangle

    def _products(self, lefts: list[Array], kept: int, others: list[Array]) -> tuple[Array, list[Array]]:
        """The norms of the new columns and other vectors; and the products with the probe and with their units.

        Under MPI one reduction serves for all of them.
        """
        vectors = [lefts[0][:, kept:], *others]
        products, squares = self._space.fused(lefts, [self._probe, *vectors])
        known = self._factor.norms or [1.0]
        extremes = [extreme * extreme for extreme in (min(known), max(known))]
        if is_safe([*squares.tolist(), *extremes]) and np.isfinite(products[0]).all():
            norms = np.sqrt(squares)
            norms[0] = 1.0
            return norms[1:], [part / norms for part in products]
        stacked = np.hstack(vectors)
        norms = self._space.norms(stacked)
        return norms, self._space.fused(lefts, [self._probe, stacked / np.where(norms > 0, norms, 1.0)])[0]

    def _compare(self, fingerprints: Array) -> tuple[Change, list[int], int]:
        """How the basis changed, which columns are new, and how many leading ones are as they were."""
        old, count = self._fingerprints, len(fingerprints)
        slack = 4 * dependence_floor(self.size) * np.array(self._factor.norms)
        shared = min(len(old), count)
        same = np.abs(fingerprints[:shared] - old[:shared]) <= slack[:shared]
        intact = shared if same.all() else int(same.argmin())
        if count < len(old):
            return Change.RESTARTED, list(range(count)), intact
        if intact == shared:
            return Change.GREW, list(range(shared, count)), intact
        known = (np.abs(fingerprints[:, None] - old) <= slack).any(axis=1)
        if count > len(old) and not known[shared:].any():
            return Change.GREW, list(range(shared, count)), intact
        if known.any():
            return Change.SLID, np.flatnonzero(~known).tolist(), intact
        return Change.RESTARTED, list(range(count)), 0


def _worst_in_block(block: Block, sines: Array, solution: Array) -> tuple[float, Array | None]:
    """The largest csc(theta) in the block's span, or of a column with all before it; and `Measurement.weights`.

    ``sines`` and ``solution`` are the residual's triangle and the coefficients, for the orthonormalized block.
    """
    pivots = np.abs(block.residual_triangle.diagonal())
    if not pivots.all():
        return math.inf, None
    inverse = np.linalg.inv(sines)
    principal = max(1.0, spectral_norm(inverse))
    cosecants = np.array(list(map(spectral_norm, block.triangle.T))) / pivots
    if cosecants[worst := cosecants.argmax()] > _CLOSE_COLUMNS * principal:
        return float(cosecants[worst]), solution @ inverse[:, [worst]]
    return principal, solution @ inverse
