"""Rules for a slip in a loop's code: a step that is further from its defining equation than rounding explains."""

import math
from collections.abc import Callable, Iterator

from ..records import Fact, Record, Severity
from ..verification.results import Mistake
from . import thresholds
from .verdict import Advice, Verdict

_SLIPS = (Fact.NOT_NORMALIZED, Fact.WRONG_PROJECTION, Fact.WRONG_COEFFICIENT)  # in the order of a step's tests
_SYMPTOMS = ("small_angle", "breakdown", "ill_conditioned_basis", "orthogonality_lost", "ghost_eigenvalues")

# What the numbers show, and what to do about it.
Wording = dict[Mistake | None, tuple[str, str]]
_ANYWHERE: Wording = {
    Mistake.SIGN: ("The sign is wrong.", "Store <v, w> as it is, and subtract that multiple of v: w - h * v."),
    Mistake.CONJUGATE_MISSING: (
        "A conjugate is missing: the loop took v^T w for the inner product.",
        "Use np.vdot(v, w), or V.conj().T @ w.",
    ),
    Mistake.CONJUGATE_SIDE: (
        "The conjugate is on the wrong side: the loop has <w, v> in place of <v, w>.",
        "Conjugate the basis vector, as np.vdot(v, w) does, and nothing else.",
    ),
    Mistake.IMAGINARY_DROPPED: (
        "The imaginary part was dropped.",
        "Allocate the basis and the coefficients with a complex dtype, and take no real part of them.",
    ),
    Mistake.INTEGER: (
        "It was truncated, as in an integer array.",
        "Allocate with a floating dtype: zeros_like and copy keep the dtype of an integer input.",
    ),
    Mistake.MODULUS: ("The loop took the absolute value.", "Keep the inner product's sign or phase."),
    Mistake.DOUBLED: (
        "The term was counted twice.",
        "Subtract and store each term once. A second pass must compute its own inner products.",
    ),
    Mistake.SQUARED: ("The loop took a squared norm for a norm.", "Take the square root, or use np.linalg.norm."),
    Mistake.INDEX: (
        "An index is off by one.",
        "Check the indices in this step: each coefficient must go with its own vector.",
    ),
    Mistake.EARLY_NORM: (
        "The norm was taken before the projection was subtracted.",
        "Take the norm after the last subtraction.",
    ),
}
_OF_A_NORM: Wording = _ANYWHERE | {
    None: (
        "",
        "Divide the vector by its norm. If the loop has another inner product, give it to the monitor as inner=.",
    ),
    Mistake.LEFT_OUT: (
        "It was never stored, or was overwritten.",
        "Store it, or pass only the filled part if the loop stopped early.",
    ),
    Mistake.NOT_DIVIDED: ("That is the residual's own norm: it was never divided.", "Divide the residual by its norm."),
    Mistake.DIVIDED_BY_ZERO: (
        "No entry is finite, as after a division by zero.",
        "Compute the norm before dividing, and read it from the place where it was stored.",
    ),
    Mistake.MULTIPLIED: ("The residual was multiplied by its norm.", "Divide by the norm instead."),
    Mistake.SQUARED: ("It was divided by its squared norm.", _ANYWHERE[Mistake.SQUARED][1]),
    Mistake.INDEX: ("An index is off by one: it was divided by the last step's norm.", "Divide by this step's norm."),
    Mistake.OTHER_NORM: (
        "It has length 1 in another norm than that of the inner product.",
        "Divide by the square root of <w, w>, in the inner product of the projections.",
    ),
    Mistake.CANCELLATION: (
        "A norm that comes from a difference of squares, as in Cholesky QR, is that far off at so small an angle.",
        "Take the norm of the residual itself, or orthonormalize a second time.",
    ),
}
_OF_A_PROJECTION: Wording = _ANYWHERE | {
    None: (
        "",
        "Make this step subtract <v, w> v from its own vector w for each earlier v, and change w in no other way.",
    ),
    Mistake.LEFT_OUT: (
        "That term was left out.",
        "Subtract that term too. Check the range of the loop over the earlier vectors, and any condition on the step.",
    ),
    Mistake.COPY: ("It is a copy of that vector.", "Store the residual, in an array that nothing else writes to."),
    Mistake.CONJUGATED: ("The whole vector was conjugated.", "Conjugate only inside the inner products."),
    Mistake.TRANSPOSED: ("The loop applied the transpose of A.", "Multiply as A @ v, not as v @ A."),
}
_CG_FORMULAS = (
    "Compare the loop with CG's formulas: alpha = <r, r> / <p, A p>, and p = r_new + (<r_new, r_new> / <r, r>) * p."
)
_OF_A_DIRECTION: Wording = {
    None: ("", _CG_FORMULAS),
    Mistake.COPY: (
        "p and r are one array, so the update of r overwrote p.",
        "Start from a copy: p = r.copy().",
    ),
    Mistake.STEP_LENGTH: ("The step length is wrong.", _CG_FORMULAS),
    Mistake.SIGN: ("The sign is wrong.", _CG_FORMULAS),
    Mistake.MULTIPLIED: ("The ratio is upside down.", _CG_FORMULAS),
    Mistake.SQUARED: ("That is the ratio of the norms, not of their squares.", _CG_FORMULAS),
    Mistake.INDEX: ("The old <r, r> was overwritten before its use.", _CG_FORMULAS),
}
_OF_A_COEFFICIENT: Wording = _ANYWHERE | {
    None: ("", "Store the number that the step subtracted or divided by. If there is a second pass, add its number."),
    Mistake.LEFT_OUT: (
        "It was left out, or overwritten.",
        "Store it, at the first and last steps too. A second pass must add to it, not replace it.",
    ),
    Mistake.TRANSPOSED: (
        "Its two indices are swapped.",
        "Store the coefficient on vector i at step j as entry (i, j).",
    ),
}


