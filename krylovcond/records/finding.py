"""What a rule found, as users get it."""

from dataclasses import dataclass, field
from typing import Any, Literal

Severity = Literal["info", "warning", "error"]
SEVERITIES: tuple[Severity, ...] = ("info", "warning", "error")


@dataclass(frozen=True)
class Retry:
    """The call to try next."""

    solver: str
    """A name in scipy.sparse.linalg, or a PETSc or SLEPc type."""
    options: dict[str, Any] = field(default_factory=dict, hash=False)
    """For the solver that ran, they go on top of the call's own. Another takes the same problem and tolerance."""


@dataclass(frozen=True)
class Finding:
    code: str
    severity: Severity
    step: int
    """Counted from 1; 0 if no step was taken."""
    message: str
    remedy: str
    retry: Retry | None = None
    """The remedy as data, where keywords can express it."""
    consequence_of: str | None = None
    """The code of the finding that caused this one."""

    def __str__(self) -> str:
        return f"{self.severity} {self.code}: {self.message} {self.remedy}"
