"""What a whole job may spend on checks beyond the default's budget. It is counted, like that budget."""

from collections import Counter

_ENTRIES_IN_A_SECOND = 6e8
_FIRST_SOLVES = 3  # at each call site; they may use all that is left
_SHARE_OF_A_SITE = 0.75  # its later solves stop at this share of the whole, so that some is left for other sites


class Allowance:
    def __init__(self) -> None:
        self._left = _ENTRIES_IN_A_SECOND
        self._solves: Counter[object] = Counter()

    def offer(self, site: object, *, first_only: bool) -> float:
        """Count a solve at this site, and return the entries that its checks may read."""
        self._solves[site] += 1
        if self._solves[site] <= _FIRST_SOLVES:
            return self._left
        return 0.0 if first_only else self._left - (1 - _SHARE_OF_A_SITE) * _ENTRIES_IN_A_SECOND

    def charge(self, entries: float) -> None:
        self._left -= entries
