"""Read lines of numbers, such as ``row column value``, for every text format that lists its entries."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .assembly import Locator, complex_values, sparse_matrix
from .numerals import last_line, line_of_row, read_rows, real_number, uses_decimal_commas
from .reading import Array
from .refusals import BadFile


class Entries(NamedTuple):
    """A row for each line: two indices, then no value, one, or a real and an imaginary part."""

    table: Array
    line_of: Locator

    def values(self, indices: int = 2) -> Array:
        parts = self.table.T[indices:]
        if len(parts) == 2:
            return complex_values(*parts)
        values: Array = parts[0] if len(parts) else np.ones(len(self.table))
        return values

    def matrix(self, shape: tuple[int, int], base: int = 1, symmetry: str = "general") -> Any:
        rows, columns = self.table.real.T[:2]
        return sparse_matrix(shape, rows, columns, self.values(), symmetry, base, self.line_of)


def read_entries(text: str, start: int, count: int | None, width: int, kind: str) -> Entries:
    """Read ``count`` lines of ``width`` real numbers, from offset ``start`` to the end."""
    decimal_comma = uses_decimal_commas(text, start, commas_can_group=True)
    unfinished = None if text.endswith("\n") else last_line(text)

    def parse_line(content: str, line: int) -> list[float]:
        words = content.split()
        if len(words) != width:
            hint = "; the file seems cut off" if line == unfinished and len(words) < width else ""
            raise BadFile(f"a {kind} entry has {width} numbers, and this line has {len(words)}{hint}", line)
        return [real_number(word, line, decimal_comma) for word in words]

    table = read_rows(text, start, width, parse_line, decimal_comma=decimal_comma)
    if table.dtype.kind == "c":
        # Read again line by line, so that the error names the line.
        table = read_rows(text, start, width, parse_line, plain=False)
    line_of = partial(line_of_row, text, start)
    if count is not None:
        require_count(len(table), count, text, line_of)
    return Entries(table, line_of)


def require_count(found: int, declared: int, text: str, line_of: Callable[[int], int | None]) -> None:
    if found < declared:
        raise BadFile(f"the file is cut off: it has {found} of the {declared} entries declared", last_line(text))
    if found > declared:
        raise BadFile(f"there are {found} entries, and {declared} are declared", line_of(declared))
