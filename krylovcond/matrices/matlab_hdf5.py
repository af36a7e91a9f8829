"""Version 7.3 of MATLAB's .mat files, which is HDF5, through the optional package h5py."""

import io
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .assembly import complex_values, compressed_columns, dense_matrix
from .reading import Array, Reading, Variable, read_variable
from .refusals import Allowance, BadFile, decoding

_NUMERIC_CLASSES = {"double", "single", "logical", *(f"{sign}int{8 << k}" for sign in ("", "u") for k in range(4))}
_DEEPEST_FIELD = 8


def read_matlab_hdf5(data: bytes, name: str | None, allowance: Allowance) -> Reading:
    try:
        import h5py
    except ImportError:
        raise BadFile(
            "is a version 7.3 MAT-file, which needs h5py: pip install 'krylovcond[hdf5]', or save it again with -v7"
        ) from None
    with decoding("version 7.3 MAT-file"), h5py.File(io.BytesIO(data), "r") as file:
        return read_variable(dict(_variables(file, "", allowance, {file.id})), name, "MATLAB 7.3")


def _members(group: Any) -> dict[str, Any]:
    """A group's members, without the links, which could lead to other files."""
    import h5py

    return {key: group[key] for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)}


def _variables(group: Any, prefix: str, allowance: Allowance, seen: set[Any]) -> Iterator[tuple[str, Variable]]:
    for key, item in _members(group).items():
        stored = item.attrs.get("MATLAB_class", "")
        kind = stored.decode("ascii", "replace") if isinstance(stored, bytes) else str(stored)
        if kind == "struct" and hasattr(item, "keys") and item.id not in seen and prefix.count(".") < _DEEPEST_FIELD:
            seen.add(item.id)
            yield from _variables(item, f"{prefix}{key}.", allowance, seen)
        elif kind not in _NUMERIC_CLASSES:
            continue
        elif "MATLAB_sparse" in item.attrs:
            parts = _members(item)
            shape = int(np.ravel(item.attrs["MATLAB_sparse"])[0]), parts["jc"].size - 1
            yield prefix + key, Variable(shape, partial(_sparse, shape, parts, allowance))
        elif np.any(item.attrs.get("MATLAB_empty", 0)):
            yield prefix + key, Variable((0, 0), partial(dense_matrix, np.empty((0, 0))))
        else:
            yield prefix + key, Variable(item.shape[::-1], partial(_dense, item, allowance))


def _numbers(dataset: Any, allowance: Allowance) -> Array:
    if dataset.external or dataset.is_virtual:
        raise BadFile("keeps its numbers in other files, which are not read")
    if dataset.dtype.hasobject:
        raise BadFile("the MAT-file is damaged: objects stand where numbers should")
    allowance.spend(dataset.size * dataset.dtype.itemsize)
    values: Array = dataset[...]
    return complex_values(values["real"], values["imag"]) if values.dtype.names else values


def _dense(dataset: Any, allowance: Allowance) -> Array:
    return dense_matrix(_numbers(dataset, allowance).T)


def _sparse(shape: tuple[int, int], parts: dict[str, Any], allowance: Allowance) -> Any:
    """Read a sparse matrix. One that is all zeros is stored with no indices and no values."""
    indices, pointers, values = (
        _numbers(parts[key], allowance).ravel() if key in parts else np.empty(0) for key in ("ir", "jc", "data")
    )
    return compressed_columns(shape, pointers, indices, values)
