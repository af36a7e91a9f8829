"""Private. Records in, findings out; one rule a function."""

import numpy as np

from ..records import SEVERITIES, Finding, Record
from .convergence import false_convergence, stagnation
from .inputs import non_finite, not_hermitian, not_monitored, not_positive_definite
from .orthogonality import ghost_eigenvalues, orthogonality_lost
from .steps import ill_conditioned_steps
from .verdict import Verdict

# Causes come before their consequences, and findings of one severity keep this order.
_RULES = (
    not_hermitian,
    not_positive_definite,
    ill_conditioned_steps,
    non_finite,
    orthogonality_lost,
    ghost_eigenvalues,
    false_convergence,
    stagnation,
    not_monitored,
)


def verdicts(record: Record) -> list[Verdict]:
    with np.errstate(all="ignore"):
        found = [verdict for rule in _RULES for verdict in rule(record)]
    return sorted(found, key=lambda verdict: -SEVERITIES.index(verdict.severity))


def diagnose(record: Record) -> list[Finding]:
    """The findings so far, the most severe first."""
    if record.findings is not None:
        return list(record.findings)
    findings = [verdict.finding() for verdict in verdicts(record)]
    if record.outcome is not None:
        record.findings = list(findings)
    return findings
