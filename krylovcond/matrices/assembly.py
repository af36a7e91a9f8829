"""Build a matrix from stored arrays. SciPy's compiled routines trust their indices, so all are checked first."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from .reading import Array
from .refusals import BadFile, quoted, require_memory, require_shape

Locator = Callable[[int], int | None]
"""Maps an entry's position in the file's list to its line number."""


def nowhere(position: int) -> None:
    """The `Locator` for a binary file, which has no lines."""


def refuse_first(wrong: Array, cause: Callable[[int], str], line_of: Locator = nowhere) -> None:
    if wrong.any():
        position = int(wrong.argmax())
        raise BadFile(cause(position), line_of(position))


def floating_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.kind not in "biufc":
        raise BadFile(f"the array's type is {quoted(str(dtype))}, which is not a number")
    return np.result_type(dtype, np.float32) if dtype.kind in "fc" else np.dtype(float)


def matrix_shape(shape: Sequence[int]) -> tuple[int, int]:
    if len(shape) not in (1, 2):
        raise BadFile(f"the array has {len(shape)} dimensions; a matrix has 2 and a vector 1")
    return int(shape[0]), int(shape[1]) if len(shape) == 2 else 1


def dense_matrix(array: Array) -> Array:
    rows, columns = matrix_shape(array.shape)
    if not array.size:
        raise BadFile(f"the matrix is empty ({rows} x {columns})")
    dtype = floating_type(array.dtype)
    require_memory(2 * array.size * dtype.itemsize, f"a dense {rows} x {columns} matrix")
    matrix: Array = np.require(array.reshape(rows, columns), dtype, ["WRITEABLE", "ALIGNED"])
    refuse_first(~np.isfinite(matrix), lambda k: _not_finite(k // columns, k % columns, matrix.flat[k]))
    return matrix


def complex_values(real: Array, imaginary: Array) -> Array:
    values = real.astype(np.result_type(floating_type(real.dtype), np.complex64))
    values.imag = imaginary
    return values


def mirror_images(values: Array, symmetry: str) -> Array:
    return -values if symmetry == "skew-symmetric" else values.conj() if symmetry == "hermitian" else values


def require_square(rows: int, columns: int, symmetry: str, line: int) -> None:
    if symmetry != "general" and rows != columns:
        raise BadFile(f"a {symmetry} matrix must be square, and this one is {rows} x {columns}", line)


def checked_indices(stored: Array, count: int, what: str, base: int = 0, line_of: Locator = nowhere) -> Array:
    """Return indices that count from 0, given ``stored`` ones that count from ``base``."""
    if stored.ndim != 1 or stored.dtype.kind not in "iuf":
        raise BadFile(f"the {what} array is not a list of whole numbers")
    index_type = np.int32 if count < 2**31 - 1 else np.int64
    if stored.dtype == index_type and not base and stored.size and 0 <= stored.min() <= stored.max() < count:
        return stored
    valid = (stored >= base) & (stored < count + base)
    if stored.dtype.kind == "f":
        valid &= stored == np.floor(stored)
    expected = f"a whole number from {base} to {count + base - 1}"
    refuse_first(~valid, lambda k: f"{what} {stored[k]:.15g} is not {expected}", line_of)
    return stored.astype(index_type) - base


def expand_pointers(pointers: Array, count: int, entries: int, base: int = 0, line_of: Locator = nowhere) -> Array:
    """Return for each entry the column (or row), out of ``count``, that the pointers put it in."""
    starts = checked_indices(pointers, entries + 1, "pointer", base, line_of)
    if len(starts) != count + 1:
        raise BadFile(f"there are {len(starts)} pointers where {count + 1} are needed")
    lengths = np.diff(starts)
    refuse_first(np.append(False, lengths < 0), lambda k: f"pointer {k + 1} is less than the one before it", line_of)
    if starts[0] != 0 or starts[-1] != entries:
        cause = f"the pointers must run from {base} to {entries + base}, to cover {entries} entries"
        raise BadFile(cause, line_of(0 if starts[0] else count))
    return np.repeat(np.arange(count, dtype=np.int32 if count < 2**31 else np.int64), lengths)


def sparse_matrix(
    shape: tuple[int, int],
    rows: Array,
    columns: Array,
    values: Array,
    symmetry: str = "general",
    base: int = 0,
    line_of: Locator = nowhere,
) -> Any:
    """Return a CSR array. Repeated entries are added, as everywhere in SciPy."""
    require_shape(*shape, values.size)
    rows = checked_indices(rows, shape[0], "row index", base, line_of)
    columns = checked_indices(columns, shape[1], "column index", base, line_of)
    if not rows.shape == columns.shape == values.shape:
        raise BadFile(f"there are {rows.size} row indices, {columns.size} column indices and {values.size} values")
    values = values.astype(floating_type(values.dtype), copy=False)
    if symmetry == "skew-symmetric":
        refuse_first((rows == columns) & (values != 0), lambda _: "a skew-symmetric diagonal must be zero", line_of)
    if symmetry != "general":
        _require_one_triangle(rows, columns, symmetry, line_of)
        off = rows != columns
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, mirror_images(values[off], symmetry))
    matrix = coo_array((values, (rows, columns)), shape=shape).tocsr()
    refuse_first(
        ~np.isfinite(matrix.data),
        lambda k: _not_finite(int(np.searchsorted(matrix.indptr, k, "right")) - 1, matrix.indices[k], matrix.data[k]),
    )
    return matrix


def compressed_columns(shape: tuple[int, int], pointers: Array, indices: Array, values: Array) -> Any:
    """Build a matrix from compressed columns as MATLAB stores them, with perhaps spare room after the entries."""
    entries = int(sum(pointers[-1:].tolist()))
    if not 0 <= entries <= len(indices):
        raise BadFile(f"the sparse matrix is damaged: it declares {entries} entries and has {len(indices)}")
    require_shape(*shape, entries)
    return sparse_matrix(shape, indices[:entries], expand_pointers(pointers, shape[1], entries), values[:entries])


def stored_in_both_triangles(rows: Array, columns: Array) -> Array:
    """Mark the entries above the diagonal whose mirror images are there too."""
    above: Array = rows < columns
    below = rows > columns
    if not (above.any() and below.any()):
        return np.zeros_like(above)
    places = np.maximum(rows, columns).astype(np.int64) << 32 | np.minimum(rows, columns).astype(np.int64)
    return above & np.isin(places, places[below])


def _require_one_triangle(rows: Array, columns: Array, symmetry: str, line_of: Locator) -> None:
    """Refuse an entry that is stored in both triangles, since it would be counted twice. Either one alone will do."""
    advice = f"a {symmetry} file stores one triangle, so mark the file as general or drop the other"
    refuse_first(
        stored_in_both_triangles(rows, columns),
        lambda k: f"entry ({rows[k] + 1}, {columns[k] + 1}) and its mirror image are both stored; {advice}",
        line_of,
    )


def _not_finite(row: int, column: int, value: Any) -> str:
    return f"the entry in row {row + 1}, column {column + 1} (counting from 1) is {value}, which is not finite"
