"""The checks of a solve of A x = b, or of a least squares problem."""

import math
from collections.abc import Callable

import numpy as np

from ...conditioning.arrays import Array
from ...diagnosis.answer import achieved, at_stake, reducible_limit, tolerance
from ...diagnosis.progress import smoothed_residuals
from ...records import Fact
from ...verification.linear import column_norms, find_null_vector, likeness, scales_of, shrink_by_normal_equations
from ...verification.operands import Operand
from ...verification.operators import asymmetry, typical_gain
from ...verification.vectors import Vectors
from .checker import Checker

_LEAST_STEPS = 50
_PRODUCTS_FOR_A_CAUSE = 25
_STEPS_FOR_A_BAD_PRECONDITIONER = 10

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
    """The record holds the outcome, ``settings.rtol``, and what the solver knew of its residual. Collective."""
    record, find = checker.record, checker.recorder.record_final
    size, residual = vectors.norm(b), None
    if not 0 < size < math.inf:
        return
    # The solver's own estimate may be enough to raise a doubt, and the true residual settles it.
    doubt = record.outcome != "converged" or not achieved(record) <= 10 * tolerance(record)
    if Fact.TRUE_RESIDUAL not in record.evidence and checker.allows(A) and (doubt or checker.products(A) >= 1):
        residual = b - A.apply(x)
        find(Fact.TRUE_RESIDUAL, vectors.norm(residual) / size)
    if record.outcome == "not converged" and achieved(record) <= tolerance(record):
        record.outcome, record.detail = "converged", f"{record.detail}, but the residual meets the tolerance"
        record.evidence.pop(Fact.SOLVER_BREAKDOWN, None)
    if checker.brief:
        return
    for operand in (A, M):
        checker.check_consistency(operand, vectors)
    troubled = at_stake(record) and checker.would_warn()
    slow = troubled or (record.steps >= _STEPS_FOR_A_BAD_PRECONDITIONER and checker.products(A) >= 2)
    if M is not None and slow and checker.allows(A):
        _check_preconditioner(checker, vectors, A, M, sample)
    if at_stake(record) and checker.allows(A) and (troubled or checker.products(A) >= _PRODUCTS_FOR_A_CAUSE):
        _find_cause(checker, vectors, A, b, x, M, b - A.apply(x) if residual is None else residual)


def _check_preconditioner(checker: Checker, vectors: Vectors, A: Operand, M: Operand, sample: Sample | None) -> None:
    pair = None
    if checker.allows(M):
        pair = (probe := vectors.random()), M.apply(probe)
    elif sample is not None:
        pair = sample()
    if pair is not None:
        checker.recorder.record_final(Fact.LIKENESS, likeness(A, *pair, vectors))


