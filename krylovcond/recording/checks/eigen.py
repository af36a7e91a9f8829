"""The schedule of checks for an eigensolve or a partial SVD."""

import math
from collections.abc import Callable

import numpy as np

from ...conditioning.arrays import Array
from ...diagnosis import doubts
from ...diagnosis.answer import falls_short, tolerance
from ...diagnosis.steps import may_have_cost_a_copy
from ...records import Fact
from ...records.projected import projected_matrix, ritz_values
from ...verification.eigenpairs import distance_from_axis, largest_cosine, pair_residuals, sensitivity, value_error
from ...verification.eigenproblem import Eigenproblem
from ...verification.missed import search_for_missed
from ...verification.operands import Operand
from ...verification.operators import constant_null_vector, typical_gain
from ...verification.results import OperatorResult
from ...verification.vectors import Vectors
from ..blocks import unwatched
from .checker import Checker

_LEAST_STEPS = 50  # allowed to an iterative check, however short the solve was
_PRODUCTS_FOR_A_CAUSE = 10  # about what it takes to test the symmetry and the size of the matrices
# Of the solve's products, so that the search and the other checks together take no longer than the solve.
_LANCZOS_SHARE, _ARNOLDI_SHARE = 0.75, 0.5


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
    most_sensitive = 0 if problem.hermitian else _check_sensitivity(checker, problem.forward(values))
    check_operands(checker, problem)
    if doubts.values_may_have_left_the_axis(record):
        _check_real_values(checker, problem.forward(values.real))
    if doubts.residuals_say_nothing(record):
        return
    doubt, count = doubts.pairs_in_doubt(record), len(values)
    if not doubt:
        count = int(min(count, checker.products(problem.A) / (3 if problem.M is None else 5)))
    multiplies = checker.allows(problem.A, problem.M) and count > 0
    compares = problem.hermitian and problem.promises_orthogonality and checker.allows(problem.inner)
    compares = compares and (checker.thorough or not problem.keeps_orthogonality)
    returned = fetch() if multiplies or compares else None
    if returned is not None and compares:
        checker.keep(largest_cosine(returned, problem.inner, vectors))
    if returned is not None and multiplies and Fact.PAIR_RESIDUAL not in record.evidence:
        _check_residuals(checker, problem, values, returned, count)
    if returned is not None and not problem.hermitian:
        _settle_sensitivity(checker, problem, values, returned[:, most_sensitive], most_sensitive)
    searches = checker.thorough or (doubt and may_have_cost_a_copy(record))
    if falls_short(record):
        _check_symmetry(checker, problem)
    elif searches and problem.hermitian_mass:  # the search needs an inner product
        checker.check_symmetry(problem.M, vectors)
    searches = searches and problem.operator is not None and checker.allows(problem.operator, problem.inner)
    if searches and doubts.search_can_be_trusted(record):
        _search(checker, problem, values, returned, products)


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


def _check_sensitivity(checker: Checker, values: Array) -> int:
    """Read the values' condition numbers from the projected matrix, and return the index of the largest."""
    record = checker.record
    matrix = projected_matrix(record, record.cycle_of(record.steps - 1)) if record.steps else None
    if matrix is None or not np.isfinite(matrix).all():
        return 0
    result, index = sensitivity(matrix[:-1], values, resolution=100 * record.precision.lost)
    checker.keep(result)
    return index


def _check_real_values(checker: Checker, values: Array) -> None:
    record = checker.record
    if record.steps and (ritz := ritz_values(record, record.cycle_of(record.steps - 1))) is not None:
        checker.keep(distance_from_axis(ritz, values))


def _settle_sensitivity(checker: Checker, problem: Eigenproblem, values: Array, vector: Array, index: int) -> None:
    """The projected matrix shows only part of a condition number. Where that part raises a doubt, find the rest."""
    record, A = checker.record, problem.A
    possible = A.adjoint and problem.M is None and record.call.sigma is None and checker.allows(A)
    if possible and doubts.value_may_be_sensitive(record):
        checker.keep(value_error(problem, values, index, vector, max(record.steps, _LEAST_STEPS)))


def _check_residuals(checker: Checker, problem: Eigenproblem, values: Array, returned: Array, count: int) -> None:
    call, sizes = checker.record.call, check_sizes(checker, problem.vectors, problem.A, problem.M)
    reference = None if call.test is None else call.reference
    absolute, inverted = call.test == "absolute", call.sigma is not None
    checker.keep(
        pair_residuals(
            problem, values, returned, count, sizes, reference=reference, absolute=absolute, inverted=inverted
        )
    )


def _search(
    checker: Checker, problem: Eigenproblem, values: Array, returned: Array | None, products: int | None
) -> None:
    record = checker.record
    # An absolute tolerance is covered by the residuals, and svds hands on the square of its own.
    relative = 0.0 if record.call.block else tolerance(record) ** (2 if record.entry.adjoint else 1)
    products = products or record.steps * (record.call.block or 1) // (2 if record.method == "golub-kahan" else 1)
    lanczos, arnoldi = (max(int(products * share), _LEAST_STEPS) for share in (_LANCZOS_SHARE, _ARNOLDI_SHARE))
    with unwatched():  # the solver's own inverse may be an iteration
        result = search_for_missed(
            problem,
            values,
            returned,
            record.precision,
            tolerance=relative if relative > 0 else 0.0,
            steps=(lanczos, arnoldi),
            gain=record.seen(Fact.OPERATOR_GAIN),
            shifted=record.call.sigma is not None,
        )
    checker.keep(result)
