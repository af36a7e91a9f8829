"""What is known of a solve's answer. Every rule's severity follows from it."""

import math

import numpy as np

from ..records import Fact, Record, Severity
from ..records.catalogue import Stopping
from . import thresholds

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
    """The tolerance that the caller asked for, as a relative residual; NaN if it is not known."""
    call = record.call
    if record.entry.stopping is Stopping.LEAST_SQUARES:
        return max(call.atol or 0.0, call.btol or 0.0)
    if (asked := call.rtol if record.purpose == "linear" else call.tol) is None:
        return math.nan
    for factor in record.evidence.keys() & {Fact.TOLERANCE_SCALE, Fact.FIRST_RESIDUAL}:
        asked *= record.seen(factor)
    return achieved(record) if call.tests_preconditioned and _small_error_explains_residual(record, asked) else asked


def _small_error_explains_residual(record: Record, asked: float) -> bool:
    """Whether the true residual is no larger than a relative error of ``asked`` in x would leave.

    A test of the preconditioned residual bounds the error, and such an error leaves up to ``asked`` * |A| |x|. A huge x
    would excuse any residual, so half the digits are required in any case.
    """
    reach = record.seen(Fact.ROUNDING_FLOOR) / record.precision.eps  # || |A| |x| || / ||b||
    allowed = min(thresholds.ERROR_TO_RESIDUAL * asked * reach, thresholds.half_the_digits(asked), thresholds.NO_DIGIT)
    noted = thresholds.NOTED_SHORTFALL * asked
    return record.outcome == "converged" and noted < record.seen(Fact.TRUE_RESIDUAL) < allowed


def at_end(record: Record) -> str:
    """How a message about the answer begins."""
    return f"Step {record.steps}: the" if record.steps else "The"


def name_the_test(record: Record) -> str:
    """A sentence on the stopping test, where the call has replaced the solver's usual one."""
    if (words := _TESTS.get(record.call.test or "")) is None:
        return ""
    first = record.seen(Fact.FIRST_RESIDUAL)
    scaled = f", and so rtol stands for {tolerance(record):.2g} of ||b||" * (first >= 0)
    return f" The test in force is {words.format(record.call.prefix or '')}{scaled}."


def achieved(record: Record) -> float:
    """A linear solve's relative residual: the true one where that was checked, or else the solver's own, or NaN."""
    return record.seen(Fact.TRUE_RESIDUAL if Fact.TRUE_RESIDUAL in record.evidence else Fact.RELATIVE_RESIDUAL)


def _useless_residual(asked: float) -> float:
    """A residual that leaves no digit, and is also well above the tolerance."""
    return max(thresholds.NO_DIGIT, thresholds.NOTED_SHORTFALL * asked)


def reducible_limit(record: Record) -> float:
    """The share of ||b|| that a better x may remove from a least squares residual before the answer counts as wrong.

    It is well above the tolerance, because the solver's tests are relative to ||A|| ||x|| and ||A|| ||r||.
    """
    asked = max(tolerance(record), record.precision.eps)
    return min(thresholds.half_the_digits(asked), _useless_residual(asked))


def falls_short(record: Record) -> bool:
    """Whether the answer was measured, and is far from what was asked for."""
    precision, asked, stopping = record.precision, tolerance(record), record.entry.stopping
    if stopping is Stopping.LEAST_SQUARES:
        return record.seen(Fact.REDUCIBLE) > reducible_limit(record)
    if record.purpose == "linear":
        far_off = max(thresholds.SHORTFALL * asked, precision.orthonormal, thresholds.NEGLIGIBLE_RESIDUAL)
        return achieved(record) >= min(far_off, _useless_residual(asked))
    if stopping is Stopping.ABSOLUTE_RESIDUAL or too_loose(record):
        return too_loose(record)
    if record.entry.checks_only and math.isnan(asked):
        return record.seen(Fact.PAIR_RESIDUAL) > thresholds.gross_error(precision)
    allowed = max(thresholds.wrong_pair_residual(precision), thresholds.SHORTFALL * asked)
    return record.seen(Fact.PAIR_RESIDUAL) > allowed


