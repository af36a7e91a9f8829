"""Gather the runs of all processes, and report on them."""

import io
import os
import re
from contextlib import closing

from ...recording.history import History, Summary
from ...records.text import inert
from ...report.terminal import print_report
from ...report.text import report_runs
from ...storage.reader import gather
from ...storage.replacing import replace_file
from ...storage.sinks import Pipe, is_pipe, open_pipe
from .plan import Plan
from .standard_error import say
from .watcher import Watcher


def report(plan: Plan, watcher: Watcher | None, labels: set[str | None]) -> str | None:
    """Write any HTML page, add the runs' labels to ``labels``, and return the text. None if there was no run."""
    history = History() if watcher is None else watcher.observer.history
    if plan.spool:
        try:
            gather(plan.spool, history, known=watcher.stream.numbers if watcher and watcher.stream else range(0))
        except (OSError, ValueError) as error:
            say(plan, f"krylovcond: warning: runs of other processes may be missing: {inert(str(error))}")
    records, dropped, _ = summary = history.summary()
    labels.update(record.label for record in records)
    if plan.html:
        try:
            _write_page(plan, summary)
        except OSError as error:
            say(plan, f"krylovcond: error: {plan.html!a}: {error.strerror}")
    if not records and not dropped:
        return None
    text = _with_flag(report_runs(*summary, brief=True))
    if (processes := len({(record.rank, record.process) for record in records})) > 1:
        text += f"\n\nThe runs come from {processes} processes."
    return _coloured(text)


def _write_page(plan: Plan, summary: Summary) -> None:
    from ...report.page import html_page

    page = _with_flag(html_page(summary.records, summary.dropped, plan.title, known=summary.sites)).encode()
    if is_pipe(plan.html):  # a pipe with no reader must not keep the program from ending
        with closing(Pipe(open_pipe(plan.html))) as pipe:
            pipe.append(lambda anew: [page])
    else:
        replace_file(plan.html, [page])


def _coloured(text: str) -> str:
    class Page(io.StringIO):
        def isatty(self) -> bool:
            return os.isatty(2)

    print_report(text, page := Page())
    return page.getvalue().removesuffix("\n")


def _with_flag(report: str) -> str:
    """Advise --verify in place of verify=True, since under `run` there is no call to pass a keyword to."""
    return re.sub(r"(?<=pass)(\s+)verify=True", r"\1--verify", report)
