"""Turn a solver's coefficients and vectors into steps. Nothing here knows which solver it serves."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..conditioning.arrays import Array, in_double, spectral_norm
from ..conditioning.quiet import quietly
from ..conditioning.space import Space
from ..processes.basis.tracker import BasisTracker
from ..processes.kernels import Kernels
from ..processes.loss import thinning
from ..processes.loss.sketch import Copies, Memory, Push, Sketch, ThinnedSketch
from ..records import FULL_FORMULA, REORTHOGONALIZE
from .recorder import Recorder

nan = math.nan
SYMMETRY_STEPS = 6  # a lack of symmetry shows at once, while the basis is still orthogonal
_CALM = 1e4  # after a step with a larger csc(theta), the vectors are not even locally orthogonal


class LossGauge:
    """The loss of orthogonality of one sequence of unit vectors, by the estimator that the user chose."""

    def __init__(self, recorder: Recorder, length: int) -> None:
        self._recorder = recorder
        self._memory: Memory | None = None
        if (choice := recorder.orthogonality) != "off":
            record = recorder.record
            if choice == "auto" and length > thinning.LONG:
                self._memory = ThinnedSketch(length, record.dtype, record.precision.lost)
            else:
                self._memory = Copies() if choice == "exact" else Sketch(length, record.dtype)
            recorder.record.estimator = self._memory.name

    def push(self, vector: Array, dual: Array, scale: float, csc_theta: float = 1.0) -> float:
        """The loss of the unit vector ``scale * vector``, which is then remembered. ``dual`` is M times ``vector``."""
        memory = self._memory
        if memory is None:
            return nan
        loss = memory.push(vector, dual, scale, csc_theta)
        if type(memory) is Copies and self._recorder.record.method != "golub-kahan":
            self._recorder.keep_cosines(memory.cosines)
        return loss

    def read_last(self) -> None:
        """A cycle's loss is at its worst at its end, so read it there. The last step's vector must be unchanged."""
        if isinstance(self._memory, ThinnedSketch) and (loss := self._memory.read_skipped()) is not None:
            self._recorder.amend("orthogonality_loss", loss)

    @property
    def is_thinned(self) -> bool:
        return isinstance(self._memory, ThinnedSketch)

    def raw_push(self) -> Push | None:
        """A `push` that gives no NumPy warning and needs no record; None where the exact loss is wanted."""
        if (memory := self._memory) is None:
            return lambda vector, dual, scale, csc_theta: nan
        return (memory.raw_push() or partial(quietly, memory.push)) if isinstance(memory, Sketch) else None

    def shortcut(self) -> Push:
        """`push`, with one call less where that can be."""
        return self._memory.push if isinstance(self._memory, Sketch) else self.push

    def add(self, vector: Array, scale: float = 1.0) -> None:
        if self._memory is not None:
            self._memory.add(vector, scale)

    def restart(self, kept: Iterable[Array]) -> None:
        if self._memory is not None:
            self._memory.clear()
            for vector in kept:
                self._memory.add(vector)


class ThreeTermFeed:
    """Lanczos steps. With two lengths, Golub-Kahan half-steps: Lanczos on [[0, A], [A^H, 0]]."""

    def __init__(self, recorder: Recorder, suspect: Callable[[float, int], None], *lengths: int) -> None:
        self._recorder, self._suspect = recorder, suspect
        self._gauges = [LossGauge(recorder, length) for length in lengths]
        self._pushes = [gauge.shortcut() for gauge in self._gauges]
        self._kernels = [Kernels(length, recorder.record.dtype) for length in lengths]
        self._sides = len(lengths)
        self._recent: deque[Array] = deque(maxlen=2)
        self._operator_norm = 0.0
        # Copies of long vectors would cost as much as the whole thinned sketch.
        self._copies = not all(gauge.is_thinned for gauge in self._gauges)
        # Golub-Kahan's coefficients are real, so it works for an operator that is linear over the reals alone, such
        # as a real FFT. Then only the real parts of inner products must vanish, and the sketch does not show those.
        self._real_parts = self._sides == 2 and "complex" in recorder.record.dtype
        self._copies |= self._real_parts

    def start(self, vector: Array, scale: float = 1.0) -> None:
        if self._recorder.count:
            self._gauges[0].restart(())
        self._gauges[0].add(vector, scale)
        self._recent.clear()
        if not self._recorder.count and self._copies:
            self._recent.append(vector * scale)

    def step(self, alpha: complex, beta: float, vector: Array, dual: Array, scale: float, residual: float) -> None:
        """The step made the unit vector ``scale * vector``, and ``dual`` is the inner product's M times it."""
        recorder, loss = self._recorder, nan
        side = (recorder.count + 1) % self._sides
        if 0 < scale < math.inf:
            loss = self._pushes[side](vector, dual, scale, recorder.next_csc(abs(alpha), beta))
            if self._recent:
                self._check_symmetry(alpha, beta, vector, dual, scale, self._kernels[side])
            elif recorder.count <= self._sides and not self._copies:
                self._check_symmetry_by_loss(alpha, beta, loss)
        else:
            self._recent.clear()
        if self._sides == 2:
            recorder.width = (recorder.count + 1) // 2 - 1
        recorder.lanczos(alpha.real, beta, loss, residual)

    def raw_pushes(self) -> list[Push] | None:
        """Once the first steps have been checked for symmetry, all that a step needs of its vector, for each side."""
        if self._recent or "complex" in self._recorder.record.dtype:
            return None
        pushes = [push for gauge in self._gauges if (push := gauge.raw_push()) is not None]
        return pushes if len(pushes) == self._sides else None

    def read_last(self) -> None:
        """See `LossGauge.read_last`."""
        record = self._recorder.record
        if record.steps and 0 < record.value(record.steps - 1, "beta") < math.inf:
            self._gauges[record.steps % self._sides].read_last()

    def _check_symmetry_by_loss(self, alpha: complex, beta: float, loss: float) -> None:
        """So early each sum of the sketch holds one vector, so the loss is what `_check_symmetry` measures."""
        self._operator_norm = max(self._operator_norm, abs(alpha), beta)
        if not self._recorder.count or self._recorder.record.value(self._recorder.count - 1, "csc_theta") < _CALM:
            self._suspect(
                max(abs(alpha.imag), beta * loss) / (self._operator_norm or math.inf), self._recorder.count + 1
            )

    def _check_symmetry(
        self, alpha: complex, beta: float, vector: Array, dual: Array, scale: float, kernels: Kernels
    ) -> None:
        """The recurrence leaves the new vector orthogonal to the last but one only if A is Hermitian."""
        self._operator_norm = max(self._operator_norm, abs(alpha), beta)
        mismatch = abs(alpha.imag)
        if len(self._recent) == 2:
            overlap = kernels.dot(self._recent[0], dual)
            mismatch = max(mismatch, beta * scale * abs(overlap.real if self._real_parts else overlap))
        step = self._recorder.count + 1
        if self._operator_norm:
            self._suspect(mismatch / self._operator_norm, step)
        # Past a tiny angle the vectors are not even locally orthogonal, whatever the operator.
        if step >= SYMMETRY_STEPS or beta * self._recorder.record.precision.ill_conditioned < self._operator_norm:
            self._recent.clear()
        else:  # fresh memory costs more than the arithmetic, so write over the vector that is done with
            spare = self._recent[0] if len(self._recent) == 2 and self._recent[0].dtype == vector.dtype else None
            self._recent.append(np.multiply(vector, scale, out=spare))