def matrix_name(record: Record) -> str:
    return {"lanczos": "T", "gram-schmidt": "R"}.get(record.method, "H")


def _first_slip(record: Record) -> Fact | None:
    return min(
        (fact for fact in _SLIPS if fact in record.evidence), key=lambda f: record.evidence[f].step, default=None
    )


def _values(record: Record) -> tuple[str, str]:
    """The loop's number and the right one, with the digits that tell them apart, and without their rounding."""
    value = complex(record.seen(Fact.SLIP_VALUE), record.seen(Fact.SLIP_VALUE_IMAGINARY))
    right = complex(record.seen(Fact.SLIP_RIGHT), record.seen(Fact.SLIP_RIGHT_IMAGINARY))
    gap, digits = abs(value - right), thresholds.USUAL_DIGITS
    noise = thresholds.few_roundings(record.precision) * max(abs(value), abs(right)) if gap < math.inf else 0.0
    if 0 < gap < abs(right):
        digits = max(digits, math.ceil(math.log10(abs(right) / gap)) + thresholds.DIGITS_OF_A_DIFFERENCE)

    def shown(number: complex) -> str:
        real, imaginary = (0.0 if abs(part) <= noise else part for part in (number.real, number.imag))
        return f"{complex(real, imaginary) if imaginary else real:.{digits}g}"

    return shown(value), shown(right)


def _rule(record: Record, fact: Fact, wording: Wording, figures: Callable[[Record], str]) -> Iterator[Verdict]:
    if (seen := record.evidence.get(fact)) is None:
        return

    def explain() -> tuple[str, Advice]:
        if fact is not _first_slip(record):
            return f"Step {seen.step}: the new vector is off by {seen.value:.2g}.", Advice(wording[None][1])
        cause, remedy = wording[next((name for name in wording if name and Fact(name.value) in record.evidence), None)]
        rounding = record.seen(Fact.SLIP_ROUNDING)
        size = f" That is an error of {seen.value:.2g}, where rounding explains {rounding:.0e}."
        text = f"Step {seen.step}: {figures(record)}{size * math.isfinite(seen.value)}"
        return f"{text} {cause or 'That points to a mistake in the code.'}", Advice(remedy)

    severity: Severity = "warning" if seen.value < thresholds.gross_error(record.precision) else "error"
    yield Verdict(fact.value, severity, seen.step, explain, is_cause=True)


