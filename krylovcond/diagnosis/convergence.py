"""Rules for the residual history: stagnation and false_convergence."""

import math
from collections.abc import Iterator

import numpy as np

from ..records import Record, Severity, Sign
from .remedies import remedy
from .verdict import Verdict

_LEAST_STEPS = 50  # a shorter unrestarted solve is a smoother, or was cut off before it could tell
_STALLED = 0.9  # the second half of a stalled run removes under a tenth of the residual


def stagnation(record: Record) -> Iterator[Verdict]:
    if record.purpose == "eigen":
        if record.outcome == "not converged":
            text = f"The solver gave up after {record.steps} steps, before the wanted values had converged."
            yield Verdict("stagnation", "warning", record.steps, lambda: (text, remedy("stagnation", record)))
        return
    # A least squares residual levels off at its minimum, which is success.
    if record.outcome == "converged" or record.method == "golub-kahan" or record.steps < 2:
        return
    residuals = record.column("residual")
    restarted = record.value(record.steps - 1, "cycle") > 0
    if not np.isfinite(residuals[:-1]).all() or not (restarted or record.steps >= _LEAST_STEPS):
        return
    best = np.fmin.accumulate(residuals)
    if not best[-1] > _STALLED * best[(len(best) - 1) // 2]:
        return
    index = int((_STALLED * best < best[-1]).argmax())
    # Without an outcome, the plateau may be one that the solver was about to leave.
    severity: Severity = "warning" if record.outcome == "not converged" else "info"
    message = f"Step {index + 1}: the residual stays near {best[-1]:.3g} from here to step {record.steps}."
    advice = remedy("stagnation", record)
    if best[-1] < 1e3 * record.precision.eps * best[0]:
        message, advice = f"{message} That is the level of rounding.", "Loosen the tolerance."
    yield Verdict("stagnation", severity, index + 1, lambda: (message, advice))


def falls_short(record: Record) -> bool:
    """Whether a solve that reported success lacks both three and half of the digits that were asked for."""
    achieved, asked = record.evidence.get(Sign.RELATIVE_RESIDUAL), record.settings.rtol
    if record.outcome != "converged" or achieved is None or asked is None:
        return False
    asked = max(asked, record.precision.eps)
    return bool(achieved.value > min(max(1e3 * asked, math.sqrt(asked)), max(0.1, 10 * asked)))


def false_convergence(record: Record) -> Iterator[Verdict]:
    achieved, asked = record.evidence.get(Sign.RELATIVE_RESIDUAL), record.settings.rtol
    if record.outcome != "converged" or achieved is None or asked is None:
        return
    if achieved.value > 10 * max(asked, 100 * record.precision.eps):
        message = (
            f"Step {achieved.step}: the solver reported success at a relative residual of about "
            f"{achieved.value:.2g}, where rtol asked for {asked:.2g}."
        )
        severity: Severity = "warning" if falls_short(record) else "info"
        advice = remedy("false_convergence", record)
        yield Verdict("false_convergence", severity, achieved.step, lambda: (message, advice))
