"""The schedule of checks for an eigensolve or a partial SVD."""

import math
from collections.abc import Callable

import numpy as np

from ...conditioning.arrays import Array
from ...diagnosis import doubts, thresholds
from ...diagnosis.answer import bar_limit, falls_short, tolerance
from ...diagnosis.steps import may_have_cost_a_copy
from ...records import Fact
from ...records.projected import projected_matrix, ritz_values
from ...verification.eigenpairs import distance_from_axis, largest_cosine, pair_residuals
from ...verification.eigenproblem import Eigenproblem
from ...verification.missed import search_for_missed
from ...verification.operands import Operand
from ...verification.operators import constant_null_vector, typical_gain
from ...verification.question import decoupled_vectors, placement, unreturned
from ...verification.results import EigenpairResult, OperatorResult
from ...verification.value_bars import projected_bars, recompute, vectors_for
from ...verification.vectors import Vectors
from ..blocks import unwatched
from .checker import Checker

_LEAST_STEPS = 50  # allowed to an iterative check, however short the solve was
_PRODUCTS_FOR_A_CAUSE = 10  # about what it takes to test the symmetry and the size of the matrices
# Of the solve's products, so that the search and the other checks together take no longer than the solve.
_LANCZOS_SHARE, _ARNOLDI_SHARE = 0.75, 0.5
_SECOND_SOLVE = 3  # times the solve's products, since it aims at every digit
_PRODUCTS_FOR_A_SOLVE = 10  # about what it costs to apply a factorization, or to solve with a mass matrix
_WORTH_A_SEARCH = 20  # steps


def check_eigenpairs(
    checker: Checker,
    problem: Eigenproblem,
    values: Array,
    fetch: Callable[[], Array | None],
    products: int | None = None,
) -> None:
    """Check the residuals and the orthogonality of the pairs, and search for a missed value. Collective.

    ``fetch`` gives the vectors as columns, or None. It is called only if they are needed. ``products`` stands for
    the length of a solve whose steps were not seen.
    """
    record, vectors = checker.record, problem.vectors
    if checker.recorder.verify is False or not len(values) or not np.isfinite(values).all():
        return
    products = products or record.steps * (record.call.block or 1) // (2 if record.method == "golub-kahan" else 1)
    check_operands(checker, problem)
    if doubts.values_may_have_left_the_axis(record):
        _check_real_values(checker, problem.forward(values.real))
    if doubts.residuals_say_nothing(record):
        return
    doubt, count = doubts.pairs_in_doubt(record), len(values)
    steps = _search_steps(checker, problem, count, products, needed=doubt and may_have_cost_a_copy(record))
    if not doubt and not steps:
        count = int(min(count, checker.products(problem.A) / (3 if problem.M is None else 5)))
    multiplies = checker.allows(problem.A, problem.M) and count > 0
    compares = problem.hermitian and problem.promises_orthogonality and checker.allows(problem.inner)
    compares = compares and (checker.thorough or not problem.keeps_orthogonality)
    returned = fetch() if multiplies or compares else None
    if returned is not None and compares:
        checker.keep(largest_cosine(returned, problem.inner, vectors))
    if returned is None and record.entry.checks_only and steps and problem.which != "BE":
        with unwatched():
            returned = vectors_for(problem, values, steps=_SECOND_SOLVE * products, eps=record.precision.eps)
    if returned is not None and multiplies and Fact.PAIR_RESIDUAL not in record.evidence:
        _check_residuals(checker, problem, values, returned, count)
    if not problem.hermitian:
        _check_sensitivity(checker, problem, values, products)
    if falls_short(record):
        _check_symmetry(checker, problem)
        return
    if steps and problem.hermitian_mass:  # the search needs an inner product
        checker.check_symmetry(problem.M, vectors)
    rivals = np.zeros(0)
    if steps and doubts.search_can_be_trusted(record):
        rivals = _search(checker, problem, values, returned, steps)
    _place(checker, problem, values, rivals)
    if returned is not None and multiplies and count == len(values) and not record.entry.adjoint:
        checker.keep(decoupled_vectors(problem, values, returned, record.precision.eps))


def check_operands(checker: Checker, problem: Eigenproblem) -> None:
    """Check the matrices alone, which is all that can be done for a solve that gave no answer."""
    for operand in (problem.A, problem.M, *problem.others):
        checker.check_consistency(operand, problem.vectors)
    if checker.record.outcome != "converged" and (
        checker.products(problem.A) >= _PRODUCTS_FOR_A_CAUSE or doubts.would_warn(checker.record)
    ):
        _check_symmetry(checker, problem)
        check_sizes(checker, problem.vectors, problem.A, problem.M)


def check_sizes(checker: Checker, vectors: Vectors, A: Operand, M: Operand | None) -> tuple[float, float]:
    """Keep what a remedy needs to choose a shift, and return the sizes of A and M."""
    if not checker.allows(A, M):
        return math.nan, math.nan
    gain, mass = typical_gain(A.apply, vectors), 1.0 if M is None else typical_gain(M.apply, vectors)
    checker.keep(OperatorResult(operator_gain=gain / (mass or math.nan)))
    if checker.record.outcome != "converged":
        checker.keep(constant_null_vector(A.apply, vectors, checker.record.precision.eps * gain))
    return gain, mass


def _check_symmetry(checker: Checker, problem: Eigenproblem) -> None:
    if not checker.record.entry.adjoint:
        for operand in (problem.M if problem.hermitian_mass else None, problem.A if problem.hermitian else None):
            checker.check_symmetry(operand, problem.vectors)


