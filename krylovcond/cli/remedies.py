"""Put remedies in the words of the command line: flags to add, or a line of Python to paste."""

from dataclasses import replace

from ..diagnosis.remedies import otherwise
from ..diagnosis.remedies.scipy import sentence
from ..records import Finding
from ..trace import Trace
from .cure import plan_for
from .experiment import EIGENSOLVERS, Experiment


def reword(trace: Trace, experiment: Experiment, linear_line: str, spectral_line: str) -> None:
    line = spectral_line if experiment.solver in EIGENSOLVERS else linear_line
    trace._record.findings = [
        replace(finding, remedy=_remedy(finding, experiment, trace, line)) for finding in trace.findings
    ]


def _remedy(finding: Finding, experiment: Experiment, trace: Trace, line: str) -> str:
    if finding.consequence_of is not None or finding.code == "not_monitored":
        return finding.remedy
    plan = plan_for(finding, experiment, trace)
    new = plan.experiment.flags() if plan and plan.experiment.matrix is experiment.matrix else []
    flags = " ".join(flag for flag in new if flag not in experiment.flags())
    if experiment.solver is None:
        return _of_reference_method(finding, experiment, flags)
    if not flags:
        return finding.remedy if finding.severity == "info" else f"Try {line} instead. {finding.remedy}"
    if finding.retry is None:
        return f"Run with {flags}."
    in_python, in_flags = sentence(finding.retry, trace._record), f"Run with {flags}."
    return finding.remedy.replace(otherwise(in_python), otherwise(in_flags)).replace(in_python, in_flags)


def _of_reference_method(finding: Finding, experiment: Experiment, flags: str) -> str:
    if flags:
        return f"Run with {flags}."
    if finding.code in ("small_angle", "breakdown") and experiment.method == "gram-schmidt":
        return "Drop the dependent columns, as by Q = scipy.linalg.orth(scipy.sparse.csr_array(A).toarray())"
    if finding.code in ("small_angle", "breakdown") and experiment.sigma is not None:
        return "Move --sigma: off the eigenvalue if it is on one, or else next to those that you want."
    if finding.code in ("small_angle", "breakdown"):
        return "Try another --seed: this start vector is nearly an eigenvector. If that fails too, every vector is one."
    if experiment.mass is not None:
        return "Give --mass a positive definite matrix that is not nearly singular."
    if experiment.start.dtype.name in ("float32", "complex64"):
        return f"Run with --dtype {'float64' if experiment.start.dtype.kind == 'f' else 'complex128'}."
    return "Scale the matrix, so that no norm overflows: A = A / abs(A).max()"
