"""Choose the one rank of an MPI job that reports: the last to end. MPI may be over by then, or never have begun."""

import os
import time

from ...storage.sinks import lock

_IN, _OUT, _REPORTING = b"+", b"-", b"!"
_SECONDS_FOR_OTHERS, _SECONDS_FOR_THE_REPORT = 3, 30


def sign_in(path: str) -> None:
    _sign(path, _IN)


def sign_out(path: str, ranks: int, *, ends_the_job: bool) -> int:
    """If this rank is to report, how many have ended; otherwise 0.

    Some ranks may not be under `run` at all, and a rank that ``ends_the_job`` may leave the others no time.
    """
    try:
        roll, start = _sign(path, _OUT), time.monotonic()
        while _REPORTING not in roll:
            ended = roll.count(_OUT)
            if ended < roll.count(_IN) and not ends_the_job:
                return 0
            if ended >= ranks or time.monotonic() > start + _SECONDS_FOR_OTHERS:
                if _sign(path, _REPORTING).count(_REPORTING) == 1:
                    return ended
                break
            time.sleep(0.02)
            roll = _sign(path, b"")
        while ends_the_job and os.path.exists(path) and time.monotonic() < start + _SECONDS_FOR_THE_REPORT:
            time.sleep(0.02)
    except FileNotFoundError:  # the report is out
        pass
    return 0


def _sign(path: str, mark: bytes) -> bytes:
    """Returns the roll up to and with this mark."""
    with open(path, "r+b", buffering=0) as file:
        lock(file.fileno())
        roll = file.read()
        file.write(mark)
    return roll + mark
