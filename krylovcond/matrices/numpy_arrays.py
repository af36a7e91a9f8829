"""NumPy's .npy files, and the sparse matrices that SciPy's ``save_npz`` builds from them. Nothing is unpickled."""

import io
import math
import warnings
from typing import Any

import numpy as np
from numpy.lib import format as npy

from ..conditioning.arrays import Array
from .assembly import checked_indices, expand_pointers, floating_type, matrix_shape, sparse_matrix
from .containers import Members
from .refusals import BadFile, decoding, quoted, require_shape

NPY_MAGIC = b"\x93NUMPY"


def read_npy(data: bytes) -> Array:
    """Unlike ``numpy.load``, compare the declared size with the data before allocating it."""
    stream = io.BytesIO(data)
    with decoding(".npy header"), warnings.catch_warnings(action="ignore"):  # such as one about Python 2
        major, _ = npy.read_magic(stream)
        if major not in (1, 2, 3):
            raise BadFile(f".npy format version {major} is not known")
        shape, by_columns, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise BadFile("holds Python objects, which are never unpickled; save numbers, or use scipy.sparse.save_npz")
    declared, present = math.prod(shape) * dtype.itemsize, len(data) - stream.tell()
    if declared != present:
        fault = "is cut off" if present < declared else "holds more than one array, or is damaged"
        raise BadFile(f"the file {fault}: its header declares {quoted(str(shape))} and {present} bytes follow")
    with decoding(".npy header"):
        return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape, order="F" if by_columns else "C")


def is_sparse_npz(members: Members) -> bool:
    return {"format.npy", "shape.npy", "data.npy"} <= members.keys()


def read_sparse_npz(members: Members) -> Any:
    """``load_npz`` leaves the indices unchecked, and a wrong one ends the process at the first product."""

    def array(name: str) -> Array:
        if f"{name}.npy" not in members:
            raise BadFile(f"the sparse matrix lacks its {name!r} array")
        return read_npy(members[f"{name}.npy"]())

    with decoding("sparse matrix's format"):
        stored = array("format").item()
        layout = stored.decode("ascii") if isinstance(stored, bytes) else str(stored)
    sizes = checked_indices(array("shape"), 2**62, "size").tolist()
    shape, values = matrix_shape(sizes), array("data")
    floating_type(values.dtype)
    require_shape(*shape, values.size)
    if values.ndim != {"bsr": 3, "dia": 2}.get(layout, 1):
        raise BadFile(f"the values of a {quoted(layout)} matrix cannot have {values.ndim} dimensions")

    if layout == "coo":
        indices = np.atleast_2d(array("coords")) if "coords.npy" in members else [array("row"), array("col")]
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
