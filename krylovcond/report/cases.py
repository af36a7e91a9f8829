"""What a report says of saved cases."""

import shlex
from collections.abc import Iterable
from typing import NamedTuple

from ..records import Record

_MOST_UNSAVED = 5


class CaseRemark(NamedTuple):
    text: str
    command: str | None  # that repeats the solve, if there is a file


def case_remarks(records: Iterable[Record]) -> list[CaseRemark]:
    """One for each call site whose first failing solve was saved, and for a few of those where that failed."""
    sites: dict[str, Record] = {}
    known = (record for record in records if record.case or record.unsaved)
    for record in sorted(known, key=lambda each: (not each.case, not each.unsaved)):
        place = record.origin or record.call_site
        sites.setdefault(f"The first failing {record.solver}{f' at {place}' * bool(place)}", record)
    saved = [
        CaseRemark(
            f"{subject} was saved{f', but {each.unsaved}' * bool(each.unsaved)}. To repeat it and look for a cure:",
            f"krylovcond check {shlex.quote(each.case)}",
        )
        for subject, each in sites.items()
        if each.case
    ]
    lost = [f"{subject} could not be saved: {each.unsaved}." for subject, each in sites.items() if not each.case]
    if len(lost) > _MOST_UNSAVED:
        lost[_MOST_UNSAVED:] = [f"At {len(lost) - _MOST_UNSAVED} more call sites, no solve could be saved."]
    return saved + [CaseRemark(text, None) for text in lost]
