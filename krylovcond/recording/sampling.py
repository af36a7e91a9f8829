"""Which solves of a call site are watched in full. It goes by their count, so a job's reports can be repeated."""

from math import isqrt

IN_FULL = 10  # at first, and again after a failure
UNWATCHED = (
    "Sampling had passed over this solve, so its steps were not seen. "
    "The next solves of this call site are watched in full."
)


class Schedule:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._solves = self._next = 0

    def is_due(self) -> bool:
        """Whether to watch the solve that begins now.

        The gap after the nth is n/4 or 4 sqrt(n), whichever is less. It is odd, so that of two problems that
        take turns, neither is always passed over.
        """
        count = self._solves = self._solves + 1
        if count < self._next:
            return False
        self._next = count + (min(count // 4, 4 * isqrt(count)) | 1 if count >= IN_FULL else 1)
        return True
