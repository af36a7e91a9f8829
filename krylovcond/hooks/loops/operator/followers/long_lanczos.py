"""Follow Lanczos on long unit vectors in one pass over memory a step."""

import math
from functools import partial

import numpy as np

from .....conditioning.arrays import Array, in_double
from .....conditioning.formula import step_condition
from .....conditioning.space import Space
from .....processes.basis.tracker import BasisTracker
from .....processes.kernels import Kernels, is_long
from .....processes.loss.estimator import LossEstimator
from .....processes.symmetry import SYMMETRY_STEPS, SymmetryTest
from .....recording.recorder import Recorder
from .....records import FULL_FORMULA, NON_FINITE, REORTHOGONALIZE, Fact
from ..products import IMPLIED, PARALLEL, Departures, Product, are_units, least_cosine

nan = math.nan


class LongLanczos:
    """Once A has proved Hermitian, <x, A v> = <A x, v> links an input to the last product with no copy of that."""

    def __init__(self, recorder: Recorder, first: Product, *, implied: bool) -> None:
        """``implied`` inputs are CG's."""
        self._recorder, self._precision, self._implied = recorder, recorder.record.precision, implied
        self._dtype = np.result_type(first.x, first.y, np.float32)
        self._kernels = Kernels(len(first.x), self._dtype)
        # Pythagoras must leave four digits of the sine in single precision, and eleven in double.
        self._least_sine_squared = max(1e-4, 1e4 * float(np.finfo(self._dtype).eps))
        self._least_square = float(np.finfo(self._dtype).tiny) ** 0.5
        self._loss, self._symmetry = LossEstimator(recorder, len(first.x), self._dtype), SymmetryTest(recorder)
        self._tracker: BasisTracker | None = None
        self._previous: Array | None = None
        self._residual: Array | None = None
        self._alpha: complex | None = None  # if the residual lacks only this multiple of the last input
        self._until, self._may_resume = SYMMETRY_STEPS, True
        self._previous_square, self._steps, self._lost = 1.0, 0, False
        self._beta = self._csc = 0.0
        self._departures = Departures(self._precision)
        recorder.catch_up()
        recorder.restart()
        x, y = self._vectors(first)
        xx, xy, yy = self._kernels.dots((x, x), (x, y), (y, y))
        self._record(x, y, xx, xy, yy, 0.0, 0.0)

    @staticmethod
    def suits(space: Space, recorder: Recorder, first: Product) -> bool:
        length, width = first.x.shape
        if (
            not is_long(length)
            or width > 1
            or not space.euclidean
            or space.comm is not None
            or space.device is not None
        ):
            return False
        if recorder.record.method != "lanczos" or recorder.orthogonality == "exact":
            return False
        dtype = np.result_type(first.x, first.y, np.float32)
        if dtype.char not in "fdFD":
            return False
        return are_units([Kernels(length, dtype).norm(first.x[:, 0])], recorder.record.precision)

    def extend(self, product: Product, *, adjacent: bool) -> bool:
        previous, lost = self._previous, self._precision.lost
        if previous is None or product.x.shape != (len(previous), 1) or not self._beta > 0:
            return False
        if not np.can_cast(np.result_type(product.x, product.y), self._dtype, "same_kind"):
            return False
        x, y = self._vectors(product)
        pairs = [(x, y), (previous, x), (x, x), (y, y), (previous, y)]  # two streams from memory are faster than one
        xy, overlap, xx, yy, above, *direct = self._kernels.dots(
            *pairs, *[(x, r) for r in [self._residual] if r is not None]
        )
        if not are_units([math.sqrt(xx.real)], self._precision):
            return False
        along = abs(direct[0] if direct else above) / self._beta / math.sqrt(xx.real)
        if not math.isfinite(along):  # the product is not finite, and its input is all there is to go by
            along = float(abs(overlap) < lost)
        rounding = 30 * self._precision.eps * self._csc
        least = least_cosine(self._precision, self._csc)
        # Reorthogonalizing takes out parts along vectors that are no longer held here.
        cleaned = adjacent and not self._implied and self._steps > 2 and along > 0.1 and abs(overlap) < lost
        if restarted := self._departures.is_restart(abs(along - 1), self._csc, self._steps) and cleaned:
            self._recorder.catch_up()
            self._recorder.restart()
            self._loss.restart([previous])
            self._recorder.width, self._lost = 1, False
        if self._steps > 1:
            least = min(least, IMPLIED if self._implied else PARALLEL)
        orthogonal = bool(direct) or abs(overlap) < max(lost**0.5, rounding)
        if not (restarted or (orthogonal and along < 2 - PARALLEL and (along > least or cleaned))):
            return False
        if direct and self._alpha is not None:
            self._symmetry.compare(abs(above - (direct[0] + self._alpha * overlap.conjugate()).conjugate()))
        if (
            abs(along - 1) > lost and self._may_resume and self._steps >= self._until
        ):  # the first vectors may not touch it
            self._until, self._may_resume = self._steps + SYMMETRY_STEPS, False
        self._record(x, y, xx, xy, yy, overlap, above)
        return True

    def _vectors(self, product: Product) -> tuple[Array, Array]:
        return self._kernels.prepared(product.x[:, 0]), self._kernels.prepared(product.preconditioned[:, 0])

    def _record(
        self, x: Array, y: Array, xx: complex, xy: complex, yy: complex, overlap: complex, above: complex
    ) -> None:
        self._remember(x)
        square, before, total = xx.real, self._previous_square, yy.real
        rest = 0.0
        if abs(overlap) < 0.1 and self._least_square < total < math.inf:
            determinant = square * before - abs(overlap) ** 2
            alpha = (before * xy - overlap.conjugate() * above) / determinant
            earlier = (square * above - overlap * xy) / determinant
            rest = total - (alpha.conjugate() * xy + earlier.conjugate() * above).real
        if rest > self._least_sine_squared * total:
            self._beta, self._csc = math.sqrt(rest), math.sqrt(total / rest)
            self._symmetry.saw_gain(math.sqrt(total))
            self._keep_residual(x, y, alpha, earlier)
            self._from_inner_products(alpha, earlier, square, abs(overlap))
        else:
            self._by_projecting(x, y)
        self._previous, self._previous_square = x, square
        self._steps += 1

    def _keep_residual(self, x: Array, y: Array, alpha: complex, earlier: complex) -> None:
        """While A is being tested keep A x - alpha x, which gives <A x, v> for any v. If A fails, keep the residual."""
        self._residual = self._alpha = None
        if self._steps < self._until:
            self._symmetry.compare(abs(alpha.imag))
        failed = Fact.ASYMMETRY in self._recorder.record.evidence
        if self._steps + 1 < self._until or failed:
            self._residual, self._alpha = y.copy(), None if failed else alpha
            self._kernels.add(self._residual, -alpha, x)
            if failed and self._previous is not None:
                self._kernels.add(self._residual, -earlier, self._previous)

    def _from_inner_products(self, alpha: complex, earlier: complex, square: float, overlap: float) -> None:
        before = square if self._previous is None else self._previous_square
        condition, kappa, flags = self._csc, 1.0, REORTHOGONALIZE * self._lost
        if max(abs(square - 1) / 2, abs(before - 1) / 2, overlap) > self._precision.orthonormal:
            middle, spread = (square + before) / 2, math.hypot((square - before) / 2, overlap)
            kappa, flags = math.sqrt((middle + spread) / (middle - spread)), flags | FULL_FORMULA
            leverage = math.sqrt(middle + spread) * math.hypot(abs(alpha), abs(earlier)) / self._beta
            condition = step_condition(condition, kappa, leverage)
        beta = self._beta / math.sqrt(square)
        self._recorder.step(self._csc, condition, kappa=kappa, alpha=alpha.real, beta=beta, flags=flags)

    def _by_projecting(self, x: Array, y: Array) -> None:
        """For a small angle, a poor basis or extreme sizes, where the inner products alone would mislead."""
        self._tracker = self._tracker or BasisTracker(Space(), len(x), self._precision.orthonormal)
        basis = in_double(np.array([x] if self._previous is None else [self._previous, x]).T)
        seen = self._tracker.measure(basis, in_double(y)[:, None], keep_residual=True)
        self._beta, self._residual = 0.0, None
        if seen is None or seen.residual is None:
            self._recorder.step(nan, nan, flags=NON_FINITE)
            return
        self._beta, self._csc = seen.residual_norm, seen.csc_theta
        self._symmetry.saw_gain(seen.vector_norm)
        self._residual = self._kernels.prepared(seen.residual[:, 0] * seen.vector_norm)
        self._alpha = seen.coefficients[0] if self._previous is None else None
        self._recorder.step(
            seen.csc_theta,
            seen.condition,
            kappa=seen.kappa,
            alpha=float(seen.coefficients[-1].real),
            beta=seen.residual_norm / seen.column_norms[-1],
            flags=FULL_FORMULA * (not seen.orthonormal) | REORTHOGONALIZE * self._lost,
        )

    def _remember(self, x: Array) -> None:
        """The input is what the step before made, so its loss belongs to that step."""
        loss = self._loss.push(x, x, 1.0, self._csc)
        if self._steps and not math.isnan(loss):
            self._lost = loss > self._precision.lost
            self._recorder.amend("orthogonality_loss", loss)
        self._recorder.pending = partial(self._loss.read_last, back=1) if self._steps else None
