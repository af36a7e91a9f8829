"""Count a worker's unwatched solves in a mapped file, since a pool may kill it and a write for each is too slow.

The file holds lines of a trace, which are rewritten in place, and zeros. This imports nothing heavy.
"""

import mmap
import os

from .sinks import lock, write_all

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from ..recording.sites import Source

_REGION = 2**16  # a multiple of every system's granularity for a map
_NUMBERS = b'%16d,"last":%16d}\n'


class Counters:
    """One process's part of the file. ``line`` gives a source's line, up to its count."""

    def __init__(self, path: str, line: "Callable[[Source], str]") -> None:
        self._path, self._line = path, line
        self._slots: dict[Source, tuple[mmap.mmap, slice]] = {}
        self._region = self._new_region()

    def _new_region(self) -> mmap.mmap:
        descriptor = os.open(self._path, os.O_RDWR | os.O_APPEND | getattr(os, "O_BINARY", 0))
        try:
            lock(descriptor)
            write_all(descriptor, bytes(_REGION))  # really written, so that a full disk shows now and not as SIGBUS
            return mmap.mmap(descriptor, _REGION, offset=os.lseek(descriptor, 0, os.SEEK_CUR) - _REGION)
        finally:
            os.close(descriptor)

    def set(self, source: "Source", count: int, last: int) -> None:
        numbers = _NUMBERS % (count, last)
        if (slot := self._slots.get(source)) is not None:
            slot[0][slot[1]] = numbers
            return
        line = self._line(source).encode() + numbers
        if self._region.tell() + len(line) > _REGION:
            self._region = self._new_region()
        self._region.write(line)
        self._slots[source] = self._region, slice(self._region.tell() - len(numbers), self._region.tell())


def counted_lines(path: str) -> list[bytes]:
    with open(path, "rb") as file:
        return [line.lstrip(b"\0") for line in file if line.endswith(b"\n")]
