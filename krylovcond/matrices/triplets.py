"""Tables that list a sparse matrix's entries: triplets, edges and Abaqus's lines.

Nothing marks them as such, so they are told from dense tables by their content.
"""

import re
from itertools import islice
from typing import NamedTuple

import numpy as np

from .assembly import refuse_first, sparse_matrix, stored_in_both_triangles
from .delimited import Table, read_delimited, without_text_columns
from .entries import Entries, read_entries, require_count
from .numerals import content_lines, require_whole_last_number, without_comment
from .reading import Array, Reading
from .refusals import BadFile

TABLE_FORMATS = ("table", "triplets", "triplets0", "triplets1", "edges", "edges0", "edges1", "abaqus")
_ROW_NAME = re.compile(r"(i|r|rows?|u|from|src|source|node.?1)(.?ind\w*|.?idx?|.?node\w*)?")
_COLUMN_NAME = re.compile(r"(j|c|cols?|columns?|v|to|dst|target|node.?2)(.?ind\w*|.?idx?|.?node\w*)?")
_KONECT = re.compile(r"\s*% *(sym|asym|bip) +\w+.*(?:\s+% *(\d{1,18}) +(\d{1,18}) +(\d{1,18}))?", re.IGNORECASE)
_SNAP = re.compile(r"^# *FromNodeId\s+ToNodeId", re.IGNORECASE | re.MULTILINE)
_METIS = re.compile(r"(?:\s*%.*\n)*\s*(\d{1,18})[ \t]+(\d{1,18})(?:[ \t]+([01]{1,3})(?:[ \t]+(\d{1,3}))?)?[ \t]*\n")
_AS_TABLE = "If it is a dense table, say --format table."
_NO_BANNER = "the banner is missing; it looks like '%%MatrixMarket matrix coordinate real general'"
_LARGEST_INDEX = 2.0**53


class _Declared(NamedTuple):
    shape: tuple[int, int]
    entries: int | None


def read_bannerless(text: str) -> Reading:
    """Read a .mtx file with no banner as one of Abaqus's two forms. Refuse others, whose symmetry is unknown."""
    first = next(content_lines(text), None)
    if first and first[0].lstrip().startswith("*"):
        raise BadFile("holds Abaqus's element matrices, which are not read; ask for *MATRIX OUTPUT instead")
    if first is None or re.fullmatch(r"\d+(\s+\d+){0,2}|\D.*", first[0].strip().removeprefix("-")):
        raise BadFile(f"{_NO_BANNER}; to read it without one, say --format", 1)
    table = read_delimited(text)
    if table.values.shape[1] == 5:
        return _abaqus(table)
    if not _has_indices(table.values):
        raise BadFile(_NO_BANNER, 1)
    return _sparse(table, "", None, "")


def read_table(text: str, format: str | None) -> Reading:
    """Read a table in the given format, or guess the format if that is None."""
    if format == "table":
        return read_delimited(text).reading()
    if ranges := _hypre_ranges(text):
        return _hypre(text, *ranges)
    if format is None:
        _refuse_metis_graph(text)
    konect = _KONECT.match(text)
    table, declared = _read_under_size_line(without_text_columns(text, _names_indices), guessing=format is None)
    if konect and konect[2]:
        declared = _Declared((int(konect[3]), int(konect[4])), int(konect[2]))
    if format == "abaqus" or (format is None and _looks_like_abaqus(table)):
        return _abaqus(table)
    if named := _indices_first(table):
        table = named
    if format is None:
        vouched = konect or declared or _SNAP.search(text, 0, 4096) or named
        if not (vouched or _looks_like_entries(table)):
            return _dense(table)
    if declared and declared.entries is not None:
        require_count(len(table.values), declared.entries, text, table.line_of)
    reading = _sparse(table, format or "", declared, konect[1].lower() if konect else "")
    return reading if format or konect else reading._replace(notes=(*reading.notes, _AS_TABLE))


def _hypre_ranges(text: str) -> tuple[list[int], int] | None:
    """The first and last row and column, with which hypre's IJ text begins, and the offset at which that line ends."""
    lines = list(islice(content_lines(text), 2))
    if len(lines) < 2 or not re.fullmatch(r"\s*\d{1,18}(\s+\d{1,18}){3}\s*", lines[0][0]):
        return None
    first_row, last_row, first_column, last_column = ranges = [int(word) for word in lines[0][0].split()]
    is_entry = re.fullmatch(r"\s*(\d{1,18})\s+\d+\s+\S+\s*", lines[1][0])
    fits = is_entry and first_row <= int(is_entry[1]) <= last_row and first_column <= last_column
    # "rows columns entries flag" can fit too, but hypre writes every value with an exponent.
    return (ranges, lines[0].end()) if fits and (first_row == 0 or "e" in lines[1][0].lower()) else None


