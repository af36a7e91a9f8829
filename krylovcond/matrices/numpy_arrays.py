"""NumPy's .npy files, and the .npz archives of arrays and sparse matrices made from them. Nothing is unpickled."""

import io
import math
import warnings
from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.lib import format as npy

from .assembly import checked_indices, dense_matrix, expand_pointers, floating_type, matrix_shape, sparse_matrix
from .containers import Members
from .reading import Array, Reading, Variable, read_variable
from .refusals import BadFile, decoding, quoted, require_shape

NPY_MAGIC = b"\x93NUMPY"
_PARTS = {"csr": ("data", "indices", "indptr"), "coo": ("data", "row", "col")}


def _header(stream: io.BytesIO) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    with decoding(".npy header"), warnings.catch_warnings(action="ignore"):  # such as one about Python 2
        major, _ = npy.read_magic(stream)
        if major not in (1, 2, 3):
            raise BadFile(f".npy format version {major} is not known")
        return (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(stream)


def read_npy(data: bytes) -> Array:
    """Unlike ``numpy.load``, compare the declared size with the data before allocating it."""
    stream = io.BytesIO(data)
    shape, by_columns, dtype = _header(stream)
    if dtype.hasobject:
        raise BadFile("holds Python objects, which are never unpickled; save numbers, or use scipy.sparse.save_npz")
    declared, present = math.prod(shape) * dtype.itemsize, len(data) - stream.tell()
    if declared != present:
        fault = "is cut off" if present < declared else "holds more than one array, or is damaged"
        raise BadFile(f"the file {fault}: its header declares {quoted(str(shape))} and {present} bytes follow")
    with decoding(".npy header"):
        return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape, order="F" if by_columns else "C")


def is_npz(members: Members) -> bool:
    return bool(members) and all(member.endswith(".npy") and "/" not in member for member in members)


def is_sparse_npz(members: Members) -> bool:
    return {"format.npy", "shape.npy", "data.npy"} <= members.keys()


def read_sparse_npz(members: Members) -> Reading:
    names = {member.removesuffix(".npy") for member in members}
    return Reading(_sparse(lambda name: read_npy(members[f"{name}.npy"]()), names), "SciPy's sparse .npz")


def read_npz(members: Members, name: str | None) -> Reading:
    """Arrays named ``data``, ``indices`` and ``indptr``, or ``K_data`` and so on, count as one sparse matrix."""
    files = {member.removesuffix(".npy"): cache(unpack) for member, unpack in members.items()}

    def array(key: str) -> Array:
        return read_npy(files[key]())

    if name is not None and (key := name.removesuffix(".npy")) in files:
        return Reading(dense_matrix(array(key)), "NumPy .npz").of("variable", key)
    variables, taken = {}, set()
    for prefix in (key.removesuffix("data") for key in files if key.endswith("data")):
        own = {key.removeprefix(prefix) for key in files if key.startswith(prefix)}
        if layout := next((layout for layout, parts in _PARTS.items() if own.issuperset(parts)), None):
            read = partial(_sparse, partial(lambda prefix, part: array(prefix + part), prefix), own)
            variables[prefix.rstrip("_.") or layout] = Variable((2, 2), read)
            taken |= {prefix + part for part in (*_PARTS[layout], "shape", "format")}
    for key in (key for key in files if key not in taken):
        shape, _, dtype = _header(io.BytesIO(files[key]()))
        if dtype.kind in "biufc" or len(files) == 1:
            variables[key] = Variable(shape, partial(lambda key: dense_matrix(array(key)), key))
        elif dtype.hasobject and not shape:  # what savez makes of a sparse matrix, which must not be passed over
            variables[key] = Variable((2, 2), partial(array, key))
    return read_variable(variables, name, "NumPy .npz")


def _layout_and_sizes(array: Callable[[str], Array], names: Collection[str]) -> tuple[str, list[int]]:
    """The sparse format and the shape, which arrays saved by hand may omit. CSR is assumed unless only CSC fits."""
    sizes = checked_indices(array("shape"), 2**62, "size").tolist() if "shape" in names else None
    layout = "csr" if "indptr" in names else "coo"
    if "format" in names:
        with decoding("sparse matrix's format"):
            stored = array("format").item()
            layout = stored.decode("ascii") if isinstance(stored, bytes) else str(stored)
    elif layout == "csr" and sizes and sizes[0] != array("indptr").size - 1 == sizes[-1]:
        layout = "csc"
    if sizes is not None:
        return layout, sizes

    def extent(name: str) -> int:
        return int(checked_indices(array(name), 2**62, "index").max(initial=-1)) + 1

    if layout == "coo":
        return layout, [extent("row"), extent("col")]
    return layout, [array("indptr").size - 1, extent("indices")][:: -1 if layout == "csc" else 1]


def _sparse(stored: Callable[[str], Array], names: Collection[str]) -> Any:
    """Build a sparse matrix. ``load_npz`` would not check the indices, and a wrong one crashes the first product."""

    def array(name: str) -> Array:
        if name not in names:
            raise BadFile(f"the sparse matrix lacks its {name!r} array")
        return stored(name)

    layout, sizes = _layout_and_sizes(array, names)
    shape, values = matrix_shape(sizes), array("data")
    floating_type(values.dtype)
    require_shape(*shape, values.size)
    if values.ndim != {"bsr": 3, "dia": 2}.get(layout, 1):
        raise BadFile(f"the values of a {quoted(layout)} matrix cannot have {values.ndim} dimensions")

    if layout == "coo":
        indices = np.atleast_2d(array("coords")) if "coords" in names else [array("row"), array("col")]
        if len(indices) not in (len(sizes), 2):
            raise BadFile("the coordinates do not match the shape")
        rows, columns = indices[0], indices[-1]
    elif layout == "csr":
        rows, columns = expand_pointers(array("indptr"), shape[0] if sizes[1:] else 1, len(values)), array("indices")
    elif layout == "csc":
        rows, columns = array("indices"), expand_pointers(array("indptr"), shape[1], len(values))
    elif layout == "bsr":
        rows, columns, values = _block_entries(shape, array("indptr"), array("indices"), values)
    elif layout == "dia":
        rows, columns, values = _diagonal_entries(shape, array("offsets"), values)
    else:
        raise BadFile(f"the sparse format {quoted(layout)} is not known")
    if len(sizes) == 1:  # SciPy stores a vector as a row
        rows, columns = columns, np.zeros(len(values), int)
    return sparse_matrix(shape, rows, columns, values)


def _block_entries(shape: tuple[int, int], pointers: Array, indices: Array, blocks: Array) -> tuple[Array, ...]:
    count, height, width = blocks.shape
    if not height * width or shape[0] % height or shape[1] % width or indices.size != count:
        raise BadFile("the blocks do not match the shape or the indices")
    tops = expand_pointers(pointers, shape[0] // height, count).astype(np.int64) * height
    lefts = checked_indices(indices, shape[1] // width, "block column").astype(np.int64) * width
    block, row, column = np.nonzero(blocks)
    return tops[block] + row, lefts[block] + column, blocks[block, row, column]


def _diagonal_entries(shape: tuple[int, int], offsets: Array, diagonals: Array) -> tuple[Array, ...]:
    if offsets.dtype.kind != "i" or offsets.shape != diagonals.shape[:1]:
        raise BadFile("the offsets do not match the diagonals")
    diagonal, columns = np.nonzero(diagonals)
    rows = columns - offsets[diagonal]
    inside = (rows >= 0) & (rows < shape[0]) & (columns < shape[1])
    return rows[inside], columns[inside], diagonals[diagonal, columns][inside]
