"""Rules for an ill-conditioned step: small_angle, breakdown and ill_conditioned_basis."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..records import Fact, Record, Severity
from . import thresholds
from .answer import failed
from .remedies import advise
from .verdict import Advice, Verdict, may_be_krylov, needs_no_basis, where

NO_HARM = Advice("Nothing to change: by itself, this does not put the answer in doubt.")
_RITZ_VECTOR_AGAIN = (
    "A preconditioner that is nearly the inverse of A - theta I turns the residual into the Ritz vector, which the "
    "basis already holds."
)
_FAR_POLE = "sigma is too far from the eigenvalues to tell them apart."


def ill_conditioned_steps(record: Record) -> Iterator[Verdict]:
    alarm = min(record.threshold, record.precision.breakdown)
    if record.stays_below("condition", alarm):
        return
    groups: dict[tuple[str, Severity], list[int]] = {}
    for index in np.flatnonzero(record.column("condition") >= alarm).tolist():
        for code, severity in faults_at(record, index):
            repeats_a_warning = (code, "warning") in groups and record.purpose == "eigen"
            groups.setdefault((code, "warning" if repeats_a_warning else severity), []).append(index)
    for (code, severity), indices in groups.items():
        # Each column of Gram-Schmidt is a fault of its own, but a Krylov run repeats one fault.
        alone = min(thresholds.NAMED_COLUMNS, len(indices)) - 1 if record.method == "gram-schmidt" else 0
        for group in [*([index] for index in indices[:alone]), indices[alone:]]:
            yield step_verdict(record, code, severity, group)


def judged_figures(record: Record, index: int) -> tuple[float, float]:
    """A step's condition and kappa. A loop rounds each of its vectors at that vector's own size, so their lengths
    cost no digits. Those of a basis that came whole, at the first step, may: its errors are not known."""
    if index and index in record.equilibrated:
        condition, kappa = record.equilibrated[index].tolist()
        return condition, kappa
    return record.value(index, "condition"), record.value(index, "kappa")


def faults_at(record: Record, index: int) -> list[tuple[str, Severity]]:
    """Codes and severities for one step. The condition is csc(theta) times a factor due to the basis."""
    csc, (condition, kappa) = record.value(index, "csc_theta"), judged_figures(record, index)
    threshold, codes = record.threshold, []
    if csc >= record.precision.breakdown:
        codes.append("breakdown")
    elif csc >= threshold or (condition >= threshold and csc * csc >= condition):
        codes.append("small_angle")
    # A Krylov loop that goes on from a breakdown's noise spoils its basis; that is no second fault.
    after_breakdown = (
        record.method != "gram-schmidt" and index and record.value(index - 1, "csc_theta") >= record.precision.breakdown
    )
    if (kappa >= threshold and not (after_breakdown and codes)) or (condition >= threshold and not codes):
        codes.append("ill_conditioned_basis")
    return [(code, _severity(record, index, code)) for code in codes]


def fills_the_space(record: Record, index: int) -> bool:
    """Whether the basis at this step has as many vectors as the space has dimensions, so that no next one exists."""
    return record.size is not None and record.value(index, "width") >= record.size


def _dominated(record: Record, index: int) -> bool:
    """Whether an eigensolver's small angle came from a few eigenvalues that dwarf all others.

    That is the aim of shift-and-invert, and the nature of a matrix of low rank. The solver reorthogonalizes
    and goes on, and the later steps of its first cycle show that nothing large was left to find.
    """
    if record.purpose != "eigen" or record.call.which not in (None, "LM", "LA", "LR"):
        return False
    steps = record.cycle_of(index)
    if record.outcome is None and steps.stop == record.steps:
        return True  # too early to tell, so too early to warn
    sizes = np.hypot(record.column("alpha"), record.column("beta"))
    later = sizes[(index + 1 + steps.stop) // 2 : steps.stop]
    return bool(len(later) and thresholds.DOMINANT * later.max() < sizes[steps.start : index + 1].max())


def _converging(record: Record, index: int) -> bool:
    """An eigensolver's restarts aim at an invariant subspace, so after one a small angle means success."""
    return record.purpose == "eigen" and record.value(index, "cycle") > 0


def _shifted(record: Record) -> bool:
    """Whether a shift makes every step lose half its digits, which no restart wins back."""
    if record.purpose != "eigen" or find_shift(record) is None:
        return False
    first = record.column("csc_theta")[: record.cycle_of(0).stop]
    over = record.outcome is not None or len(first) < record.steps
    small = (first >= record.precision.ill_conditioned) & (first < record.precision.breakdown)
    return over and bool(small.sum() > (~small).sum())


