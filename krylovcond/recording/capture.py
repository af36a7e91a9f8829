"""Save the first solve at each call site that has a fault or gave up. A failure costs the case, never the job."""

from collections.abc import Callable
from typing import Protocol

from ..conditioning.exceptions import error_text, pass_on_if_theirs
from ..conditioning.quiet import quietly
from ..diagnosis import verdicts
from ..diagnosis.doubts import would_warn
from ..records import Record
from ..records.case import CannotSave, Case


class CaseStore(Protocol):
    def claim(self, record: Record) -> bool:
        """Whether this is the first failure at its call site. If not, the record learns what became of the first."""

    def keep(self, record: Record, case: Case | str) -> None:
        """Save the case of a claimed run, or note why there is none."""

    def withdraw(self, record: Record) -> None:
        """Delete the case of an inner solve whose outer iteration converged after all."""


def wants_case(store: CaseStore | None, record: Record) -> bool:
    """Ask once the outcome and the checks are on record. If so, `save_case` must follow."""
    return store is not None and (record.outcome == "not converged" or would_warn(record)) and store.claim(record)


def save_case(store: CaseStore, record: Record, make: Callable[[], Case]) -> None:
    case: Case | str
    try:
        case = made = quietly(make)
        made.call_site, made.origin, made.outcome = record.call_site, record.origin, record.outcome
        made.codes = list(dict.fromkeys(each.code for each in verdicts(record) if each.consequence_of is None))
    except Exception as error:
        pass_on_if_theirs(error)
        case = str(error) if isinstance(error, CannotSave) else error_text(error)
    store.keep(record, case)