def _hypre(text: str, ranges: list[int], start: int) -> Reading:
    base, last_row, first_column, last_column = ranges
    require_whole_last_number(text, start, lambda content: content.split()[-1:])
    entries = read_entries(text, start, None, 3, "hypre")
    if base > 1 or first_column != base or entries.table[:, 1].max() > last_column:
        raise BadFile(
            f"holds one rank's rows ({base} to {last_row}) of a hypre matrix; join the files of all ranks without "
            "their first lines, and read them with --format triplets"
        )
    matrix = entries.matrix((last_row + 1 - base, last_column + 1 - base), base)
    return Reading(matrix, f"hypre's IJ text, counted from {base}")


def _refuse_metis_graph(text: str) -> None:
    """Refuse a METIS graph.

    Its first line is ``nodes edges`` and perhaps a code for weights. Line i lists the neighbours of node i.
    """
    head = _METIS.match(text)
    if head is None or re.search(r"[^\d\s]", body := re.sub(r"(?m)^%.*\n?", "", text[head.end() :])):
        return
    nodes, edges, code = int(head[1]), int(head[2]), (head[3] or "").zfill(3)
    for_a_node = (code[0] == "1") + (code[1] == "1") * int(head[4] or 1)
    if not edges or len(body.split()) != 2 * edges * (1 + (code[2] == "1")) + nodes * for_a_node:
        return
    lines = [line.split()[for_a_node :: 1 + (code[2] == "1")] for line in body.split("\n")]
    links = {(node, int(word[:18])) for node, line in enumerate(lines, 1) for word in line}
    if len(links) == 2 * edges and all(one != other and (other, one) in links for one, other in links):
        raise BadFile("is a METIS graph, which is not read; save it as an edge list or as Matrix Market", 1)


def _names_indices(names: list[str]) -> bool:
    spelt = [name.lower().replace(" ", "_") for name in names]
    return all(any(map(kind.fullmatch, spelt)) for kind in (_ROW_NAME, _COLUMN_NAME))


def _indices_first(table: Table) -> Table | None:
    """The table with its columns in the usual order, if its header names a row and a column."""
    names = [name.replace(" ", "_") for name in table.header]
    rows, columns = ([k for k, name in enumerate(names) if kind.fullmatch(name)] for kind in (_ROW_NAME, _COLUMN_NAME))
    if not rows or not columns:
        return None
    first = [rows[0], columns[0]]
    values = table.values[:, first + [k for k in range(len(names)) if k not in first]]
    return table._replace(values=values) if _has_indices(values) else None


def _read_under_size_line(text: str, guessing: bool) -> tuple[Table, _Declared | None]:
    """Read a table, and its size line if it has one.

    That is ``rows columns entries`` and flags, ``order entries`` or ``rows columns``.
    """
    first = next(content_lines(text), None)
    words = re.split(r"[\s,;]+", without_comment(first[0][:200]).strip()) if first else []
    if first is None or not 2 <= len(words) <= 5 or not all(re.fullmatch(r"-?[0-9]{1,18}", word) for word in words):
        return read_delimited(text), None
    sizes = [int(word) for word in words]
    try:
        whole = read_delimited(text)
    except BadFile as fault:
        try:
            rest = read_delimited(text, first.end())
        except BadFile as later:
            raise (fault if later.line is None or (fault.line or 0) > later.line else later) from None
        if rest.values.shape[1] == len(sizes) or not (declared := _declared(sizes, rest.values, apart=True)):
            raise fault from None
        return rest, declared
    rest = whole._replace(values=whole.values[1:], line_of=lambda row: whole.line_of(row + 1))
    declared = _declared(sizes, rest.values, apart=False)
    # With whole numbers for values, the first line could be an entry like any other.
    counted = declared is not None and declared.entries == len(rest.values)
    cut = guessing and declared is not None and (declared.entries or 0) > len(rest.values) and not _whole(rest.values)
    if (counted or cut) and (not guessing or len(whole.values) != len(sizes)):
        return rest, declared
    return whole, None


def _declared(sizes: list[int], rest: Array, apart: bool) -> _Declared | None:
    """The declared sizes, if the rest of the table fits them.

    ``apart`` says that the size line has another length than the rest, and then it need not count the entries.
    """
    if not _has_indices(rest):
        return None
    if len(sizes) > 2:
        declared = _Declared((sizes[0], sizes[1]), sizes[2])
    elif sizes[1] == len(rest) or not apart:
        declared = _Declared((sizes[0], sizes[0]), sizes[1])
    else:
        declared = _Declared((sizes[0], sizes[1]), None)
    largest = rest.real[:, :2].max(axis=0)
    close = apart or (2 * (largest.max() + 1) > max(declared.shape) and (declared.entries or 0) >= min(declared.shape))
    return declared if (largest <= declared.shape).all() and (close or not _whole(rest)) else None


def _whole(values: Array) -> bool:
    return bool((values == np.rint(values.real)).all())


def _has_indices(values: Array) -> bool:
    indices = values[:, :2]
    if not 2 <= values.shape[1] <= 4 or not len(values) or not _whole(indices):
        return False
    return bool(indices.real.min() >= 0 and indices.real.max() < _LARGEST_INDEX)


