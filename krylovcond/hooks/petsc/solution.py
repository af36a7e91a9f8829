"""Describe a finished KSP solve to the checks."""

import math
from typing import Any

from ...conditioning.arrays import Array, in_double
from ...diagnosis.answer import achieved, tolerance
from ...recording.checks.linear import check_linear
from ...recording.recorder import Recorder
from ...records import Sign
from ...verification.operands import Operand
from ...verification.operators import typical_gain
from .operands import Bench, is_assembled, python_contexts

_PLAIN = ("jacobi", "pbjacobi", "sor", "ilu", "icc", "lu", "cholesky", "mat")  # no inner solver, and no state
_FLEXIBLE = ("fgmres", "fcg", "gcr", "fbcgs", "fbcgsr", "pipefgmres", "pipefcg", "pipegcr", "richardson")
_MARGIN = 2.0


def check_solution(bench: Bench, ksp: Any, *, transposed: bool, true_norm: bool, start: Array | None = None) -> None:
    """``true_norm`` says that the solver tested b - A x itself, with no preconditioner on it. Collective.

    ``start`` is the initial guess, where the solver's test is relative to its residual.
    """
    matrix, permit, record = ksp.getOperators()[0], bench.permit, bench.permit.record
    if not is_assembled(matrix) and not permit.thorough:
        return

    def checks() -> None:
        A, b, x = bench.matrix("A", matrix), bench.view(ksp.getRhs()), bench.view(ksp.getSolution())
        flipped = transposed and _fits_better(bench, other := bench.matrix("A", matrix, transposed=True), A, b, x)
        if flipped:
            A = other
        if (outside := matrix.getNullSpace() if flipped else matrix.getTransposeNullSpace()).handle:
            if outside.getFunction() is not None and not permit.thorough:
                return
            b = bench.function("the null space", lambda given, result: outside.remove(given.copy(result)))(b)
        if start is not None and Sign.FIRST_RESIDUAL not in record.evidence and (size := bench.vectors.norm(b)):
            rescale_tolerance(permit.recorder, bench.vectors.norm(b - A.apply(in_double(start))) / size)
        if not true_norm and record.outcome == "converged":
            _allow_for_the_norm(bench, A, b, x)
        check_linear(permit, bench.vectors, A, b, x, None if transposed else _preconditioner(bench, ksp))
        bench.share_scaling(A)
        if achieved(record) > 10 * tolerance(record) and Sign.ROUNDING_FLOOR not in record.evidence:
            permit.recorder.find(
                Sign.ROUNDING_FLOOR, record.precision.eps * _reach(bench, A, x) / bench.vectors.norm(b)
            )

    bench.run(checks, [ksp, *python_contexts(matrix, ksp.getPC())])


def rescale_tolerance(recorder: Recorder, first: float) -> None:
    """Make a tolerance that is relative to the first residual relative to b. ``first`` is their ratio."""
    settings = recorder.record.settings
    factor = first if settings.test == "initial residual" else min(first, 1.0)
    recorder.find(Sign.FIRST_RESIDUAL, factor)
    settings.rtol = None if settings.rtol is None else settings.rtol * factor


def check_inputs(bench: Bench, ksp: Any) -> None:
    """After NaN or Inf: if the matrix and the right-hand side hold none, another method can do better. Collective."""

    def checks() -> None:
        size = bench.vectors.norm(bench.rows(ksp.getRhs()))
        if math.isfinite(size + (gain := typical_gain(bench.matrix("A", matrix).apply, bench.vectors))):
            bench.permit.recorder.find(Sign.OPERATOR_GAIN, gain)

    matrix = ksp.getOperators()[0]
    if is_assembled(matrix) or bench.permit.thorough:
        bench.run(checks, [ksp, *python_contexts(matrix)])


def _fits_better(bench: Bench, one: Operand, other: Operand, b: Array, x: Array) -> bool:
    """For a transposed solve PETSc may have put an explicit transpose in the matrix's place."""
    return not bench.vectors.norm(b - other.apply(x)) < bench.vectors.norm(b - one.apply(x))


def _allow_for_the_norm(bench: Bench, A: Operand, b: Array, x: Array) -> None:
    """A preconditioned residual stands for the error, and a small error leaves a residual of that share of |A| |x|."""
    vectors, record = bench.vectors, bench.permit.record
    if not (size := vectors.norm(b)) > 0:
        return
    bench.permit.recorder.find(Sign.TRUE_RESIDUAL, vectors.norm(b - A.apply(x)) / size)
    if achieved(record) > 10 * tolerance(record):
        reach = _reach(bench, A, x)
        # An x that has blown up would excuse anything, so half the digits must be there in any case.
        if achieved(record) < min(_MARGIN * tolerance(record) * reach / size, 10 * math.sqrt(tolerance(record)), 0.1):
            record.settings.rtol = achieved(record)


def _reach(bench: Bench, A: Operand, x: Array) -> float:
    """About the norm of |A| |x|."""
    vectors = bench.vectors
    return vectors.norm(A.apply(vectors.random().real * x) if A.entries is None else A.entries.absolute_product(x))


def _preconditioner(bench: Bench, ksp: Any) -> Operand | None:
    """None also where it is allowed to vary, or works only inside the solve."""
    pc, record = ksp.getPC(), bench.permit.record
    if pc.getType() in ("none", "eisenstat") or (ksp.getType() in _FLEXIBLE and pc.getType() not in _PLAIN):
        return None
    suspect = pc.getType() == "mat" or (record.outcome == "not converged" and not record.settings.capped)
    if not suspect and not bench.permit.thorough:
        return None  # PETSc inverts the matrix itself, so there is little to find
    plain = pc.getType() in _PLAIN and is_assembled(ksp.getOperators()[1])
    return Operand("M", bench.function("the preconditioner", pc.apply), plain=plain)
