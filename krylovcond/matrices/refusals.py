"""How a bad matrix file is refused, and the sizes past which it is.

Memory means the machine's or the container's total.

- A file may take a third of memory, unless it is ordinary Matrix Market.
- The matrix must fit at 64 bytes for each entry and each row.
- An order above 1e7 needs at least one entry for every 100 rows.
- Unpacked data may take a quarter of memory, in up to 4 layers, with up to 10,000 members in a tar archive.
"""

import os
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import islice
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_BYTES_PER_ENTRY = 64  # the parsed numbers, their mirror images and the finished matrix exist at once
_BYTES_PER_ROW = 64  # a matrix is of no use without room for a few vectors
_LARGE_ORDER = 10**7
_ROWS_PER_ENTRY = 100


class BadFile(ValueError):
    """The cause, with the line where known. ``read_matrix`` adds the file's name."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause if line is None else f"line {line}: {cause}")
        self.line = line


def quoted(text: str, longest: int = 60) -> str:
    """Text from a file, made short and safe for a terminal."""
    return ascii(text[:longest]) + ("..." if len(text) > longest else "")


def listed(names: Collection[str], most: int = 8) -> str:
    shown = ", ".join(map(quoted, islice(names, most))) or "nothing"
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def no_single_matrix(name: str | None, names: Collection[str]) -> BadFile:
    if name is not None:
        return BadFile(f"has no matrix named {quoted(name)}; it holds {listed(names)}")
    if not names:
        return BadFile("holds no matrix")
    return BadFile(f"holds {listed(names)}; choose one with --name or as FILE:NAME (name= in Python)")


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Wrap a library's decoder, which may raise nearly any exception on damaged bytes."""
    try:
        yield
    except (BadFile, MemoryError):
        raise
    except Exception as error:
        raise BadFile(f"the {what} is cut off or damaged: {quoted(str(error), 100)}") from None


@cache
def memory_size() -> int:
    sizes = [sys.maxsize]  # Windows has neither source, but it raises MemoryError instead of overcommitting
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(size for size in sizes if size > 0)


def require_memory(size: int, what: str, line: int | None = None) -> None:
    if size > memory_size():
        raise BadFile(f"{what} needs {size / 1e9:.3g} GB of memory, and there are {memory_size() / 1e9:.3g} GB", line)


def require_shape(rows: int, columns: int, entries: int, line: int | None = None) -> None:
    """Judge a declared size before anything of that size is allocated."""
    if min(rows, columns) <= 0:
        raise BadFile(f"the matrix is empty ({rows} x {columns})", line)
    order = max(rows, columns)
    what = f"a {rows} x {columns} matrix with {entries} {'entry' if entries == 1 else 'entries'}"
    require_memory(_BYTES_PER_ENTRY * entries + _BYTES_PER_ROW * order, what, line)
    if order > max(_LARGE_ORDER, _ROWS_PER_ENTRY * entries):
        raise BadFile(f"{what} would fill memory with empty rows or columns; is the declared size right?", line)


class Allowance:
    """How many bytes one file may unpack to, over all its layers and members."""

    def __init__(self) -> None:
        self.limit = self.left = memory_size() // 4

    def require(self, size: float) -> None:
        if size > self.left:
            raise BadFile(f"unpacks to more than {self.limit >> 20} MiB, which is a quarter of this machine's memory")

    def spend(self, size: int) -> None:
        self.require(size)
        self.left -= size
