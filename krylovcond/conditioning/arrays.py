"""Turn what a caller passes into arrays, or say what is wrong with it."""

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dnrm2, dznrm2
from scipy.sparse import issparse

from .device import DeviceArray

Array = NDArray[Any]


def as_numbers(value: Any, name: str) -> Array:
    if type(value) is DeviceArray:
        return cast(Array, value)
    try:
        array: Array = value.toarray() if issparse(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold real or complex numbers, got {type(value).__name__} of dtype {array.dtype}")
    return array


def as_columns(value: Any, name: str, *, rows: bool = False) -> Array:
    """View a vector, or a block of vectors, as columns."""
    array = as_numbers(value, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must be a vector or a 2-D block of vectors, got shape {array.shape}")
    if array.ndim == 1:
        return array[:, None]
    return array.T if rows and array.shape[1] != 1 else array


def as_basis(basis: Any, length: int, *, rows: bool = False) -> Array:
    """View the basis as a ``length`` x n array. A list holds vectors; an array holds columns or rows."""
    listed = isinstance(basis, list | tuple)
    if basis is None or (listed and not basis):
        return np.empty((length, 0))
    if listed and all(isinstance(item, np.ndarray | DeviceArray) for item in basis):
        blocks = [as_columns(item, "basis", rows=rows) for item in basis]
        if lengths := {len(block) for block in blocks} - {length}:
            raise ValueError(f"basis must hold vectors of length {length}, got one of length {min(lengths)}")
        return np.concatenate([block.T for block in blocks]).T
    array = as_numbers(basis, "basis")
    if array.ndim not in (1, 2):
        raise ValueError(f"basis must be a 2-D array or a list of vectors, got shape {array.shape}")
    if array.ndim == 1:
        columns = array[:, None] if array.size else np.empty((length, 0))
    else:
        columns = array.T if rows or (listed and array.shape[1] == length) else array
    if len(columns) != length:
        hint = f"; pass rows={not rows} if its vectors are {'columns' if rows else 'rows'}"
        raise ValueError(
            f"basis must hold vectors of length {length} to match vector, got shape {array.shape}"
            + (hint if columns.shape[1] == length else "")
        )
    return columns


def in_double(array: Array) -> Array:
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def largest_parts(block: Array) -> Array:
    """The size of the largest real or imaginary part in each column; NaN where there is one."""
    if not isinstance(block, np.ndarray):
        return cast(Array, block.largest())
    largest: Array = np.maximum(np.abs(block.real), np.abs(block.imag)).max(axis=0, initial=0.0)
    return largest


def times_power_of_two(array: Array, exponents: Any) -> Array:
    """Scale without rounding, also where the factor itself would overflow."""
    if not isinstance(array, np.ndarray):  # the standard has no ldexp, and half of any exponent is in range
        return array * np.ldexp(1.0, exponents // 2) * np.ldexp(1.0, exponents - exponents // 2)
    scaled: Array = np.ldexp(array.real, exponents)
    if array.dtype.kind == "c":
        scaled = scaled.astype(array.dtype)
        scaled.imag = np.ldexp(array.imag, exponents)
    return scaled


def spectral_norm(matrix: Array) -> float:
    """The 2-norm: 0 if empty, and infinite where an entry overflowed."""
    matrix = in_double(matrix)
    if not matrix.size:
        return 0.0
    if matrix.size == max(matrix.shape):
        length = float((dznrm2 if matrix.dtype.kind == "c" else dnrm2)(matrix.ravel()))
        return length if length < np.inf else np.inf
    largest = float(np.abs(matrix).max())
    if not 0 < largest < np.inf:
        return 0.0 if largest == 0 else np.inf
    return largest * float(np.linalg.svd(matrix / largest, compute_uv=False)[0])
