"""Print a report, in colour where the stream is a terminal that wants it."""

import os
import re
from typing import TextIO

_STYLES = {"error": "1;31", "info": "36"} | dict.fromkeys(
    ("warning", "not converged", "raised", "slowed", "unfinished"), "1;33"
)
_SEVERITY = re.compile(rf"^({'|'.join([*_STYLES, *map(str.upper, _STYLES)])})\b", re.MULTILINE)


def is_terminal(stream: TextIO | None) -> bool:
    try:
        return stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"
    except (AttributeError, ValueError):  # a stand-in with no isatty, or a closed file
        return False


def print_report(report: str, stream: TextIO | None) -> None:
    if stream is None:
        return
    if is_terminal(stream) and not os.environ.get("NO_COLOR"):
        report = _SEVERITY.sub(lambda match: f"\x1b[{_STYLES[match[0].lower()]}m{match[0]}\x1b[0m", report)
    print(report, file=stream, flush=True)
