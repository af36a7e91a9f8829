"""The Lanczos process that CG implies, preconditioner included.

With z = M r and rho = r^H z, the Lanczos vectors are z / sqrt(rho). An iteration's pivot is p^H A p / rho, the inverse
of its step length. A step is complete only with the next iteration's rho.
"""

from math import copysign, inf, nan
from typing import Any

from ..conditioning.arrays import Array
from .lanczos import LanczosWithVectors
from .loss.sketch import Push
from .steps import NON_FINITE, StepSink
from .symmetry import SymmetryTest


def lanczos_coefficients(pivot: Any, ratio: Any, carried: Any) -> tuple[Any, Any, Any]:
    """Alpha, beta and what to carry to the next step. ``ratio`` is the new rho over the last. Arrays will do too."""
    return pivot + carried, abs(ratio) ** 0.5 * abs(pivot), ratio * pivot.real


def pivot_from(step_length: complex) -> complex:
    """Its inverse. A complex division by zero in the solver gives inf + nan j, which stands for a pivot of zero."""
    return 0.0 if abs(step_length) == inf else 1 / step_length if step_length else nan


class ConjugateGradient(LanczosWithVectors):
    def __init__(
        self,
        sink: StepSink,
        symmetry: SymmetryTest,
        length: int,
        *,
        size: int | None = None,
        either_sign: bool = False,
    ) -> None:
        """``either_sign`` is for a solver that accepts a negative definite system: only a change of sign is a fault."""
        super().__init__(sink, symmetry, length, size=size)
        self._sign = 0.0 if either_sign else 1.0  # of p^H A p
        self.rho = self._carried = 0.0

    def begin(self, rho: float, z: Array) -> None:
        """With the first residual."""
        self.rho = rho
        if rho < 0 < self._sign:
            self._sink.found_indefinite(rho, inner_product=True)
        self.start(z, _scale(rho))

    def iterate(self, pivot: complex, rho: float | None, z: Array, r: Array, residual: float) -> None:
        """Record one iteration, from the new residual. ``rho`` is None if the solver ended before it made z."""
        if (step := self.coefficients(pivot, rho, residual)) is not None:
            self.extend(step[0], step[1], z, r, step[2], residual)

    def coefficients(self, pivot: complex, rho: float | None, residual: float) -> tuple[complex, float, float] | None:
        """Alpha, beta and the scale of z; or None for an iteration with no angle, which is then recorded here."""
        sink, previous = self._sink, self.rho
        curvature, ratio = pivot.real * previous, nan if not previous else 0.0 if rho is None else rho / previous
        if curvature == 0 or curvature * self._sign < 0:
            sink.found_indefinite(-abs(curvature), inner_product=False)
        self._sign, self.rho = self._sign or copysign(1.0, curvature), previous if rho is None else rho
        alpha, beta, carried = lanczos_coefficients(pivot, ratio, self._carried)
        if not abs(alpha) + abs(ratio) < inf:
            sink.step(nan, nan, flags=NON_FINITE)
            return None
        self._carried = carried
        if rho is not None and ratio >= 0:
            return alpha, beta, _scale(rho)
        if rho is not None:
            sink.found_indefinite(min(rho, previous), inner_product=True)
        sink.step(nan, nan, alpha=alpha.real, residual=residual)
        return None

    def raw_step(self, pivot: float, rho: float, z: Array, r: Array, push: Push) -> tuple[float, ...] | None:
        """Alpha, beta, the loss and sqrt(rho), for `steps`; or None, with nothing changed, if anything is amiss."""
        alpha, beta, carried = lanczos_coefficients(pivot, rho / self.rho, self._carried)
        if not (rho > 0 and pivot > 0 and beta > 0 and alpha + beta + carried < inf):
            return None
        norm = rho**0.5
        loss = push(z, r, rho**-0.5, alpha / beta)
        self.rho, self._carried = rho, carried
        return alpha, beta, loss, norm


def _scale(rho: float) -> float:
    return float(abs(rho) ** -0.5) if rho else 0.0
