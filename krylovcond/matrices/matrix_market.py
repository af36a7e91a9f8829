"""Matrix Market files.

SciPy's compiled ``mmread`` never sees the file itself: it reads ``1.0D+01`` and ``1,5`` as 1, pads a short symmetric
array with zeros, and ends the process on a file that stops inside an exponent.
"""

import re
from functools import partial
from typing import Any

import numpy as np

from ..conditioning.arrays import Array
from .assembly import complex_values, mirror_images, refuse_first, require_square, sparse_matrix
from .numerals import (
    content_lines,
    last_line,
    line_at,
    line_of_row,
    read_rows,
    real_number,
    require_whole_last_number,
    uses_decimal_commas,
    without_comment,
)
from .refusals import BadFile, quoted, require_shape

_BANNER = re.compile(r"^[^\S\n]*%{1,2}[^\S\n]*MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
_NUMBERS_PER_VALUE = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_BANNER_WORDS = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": tuple(_NUMBERS_PER_VALUE),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}


def find_banner(text: str) -> re.Match[str] | None:
    return _BANNER.search(text, 0, 1 << 16)


def read_matrix_market(text: str, banner: re.Match[str]) -> Any:
    kind, layout, field, symmetry = _banner_words(banner[1], line_at(text, banner.start()))
    axes, sparse = 2 if kind == "matrix" else 1, layout == "coordinate"
    size_line = next(content_lines(text, banner.end()), None)
    if size_line is None:
        raise BadFile("the file is cut off before the line that gives the size", last_line(text))
    line, start = line_at(text, size_line.start()), size_line.end()
    sizes = _sizes(size_line[0], ["rows", "columns"][:axes] + ["entries"] * sparse, line)
    rows, columns = sizes[0], sizes[1] if axes == 2 else 1
    require_square(rows, columns, symmetry, line)
    entries = sizes[-1] if sparse else _array_entries(rows, columns, symmetry)
    require_shape(rows, columns, entries, line)

    index_count = axes * sparse
    table = _read_entries(text, start, entries, index_count + _NUMBERS_PER_VALUE[field], f"{field} {layout}")
    if field != "pattern":
        require_whole_last_number(text, start, lambda content: content.split()[-1:])
    line_of = partial(line_of_row, text, start)
    values = np.ones(entries) if field == "pattern" else table[:, index_count]
    if field == "complex":
        values = complex_values(values, table[:, -1])
    elif field.endswith("integer"):
        refuse_first(values % 1 != 0, lambda k: f"the banner says integer, but the value is {values[k]}", line_of)
    if not sparse:
        return _fill_array(values, rows, columns, symmetry)
    column_indices = table[:, 1] if axes == 2 else np.ones(entries)
    return sparse_matrix((rows, columns), table[:, 0], column_indices, values, symmetry, 1, line_of)


def _banner_words(banner: str, line: int) -> list[str]:
    words = without_comment(banner).lower().split()
    if len(words) != len(_BANNER_WORDS):
        raise BadFile("the banner needs four words, as in '%%MatrixMarket matrix coordinate real general'", line)
    for word, (what, choices) in zip(words, _BANNER_WORDS.items(), strict=True):
        if word not in choices:
            raise BadFile(f"unknown {what} {quoted(word)}; expected one of {', '.join(choices)}", line)
    if words[1:3] == ["array", "pattern"]:
        raise BadFile("a pattern matrix needs the coordinate format", line)
    return words


def _sizes(content: str, names: list[str], line: int) -> list[int]:
    words = without_comment(content).split(maxsplit=len(names))
    if len(words) != len(names) or not all(re.fullmatch(r"\+?[0-9]{1,30}", word) for word in words):
        raise BadFile(f"expected the size ({', '.join(names)}), found {quoted(content)}", line)
    return [int(word) for word in words]


def _array_entries(rows: int, columns: int, symmetry: str) -> int:
    if symmetry == "general":
        return rows * columns
    return rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2


def _read_entries(text: str, start: int, entries: int, width: int, kind: str) -> Array:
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
        table = read_rows(text, start, width, parse_line, plain=False)  # which names the line
    if len(table) < entries:
        raise BadFile(f"the file is cut off: it has {len(table)} of the {entries} entries declared", last_line(text))
    if len(table) > entries:
        raise BadFile(f"there are {len(table)} entries, and {entries} are declared", line_of_row(text, start, entries))
    return table


def _fill_array(values: Array, rows: int, columns: int, symmetry: str) -> Array:
    if symmetry == "general":
        return values.reshape(columns, rows).T
    # The file goes down the columns of the lower triangle, which is along the rows of the upper one.
    upper = ~np.tri(rows, k=0 if symmetry == "skew-symmetric" else -1, dtype=bool)
    matrix = np.zeros((rows, rows), values.dtype)
    matrix[upper] = mirror_images(values, symmetry)
    matrix.T[upper] = values
    return matrix
