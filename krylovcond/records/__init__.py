"""Private. Plain, typed data: a run, a step, what a hook saw, a finding, and the catalogue of solvers."""

from ..processes.steps import FULL_FORMULA, NON_FINITE, REORTHOGONALIZE
from .call import Call
from .catalogue import Purpose, Solver
from .facts import Evidence, Fact
from .finding import SEVERITIES, Finding, Retry, Severity
from .run import FIELDS, OFFSET, STRIDE, Outcome, Record
from .step import Step, Stop

__all__ = [
    "FIELDS",
    "FULL_FORMULA",
    "NON_FINITE",
    "OFFSET",
    "REORTHOGONALIZE",
    "SEVERITIES",
    "STRIDE",
    "Call",
    "Evidence",
    "Fact",
    "Finding",
    "Outcome",
    "Purpose",
    "Record",
    "Retry",
    "Severity",
    "Solver",
    "Step",
    "Stop",
]
