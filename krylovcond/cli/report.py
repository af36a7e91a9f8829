"""Report on a saved or streamed trace, as text, a web page or a picture."""

import argparse
import os
import sys
import warnings
from dataclasses import replace

from ..recording.history import Summary
from ..records import Record
from ..records.text import inert
from ..report.comparison import Job, paired
from ..report.comparison_views import comparison_page, comparison_text
from ..report.gate import Gate
from ..report.page import html_page
from ..report.sites import by_site, notable_runs
from ..report.summary import name_of
from ..report.terminal import print_report
from ..report.text import report_runs
from ..storage.cases import is_case
from ..storage.reader import read_summary

_IMAGE_FORMATS = ("png", "svg", "pdf")
_PLOTTED_RUNS = 6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("trace", metavar="TRACE", help="a file from save, stream=, check -o or run -o")
    parser.add_argument("--html", metavar="FILE", help="also write one self-contained page")
    parser.add_argument("--plot", metavar="FILE", help="also draw a .png, .svg or .pdf (needs Matplotlib)")
    parser.add_argument(
        "--strict",
        action="store_true",
        help="exit with 1 on a warning, an error, a solve that gave up, or a trace that is unfinished or has gaps",
    )
    parser.add_argument(
        "--baseline",
        metavar="FILE",
        help="as --strict, but accept the faults that FILE lists, and also fail if a site takes far more steps",
    )
    parser.add_argument(
        "--write-baseline", metavar="FILE", help="write this trace's faults and steps to FILE, for --baseline"
    )
    parser.add_argument("--against", metavar="OLD_TRACE", help="compare with this trace, call site by call site")


def execute(options: argparse.Namespace) -> int:
    _refuse_to_overwrite(options)
    for path in filter(None, (options.trace, options.against)):
        if is_case(path):
            raise ValueError(f"{path!a} is a saved case, not a trace. Repeat it with krylovcond check.")
    if options.plot is not None and _image_format(options.plot) not in _IMAGE_FORMATS:
        raise ValueError(f"--plot {options.plot!a} must end in .png, .svg or .pdf")
    gated = options.strict or options.baseline is not None or options.write_baseline is not None
    gate = Gate(options.baseline, options.write_baseline) if gated else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        summary, unfinished = read_summary(options.trace)
        report = (_write_files if options.against is None else _compare)(options, summary, unfinished)
    passed = True
    if gate is not None:
        passed, lines = gate.decide_on_trace(by_site(*summary), unfinished=unfinished)
        report = "\n".join([report, "", *lines])
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"krylovcond: warning: {inert(message, ascii_only=True)}", file=sys.stderr)
    try:
        print_report(report, sys.stdout)
    except BrokenPipeError:  # a reader that stops early must not open the gate
        sys.stdout = None  # or Python would try to flush it again at exit
    return 0 if passed else 1


def _refuse_to_overwrite(options: argparse.Namespace) -> None:
    kept = {
        "trace": options.trace,
        "old trace": options.against,
        "baseline": options.write_baseline or options.baseline,
    }
    for flag, path in (("--html", options.html), ("--plot", options.plot)):
        for what, other in kept.items():
            if path is not None and other is not None and _is_same_file(path, other):
                raise ValueError(f"{flag} {path!a} would overwrite the {what}")


def _is_same_file(one: str, other: str) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return os.path.realpath(one) == os.path.realpath(other)


def _image_format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def _write_files(options: argparse.Namespace, summary: Summary, unfinished: bool) -> str:
    """Write the files and return the text report. The files come first, so that a closed pipe cannot prevent them."""
    records, dropped, known = summary
    if options.html is not None:
        title = os.path.basename(options.trace)
        _write_page(options.html, html_page(records, dropped, title, known=known, unfinished=unfinished))
    if options.plot is not None:
        measured = [record for record in records if record.steps]
        _plot(options, [run.record for run in notable_runs(by_site(measured, {}), _PLOTTED_RUNS)])
    return report_runs(records, dropped, known, unfinished=unfinished)


def _compare(options: argparse.Namespace, summary: Summary, unfinished: bool) -> str:
    """As `_write_files`, for a comparison."""
    earlier, was_unfinished = read_summary(options.against)
    names = [os.path.basename(path) for path in (options.against, options.trace)]
    old_name, new_name = names if names[0] != names[1] else (options.against, options.trace)
    old, new = Job(old_name, by_site(*earlier), was_unfinished), Job(new_name, by_site(*summary), unfinished)
    if options.html is not None:
        _write_page(options.html, comparison_page(old, new))
    if options.plot is not None:
        runs = [(word, run) for pair in paired(old.sites, new.sites) for word, run in pair.shown_runs().items()]
        _plot(
            options, [replace(run, label=f"{word} {name_of(run)}") for word, run in runs if run.steps][:_PLOTTED_RUNS]
        )
    return comparison_text(old, new)


def _write_page(path: str, page: str) -> None:
    with open(path, "w", encoding="utf-8") as file:
        file.write(page)


def _plot(options: argparse.Namespace, records: list[Record]) -> None:
    from ..report.plots import save_overlay

    if not records:
        raise ValueError(f"{options.trace!a} holds no steps to plot")
    save_overlay(records, options.plot, _image_format(options.plot))