def _find_cause(
    checker: Checker, vectors: Vectors, A: Operand, b: Array, x: Array, M: Operand | None, residual: Array
) -> None:
    record, find, eps = checker.record, checker.recorder.record_final, checker.record.precision.eps
    if record.entry.hermitian:
        for operand in (A, M):
            checker.check_symmetry(operand, vectors)
    if A.entries is None:
        reach = typical_gain(A.apply, vectors) * vectors.norm(x)
    else:
        reach = vectors.norm(A.entries.absolute_product(x))
        _note_scaling(checker, A.entries.column_norms)
    find(Fact.ROUNDING_FLOOR, eps * reach / vectors.norm(b))
    if record.seen(Fact.NOT_REPEATABLE) > record.precision.lost:
        return
    # Only a residual that has levelled off can be a null vector's doing; otherwise try just the constant one.
    best = smoothed_residuals(record)
    reached = achieved(record)
    levelled = len(best) < 4 or not best[-1] < 0.5 * best[3 * len(best) // 4]
    levelled = levelled or not reached < min(1.0, 10 * best[-1] / (record.call.reference or math.nan))
    hermitian = asymmetry(A.apply, A.apply, vectors, vectors) < record.precision.orthonormal
    steps = 500 + 2 * record.steps if hermitian else 3000 + record.steps
    guesses = (residual, x) if levelled and not reached < 10 * tolerance(record) and checker.would_warn() else ()
    found = find_null_vector(A, b, guesses, vectors, hermitian=hermitian, eps=eps, steps=steps)
    if found is not None or hermitian or A.adjoint is not None:
        find(Fact.NULL_SHARE, 0.0 if found is None else found.share)
    if found is not None and found.constant:
        find(Fact.CONSTANT_NULL_VECTOR)


def _note_scaling(checker: Checker, norms: Array) -> None:
    if len(used := norms[norms > 0]):
        checker.recorder.record_final(Fact.SCALING, used.max() / used.min())


def check_least_squares(checker: Checker, A: Operand, b: Array, x: Array, damp: float, moved: Array) -> None:
    """On one rank. The solver also keeps ``damp * moved`` small, where ``moved`` is x less its start."""
    record, find, adjoint = checker.record, checker.recorder.record_final, A.adjoint
    is_complex = "complex" in record.dtype
    vectors, images = Vectors(len(x), is_complex), Vectors(len(b), is_complex)
    size = images.norm(b)
    # A residual that is already tiny has nothing left to take out.
    matters = not achieved(record) <= reducible_limit(record)
    could_warn = matters and not checker.brief and (record.outcome == "converged" or not record.call.capped)
    affordable = could_warn or (checker.products(A) >= _PRODUCTS_FOR_A_CAUSE / 2 and not checker.brief)
    if adjoint is None or not checker.allows(A) or not affordable or not 0 < size < math.inf:
        return
    residual = b - A.apply(x)
    find(Fact.TRUE_RESIDUAL, images.norm(residual) / size)
    checker.check_consistency(A, vectors, images)
    if not A.plain:
        checker.check_symmetry(A, vectors, images)
    if not math.isfinite(achieved(record)) or (not damp and achieved(record) <= reducible_limit(record)):
        find(Fact.REDUCIBLE, 0.0 * achieved(record))
        return
    if record.faulty_operand:
        return
    norms = np.hypot(column_norms(A, images), damp)
    scales = scales_of(norms, 10 * record.precision.eps * norms.max())
    _note_scaling(checker, norms)

    # The damped problem as a plain one, with its columns scaled to norm 1.
    def apply(y: Array) -> Array:
        return np.concatenate([A.apply(scales * y), damp * scales * y]) if damp else A.apply(scales * y)

    def transpose(r: Array) -> Array:
        product: Array = scales * (adjoint(r[: len(b)]) + (damp * r[len(b) :] if damp else 0.0))
        return product

    whole = np.concatenate([residual, -damp * moved]) if damp else residual
    stacked = Vectors(len(whole), is_complex)
    gradient = np.abs(transpose(whole))
    steepest = int(gradient.argmax())
    length = 1.0 if A.entries else stacked.norm(apply(np.eye(1, len(x), steepest, vectors.dtype)[0])) or math.inf
    along = gradient[steepest] / length
    find(Fact.COLUMN_COSINE, along / (stacked.norm(whole) or math.inf))
    find(Fact.REDUCIBLE, along / size)

    # One column sees little of what many would take out together, so go on for as long as is allowed.
    limit = reducible_limit(record) * size
    suspect = along > limit / 100 or (record.outcome != "converged" and not record.call.capped)
    steps = max(record.steps // 2, _LEAST_STEPS)
    steps = steps if checker.thorough or suspect else int(min(steps, checker.products(A) / 4))

    def done(shrunk: Array, slope: float) -> bool:
        return stacked.norm(whole - shrunk) > 10 * limit or slope < record.precision.eps * size

    if steps and along <= limit:
        shrunk = shrink_by_normal_equations(apply, transpose, whole, (vectors, stacked), steps, done)
        ratio = stacked.norm(shrunk) / (before := stacked.norm(whole) or math.inf)
        find(Fact.REDUCIBLE, max(along, before * math.sqrt(max(0.0, 1 - ratio * ratio - 1e-15))) / size)
