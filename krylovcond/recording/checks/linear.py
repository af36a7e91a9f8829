"""The schedule of checks for a solve of A x = b, or of a least squares problem."""

import math
from collections.abc import Callable

import numpy as np

from ...conditioning.arrays import Array
from ...diagnosis import doubts, outcome
from ...diagnosis.answer import achieved, at_stake, is_inaccurate, reducible_limit
from ...records import Fact
from ...verification import error
from ...verification.least_squares import ScaledProblem, continued_solve, least_squares_error, steepest_column
from ...verification.linear import column_norms, find_null_vector, likeness, rounding_floor, true_residual
from ...verification.operands import Operand
from ...verification.operators import scaling
from ...verification.results import SolutionResult
from ...verification.vectors import Vectors
from .checker import Checker
from .corrections import correct_outcome

_LEAST_STEPS = 50  # allowed to an iterative check, however short the solve was
_PRODUCTS_FOR_A_CAUSE = 25  # about what it takes to look for the cause of a failure
_PRODUCTS_FOR_THE_SCREEN = 12  # about what it takes to find the sizes of the rows
_LONGER = 6  # times the usual steps, for an estimate of the error that is neither small nor large

# A vector and the preconditioner's product with it, where the solver has left such a pair behind.
Sample = Callable[[], tuple[Array, Array] | None]


def check_linear(
    checker: Checker,
    vectors: Vectors,
    A: Operand,
    b: Array,
    x: Array,
    M: Operand | None = None,
    sample: Sample | None = None,
) -> None:
    """Measure the true residual, and look for a cause if it falls short. Collective.

    The record must already hold the outcome, the tolerance, and what the solver knew of its residual.
    """
    record, b_norm, residual = checker.record, vectors.norm(b), None
    if not 0 < b_norm < math.inf:
        return
    if not record.steps:
        checker.recorder.record_final(Fact.START_NORM, vectors.norm(x))
    wanted = doubts.residual_in_doubt(record) or checker.products(A) >= 1
    if wanted and Fact.TRUE_RESIDUAL not in record.evidence and checker.allows(A):
        result, residual = true_residual(A, b, x, vectors, b_norm)
        checker.keep(result)
        if record.call.tests_preconditioned and record.outcome == "converged":
            check_rounding(checker, vectors, A, b, x)  # the tolerance that applies depends on |A| |x|
    correct_outcome(record, outcome.after_true_residual)
    if record.call.may_stop_early:  # an outer iteration may make thousands of such solves
        return
    for operand in (A, M):
        checker.check_consistency(operand, vectors)
    troubled = doubts.needs_a_cause(record)
    slow = doubts.preconditioner_may_be_slow(record) and checker.products(A) >= 2
    if M is not None and (troubled or slow) and checker.allows(A):
        _check_preconditioner(checker, vectors, A, M, sample)
    if at_stake(record) and checker.allows(A) and (troubled or checker.products(A) >= _PRODUCTS_FOR_A_CAUSE):
        _find_cause(checker, vectors, A, b, x, M, b - A.apply(x) if residual is None else residual, b_norm)
    if checker.allows(A) and doubts.error_can_be_estimated(record):
        _check_error(checker, vectors, A, b, x, residual, b_norm)


def _check_error(
    checker: Checker, vectors: Vectors, A: Operand, b: Array, x: Array, residual: Array | None, b_norm: float
) -> None:
    """Screens, the cheapest first, and then the estimate. A thorough check, or a job's first, skips them."""
    record = checker.record
    steps = error.STEPS + 2 * _PRODUCTS_FOR_THE_SCREEN
    affordable = checker.thorough or checker.spare_steps(steps, A.cost, error.STEPS, vectors, least=steps)
    if not affordable and checker.quick_products(A) < _PRODUCTS_FOR_THE_SCREEN:
        level = doubts.unseen_level(record)
        if not doubts.rows_may_be_unseen(error.share_below(b, level * b_norm, vectors)):
            return
        if A.entries and not doubts.rows_may_be_unseen(error.share_of_small(A.entries.diagonal, level, vectors)):
            return
    if residual is None:
        result, residual = true_residual(A, b, x, vectors, b_norm)
        if Fact.TRUE_RESIDUAL not in record.evidence:
            checker.keep(result)
    scales = error.row_scales(A, vectors)
    checker.keep(error.scaled_residual(scales, b, residual, vectors))
    if A.entries is not None and not affordable:
        checker.keep(error.jacobi_step(A.entries.diagonal, x, residual, vectors))
    if not (affordable or doubts.error_may_be_large(record)):
        return
    checker.keep(error.estimate_error(A, b, x, vectors, scales=scales))
    if doubts.error_is_unsettled(record):
        checker.keep(error.estimate_error(A, b, x, vectors, scales=scales, steps=_LONGER * error.STEPS))
    if is_inaccurate(record):
        checker.keep(error.rows_that_hold(b, scales, vectors))