def _norm(record: Record) -> str:
    number, norm = record.seen(Fact.SLIP_VECTOR) + 1, record.seen(Fact.SLIP_VALUE)
    start = ", the start vector," * (number == 1 and record.method != "gram-schmidt")
    if not math.isfinite(norm):
        return f"vector {number:.0f} (counting from 1) holds NaN or Inf, though the step's data and residual are sound."
    digits = thresholds.USUAL_DIGITS + (max(0, -math.ceil(math.log10(abs(norm - 1)))) if norm != 1 else 0)
    return f"vector {number:.0f} (counting from 1){start} has norm {norm:.{digits}g}, not 1."


def _projection(record: Record) -> str:
    new = f"vector {record.seen(Fact.SLIP_VECTOR) + 1:.0f} (counting from 1)"
    if Fact.SLIP_OTHER not in record.evidence:
        source = "this step's column" if record.method == "gram-schmidt" else "this step's product with A"
        return f"{new} is orthogonal to the earlier ones, but is not the residual of {source}."
    text = f"vector {record.seen(Fact.SLIP_OTHER) + 1:.0f} is still in {new}, at a cosine of "
    text += f"{record.seen(Fact.SLIP_COSINE):.2g}."
    if Fact.SLIP_VALUE not in record.evidence:
        return text
    return text + " The loop subtracted {} times it, and the right multiple is {}.".format(*_values(record))


def _direction(record: Record) -> str:
    number = record.seen(Fact.SLIP_VECTOR) + 1
    text = f"CG's search direction {number:.0f} (counting from 1) is not conjugate to direction {number - 1:.0f}."
    if Fact.SLIP_VALUE not in record.evidence:
        return text
    return text + " It holds {} times that one, and the right multiple is {}.".format(*_values(record))


def _coefficient(record: Record) -> str:
    row, column = record.seen(Fact.SLIP_OTHER) + 1, record.seen(Fact.SLIP_VECTOR) + 1
    entry, (value, right) = f"entry ({row:.0f}, {column:.0f}) of {matrix_name(record)}", _values(record)
    if record.method == "lanczos" and abs(row - column) <= 1:
        entry = f"{'alpha' if row == column else 'beta'} {min(row, column):.0f}, {entry}"
    return f"{entry} (counting from 1) is {value}, and the right value is {right}."


def not_normalized(record: Record) -> Iterator[Verdict]:
    return _rule(record, Fact.NOT_NORMALIZED, _OF_A_NORM, _norm)


def wrong_projection(record: Record) -> Iterator[Verdict]:
    if Fact.SLIP_OF_A_DIRECTION in record.evidence:
        return _rule(record, Fact.WRONG_PROJECTION, _OF_A_DIRECTION, _direction)
    return _rule(record, Fact.WRONG_PROJECTION, _OF_A_PROJECTION, _projection)


def wrong_coefficient(record: Record) -> Iterator[Verdict]:
    return _rule(record, Fact.WRONG_COEFFICIENT, _OF_A_COEFFICIENT, _coefficient)


def under_first_slip(record: Record, found: list[Verdict]) -> list[Verdict]:
    """Put the earliest slip first, and turn what follows from it into notes.

    A coefficient that is only stored wrongly leaves the basis as it is, so symptoms count from the first wrong vector.
    """
    if not found or (first := _first_slip(record)) is None:
        return found
    spoilt = min((record.evidence[fact].step for fact in _SLIPS[:-1] if fact in record.evidence), default=math.inf)

    def folded(verdict: Verdict) -> Verdict:
        follows = verdict.code in (*_SLIPS, *_SYMPTOMS, "non_finite") and verdict.step >= spoilt
        return verdict._replace(severity="info", consequence_of=first.value) if follows else verdict

    root = next(verdict for verdict in found if verdict.code == first)
    others = [folded(verdict) for verdict in found if verdict is not root]
    if any(verdict.severity == "error" for verdict in found if verdict.code in _SLIPS):
        root = root._replace(severity="error")
    return [root, *others]
