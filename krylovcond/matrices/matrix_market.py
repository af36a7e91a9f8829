"""Matrix Market files: a fast reader for well-formed ones, and a slow one for rare spellings and for errors."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO, NamedTuple

import numpy as np

from .assembly import (
    Locator,
    mirror_images,
    nowhere,
    refuse_first,
    require_square,
    sparse_matrix,
    stored_in_both_triangles,
)
from .entries import Entries, read_entries
from .fast_mmread import BLOCK_LENGTH, quick_entries, quick_rows
from .numerals import content_lines, last_line, line_at, require_whole_last_number, without_comment
from .reading import Array, Reading
from .refusals import BadFile, quoted, require_shape

_BANNER = re.compile(r"^[^\S\n]*%{1,2}[^\S\n]*MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
_NUMBERS_PER_VALUE = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_BANNER_WORDS = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": tuple(_NUMBERS_PER_VALUE),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}
_HEAD_LENGTH = 1 << 16


class _Header(NamedTuple):
    layout: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int | None
    """The number of entries. It is None in the dialect of arpack-ng's examples, which does not give one."""
    indices: int
    """The number of indices that begin each line."""
    end: int
    vectors: int = 0
    """Lis puts a right-hand side and a first guess after the entries, and counts them in the size line."""


def find_banner(text: str) -> re.Match[str] | None:
    return _BANNER.search(text, 0, _HEAD_LENGTH)


def read_matrix_market(text: str, banner: re.Match[str]) -> Reading:
    header = _header(text, banner)
    if header.entries is None:
        return _read_arpack_example(text, header)
    if header.vectors:
        text = _without_vectors(text, header, header.entries)
    width = header.indices + _NUMBERS_PER_VALUE[header.field]
    entries = read_entries(text, header.end, header.entries, width, f"{header.field} {header.layout}")
    if header.field != "pattern":
        require_whole_last_number(text, header.end, _last_word)
    indices = [*entries.table.T[: header.indices], *[np.ones(header.entries)] * (header.indices == 1)]
    return _assemble(header, indices, entries.values(header.indices), 1, entries.line_of)


def _without_vectors(text: str, header: _Header, entries: int) -> str:
    lines = list(islice(content_lines(text, header.end), entries, None))
    if len(lines) != header.vectors * header.shape[0]:
        cause = (
            f"{header.vectors * header.shape[0]} lines of vectors are due after the entries, and there are {len(lines)}"
        )
        raise BadFile(f"the file is cut off or damaged: {cause}", last_line(text))
    return text[: lines[0].start()]


def _read_arpack_example(text: str, header: _Header) -> Reading:
    """Read the dialect of arpack-ng's examples.

    It may count from 0, writes complex values as (re, im), and stores both triangles whatever its banner says.
    """
    body, pairs = re.subn(r"\(([^(),\n]*),([^(),\n]*)\)", r" \1 \2", text[header.end :])
    width = 4 if pairs else 2 + _NUMBERS_PER_VALUE[header.field]
    if next(content_lines(body), None) is None:
        raise BadFile("the file is cut off before its first entry", last_line(text))
    entries = read_entries(text[: header.end] + body, header.end, None, width, f"{header.field} {header.layout}")
    base = int(entries.table[:, :2].min() != 0)
    both = stored_in_both_triangles(*entries.table.T[:2]).any()
    symmetry = "general" if both else header.symmetry
    form = f"Matrix Market with no count of entries ({symmetry}), counted from {base}"
    return Reading(entries.matrix(header.shape, base, symmetry), form, ("A cut between two lines would not show.",))


def read_matrix_market_quickly(stream: BinaryIO) -> Reading | None:
    """Read a block at a time, never holding the text. Return None if the file is of another kind, or needs care."""
    head = stream.read(_HEAD_LENGTH).decode("latin-1")
    head = head[: head.rfind("\n") + 1]
    banner = _BANNER.match(head)
    if banner is None or re.search("\0|\r(?!\n)", head):
        return None
    try:
        header = _header(head, banner)
        if header.entries is None or header.vectors:
            return None
        stream.seek(header.end + 1)
        numbers = _NUMBERS_PER_VALUE[header.field]
        if header.indices == 2:
            entries = quick_entries(_blocks(stream), header.entries, header.shape, numbers)
            return None if entries is None else _assemble(header, list(entries.coords), entries.data, 0, nowhere)
        rows = None if header.indices else quick_rows(_blocks(stream), header.entries, numbers)
        if rows is None or not np.isfinite(rows).all():
            return None
        return _assemble(header, [], Entries(rows, nowhere).values(0), 0, nowhere)
    except BadFile:
        return None


def _blocks(stream: BinaryIO) -> Iterator[bytes]:
    while block := stream.read(BLOCK_LENGTH) + stream.readline(_HEAD_LENGTH):
        if not block.endswith(b"\n"):
            if stream.read(1):
                raise BadFile("a line is too long")
            require_whole_last_number(block[-_HEAD_LENGTH:].decode("latin-1"), 0, _last_word)
            block += b"\n"
        if not block.isspace():
            yield block.replace(b"\r\n", b"\n") if b"\r" in block else block


def _last_word(content: str) -> list[str]:
    return content.split()[-1:]


def _header(text: str, banner: re.Match[str]) -> _Header:
    kind, layout, field, symmetry = _banner_words(banner[1], line_at(text, banner.start()))
    axes, sparse = 2 if kind == "matrix" else 1, layout == "coordinate"
    size_line = next(content_lines(text, banner.end()), None)
    if size_line is None:
        raise BadFile("the file is cut off before the line that gives the size", last_line(text))
    line = line_at(text, size_line.start())
    words = without_comment(size_line[0]).split()
    uncounted = sparse and axes == len(words) == 2
    with_vectors = sparse and axes == 2 and len(words) == 5 and {*words[3:]} <= {"0", "1"}
    names = ["rows", "columns"][:axes] + ["entries"] * (sparse and not uncounted) + ["b", "x"] * with_vectors
    sizes = _sizes(size_line[0], names, line)
    rows, columns = sizes[0], sizes[1] if axes == 2 else 1
    require_square(rows, columns, symmetry, line)
    entries = None if uncounted else sizes[axes] if sparse else _array_entries(rows, columns, symmetry)
    require_shape(rows, columns, len(text) if entries is None else entries, line)
    return _Header(layout, field, symmetry, (rows, columns), entries, axes * sparse, size_line.end(), sum(sizes[3:]))


def _assemble(header: _Header, indices: list[Array], values: Array, base: int, line_of: Locator) -> Reading:
    if header.field.endswith("integer"):
        wrong = values != np.rint(values)
        refuse_first(wrong, lambda k: f"the banner says integer, but the value is {values[k]}", line_of)
    if indices:
        matrix = sparse_matrix(header.shape, indices[0], indices[1], values, header.symmetry, base, line_of)
    else:
        matrix = _fill_array(values, *header.shape, header.symmetry)
    return Reading(matrix, f"Matrix Market ({header.layout} {header.field} {header.symmetry})")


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


def _fill_array(values: Array, rows: int, columns: int, symmetry: str) -> Array:
    if symmetry == "general":
        return values.reshape(columns, rows).T
    # The file goes down the columns of the lower triangle, which is along the rows of the upper one.
    upper = ~np.tri(rows, k=0 if symmetry == "skew-symmetric" else -1, dtype=bool)
    matrix = np.zeros((rows, rows), values.dtype)
    matrix[upper] = mirror_images(values, symmetry)
    matrix.T[upper] = values
    return matrix
