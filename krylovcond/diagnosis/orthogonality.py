"""Rules for the loss of orthogonality: what caused it, and the ghost eigenvalues that follow."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ..conditioning.arrays import Array
from ..records import Fact, Record, Severity
from ..records.projected import THREE_TERM, finite_hessenberg, has_blocks, square_part, tridiagonal
from . import thresholds
from .answer import at_stake, confirmed, failed
from .convergence import at_rounding_level
from .remedies import advise
from .ritz import affordable, block_ghosts, gmres_residual, most_converged, repeated_values
from .steps import NO_HARM, explain_shift, find_shift, judged_figures
from .verdict import Advice, Verdict, needs_no_basis, where


def losses(record: Record) -> Array:
    """The loss at each step, with NaN where a step made no new vector: a breakdown is a finding of its own."""
    no_vector = record.column("csc_theta") >= record.precision.breakdown
    no_vector |= record.column("width") >= (record.size or math.inf)
    return np.where(no_vector, np.nan, record.column("orthogonality_loss"))


def orthogonality_lost(record: Record) -> Iterator[Verdict]:
    if record.stays_below("orthogonality_loss", record.precision.lost):
        return
    values = losses(record)
    lost = np.flatnonzero(values > record.precision.lost)
    if not len(lost):
        return
    index, worst = int(lost[0]), float(values[lost].max())
    severity = "info" if _is_expected(record, values) else _severity(record, worst)

    def explain() -> tuple[str, Advice]:
        cause, advice = _cause(record, index, values)
        message = f"{where(record, index)}: the loss of orthogonality is {values[index]:.2g}, past the limit of "
        message += f"{record.precision.lost:.2g}"
        message += f", and later reaches {worst:.2g}." if worst > thresholds.NOTED_GROWTH * values[index] else "."
        if record.estimator == "recurrence":
            message += " That is a model from alpha and beta, which assumes that the loop does not reorthogonalize."
        if severity == "info":
            return f"{message} {cause}", NO_HARM
        return f"{message} {cause} {_harm(record)}", advice

    yield Verdict("orthogonality_lost", severity, index + 1, explain, is_cause=True)


def _harm(record: Record) -> str:
    if record.purpose == "linear":
        return "So poor a basis can stall the solve."
    if record.method in THREE_TERM and Fact.ASYMMETRY not in record.evidence:
        return "Converged values can now come back as spurious copies."
    return "Any result that relies on an orthonormal basis can be off by as much."


def _spares_the_answer(record: Record) -> bool:
    """Whether the caller takes only the lowest Ritz value, which copies of converged values do not move."""
    return bool(record.call.lowest_only) and not at_stake(record) and find_shift(record) is None


def _is_expected(record: Record, values: Array) -> bool:
    """Whether the loop's purpose allows a loss, and rounding explains this one."""
    if not needs_no_basis(record) or Fact.ASYMMETRY in record.evidence:
        return False
    _, advice = _cause(record, int((values > record.precision.lost).argmax()), values)
    return advice != advise("unexplained_loss", record)


def _severity(record: Record, worst: float) -> Severity:
    if record.purpose == "basis":
        return "warning"
    if record.purpose == "linear":
        # Every short recurrence loses orthogonality, and modified Gram-Schmidt does only as it converges.
        one_classical_pass = record.call.gram_schmidt == "classical" and record.call.refinement == "refine_never"
        harmful = (
            one_classical_pass and worst > thresholds.TOTAL_LOSS and failed(record) and not at_rounding_level(record)
        )
    elif _spares_the_answer(record):
        harmful = False
    elif record.call.block is not None:
        harmful = False  # it orthonormalizes its block anew at each step
    else:
        # Eigensolvers that reorthogonalize partially let the loss hover about the threshold on purpose.
        ended = record.outcome is not None and not confirmed(record)
        harmful = ended and (
            worst > thresholds.gross_error(record.precision) or (failed(record) and record.method != "golub-kahan")
        )
    return "warning" if harmful else "info"


