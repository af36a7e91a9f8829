"""Tables of numbers, as CSV or as columns of text."""

import csv
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from .assembly import Locator
from .numerals import (
    content_lines,
    line_at,
    number,
    read_rows,
    require_whole_last_number,
    spelled_number,
    uses_decimal_commas,
    without_comment,
)
from .reading import Array, Reading
from .refusals import BadFile, listed, quoted, require_memory

_SAMPLE_LINES = 50
_MISSING = {"na", "n/a", "null", "none", "true", "false"}
_VALUE_NAME = re.compile(r"v|val\w*|w|weights?|data|entry|a|re(al)?|im(ag\w*)?", re.IGNORECASE)
_FILLED = re.compile(r'[^\s,;|"]')


class Table(NamedTuple):
    values: Array
    header: list[str]
    """The columns' names in lower case, if words name them."""
    whole_first_column: bool
    """Whether the first column is written as integers, with no decimal point."""
    line_of: Locator

    def reading(self) -> Reading:
        return Reading(self.values, "a dense table")


def read_delimited(text: str, start: int = 0) -> Table:
    sample = [line for line in islice(content_lines(text, start), _SAMPLE_LINES) if _FILLED.search(line[0])]
    if not sample:
        raise BadFile("holds no numbers")
    require_memory(100 * sum(len(line[0]) for line in sample), "splitting the first lines")
    contents = [without_comment(line[0]) for line in sample]
    delimiter = _delimiter(contents)
    rows = [_cells(content, delimiter) for content in contents]
    layout = _layout(rows, contents)
    if layout is None:
        raise BadFile(
            f"found no row of numbers; the text begins {quoted(sample[0][0])}", line_at(text, sample[0].start())
        )
    first, labelled = layout
    start = sample[first].start()
    commas_in_cells = delimiter != "," or any("," in "".join(row[labelled:]) for row in rows[first:])
    decimal_comma = commas_in_cells and uses_decimal_commas(text, start, commas_can_group=delimiter != ";")
    table = _Cells(delimiter, len(rows[first]) - labelled, labelled, decimal_comma, line_at(text, start))
    plain = not labelled and not (decimal_comma and delimiter == ",")
    matrix = read_rows(text, start, table.width, table.parse_line, delimiter, decimal_comma, plain)
    require_whole_last_number(text, start, lambda content: _cells(content, delimiter)[labelled:])
    if first and delimiter and len(rows[first - 1]) > len(rows[first]) and all(rows[first - 1][labelled:]):
        cause = f"the header names {len(rows[first - 1])} columns, and the rows have {len(rows[first])}"
        raise BadFile(cause, line_at(text, start))
    skipped = not first and not labelled and _has_numbered_header(rows, len(matrix), line_at(text, start))
    names = rows[first - 1][-table.width :] if first else []
    header = [name.lower() for name in names] if len(names) == table.width and _is_text(names) else []

    def line_of(row: int) -> int:
        filled = (line for line in content_lines(text, start) if _FILLED.search(line[0]))
        return line_at(text, next(islice(filled, row + skipped, None)).start())

    whole = all(row[labelled].isdecimal() for row in rows[first + skipped :] if len(row) > labelled)
    return Table(matrix[skipped:], header, whole, line_of)


def without_text_columns(text: str, is_header: Callable[[list[str]], bool]) -> str:
    """Remove the columns that hold words and no number, if a header line names them. Line numbers do not change."""
    sample = list(islice(content_lines(text), _SAMPLE_LINES))
    contents = [without_comment(line[0]) for line in sample]
    # Free text may hold any punctuation, so the header alone tells the delimiter.
    headers = (
        (index, mark)
        for index, line in enumerate(contents)
        for mark in (";", "|", "\t", ",", None)
        if is_header(_cells(line, mark))
    )
    index, delimiter = next(headers, (None, None))
    if index is None:
        return text
    names, rows = _cells(contents[index], delimiter), [_cells(content, delimiter) for content in contents[index + 1 :]]
    columns = [[cell for row in rows for cell in row[place : place + 1] if cell] for place in range(len(names))]
    numeric = [
        place
        for place, cells in enumerate(columns)
        if any(spelled_number(cell.replace(",", ".")) is not None for cell in cells)
    ]
    if len(numeric) == len(names) or not is_header([names[place] for place in numeric]):
        return text
    if any(_VALUE_NAME.fullmatch(name) for place, name in enumerate(names) if place not in numeric):
        return text  # otherwise values in some odd spelling would be dropped, and all read as 1

    def shorten(line: re.Match[str]) -> str:
        cells = _cells(line[0], delimiter)
        return ";".join(cells[place] if place < len(cells) else "" for place in numeric)

    start = sample[index].start()
    return text[:start] + re.sub(r"(?m)^(?![^\S\n]*[#%]).+", shorten, text[start:])


