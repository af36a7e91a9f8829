"""What a rule returns, and the judgement of consequences that all rules share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..records import Finding, Record, Severity


class Verdict(NamedTuple):
    """A finding whose words wait until someone reads them, since the cause can be costly to work out."""

    code: str
    severity: Severity
    step: int
    explain: Callable[[], tuple[str, str]]  # message and remedy

    def finding(self) -> Finding:
        with np.errstate(all="ignore"):
            return Finding(self.code, self.severity, self.step, *self.explain())


def failed(record: Record) -> bool:
    """Whether the solver gave up. A linear solve that raised was most likely ended by its callback."""
    return record.outcome == "not converged" or (record.outcome == "raised" and record.purpose == "eigen")


def harmless(record: Record) -> bool:
    """A linear solver needs a small residual, not a good basis: only a failure makes a fault matter."""
    return record.purpose == "linear" and not failed(record)


def where(record: Record, index: int) -> str:
    step = f"Step {index + 1}"
    if record.method == "gram-schmidt" and record.settings.block is None:
        return f"{step} (column {index + 1 + (record.settings.given_columns or 0)}, counting from 1)"
    return step
