"""Rules for an answer that the solver called good, and that a check proved wrong."""

import math
from collections.abc import Iterator

from ..records import Fact, Record, Severity
from ..records.catalogue import Stopping
from ..records.projected import cycles
from . import thresholds
from .answer import achieved, falls_short, name_the_test, tolerance, too_loose
from .convergence import at_rounding_level, or_singular
from .remedies import advise
from .spectrum import wanted_values
from .verdict import Advice, Verdict


def false_convergence(record: Record) -> Iterator[Verdict]:
    if record.outcome != "converged":
        return
    wrong, stopping, asked = falls_short(record), record.entry.stopping, tolerance(record)
    solves_exactly = record.purpose == "linear" and stopping is not Stopping.LEAST_SQUARES
    if wrong or (
        solves_exactly
        and achieved(record) > thresholds.NOTED_SHORTFALL * max(asked, thresholds.few_roundings(record.precision))
    ):
        explain = _linear if solves_exactly else _least_squares if record.purpose == "linear" else _eigen
        yield Verdict(
            "false_convergence",
            "warning" if wrong else "info",
            record.steps,
            lambda: _with_test(record, *explain(record)),
        )


def _with_test(record: Record, message: str, advice: Advice) -> tuple[str, Advice]:
    return message + name_the_test(record), advice


def _success(record: Record) -> str:
    return f"Step {record.steps}: the solver reported success"


def _linear(record: Record) -> tuple[str, Advice]:
    if record.call.test == "none":
        text = (
            f"The direct solve leaves a true relative residual of {achieved(record):.2g}, and the solver tests nothing."
        )
        return text, advise("direct_solve", record)
    known = Fact.TRUE_RESIDUAL in record.evidence
    message = (
        f"{_success(record)} at a {'true relative residual of' if known else 'relative residual of about'} "
        f"{achieved(record):.2g}, where {record.entry.tolerance or 'the tolerance'} asked for {tolerance(record):.2g}."
    )
    floor = record.seen(Fact.ROUNDING_FLOOR)
    out_of_reach = tolerance(record) < floor and achieved(record) < thresholds.NEAR_THE_FLOOR * floor
    if record.entry.stopping is Stopping.BACKWARD_ERROR and not out_of_reach:
        message += " It tests the residual against ||A|| ||x||, not ||b||."
        return or_singular(record, message, advise("backward_error", record))
    if out_of_reach or (at_rounding_level(record) and record.method != "none"):
        return f"{message} Rounding in {record.dtype} keeps it above that.", advise("below_rounding", record)
    return f"{message} The residual that it tests is not the true one.", advise("false_convergence", record)


def _least_squares(record: Record) -> tuple[str, Advice]:
    message = (
        f"{_success(record)} at a relative residual of {achieved(record):.2g}, but that is no least squares solution: "
        f"the residual's cosine with a column is {record.seen(Fact.COLUMN_COSINE):.2g}, and a better x moves A x by at "
        f"least {record.seen(Fact.REDUCIBLE):.2g} of ||b||. The solver's tests are relative to ||A||"
    )
    if (spread := record.seen(Fact.SCALING)) > thresholds.UNEVEN_COLUMNS:
        message += f", and the norms of the columns differ by a factor of {spread:.2g}"
    return f"{message}.", advise("loose_least_squares", record)


def _eigen(record: Record) -> tuple[str, Advice]:
    if too_loose(record):
        asked = record.call.tol if record.call.test else record.call.reference
        message = (
            f"{_success(record)} with a residual of {record.seen(Fact.LOOSE_RESIDUAL):.2g} times the largest returned "
            f"value. Its tolerance of {asked or math.nan:.2g} is absolute, and too loose for them."
        )
        return message, advise("loose_tolerance", record)
    message = (
        f"{_success(record)}, but a returned pair has a residual of {record.seen(Fact.PAIR_RESIDUAL):.2g}, relative "
        "to the matrix."
    )
    found = wanted_values(record, cycles(record)[-1]) if record.steps else None
    floor = thresholds.arpack_floor(record.precision)
    if found is not None and (least := abs(found.values).min()) < floor and record.entry.library == "scipy":
        message += (
            f" ARPACK's test is absolute for values below {floor:.1g}, and it was iterating for one of {least:.1g}."
        )
        return message, advise("tiny_values", record)
    return message, advise("wrong_pair", record)


def missed_eigenvalue(record: Record) -> Iterator[Verdict]:
    if Fact.MISSED not in record.evidence:
        return

    def explain() -> tuple[str, Advice]:
        cause, why = _cause_of_miss(record)
        return f"Step {record.steps}: {_what_was_missed(record)} {why}", advise(cause, record)

    yield Verdict("missed_eigenvalue", "warning", record.steps, explain)


