"""Hold a live loop's steps against what they must satisfy: Lanczos's symmetry, and the equation of a projection.

Both tests need copies of a step's vectors, so they are made in the first few steps, where such faults show.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...conditioning.arrays import Array, spectral_norm
from ...conditioning.space import Space
from ...processes.basis.borrowed import Borrowed
from ...processes.basis.tracker import Change, Measurement
from ...processes.kernels import is_long
from ...processes.symmetry import SYMMETRY_STEPS, SymmetryTest
from ...recording.checks.slips import SlipCheck
from ...recording.recorder import Recorder
from ...records import Fact
from ...verification.results import Mistake, Slip
from ...verification.slips import wrong_direction
from .operator.products import are_units

_PAIR = 2  # Lanczos projects on two vectors, and may drop the older one before it shows the next
_MARGIN = 10.0  # a defect of the vectors can pass for a lack of symmetry a few times as large


@dataclass(slots=True)
class _Held:
    """A step whose new vector is not known yet."""

    number: int
    seen: Measurement
    vector: Array
    basis: Array | None  # a copy, if it is narrow and its vectors are short
    coefficients_before: Array  # of the step before


class Identities:
    """For one run."""

    def __init__(self, space: Space, recorder: Recorder, *, may_rename: bool, from_operator: bool) -> None:
        self._space, self._recorder, self._precision = space, recorder, recorder.record.precision
        self._may_rename, self._from_operator = may_rename, from_operator
        self._products = from_operator  # whether each vector is sure to be A times the newest column, whole
        self._symmetry, self._slips = SymmetryTest(recorder), SlipCheck(recorder)
        self.tests_slips = True
        self._until, self._may_resume = SYMMETRY_STEPS, True
        self._held: _Held | None = None
        self._previous: Measurement | None = None
        self._gain = self._inexact = self._amplified = 0.0
        self._mismatches: list[tuple[float, int]] = []  # with their steps; they count once the loop proves Lanczos
        self._suspect: tuple[Slip, float, float, int] | None = None
        self._own_beta = math.nan  # what the loop divided by at the last step

    def restart(self) -> None:
        self._held = self._previous = None

    def test(self, basis: Array, vector: Array, result: Array | None, seen: Measurement) -> None:
        """For the step about to be recorded, which projects a single vector."""
        held, previous, record = self._held, self._previous, self._recorder.record
        self._held, self._previous = None, seen
        is_krylov = record.method != "gram-schmidt" or self._may_rename
        self._gain = max(self._gain * is_krylov, seen.vector_norm)
        early = self._recorder.count < self._until
        count, grew = len(seen.column_norms), seen.change is Change.GREW
        # There is one new column, and the loop has not corrected the earlier ones.
        follows = len(seen.fresh) == 1 and (count <= max(_PAIR, seen.first_measured + 1) or not grew)
        if follows and (record.method == "lanczos" or self._may_rename):
            if early:
                self._test_symmetry(basis, seen, held)
            elif self._may_resume and previous is not None and record.method == "lanczos":
                self._look_for_late_asymmetry(seen, previous)
        if held is not None and follows and not held.seen.has_result and (held.basis is not None or grew):
            new = basis[:, seen.fresh[0] : seen.fresh[0] + 1]
            self._test_projection(held, basis[:, :-1] if held.basis is None else held.basis, new, is_result=False)
        if previous is not None:
            self._amplified = max(self._amplified, self._amplification(previous))
        held, before = None, seen.coefficients[:0] if previous is None else previous.coefficients
        lost = self._precision.lost
        if result is not None and seen.has_result and count and (early or np.abs(seen.cosines[:, -1]).max() > lost):
            step = _Held(self._recorder.count + 1, seen, vector, None, before)
            self._test_projection(step, basis, result, is_result=True)
        if early:
            self._settle()
        if self._recorder.count + 1 < self._until:
            narrow = 0 < count <= _PAIR and not seen.has_result and not is_long(record.size or 0)
            self._held = _Held(self._recorder.count + 1, seen, vector.copy(), basis.copy() if narrow else None, before)

    def test_block(self, seen: Measurement) -> None:
        """V^H A V must be Hermitian for the first block V, which no slip of the loop has touched."""
        self.restart()
        if not self._recorder.count and seen.block is not None and len(seen.column_norms) == len(seen.block.triangle):
            width, norms = len(seen.column_norms), np.array(seen.column_norms)
            projected = seen.cosines[:, width : 2 * width] @ seen.block.triangle / norms
            self._symmetry.saw_gain(spectral_norm(seen.block.triangle / norms))
            self._mismatches.append((float(np.abs(projected - projected.conj().T).max()), 1))
        self._settle_symmetry()

    def _amplification(self, seen: Measurement) -> float:
        return max(self._gain, seen.vector_norm) / seen.residual_norm if seen.residual_norm else math.inf

    def _test_symmetry(self, basis: Array, seen: Measurement, held: _Held | None) -> None:
        """<v, A v> must be real, and <u, A v> must equal <A u, v>, however the loop made u and v."""
        precision, newest, norms = self._precision, seen.fresh[0], seen.column_norms
        if not self._products:
            # A loop may show A v less a multiple of u, or another vector by mistake. Then only good vectors will do.
            last = 0.0 if held is None else self._amplification(held.seen)
            defect = max(precision.eps * max(self._amplified, last), seen.largest_cosine, *(abs(n - 1) for n in norms))
            if _MARGIN * defect > precision.lost or self._slips.spoilt or self._suspect:
                return
            if seen.csc_theta >= precision.breakdown and held is not None:
                return
        mismatch, gain = abs(seen.inner_products[newest].imag) / norms[newest], seen.vector_norm / norms[newest]
        if held is not None and len(norms) > 1:
            above = seen.inner_products[newest - 1] / norms[newest]
            below = (
                self._space.gram(basis[:, newest : newest + 1], held.vector)[0, 0] / norms[newest] / norms[newest - 1]
            )
            gap = abs(above - below.conjugate())
            self._products |= bool(gap < precision.lost * abs(below))
            mismatch = max(mismatch, gap if self._products else min(gap, abs(above)))
        self._symmetry.saw_gain(gain)
        self._mismatches.append((float(mismatch), self._recorder.count + 1))
        self._settle_symmetry()

    def _look_for_late_asymmetry(self, seen: Measurement, previous: Measurement) -> None:
        """The first vectors may not touch it. If a coefficient fails to repeat the last beta, test a few more steps."""
        if self._products and len(seen.column_norms) > 1 and seen.largest_cosine**2 < self._precision.orthonormal:
            newest = seen.fresh[0]
            above = abs(seen.inner_products[newest - 1]) / seen.column_norms[newest]
            gap = abs(above - previous.residual_norm / seen.column_norms[newest - 1])
            if gap > self._precision.lost * self._gain:
                self._until, self._may_resume = self._recorder.count + SYMMETRY_STEPS, False
                self.tests_slips = False

    def _settle_symmetry(self) -> None:
        """Until the loop has proved to be Lanczos, a lack of symmetry is no fault."""
        while self._mismatches and self._recorder.record.method == "lanczos":
            mismatch, step = self._mismatches.pop(0)
            self._symmetry.compare(mismatch, step=step)
            self._inexact = max(self._inexact, mismatch / self._gain if self._gain else 0.0)

    def _settle(self) -> None:
        """Charge a slip that waited to see whether the loop is Lanczos, which is right to drop an imaginary part."""
        self._settle_symmetry()
        if self._suspect is not None and (self._recorder.count > 1 or self._recorder.record.method == "lanczos"):
            suspect, self._suspect = self._suspect, None
            self._charge(*suspect)

    def _charge(self, slip: Slip, amplification: float, loss: float, step: int) -> None:
        if Fact.ASYMMETRY not in self._recorder.record.evidence:
            self._slips.judge(slip.error, lambda _: slip, amplification, loss, step)

    def _test_projection(self, step: _Held, basis: Array, new: Array, *, is_result: bool) -> None:
        """``new`` is what the loop made of the step's vector. No more of the basis may be left in it than rounding."""
        seen, space, record, check = step.seen, self._space, self._recorder.record, self._slips
        norms = np.array(seen.column_norms)
        if (
            not self.tests_slips
            or check.spoilt
            or Fact.ASYMMETRY in record.evidence
            or len(norms) != basis.shape[1]
            or not len(norms)
        ):
            return
        if is_result:
            cosines = seen.cosines[:, -1]
        else:
            cosines = space.gram(basis, new)[:, 0] / norms / space.norms(new)[0]
            change = spectral_norm(np.abs(cosines) - np.abs(seen.inner_products) / seen.vector_norm)
            if change <= self._precision.lost and not self._from_operator:
                return  # a power basis takes in the vector itself, and was never meant to be orthogonal
        if self._may_rename and record.method != "lanczos" and step.number == len(norms) <= _PAIR:
            self._recognize_lanczos(seen, basis, cosines)
        if Fact.ASYMMETRY in record.evidence:
            return
        units = are_units(norms, self._precision)
        loss = len(norms) * (seen.largest_cosine + units * float(np.abs(norms - 1).max()))
        loss += self._inexact + self._precision.eps * self._amplified
        amplification = self._amplification(seen)
        if not check.exceeds(float(np.abs(cosines).max()), amplification, loss):
            return
        basis, vector, new = (
            np.asarray(each) if isinstance(each, Borrowed) else each for each in (basis, step.vector, new)
        )
        index = step.number - 1 + (record.call.given_columns or 0)
        first = max(0, index - len(norms)) if not self._recorder.cycle else 0
        slip = wrong_direction(space, basis, vector, new, check.closeness, first=first, nearby=step.coefficients_before)
        if slip.value is None and slip.mistake is None:
            self.tests_slips = False  # the loop's vectors do not come from those that it shows
        elif not units and slip.mistake in (None, Mistake.CONJUGATE_MISSING, Mistake.INDEX):
            # These names also fit <v, w> in place of <v, w> / <v, v>: the loop took v for a unit vector.
            column = int(np.argmin([are_units([norm], self._precision) for norm in norms]))
            made_at = step.number - len(norms) + column
            beta = record.value(made_at - 1, "beta") if made_at > 0 else math.nan
            check.norm(space, basis[:, column : column + 1], first + column, beta=beta, step=max(1, made_at))
        elif slip.mistake is Mistake.IMAGINARY_DROPPED and self._may_rename and step.number == 1:
            self._suspect = slip, amplification, loss, step.number
        else:
            self._charge(slip, amplification, loss, step.number)

    def _recognize_lanczos(self, seen: Measurement, basis: Array, cosines: Array) -> None:
        """It is Lanczos if its second step subtracts the first vector times the norm that its first step found."""
        norms = np.array(seen.column_norms)
        kept = np.linalg.lstsq(self._space.gram(basis, basis) / np.outer(norms, norms), cosines, rcond=None)[0]
        beta = seen.residual_norm / np.sqrt(1 - np.vdot(cosines, kept).real)
        used = seen.coefficients * norms - kept * beta
        if len(used) == _PAIR and abs(used[0] - self._own_beta) <= self._precision.lost * self._own_beta:
            self._recorder.record.method = "lanczos"
            self._settle_symmetry()
        self._own_beta = float(beta)
