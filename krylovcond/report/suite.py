"""The list that ends a test session: an entry for each call site, whichever tests reached it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..conditioning.exceptions import error_text
from ..conditioning.quiet import quiet
from ..records.text import inert
from .headline import COUNTED, merged
from .sites import SiteSummary
from .status import Status
from .text import check_lines, quotation, wrap
from .words import counted

_LISTED_SITES, _LISTED_TESTS, _LISTED_CAUSES = 30, 3, 3
_NOTHING_SEEN = (
    "No test called a solver that krylovcond watches: the iterative solvers of scipy.sparse.linalg, and of the "
    "libraries that kc.watch() knows. For your own loop, take the krylov_monitor fixture and call its observe; for "
    "subprocesses and PETSc, use `krylovcond run -m pytest`."
)


@quiet
def digest(sites: Sequence[SiteSummary]) -> list[dict[str, Any]]:
    """One test's call sites as plain data, which can travel from a worker."""
    return [
        {
            "place": site.place,
            "name": site.name,
            "count": site.count,
            "statuses": {status.value: count for status, count in site.statuses.items()},
            "checks": dict(site.checks),
            "remarks": site.remarks(),
            "causes": {
                cause.finding.code: [list(run.seriousness), quotation(cause, named=False)]
                for run, quoted in site.quoted()
                for cause in quoted
            },
        }
        for site in sites
    ]


def unreadable(count: int, error: Exception) -> list[dict[str, Any]]:
    """An entry to use in place of a `digest` that raised."""
    remark = f"krylovcond could not report on these runs ({error_text(error)}). Please report this."
    entry = {"place": None, "name": "unreported", "count": count, "statuses": {Status.PARTLY_SEEN.value: count}}
    return [entry | {"checks": {}, "remarks": [remark], "causes": {}}]


@dataclass
class _Entry:
    count: int = 0
    statuses: Counter[Status] = field(default_factory=Counter)
    tests: dict[str, Status] = field(default_factory=dict)  # each test's worst status
    # By code, from the worst run that has it.
    causes: dict[str, tuple[list[float], list[str]]] = field(default_factory=dict)
    remarks: dict[Status, list[str]] = field(default_factory=dict)

    @property
    def status(self) -> Status:
        return _worst(self.statuses)


def _worst(statuses: Mapping[Status, int]) -> Status:
    return max(statuses, key=lambda status: status.seriousness, default=Status.NO_STEPS)


class Suite:
    def __init__(self) -> None:
        self._entries: dict[tuple[str, str], _Entry] = {}
        self._checks: Counter[str] = Counter()

    def add(self, test: str, sites: Sequence[Mapping[str, Any]]) -> None:
        for site in sites:
            entry = self._entries.setdefault((site["place"] or "an unknown line", site["name"]), _Entry())
            statuses = {Status(word): count for word, count in site["statuses"].items()}
            entry.count += site["count"]
            entry.statuses.update(statuses)
            entry.tests[test] = _worst(statuses)
            entry.remarks.setdefault(_worst(statuses), site["remarks"])
            for code, (seriousness, lines) in site["causes"].items():
                if code not in entry.causes or list(seriousness) > entry.causes[code][0]:
                    entry.causes[code] = list(seriousness), lines
            self._checks.update(site["checks"])

    def lines(self, *, in_full: bool, verified: bool) -> list[str]:
        if not self._entries:
            return wrap(_NOTHING_SEEN, hanging=0)
        # An exception that a test expects is no news, and one that it does not expect has failed it.
        news = [
            (site, entry)
            for site, entry in sorted(self._entries.items(), key=lambda item: (-item[1].status.seriousness, item[0]))
            if entry.causes or entry.status in (Status.GAVE_UP, Status.PARTLY_SEEN)
        ]
        shown = news if in_full else news[:_LISTED_SITES]
        lines = [line for site, entry in shown for line in (*_entry_lines(*site, entry, in_full), "")]
        if len(shown) < len(news):
            lines.append(f"and {counted(len(news) - len(shown), 'more call site')}; -v lists them all")
        checks = merged(self._checks)
        if not verified:  # with verification on, the hint can only be about a monitor that a test made itself
            checks = [phrase.replace("verify=True", "--krylovcond-verify") for phrase in checks]
        return [*lines, *check_lines(checks), self._totals()]

    def _totals(self) -> str:
        entries = self._entries.values()
        tests = {test for entry in entries for test in entry.tests}
        faulty = {test for entry in entries for test, status in entry.tests.items() if status.is_fault}
        statuses = sum((entry.statuses for entry in entries), Counter[Status]())
        parts = [f"{counted(len(faulty), 'test')} with warnings or errors"] * bool(faulty)
        parts += [
            f"{counted(statuses[status], 'run')} {words}" for status, words in COUNTED.items() if statuses[status]
        ]
        watched = f"{counted(sum(entry.count for entry in entries), 'run')} watched in {counted(len(tests), 'test')}"
        return f"{watched}: {'; '.join(parts) or 'no fault seen'}"


def _entry_lines(place: str, name: str, entry: _Entry, in_full: bool) -> list[str]:
    status = entry.status
    causes = sorted(entry.causes.items(), key=lambda item: item[1][0], reverse=True)
    causes = causes if in_full else causes[:_LISTED_CAUSES]
    affected = sum(count for each, count in entry.statuses.items() if each is status or each.is_fault)
    title = " ".join([status.value, ", ".join(code for code, _ in causes)]).rstrip()
    lines = [inert(f"{title}: {affected} of {entry.count} {name} runs at {place}", ascii_only=True)]
    lines += [line for _, (_, explained) in causes for line in explained]
    lines += [line for remark in entry.remarks[status] for line in wrap(remark, 2, most=8)]
    tests = sorted(
        (test for test, worst in entry.tests.items() if worst is status or worst.is_pressing),
        key=lambda test: (-entry.tests[test].seriousness, test),
    )
    shown = tests if in_full else tests[:_LISTED_TESTS]
    lines += [f"  in {inert(test, ascii_only=True)}" for test in shown]
    return lines + [f"  and in {len(tests) - len(shown)} more; -v lists them all"] * (len(shown) < len(tests))
