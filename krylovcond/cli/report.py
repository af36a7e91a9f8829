"""Report on a saved or streamed trace, as text, a web page or a picture."""

import argparse
import os
import sys
import warnings

from ..records.text import inert
from ..report.page import html_page
from ..report.sites import by_site, notable_runs
from ..report.terminal import print_report
from ..report.text import report_runs
from ..storage.reader import read_summary

_IMAGE_FORMATS = ("png", "svg", "pdf")
_PLOTTED_RUNS = 6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("trace", metavar="TRACE", help="a file from save, stream=, check -o or run -o")
    parser.add_argument("--html", metavar="FILE", help="also write one self-contained page")
    parser.add_argument("--plot", metavar="FILE", help="also draw a .png, .svg or .pdf (needs Matplotlib)")


def execute(options: argparse.Namespace) -> int:
    for flag, path in (("--html", options.html), ("--plot", options.plot)):
        if path is not None and os.path.exists(path) and os.path.samefile(path, options.trace):
            raise ValueError(f"{flag} {path!a} would overwrite the trace")
    if options.plot is not None and _image_format(options.plot) not in _IMAGE_FORMATS:
        raise ValueError(f"--plot {options.plot!a} must end in .png, .svg or .pdf")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        report = _write_files(options)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"krylovcond: warning: {inert(message, ascii_only=True)}", file=sys.stderr)
    print_report(report, sys.stdout)
    return 0


def _image_format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def _write_files(options: argparse.Namespace) -> str:
    """Write the files and return the text report. The files come first, so that a closed pipe cannot prevent them."""
    (records, dropped, known), unfinished = read_summary(options.trace)
    if options.html is not None:
        page = html_page(records, dropped, os.path.basename(options.trace), known=known, unfinished=unfinished)
        with open(options.html, "w", encoding="utf-8") as file:
            file.write(page)
    if options.plot is not None:
        from ..report.plots import save_overlay

        measured = [record for record in records if record.steps]
        if not measured:
            raise ValueError(f"{options.trace!a} holds no steps to plot")
        chosen = [run.record for run in notable_runs(by_site(measured, {}), _PLOTTED_RUNS)]
        save_overlay(chosen, options.plot, _image_format(options.plot))
    return report_runs(records, dropped, known, unfinished=unfinished)
