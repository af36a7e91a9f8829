"""Octave's text files, which are what its ``save`` writes by default."""

import math
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import diags_array

from .assembly import checked_indices, dense_matrix, matrix_shape, sparse_matrix
from .entries import read_entries
from .numerals import line_at, require_whole_last_number
from .reading import Reading, Variable, read_variable
from .refusals import BadFile, quoted, require_shape

_HEADER = re.compile(
    r"^[#%] *name: *(?P<name>\S+)\s+[#%] *type: *(?:global )?(?P<type>.*\S)"
    r"(?P<facts>(?:\s+[#%] *(?:ndims: *\d\d?\s*\n[\d \t]+|(?!name:)\w+:.*))*)",
    re.MULTILINE | re.IGNORECASE,
)
_NUMERIC = re.compile(r"((sparse|float|complex|bool|u?int\d+|diagonal|permutation) )*(matrix|scalar)|bool")
_PAIRS_AS_WORDS = str.maketrans("(,)", "   ")
_DEEPEST_FIELD = 32


def is_octave(text: str) -> bool:
    return _HEADER.search(text, 0, 4096) is not None


def read_octave(text: str, name: str | None) -> Reading:
    headers = list(_HEADER.finditer(text))
    stops = [header.start() for header in headers[1:]] + [len(text)]
    sections = deque(_Section(text, header, stop) for header, stop in zip(headers, stops, strict=True))
    variables: dict[str, Variable] = {}
    while sections:
        variables.update(_take_variable(sections, "", 0))
    return read_variable(variables, name, "Octave text")


@dataclass(frozen=True)
class _Section:
    text: str
    header: re.Match[str]
    stop: int

    @property
    def kind(self) -> str:
        return self.header["type"].lower()

    def damaged(self, detail: str) -> BadFile:
        cause = f"Octave's variable {quoted(self.header['name'])} is cut off or damaged: {detail}"
        return BadFile(cause, line_at(self.text, self.header.start()))

    def size(self, key: str) -> int:
        found = re.search(rf"{key}: *(\d{{1,30}})\s*$", self.header["facts"], re.MULTILINE | re.IGNORECASE)
        if found is None:
            raise self.damaged(f"it lacks the line '# {key}: N'")
        return int(found[1])

    def listed_shape(self) -> tuple[int, ...]:
        found = re.search(r"ndims:.*\s+((?:\d{1,30}[ \t]*)+)", self.header["facts"], re.IGNORECASE)
        return tuple(map(int, found[1].split())) if found else ()

    def shape(self) -> tuple[int, ...]:
        if not self.kind.endswith(("matrix", "cell")):
            return 1, 1
        if self.kind.startswith("permutation"):
            return self.size("size"), self.size("size")
        return self.listed_shape() or (self.size("rows"), self.size("columns"))

    def children(self) -> int:
        """How many of the sections that follow belong to this one."""
        if self.kind == "cell":
            return math.prod(self.shape())
        if self.kind.endswith(("struct", "class")):
            return self.size("length")
        body = self.text[self.header.end() : self.stop] if self.kind == "function handle" else ""
        captured = re.search(r"^# length: (\d{1,9})", body, re.MULTILINE)
        return int(captured[1]) if captured else 0


def _take_variable(sections: deque[_Section], prefix: str, depth: int) -> Iterator[tuple[str, Variable]]:
    """Yield the next variable if it is numeric, or its numeric fields under dotted names."""
    section = sections.popleft()
    name = prefix + section.header["name"]
    if _NUMERIC.fullmatch(section.kind):
        yield name, Variable(section.shape(), partial(_matrix, section))
    for _ in range(section.children()):
        if not sections or depth > _DEEPEST_FIELD:
            raise section.damaged("it ends early, or is nested too deeply")
        fields = list(_take_variable(sections, f"{name}.", depth + 1))
        if section.kind == "scalar struct":
            yield from fields


def _matrix(section: _Section) -> Any:
    kind, start, (rows, columns) = section.kind, section.header.end(), matrix_shape(section.shape())
    text, parts = section.text[: section.stop], 2 if "complex" in kind else 1
    require_whole_last_number(text, start, lambda content: content.split()[-1:])
    if parts == 2:
        text = text.translate(_PAIRS_AS_WORDS)
    if "sparse" in kind:
        require_shape(rows, columns, section.size("nnz"))
        return read_entries(text, start, section.size("nnz"), 2 + parts, kind).matrix((rows, columns))
    one_a_row = "diagonal" in kind or "permutation" in kind
    count = min(rows, columns) if one_a_row else rows * columns
    require_shape(rows, columns, count)
    by_rows = not one_a_row and not section.listed_shape()
    entries = read_entries(text, start, rows if by_rows else count, parts * (columns if by_rows else 1), kind)
    values = entries.table.ravel().view(complex if parts == 2 else float)
    if "permutation" in kind:
        places = checked_indices(values, rows, "index", 1, entries.line_of), np.arange(rows)
        first, second = places if re.search(r"orient: *c", section.header["facts"], re.IGNORECASE) else places[::-1]
        return sparse_matrix((rows, rows), first, second, np.ones(rows))
    if one_a_row:
        return diags_array(values, shape=(rows, columns), format="csr")
    return dense_matrix(values.reshape((rows, columns), order="C" if by_rows else "F"))
