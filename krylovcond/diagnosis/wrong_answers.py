"""Rules for an answer that the solver called good, and that a check proved wrong."""

import math
from collections.abc import Iterator

from ..records import Fact, Record, Severity
from ..records.catalogue import Stopping
from ..records.projected import cycles
from . import thresholds
from .answer import achieved, at_end, bar_limit, falls_short, is_inaccurate, name_the_test, tolerance, too_loose
from .convergence import at_rounding_level, or_singular
from .remedies import advise
from .spectrum import wanted_values
from .verdict import Advice, Verdict


def false_convergence(record: Record) -> Iterator[Verdict]:
    if record.outcome != "converged":
        return
    wrong, stopping, asked = falls_short(record), record.entry.stopping, tolerance(record)
    solves_exactly = record.purpose == "linear" and stopping is not Stopping.LEAST_SQUARES
    noted = thresholds.NOTED_SHORTFALL * max(asked, thresholds.few_roundings(record.precision))
    if wrong or (solves_exactly and achieved(record) > noted):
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
    if record.entry.checks_only:
        return "The answer was taken to be converged"
    return f"{at_end(record)} solver {'stopped' if record.entry.no_status else 'reported success'}"


def _linear(record: Record) -> tuple[str, Advice]:
    if record.call.test == "none":
        text = (
            f"The direct solve leaves a true relative residual of {achieved(record):.2g}, and the solver tests nothing."
        )
        return text, advise("direct_solve", record)
    if record.entry.checks_only:
        text = f"The true relative residual is {achieved(record):.2g}, where rtol asked for {tolerance(record):.2g}."
        return text, advise("false_convergence", record)
    known = Fact.TRUE_RESIDUAL in record.evidence
    message = (
        f"{_success(record)} at a {'true relative residual of' if known else 'relative residual of about'} "
        f"{achieved(record):.2g}, where {record.entry.tolerance or 'the tolerance'} asked for {tolerance(record):.2g}."
    )
    floor = record.seen(Fact.ROUNDING_FLOOR)
    out_of_reach = tolerance(record) < floor and achieved(record) < thresholds.NEAR_THE_FLOOR * floor
    if record.entry.stopping is Stopping.BACKWARD_ERROR and not out_of_reach:
        message += " It tests the residual against ||A|| ||x||, not ||b||, so a large x can hide a large residual."
        return or_singular(record, message, advise("backward_error", record))
    if out_of_reach or (at_rounding_level(record) and record.method != "none"):
        return f"{message} Rounding in {record.dtype} keeps it above that.", advise("below_rounding", record)
    return f"{message} The residual that it tests is not the true one.", advise("false_convergence", record)


def _least_squares(record: Record) -> tuple[str, Advice]:
    message = (
        f"{_success(record)} at a relative residual of {achieved(record):.2g}, but x is not the least squares "
        "solution. The residual should be orthogonal to every column of A, yet its cosine with a column is "
        f"{record.seen(Fact.COLUMN_COSINE):.2g}. A better x moves A x by at least {record.seen(Fact.REDUCIBLE):.2g} of "
        "||b||."
    )
    if not record.entry.checks_only:
        message += (
            f" The solver's {'tolerance is absolute' if record.call.absolute else 'tests are relative to ||A||'}."
        )
    if (spread := record.seen(Fact.SCALING)) > thresholds.UNEVEN_COLUMNS:
        message += f" The norms of the columns differ by a factor of {spread:.2g}, which hides the short ones."
    return message, advise("loose_least_squares", record)