@dataclass(frozen=True)
class _Cells:
    delimiter: str | None
    width: int
    labelled: bool
    decimal_comma: bool
    first_line: int

    def parse_line(self, content: str, line: int) -> list[float | complex]:
        cells = _cells(content, self.delimiter)
        if cells and len(cells) - self.labelled != self.width:
            # Either line may be the faulty one. The cells are quoted, since the line may have lost its text columns.
            found = f"{len(cells) - self.labelled}: {listed(cells[self.labelled :])}"
            raise BadFile(f"expected {self.width} values as on line {self.first_line}, found {found}", line)
        return [number(cell, line, self.decimal_comma) for cell in cells[self.labelled :]]


def _delimiter(contents: list[str]) -> str | None:
    """Guess the delimiter; None means any run of spaces. Titles and labels are ignored, as they may hold any mark."""
    numeric = [content for content in contents if re.search(r"""(^|[\s,;|])["(]?[-+.]{0,2}\d""", content)]
    unlabelled = [content for content in numeric if not re.match(r'[\s"]*[^\W\d]', content)]
    body = "\n".join(content.strip().rstrip(";") for content in unlabelled or numeric[-1:])
    bare = re.sub(r'"[^"\n]*"', "0", body)
    for delimiter in ";|":
        if delimiter in bare:
            return delimiter
    spaced = re.search(r"[\dij)][^\S\n]+[-+(]?[\d.]", bare)
    if "," in bare and (not spaced or re.search(r",\s|\s,", bare)):
        return ","
    # Between tabs an empty cell is a missing value, unless the tabs only line the columns up.
    if "\t" in bare and (contents[0].startswith("\t") or not re.search(r"\t\t|\S +\S", bare)):
        return "\t" if not all(content.startswith("\t") for content in contents) else None
    return None


def _cells(content: str, delimiter: str | None) -> list[str]:
    content = content.rstrip().rstrip(";")
    cells = content.split(delimiter)
    if '"' in content:
        source = content if delimiter else " ".join(cells)
        with suppress(csv.Error):  # a stray quotation mark is then reported with its cell
            cells = next(csv.reader([source], delimiter=delimiter or " ", skipinitialspace=True, strict=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_word(cell: str) -> bool:
    """Whether a cell is a label, and not a number, a mistyped number or a mark for a missing one."""
    looks_numeric = re.match(r"\W*\d", cell) or spelled_number(cell) is not None
    return not looks_numeric and any(map(str.isalpha, cell)) and cell.lower() not in _MISSING and cell[0] != "#"


def _is_text(cells: list[str]) -> bool:
    """Whether a row is a header, or a row of units in which a dash may stand for no unit."""
    words = [cell for cell in cells if cell.strip("-[]()%")]
    return bool(words) and all(map(_is_word, words))


def _layout(rows: list[list[str]], contents: list[str]) -> tuple[int, bool] | None:
    """Return which row is the first of the matrix, and whether each row begins with a label."""
    width = max(len(rows[-1]), len(rows[len(rows) // 2]))
    for first, cells in enumerate(rows):
        is_title = len(cells) != width and bool(cells) and _is_word(cells[0])
        if _is_text(cells) or is_title:
            continue
        body = [row for row in rows[first:] if row]
        # pandas and R leave the corner blank above the labels, and pandas numbers the columns by default.
        labels = [row[0] for row in body[1:]]
        if not cells[0] and labels and _counts_up(cells[1:]) and (_counts_up(labels) or all(map(_is_word, labels))):
            return first + 1, len(rows[first + 1]) > 1
        blank_corner = first > 0 and len(rows[first - 1]) == len(cells) and not rows[first - 1][0]
        named = len(body) > 1 and all(not row[0] or _is_word(row[0]) for row in body) and _is_word(cells[0])
        indented = all(not row[0] for row in body) and len(body) > 1
        only_first_quoted = first > 0 and all(re.fullmatch(r'"[^"]*"[^"]+', line) for line in contents[first:])
        return first, len(cells) > 1 and (blank_corner or named or indented or only_first_quoted)
    return None


def _counts_up(cells: list[str]) -> bool:
    return cells == [str(k) for k in range(len(cells))]


def _has_numbered_header(rows: list[list[str]], count: int, line: int) -> bool:
    """Whether the first row is the 0, 1, 2, ... with which pandas heads its columns. Refuse it if in doubt."""
    header = rows[0]
    if len(header) < 2 or not _counts_up(header) or count < 2:
        return False
    square_without = count == len(header) + 1
    differs = not any(cell.lstrip("+-").isdecimal() for row in rows[1:] for cell in row)
    if square_without != differs:
        cause = "the row 0, 1, ... may be column numbers or data; delete it, or write 0.0 to keep it"
        raise BadFile(cause, line)
    return square_without
