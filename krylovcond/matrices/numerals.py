"""Turn text into numbers for every text format: encodings, spellings, and signs that a file is cut off."""

import cmath
import codecs
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from .fast_mmread import quick_rows
from .reading import Array
from .refusals import BadFile, quoted, require_memory

_MARKS = (  # UTF-32 first, because its mark begins with that of UTF-16
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_SPELLINGS = str.maketrans("dDiI\N{MINUS SIGN}", "eejj-")
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")  # Fortran drops the letter to fit a third digit
_NUMBER_TAIL = re.compile(r"[.,]\d*([eEdD][+-]?\d*)?$")
_COMMENT = r"(?:%|#(?!N/A|[A-Z/0]{3,7}[!?]|#*[,;]))"  # a spreadsheet's #DIV/0! is a bad cell, and no comment
_CONTENT_LINE = re.compile(rf"^[^\S\n]*(?!{_COMMENT})\S.*", re.MULTILINE)
_TRAILING_COMMENT = re.compile(rf"\s{_COMMENT}")
_BLOCK_LENGTH = 1 << 21
_BYTES_PER_CHARACTER = 40  # while a line is split into fields


def decode(data: bytes) -> str:
    """Return the text with plain line feeds."""
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), None)
    if encoding is None and data[:64].count(0) > len(data[:64]) // 3:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise BadFile(f"is binary in no known format, or {encoding} text that is cut off or damaged") from None
        # Numbers are ASCII in every code page, so a wrong guess can garble only comments and labels.
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise BadFile("a NUL byte: the file is damaged, or binary in no known format", line_at(text, text.index("\0")))
    return text.lstrip("\ufeff").removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z


def line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def last_line(text: str) -> int:
    return line_at(text, len(text) - 1)


def content_lines(text: str, start: int = 0) -> Iterator[re.Match[str]]:
    """The lines that are neither blank nor comments."""
    return _CONTENT_LINE.finditer(text, start)


def without_comment(line: str) -> str:
    """A comment needs a space before it, so that ``50%`` and ``1.#INF`` are not taken for 50 and 1."""
    return _TRAILING_COMMENT.split(line, maxsplit=1)[0]


def line_of_row(text: str, start: int, row: int) -> int:
    return line_at(text, next(islice(content_lines(text, start), row, None)).start())


def spelled_number(word: str) -> float | complex | None:
    """The value that ``word`` spells, NaN and infinity included, or None."""
    word = word.strip()
    respelled = word.translate(_SPELLINGS)
    if "_" in word or not respelled.isascii():
        return None
    if bare := _BARE_EXPONENT.fullmatch(respelled):
        return float("e".join(bare.groups()))
    with suppress(ValueError):
        return float(word if word.lstrip("+-").isalpha() else respelled)
    if re.search(r"[\d.]j", respelled, re.IGNORECASE):  # Python would also take an accountant's (1.5) for +1.5
        with suppress(ValueError):
            return complex(re.sub(r" ?([+-]) ?", r"\1", respelled))
    return None


def number(word: str, line: int, decimal_comma: bool = False) -> float | complex:
    if decimal_comma and "." in word:
        raise BadFile(
            f"{quoted(word)} has a point where the file also has decimal commas, so one of them may group thousands; "
            "save the numbers with one decimal mark and no grouping",
            line,
        )
    value = spelled_number(word.replace(",", ".") if decimal_comma else word)
    if value is None:
        raise BadFile(f"{quoted(word)} is not a number" if word.strip() else "a value is missing", line)
    if not cmath.isfinite(value):
        raise BadFile(f"{quoted(word)} is not finite in double precision", line)
    return value


def real_number(word: str, line: int, decimal_comma: bool = False) -> float:
    value = number(word, line, decimal_comma)
    if isinstance(value, complex):
        raise BadFile(f"{quoted(word)} is not a real number", line)
    return value