def check_rounding(checker: Checker, vectors: Vectors, A: Operand, b: Array, x: Array) -> None:
    """Compare a residual that is well above the tolerance with what rounding leaves. Collective."""
    if doubts.rounding_may_explain_residual(checker.record) and (b_norm := vectors.norm(b)) > 0:
        checker.keep(rounding_floor(A, x, vectors, b_norm, checker.record.precision.eps))


def _check_preconditioner(checker: Checker, vectors: Vectors, A: Operand, M: Operand, sample: Sample | None) -> None:
    pair = None
    if checker.allows(M):
        pair = (probe := vectors.random()), M.apply(probe)
    elif sample is not None:
        pair = sample()
    if pair is not None:
        checker.keep(likeness(A, *pair, vectors))


def _find_cause(
    checker: Checker, vectors: Vectors, A: Operand, b: Array, x: Array, M: Operand | None, r: Array, b_norm: float
) -> None:
    record = checker.record
    if record.entry.hermitian:
        for operand in (A, M):
            checker.check_symmetry(operand, vectors)
    if Fact.ROUNDING_FLOOR not in record.evidence:
        checker.keep(rounding_floor(A, x, vectors, b_norm, record.precision.eps))
    if A.entries is not None:
        checker.keep(scaling(A.entries.column_norms))
    if not doubts.products_are_noisy(record):
        guesses = (r, x) if doubts.may_be_singular(record) else ()  # the constant vector is tried in any case
        checker.keep(find_null_vector(A, b, guesses, vectors, record.precision, record.steps))


def check_least_squares(checker: Checker, A: Operand, b: Array, x: Array, damp: float, moved: Array) -> None:
    """Test whether a better x would leave a smaller residual, on one rank.

    The solver also keeps ``damp * moved`` small, where ``moved`` is x less its start.
    """
    record, is_complex = checker.record, "complex" in checker.record.dtype
    wanted = doubts.minimum_in_doubt(record) or checker.products(A) >= _PRODUCTS_FOR_A_CAUSE / 2
    if record.call.may_stop_early or not wanted or A.adjoint is None or not checker.allows(A):
        return
    vectors, images = Vectors(len(x), is_complex), Vectors(len(b), is_complex)
    if not 0 < (b_norm := images.norm(b)) < math.inf:
        return
    result, residual = true_residual(A, b, x, images, b_norm)
    checker.keep(result)
    checker.check_consistency(A, vectors, images)
    if not A.plain:
        checker.check_symmetry(A, vectors, images)
    if not math.isfinite(achieved(record)):
        checker.keep(SolutionResult(reducible=math.nan))
    elif not damp and doubts.residual_is_negligible(record):
        checker.keep(SolutionResult(reducible=0.0))
    elif not record.faulty_operand:
        norms = np.hypot(column_norms(A, images), damp)
        checker.keep(scaling(norms))
        problem = ScaledProblem(A, damp, norms, record.precision.eps, vectors)
        _check_minimum(checker, problem, np.concatenate([residual, -damp * moved]) if damp else residual, b_norm)
    meant_to_end = record.outcome == "converged" or not record.call.capped
    cheap = Fact.SCALING in record.evidence or checker.thorough or checker.quick_products(A) >= _PRODUCTS_FOR_THE_SCREEN
    if meant_to_end and cheap and not record.faulty_operand and (damp or len(b) >= len(x)):
        _check_least_squares_error(checker, A, x, residual, damp, moved, vectors, images)


def _check_least_squares_error(
    checker: Checker,
    A: Operand,
    x: Array,
    residual: Array,
    damp: float,
    moved: Array,
    vectors: Vectors,
    images: Vectors,
) -> None:
    """The solver's tests do not see the entries of x that belong to short columns."""
    norms = np.hypot(column_norms(A, images), damp)
    checker.keep(scaling(norms[norms > 10 * checker.record.precision.eps * norms.max()]))
    if checker.thorough or doubts.columns_are_uneven(checker.record):
        problem = ScaledProblem(A, damp, norms, checker.record.precision.eps, vectors)
        checker.keep(least_squares_error(problem, np.concatenate([residual, -damp * moved]) if damp else residual, x))


def _check_minimum(checker: Checker, problem: ScaledProblem, residual: Array, b_norm: float) -> None:
    record, images = checker.record, Vectors(len(residual), problem.vectors.dtype.kind == "c")
    checker.keep(steepest_column(problem, residual, images, b_norm))
    # One column sees little of what many would take out together, so go on for as long as is allowed.
    steps, limit = max(record.steps // 2, _LEAST_STEPS), reducible_limit(record)
    if not doubts.may_be_reducible(record):
        steps = int(min(steps, checker.products(problem.A) / 4))
    if steps and (by_one_column := record.seen(Fact.REDUCIBLE)) <= limit:
        result = continued_solve(problem, residual, images, b_norm, steps=steps, enough=10 * limit)
        if (result.reducible or 0.0) > by_one_column:
            checker.keep(result)
