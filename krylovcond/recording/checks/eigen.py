"""The checks of an eigensolve or a partial SVD."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...conditioning.arrays import Array
from ...diagnosis.answer import falls_short, has_real_values, tolerance
from ...diagnosis.causes import inconsistency
from ...diagnosis.steps import may_have_cost_a_copy
from ...diagnosis.wrong_answers import is_sensitive
from ...records import Fact
from ...records.projected import projected_matrix, ritz_values
from ...verification.eigenpairs import eigenvalue_conditions, largest_cosine, residual_norm, value_error
from ...verification.missed import Miss, Search
from ...verification.operands import Operand
from ...verification.operators import typical_gain
from ...verification.ranking import merit
from ...verification.vectors import Apply, Vectors
from ..blocks import unwatched
from .checker import Checker

_LEAST_STEPS = 50
_PRODUCTS_FOR_A_CAUSE = 10
# Of the solve's products, so that the search and the other checks together take no longer than the solve.
_LANCZOS_SHARE, _ARNOLDI_SHARE = 0.75, 0.5
_CLUSTER = 0.05  # of the distance to the value that it displaces


def _unchanged(values: Array) -> Array:
    return values


@dataclass
class Eigenproblem:
    """``A x = value M x``, and the operator that the solver iterated with."""

    vectors: Vectors
    A: Operand
    M: Operand | None
    hermitian: bool
    which: str  # in ARPACK's words, and of the operator's eigenvalues
    operator: Operand | None  # None if there is none to search with
    inner: Operand | None = None  # in whose inner product the operator is Hermitian
    forward: Callable[[Array], Array] = _unchanged  # from the problem's eigenvalues to the operator's
    back: Callable[[Array], Array] = _unchanged  # NaN where that cannot be undone
    shown: Callable[[Array], Array] = _unchanged  # as the user gets them: for an SVD, the square root
    others: list[Operand] = field(default_factory=list)  # such as the user's own inverse
    constraints: Array | None = None  # columns to which the answer was kept orthogonal
    hermitian_mass: bool = True  # the solver takes M for Hermitian
    threshold: float | None = None  # if given, every value that outranks it was wanted, and no other
    promises_orthogonality: bool = True
    keeps_orthogonality: bool = True  # by construction, so that only a thorough check looks


def check_eigenpairs(checker: Checker, problem: Eigenproblem, values: Array, fetch: Callable[[], Array | None]) -> None:
    """``fetch`` gives the vectors as columns, or None; it is called only if they are needed. Collective."""
    record, find, vectors = checker.record, checker.recorder.record_final, problem.vectors
    if checker.recorder.verify is False or not len(values) or not np.isfinite(values).all():
        return
    touchiest = 0 if problem.hermitian else _check_sensitivity(checker, problem.forward(values))
    check_operands(checker, problem)
    if record.method == "arnoldi" and record.evidence.keys() & {Fact.ASYMMETRY, Fact.REAL_LINEAR}:
        _check_real_values(checker, problem.forward(values.real))
    if has_real_values(record) and Fact.REAL_LINEAR in record.evidence:
        return  # a complex multiple of an eigenvector is then none, so a residual says nothing of the value
    doubt = may_have_cost_a_copy(record) or Fact.ASYMMETRY in record.evidence
    doubt = doubt or bool((record.column("orthogonality_loss") > record.precision.lost).any())
    affordable = (
        len(values) if doubt else int(min(len(values), checker.products(problem.A) / (3 if problem.M is None else 5)))
    )
    multiplies = checker.allows(problem.A, problem.M) and affordable > 0
    compares = problem.hermitian and problem.promises_orthogonality and checker.allows(problem.inner)
    compares = compares and (checker.thorough or not problem.keeps_orthogonality)
    returned = fetch() if multiplies or compares else None
    if returned is not None and compares:
        find(Fact.VECTOR_COSINE, largest_cosine(returned, _function(problem.inner), vectors))
    if returned is not None and multiplies and Fact.PAIR_RESIDUAL not in record.evidence:
        _check_residuals(checker, problem, values, returned, affordable)
    if returned is not None and not problem.hermitian:
        _settle_sensitivity(checker, problem, values, returned[:, touchiest], touchiest)
    wanted = checker.thorough or (doubt and may_have_cost_a_copy(record))
    if falls_short(record):
        _check_symmetry(checker, problem)
    elif wanted and problem.hermitian_mass:  # the search needs an inner product
        checker.check_symmetry(problem.M, vectors)
    sound = not (falls_short(record) or is_sensitive(record) or record.seen(Fact.ASYMMETRY) > 1e-4)
    if (
        sound
        and wanted
        and not inconsistency(record) > 1e-4
        and problem.operator
        and checker.allows(problem.operator, problem.inner)
    ):
        _search(checker, problem, problem.operator, values, returned)


def check_operands(checker: Checker, problem: Eigenproblem) -> None:
    """All that can be checked of a solve that gave no answer."""
    for operand in (problem.A, problem.M, *problem.others):
        checker.check_consistency(operand, problem.vectors)
    if checker.record.outcome != "converged" and (
        checker.products(problem.A) >= _PRODUCTS_FOR_A_CAUSE or checker.would_warn()
    ):
        _check_symmetry(checker, problem)
        note_size(checker, problem.vectors, problem.A, problem.M)


def note_size(checker: Checker, vectors: Vectors, A: Operand, M: Operand | None) -> tuple[float, float]:
    """Note what a remedy needs to choose a shift, and return the sizes of A and M."""
    if not checker.allows(A, M):
        return math.nan, math.nan
    gain, mass = typical_gain(A.apply, vectors), 1.0 if M is None else typical_gain(M.apply, vectors)
    checker.recorder.record_final(Fact.OPERATOR_GAIN, gain / (mass or math.nan))
    if checker.record.outcome != "converged":
        ones = np.ones(vectors.length, vectors.dtype)
        if vectors.norm(A.apply(ones)) < 10 * checker.record.precision.eps * gain * vectors.norm(ones):
            checker.recorder.record_final(Fact.CONSTANT_NULL_VECTOR)
    return gain, mass


def _function(operand: Operand | None) -> Apply | None:
    return None if operand is None else operand.apply


def _check_symmetry(checker: Checker, problem: Eigenproblem) -> None:
    if not checker.record.entry.adjoint:
        for operand in (problem.M if problem.hermitian_mass else None, problem.A if problem.hermitian else None):
            checker.check_symmetry(operand, problem.vectors)


def _check_sensitivity(checker: Checker, values: Array) -> int:
    """Returns the index of the most sensitive value."""
    record = checker.record
    matrix = projected_matrix(record, record.cycle_of(record.steps - 1)) if record.steps else None
    if matrix is None or not np.isfinite(matrix).all():
        return 0
    ritz, conditions, _ = eigenvalue_conditions(matrix[:-1].astype(np.result_type(matrix, float)))
    nearest = np.abs(ritz[:, None] - values).argmin(axis=0)
    # Copies of a value have no condition numbers of their own; and if they agree, no small change parts them.
    distances = np.abs(ritz[:, None] - ritz[nearest])
    repeated = (distances <= 100 * record.precision.lost * np.abs(ritz).max()).sum(axis=0) > 1
    own = np.where(repeated, 1.0, conditions[nearest])
    checker.recorder.record_final(Fact.VALUE_CONDITION, own.max())
    return int(own.argmax())


def _check_real_values(checker: Checker, values: Array) -> None:
    record = checker.record
    if record.steps and (ritz := ritz_values(record, record.cycle_of(record.steps - 1))) is not None:
        checker.recorder.record_final(
            Fact.OFF_THE_AXIS, np.abs(ritz[:, None] - values).min(axis=0).max() / np.abs(ritz).max()
        )


def _settle_sensitivity(checker: Checker, problem: Eigenproblem, values: Array, vector: Array, index: int) -> None:
    """The projected matrix shows only part of a condition number. Where that part raises a doubt, find the rest."""
    record, A = checker.record, problem.A
    condition, asked = record.seen(Fact.VALUE_CONDITION), max(tolerance(record), record.precision.eps)
    doubtful = condition > 10 and condition * condition * asked > 1e-7 and not is_sensitive(record)
    if doubtful and A.adjoint and problem.M is None and record.call.sigma is None and checker.allows(A):
        error = value_error(A, values[index], vector, problem.which, problem.vectors, max(record.steps, _LEAST_STEPS))
        checker.recorder.record_final(Fact.VALUE_ERROR, error / np.abs(values).max())


def _check_residuals(checker: Checker, problem: Eigenproblem, values: Array, returned: Array, count: int) -> None:
    vectors = problem.vectors
    gain, mass = note_size(checker, vectors, problem.A, problem.M)
    gain = max(gain, mass * float(np.abs(values).max()))
    # The least wanted converge last.
    order = np.argsort(merit("LM" if problem.which == "BE" else problem.which, problem.forward(values)))[:count]
    residuals = [
        residual_norm(problem.A.apply, _function(problem.M), values[i], returned[:, i], vectors) for i in order
    ]
    worst = float(np.max(residuals))
    checker.recorder.record_final(Fact.PAIR_RESIDUAL, math.inf if math.isnan(worst) else worst / gain if worst else 0.0)
    checker.recorder.record_final(Fact.PAIRS_CHECKED, count)
    if (call := checker.record.call).test is not None and call.reference:
        # The solver's test is of its own operator, whose residuals count relative to its eigenvalues if it inverts.
        size = gain / mass if call.sigma is None else np.abs(problem.forward(values)).min()
        checker.recorder.record_final(Fact.TOLERANCE_SCALE, np.divide(call.reference, size))
        if call.test == "absolute":
            checker.recorder.record_final(Fact.LOOSE_RESIDUAL, np.divide(worst, mass * np.abs(values).max()))


def _search(checker: Checker, problem: Eigenproblem, operator: Operand, values: Array, returned: Array | None) -> None:
    record, vectors, real = checker.record, problem.vectors, problem.vectors.dtype.kind == "f"
    rivals = problem.forward(values)
    if returned is None:  # with nothing to deflate, only a value beyond the best returned one proves a miss
        returned, rivals = np.zeros((vectors.length, 0)), rivals[[merit(problem.which, rivals, real=real).argmax()]]
    elif problem.threshold is not None:
        rivals = problem.forward(np.array([problem.threshold]))
    # A complex shift leaves a Hermitian problem with an operator that is only normal.
    hermitian = problem.hermitian and not np.imag(rivals).any()
    if problem.constraints is not None:
        returned = np.column_stack([returned, problem.constraints])
    # An absolute tolerance is covered by the residuals, and svds hands on the square of its own.
    relative = 0.0 if record.call.block else tolerance(record) ** (2 if record.entry.adjoint else 1)
    search = Search(
        operator.apply,
        _function(problem.inner),
        vectors,
        problem.which,
        record.precision.eps,
        relative if relative > 0 else 0.0,
    )
    products = record.steps * (record.call.block or 1) // (2 if record.method == "golub-kahan" else 1)
    allowed = max(int(products * (_LANCZOS_SHARE if hermitian else _ARNOLDI_SHARE)), _LEAST_STEPS)
    with unwatched():  # the solver's own inverse may be an iteration
        miss = search.run(returned, rivals, allowed, hermitian=hermitian)
    checker.recorder.record_final(Fact.SEARCH_STEPS, search.steps)
    if miss is not None:
        _note_miss(checker, problem, values, miss)


def _note_miss(checker: Checker, problem: Eigenproblem, values: Array, miss: Miss) -> None:
    record, find, real = checker.record, checker.recorder.record_final, problem.vectors.dtype.kind == "f"
    if problem.threshold is not None:  # it is the least wanted value, whatever lies beyond it
        merits = merit(problem.which, problem.forward(np.append(values, problem.threshold)), real=real)
        values = np.append(problem.threshold, values[merits[:-1] > merits[-1]])
    transformed, found = problem.forward(values), complex(problem.back(np.array([miss.value]))[0])
    if problem.which == "BE":
        weakest = int(np.argsort(transformed)[len(values) // 2 - (miss.value.real < np.median(transformed))])
    else:
        weakest = int(merit(problem.which, transformed, real=real).argmin())
    # The search sees only the deflated operator, but the whole matrix's rounding parts copies: of 0, or near a pole.
    size = np.fmax(record.seen(Fact.OPERATOR_GAIN), np.abs(values).max())
    if abs(found - values[weakest]) < 100 * record.precision.eps * size:
        return
    find(Fact.MISSED, problem.shown(np.array(found.real)).item())
    find(Fact.OUTRANKED, problem.shown(values[weakest].real).item())
    if problem.threshold is not None:
        find(Fact.THRESHOLD, problem.threshold)
    if not problem.hermitian:
        find(Fact.MISSED_IMAGINARY, found.imag)
    distances, lead = np.abs(transformed - miss.value), abs(transformed[weakest] - miss.value)
    if record.call.sigma is None and abs(miss.value) <= min(miss.error, lead) + record.precision.lost * lead:
        find(Fact.MISSED_ZERO)
    elif distances.min() <= min(miss.error, lead / 2) + _CLUSTER * lead:
        find(Fact.MISSED_COPY, problem.shown(values[distances.argmin()].real).item())