def _check_sensitivity(checker: Checker, problem: Eigenproblem, values: Array, products: int) -> None:
    """The projected matrix shows only part of a condition number. Where that part raises a doubt, solve again."""
    record, bars, condition = checker.record, np.full(len(values), np.nan), None
    matrix = projected_matrix(record, record.cycle_of(record.steps - 1)) if record.steps else None
    scale = float(np.abs(problem.shown(values)).max())
    if matrix is not None and np.isfinite(matrix).all():
        conditions, bars = projected_bars(problem, matrix, values, record.precision.eps)
        if len(others := unreturned(problem, values, np.linalg.eigvals(matrix[:-1]))) and scale < bars.max():
            scale = float(np.fmax(scale, np.abs(problem.back(others)).min() * thresholds.NO_DIGIT))  # a 0 has no digits
        condition = conditions.max()
        checker.keep(
            EigenpairResult(value_condition=condition, value_bar=bars.max(), error_estimate=bars.max() / scale)
        )
    elif scale < record.precision.lost * record.seen(Fact.OPERATOR_GAIN):
        scale = record.precision.lost * record.seen(Fact.OPERATOR_GAIN)
    unknown = condition is None and checker.thorough and Fact.PAIR_RESIDUAL in record.evidence
    possible = problem.operator is not None and checker.allows(problem.operator) and not falls_short(record)
    if possible and (unknown or doubts.value_may_be_sensitive(record)):
        steps, asked = _SECOND_SOLVE * max(products, 2 * _LEAST_STEPS), max(0.0, tolerance(record))
        with unwatched():
            measured = recompute(problem, values, steps=steps, eps=record.precision.eps, tolerance=asked).bars
        if np.isfinite(bar := np.fmax.reduce(bars := np.where(np.isnan(measured), bars, measured))):
            settled = np.isfinite(measured).all() or np.fmax.reduce(measured) / scale > bar_limit(record)
            checker.keep(
                EigenpairResult(value_bar=bar, error_estimate=bar / scale, value_error=bar / scale if settled else None)
            )
    order = np.argsort(-bars)
    record.bars = tuple((complex(values[i]), float(bars[i])) for i in order if bars[i] > bar_limit(record) * scale)


def _place(checker: Checker, problem: Eigenproblem, values: Array, rivals: Array) -> None:
    """Say where the values lie among the Ritz values of the solve, and the ``rivals`` that the search saw."""
    record, seen = checker.record, np.zeros(0)
    if record.steps and record.method in ("lanczos", "arnoldi") and not record.call.block:
        first, last = (record.cycle_of(index) for index in (0, record.steps - 1))
        if len(first) <= thresholds.WIDEST_HESSENBERG and (ritz := ritz_values(record, last)) is not None:
            rivals = np.append(rivals, unreturned(problem, values, ritz))
            if first != last and problem.hermitian and (ritz := ritz_values(record, first)) is not None:
                seen = ritz[[0, -1]]  # a restart keeps nothing of the far end
    if len(rivals):
        checker.keep(placement(problem, values, rivals, seen, record.precision.eps))


def _check_real_values(checker: Checker, values: Array) -> None:
    record = checker.record
    if record.steps and (ritz := ritz_values(record, record.cycle_of(record.steps - 1))) is not None:
        checker.keep(distance_from_axis(ritz, values))


def _check_residuals(checker: Checker, problem: Eigenproblem, values: Array, returned: Array, count: int) -> None:
    call, sizes = checker.record.call, check_sizes(checker, problem.vectors, problem.A, problem.M)
    reference = None if call.test is None else call.reference
    absolute, inverted = call.test == "absolute", call.sigma is not None
    checker.keep(
        pair_residuals(
            problem, values, returned, count, sizes, reference=reference, absolute=absolute, inverted=inverted
        )
    )


def _search_steps(checker: Checker, problem: Eigenproblem, count: int, products: int, *, needed: bool) -> int:
    """The steps that the search for a missed value may take; 0 for no search. Collective."""
    if problem.operator is None or not checker.allows(problem.operator, problem.inner):
        return 0
    steps = max(int(products * (_LANCZOS_SHARE if problem.hermitian else _ARNOLDI_SHARE)), _LEAST_STEPS)
    if checker.thorough or needed:
        return steps
    solves = problem.M is not None or checker.record.call.sigma is not None
    cost = problem.A.cost * (_PRODUCTS_FOR_A_SOLVE if solves else 1)
    width = count if problem.hermitian else 2 * count + 30
    steps = checker.spare_steps(steps + 3 * count, cost, width, problem.vectors, least=_WORTH_A_SEARCH + 3 * count)
    return steps and steps - 3 * count  # the rest is for the residuals of all pairs


def _search(checker: Checker, problem: Eigenproblem, values: Array, returned: Array | None, steps: int) -> Array:
    """Returns Ritz values of the operator that belong to no returned pair."""
    record = checker.record
    # An absolute tolerance is covered by the residuals, and svds hands on the square of its own.
    relative = 0.0 if record.call.block else tolerance(record) ** (2 if record.entry.adjoint else 1)
    with unwatched():  # the solver's own inverse may be an iteration
        result, seen = search_for_missed(
            problem,
            values,
            returned,
            record.precision,
            tolerance=relative if relative > 0 else 0.0,
            steps=steps,
            gain=record.seen(Fact.OPERATOR_GAIN),
            shifted=record.call.sigma is not None,
        )
    checker.keep(result)
    return seen if returned is not None else seen[:0]
