"""A loaded trace may hold values that no solver could have given. A report leaves out what they spoil."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")


def unless_damaged(work: Callable[P, R], *arguments: P.args, **keywords: P.kwargs) -> R | None:
    try:
        with np.errstate(all="ignore"):
            return work(*arguments, **keywords)
    except (ValueError, LookupError, ArithmeticError):  # LinAlgError is a ValueError
        return None
