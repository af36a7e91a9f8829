"""Harwell-Boeing and Rutherford-Boeing files, of which SciPy reads only the real unsymmetric kind."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .assembly import Locator, complex_values, expand_pointers, require_square, sparse_matrix
from .numerals import last_line, line_at, real_number, tail_length
from .reading import Array, Reading
from .refusals import BadFile, quoted, require_shape

_HEADER = re.compile(
    r"^ *(?P<cards>\d{1,14}(?:[ \t]+\d{1,14}){3,4})[ \t]*\n\s*"
    r"(?P<type>[RCPIQ][SUHZR][AE])(?P<sizes>(?:[ \t]+\d{1,30}){3,4})[ \t]*$",
    re.IGNORECASE | re.MULTILINE | re.ASCII,
)
_FORMAT = re.compile(r"(?:([+-]?\d)P,?)?([1-9]\d{0,3})?(I|E[SN]?|[DFG])([1-9]\d?)(?:\.(\d\d?)(?:E\d)?)?", re.ASCII)
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric", "U": "general", "R": "general"}
_CARD_WIDTH, _DATA_WIDTH = 80, 72  # punched cards kept their last eight columns for a serial number

_Line = tuple[int, str]


@dataclass(frozen=True)
class _Format:
    """A Fortran format such as (1P,5D16.9)."""

    per_line: int
    width: int
    decimals: int
    scale: int


def find_header(text: str) -> re.Match[str] | None:
    return _HEADER.search(text, 0, 2048)


def read_harwell_boeing(text: str, header: re.Match[str]) -> Reading:
    line = line_at(text, header.end())
    field, structure, storage = list(header["type"].upper())
    if storage == "E":
        raise BadFile(f"type {quoted(header['type'])} holds unassembled finite elements, which are not read", line)
    rows, columns, entries = map(int, header["sizes"].split()[:3])
    symmetry = _SYMMETRIES[structure]
    require_square(rows, columns, symmetry, line)
    require_shape(rows, columns, entries, line)
    numbers_per_value = {"P": 0, "Q": 0, "C": 2}.get(field, 1)
    right_side_lines = sum(map(int, header["cards"].split()[4:]))

    deck = _Deck(text, header.end())
    formats = _formats(deck.take(1, "header")[0], 3 if numbers_per_value else 2)
    deck.take(1 if right_side_lines else 0, "header")
    pointers, pointer_line = deck.numbers(columns + 1, formats[0], "column pointers")
    column_indices = expand_pointers(pointers, columns, entries, 1, pointer_line) + 1
    row_indices, index_line = deck.numbers(entries, formats[1], "row indices")
    values = deck.numbers(entries * numbers_per_value, formats[2], "values")[0] if formats[2:] else np.ones(entries)
    if field == "C":
        values = complex_values(values[::2], values[1::2])
    deck.require_end(after=right_side_lines)
    matrix = sparse_matrix((rows, columns), row_indices, column_indices, values, symmetry, 1, index_line)
    return Reading(matrix, f"Harwell-Boeing or Rutherford-Boeing ({header['type'].upper()})")


def _formats(source: _Line, count: int) -> list[_Format]:
    line, content = source
    formats = []
    for spelled in re.findall(r"\(((?:[^()]|\([^()]*\))*)\)", content[:200].upper().replace(" ", ""))[:count]:
        match = _FORMAT.fullmatch(re.sub(r"[()]", "", spelled))
        if match is None:
            raise BadFile(f"the Fortran format {quoted(spelled)} is not one repeated I, E, D, F or G field", line)
        scale, repeat, letter, width, decimals = match.groups()
        real = letter != "I"
        formats.append(_Format(int(repeat or 1), int(width), real * int(decimals or 0), real * int(scale or 0)))
    if len(formats) < count:
        raise BadFile(f"expected {count} Fortran formats such as (16I5), found {quoted(content)}", line)
    return formats


class _Deck:
    """The lines after the sizes, handed out a section at a time."""

    def __init__(self, text: str, start: int) -> None:
        self._text = text
        self._lines = self._filled_lines(start)
        self._unfinished = None if text.endswith("\n") else last_line(text)

    def _filled_lines(self, start: int) -> Iterator[_Line]:
        line = line_at(self._text, start)
        for match in re.compile(r"^[^\S\n]*\S.*", re.MULTILINE).finditer(self._text, start):
            line += self._text.count("\n", start, match.start())
            start = match.start()
            yield line, match[0].rstrip()

    def take(self, count: int, what: str) -> list[_Line]:
        lines = list(islice(self._lines, count))
        if len(lines) < count:
            raise BadFile(f"the file is cut off in the {what}", last_line(self._text))
        return lines

    def require_end(self, after: int) -> None:
        """Refuse extra data. Right-hand sides are skipped, so a header may safely count too many of their lines."""
        for line, content in islice(self._lines, after, None):
            raise BadFile(f"there is more data than the header declares: {quoted(content)}", line)

    def numbers(self, count: int, form: _Format, what: str) -> tuple[Array, Locator]:
        lines = self.take(-(-count // form.per_line), what)
        counts = [min(form.per_line, count - done) for done in range(0, count, form.per_line)]
        cards = [_fields_of_card(content, n * form.width) for (_, content), n in zip(lines, counts, strict=True)]

        def line_of(position: int) -> int:
            return lines[position // form.per_line][0]

        if all(cards):
            return _read_columns("".join(cards), form, line_of), line_of
        only_last_differs = len(cards) > 1 and all(cards[:-1])
        if only_last_differs or (
            not cards[-1] and lines[-1][0] == self._unfinished and not _last_number_is_whole(lines)
        ):
            raise BadFile(f"the {what} do not fill their fields: the file is cut off or damaged", lines[-1][0])
        # Some writers, SciPy's among them, declare one width and use another, so only spaces can be trusted.
        return _read_words(lines, counts, what), line_of


def _fields_of_card(content: str, length: int) -> str:
    """The part of a line that holds its fields, or nothing if they do not end where the format says."""
    if len(content) == _CARD_WIDTH and length <= _DATA_WIDTH:
        content = content[:_DATA_WIDTH].rstrip()
    return content if len(content) == length else ""


def _last_number_is_whole(lines: Sequence[_Line]) -> bool:
    """Whether the last number has as many digits as the one before it, which shows that it was not cut short."""
    tails = [tail_length(word) for _, content in lines[-2:] for word in content.split()]
    return len(tails) > 1 and tails[-1] >= tails[-2] > 0


def _read_columns(joined: str, form: _Format, line_of: Locator) -> Array:
    """Read fixed-width fields. They may touch, as in ``1.0D+00-2.0D+00``, and an exponent's plus may be blank."""
    count, width = len(joined) // form.width, form.width
    plain = joined.replace("d", "E").replace("D", "E").replace("e", "E").replace("E ", "E+")
    explicit = (not form.decimals or plain.count(".") == count) and (not form.scale or plain.count("E") == count)
    if explicit and "_" not in plain:
        with suppress(ValueError):
            values = np.frombuffer(plain.encode("ascii"), f"S{width}").astype(float)
            if np.isfinite(values).all():
                return values
    return np.array([_read_field(joined[k * width : (k + 1) * width], form, line_of(k) or 0) for k in range(count)])


def _read_field(field: str, form: _Format, line: int) -> float:
    word = re.sub(r"(?<=[dDeE]) ", "+", field.strip())
    value = real_number(word, line)
    if value and form.decimals and "." not in word:
        raise BadFile(
            f"{quoted(word)} has no decimal point, so Fortran would divide it by 1e{form.decimals} "
            "and other readers would not; write the point",
            line,
        )
    has_exponent = re.search(r"[\d.][dDeE+-]", word)
    return value if has_exponent else value / 10.0**form.scale


def _read_words(lines: Sequence[_Line], counts: Sequence[int], what: str) -> Array:
    values = []
    for (line, content), count in zip(lines, counts, strict=True):
        # A minus sign that fills its field touches the number before it.
        words = re.sub(r"(?<=\d)-(?=\d*\.)", " -", re.sub(r"(?<=[dDeE]) (?=\d)", "+", content)).split()
        if len(words) != count:
            raise BadFile(f"expected {count} {what} on this line, found {len(words)}", line)
        values += [real_number(word, line) for word in words]
    return np.array(values)
