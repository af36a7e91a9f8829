"""Private. Turn the record of a run into findings. Each rule is one function, and its numbers are in `thresholds`.

To add a finding:

1. If the rule needs new evidence, add a `Fact` to records/facts.py, and record it in a tap or a check.
2. Write a function that yields a `Verdict`, and list it in `_RULES`.
3. Word its remedy in remedies/general.py, with the likeliest cure first. If options can express that cure, add it to
   linear_plans.py or eigen_plans.py.
4. Add a section with an example to docs/reference/findings.md, which a test runs.
"""

from dataclasses import replace

from ..conditioning.quiet import quiet
from ..records import SEVERITIES, Fact, Finding, Record
from .answer import confirmed
from .causes import bad_preconditioner, inconsistent_operator, singular_system, suspect_arguments
from .convergence import out_of_iterations, solver_breakdown, stagnation
from .inputs import non_finite, not_hermitian, not_monitored, not_positive_definite
from .orthogonality import ghost_eigenvalues, orthogonality_lost
from .slips import not_normalized, under_first_slip, wrong_coefficient, wrong_projection
from .steps import ill_conditioned_steps
from .verdict import Verdict
from .wrong_answers import (
    false_convergence,
    inaccurate_solution,
    missed_eigenvalue,
    sensitive_eigenvalue,
    vectors_not_orthogonal,
)

# Causes come before their consequences.
_RULES = (
    inconsistent_operator,
    suspect_arguments,
    singular_system,
    not_hermitian,
    not_positive_definite,
    bad_preconditioner,
    not_normalized,
    wrong_projection,
    wrong_coefficient,
    ill_conditioned_steps,
    non_finite,
    orthogonality_lost,
    ghost_eigenvalues,
    sensitive_eigenvalue,
    false_convergence,
    inaccurate_solution,
    missed_eigenvalue,
    vectors_not_orthogonal,
    solver_breakdown,
    stagnation,
    out_of_iterations,
    not_monitored,
)
_OF_THE_BASIS = ("small_angle", "breakdown", "ill_conditioned_basis", "orthogonality_lost")
_INDEPENDENT = ("not_monitored", "suspect_arguments")


@quiet
def verdicts(record: Record) -> list[Verdict]:
    """Apply every rule to the record. The most severe verdict comes first."""
    found = under_first_slip(record, [verdict for rule in _RULES for verdict in rule(record)])
    if record.purpose == "basis" or not found:
        return sorted(found, key=lambda verdict: -SEVERITIES.index(verdict.severity))
    found = [_excused(record, verdict) for verdict in _under_root_cause(record, found)]
    # Among equals, what concerns the answer comes before what concerns the basis.
    return sorted(
        found,
        key=lambda each: (-SEVERITIES.index(each.severity), each.severity == "info" and each.code in _OF_THE_BASIS),
    )


def _asked_for(record: Record, verdict: Verdict) -> bool:
    """Whether the user asked to hear of such a step, by setting ``warn_above``."""
    return record.warn_above is not None and verdict.code in ("small_angle", "ill_conditioned_basis")


def _under_root_cause(record: Record, found: list[Verdict]) -> list[Verdict]:
    """Pick one root cause for a library's solve, and turn the findings that follow from it into notes."""
    root = next((verdict for verdict in found if verdict.is_cause and verdict.severity != "info"), None)
    if root is None:
        return found
    others = [verdict for verdict in found if verdict is not root]
    apart = [verdict for verdict in others if verdict.code in _INDEPENDENT or _asked_for(record, verdict)]
    following = [verdict for verdict in others if verdict not in apart]
    severity = max((verdict.severity for verdict in (root, *following)), key=SEVERITIES.index)
    notes = [verdict._replace(severity="info", consequence_of=root.code) for verdict in following]
    return [root._replace(severity=severity), *notes, *apart]


def _is_excusable(record: Record, verdict: Verdict) -> bool:
    return verdict.code not in ("non_finite", "not_monitored") and not _asked_for(record, verdict)


def _excused(record: Record, verdict: Verdict) -> Verdict:
    """Make an inner solve's fault a note if its outer iteration converged all the same."""
    return verdict._replace(severity="info") if record.excused and _is_excusable(record, verdict) else verdict


def needs_excuse(record: Record, found: list[Verdict]) -> bool:
    """Whether an inner solve failed, and in no other ways than its outer iteration can excuse."""
    faults = [verdict for verdict in found if verdict.severity != "info"]
    return (bool(faults) or record.outcome == "not converged") and all(_is_excusable(record, each) for each in faults)


def vouches_for_inner_solves(record: Record) -> bool:
    """Whether this outer solve ended well enough to excuse the faults of its inner solves.

    An eigensolver converges on a wrong inverse as well as on a right one, so its pairs must have passed a check.
    """
    sound = record.outcome == "converged" and all(verdict.severity == "info" for verdict in verdicts(record))
    return sound and (record.purpose == "linear" or confirmed(record))


def diagnose(record: Record) -> list[Finding]:
    """The findings so far, the most severe first."""
    if record.findings is not None:
        return list(record.findings)
    findings = [verdict.finding() for verdict in verdicts(record)]
    if Fact.UNWATCHED in record.evidence:  # its steps are not known
        findings = [replace(each, message=each.message.replace("Step 0: ", "In this solve, ")) for each in findings]
    if record.outcome is not None:
        record.findings = list(findings)
    return findings
