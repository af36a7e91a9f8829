"""Rules for a call that could not have given the answer that it was meant to."""

import math
from collections.abc import Iterator

import numpy as np

from ..conditioning.precision import DOUBLE_EPS
from ..records import Fact, Record, Severity
from ..records.projected import cycles
from . import thresholds
from .answer import achieved, at_stake, confirmed, failed, has_real_values, if_at_stake, tolerance
from .convergence import at_rounding_level
from .orthogonality import losses
from .progress import progress, relative_residuals
from .question import suspect_question
from .remedies import advise
from .spectrum import ends, operator_condition, wanted_values
from .verdict import Advice, Verdict


def inconsistency(record: Record) -> float:
    """How far the products are from those of one fixed, linear operator; NaN if that was not checked."""
    return max(record.seen(Fact.NOT_REPEATABLE), record.seen(Fact.NOT_LINEAR))


def inconsistent_operator(record: Record) -> Iterator[Verdict]:
    if reused := record.evidence.get(Fact.REUSED_OUTPUT):
        text = (
            f"Step {reused.step}: two products share their memory. The operator or the preconditioner returns the same "
            "array at each call, and so overwrites a vector that the solver still needs."
        )
        fix = advise("reused_output", record)
        yield Verdict("inconsistent_operator", if_at_stake(record), reused.step, lambda: (text, fix), is_cause=True)
    precision, defect = record.precision, inconsistency(record)
    if not defect > precision.lost:
        return
    name, noise = record.faulty_operand, record.seen(Fact.NOT_REPEATABLE)
    if noise > thresholds.NOISE_SHARE * defect:
        message = f"Two products of {name} with the same vector differ by {noise:.2g} of their size."
        message += " A Krylov method needs one fixed operator, and can be no more accurate than its products."
    elif Fact.REAL_LINEAR in record.evidence:
        message = f"{name} is linear over the reals only, as a real FFT is, and this solver takes complex multiples."
        message += " The values came out real, but the vectors need not be eigenvectors." * has_real_values(record)
    else:
        message = (
            f"{name} is not linear: its product with u + c v misses the sum of its products by {defect:.2g} "
            "of their size. Every Krylov method assumes a linear operator."
        )
    # An inner iteration or a difference quotient is only as exact as it needs to be.
    gross = defect > max(thresholds.gross_error(precision), tolerance(record))
    matters = (at_stake(record) and not defect < tolerance(record)) or (
        gross and not confirmed(record) and not has_real_values(record)
    )
    severity: Severity = "error" if matters else "warning" if Fact.AUDITED_BASIS in record.evidence else "info"
    yield Verdict(
        "inconsistent_operator",
        severity,
        record.steps,
        lambda: (message, advise("real_linear" if Fact.REAL_LINEAR in record.evidence else "inconsistent", record)),
        is_cause=True,
    )


def suspect_arguments(record: Record) -> Iterator[Verdict]:
    call = record.call
    yield from suspect_question(record)
    if record.outcome is None or record.entry.library != "scipy":
        return
    if call.sigma is not None and call.mode in (None, "normal") and _wants_the_far_end(record):
        message = (
            f'With sigma, which="{call.which}" refers to 1 / (eigenvalue - sigma), so here it asks for the '
            "eigenvalues farthest from sigma."
        )
        yield Verdict(
            "suspect_arguments", "warning", 0, lambda: (message, advise("which_with_sigma", record)), is_cause=True
        )
    if call.calc_var and call.columns and record.steps:
        iterations, lost = record.steps // 2, bool((losses(record) > thresholds.SEVERE_LOSS).any())
        if iterations != call.columns or lost:
            text = (
                f"The var that calc_var returns is not usable. It sums one term an iteration, and is right only after "
                f"exactly {call.columns} with an orthogonal basis; this solve took {iterations}"
                f"{' and lost orthogonality' * lost}."
            )
            yield Verdict("suspect_arguments", "warning", record.steps, lambda: (text, advise("variances", record)))


def _wants_the_far_end(record: Record) -> bool:
    """Whether ``which``, applied to 1 / (eigenvalue - sigma), selects the eigenvalues farthest from sigma."""
    which = record.call.which
    if which not in ("SA", "SR", "LA", "LR") or not record.steps:
        return which == "SM" and record.steps > 0
    # These ask for the values just below or just above sigma, which is sound unless there are none.
    found = wanted_values(record, cycles(record)[-1])
    return found is not None and bool(((found.values.real > 0) == (which[0] == "S")).all())


