"""Choose the one rank of an MPI job that reports: the last to end.

Each rank appends a mark to a shared file, because MPI may be finalized by then, or never have been started.
"""

import os
import time

from ...storage.sinks import lock

_IN, _OUT, _REPORTING = b"+", b"-", b"!"
_SECONDS_FOR_OTHERS, _SECONDS_FOR_THE_REPORT = 3, 30


def sign_in(path: str) -> None:
    _sign(path, _IN)


def sign_out(path: str, ranks: int, *, ends_the_job: bool) -> int:
    """Return how many ranks have ended if this rank is to report, and otherwise 0.

    Some ranks may not be under `run` at all, and a rank that ``ends_the_job`` may leave the others no time.
    """
    try:
        marks, start = _sign(path, _OUT), time.monotonic()
        while _REPORTING not in marks:
            ended = marks.count(_OUT)
            if ended < marks.count(_IN) and not ends_the_job:
                return 0
            if ended >= ranks or time.monotonic() > start + _SECONDS_FOR_OTHERS:
                if _sign(path, _REPORTING).count(_REPORTING) == 1:
                    return ended
                break
            time.sleep(0.02)
            marks = _sign(path, b"")
        while ends_the_job and os.path.exists(path) and time.monotonic() < start + _SECONDS_FOR_THE_REPORT:
            time.sleep(0.02)
    except FileNotFoundError:  # another rank has reported, and deleted the file
        pass
    return 0


def _sign(path: str, mark: bytes) -> bytes:
    """Append a mark to the file, and return all marks up to and including it."""
    with open(path, "r+b", buffering=0) as file:
        lock(file.fileno())
        marks = file.read()
        file.write(mark)
    return marks + mark