def _cause(record: Record, index: int, values: Array) -> tuple[str, Advice]:
    if Fact.ASYMMETRY in record.evidence:
        return "The recurrence needs a Hermitian operator, and this is not one.", advise("not_hermitian", record)
    if Fact.AUDITED_BASIS in record.evidence and Fact.NOT_REPEATABLE in record.evidence:
        return "The products with A are too inexact to keep the basis orthogonal.", advise("inconsistent", record)
    if Fact.AUDITED_BASIS in record.evidence and math.isnan(record.value(index, "condition")):
        return "The basis alone does not show why.", Advice(
            "Pass A= or columns=, so that the audit can tell rounding from a mistake in the code."
        )
    steps = range(record.cycle_of(index).start, index + 1)
    cscs = np.nan_to_num(record.column("csc_theta")[steps.start : steps.stop], nan=1.0, posinf=np.inf)
    eps, loss, largest = record.precision.eps, values[index], cscs.max()

    ritz, gmres = most_converged(record, steps), gmres_residual(record, steps)
    paige = math.nan if ritz is None else loss * ritz.relative_residual / eps  # near 1 for the value that is to blame
    converged = paige <= thresholds.RITZ_ALLOWANCE
    by_gmres = gmres is not None and _follows_gmres(record, loss / eps, gmres.backward_error, paige)
    # One pass of Gram-Schmidt multiplies the rounding, and the loss so far, by the step's condition.
    inherited, condition = np.linalg.norm(np.nan_to_num(values[steps.start : index])), judged_figures(record, index)[0]
    amplified = loss <= thresholds.STEP_ALLOWANCE * condition * (eps + inherited)
    in_block = record.purpose == "basis" and record.call.block is not None
    if in_block and not amplified and loss <= thresholds.STEP_ALLOWANCE * condition * condition * eps:
        return (
            f"The cause is the block's condition, {condition:.3g}. CholeskyQR and classical Gram-Schmidt square it.",
            advise("lost_in_block", record),
        )
    if not converged and not amplified:
        return (
            f"Neither the angle (csc theta <= {largest:.3g}) nor convergence explains it.",
            advise("unexplained_loss", record),
        )
    advice = advise("lost", record)
    if largest * largest >= loss / eps:  # one step accounts for most of the lost digits
        step = steps.start + int(cscs.argmax()) + 1
        cause = f"The cause is the small angle at step {step} (csc theta = {largest:.3g})."
        return explain_shift(record, cause) or (cause, advice)
    not_the_angle = f"not the angle (csc theta <= {largest:.3g})"
    if gmres is not None and by_gmres:
        return (
            f"The cause is the falling GMRES residual ({gmres.relative:.2g} of the start vector), {not_the_angle}. One "
            "pass of Gram-Schmidt loses orthogonality as fast as GMRES converges on the same basis.",
            advise("lost_in_one_pass", record) if record.purpose == "basis" and not record.solver else advice,
        )
    if ritz is not None and converged:
        name, value = ("singular", abs(ritz.value)) if record.method == "golub-kahan" else ("Ritz", ritz.value)
        shown = value.real if value.imag == 0 else value
        return f"The cause is the converged {name} value {shown:.6g}, {not_the_angle}.", advice
    if record.purpose == "linear" and record.method not in THREE_TERM:
        return (
            f"The cause is convergence, {not_the_angle}. One pass of Gram-Schmidt loses orthogonality as the residual "
            "falls.",
            advice,
        )
    return f"Rounding errors grew over many steps, each with csc theta <= {largest:.3g}.", advice


def _follows_gmres(record: Record, roundings: float, backward_error: float, paige: float) -> bool:
    """Whether a loss of so many times eps is that of one pass of Gram-Schmidt over the whole basis.

    With modified Gram-Schmidt it is eps over GMRES's backward error; with classical, up to eps over its square.
    """
    # A Ritz value that converged long before the loss has done no harm: the loop takes its vector out.
    by_ritz = 1 / thresholds.RITZ_ALLOWANCE <= paige <= thresholds.RITZ_ALLOWANCE
    if record.method == "arnoldi":
        return roundings * (backward_error if by_ritz else backward_error**2) <= thresholds.GMRES_ALLOWANCE
    # Arnoldi on a Hermitian operator passes for Lanczos, unless the user names it.
    return record.purpose == "basis" and not by_ritz and roundings * backward_error <= thresholds.GMRES_ALLOWANCE


def _copies(record: Record, cycle: range) -> tuple[int, int, Callable[[int], list[Array]]]:
    """How many steps can be examined, how many of those a restart kept, and the ghosts after any number of them."""
    alpha, beta = tridiagonal(record, cycle[: thresholds.LONGEST_TRIDIAGONAL])
    sound = np.isfinite(alpha) & (beta * record.precision.breakdown > np.abs(alpha))

    def repeats(count: int) -> list[Array]:
        return repeated_values(eigvalsh_tridiagonal(alpha[:count], beta[: count - 1], lapack_driver="sterf"), record)

    kept = len(alpha) - len(cycle[: thresholds.LONGEST_TRIDIAGONAL])
    return len(alpha) if sound.all() else int(sound.argmin()), kept, repeats


def _copies_in_blocks(record: Record, cycle: range) -> tuple[int, int, Callable[[int], list[Array]]]:
    sound = record.column("csc_theta")[affordable(record, cycle)] < record.precision.breakdown

    def repeats(count: int) -> list[Array]:
        matrix = finite_hessenberg(record, cycle[:count])
        return [] if matrix is None else block_ghosts(square_part(matrix), record)

    return len(sound) if sound.all() else int(sound.argmin()), 0, repeats


def ghost_eigenvalues(record: Record) -> Iterator[Verdict]:
    if record.method != "lanczos" or record.purpose == "linear":
        return
    # A copy is a second, parallel Ritz vector, which takes a loss of order one.
    gone = np.flatnonzero(losses(record) > thresholds.SEVERE_LOSS)
    if not len(gone) or Fact.ASYMMETRY in record.evidence:
        return
    cycle = record.cycle_of(int(gone[-1]))
    size, kept, repeats = (_copies_in_blocks if has_blocks(record) else _copies)(record, cycle)
    groups = repeats(size) if size > 1 else []
    if not groups:
        return
    without_copies, with_copies = 1, size
    while with_copies - without_copies > 1:
        middle = (without_copies + with_copies) // 2
        without_copies, with_copies = (without_copies, middle) if repeats(middle) else (middle, with_copies)

    def explain() -> tuple[str, Advice]:
        most = max(groups, key=len)
        others = f" In all, {len(groups)} eigenvalues have copies." if len(groups) > 1 else ""
        return (
            f"After step {cycle.start + size - kept} the projected matrix holds {len(most)} copies of the "
            f"eigenvalue {most.mean():.6g}.{others} Such ghosts come from the loss of orthogonality, and do "
            "not show that an eigenvalue is multiple.",
            advise("ghosts", record),
        )

    severity: Severity = "info" if _spares_the_answer(record) or _is_expected(record, losses(record)) else "warning"
    yield Verdict("ghost_eigenvalues", severity, cycle.start + max(1, with_copies - kept), explain)
