"""What a rule returns."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..conditioning.exceptions import error_text, pass_on_if_theirs
from ..conditioning.quiet import quiet
from ..records import Finding, Record, Retry, Severity


class Advice(NamedTuple):
    text: str
    retry: Retry | None = None


class Verdict(NamedTuple):
    """A finding whose message is built only when it is read, since the cause can be costly to work out."""

    code: str
    severity: Severity
    step: int
    explain: Callable[[], tuple[str, Advice]]  # the message, and what to do
    consequence_of: str | None = None
    is_cause: bool = False  # whatever else went wrong in a library's solve may follow from it

    @quiet
    def finding(self) -> Finding:
        try:
            message, advice = self.explain()
        except Exception as error:  # the code and the severity must reach the user all the same
            pass_on_if_theirs(error)
            message = f"Step {self.step}: the details could not be worked out ({error_text(error)})."
            advice = Advice("See the manual's entry for this code, and please report this.")
        if self.consequence_of is not None:
            advice = Advice(f"This follows from the finding {self.consequence_of}, so cure that first.")
        return Finding(self.code, self.severity, self.step, message, *advice, self.consequence_of)


def as_verdict(finding: Finding) -> Verdict:
    return Verdict(finding.code, finding.severity, finding.step, lambda: (finding.message, Advice(finding.remedy)))


Judgements = Sequence[Finding] | Sequence[Verdict]


def may_be_krylov(record: Record) -> bool:
    """Whether a run labelled Gram-Schmidt may be Lanczos or Arnoldi. `observe` records alpha while it cannot tell."""
    return record.method == "gram-schmidt" and record.steps > 0 and not math.isnan(record.value(0, "alpha"))


def needs_no_basis(record: Record) -> bool:
    """Whether the user declared a Krylov loop to be for a linear system or for f(A) b, which converge without one."""
    return record.call.purpose in ("solve", "function") and (record.method != "gram-schmidt" or may_be_krylov(record))


def where(record: Record, index: int) -> str:
    """The words that open a message: the step, and for Gram-Schmidt its column too."""
    step = f"Step {index + 1}"
    if record.method == "gram-schmidt" and record.call.block is None and not may_be_krylov(record):
        return f"{step} (column {index + 1 + (record.call.given_columns or 0)}, counting from 1)"
    return step
