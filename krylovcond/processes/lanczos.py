"""The Lanczos process. Step j projects A v_j on v_(j-1) and v_j, with the coefficients beta_(j-1) and alpha_j."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from math import hypot, inf, nan

import numpy as np

from ..conditioning.arrays import Array
from .kernels import Kernels
from .loss.estimator import LossEstimator
from .loss.sketch import Push
from .steps import NON_FINITE, StepSink
from .symmetry import SymmetryTest


class Lanczos:
    """Steps from the coefficients alone. Nothing cancels, however small beta is."""

    def __init__(self, sink: StepSink) -> None:
        self._sink, self._previous_beta = sink, 0.0

    def restart(self, head: Array | None = None) -> None:
        """Begin a new cycle. ``head`` is what the restart kept of the projected matrix, and ends with a beta."""
        self._sink.restart(head)
        self._previous_beta = 0.0 if head is None else float(abs(head[-1, -1]))

    def step(self, alpha: float, beta: float, loss: float = nan, residual: float = nan, flags: int = 0) -> None:
        length, self._previous_beta = hypot(self._previous_beta, alpha, beta), beta
        if length < inf:
            csc = length / beta if beta else inf
        else:
            csc, flags = nan, NON_FINITE
        self._sink.step(csc, csc, loss=loss, residual=residual, alpha=alpha, beta=beta, flags=flags)

    def steps(self, alpha: Array, beta: Array, loss: Array, residual: Array) -> None:
        """Many of `step` at once, with every beta positive."""
        csc = cosecants(np.concatenate([[self._previous_beta], beta[:-1]]), alpha, beta)[0]
        self._sink.steps(csc, loss, residual, alpha, beta, self._widths(len(beta)), NON_FINITE * np.isnan(csc))
        self._previous_beta = float(beta[-1])

    def _widths(self, count: int) -> Array:
        return np.arange(self._sink.width + 1, self._sink.width + count + 1)


def cosecants(previous_beta: Array, alpha: Array, beta: Array) -> tuple[Array, Array]:
    """For many steps: csc(theta), which is NaN where a number is not finite, and the norm of the projected vector."""
    length = np.hypot(np.hypot(previous_beta, alpha), beta)
    return np.where(length < inf, np.where(beta > 0, length / beta, inf), nan), length


class LanczosWithVectors(Lanczos):
    """Also sees each new vector, and so measures the loss of orthogonality and tests the operator's symmetry.

    With two lengths the vectors alternate between two bases, as in `GolubKahan`.
    """

    def __init__(self, sink: StepSink, symmetry: SymmetryTest, *lengths: int, size: int | None = None) -> None:
        """Give ``size``, the length over all ranks, if the rows are spread over ranks."""
        super().__init__(sink)
        self.symmetry, self._sides = symmetry, len(lengths)
        self.losses = [LossEstimator(sink, length, size=size, keeps_cosines=self._sides == 1) for length in lengths]
        self._pushes = [loss.shortcut() for loss in self.losses]
        self._kernels = [Kernels(length, sink.dtype) for length in lengths]
        self._recent: deque[Array] = deque(maxlen=2)  # the last two unit vectors, while the symmetry test goes on
        # Copies of long vectors would cost as much as the whole thinned sketch.
        self._copies = size is not None or not all(loss.is_thinned for loss in self.losses)

    @property
    def tests_symmetry(self) -> bool:
        return bool(self._recent)

    def start(self, vector: Array, scale: float = 1.0) -> None:
        """A cycle begins from the unit vector ``scale * vector``."""
        if self._sink.count:
            self.read_last()
            self.restart()
            self.losses[0].restart()
        self.losses[0].add(vector, scale)
        self._recent.clear()
        if not self._sink.count and self._copies:
            self._recent.append(vector * scale)

    def extend(self, alpha: complex, beta: float, vector: Array, dual: Array, scale: float, residual: float) -> None:
        """A step made the unit vector ``scale * vector``. ``dual`` is the inner product's M times ``vector``."""
        side, loss = (self._sink.count + 1) % self._sides, nan
        if 0 < scale < inf:
            csc = hypot(self._previous_beta, abs(alpha), beta) / beta if beta else inf
            loss = self._pushes[side](vector, dual, scale, csc)
            if self._recent:
                self._test_symmetry(alpha, beta, self._overlap(dual, side), vector, scale)
            elif self._sink.count <= self._sides and not self._copies:
                self._test_symmetry_by_loss(alpha, beta, loss)
        else:
            self._recent.clear()
        self.step(alpha.real, beta, loss, residual)

    def local_products(self, dual: Array) -> list[complex]:
        """This rank's share of what `extend_from_products` needs. Call ``losses[0].next`` first."""
        return [self._overlap(dual, 0), *self.losses[0].products(dual)]

    def extend_from_products(
        self,
        alpha: complex,
        beta: float,
        borrow: Callable[[], AbstractContextManager[Array]],
        products: Sequence[complex],
        scale: float,
        residual: float,
    ) -> None:
        """`extend`, from the sums of `local_products` over the ranks. ``borrow`` lends this rank's rows if needed."""
        estimator, loss = self.losses[0], nan
        if scale:
            loss = estimator.from_products(products[1:], scale)
            estimator.keep_cosines(products[1:], scale)
            if self._recent or loss >= 0:
                with borrow() as vector:
                    estimator.add(vector, scale)
                    if self._recent:
                        self._test_symmetry(alpha, beta, products[0], vector, scale)
        self.step(alpha.real, beta, loss, residual)

    def raw_pushes(self) -> list[Push] | None:
        """Once the symmetry test is over, all that a real step needs of its vector: a function for each basis."""
        if self._recent or "complex" in self._sink.dtype:
            return None
        pushes = [push for loss in self.losses if (push := loss.raw_push()) is not None]
        return pushes if len(pushes) == self._sides else None

    def read_last(self) -> None:
        """See `LossEstimator.read_last`."""
        if self._sink.count and 0 < self._sink.latest("beta") < inf:
            self.losses[self._sink.count % self._sides].read_last()

    def _overlap(self, dual: Array, side: int) -> complex:
        return self._kernels[side].dot(self._recent[0], dual) if len(self._recent) == 2 else 0.0

    def _test_symmetry(self, alpha: complex, beta: float, overlap: complex, vector: Array, scale: float) -> None:
        """The recurrence leaves the new vector orthogonal to the last but one only if A is Hermitian."""
        self.symmetry.compare(max(abs(alpha.imag), beta * scale * abs(overlap)), max(abs(alpha), beta))
        if self.symmetry.can_go_on(beta):
            # Fresh memory costs more than the arithmetic, so write over the vector that is done with.
            spare = self._recent[0] if len(self._recent) == 2 and self._recent[0].dtype == vector.dtype else None
            self._recent.append(np.multiply(vector, scale, out=spare))
        else:
            self._recent.clear()

    def _test_symmetry_by_loss(self, alpha: complex, beta: float, loss: float) -> None:
        """So early each sum of the sketch holds one vector, so the loss is the overlap of `_test_symmetry`."""
        if not self._sink.count or self._sink.latest("csc_theta") < self.symmetry.largest_csc:
            self.symmetry.compare(max(abs(alpha.imag), beta * loss), max(abs(alpha), beta))
