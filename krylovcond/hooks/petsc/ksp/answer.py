"""Describe a finished KSP solve to the checks."""

import math
from typing import Any

from ....conditioning.arrays import Array, in_double
from ....recording.checks.linear import check_linear, check_rounding
from ....recording.recorder import Recorder
from ....records import Fact
from ....verification.operands import Operand
from ....verification.operators import typical_gain
from ....verification.results import OperatorResult
from ..check_workspace import CheckWorkspace, is_assembled, python_contexts

_PLAIN = ("jacobi", "pbjacobi", "sor", "ilu", "icc", "lu", "cholesky", "mat")  # no inner solver, and no state
_FLEXIBLE = ("fgmres", "fcg", "gcr", "fbcgs", "fbcgsr", "pipefgmres", "pipefcg", "pipegcr", "richardson")


def check_solution(workspace: CheckWorkspace, ksp: Any, *, transposed: bool, start: Array | None = None) -> None:
    """Hand the matrix, b and x to the checks. Collective.

    ``start`` is the initial guess, and is given only if the solver's test is relative to that guess's residual.
    """
    matrix, checker, record = ksp.getOperators()[0], workspace.checker, workspace.checker.record
    if not is_assembled(matrix) and not checker.thorough:
        return

    def checks() -> None:
        A, b, x = workspace.matrix("A", matrix), workspace.view(ksp.getRhs()), workspace.view(ksp.getSolution())
        flipped = transposed and _fits_better(
            workspace, other := workspace.matrix("A", matrix, transposed=True), A, b, x
        )
        if flipped:
            A = other
        if (outside := matrix.getNullSpace() if flipped else matrix.getTransposeNullSpace()).handle:
            if outside.getFunction() is not None and not checker.thorough:
                return
            b = workspace.function("the null space", lambda given, result: outside.remove(given.copy(result)))(b)
        if start is not None and Fact.FIRST_RESIDUAL not in record.evidence and (size := workspace.vectors.norm(b)):
            rescale_tolerance(checker.recorder, workspace.vectors.norm(b - A.apply(in_double(start))) / size)
        check_linear(checker, workspace.vectors, A, b, x, None if transposed else _preconditioner(workspace, ksp))
        workspace.share_scaling(A)
        check_rounding(checker, workspace.vectors, A, b, x)

    workspace.run(checks, [ksp, *python_contexts(matrix, ksp.getPC())])


def rescale_tolerance(recorder: Recorder, first: float) -> None:
    """Make a tolerance that is relative to the first residual relative to b. ``first`` is their ratio."""
    least = recorder.record.call.test != "initial residual"
    recorder.record_final(Fact.FIRST_RESIDUAL, min(first, 1.0) if least else first)


def check_inputs(workspace: CheckWorkspace, ksp: Any) -> None:
    """After NaN or Inf: if the matrix and the right-hand side hold none, another method can do better. Collective."""

    def checks() -> None:
        size = workspace.vectors.norm(workspace.rows(ksp.getRhs()))
        if math.isfinite(size + (gain := typical_gain(workspace.matrix("A", matrix).apply, workspace.vectors))):
            workspace.checker.keep(OperatorResult(operator_gain=gain))

    matrix = ksp.getOperators()[0]
    if is_assembled(matrix) or workspace.checker.thorough:
        workspace.run(checks, [ksp, *python_contexts(matrix)])


def _fits_better(workspace: CheckWorkspace, one: Operand, other: Operand, b: Array, x: Array) -> bool:
    """For a transposed solve PETSc may have put an explicit transpose in the matrix's place."""
    return not workspace.vectors.norm(b - other.apply(x)) < workspace.vectors.norm(b - one.apply(x))


def _preconditioner(workspace: CheckWorkspace, ksp: Any) -> Operand | None:
    """None also where it is allowed to vary, or works only inside the solve."""
    pc, record = ksp.getPC(), workspace.checker.record
    if pc.getType() in ("none", "eisenstat") or (ksp.getType() in _FLEXIBLE and pc.getType() not in _PLAIN):
        return None
    suspect = pc.getType() == "mat" or (record.outcome == "not converged" and not record.call.capped)
    if not suspect and not workspace.checker.thorough:
        return None  # PETSc inverts the matrix itself, so there is little to find
    plain = pc.getType() in _PLAIN and is_assembled(ksp.getOperators()[1])
    return Operand("M", workspace.function("the preconditioner", pc.apply), plain=plain)
