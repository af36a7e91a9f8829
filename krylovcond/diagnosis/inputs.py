"""Rules for a problem that breaks the method's assumptions, or that the monitor could not see."""

from collections.abc import Iterator

import numpy as np

from ..records import NON_FINITE, Record, Severity, Sign
from ..records.catalogue import Stopping
from .convergence import falls_short
from .remedies import remedy
from .verdict import Verdict, failed, where


def _by_outcome(record: Record) -> Severity:
    """A linear solve that converged has its answer, whatever was assumed. Nothing checks an eigensolver."""
    if record.purpose != "linear" or failed(record) or record.outcome == "raised" or falls_short(record):
        return "error"
    return "info" if record.outcome == "converged" else "warning"


def not_hermitian(record: Record) -> Iterator[Verdict]:
    if Sign.UNCONJUGATED in record.evidence:
        message = "This version of minres does not conjugate its inner products, so it cannot solve complex systems."
        yield Verdict("not_hermitian", "error", 1, lambda: (message, "Use gmres, or SciPy 1.18 or newer."))
    elif seen := record.evidence.get(Sign.ASYMMETRY):
        adjoint = record.method == "golub-kahan"
        text = (
            f"Step {seen.step}: <u, A v> and <{'A^H' if adjoint else 'A'} u, v> differ by {seen.value:.2g} of "
            f"the operator's norm, where rounding gives {record.precision.eps:.0e}. "
            + ("rmatvec is not the adjoint of matvec." if adjoint else "The operator is not Hermitian.")
        )
        # With no true residual of their own, these solvers can report success on a wrong answer.
        severity = "error" if record.entry.estimates_its_residual else _by_outcome(record)
        if severity == "error" and seen.value < record.precision.eps**0.25 and not failed(record):
            severity = "warning"
        # Less than the tolerance does no harm. SciPy's own iterative inverse is only that exact.
        tolerance = (record.settings.rtol if record.purpose == "linear" else record.settings.tol) or 0.0
        if seen.value < tolerance and record.entry.stopping is not Stopping.ABSOLUTE_RESIDUAL and not failed(record):
            severity = "info"
        yield Verdict("not_hermitian", severity, seen.step, lambda: (text, remedy("not_hermitian", record)))


def not_positive_definite(record: Record) -> Iterator[Verdict]:
    if Sign.ASYMMETRY in record.evidence:
        return  # definiteness means nothing then, and its remedy would contradict the other
    if curvature := record.evidence.get(Sign.INDEFINITE_OPERATOR):
        message = (
            f"Step {curvature.step}: the search direction has p^H A p = {curvature.value:.2g}, so the matrix is "
            "not positive definite."
        )
        advice = remedy("indefinite_operator", record)
        yield Verdict("not_positive_definite", _by_outcome(record), curvature.step, lambda: (message, advice))
    elif norm := record.evidence.get(Sign.INDEFINITE_INNER):
        matrix = "preconditioner" if record.purpose == "linear" else "inner product"
        text = f"Step {norm.step}: the {matrix} gives a vector a negative squared norm, so it is not positive definite."
        fix = remedy("indefinite_inner", record)
        yield Verdict("not_positive_definite", _by_outcome(record), norm.step, lambda: (text, fix))


def non_finite(record: Record) -> Iterator[Verdict]:
    indices = np.flatnonzero(record.column("flags").astype(int) & NON_FINITE)
    if not len(indices):
        return
    index = int(indices[0])

    def explain() -> tuple[str, str]:
        message = f"{where(record, index)}: the solver's data hold NaN or Inf"
        message += f", at {len(indices)} steps in all." if len(indices) > 1 else "."
        curvature = record.evidence.get(Sign.INDEFINITE_OPERATOR)
        if curvature and curvature.value == 0:
            return f"{message} They come from dividing by p^H A p = 0.", remedy("indefinite_operator", record)
        if index and record.value(index - 1, "csc_theta") >= record.precision.breakdown:
            return f"{message} They come from the breakdown just before.", remedy("breakdown", record)
        return message, remedy("non_finite", record)

    yield Verdict("non_finite", "error", index + 1, explain)


def not_monitored(record: Record) -> Iterator[Verdict]:
    if (reason := record.unmonitored) is None:
        return
    if fault := record.evidence.get(Sign.MONITOR_FAULT):
        advice = "The solve is unaffected. Please report this, with your versions of krylovcond and the solver."
        yield Verdict("not_monitored", "warning", fault.step, lambda: (reason, advice))
    else:
        cause, stop, hint = reason.partition(". ")  # a second sentence says how to see more
        yield Verdict("not_monitored", "info", 0, lambda: (cause + stop.strip(), hint or "Nothing to change."))
