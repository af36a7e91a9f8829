"""The working precision, and the thresholds that follow from it."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

DOUBLE_EPS = float(np.finfo(np.float64).eps)


class Precision(NamedTuple):
    eps: float
    ill_conditioned: float  # a step with this condition loses half the digits
    breakdown: float  # at this csc(theta) the residual is the size of a few rounding errors
    lost: float  # orthogonality is lost past this
    orthonormal: float  # largest entry of |V^H V - I| that still counts as rounding


@cache
def precision_of(dtype: str) -> Precision:
    # Measurements are taken in double precision, so nothing finer can be resolved.
    eps = max(float(np.finfo(dtype).eps), DOUBLE_EPS)
    return Precision(eps, eps**-0.5, eps ** (-5 / 6), eps**0.5, eps**0.75)


@cache
def working_dtype(*dtypes: np.dtype[Any]) -> str:
    """Name the coarsest floating type given, which is the one that limits the accuracy."""
    single = any(dtype.kind in "fc" and np.finfo(dtype).bits < 64 for dtype in dtypes)
    if any(dtype.kind == "c" for dtype in dtypes):
        return "complex64" if single else "complex128"
    if any(dtype == np.float16 for dtype in dtypes):
        return "float16"
    return "float32" if single else "float64"
