"""Parse numbers with SciPy's ``mmread``, which is the fastest, after checking that the text is well formed.

On its own, ``mmread`` reads ``1.0D+01`` and ``1,5`` as 1, and ends the process on a text that stops inside an exponent.
A regular expression would take ten times as long as the parsing. So each kind of character becomes a row of bits, and
a cursor on every line steps through that line's numbers, all lines at once.
"""

import io
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
from scipy.io import mmread

from .reading import Array

BLOCK_LENGTH = 1 << 19  # so that the work stays in the processor's cache
_ONE_NUMBER_A_LINE = bytes.maketrans(b" \t", b"\n\n")
_ONE, _LAST_BIT = np.uint64(1), np.uint64(63)


def quick_rows(blocks: Iterable[bytes], count: int, width: int) -> Array | None:
    """``count`` lines as rows of ``width`` numbers, or None if there is any doubt of one. Blocks hold whole lines."""
    numbers = (block.translate(_ONE_NUMBER_A_LINE) for block in _checked_blocks(blocks, count, 0, width))
    column = _parse(f"array real general\n{width * count} 1", numbers)
    return None if column is None else column.reshape(count, width)


def quick_entries(blocks: Iterable[bytes], count: int, shape: tuple[int, int], numbers_per_value: int) -> Any:
    """Like `quick_rows`, for lines of two indices and a value, which it returns as a COO array."""
    field = ("pattern", "real", "complex")[numbers_per_value]
    header = f"coordinate {field} general\n{shape[0]} {shape[1]} {count}"
    return _parse(header, _checked_blocks(blocks, count, 2, numbers_per_value))


def _checked_blocks(blocks: Iterable[bytes], count: int, indices: int, numbers: int) -> Iterator[bytes]:
    for block in blocks:
        found = _Lines(np.frombuffer(block, np.uint8)).count(indices, numbers) if block.endswith(b"\n") else None
        if found is None or found > count:
            raise ValueError("a line is in doubt")
        count -= found
        yield block
    if count:
        raise ValueError("lines are missing")


def _parse(header: str, blocks: Iterator[bytes]) -> Any:
    """Give the blocks to ``mmread``, whose threads parse one while the next is being checked."""
    stream = _Joined(chain([f"%%MatrixMarket matrix {header}\n".encode()], blocks))
    try:
        parsed = mmread(io.BufferedReader(stream, BLOCK_LENGTH), spmatrix=False)
    except (ValueError, OverflowError):
        return None
    return parsed if stream.whole else None


class _Joined(io.RawIOBase):
    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._rest, self.whole = blocks, memoryview(b""), False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._rest:
            self._rest = memoryview(next(self._blocks, b""))
            self.whole = not self._rest
        length = min(len(buffer), len(self._rest))
        buffer[:length], self._rest = self._rest[:length], self._rest[length:]
        return length


class _Lines:
    """Checks the syntax of all lines at once.

    Bit k of each array stands for character k. A cursor is a set bit, which is dropped at an unexpected character.
    """

    def __init__(self, characters: Array) -> None:
        self._digit = _bits(characters - ord("0") < 10)
        self._blank = _bits((characters == ord(" ")) | (characters == ord("\t")))
        self._exponent = _bits(characters | 0x20 == ord("e"))
        self._plus, self._minus, self._point, self._end = (_bits(characters == mark) for mark in b"+-.\n")

    def count(self, indices: int, numbers: int) -> int | None:
        """Count the lines that are not empty, or return None unless each has just these whole and real numbers."""
        starts = _step(self._end)
        starts[0] |= _ONE
        cursors = starts & ~self._end
        for place in range(indices + numbers):
            cursors = _past(cursors & self._blank if place else cursors, self._blank)
            cursors = self._past_digits(cursors) if place < indices else self._past_number(cursors)
        ends = self._end & ~starts
        if not np.array_equal(_past(cursors, self._blank), ends):
            return None
        return int(np.count_nonzero(np.unpackbits(ends.view(np.uint8))))

    def _past_digits(self, cursors: Array) -> Array:
        return _past(cursors & self._digit, self._digit)

    def _past_number(self, cursors: Array) -> Array:
        cursors = _past_one(cursors, self._minus)
        after_whole_part = _past_one(self._past_digits(cursors), self._point)
        after_bare_point = _step(cursors & self._point) & self._digit
        cursors = _past(after_whole_part | after_bare_point, self._digit)
        in_exponent = _past_one(_step(cursors & self._exponent), self._plus | self._minus)
        return cursors & ~self._exponent | self._past_digits(in_exponent)


def _bits(flags: Array) -> Array:
    words = np.zeros(-(-len(flags) // 64), "<u8")
    words.view(np.uint8)[: -(-len(flags) // 8)] = np.packbits(flags, bitorder="little")
    return words


def _step(cursors: Array) -> Array:
    moved: Array = cursors << _ONE
    moved[1:] |= cursors[:-1] >> _LAST_BIT
    return moved


def _past_one(cursors: Array, kind: Array) -> Array:
    return cursors & ~kind | _step(cursors & kind)


def _past(cursors: Array, kind: Array) -> Array:
    """Move each cursor past a run of characters of this kind.

    Adding a bit to a run of ones carries it to the run's end. A run that fills a whole word drops its cursor.
    """
    total: Array = cursors + kind
    total[1:] += total[:-1] < kind[:-1]
    return total & ~kind