def uses_decimal_commas(text: str, start: int, commas_can_group: bool) -> bool:
    """Whether the numbers hold commas, in a file where commas do not separate them."""
    if text.find(",", start) < 0:
        return False
    doubtful = None
    for line in content_lines(text, start):
        for word in re.split(r'[\s;|]+|",|,"|"', without_comment(line[0])) if "," in line[0] else ():
            if not re.fullmatch(r"[^\w,]?[\d.]*,\d.*", word):
                continue
            if not commas_can_group or not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", word):
                return True
            doubtful = doubtful or (word, line.start())
    if doubtful:
        raise BadFile(
            f"the comma in {quoted(doubtful[0])} may mark decimals or thousands; use decimal points and no grouping",
            line_at(text, doubtful[1]),
        )
    return False


def read_rows(
    text: str,
    start: int,
    width: int,
    parse_line: Callable[[str, int], Sequence[float | complex]],
    delimiter: str | None = None,
    decimal_comma: bool = False,
    plain: bool = True,
) -> Array:
    """Read ``width`` finite numbers from each line, from offset ``start`` on.

    Compiled code reads a block at a time. Only a block that it refuses, or any if the layout is not ``plain``, goes to
    ``parse_line``, which knows the rarer spellings, names the faults and returns no numbers for a line to skip.
    """
    parts = [np.empty((0, width))]
    line, size = line_at(text, start), 0
    while start < len(text):
        stop = text.find("\n", start + _BLOCK_LENGTH) + 1 or len(text)
        require_memory(2 * size + _BYTES_PER_CHARACTER * (stop - start), "reading this far", line)
        block = text[start:stop]
        if not block.isspace():
            rows = _read_block(block, width, delimiter, decimal_comma) if plain else None
            if rows is None:
                rows = np.array(list(_read_lines(block, line, parse_line))).reshape(-1, width)
            parts.append(rows)
            size += rows.nbytes
        start, line = stop, line + block.count("\n")
    return np.concatenate(parts)


def _read_block(block: str, width: int, delimiter: str | None, decimal_comma: bool) -> Array | None:
    if decimal_comma:
        if "." in block:
            return None
        block = block.replace(",", ".")
    block = block.replace("D", "e").replace("d", "e")
    try:
        rows = None
        if delimiter is None and width <= 4 and (filled := block.strip("\n")):
            rows = quick_rows([f"{filled}\n".encode()], filled.count("\n") + 1, width)
        if rows is None:
            dtype = complex if "j" in block else float
            rows = np.loadtxt(block.split("\n"), dtype, comments=None, delimiter=delimiter, ndmin=2)
    except ValueError:
        return None
    return rows if rows.shape[1] == width and np.isfinite(rows).all() else None


def _read_lines(
    block: str, first: int, parse_line: Callable[[str, int], Sequence[float | complex]]
) -> Iterator[Sequence[float | complex]]:
    for line, content in enumerate(block.split("\n"), first):
        if _CONTENT_LINE.match(content) and (row := parse_line(without_comment(content), line)):
            yield row


def tail_length(word: str) -> int:
    """The length from the decimal mark on, which a fixed format keeps constant."""
    tail = _NUMBER_TAIL.search(word)
    return len(tail[0]) if tail else 0


def require_whole_last_number(text: str, start: int, last_numbers: Callable[[str], Sequence[str]]) -> None:
    """Refuse a text that stops, with no line break, in a number shorter than the style of those before it.

    ``last_numbers`` picks from a line the words that should share a style. Many sound files lack the last line break,
    so that alone proves nothing.
    """
    if text[-1].isspace():
        return
    lines = list(content_lines(text, max(start, text.rfind("\n", 0, max(0, len(text) - 4096)))))
    if not lines or lines[-1].end() < len(text) or without_comment(lines[-1][0]) != lines[-1][0]:
        return
    words = [word.strip() for line in lines for word in last_numbers(without_comment(line[0]))][-64:]
    tails = [tail_length(word) for word in words]
    if len(words) < 3 or not text.endswith(words[-1]):
        return
    shortest, longest = min(tails[:-1]), max(tails[:-1])
    fixed_format = shortest == longest >= 6 and tails[-1] < shortest
    full_precision = shortest >= 13 and len(words) > 8 and tails[-1] < shortest - 3
    if fixed_format or full_precision:
        raise BadFile(
            f"the file seems cut off inside its last number, {quoted(words[-1])}, which is shorter than the others; "
            "if it is whole, end the line with a line break",
            last_line(text),
        )