def may_have_cost_a_copy(record: Record) -> bool:
    """Whether an eigensolver broke down on an invariant subspace, and so may have missed a copy of a wanted value."""
    if record.purpose != "eigen" or (record.call.k or 0) <= 1 or record.call.block or not record.steps:
        return False
    first = record.cycle_of(0)
    broken = np.flatnonzero(record.column("csc_theta")[: first.stop] >= record.precision.breakdown).tolist()
    whole = fills_the_space(record, first[-1])
    return not whole and any(not _dominated(record, index) for index in broken[:1])


def _severity(record: Record, index: int, code: str) -> Severity:
    if record.warn_above is not None and code != "breakdown":
        return "warning"  # the user asked to hear of every such step
    if record.purpose == "basis":
        # An invariant subspace gives such a loop its exact answer, provided that it stops there.
        ends_well = fills_the_space(record, index) or (needs_no_basis(record) and index == record.steps - 1)
        return "info" if code != "ill_conditioned_basis" and ends_well else "warning"
    if record.purpose == "linear":
        return "info"  # it needs a small residual, not a good basis, and a failure has a cause of its own
    if record.method == "davidson" and code != "ill_conditioned_basis":
        return "warning" if failed(record) else "info"  # such a correction adds nothing, and so stalls the solve
    if code == "small_angle":
        return "warning" if _shifted(record) else "info"
    if code == "ill_conditioned_basis":
        # A block that starts with dependent vectors may end with too few values, which only a search would show.
        doubtful = not index and record.outcome is not None and Fact.SEARCH_STEPS not in record.evidence
        return "warning" if doubtful or record.outcome == "raised" else "info"
    if failed(record):
        return "warning" if _maps_to_zero(record, index) or Fact.SOLVER_BREAKDOWN in record.evidence else "info"
    unsettled = record.outcome == "converged" and Fact.SEARCH_STEPS not in record.evidence
    return "warning" if unsettled and not _converging(record, index) and may_have_cost_a_copy(record) else "info"


def step_verdict(record: Record, code: str, severity: Severity, indices: Sequence[int]) -> Verdict:
    """One verdict for all these steps, which share a fault. Its message describes the first."""

    def explain() -> tuple[str, Advice]:
        cause, advice = _EXPLAINERS[code](record, indices)
        if code == "breakdown" and severity != "info" and may_have_cost_a_copy(record) and not failed(record):
            cause += " The solver may have missed a copy of a wanted eigenvalue."
            if record.entry.verifiable and not record.call.verified:
                advice = advice._replace(text=f"{advice.text} To search for a missed value, pass verify=True.")
        if code == "small_angle" and severity != "info" and record.method != "davidson":
            cause += " The direction of the new basis vector has lost those digits."
        if severity == "info" and not fills_the_space(record, indices[0]):
            advice = NO_HARM
            if record.outcome and not _converging(record, indices[0]) and _dominated(record, indices[0]):
                if record.call.sigma is None:
                    cause += " A few eigenvalues dwarf the rest, as they do at a low rank."
                else:
                    cause = f"{cause.removesuffix(f' {_FAR_POLE}')} sigma is close to an eigenvalue."
                    advice = advise("near_pole", record)
        return f"{_figures(record, indices[0])} {cause}{_repeats(record, indices)}", advice

    return Verdict(code, severity, indices[0] + 1, explain, is_cause=record.warn_above is None)


def _figures(record: Record, index: int) -> str:
    csc, condition = record.value(index, "csc_theta"), judged_figures(record, index)[0]
    digits = -math.log10(record.precision.eps)
    scaled = " (with the basis vectors scaled to norm 1)" * (condition != record.value(index, "condition"))
    angle = "" if math.isnan(csc) else f" angle {math.asin(1 / csc):.2g} rad,"
    return (
        f"{where(record, index)}:{angle} condition {condition:.2g}, "
        f"{min(digits, math.log10(condition)):.0f} of {digits:.0f} digits lost{scaled}."
    )


def _repeats(record: Record, indices: Sequence[int]) -> str:
    if len(indices) == 1:
        return ""
    worst = max(judged_figures(record, index)[0] for index in indices)
    return (
        f" The same holds at {len(indices)} steps in all, up to step {indices[-1] + 1} (worst condition {worst:.2g})."
    )


