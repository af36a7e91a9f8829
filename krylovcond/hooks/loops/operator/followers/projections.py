"""Follow a loop whose inputs are its basis, by projecting each product on them."""

import math

import numpy as np

from .....conditioning.arrays import Array
from .....conditioning.space import Space, is_safe
from .....processes.basis.tracker import Measurement
from .....processes.columns import columns_in
from .....recording.recorder import Recorder
from ...vector_run import VectorRun
from ..products import IMPLIED, PARALLEL, Departures, Product, are_units, cosine, least_cosine, outside


class Projections:
    """For Arnoldi, for blocks, and for any Lanczos loop that `LongLanczos` does not take."""

    def __init__(
        self, run: VectorRun, space: Space, recorder: Recorder, first: Product, *, exact: bool, implied: bool
    ) -> None:
        """With ``exact``, an input must be the last residual unless that was noise. ``implied`` inputs are CG's."""
        self._run, self._space, self._exact, self._implied = run, space, exact, implied
        self._precision, self._three_term = recorder.record.precision, recorder.record.method == "lanczos"
        self._basis, self._width, self._steps = columns_in(space), first.x.shape[1], 0
        self._interleaved, self._departures = False, Departures(self._precision)
        self._opening: Array | None = first.held(space).preconditioned.copy()
        self._doubtful: Product | None = None
        self._latest: Measurement | None = None
        run.restart()
        run.identities.tests_slips &= not implied
        self._record(first.held(space))

    def extend(self, product: Product, *, adjacent: bool) -> bool:
        product = product.held(self._space)
        if self._doubtful is not None:
            doubtful, self._doubtful = self._doubtful, None
            if self._is_unprojected(product.x, doubtful.preconditioned):
                self._latest = None  # a power iteration, which was never meant to be orthogonal
            else:
                self._record(doubtful)
        if not self._continues(product.x, adjacent):
            return False
        self._interleaved |= not adjacent
        opening, self._opening = self._opening, None
        if opening is not None and self._is_unprojected(product.x, opening):
            self._doubtful = product.kept()
        else:
            self._record(product)
        return True

    def _is_unprojected(self, x: Array, product: Array) -> bool:
        """Whether the input spans what the last product did, though the first step had something to take out."""
        assert self._latest is not None
        if x.shape != product.shape or not self._latest.csc_theta > 1 + self._precision.lost:
            return False
        return bool((self._space.norms(outside(self._space, product, x)) < self._precision.orthonormal).all())

    def _continues(self, x: Array, adjacent: bool) -> bool:
        latest, precision, space = self._latest, self._precision, self._space
        if latest is None or latest.residual is None or x.shape != latest.residual.shape or self._run.tracker is None:
            return False
        norms, along = self._compare(x, latest.residual, latest.csc_theta)
        units, were_units = are_units(norms, precision), are_units(latest.column_norms, precision)
        if not math.isfinite(sum(norms)) or (were_units and not units):
            return False
        if not adjacent and not (self._three_term or self._interleaved or self._steps == 1):
            return False  # GMRES restarts, after a true residual, from what may be nearly its next vector
        restarted = self._departures.is_restart(1 - along, latest.condition, self._steps)
        if along > 1 - precision.lost:
            return True
        if units and not were_units:
            return False  # that was x0, or a start vector yet to be scaled
        if self._exact and self._steps > 1 and latest.csc_theta < precision.ill_conditioned:
            return False
        # Until vectors have left the window, only rounding can part the input from the residual. A looser test
        # would link a loop with a mild preconditioner, and report the angles of an operator that it never used.
        slid = self._three_term and self._steps > 2
        least = least_cosine(precision, latest.condition)
        if self._implied:
            return along > (min(least, IMPLIED) if slid else least)
        # Reorthogonalizing takes out parts along vectors that a Lanczos window no longer holds.
        last = self._basis.matrix[:, -self._width :]
        if (
            (slid or least == PARALLEL)
            and 0.1 < along <= least
            and adjacent
            and cosine(space, x, last) < precision.lost
        ):
            if slid and restarted:
                self._run.restart()
            return True
        if along > (PARALLEL if slid else least):
            return True
        if not units or not adjacent:
            return False
        # A faulty orthogonalizer leaves parts along the basis, but what lies outside it is still the residual.
        rest = self._run.tracker.measure(self._basis.matrix, x, keep_residual=True)
        if rest is None or rest.residual is None or rest.csc_theta > precision.ill_conditioned:
            return False
        least = PARALLEL if slid else least_cosine(precision, latest.condition * rest.csc_theta)
        return cosine(space, rest.residual, latest.residual) > least

    def _compare(self, x: Array, residual: Array, csc_theta: float) -> tuple[list[float], float]:
        """The input's norms, and its cosine with the latest step's residual; in one reduction where it can."""
        if x.shape[1] == 1:
            (product,), squares = self._space.fused([residual], [x])
            if is_safe(squares.tolist()) and csc_theta < np.inf:
                norm = math.sqrt(squares[0])
                return [norm], float(abs(product[0, 0])) / norm * csc_theta
        norms = self._space.norms(x)
        return norms.tolist(), cosine(self._space, x, residual) if np.isfinite(norms).all() else 0.0

    def _record(self, product: Product) -> None:
        kept = list(self._basis.matrix[:, -self._width :].T.copy()) if self._three_term and self._steps > 1 else []
        if kept:
            self._basis.truncate(0)
        for column in (*kept, *product.x.T):
            self._basis.append(column)
        self._steps += 1
        self._latest = self._run.step(self._basis.matrix, product.preconditioned, None, None)