def _looks_like_entries(table: Table) -> bool:
    """Whether the first two columns look like indices.

    Indices leave few gaps and seldom name a place twice, unlike a column of years or of counts.
    """
    values = table.values
    count, width = values.shape
    if count == width or not _has_indices(values):
        return False
    rows, columns = values.real.T[:2]
    base = min(rows.min(), columns.min(), 1)
    used = [np.unique(rows), np.unique(columns)]
    order = max(used[0][-1], used[1][-1]) + 1 - base
    if order > 1 and len(np.unique(rows[rows == columns])) == order:  # a whole diagonal
        return not _whole(values) or (count <= order**2 and (count > width or abs(values).max() > 1))
    if count < width or table.header or min(map(len, used)) < 2:
        return False
    numbered = len(used[0]) == count and len(used[1]) < count and (np.diff(rows) == 1).all()
    if numbered or (_whole(values) and len(np.unique(rows + 1j * columns)) < 0.9 * count):
        return False
    if all(2 * len(each) > each[-1] + 1 - base for each in used):
        return True
    shared = len(np.intersect1d(used[0], used[1]))
    nodes = len(used[0]) + len(used[1]) - shared
    return 4 * shared >= nodes and 10 * nodes > order and count >= nodes - 1


def _dense(table: Table) -> Reading:
    values = table.values
    count, width = values.shape
    counts = count > 1 and any(
        np.array_equal(values[:, 0], np.arange(base, count + base)) for base in (0, 1)[: count - 1]
    )
    if width == count + 1 and counts and table.whole_first_column:
        note = "The first column counts the rows, so it was dropped. To keep it, say --format table."
        return table._replace(values=np.ascontiguousarray(values[:, 1:])).reading()._replace(notes=(note,))
    notes = ("If its lines are 'row column value', say --format triplets.",) if _has_indices(values) else ()
    return table.reading()._replace(notes=notes)


def _sparse(table: Table, format: str, declared: _Declared | None, network: str) -> Reading:
    values, width = table.values, table.values.shape[1]
    edges = format.startswith("edges") or bool(network) or width == 2
    if not 2 <= width <= 4 or (width == 4 and values.dtype.kind == "c"):
        raise BadFile(f"an entry is two indices and up to two real numbers, not {width} numbers", table.line_of(0))
    indices = values.real[:, :2]
    refuse_first((values[:, :2].imag != 0).any(axis=1), lambda _: "an index is not real", table.line_of)
    base = int(format[-1]) if format[-1:].isdigit() else int(indices.min() != 0)
    rows, columns = (int(min(max(largest + 1 - base, 1), _LARGEST_INDEX)) for largest in indices.max(axis=0))
    strict_triangle = (indices[:, 0] < indices[:, 1]).all() or (indices[:, 0] > indices[:, 1]).all()
    square = (edges or strict_triangle) and network != "bip"
    shape = declared.shape if declared else (max(rows, columns),) * 2 if square else (rows, columns)
    # A fourth number on an edge is its time.
    entries = Entries(values[:, :3] if edges else values, table.line_of)
    mirrored = network == "sym" and shape[0] == shape[1] and not stored_in_both_triangles(*indices.T).any()
    matrix = entries.matrix(shape, base, "symmetric" if mirrored else "general")
    form = f"{'an undirected' if mirrored else 'an'} edge list" if edges else "'row column value' triplets"
    return Reading(matrix, f"{form}, counted from {base}")


def _looks_like_abaqus(table: Table) -> bool:
    values = table.values
    if values.shape[1] != 5 or values.dtype.kind == "c" or not _whole(values[:, :4]) or values[:, [1, 3]].min() < 1:
        return False
    unknowns, diagonal = _unknowns(values)[0], (values[:, :2] == values[:, 2:4]).all(axis=1)
    return not table.header and len(values) > 5 and len(unknowns) >= diagonal.sum() > len(unknowns) / 2


def _unknowns(values: Array) -> tuple[Array, Array]:
    """The pairs (node, degree of freedom) in order, and each line's two places among them."""
    pairs, places = np.unique(values[:, [0, 2]] + 1j * values[:, [1, 3]], return_inverse=True)
    return pairs, places.reshape(-1, 2)


def _abaqus(table: Table) -> Reading:
    values = table.values
    if values.shape[1] != 5 or values.dtype.kind == "c":
        raise BadFile("an Abaqus entry is 5 real numbers: node, dof, node, dof, value", table.line_of(0))
    refuse_first((values[:, :4] % 1 != 0).any(axis=1), lambda _: "a node or dof is not a whole number", table.line_of)
    unknowns, places = _unknowns(values)
    rows, columns = places.T
    symmetry = "general" if stored_in_both_triangles(rows, columns).any() else "symmetric"
    matrix = sparse_matrix((len(unknowns),) * 2, rows, columns, values[:, 4], symmetry)
    return Reading(matrix, f"Abaqus ({symmetry}), with a row for each (node, dof) in rising order")
