"""Find the arrays in a call's arguments or result, however they are held, and compare vectors without keeping them."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from ....conditioning.arrays import Array, in_double
from ....conditioning.foreign import is_array, is_tree, library_of, on_host
from .stand_ins import original

_CONVERSIONS = ("toarray", "to_array", "to_ndarray", "to_numpy", "full")
_NUMBERS = (int, float, complex, np.number)
_DEPTH, _MOST_PARTS, _FEW = 3, 64, 4
# Entries that a matrix of another format may have, if it is to be made dense. A square one is likely an operator.
_MOST_DENSE, _MOST_DENSE_SQUARE = 2**26, 2**20
_PROBES = 8


def is_numeric(value: Any) -> bool:
    """Whether `as_array` can read it. This calls nothing, since the value may be a huge operator."""
    if isinstance(value, list | tuple | deque):
        if not value or hasattr(value, "_fields"):
            return False
        if all(isinstance(each, _NUMBERS) or (is_array(each) and not each.shape) for each in value):
            return True
        return all(map(is_numeric, value)) and len(set(map(shape_of, value))) == 1
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "iufc"
    has_shape = isinstance(getattr(value, "shape", None), tuple) and not isinstance(value, np.generic)
    return is_array(value) or (has_shape and _conversion(value) is not None)


def _conversion(value: Any) -> Callable[[], Any] | None:
    """How to get the entries of a sparse matrix, or of a library's own tensor."""
    for name in _CONVERSIONS:
        if hasattr(type(value), name):
            return getattr(value, name)  # type: ignore[no-any-return]
    inside = [part for part in attributes(value).values() if is_array(part)]
    is_tensor = len(inside) == 1 and tuple(inside[0].shape) == value.shape
    return (lambda: inside[0]) if is_tensor else None


def shape_of(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple | deque):
        return (len(value), *shape_of(value[0]))
    return tuple(getattr(value, "shape", ()))


def as_array(value: Any) -> Array:
    """In main memory, and not always a copy. Empty if it would be too large."""
    value = original(value)
    if isinstance(value, list | tuple | deque):
        return np.array([as_array(each) for each in value])
    if is_array(value) or isinstance(value, _NUMBERS):
        return np.asarray(on_host(value))
    most = _MOST_DENSE_SQUARE if is_square(value) else _MOST_DENSE
    convert = _conversion(value) if np.prod(value.shape, dtype=float) <= most else None
    return np.empty(0) if convert is None else np.asarray(on_host(convert()))


def readable(value: Any) -> Any:
    """Another library's arrays and trees stay as they are, since they may be traced and have no numbers yet."""
    return value if is_foreign(value) or is_tree(value) else as_array(value)


def is_foreign(value: Any) -> bool:
    return library_of(value[0] if isinstance(value, list | tuple) else value) is not None


def is_square(value: Any) -> bool:
    shape = shape_of(value)
    return len(shape) == 2 and shape[0] == shape[1] > 1


def is_plain(value: Any) -> bool:
    """Whether a product with it runs none of the user's code."""
    return is_array(value) or (issparse(value) and type(value).__module__.startswith("scipy."))


def arrays_in(value: Any, name: str, depth: int = _DEPTH) -> Iterator[tuple[str, Any]]:
    """Each array or list of vectors, with the expression that reaches it."""
    value = original(value)
    if is_numeric(value):
        yield name, value
        if not (isinstance(value, list | tuple) and len(value) <= _FEW and len(shape_of(value)) > 1):
            return  # but a few arrays of one shape may also be several results
    parts: list[tuple[str, Any]] = []
    if isinstance(value, Mapping):
        parts = [(f"[{key!r}]", part) for key, part in value.items()] if len(value) <= _MOST_PARTS else []
    elif isinstance(value, list | tuple):
        parts = [(f"[{index}]", part) for index, part in enumerate(value[:_MOST_PARTS])]
    elif not isinstance(value, type | ModuleType | FunctionType):
        parts = [(f".{key}", part) for key, part in attributes(value).items()]
    for key, part in parts if depth else ():
        yield from arrays_in(part, name + key, depth - 1)


def attributes(value: Any) -> dict[str, Any]:
    """What the object stores. Its properties are code, and are left alone."""
    slots = (name for name in getattr(type(value), "__slots__", ()) if hasattr(value, name))
    return {**{name: getattr(value, name) for name in slots}, **getattr(value, "__dict__", {})}


class Block(NamedTuple):
    """One way to read an array as vectors."""

    name: str
    columns: Array
    rows: bool  # whether the first axis counts them

    @property
    def length(self) -> int:
        return len(self.columns)

    @property
    def number(self) -> int:
        return int(self.columns.shape[1])


def blocks_of(name: str, array: Array) -> list[Block]:
    if array.ndim < 2 or not array.size:
        return []
    by_columns = Block(name, array.reshape(-1, array.shape[-1]), False)
    return [by_columns, Block(name, array.reshape(len(array), -1).T, True)]


class Fingerprints:
    """A few random inner products of a vector, which keep its linear relations with others of its length."""

    def __init__(self) -> None:
        self._probes: dict[int, Array] = {}

    def of(self, columns: Array) -> Array:
        length = len(columns)
        if length not in self._probes:
            self._probes[length] = np.random.default_rng(length).standard_normal(length + _PROBES)
        # Shifts of one random vector serve as well as several, in the memory of one.
        probe, columns = self._probes[length], in_double(columns)
        if columns.dtype.kind == "c":
            return self.of(np.ascontiguousarray(columns.real)) + 1j * self.of(np.ascontiguousarray(columns.imag))
        return np.array([probe[shift : shift + length] @ columns for shift in range(_PROBES)])


def sines(these: Array, those: Array) -> Array:
    """Of the angle between each of these columns and each of those. It is 0 if both are zero or not finite."""

    def units(columns: Array) -> Array:
        scaled = columns / np.abs(columns).max(axis=0)
        return np.asarray(scaled / np.linalg.norm(scaled, axis=0))

    these, those = units(these), units(those)
    found = np.array([np.linalg.norm(those - np.outer(one, one.conj() @ those), axis=0) for one in these.T])
    return np.where(np.isnan(found), 1.0 - np.outer(np.isnan(these[0]), np.isnan(those[0])), found)
