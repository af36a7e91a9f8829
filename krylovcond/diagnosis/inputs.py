"""Rules for a problem that breaks the method's assumptions, or that the monitor could not see."""

from collections.abc import Iterator

import numpy as np

from ..records import NON_FINITE, Fact, Record, Severity
from ..records.catalogue import Stopping
from . import thresholds
from .answer import at_stake, confirmed, has_real_values, tolerance
from .causes import is_singular
from .progress import relative_residuals
from .remedies import advise
from .verdict import Advice, Verdict, where


def _by_outcome(record: Record) -> Severity:
    """The severity of a broken assumption. It is only a note if a linear solve's answer passed its check."""
    if record.purpose == "linear" and confirmed(record):
        return "info"
    if record.purpose != "linear" or at_stake(record) or record.outcome == "raised":
        return "error"
    return "info" if record.outcome == "converged" else "warning"


def not_hermitian(record: Record) -> Iterator[Verdict]:
    if Fact.UNCONJUGATED in record.evidence:
        message = "This version of minres does not conjugate its inner products, so it cannot solve complex systems."
        severity: Severity = "info" if confirmed(record) else "error"
        yield Verdict("not_hermitian", severity, 1, lambda: (message, advise("unconjugated", record)), is_cause=True)
    elif seen := record.evidence.get(Fact.ASYMMETRY):
        # With no true residual of their own, some solvers can report success on a wrong answer.
        severity = "error" if record.entry.estimates_its_residual and not confirmed(record) else _by_outcome(record)
        if severity == "error" and seen.value < thresholds.gross_error(record.precision) and not at_stake(record):
            severity = "warning" if record.outcome and not confirmed(record) else "info"  # a check may clear it
        # An asymmetry below the tolerance does no harm. SciPy's own iterative inverse is only that exact.
        relative = record.entry.stopping is not Stopping.ABSOLUTE_RESIDUAL
        if (has_real_values(record) or (seen.value < tolerance(record) and relative)) and not at_stake(record):
            severity = "info"
        if record.purpose == "basis" and severity == "info":
            severity = "warning"
        yield Verdict("not_hermitian", severity, seen.step, lambda: _explain_asymmetry(record), is_cause=True)


def _explain_asymmetry(record: Record) -> tuple[str, Advice]:
    seen, call, adjoint = record.evidence[Fact.ASYMMETRY], record.call, record.entry.adjoint
    name = record.faulty_operand or "A"
    assumed = "symmetric" if call.complex_symmetric else "Hermitian"
    fault = "rmatvec is not the adjoint of matvec"
    if not adjoint:
        fault = f"{record.faulty_operand or 'the operator'} is not {assumed}"
    message = (
        f"Step {seen.step}: {fault}, and this method is valid only if it is. <u, {name} v> and "
        f"<{name}{'^H' * adjoint} u, v> differ by {seen.value:.2g} of the operator's norm, where rounding gives "
        f"{record.precision.eps:.0e}."
    )
    advice = advise("mass_not_hermitian" if call.generalized and name in ("M", "B") else "not_hermitian", record)
    if has_real_values(record):
        message += " The values came out real all the same, as they can with a real FFT; the vectors are in doubt."
    elif call.opaque and not call.verified and Fact.NOT_REPEATABLE not in record.evidence:
        message += (
            " An operator that is not linear, or that changes from call to call as one with a minibatch does, would "
            "look the same."
        )
        advice = advice._replace(text=f"First pass verify=True, which tells these apart. {advice.text}")
    return message, advice


def not_positive_definite(record: Record) -> Iterator[Verdict]:
    if not record.evidence.keys() & {Fact.INDEFINITE_OPERATOR, Fact.INDEFINITE_INNER}:
        return
    if Fact.ASYMMETRY in record.evidence or is_singular(record):
        return  # definiteness means nothing then, or is lost to rounding; and its remedy would contradict the other
    if curvature := record.evidence.get(Fact.INDEFINITE_OPERATOR):
        message = (
            f"Step {curvature.step}: the search direction has p^H A p = {curvature.value + 0.0:.2g}, so the matrix is "
            "not positive definite. CG can then diverge or break down."
        )
        advice = advise("indefinite_operator", record)
        yield Verdict(
            "not_positive_definite", _by_outcome(record), curvature.step, lambda: (message, advice), is_cause=True
        )
    elif norm := record.evidence.get(Fact.INDEFINITE_INNER):
        matrix = "preconditioner" if record.purpose == "linear" else "inner product"
        text = (
            f"Step {norm.step}: the {matrix} gives a vector a negative squared norm, so it is not positive definite. "
            "This method is valid only if it is."
        )
        fix = advise("indefinite_inner", record)
        yield Verdict("not_positive_definite", _by_outcome(record), norm.step, lambda: (text, fix), is_cause=True)


def non_finite(record: Record) -> Iterator[Verdict]:
    if record.stays_below("flags", NON_FINITE):  # then no step has that bit
        return
    indices = np.flatnonzero(record.column("flags").astype(int) & NON_FINITE)
    if not len(indices):
        return
    index = int(indices[0])

    def explain() -> tuple[str, Advice]:
        message = f"{where(record, index)}: the solver's data hold NaN or Inf"
        message += f", at {len(indices)} steps in all." if len(indices) > 1 else "."
        curvature = record.evidence.get(Fact.INDEFINITE_OPERATOR)
        if curvature and curvature.value == 0:
            return f"{message} They come from dividing by p^H A p = 0.", advise("indefinite_operator", record)
        if (record.column("csc_theta")[max(0, index - 1) : index + 1] >= record.precision.breakdown).any():
            return f"{message} They come from the breakdown just before.", advise("breakdown", record)
        if record.purpose == "linear" and (relative_residuals(record)[:index] > 1 / record.precision.eps).any():
            return f"{message} The iteration diverged until it overflowed.", advise("diverged", record)
        return message, advise("non_finite", record)

    yield Verdict("non_finite", "error", index + 1, explain, is_cause=True)


def not_monitored(record: Record) -> Iterator[Verdict]:
    if (problem := record.unchecked) is not None:
        note = (
            f"The checks of the answer were cut short: {problem}",
            Advice("Nothing to change; the solve is unaffected."),
        )
        yield Verdict("not_monitored", "info", record.steps, lambda: note)
    if (reason := record.unmonitored) is None:
        return
    if fault := record.evidence.get(Fact.MONITOR_FAULT):
        advice = (
            "The solve is unaffected. If the cause is not in your call, please report it, with your versions of "
            "krylovcond and the solver."
        )
        yield Verdict("not_monitored", "warning", fault.step, lambda: (reason, Advice(advice)))
    else:
        cause, stop, hint = reason.partition(". ")  # a second sentence says how to see more
        yield Verdict("not_monitored", "info", 0, lambda: (cause + stop.strip(), Advice(hint or "Nothing to change.")))
