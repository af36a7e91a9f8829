"""Carry out each product: copy its input, apply any preconditioner, and give the vectors to the reader.

In a loop that JAX traces, the reader gets them later, when the compiled code runs.
"""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from operator import matmul
from typing import Any

import numpy as np

from ....conditioning.exceptions import pass_on_if_theirs
from ....conditioning.foreign import is_array
from ....conditioning.quiet import quietly
from ..arrays.transforms import snapshot, uncompiled
from ..runs import Runs
from .reader import ProductReader

WAYS = ("__matmul__", "matvec", "dot", "__call__")
_UNCLEAR = "Write the product as A @ x or A(x); for x @ A, pass rows=True."


def way_to_multiply(operator: Any, preferred: str) -> Callable[..., Any]:
    name = preferred if hasattr(operator, preferred) else next(name for name in WAYS if hasattr(operator, name))
    return partial(matmul, operator) if name == "__matmul__" else getattr(operator, name)


class ProductWatcher:
    def __init__(self, runs: Runs, A: Any, method: str, M: Any, rows: bool) -> None:
        serial = runs.space.comm is None
        order, other = _order("A", A, serial), None if M is None else _order("M", M, serial)
        if order and serial:
            runs.space.require_length(order)
            if other not in (None, order):
                raise ValueError(f"M must be {order} x {order} to match A, got shape {tuple(M.shape)}")
        self.rows, self._preconditioner, self._transforms = rows, M, runs.transforms
        self.reader = ProductReader(runs, method, order, rows=rows, preconditioned=M is not None)

    def watch(self, multiply: Callable[[], Any], x: Any, out: Any = None) -> Any:
        """``out`` is where the product is, if ``multiply`` returns nothing."""
        before = np.array(x) if isinstance(x, np.ndarray) else uncompiled(snapshot)(x)  # A may overwrite x
        product = multiply()
        y = out if product is None else product
        if type(x) is type(y) is np.ndarray and self._preconditioner is None and not self._transforms.deferring:
            self.reader.take(0, before, y, None)
        else:
            uncompiled(self._report)(before, y)
        return product

    def miss(self, multiply: Callable[[], Any]) -> Any:
        """Carry out a product whose form does not show what was applied to what, and count it as missed."""
        product = multiply()
        uncompiled(self._transforms.in_turn)(partial(self.reader.chain.unreadable, _UNCLEAR))
        return product

    def _report(self, x: Any, y: Any) -> None:
        if isinstance(y, tuple) and y and is_array(x):
            y = y[0]  # the operator returns auxiliary values after the product
        try:
            image = None if self._preconditioner is None else quietly(self._precondition, snapshot(y))
        except Exception as error:
            pass_on_if_theirs(error)
            self._transforms.in_turn(partial(self.reader.failed, error.with_traceback(None)))
        else:
            self._transforms.deliver(self.reader.take, x, y, image)

    def _precondition(self, y: Any) -> Any:
        given = self._preconditioner
        with sys.modules["torch"].no_grad() if "torch" in sys.modules else nullcontext():
            if not hasattr(given, "shape") or not is_array(y):
                return way_to_multiply(given, "__call__")(y)
            multiply = way_to_multiply(given, "__matmul__")
            in_rows = y.ndim == 2 and len(given.shape) == 2 and (self.rows or y.shape[0] != given.shape[1])
            return multiply(y.T).T if in_rows else multiply(y)


def _order(name: str, operator: Any, serial: bool) -> int | None:
    if not any(hasattr(operator, way) for way in WAYS):
        raise TypeError(
            f"{name} must be an array, a sparse matrix, a LinearOperator or a function, got {type(operator).__name__}"
        )
    shape = getattr(operator, "shape", None)
    if shape is None or not serial:
        return None
    if len(shape) < 2 or shape[-2] != shape[-1]:
        raise ValueError(f"{name} must be square, got shape {tuple(shape)}")
    return int(shape[-1])
