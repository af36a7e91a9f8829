"""An assertion for test suites. It needs no test framework."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from .diagnosis import diagnose
from .diagnosis.answer import badness, confirmed
from .monitor import Monitor, require_choice
from .records import SEVERITIES, Record, Severity
from .records.text import inert
from .report.gate import GAVE_UP, shortcomings
from .report.status import judgements, leading, rank
from .report.text import report_run, report_runs
from .report.words import counted
from .trace import Trace

__all__ = ["assert_no_faults"]


def assert_no_faults(
    subject: Monitor | Trace | Iterable[Trace],
    *,
    severity: Severity = "warning",
    ignore: str | Iterable[str] = (),
    strict: bool = False,
) -> None:
    """Raise AssertionError, with the report, if a run has a finding of this severity or worse.

    ``ignore`` holds finding codes to let pass. It also fails if no step was seen and no answer checked,
    since a monitor that saw nothing has checked nothing. With ``strict`` it fails as well on a solve that gave up,
    even at a limit that the caller set, and on a run that was not seen whole.
    """
    __tracebackhide__ = True
    require_choice("severity", severity, SEVERITIES)
    ignored = {ignore} if isinstance(ignore, str) else set(ignore)
    records = [trace._record for trace in _traces(subject)]

    def faults(record: Record) -> list[tuple[int, str]]:
        """The rank and the code of each, the most severe first."""
        judged = judgements(record)
        found = [(rank(f.severity), f.code) for f in judged if rank(f.severity) >= rank(severity)]
        # To ignore why a solve gave up is to expect that it does.
        expected = (causes := {f.code for f in leading(record, judged)}) and causes <= ignored
        found += [(0, code) for code in shortcomings(record) if strict and not (code == GAVE_UP and expected)]
        return [(level, code) for level, code in found if code not in ignored]

    found = {record: faults(record) for record in records}
    if faulty := [record for record in records if found[record]]:
        codes = ", ".join(dict.fromkeys(inert(code) for record in faulty for _, code in found[record]))
        worst = max(faulty, key=lambda record: (found[record][0][0], badness(record)))
        # Without the ignored findings, which could crowd the cause out of the report.
        shown = dataclasses.replace(worst, findings=[f for f in diagnose(worst) if f.code not in ignored])
        which = ". The worst:" if len(faulty) > 1 else ":"
        raise AssertionError(
            f"{codes} in {len(faulty)} of {counted(len(records), 'run')}{which}\n\n{report_run(shown)}"
        )
    if not any(record.steps or confirmed(record) for record in records):
        raise AssertionError(f"no step was measured, so nothing was checked:\n\n{report_runs(records, {})}")


def _traces(subject: object) -> list[Trace]:
    if isinstance(subject, Monitor):
        return subject.traces
    traces: list[Any] = list(subject) if isinstance(subject, Iterable) else [subject]
    for trace in traces:
        if not isinstance(trace, Trace):
            raise TypeError(f"subject must be a Monitor, a Trace or a list of traces, got {type(trace).__name__}")
    return traces
