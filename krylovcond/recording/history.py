"""The runs that a monitor keeps, within a memory bound."""

import os
import threading
from collections import Counter, defaultdict, deque

from ..records import Record, Severity

_MEBIBYTE = 2**20
# Separate budgets, so that no number of clean solves can push out one that had a finding.
_BUDGETS: dict[Severity | None, int] = {
    None: 16 * _MEBIBYTE,
    "info": 16 * _MEBIBYTE,
    "warning": 32 * _MEBIBYTE,
}

_lock = threading.RLock()  # one for all, so that a fork can renew it

Site = tuple[str | None, str | None, str]


def site_of(record: Record) -> Site:
    return record.origin, record.call_site, record.solver or record.method


class History:
    def __init__(self) -> None:
        self._records: dict[Record, None] = {}  # an ordered set
        self._shelves: dict[Severity | None, dict[Site, deque[tuple[Record, int]]]] = defaultdict(dict)
        self._bytes: dict[Severity | None, Counter[Site]] = defaultdict(Counter)
        self.dropped: Counter[Site] = Counter()

    def records(self) -> list[Record]:
        with _lock:
            return list(self._records)

    def latest(self) -> Record | None:
        with _lock:
            return next(reversed(self._records), None)

    def add(self, record: Record) -> None:
        with _lock:
            self._records[record] = None

    def remove(self, record: Record) -> None:
        with _lock:
            self._records.pop(record, None)

    def retire(self, record: Record, worst: Severity | None) -> None:
        """Count a finished run against its budget. The busiest call site gives up its oldest runs first."""
        tier: Severity | None = "warning" if worst == "error" else worst
        site, size = site_of(record), _footprint(record)
        with _lock:
            shelves, used = self._shelves[tier], self._bytes[tier]
            while used.total() and used.total() + size > _BUDGETS[tier]:
                busiest = max(used, key=used.__getitem__)
                oldest, freed = shelves[busiest].popleft()
                used[busiest] -= freed
                self.dropped[busiest] += 1
                self.remove(oldest)
            shelves.setdefault(site, deque()).append((record, size))
            used[site] += size


def _footprint(record: Record) -> int:
    """Bytes, with generous allowances for Python's own objects."""
    arrays = (*record.hessenberg.values(), *record.heads.values(), *record.cosines)
    return 3000 + 9 * len(record.table) + sum(200 + array.nbytes for array in arrays)


def _forget_other_threads() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
