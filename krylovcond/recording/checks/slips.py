"""Hold the steps of a user's loop against what rounding explains, and record the slips."""

import math
from collections.abc import Callable

from ...conditioning.arrays import Array, in_double
from ...conditioning.space import Space
from ...diagnosis import thresholds
from ...records import Evidence, Fact
from ...verification.results import Slip
from ...verification.slips import wrong_norm
from ..recorder import Recorder


class SlipCheck:
    """For one run. A live hook screens each step with `exceeds`, and calls `norm` or `judge` on a suspect.

    ``loss`` is ||I - V^H V|| before the step, plus any relative error of the products. ``amplification`` is s / beta,
    where beta is the norm of the true residual, and s that of the column or the largest ||A v|| of the run.
    ``step`` counts from 1, and is by default the one about to be recorded. Vectors are single columns.
    """

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self.evidence = recorder, recorder.record.evidence

    @property
    def spoilt(self) -> bool:
        """Whether a vector was wrong. Nothing after that can be tested."""
        return Fact.NOT_NORMALIZED in self.evidence or Fact.WRONG_PROJECTION in self.evidence

    @property
    def closeness(self) -> float:
        """For the functions of `verification.slips`."""
        return thresholds.slip_match(self._recorder.precision)

    def exceeds(self, error: float, amplification: float = 1.0, loss: float = 0.0) -> bool:
        """Whether a relative error, such as a new vector's loss of orthogonality, is too large for rounding."""
        level = thresholds.slip_level(self._recorder.precision, amplification, loss)
        return math.isfinite(amplification + loss) and level < min(error, 1.0)  # at 1, rounding explains anything

    def drift(self, error: float, amplification: float, loss: float) -> float:
        """What to add to ``loss`` at later steps, for a direction's error that the loss does not account for.

        An error that grows out of rounding step by step, as in a basis that was repaired afterwards, is no slip.
        """
        return thresholds.SLIP_GROWTH * max(0.0, error / amplification - loss)

    def judge(
        self,
        error: float,
        describe: Callable[[float], Slip],
        amplification: float = 1.0,
        loss: float = 0.0,
        step: int | None = None,
    ) -> bool:
        """Record a slip if ``error`` is one, and say so. ``describe`` is a function of `verification.slips`."""
        if self.spoilt or not self.exceeds(error, amplification, loss):
            return False
        recorder, precision = self._recorder, self._recorder.precision
        slip, step = describe(self.closeness), recorder.count + 1 if step is None else step
        if Fact.SLIP_ROUNDING not in self.evidence:
            details: dict[str, float | None] = {
                Fact.SLIP_ROUNDING: amplification * (precision.eps + loss),
                Fact.SLIP_VECTOR: slip.vector,
                Fact.SLIP_OTHER: slip.other,
                Fact.SLIP_COSINE: slip.cosine,
            }
            if slip.value is not None and slip.right is not None:
                details |= {Fact.SLIP_VALUE: slip.value.real, Fact.SLIP_VALUE_IMAGINARY: slip.value.imag}
                details |= {Fact.SLIP_RIGHT: slip.right.real, Fact.SLIP_RIGHT_IMAGINARY: slip.right.imag}
            if slip.mistake is not None:
                details[slip.mistake.value] = 0.0
            self.evidence |= {Fact(key): Evidence(step, float(x)) for key, x in details.items() if x is not None}
        recorder.record_first(Fact(slip.code), slip.error, step)
        recorder.defers |= self.spoilt  # later bad steps are symptoms, and get no warning of their own
        return True

    def norm(self, space: Space, result: Array, index: int, *, beta: float = math.nan, step: int | None = None) -> bool:
        """Test that basis vector ``index``, counted from 0, is a unit vector. Its true residual had norm ``beta``."""
        error = abs(float(space.norms(in_double(result))[0]) - 1)
        return self.judge(error, lambda close: wrong_norm(space, result, index, close, beta=beta), step=step)