def is_singular(record: Record) -> bool:
    """Whether a linear solve failed because A is singular and b has a part outside its range."""
    if record.purpose != "linear" or not at_stake(record) or record.entry.adjoint:
        return False
    if Fact.NULL_SHARE in record.evidence:
        return record.seen(Fact.NULL_SHARE) > max(tolerance(record), thresholds.few_roundings(record.precision))
    # No search for a null vector was made, so only the projected matrix can show one.
    if not failed(record) or achieved(record) < record.precision.lost:
        return False
    if record.method == "lanczos" and Fact.ASYMMETRY not in record.evidence:
        negative = record.evidence.get(Fact.INDEFINITE_OPERATOR)
        # The curvature turns negative at the step with a zero pivot, or at the next, which has divided by it.
        counts = (negative.step - 1, negative.step) if negative else (record.steps,)
        extremes = (ends(record, range(min(record.steps, count))) for count in counts)
        return any(abs(low) < thresholds.zero_ritz_value(record.precision) * high for low, high in extremes)
    # On a singular matrix the solver's own residual can fall below the true minimum, which hides the stall.
    own = np.fmin.reduce(relative_residuals(record), initial=math.inf)
    too_optimistic = not record.call.preconditioned and own < thresholds.STALLED * achieved(record)
    stalled = too_optimistic or progress(record).stalled_from is not None
    return stalled and operator_condition(record) > thresholds.singular_condition(record.precision)


def singular_system(record: Record) -> Iterator[Verdict]:
    if Fact.SINGULAR_SHIFT in record.evidence:
        text = (
            f"sigma = {record.call.sigma} is an eigenvalue, so the shifted matrix is singular and cannot be factored."
        )
        yield Verdict("singular_system", "error", 0, lambda: (text, advise("singular_shift", record)), is_cause=True)
    elif is_singular(record):
        share = record.seen(Fact.NULL_SHARE)
        if math.isnan(share):
            operator = "A or its preconditioner" if record.call.preconditioned else "A"
            message = (
                f"The projected matrix shows that {operator} is singular to working precision, and b has a "
                "part outside its range. So the system has no solution."
            )
        else:
            vector = "the constant vector, which is" if Fact.CONSTANT_NULL_VECTOR in record.evidence else "a vector"
            message = (
                f"A is singular, and b has a part outside its range: {share:.2g} of its norm lies along {vector} "
                "orthogonal to every column of A. So the system has no solution, and no x has a smaller relative "
                "residual than that."
            )
        cause = _why_singular(record)
        yield Verdict("singular_system", "error", record.steps, lambda: (message, advise(cause, record)), is_cause=True)


def _why_singular(record: Record) -> str:
    if record.call.inverts_shift:
        return "singular_inverse"
    may_be_rounding = record.precision.eps > DOUBLE_EPS and Fact.CONSTANT_NULL_VECTOR not in record.evidence
    return "singular_by_rounding" if may_be_rounding else "singular"


def bad_preconditioner(record: Record) -> Iterator[Verdict]:
    def verdict(message: str, advice: Advice) -> Verdict:
        return Verdict(
            "bad_preconditioner", if_at_stake(record), record.steps, lambda: (message, advice), is_cause=True
        )

    if record.seen(Fact.LIKENESS) < thresholds.LIKE_THE_MATRIX:
        message = (
            "The preconditioner acts like A itself, which squares the condition number. It should "
            "approximate the inverse of A."
        )
        yield verdict(message, advise("preconditioner_like_matrix", record))
    elif record.call.preconditioned and record.outcome == "not converged" and record.steps:
        own, true = float(np.fmin.reduce(relative_residuals(record))), record.seen(Fact.TRUE_RESIDUAL)
        allowed = max(thresholds.HIDDEN_RESIDUAL * own, record.precision.lost, thresholds.SHORTFALL * tolerance(record))
        if own < tolerance(record) and true > allowed and not at_rounding_level(record):
            message = (
                f"The preconditioned residual fell to {own:.2g}, while the true one stayed at {true:.2g}. The "
                "preconditioner is nearly singular, or unstable."
            )
            yield verdict(message, advise("bad_preconditioner", record))
