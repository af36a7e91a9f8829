"""Which eigenvalues a solver wants."""

import numpy as np

from ..conditioning.arrays import Array


def merit(which: str, values: Array, *, real: bool = True) -> Array:
    """The larger, the more a value is wanted. ``which`` is in ARPACK's words, but not "BE".

    A ``real`` operator's values come in conjugate pairs, which rank together.
    """
    if which[1:] == "I":
        measure: Array = np.abs(values.imag) if real else values.imag
    else:
        measure = np.abs(values) if which[1:] == "M" else values.real
    return -measure if which.startswith("S") else measure


def wanted(which: str, values: Array, count: int, *, real: bool = True) -> Array:
    """The indices of the wanted values, the most wanted first."""
    if which != "BE":
        return np.argsort(-merit(which, values, real=real), kind="stable")[:count]
    order = np.argsort(values.real)
    ends = np.column_stack([order[::-1], order]).ravel()  # an odd count takes one more from the top
    return ends[: min(count, len(values))]