def _eigen(record: Record) -> tuple[str, Advice]:
    if too_loose(record):
        asked = record.call.tol if record.call.test else record.call.reference
        message = (
            f"{_success(record)} with a residual of {record.seen(Fact.LOOSE_RESIDUAL):.2g} times the largest returned "
            f"value. Its tolerance of {asked or math.nan:.2g} is absolute, and too loose for values of that size."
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


def inaccurate_solution(record: Record) -> Iterator[Verdict]:
    if not is_inaccurate(record):
        return

    def explain() -> tuple[str, Advice]:
        cause, why = _cause_of_error(record)
        meets = ", which meets the tolerance" * (achieved(record) <= tolerance(record))
        message = (
            f"{at_end(record)} relative residual is {achieved(record):.2g}{meets}. The relative error of x is "
            f"estimated at {record.seen(Fact.ERROR_ESTIMATE):.2g}, and may be larger. {why}"
        )
        return message + name_the_test(record), advise(cause, record)

    yield Verdict("inaccurate_solution", "warning", record.steps, explain)


def _cause_of_error(record: Record) -> tuple[str, str]:
    reached, scaled, ratio = achieved(record), record.seen(Fact.SCALED_RESIDUAL), record.seen(Fact.ROW_RATIO)
    if record.entry.stopping is Stopping.LEAST_SQUARES:
        spread = f"The norms of the columns differ by a factor of {record.seen(Fact.SCALING):.2g}"
        return "uneven_columns", f"{spread}, so an entry of x that belongs to a short one hardly affects the residual."
    if tolerance(record) >= 1 or (record.call.absolute and tolerance(record) > thresholds.INACCURATE):
        return "loose_absolute", f"The absolute tolerance is {tolerance(record):.2g} times ||b||" + (
            ", so even x = 0 meets it." if tolerance(record) >= 1 else "."
        )
    if reached > thresholds.NO_DIGIT:
        return "unsolved", "The residual itself is nearly as large as b."
    if not scaled > thresholds.SHORTFALL * reached:
        return "ill_conditioned", "The matrix is so ill-conditioned that a residual of that size allows a large error."
    held, first, last = map(record.seen, (Fact.HOLDING_ROWS, Fact.FIRST_HOLDING_ROW, Fact.LAST_HOLDING_ROW))
    place = f"row {first:.0f}" if first == last else f"the first is row {first:.0f} and the last {last:.0f}"
    larger = f", and their entries in A are about {ratio:.1g} times the others'" * (ratio > thresholds.SHORTFALL)
    rows = f"Nearly all of ||b|| is in {held:.0f} of the {record.size} rows ({place}, counting from 0){larger}. "
    return "uneven_rows", rows * (held < (record.size or 0)) + (
        "The stopping test ignores the small rows. With all rows scaled to one size, the relative residual is "
        f"{scaled:.2g}."
    )


def missed_eigenvalue(record: Record) -> Iterator[Verdict]:
    if Fact.MISSED not in record.evidence:
        return

    def explain() -> tuple[str, Advice]:
        cause, why = _cause_of_miss(record)
        return f"{at_end(record)} solver missed {_what_was_missed(record)} {why}", advise(cause, record)

    yield Verdict("missed_eigenvalue", "warning", record.steps, explain)


def _what_was_missed(record: Record) -> str:
    real, imaginary, outranked = map(record.seen, (Fact.MISSED, Fact.MISSED_IMAGINARY, Fact.OUTRANKED))
    noun = "a singular value" if record.entry.adjoint else "an eigenvalue"
    if math.isnan(real):
        return f"{noun} that is more wanted than one that it returned."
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
        return f"{noun} {place}, which is within the threshold {outranked:.{digits}g}."
    part = "a value with real part " * (not math.isnan(imaginary) and bool(imaginary))
    return f"{noun} {place}, and returned {part}{outranked:.{digits}g} in its place."


def _cause_of_miss(record: Record) -> tuple[str, str]:
    call, from_one_vector = record.call, record.call.block is None
    if Fact.MISSED_ZERO in record.evidence and record.entry.library == "scipy" and from_one_vector:
        return "missed_zero", "ARPACK starts from A v0, which removes the null space, so it can miss an eigenvalue 0."
    if from_one_vector and (copy := record.evidence.get(Fact.MISSED_COPY)):
        why = (
            f"The value {copy.value:.6g} is multiple or clustered, and a Krylov space holds only one direction of "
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
        message = f"{at_end(record)} returned vectors should be orthogonal, but two have a cosine of {cosine:.2g}."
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
    """Whether a returned eigenvalue is so ill-conditioned that its error bar matters, in spite of its residual."""
    condition = record.seen(Fact.VALUE_CONDITION)
    if Fact.VALUE_ERROR not in record.evidence:
        extreme = condition > thresholds.sensitive_at_any_tolerance(record.precision)
        error = record.seen(Fact.ERROR_ESTIMATE) * (thresholds.UNDERSTATED if extreme else 1.0)
        return (extreme or condition > thresholds.SENSITIVE_CONDITION) and error > bar_limit(record)
    residual = record.seen(Fact.PAIR_RESIDUAL) * record.seen(Fact.OPERATOR_GAIN)
    explained = math.isnan(condition) and record.seen(Fact.VALUE_BAR) < thresholds.WELL_CONDITIONED * residual
    return record.seen(Fact.VALUE_ERROR) > bar_limit(record) and not explained


def sensitive_eigenvalue(record: Record) -> Iterator[Verdict]:
    condition, matters = record.seen(Fact.VALUE_CONDITION), is_sensitive(record)
    if not matters and not condition > thresholds.sensitive_at_any_tolerance(record.precision):
        return

    def explain() -> tuple[str, Advice]:
        measured = Fact.VALUE_ERROR in record.evidence
        known = f": in the projected matrix, an eigenvalue has a condition number of {condition:.2g}" * (condition > 0)
        source = (
            "A second computation gives"
            if measured
            else "The projected matrix, which can understate the error many times over, gives"
        )
        message = f"{at_end(record)} problem is far from normal{known}. {source} {_bars(record)}."
        if matters:
            return f"{message} Such a value can be far from any eigenvalue, in spite of its small residual.", advise(
                "sensitive", record
            )
        unsettled = not measured and not record.call.verified
        return message, Advice(
            "To measure the bars, pass verify=True." if unsettled else "Nothing to change, if those digits will do."
        )

    yield Verdict("sensitive_eigenvalue", "warning" if matters else "info", record.steps, explain, is_cause=True)


def _bars(record: Record) -> str:
    named, rest = record.bars[: thresholds.NAMED_VALUES], len(record.bars) - thresholds.NAMED_VALUES
    if not named:
        return f"error bars of up to {record.seen(Fact.VALUE_BAR):.1g}"
    listed = ", ".join(f"{value if value.imag else value.real:.5g} +/- {bar:.1g}" for value, bar in named)
    more = f", and {rest} more" * (rest > 0)
    return f"wide error bars for {len(record.bars)} of the values: {listed}{more}"