class OnePassFeed:
    """Arnoldi steps of a solver that makes one pass of Gram-Schmidt, and so may lose orthogonality."""

    def __init__(self, recorder: Recorder, length: int) -> None:
        self._recorder, self._length = recorder, length
        self._gauge = LossGauge(recorder, length)
        self._tracker: BasisTracker | None = None
        self._has_vector = False
        # The solver's residual norm is too large by about loss^2 / 2.
        self._doubtful = max(1e-4, 10 * recorder.record.precision.lost)

    def read_last(self) -> None:
        """See `LossGauge.read_last`."""
        if self._has_vector:
            self._gauge.read_last()

    def start(self, vectors: Iterable[Array]) -> None:
        self.read_last()
        self._recorder.restart()
        self._gauge.restart(vectors)
        self._tracker = None

    def step(
        self,
        column: Array,
        vector: Array | None,
        basis: Callable[[], Array],
        *,
        length: float | None = None,
        residual: float = nan,
        deflated: Array | tuple[()] = (),
    ) -> None:
        """``vector`` is the new unit vector, if any, and ``basis`` gives the earlier ones as columns.

        ``deflated`` holds the coefficients on any recycled vectors, which lead the basis.
        """
        recorder = self._recorder
        beta, loss = float(abs(column[-1])), nan
        self._has_vector = vector is not None
        if vector is not None:
            loss = self._gauge.push(vector, vector, 1.0, (length or abs(column[-2])) / beta if beta else math.inf)
        if loss > self._doubtful and self._tracker is None:
            self._tracker = BasisTracker(Space(), self._length, recorder.record.precision.orthonormal)
        seen = None
        if vector is not None and self._tracker is not None:
            seen = self._tracker.measure(in_double(basis()), in_double(vector)[:, None])
        if seen is None or not beta:
            recorder.arnoldi(column, loss, residual, length)
            return
        # b = V h + beta v, so the true projection of b follows from that of v.
        solution = beta * seen.coefficients + np.concatenate([deflated, column[:-1]])
        amplification = seen.csc_theta / beta
        csc = max(1.0, (spectral_norm(column) if length is None else length) * amplification)
        condition = math.hypot(seen.kappa, seen.basis_norm * float(np.linalg.norm(solution)) * amplification)
        recorder.record.hessenberg[recorder.count] = column
        recorder.step(
            csc,
            csc if seen.orthonormal else max(csc, condition),
            kappa=seen.kappa,
            loss=loss,
            residual=residual,
            alpha=float(column[-2].real),
            beta=beta,
            flags=FULL_FORMULA * (not seen.orthonormal) | REORTHOGONALIZE,
        )
