"""PETSc's binary files: big-endian objects end to end, which do not say how wide their numbers are."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .assembly import checked_indices, dense_matrix, expand_pointers, sparse_matrix
from .reading import Array, Reading, Variable, read_variable
from .refusals import BadFile, require_shape

_MATRIX, _VECTOR, _INDEX_SET = 1211216, 1211214, 1211218
_DENSE = -1  # in place of the number of entries
_KINDS = (_MATRIX, _VECTOR, _INDEX_SET)
_SCALARS = (np.dtype(">f4"), np.dtype(">f8"), np.dtype(">c16"))
_TELLING_COUNT = 12
_SAMPLE = 4096


class _Object(NamedTuple):
    kind: int
    shape: tuple[int, int]
    indices: Array
    """For a sparse matrix, the length of each row and then the columns."""
    values: Array


def index_size(data: bytes) -> int | None:
    """The bytes in an index, or None if this is no PETSc file."""
    return next((size for size in (4, 8) if _begins_object(data, 0, size)), None)


def read_petsc_binary(data: bytes, index_size: int, name: str | None, complex64: bool) -> Reading:
    objects = list(_objects(data, np.dtype(f">i{index_size}")))
    if any(each.values.itemsize == 16 and _holds_quadruples(each.values) for each in objects):
        raise BadFile("is a PETSc binary file in quadruple precision, which is not read; save it in double precision")
    if objects[-1].values.itemsize == 4 and _holds_halves_of_doubles(objects[-1].values):
        raise _damaged("half of the last values are missing")
    complex64 = complex64 or any(each.values.itemsize == 8 and _holds_pairs_of_singles(each.values) for each in objects)
    variables = {}
    for kind, word in ((_MATRIX, "mat"), (_VECTOR, "vec")):
        for number, each in enumerate((each for each in objects if each.kind == kind), 1):
            values = each.values.view(">c8") if complex64 and each.values.itemsize == 8 else each.values
            variables[f"{word}{number}"] = Variable(each.shape, partial(_matrix, each._replace(values=values)))
    return read_variable(variables, name, f"PETSc binary ({8 * index_size}-bit indices)")


def _damaged(detail: str) -> BadFile:
    return BadFile(f"the PETSc binary file is cut off or damaged: {detail}")


def _begins_object(data: bytes, position: int, index_size: int) -> bool:
    return data[position : position + index_size] in [kind.to_bytes(index_size, "big") for kind in _KINDS]


def _objects(data: bytes, index: np.dtype[Any]) -> Iterator[_Object]:
    position = 0

    def take(count: int, dtype: np.dtype[Any]) -> Array:
        nonlocal position
        start, position = position, position + count * dtype.itemsize
        if count < 0 or position > len(data):
            raise _damaged(f"{count} numbers are due at byte {start}, and {len(data) - start} bytes follow")
        return np.frombuffer(data, dtype, count, start)

    def take_scalars(count: int) -> Array:
        """Take the values at the one width that makes them end where the file does, or where an object begins."""
        for scalar in _SCALARS if count else _SCALARS[1:]:
            end = position + count * scalar.itemsize
            if end == len(data) or _begins_object(data, end, index.itemsize):
                return take(count, scalar)
        raise _damaged(f"{count} values are due at byte {position}, and {len(data) - position} bytes follow")

    while position < len(data):
        kind, rows = take(2, index).tolist()
        columns, entries = take(2, index).tolist() if kind == _MATRIX else (1, _DENSE)
        if kind == _INDEX_SET:
            indices, values = rows, 0
        else:
            indices, values = (0, rows * columns) if entries == _DENSE else (rows + entries, entries)
        yield _Object(kind, (rows, columns), take(indices, index), take_scalars(values))


def _of_ordinary_size(singles: Array) -> Array:
    """Mark the singles of ordinary size. The low half of a double is noise, and passes only one time in three."""
    return (abs(singles) > 1e-12) & (abs(singles) < 1e12)


def _holds_pairs_of_singles(values: Array) -> bool:
    """Whether 8-byte values are complex singles, and not doubles.

    They are if more low halves have an ordinary size than chance explains, or if both halves are round numbers.
    """
    pairs = values[:_SAMPLE].view(">u4").reshape(-1, 2)
    high, low = pairs[pairs[:, 1] << 1 != 0].T  # neither 0 nor -0
    distinct = np.unique(abs(low.view(">f4")))
    if not len(distinct) or _of_ordinary_size(distinct).mean() < 0.95:
        return False
    return len(distinct) >= _TELLING_COUNT or not ((high | low) & 0xFFF).any()


def _holds_halves_of_doubles(singles: Array) -> bool:
    high, low = singles[:_SAMPLE:2], singles[1:_SAMPLE:2]
    usual = (high == 0) | ((abs(high) > 1e-4) & (abs(high) < 1e4))  # as doubles, from 1e-30 to 1e30
    return len(low) > 1 and bool(usual.all() and _of_ordinary_size(low).mean() < 0.6 * _of_ordinary_size(high).mean())


def _holds_quadruples(values: Array) -> bool:
    """Whether 16-byte values are quadruples, and not complex doubles.

    Read as complex, a quadruple's low half is noise. Where those are all zero, the high halves give them away.

    A quadruple has four more bits of exponent. So every one from 2^-15 to 2^17 reads as a double from 1 to 4, and a 1
    as 1.9375. A complex matrix that is just like that, with no imaginary part, cannot be told from one.
    """
    real, imaginary = np.abs(values.real[values != 0]), np.abs(values.imag[values != 0])
    if not real.size or not ((real > 1e-5) & (real < 1e6)).all():
        return False
    if (~(imaginary < 1e100)).any():
        return True
    return not imaginary.any() and bool((real == 1.9375).any() and ((real >= 1) & (real < 4)).all())


def _matrix(stored: _Object) -> Any:
    (rows, columns), values = stored.shape, stored.values
    require_shape(rows, columns, len(values))
    if not len(stored.indices):
        return dense_matrix(values.reshape(rows, columns))
    lengths = checked_indices(stored.indices[:rows], len(values) + 1, "row length")
    row_indices = expand_pointers(np.append(0, np.cumsum(lengths, dtype=np.int64)), rows, len(values))
    return sparse_matrix(stored.shape, row_indices, stored.indices[rows:], values)