def _what_was_missed(record: Record) -> str:
    real, imaginary, outranked = map(record.seen, (Fact.MISSED, Fact.MISSED_IMAGINARY, Fact.OUTRANKED))
    noun = "a singular value" if record.entry.adjoint else "an eigenvalue"
    if math.isnan(real):
        return f"the solver missed {noun} that is more wanted than one that it returned."
    # Enough digits to tell the two apart.
    counts = range(thresholds.USUAL_DIGITS, thresholds.ALL_DIGITS)
    digits = next((count for count in counts if f"{real:.{count}g}" != f"{outranked:.{count}g}"), counts[0])
    if not math.isnan(imaginary):
        place = f"near {complex(real, imaginary) if imaginary else real:.{digits}g}"
    elif record.call.sigma is not None:
        place = f"no farther from sigma than {real:.{digits}g}"
    elif record.call.which == "SM":
        place = f"of modulus at most {abs(real):.{digits}g}"
    else:
        place = f"of {'at least' if real > outranked else 'at most'} {real:.{digits}g}"
    if Fact.THRESHOLD in record.evidence:
        return f"the solver missed {noun} {place}, which is within the threshold {outranked:.{digits}g}."
    part = "a value with real part " * (not math.isnan(imaginary) and bool(imaginary))
    return f"the solver missed {noun} {place}, and returned {part}{outranked:.{digits}g} in its place."


def _cause_of_miss(record: Record) -> tuple[str, str]:
    call, from_one_vector = record.call, record.call.block is None
    if Fact.MISSED_ZERO in record.evidence and record.entry.library == "scipy" and from_one_vector:
        return "missed_zero", "ARPACK starts from A v0, which removes the null space: a 0 comes back only by rounding."
    if from_one_vector and (copy := record.evidence.get(Fact.MISSED_COPY)):
        why = (
            f"The value {copy.value:.6g} is multiple or clustered, and a Krylov space holds one direction of "
            "each eigenspace."
        )
        return "missed_copy", why
    if call.start_given:
        return (
            "missed_by_start",
            "The start vector has next to no part along it, as when it shares a symmetry of the matrix.",
        )
    return "missed", "The solver stopped before that value had shown itself."


def vectors_not_orthogonal(record: Record) -> Iterator[Verdict]:
    cosine, precision = record.seen(Fact.VECTOR_COSINE), record.precision
    if cosine > precision.lost:
        message = f"Step {record.steps}: two of the returned vectors have a cosine of {cosine:.2g}."
        if record.method == "arnoldi":
            message += (
                " For a complex matrix the solver runs its non-Hermitian code, which leaves the vectors of a "
                "multiple value at any angle."
            )
        harmful = cosine > max(
            thresholds.oblique_cosine(precision),
            thresholds.NOTED_SHORTFALL * (record.call.tol or 0.0) * (record.call.block is None),
        )
        severity: Severity = "warning" if harmful else "info"
        yield Verdict(
            "vectors_not_orthogonal", severity, record.steps, lambda: (message, advise("oblique_vectors", record))
        )


def is_sensitive(record: Record) -> bool:
    """Whether a returned eigenvalue is so ill-conditioned that its small residual says little of its error."""
    condition, asked, precision = record.seen(Fact.VALUE_CONDITION), tolerance(record), record.precision
    if Fact.VALUE_ERROR in record.evidence:
        return record.seen(Fact.VALUE_ERROR) > max(
            thresholds.gross_error(precision), thresholds.NOTED_SHORTFALL * asked
        )
    return condition > thresholds.sensitive_at_any_tolerance(precision) or (
        condition > thresholds.SENSITIVE_CONDITION and condition * asked > thresholds.SENSITIVE_ERROR
    )


def sensitive_eigenvalue(record: Record) -> Iterator[Verdict]:
    if not is_sensitive(record):
        return
    error = record.seen(Fact.VALUE_ERROR)
    rest = (
        "it may have a far larger one in A"
        if math.isnan(error)
        else f"a left eigenvector puts its error near {error:.2g}"
    )
    message = (
        f"Step {record.steps}: a returned eigenvalue has a condition number of "
        f"{record.seen(Fact.VALUE_CONDITION):.2g} in the projected matrix, and {rest}. The matrix is far from "
        "normal, so a small residual does not put the value near an eigenvalue."
    )
    yield Verdict(
        "sensitive_eigenvalue", "warning", record.steps, lambda: (message, advise("sensitive", record)), is_cause=True
    )
