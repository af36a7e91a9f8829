"""Write findings to the ``krylovcond`` logger, leaving out most repeats."""

import logging
from collections import Counter
from collections.abc import Callable

from ..diagnosis.verdict import Verdict
from ..records import Record
from ..records.text import inert

# No NullHandler: Python's last-resort handler must show a warning when nothing is configured.
logger = logging.getLogger("krylovcond")

_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "error": logging.ERROR}
_IN_FULL = 3
_LINE = "krylovcond: %s in %s (%s). %s %s%s"


class Logbook:
    """Log a call site's first three faults of each kind, and then the 10th, the 100th and so on."""

    def __init__(self, *, silent: bool = False, say: Callable[[str], None] | None = None) -> None:
        """With ``say``, warnings and errors go there, whatever the program has done to its logging."""
        self._silent, self._say = silent, say
        self._counts: Counter[tuple[str | None, ...]] = Counter()

    def write(self, record: Record, verdict: Verdict) -> None:
        level = _LEVELS[verdict.severity]
        if self._silent or not (logger.isEnabledFor(level) if self._say is None else level >= logging.WARNING):
            return
        key = (record.origin, record.call_site, verdict.code, verdict.severity)
        count = self._counts[key] = self._counts[key] + 1
        if count > _IN_FULL and str(count).rstrip("0") != "1":
            return
        folded = ""
        if count >= _IN_FULL:
            folded = f" [{count} times so far; the next line comes at {10 ** len(str(count))}]"
        finding = verdict.finding()
        name = ascii(record.label)[1:-1] if record.label else record.solver or record.method
        site = str(record.origin or record.call_site)
        parts = tuple(map(inert, (finding.code, name, site, finding.message, finding.remedy, folded)))
        if self._say is None:
            logger.log(level, _LINE, *parts, extra={"finding": finding})
        else:
            self._say(_LINE % parts)


def set_aside(say: Callable[[str], None]) -> None:
    """Send the monitor's own warnings to ``say``, and keep them out of the program's log.

    The findings of monitors that the program made itself still go to its log.
    """

    def belongs_to_the_program(entry: logging.LogRecord) -> bool:
        if not hasattr(entry, "finding") and entry.levelno >= logging.WARNING:
            say(entry.getMessage())
        return hasattr(entry, "finding")

    logger.addFilter(belongs_to_the_program)
