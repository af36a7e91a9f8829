"""Numbers as strict JSON: null for unknown, and "inf" or "-inf" for infinite."""

import math
from typing import Any

import numpy as np

from ..conditioning.arrays import Array

INFINITIES = ("inf", "-inf")


def encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind != "f":
            return encode(value.tolist())
        double = value.astype(float)  # tolist leaves a long double as it is
        return double.tolist() if np.isfinite(double).all() else encode(double.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    return value


def decode_number(value: Any) -> float:
    if value is None:
        return math.nan
    if type(value) in (float, int) or value in INFINITIES:
        return float(value)
    raise ValueError(f"expected a number, found {value!a:.40}")


def encode_array(array: Array) -> Any:
    return encode({"real": array.real, "imag": array.imag} if array.dtype.kind == "c" else array)


def decode_array(value: Any, dimensions: int) -> Array:
    if not isinstance(value, dict):
        return _real_array(value, dimensions)
    real, imaginary = _real_array(value["real"], dimensions), _real_array(value["imag"], dimensions)
    if real.shape != imaginary.shape:
        raise ValueError("the real and imaginary parts differ in shape")
    array = real.astype(complex)
    array.imag = imaginary  # 1j * inf would put NaN in the real part
    return array


def _real_array(value: Any, dimensions: int) -> Array:
    if not isinstance(value, list) or not value:
        raise ValueError(f"expected a list of numbers, found {value!a:.40}")
    if dimensions == 1:
        return np.array([decode_number(item) for item in value])
    rows = [_real_array(row, 1) for row in value]
    if len({len(row) for row in rows}) > 1:
        raise ValueError("the rows of a matrix differ in length")
    return np.array(rows)
