"""Numbers as strict JSON: null for unknown, and "inf" or "-inf" for infinite."""

import math
from typing import Any

import numpy as np

from ..conditioning.arrays import Array


def encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    return value


def decode_number(value: Any) -> float:
    return math.nan if value is None else float(value)


def encode_array(array: Array) -> Any:
    return encode({"real": array.real, "imag": array.imag} if array.dtype.kind == "c" else array)


def decode_array(value: Any) -> Array:
    if not isinstance(value, dict):
        return np.array(value, dtype=object).astype(float)
    array = decode_array(value["real"]).astype(complex)
    array.imag = decode_array(value["imag"])
    return array
