"""Which solves of a call site are watched in full. It goes by their count, so a job's reports can be repeated."""

from math import isqrt

IN_FULL = 10  # at first, and again after a failure
UNWATCHED = (
    "Sampling had passed over this solve, so its steps were not seen. "
    "The next solves of this call site are watched in full."
)


class Tally:
    """One thread's unwatched solves at one call site. Only that thread adds to ``solves``, so it needs no lock."""

    solves = collected = 0


class Schedule:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.solves = self.next = 0

    def is_due(self) -> bool:
        """Whether to watch the solve that begins now.

        The gap after the nth is n/2 or 8 sqrt(n), whichever is less. It is odd, so that of two problems that
        take turns, neither is always passed over.
        """
        count = self.solves = self.solves + 1
        if count < self.next:
            return False
        self.next = count + (min(count // 2, 8 * isqrt(count)) | 1 if count >= IN_FULL else 1)
        return True
