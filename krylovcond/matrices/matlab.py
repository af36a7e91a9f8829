"""MATLAB's .mat files.

SciPy reads version 4. Its compiled reader of versions 5 to 7 ends the process on one wrong type code and allocates
whatever a header asks for, so their elements are walked here.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.sparse import issparse

from .assembly import complex_values, compressed_columns, dense_matrix, matrix_shape, sparse_matrix
from .matlab_hdf5 import read_matlab_hdf5
from .reading import Array, Reading, Variable, read_variable
from .refusals import Allowance, BadFile, decoding, quoted

_HEADER_LENGTH = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_ELEMENT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED = 14, 15
_STRUCT, _SPARSE, _SINGLE, _OPAQUE = 2, 5, 7, 17
_NUMERIC_CLASSES = range(_SPARSE, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_DEEPEST_FIELD = 8

_Element = tuple[int, memoryview]


def is_matlab(data: bytes) -> bool:
    if data.startswith(b"MATLAB ") and b"MAT-file" in data[:32]:
        return True
    return data[124:128] in (b"\0\1IM", b"\1\0MI") and 0 not in data[:4]


def is_matlab_4(data: bytes) -> bool:
    """Recognize version 4, which has no signature, by the five small integers that describe its first variable."""
    headers = (struct.unpack_from(f"{order}5I", data) for order in "<>" if len(data) >= 20)
    return any(kind < 1053 and imaginary < 2 and 0 < name < 256 for kind, _, _, imaginary, name in headers)


def read_matlab_4(data: bytes, name: str | None) -> Reading:
    with decoding("MAT-file"), warnings.catch_warnings(action="error"):
        loaded = loadmat(io.BytesIO(data), spmatrix=False)
    found = {key: value for key, value in loaded.items() if hasattr(value, "dtype") and value.dtype.kind in "iufc"}
    variables = {key: Variable(value.shape, partial(_checked, value)) for key, value in found.items()}
    return read_variable(variables, name, "MATLAB 4")


def _checked(matrix: Any) -> Any:
    if issparse(matrix):
        entries = matrix.tocoo()
        return sparse_matrix(entries.shape, entries.row, entries.col, entries.data)
    return dense_matrix(matrix)


def read_matlab(data: bytes, name: str | None, allowance: Allowance) -> Reading:
    if data.startswith(b"MATLAB 7.3") or data[124:128] in (b"\0\2IM", b"\2\0MI"):
        return read_matlab_hdf5(data, name, allowance)
    order = _BYTE_ORDERS.get(data[126:_HEADER_LENGTH])
    if order is None:
        raise BadFile("the MAT-file's header is cut off or damaged")
    found: dict[str, Variable] = {}
    for kind, content in _elements(memoryview(data)[_HEADER_LENGTH:], order):
        if kind == _COMPRESSED:
            kind, content = _only_element(_inflate(content, order, allowance), order)
        if kind != _ARRAY:
            raise _damaged(f"an element of type {kind} stands where a variable should")
        found.update(_numeric_variables(content, order, None, 0))
    return read_variable(found, name, "MATLAB")


def _damaged(detail: str) -> BadFile:
    return BadFile(f"the MAT-file is cut off or damaged: {detail}")


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    position = 0
    while position < len(data):
        if position + 8 > len(data):
            raise _damaged("it ends inside a tag")
        kind, size = struct.unpack_from(f"{order}II", data, position)
        start = position + 8
        end = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # up to four bytes are stored inside the tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, position + 4, position + 8
        if start + size > min(end, len(data)):
            raise _damaged(f"an element declares {size} bytes and has {min(end, len(data)) - start}")
        yield kind, data[start : start + size]
        position = end


def _next(elements: Iterator[_Element]) -> _Element:
    element = next(elements, None)
    if element is None:
        raise _damaged("a variable ends early")
    return element


def _only_element(data: memoryview, order: str) -> _Element:
    """The element inside a compressed one.

    Octave overstates the size of a short character matrix. That is safe to allow, since the checksum has passed.
    """
    if len(data) >= 8 and (tag := struct.unpack_from(f"{order}II", data))[0] == _ARRAY:
        return _ARRAY, data[8 : 8 + tag[1]]
    return _next(_elements(data, order))


def _inflate(content: memoryview, order: str, allowance: Allowance) -> memoryview:
    inflater = zlib.decompressobj()
    with decoding("MAT-file"):
        tag = zlib.decompressobj().decompress(content[:1024], 8)
        allowance.require(struct.unpack(f"{order}II", tag)[1] if len(tag) == 8 else 0)
        data = inflater.decompress(content, allowance.left + 1)
    allowance.spend(len(data))
    if not inflater.eof:
        raise _damaged("a compressed variable ends early")
    return memoryview(data)


def _numbers(element: _Element, order: str, whole: bool = False) -> Array:
    kind, content = element
    code = _ELEMENT_TYPES.get(kind)
    if code is None or len(content) % int(code[1]) or (whole and code[0] == "f"):
        raise _damaged(f"an element of type {kind} and {len(content)} bytes stands where numbers should")
    return np.frombuffer(content, order + code)


def _text(content: memoryview) -> str:
    return bytes(content).partition(b"\0")[0].decode("utf-8", "replace")


def _numeric_variables(content: memoryview, order: str, name: str | None, depth: int) -> Iterator[tuple[str, Variable]]:
    """Yield this variable if it is numeric, or its numeric fields under dotted names."""
    if not content:
        return
    parts = _elements(content, order)
    flags = sum(_numbers(_next(parts), order, whole=True)[:1].tolist())
    if flags & 0xFF == _OPAQUE:  # strings and tables, which have no dimensions
        return
    shape = tuple(_numbers(_next(parts), order, whole=True)[:64].tolist())
    own_name = _text(_next(parts)[1])
    name = name or own_name
    if not name:  # MATLAB's own workspace for function handles
        return
    if flags & 0xFF in _NUMERIC_CLASSES:
        yield name, Variable(shape, _Stored(name, flags, shape, order, parts).matrix)
    elif flags & 0xFF == _STRUCT and math.prod(shape) == 1 and depth < _DEEPEST_FIELD:
        length = sum(_numbers(_next(parts), order, whole=True)[:1].tolist())
        names = _next(parts)[1]
        for start in range(0, len(names), max(length, 1)):
            field = _text(names[start : start + length])
            yield from _numeric_variables(_next(parts)[1], order, f"{name}.{field}", depth + 1)


@dataclass(frozen=True)
class _Stored:
    name: str
    flags: int
    shape: tuple[int, ...]
    order: str
    parts: Iterator[_Element]
    """What follows the name, still unread."""

    def matrix(self) -> Any:
        rows, columns = matrix_shape(self.shape)
        if self.flags & 0xFF == _SPARSE:
            return self._sparse(rows, columns)
        values = self._values(rows * columns)
        if min(rows, columns) < 0 or len(values) != rows * columns:
            raise _damaged(f"{quoted(self.name)} is {rows} x {columns} and has {len(values)} values")
        return dense_matrix(values.reshape(columns, rows).T)

    def _sparse(self, rows: int, columns: int) -> Any:
        indices, pointers = (_numbers(_next(self.parts), self.order, whole=True) for _ in range(2))
        return compressed_columns((rows, columns), pointers, indices, self._values(sum(pointers[-1:].tolist())))

    def _values(self, count: int) -> Array:
        kind, content = _next(self.parts)
        if self.flags & _LOGICAL_FLAG and len(content) == count:  # MATLAB tags sparse logical bytes as doubles
            return np.frombuffer(content, np.uint8)
        values = _numbers((kind, content), self.order)
        if self.flags & 0xFF == _SINGLE:  # whole numbers are stored in the narrowest type, whatever the class
            values = values.astype(np.float32)
        if not self.flags & _COMPLEX_FLAG:
            return values
        imaginary = _numbers(_next(self.parts), self.order)
        if len(imaginary) != len(values):
            raise _damaged(f"the real and imaginary parts of {quoted(self.name)} differ in length")
        return complex_values(values, imaginary)