def _small_angle(record: Record, indices: Sequence[int]) -> tuple[str, Advice]:
    cause = "The angle is to blame: the vector lies almost in the span of the basis."
    if record.method == "davidson":
        cause = f"The angle is to blame: the correction lies almost in the span of the basis. {_RITZ_VECTOR_AGAIN}"
    if record.call.sigma is not None and find_shift(record):
        return f"{cause} {_FAR_POLE}", advise("far_pole", record)
    if shifted := explain_shift(record, cause):
        return shifted
    if record.purpose == "basis" and record.method != "davidson" and _stayed_orthogonal(record, indices):
        advice = advise("cancelled", record)
        return cause, advice._replace(
            text=f"{advice.text} The basis stayed orthogonal, so another pass would not help."
        )
    return cause, advise("small_angle", record)


def _stayed_orthogonal(record: Record, indices: Sequence[int]) -> bool:
    """Whether these steps were seen to give orthogonal vectors, and no later step lost what they had kept."""
    losses = record.column("orthogonality_loss")
    seen = record.estimator != "recurrence" and not np.isnan(losses[list(indices)]).all()
    return seen and not (losses[indices[0] :] > record.precision.orthonormal).any()


def find_shift(record: Record) -> tuple[float, float] | None:
    """The multiple of the identity that dwarfs the rest of the projected matrix, and the size of the rest."""
    alpha, beta = (record.column(name)[: thresholds.STEPS_THAT_SHOW_A_SHIFT] for name in ("alpha", "beta"))
    if len(alpha) < thresholds.STEPS_THAT_SHOW_A_SHIFT:
        return None
    shift, spread = float(alpha.mean()), float(max(np.ptp(alpha), beta.max()))
    return (shift, spread) if 0 < thresholds.DOMINANT * spread < abs(shift) else None


def shift_digits(shift: float, spread: float) -> int:
    """The significant digits of a shift that must be taken out to leave a part of about the size of the rest."""
    return min(thresholds.ALL_DIGITS, math.ceil(math.log10(abs(shift) / spread)) + 1)


def explain_shift(record: Record, cause: str) -> tuple[str, Advice] | None:
    """Add to the cause that the operator holds a large shift, with the advice to take it out; None if it holds none."""
    # Taking a shift out of a linear system would solve another one.
    if record.purpose == "linear" or (found := find_shift(record)) is None:
        return None
    shift, spread = found
    digits = shift_digits(shift, spread)
    return (
        f"{cause} The operator is {shift:.3g} times the identity plus a part of size {spread:.2g}.",
        Advice(
            f"Take the shift out: run on A {'-' if shift > 0 else '+'} {abs(shift):.{digits}g}*I. Form that matrix "
            "once, since subtracting after each product loses the same digits. The basis stays the same, and each "
            "eigenvalue moves by that amount."
        ),
    )


def _breakdown(record: Record, indices: Sequence[int]) -> tuple[str, Advice]:
    index = indices[0]
    if fills_the_space(record, index) and not failed(record):
        return "The basis already fills the whole space.", Advice("Nothing to change; there is no next vector.")
    if _maps_to_zero(record, index):
        cause = "The start vector lies in the null space: the operator maps it to zero."
        return cause, advise("null_start", record)
    if may_be_krylov(record):
        cause = "The angle is to blame: the vector lies in the span of the basis, and its residual is rounding error."
    elif record.method == "davidson":
        cause = f"The angle is to blame: the correction lies in the span of the basis. {_RITZ_VECTOR_AGAIN}"
    elif record.method == "gram-schmidt":
        cause = "The angle is to blame: the column is zero, or lies in the span of the earlier ones."
    else:
        cause = "The angle is to blame: the residual is rounding error, so the basis spans an invariant subspace."
        if record.purpose == "linear" and not failed(record):
            cause += " For a linear solver that means the exact solution."
    return cause, advise("breakdown", record)


def _maps_to_zero(record: Record, index: int) -> bool:
    is_start = record.value(index, "width") == 1 and record.purpose != "linear"
    return is_start and record.value(index, "alpha") == 0 == record.value(index, "beta")


def _ill_conditioned_basis(record: Record, indices: Sequence[int]) -> tuple[str, Advice]:
    kappa = judged_figures(record, indices[0])[1]
    state = "its vectors are linearly dependent" if kappa == math.inf else f"its condition number is {kappa:.2g}"
    if not indices[0] and 0 in record.equilibrated:
        state += f", and {record.equilibrated[0][1]:.2g} with its vectors scaled to one length"
    return f"The basis is to blame: {state}. It magnifies the errors of every projection on it.", advise(
        "ill_conditioned_basis", record
    )


_EXPLAINERS = {
    "small_angle": _small_angle,
    "breakdown": _breakdown,
    "ill_conditioned_basis": _ill_conditioned_basis,
}
