"""Follow CG, which multiplies search directions, as the Lanczos process that they imply."""

import math
from collections.abc import Callable

import numpy as np

from .....conditioning.arrays import Array
from .....conditioning.orthogonalize import orthonormalize, project_out
from .....conditioning.space import Space
from .....recording.checks.slips import SlipCheck
from .....recording.recorder import Recorder
from .....records import NON_FINITE, Fact
from .....verification.directions import distance_from_span, start_of, wrong_share
from .....verification.results import Mistake, Slip
from ..products import Follower, Product

_PROOF = 3  # directions in a row that obey a three-term recurrence; the first two of CGS do, and it is no CG


def stray_start(space: Space, recorder: Recorder, first: Product, x: Array) -> Mistake | None:
    """The slip, if ``x`` is the second direction of a CG with one. A preconditioner hides the residuals that tell."""
    if first.image is not None or x.shape != first.x.shape or x.shape[1] > 1 or recorder.record.solver:
        return None
    start = start_of(space, first.x, first.y, x, recorder.precision.lost)
    return None if start is None else start.mistake(recorder.precision.lost)


class Directions:
    """A direction is p' = z + b p, where z is a multiple of the Lanczos vector. So A z is A p' - b A p.

    Each b comes from the last directions alone. Redoing CG's recurrence would drift from the loop's residual.
    Once a direction is not conjugate to the last, no Lanczos process is implied, and steps are only counted.
    """

    def __init__(self, space: Space, recorder: Recorder, first: Product, follow: Callable[[Product], Follower]) -> None:
        self._space, self._recorder, self._check = space, recorder, SlipCheck(recorder)
        self._last = first.held(space).kept()
        self._before: list[Array] = []  # with the last direction, it spans the one before too
        self._count, self._gain = 1, 0.0
        self._slip: Slip | None = None
        # Below this the loop's own inner products underflow. Half precision is given the range of single.
        self._least = float(np.finfo(np.float64 if recorder.dtype in ("float64", "complex128") else np.float32).tiny)
        self._least /= recorder.precision.eps
        self._lanczos = follow(self._scaled(self._last.kept()._replace(x=self._last.x.copy())))

    def extend(self, product: Product, *, adjacent: bool) -> bool:
        if product.x.shape != self._last.x.shape:
            return False
        product, last = product.held(self._space), self._last
        if self._slip is not None:
            return self._go_astray(self._slip, product)
        length = self._space.norms(last.x)[0]
        share = self._share_of_the_last(product.x, length)
        image = None if product.image is None or last.image is None else product.image - last.image * share
        implied = self._scaled(Product(product.x - last.x * share, product.y - last.y * share, image))
        if not np.isfinite(share):
            return False
        if (slip := self._test_conjugacy(product.x, share, length)) is not None:
            return self._go_astray(slip, product)
        if not self._lanczos.extend(implied, adjacent=adjacent):
            return False
        self._before, self._last, self._count = (
            [implied.x if image is None else last.x],
            product.kept(),
            self._count + 1,
        )
        return True

    def _share_of_the_last(self, direction: Array, length: float) -> complex:
        last, space = self._last, self._space
        if last.image is None:  # the residual is orthogonal to the last direction
            share: complex = space.gram(last.x, direction)[0, 0] / length / length
            return share
        # Only in the inner product of M's inverse, which we lack. But p' - p = b p - b_before p_before - a M A p.
        q, triangle = orthonormalize(space, np.hstack([*self._before, last.image, last.x]))
        share = project_out(space, q, direction - last.x)[0][-1, 0] / triangle[-1, -1]
        return share if triangle[-1, -1] else 0.0

    def _test_conjugacy(self, x: Array, share: complex, length: float) -> Slip | None:
        last, space, check, recorder = self._last, self._space, self._check, self._recorder
        curvature, defect = (space.gram(last.y, each)[0, 0] for each in (last.x, x))
        self._gain = max(self._gain, abs(curvature) / length / length)
        if not check.exceeds(abs(defect / curvature) / (abs(share) or 1)) or Fact.ASYMMETRY in check.evidence:
            return None
        shrinking = length / space.norms(x)[0]
        if not min(abs(curvature), (length / max(1.0, shrinking)) ** 2) > self._least:
            return None
        error = float(abs(defect / curvature) * shrinking)
        amplification = max(1.0, shrinking) * self._gain * length * length / abs(curvature)
        slip = wrong_share(error, self._count, share, share - defect / curvature, check.closeness)
        if self._count == 1 and (mistake := stray_start(space, recorder, last, x)) not in (None, Mistake.NOT_CONJUGATE):
            return slip._replace(mistake=mistake, value=None, right=None)
        # A loop may also restart from its residual, recompute that, or multiply some other vector.
        others = ([*self._before, last.x], [last.preconditioned])
        if (
            abs(share) * shrinking < check.closeness
            or min(distance_from_span(space, v, x) for v in others) < check.closeness
        ):
            return None
        inexact = distance_from_span(space, [*self._before, last.x, last.preconditioned], x)
        if self._before:  # if A is not Hermitian, the direction before is not conjugate to the last from this side
            before = self._before[0]
            if last.image is None:
                before = last.x - before * space.gram(before, last.x)[0, 0]
            inexact += abs(space.gram(before, last.y)[0, 0] / curvature) * (
                1 if last.image is None else length / space.norms(before)[0]
            )
        return slip if not recorder.record.solver and check.exceeds(error, amplification, inexact) else None

    def _go_astray(self, slip: Slip, product: Product) -> bool:
        last, check, finite = self._last, self._check, bool(np.isfinite(self._space.norms(product.x)).all())
        span = [*self._before, last.x, last.preconditioned]
        allowed = check.closeness if check.spoilt else self._recorder.precision.lost
        if finite and distance_from_span(self._space, span, product.x) > allowed:
            return False
        self._before, self._last, self._count = [last.x], product.kept(), self._count + 1
        self._slip = slip
        assert slip.vector is not None
        if slip.mistake is Mistake.COPY or self._count - slip.vector >= _PROOF:
            self._recorder.record_first(Fact.SLIP_OF_A_DIRECTION, step=slip.vector)
            check.judge(slip.error, lambda _: slip, step=slip.vector)
        self._recorder.step(math.nan, math.nan, flags=NON_FINITE * (not finite))
        return True

    def _scaled(self, product: Product) -> Product:
        """In place, since fresh memory costs more than the arithmetic."""
        (x, y, image), norm = product, self._space.norms(product.x)[0] or 1.0
        x /= norm
        y /= norm
        return Product(x, y, None if image is None else image / norm)
