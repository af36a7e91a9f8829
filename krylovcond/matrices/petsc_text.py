"""What PETSc's two text viewers print: ``row 0: (0, 4.) (1, -1.)``, and a script for MATLAB."""

import re
from functools import partial
from typing import Any

import numpy as np

from .assembly import checked_indices, dense_matrix, sparse_matrix
from .entries import read_entries
from .numerals import last_line, line_at, number
from .reading import Array, Reading, Variable, read_variable
from .refusals import BadFile, quoted, require_shape

_FLAGS = re.MULTILINE | re.IGNORECASE
_OBJECT = re.compile(r"^[ \t%]*(Mat|Matrix|Vec|Vector) Object:.*", _FLAGS)
_ROW = re.compile(r"^[ \t]*row (\d{1,18}):(.*)", _FLAGS)
_ENTRY = re.compile(r"\( *(\d{1,18}), *([^()]*)\)")
_SIZE = re.compile(r"^[ \t]*% *Size = (\d{1,18}) (\d{1,18})", _FLAGS)
_OPENING = re.compile(r"^[ \t]*(\S+) = \[[ \t]*$", _FLAGS)
_CONTENT = re.compile(r"^[ \t]*(row \d|[-+.\d]|\S+ = \[)", _FLAGS)
_LABEL = re.compile(r"\s*(type:|Process \[|\[\d+\])", _FLAGS)
_COMPLEX_GAPS = re.compile(r"(?<=[\d.]) ?([+-]) ?(?=[-\d.]+(?:e[+-]?\d+)? ?i)| (?=i)", _FLAGS)


def is_petsc_text(text: str) -> bool:
    head = text[: 1 << 16]
    return bool(_OBJECT.search(head) or re.search(r"^[ \t]*(row 0: *\( *\d+,|zzz = \[)", head, _FLAGS))


def read_petsc_text(text: str, name: str | None) -> Reading:
    headers = list(_OBJECT.finditer(text))
    starts, stops = [header.end() for header in headers] or [0], [header.start() for header in headers[1:]]
    words = [header[1][:3].lower() for header in headers] or ["mat"]
    variables: dict[str, Variable] = {}
    counts = {"mat": 0, "vec": 0}
    for word, start, stop in zip(words, starts, [*stops, len(text)], strict=True):
        if not _CONTENT.search(text, start, stop):
            continue  # only described, as by -ksp_view
        counts[word] += 1
        # The choice among variables needs only to tell a matrix from a vector.
        shape = (2, 2) if word == "mat" else (2, 1)
        variables[f"{word}{counts[word]}"] = Variable(shape, partial(_matrix, text, start, stop))
    reading = read_variable(variables, name, "PETSc text")
    if _OPENING.search(text):
        return reading
    return reading._replace(notes=("This viewer prints about 6 digits, and not the width. The binary one keeps both.",))


def _matrix(text: str, start: int, stop: int) -> Any:
    text = text[:stop]
    if opening := _OPENING.search(text, start):
        return _from_script(text, start, opening)
    return _from_rows(text, start) if _ROW.search(text, start) else _from_lines(text, start)


def _from_script(text: str, start: int, opening: re.Match[str]) -> Any:
    closing = text.find("]", opening.end())
    if closing < 0:
        raise BadFile("the file is cut off before the closing '];'", last_line(text))
    text = text[:closing].rstrip(" \t")
    if opening[1].lower() != "zzz":
        return _from_lines(text, opening.end())
    size = _SIZE.search(text, start, opening.start())
    if size is None:
        raise BadFile("the line '% Size = ROWS COLUMNS' is missing", line_at(text, opening.start()))
    declared = re.search(r"zeros\((\d{1,18}), *([34])\)", text[start : opening.start()], _FLAGS)
    count, width = (int(declared[1]), int(declared[2])) if declared else (None, 3)
    return read_entries(text, opening.end(), count, width, "PETSc").matrix((int(size[1]), int(size[2])))


def _from_lines(text: str, start: int) -> Array:
    """Read a dense matrix or a vector, one row a line."""
    rows: list[list[float | complex]] = []
    for line, content in enumerate(text[start:].split("\n"), line_at(text, start)):
        if content.strip() and not _LABEL.match(content):
            words = _COMPLEX_GAPS.sub(r"\1", content).replace("+-", "-").split()
            if rows and len(words) != len(rows[0]):
                raise BadFile(f"expected {len(rows[0])} values as in the first row, found {len(words)}", line)
            rows.append([number(word, line) for word in words])
    return dense_matrix(np.array(rows))


def _from_rows(text: str, start: int) -> Any:
    lengths: list[int] = []
    columns, values = [], []
    line, position = line_at(text, start), start
    for row in _ROW.finditer(text, start):
        line, position = line + text.count("\n", position, row.start()), row.start()
        if int(row[1]) != len(lengths):
            raise BadFile(f"expected row {len(lengths)}, found row {row[1]}", line)
        if rest := _ENTRY.sub("", row[2]).strip():
            raise BadFile(f"expected entries such as (0, 1.5), found {quoted(rest)}: cut off or damaged", line)
        entries = _ENTRY.findall(row[2])
        lengths.append(len(entries))
        columns += [int(column) for column, _ in entries]
        values += [number(value.replace(" ", "").replace("+-", "-"), line) for _, value in entries]
    tail = text[position:].partition("\n")[2]
    if re.fullmatch(r"\s*(r|ro|row ?\d*)", tail) or text.endswith(":"):
        raise BadFile("the file is cut off", last_line(text))
    height, width = len(lengths), max(columns, default=-1) + 1
    if width >= len(np.trim_zeros(lengths, "b")):  # empty rows at the end suggest as many empty columns
        width = max(width, height)
    require_shape(height, width, len(values))
    rows, indices = np.repeat(np.arange(height), lengths), checked_indices(np.array(columns), width, "column")
    if re.search(r"type: *\w*sbaij", text[start : start + 4096], _FLAGS) and (indices >= rows).all():
        return sparse_matrix((height, height), rows, indices, np.array(values), "symmetric")
    return sparse_matrix((height, width), rows, indices, np.array(values))
