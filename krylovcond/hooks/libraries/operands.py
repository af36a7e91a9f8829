"""A library's matrices and operators, as the checks of an answer take them."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import issparse

from ...conditioning.arrays import in_double
from ...conditioning.exceptions import error_text, pass_on_if_theirs
from ...verification.operands import Entries, Operand, OperatorFailed

T = TypeVar("T")


def is_plain(matrix: Any) -> bool:
    """Whether a product with it runs only NumPy's or SciPy's code."""
    return type(matrix) in (np.ndarray, np.matrix) or (
        issparse(matrix) and type(matrix).__module__.startswith("scipy.")
    )


def applied(name: str, function: Callable[[Any], T], vector: Any) -> T:
    """The user's own code may fail on a product that only a check asked for."""
    try:
        return function(vector)
    except Exception as error:
        pass_on_if_theirs(error)
        raise OperatorFailed(f"{name} raised {error_text(error)}") from error


def operand(name: str, given: Any, product: Callable[[Any], Any], dtype: str) -> Operand:
    """``product`` is how the solver applied what it was ``given``."""
    if is_plain(given):
        return Entries(given).operand(name)
    return Operand(name, lambda vector: in_double(np.array(applied(name, product, vector.astype(dtype))).ravel()))
