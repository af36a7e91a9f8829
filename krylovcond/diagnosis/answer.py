"""What is known of a solve's answer. Every rule's severity follows from it."""

import math

import numpy as np

from ..records import Record, Severity, Sign
from ..records.catalogue import Stopping

SHORTFALL = 100.0  # times the tolerance: a solver that misses it by this much has given a wrong answer
_NEGLIGIBLE = 1e-9  # a residual below this is no wrong answer, whatever was asked for


_TESTS = {
    "absolute": "-{}eps_conv_abs, which bounds the residual itself",
    "matrix norm": "-{}eps_conv_norm, which is relative to the norm of the matrix",
    "initial residual": "-{}ksp_converged_use_initial_residual_norm, which is relative to the first residual",
    "least initial residual": "-{}ksp_converged_use_min_initial_residual_norm, which is relative to the smaller of "
    "b and the first residual",
}


def failed(record: Record) -> bool:
    """Whether the solver gave up. A linear solve that raised was most likely ended by its callback."""
    return record.outcome == "not converged" or (record.outcome == "raised" and record.purpose == "eigen")


def tolerance(record: Record) -> float:
    """The relative one that was asked for, or NaN."""
    settings = record.settings
    if record.entry.stopping is Stopping.LEAST_SQUARES:
        return max(settings.atol or 0.0, settings.btol or 0.0)
    asked = settings.rtol if record.purpose == "linear" else settings.tol
    if asked is not None and Sign.TOLERANCE_SCALE in record.evidence:
        return asked * record.seen(Sign.TOLERANCE_SCALE)
    return math.nan if asked is None else asked


def name_the_test(record: Record) -> str:
    """A sentence on the stopping test, where the call has replaced the solver's usual one."""
    if (words := _TESTS.get(record.settings.test or "")) is None:
        return ""
    first = record.seen(Sign.FIRST_RESIDUAL)
    scaled = f", and so rtol stands for {tolerance(record):.2g} of ||b||" * (first >= 0)
    return f" The test in force is {words.format(record.settings.prefix or '')}{scaled}."


def achieved(record: Record) -> float:
    """A linear solve's relative residual: the true one where that was checked, or else the solver's own, or NaN."""
    return record.seen(Sign.TRUE_RESIDUAL if Sign.TRUE_RESIDUAL in record.evidence else Sign.RELATIVE_RESIDUAL)


def reducible_limit(record: Record) -> float:
    """Least squares tests are relative to ||A|| ||x|| and ||A|| ||r||, so a sound answer is well above them."""
    asked = max(tolerance(record), record.precision.eps)
    return min(10 * math.sqrt(asked), max(0.1, 10 * asked))


def falls_short(record: Record) -> bool:
    """Whether the answer was measured, and is far from what was asked for."""
    precision, asked, stopping = record.precision, tolerance(record), record.entry.stopping
    if stopping is Stopping.LEAST_SQUARES:
        return record.seen(Sign.REDUCIBLE) > reducible_limit(record)
    if record.purpose == "linear":
        return achieved(record) >= min(max(SHORTFALL * asked, precision.orthonormal, _NEGLIGIBLE), max(0.1, 10 * asked))
    if stopping is Stopping.ABSOLUTE_RESIDUAL or too_loose(record):
        return too_loose(record)
    return record.seen(Sign.PAIR_RESIDUAL) > max(precision.lost * 10, SHORTFALL * asked)


def too_loose(record: Record) -> bool:
    """Whether a tolerance that is not relative to the eigenvalues has left them no digit."""
    # A tolerance that the caller chose says what the caller needs, unless it leaves no digit at all.
    loose = record.seen(Sign.LOOSE_RESIDUAL) > (0.1 if tolerance(record) > 0 else 0.01)
    # A value that is truly zero has no digits to compare with.
    return loose and record.seen(Sign.PAIR_RESIDUAL) > 1e-4


def confirmed(record: Record) -> bool:
    """Whether a check of the residual itself found no fault."""
    checked = record.evidence.keys() & {Sign.TRUE_RESIDUAL, Sign.REDUCIBLE, Sign.PAIR_RESIDUAL}
    return bool(checked) and not failed(record) and not falls_short(record)


def has_real_values(record: Record) -> bool:
    """Whether complex Arnoldi converged to real values, on an operator that may be linear over the reals only.

    Arnoldi needs no symmetry. Where such an operator has misled it, its values have left the real axis.
    """
    may_be_real_linear = record.settings.culprit is None or Sign.REAL_LINEAR in record.evidence
    return may_be_real_linear and record.seen(Sign.OFF_THE_AXIS) < record.precision.orthonormal


def at_stake(record: Record) -> bool:
    """Whether the caller is left without the answer that was asked for."""
    return failed(record) or (record.outcome == "converged" and falls_short(record))


def if_at_stake(record: Record, severity: Severity = "warning") -> Severity:
    return severity if at_stake(record) else "info"


def badness(record: Record) -> float:
    """How far off the answer is known to be, for ranking the runs of one call site; -1 if nothing is known."""
    evidence = record.evidence
    if record.purpose == "basis":
        size = float(np.fmax.reduce(record.column("orthogonality_loss"), initial=math.nan))
    elif record.purpose == "eigen":
        sizes = [record.seen(sign) for sign in (Sign.PAIR_RESIDUAL, Sign.VECTOR_COSINE)]
        if record.outcome == "not converged" and record.settings.block is None:
            sizes.append(1 + 1 / (1 + abs(record.seen(Sign.CONVERGED_PAIRS))))
        size = float(np.fmax.reduce([*sizes, 1.0 if Sign.MISSED in evidence else math.nan]))
    elif Sign.REDUCIBLE in evidence:  # the rest of a least squares residual is no error
        size = record.seen(Sign.REDUCIBLE)
    elif Sign.TRUE_RESIDUAL in evidence or Sign.RELATIVE_RESIDUAL in evidence:
        size = math.inf if math.isnan(reached := achieved(record)) else reached
    else:
        size = record.value(record.steps - 1, "residual") if record.steps else math.nan
    return -1.0 if math.isnan(size) else size
