"""The working precision, and the thresholds that follow from it."""

import re
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

DOUBLE_EPS = float(np.finfo(np.float64).eps)
_BFLOAT16_EPS = 2.0**-7  # NumPy has no such type, and a saved trace must open without a package that does
_NARROW = ("bfloat16", "float16", "float32", "complex32", "complex64")


class Precision(NamedTuple):
    eps: float
    ill_conditioned: float  # a step with this condition loses half the digits
    breakdown: float  # at this csc(theta) the residual is the size of a few rounding errors
    lost: float  # orthogonality is lost past this
    orthonormal: float  # largest entry of |V^H V - I| that still counts as rounding


@cache
def precision_of(dtype: str) -> Precision:
    # Measurements are taken in double precision, so nothing finer can be resolved.
    eps = _BFLOAT16_EPS if dtype == "bfloat16" else max(float(np.finfo(dtype).eps), DOUBLE_EPS)
    return Precision(eps, eps**-0.5, eps ** (-5 / 6), eps**0.5, eps**0.75)


def dtype_name(dtype: Any) -> str:
    """The name of any library's dtype. PyTorch and others have objects of their own, which NumPy cannot read."""
    name = str(dtype).rpartition(".")[2]
    return name if re.fullmatch(r"bool|(b?float|complex|u?int)\d+", name) else np.dtype(dtype).name


@lru_cache(maxsize=256, typed=True)  # typed, since one library's dtype may warn when compared with another's
def working_dtype(*dtypes: Any) -> str:
    """Name the coarsest floating type given, which is the one that limits the accuracy. Any library's will do."""
    names = set(map(dtype_name, dtypes))
    if "bfloat16" in names:
        return "bfloat16"
    if "complex32" in names:
        return "float16"
    single = not names.isdisjoint(_NARROW)
    if any(name.startswith("complex") for name in names):
        return "complex64" if single else "complex128"
    if "float16" in names:
        return "float16"
    return "float32" if single else "float64"
