"""Private. Plain, typed data: a run, a step, what a hook saw, a finding, and the catalogue of solvers."""

from .catalogue import Purpose, Solver
from .finding import SEVERITIES, Finding, Retry, Severity
from .run import FIELDS, FULL_FORMULA, NON_FINITE, OFFSET, REORTHOGONALIZE, STRIDE, Outcome, Record
from .seen import Evidence, Settings, Sign
from .step import Step, Stop

__all__ = [
    "FIELDS",
    "FULL_FORMULA",
    "NON_FINITE",
    "OFFSET",
    "REORTHOGONALIZE",
    "SEVERITIES",
    "STRIDE",
    "Evidence",
    "Finding",
    "Outcome",
    "Purpose",
    "Record",
    "Retry",
    "Settings",
    "Severity",
    "Sign",
    "Solver",
    "Step",
    "Stop",
]