def error_limit(record: Record) -> float:
    """The estimated relative error from which a solution counts as wrong. A loose tolerance asks for less."""
    limit = max(thresholds.INACCURATE, thresholds.NOTED_SHORTFALL * tolerance(record))
    return min(limit, thresholds.LOOSEST_ERROR) if record.call.absolute or tolerance(record) >= 1 else limit


def has_large_error(record: Record) -> bool:
    large = record.purpose == "linear" and record.seen(Fact.ERROR_ESTIMATE) > error_limit(record)
    if record.entry.stopping is Stopping.LEAST_SQUARES:  # with even columns, its tolerance may be a regularization
        return large and record.seen(Fact.SCALING) > thresholds.UNEVEN_COLUMNS
    # With no tolerance, nothing else judges the residual.
    return large or (math.isnan(tolerance(record)) and record.seen(Fact.TRUE_RESIDUAL) > thresholds.NO_DIGIT)


def is_inaccurate(record: Record) -> bool:
    """Whether a solution that meets its tolerance is far from the true one."""
    return record.outcome == "converged" and has_large_error(record) and not falls_short(record)


def bar_limit(record: Record) -> float:
    """The error bar of an eigenvalue from which it matters, relative to the largest returned value."""
    return max(thresholds.gross_error(record.precision), thresholds.NOTED_SHORTFALL * tolerance(record))


def too_loose(record: Record) -> bool:
    """Whether a tolerance that is not relative to the eigenvalues has left them no digit."""
    # A tolerance that the caller chose says what the caller needs, unless it leaves no digit at all.
    allowed = thresholds.NO_DIGIT if tolerance(record) > 0 else thresholds.LOOSE_BY_DEFAULT
    loose = record.seen(Fact.LOOSE_RESIDUAL) > allowed
    # A value that is truly zero has no digits to compare with.
    return loose and record.seen(Fact.PAIR_RESIDUAL) > thresholds.NONZERO_PAIR_RESIDUAL


def confirmed(record: Record) -> bool:
    """Whether a check of the residual itself found no fault."""
    checked = record.evidence.keys() & {Fact.TRUE_RESIDUAL, Fact.REDUCIBLE, Fact.PAIR_RESIDUAL}
    return bool(checked) and not failed(record) and not falls_short(record)


def has_real_values(record: Record) -> bool:
    """Whether complex Arnoldi converged to real values, on an operator that may be linear over the reals only.

    Arnoldi needs no symmetry. Where such an operator has misled it, its values have left the real axis.
    """
    may_be_real_linear = record.faulty_operand is None or Fact.REAL_LINEAR in record.evidence
    return may_be_real_linear and record.seen(Fact.OFF_THE_AXIS) < record.precision.orthonormal


def at_stake(record: Record) -> bool:
    """Whether the caller is left without the answer that was asked for."""
    return failed(record) or (record.outcome == "converged" and falls_short(record))


def if_at_stake(record: Record, severity: Severity = "warning") -> Severity:
    """This severity if the caller is left without an answer, and otherwise only a note."""
    return severity if at_stake(record) else "info"


def badness(record: Record) -> float:
    """How far off the answer is known to be, for ranking the runs of one call site; -1 if nothing is known."""
    evidence = record.evidence
    if record.purpose == "basis":
        size = float(np.fmax.reduce(record.column("orthogonality_loss"), initial=math.nan))
    elif record.purpose == "eigen":
        sizes = [record.seen(fact) for fact in (Fact.PAIR_RESIDUAL, Fact.VECTOR_COSINE)]
        if record.outcome == "not converged" and record.call.block is None:
            sizes.append(1 + 1 / (1 + abs(record.seen(Fact.CONVERGED_PAIRS))))
        size = float(np.fmax.reduce([*sizes, 1.0 if Fact.MISSED in evidence else math.nan]))
    elif is_inaccurate(record):
        size = record.seen(Fact.ERROR_ESTIMATE)
    elif Fact.REDUCIBLE in evidence:  # the rest of a least squares residual is no error
        size = record.seen(Fact.REDUCIBLE)
    elif Fact.TRUE_RESIDUAL in evidence or Fact.RELATIVE_RESIDUAL in evidence:
        size = math.inf if math.isnan(reached := achieved(record)) else reached
    else:
        size = record.value(record.steps - 1, "residual") if record.steps else math.nan
    return -1.0 if math.isnan(size) else size
