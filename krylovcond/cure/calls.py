"""Write calls as Python, and the candidates that only change the user's keywords."""

import inspect
import math
from collections.abc import Iterable, Iterator
from typing import Any

from scipy.sparse import linalg

from ..records import Finding, Retry
from ..records.catalogue import look_up
from .question import CURABLE, Matrix, Question, Source
from .trials import AS_GIVEN, Candidate

TIGHTER, TIGHTEST = 1e-4, 1e-14  # a small residual may hide a large error, so a trial is repeated with less
_OF_THE_PROBLEM = ("A", "b", "x0", "damp", "k", "which", "sigma")  # another solver takes these over
_WRITTEN_TO = ("X", "x0")


def spelled(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={_literal(value)}" for name, value in options.items())


def _literal(value: Any) -> str:
    return f"float('{value}')" if isinstance(value, float) and not math.isfinite(value) else repr(value)


def call(solver: str, /, **arguments: Any) -> list[str]:
    """The lines that call a solver and name its answer. Arguments that are None are left out."""
    given = {name: value for name, value in arguments.items() if value is not None}
    operands = [str(given.pop(name)) for name in ("A", "b", "X") if name in given]
    text, entry = f"sla.{solver}({', '.join(filter(None, [*operands, spelled(given)]))})", look_up(solver)
    if entry.purpose == "linear":
        return [f"x = {text}[0]"]
    return [f"u, values, vh = {text}", "vectors = vh.conj().T"] if entry.adjoint else [f"values, vectors = {text}"]


def seeded(solver: str, size: int) -> dict[str, Any]:
    """A random start that is the same at each run, so that a cure owes nothing to luck that the user will not have."""
    start = {"v0": Source(f"np.random.default_rng(0).standard_normal({size})")}
    return start | ({"rng": 0} if "rng" in inspect.signature(getattr(linalg, solver)).parameters else {})


def named(matrix: Matrix) -> tuple[list[str], Source]:
    """The lines that give the matrix's entries in double precision, and its name after them."""
    if matrix.source == matrix.name:
        return [], Source(matrix.name)
    return [f"{matrix.name}1 = {matrix.source}"], Source(f"{matrix.name}1")


def as_source(question: Question) -> dict[str, Any]:
    """The call's arguments: scalars by value, and the others by name."""
    return {
        name: value
        if type(value) in (bool, int, float, complex, str, Source)
        else Source(f"np.array({name})" if name in _WRITTEN_TO else name)
        for name, value in question.given.items()
    }


def own_setup_seconds(question: Question, options: dict[str, Any]) -> float:
    """For the factorization that eigsh and eigs make of a shifted matrix, or of the mass matrix."""
    if options.get("sigma") is not None:
        return 0.0 if "OPinv" in options or question.A.opaque else question.A.factor_seconds
    mass = question.mass
    return 0.0 if mass is None or mass.opaque or mass.name != "M" or "Minv" in options else mass.factor_seconds


def with_keywords(question: Question, retry: Retry, *, tightens: bool = True) -> Candidate:
    """The user's call with these keywords on top, or another solver's on the same problem with the same tolerance."""
    options, entry, other = as_source(question), look_up(retry.solver), retry.solver != question.solver
    if other:
        shared = (*_OF_THE_PROBLEM, *[entry.tolerance] * (entry.tolerance == question.entry.tolerance))
        options = {name: value for name, value in options.items() if name in shared}
    options |= retry.options
    change = ", ".join(filter(None, [retry.solver * other, spelled(retry.options)])) or AS_GIVEN
    if entry.start and options.get("v0") is None and change != AS_GIVEN and options.get("solver") != "propack":
        options |= {} if "random_state" in options else seeded(retry.solver, min(question.A.shape))
    tighter = None
    if tightens and entry.purpose == "linear":
        names = ("atol", "btol") if entry.least_squares else ("rtol",)
        asked = retry.options.get(names[0], question.tolerance)
        if asked > TIGHTEST:
            tight = dict.fromkeys(names, tightened(asked)) | (
                {"atol": 0} if "rtol" in names and "atol" in options else {}
            )
            tighter = with_keywords(question, Retry(retry.solver, retry.options | tight))
    return Candidate(change, call(retry.solver, **options), own_setup_seconds(question, options), False, retry, tighter)


def tightened(tolerance: float) -> float:
    return float(f"{max(tolerance * TIGHTER, TIGHTEST):.0e}")


def from_findings(question: Question, findings: Iterable[Finding]) -> Iterator[Candidate]:
    for finding in findings:
        if finding.retry is not None and finding.retry.solver in CURABLE:
            note = "it asks for other values than the call does." * (finding.code == "suspect_arguments")
            yield with_keywords(question, finding.retry)._replace(changes_problem=note)


def with_mended_operands(question: Question) -> Iterator[Candidate]:
    """The user's own call, on operands that are in double precision and keep no array of the solver's."""
    A, options, dtype = question.A, as_source(question), f"np.{question.dtype}"
    if A.reuses_output:
        adjoint = ", lambda v: A.rmatvec(v).copy()"
        lines = [f"A1 = sla.LinearOperator(A.shape, lambda v: A.matvec(v).copy(){adjoint}, dtype=A.dtype)"]
        yield Candidate("a copy of each product", lines + call(question.solver, **options | {"A": "A1"}))
    elif question.single and not A.opaque:
        lines = []
        for matrix in filter(None, (A, question.mass)):
            more, options[matrix.name] = named(matrix)
            lines += more
        vectors = {name: Source(f"np.array({name}, {dtype})") for name in ("b", "x0", "v0", "X") if name in options}
        lines += call(question.solver, **options | vectors)
        yield Candidate(question.dtype.name, lines, own_setup_seconds(question, options))
