"""Gather the runs of all processes, and report on them."""

import io
import os

from ...recording.history import History
from ...report.page import html_page
from ...report.terminal import print_report
from ...report.text import report_runs
from ...report.words import inert
from ...storage.reader import gather
from ...storage.replacing import replace_file
from .plan import Plan
from .voice import say
from .watcher import Watcher


def report(plan: Plan, watcher: Watcher | None) -> str | None:
    """Writes the page, and returns the text. None if there was no run."""
    history = History() if watcher is None else watcher.observer.history
    if plan.spool:
        try:
            gather(plan.spool, history, known=watcher.stream.numbers if watcher and watcher.stream else range(0))
        except (OSError, ValueError) as error:
            say(plan, f"krylovcond: warning: runs of other processes may be missing: {inert(str(error))}")
    records, dropped = history.records(), history.dropped.copy()
    if plan.html:
        try:
            replace_file(plan.html, [html_page(records, dropped, plan.title).encode()])
        except OSError as error:
            say(plan, f"krylovcond: error: {plan.html!a}: {error.strerror}")
    if not records and not dropped:
        return None
    text = report_runs(records, dropped)
    if (processes := len({(record.rank, record.process) for record in records})) > 1:
        text += f"\n\nThe runs come from {processes} processes."
    return _coloured(text)


def _coloured(text: str) -> str:
    class Page(io.StringIO):
        def isatty(self) -> bool:
            return os.isatty(2)

    print_report(text, page := Page())
    return page.getvalue().removesuffix("\n")
