"""A stand-in for the matrix, which reports its products."""

import copy
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from operator import add, getitem, matmul, mul, neg, sub, truediv
from typing import Any, NoReturn

import numpy as np

from ...conditioning.foreign import is_array
from ...recording.guard import pass_on_if_theirs, quietly
from .product_reader import ProductReader
from .runs import Runs
from .transforms import snapshot, uncompiled

_WAYS = ("__matmul__", "matvec", "dot", "__call__")
_OTHER_WAYS = ("matmul", "mv", "mm", "bmm", "matmat")  # as methods, and as PyTorch's functions


def refuse_to_pickle(what: str) -> NoReturn:
    raise TypeError(
        f"{what} cannot be pickled: what it records in a worker would never come back. Start the program with "
        "`krylovcond run`, which sees the library solvers in every worker, or make a Monitor in the worker and save it."
    )


def _way(operator: Any, preferred: str) -> Callable[..., Any]:
    name = next(name for name in (preferred, *_WAYS) if hasattr(operator, name))
    return partial(matmul, operator) if name == "__matmul__" else getattr(operator, name)


def _unwrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_unwrapped, value))
    return value._wrapped if isinstance(value, MonitoredOperator) else value


def _passed_on(operation: Callable[..., Any], *, reflected: bool = False) -> Callable[..., Any]:
    return lambda *operands: operation(*_unwrapped(operands[::-1] if reflected else operands))


class MonitoredOperator:
    """Answers to ``@``, ``.dot``, ``.matvec`` and a call. Other attributes are the wrapped operator's."""

    def __init__(self, runs: Runs, wrapped: Any, method: str, preconditioner: Any, rows: bool) -> None:
        for name, given in (("A", wrapped), *([] if preconditioner is None else [("M", preconditioner)])):
            if not any(hasattr(given, way) for way in _WAYS):
                raise TypeError(
                    f"{name} must be an array, a sparse matrix, a LinearOperator or a function, "
                    f"got {type(given).__name__}"
                )
            shape = getattr(given, "shape", None)
            if shape is not None and runs.space.comm is None and (len(shape) < 2 or shape[-2] != shape[-1]):
                raise ValueError(f"{name} must be square, got shape {tuple(shape)}")
        order, other = (int(getattr(given, "shape", [0])[-1]) or None for given in (wrapped, preconditioner))
        if order and runs.space.comm is None:
            runs.space.require_length(order)
            if other not in (None, order):
                raise ValueError(f"M must be {order} x {order} to match A, got shape {tuple(preconditioner.shape)}")
        self._wrapped, self._preconditioner, self._rows = wrapped, preconditioner, rows
        self._transforms = runs.transforms
        self._reader = ProductReader(runs, method, order, rows=rows, preconditioned=preconditioner is not None)
        self._chain = self._reader.chain

    def _apply(self, preferred: str, /, *arguments: Any, **keywords: Any) -> Any:
        given = (*arguments, *keywords.values())
        multiply = partial(_way(self._wrapped, preferred), *_unwrapped(arguments), **keywords)
        return self._watch(multiply, given[0], keywords.get("out", given[-1])) if given else multiply()

    def _watch(self, multiply: Callable[[], Any], x: Any, out: Any = None) -> Any:
        """``out`` is where the product is, if ``multiply`` returns nothing."""
        before = np.array(x) if type(x) is np.ndarray else uncompiled(snapshot)(x)  # the operator may work in place
        product = multiply()
        y = out if product is None else product
        if type(x) is type(y) is np.ndarray and self._preconditioner is None and not self._transforms.deferring:
            self._reader.take(0, before, y, None)
        elif not np.isscalar(x):
            uncompiled(self._report)(before, y)
        return product

    def _report(self, x: Any, y: Any) -> None:
        if isinstance(y, tuple) and y and is_array(x):
            y = y[0]  # the rest is the operator's own business
        image = None
        if self._preconditioner is not None:
            try:
                image = quietly(self._precondition, snapshot(y))
            except Exception as error:
                pass_on_if_theirs(error)
                self._transforms.in_turn(partial(self._reader.failed, error))
                return
        self._transforms.deliver(self._reader.take, x, np.asarray(y) if isinstance(y, np.ndarray) else y, image)

    def _precondition(self, y: Any) -> Any:
        given = _unwrapped(self._preconditioner)
        if not hasattr(given, "shape") or not is_array(y):
            return _way(given, "__call__")(y)
        with sys.modules["torch"].no_grad() if "torch" in sys.modules else nullcontext():
            multiply = _way(given, "__matmul__")
            in_rows = y.ndim == 2 and len(given.shape) == 2 and (self._rows or y.shape[0] != given.shape[1])
            return multiply(y.T).T if in_rows else multiply(y)

    def __matmul__(self, x: Any) -> Any:
        return self._apply("__matmul__", x)

    def __rmatmul__(self, x: Any) -> Any:
        multiply = partial(matmul, x, self._wrapped)
        return self._watch(multiply, x) if self._rows else multiply()

    def dot(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self._apply("dot", *arguments, **keywords)

    def matvec(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self._apply("matvec", *arguments, **keywords)

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self._apply("__call__", *arguments, **keywords)

    def __mul__(self, x: Any) -> Any:
        is_product = hasattr(self._wrapped, "matvec") or hasattr(self._wrapped, "getH")
        return self._apply("__mul__", x) if is_product else self._wrapped * x

    def _in_function(self, function: Any, is_product: bool, arguments: Any, keywords: Any) -> Any:
        """A library's function was given this in place of a matrix."""
        plain = _unwrapped(tuple(arguments))
        call = partial(function, *plain, **{key: _unwrapped(value) for key, value in keywords.items()})
        if not is_product or len(arguments) < 2:
            return call()
        if arguments[0] is not self:
            return self._watch(call, plain[0]) if self._rows and arguments[1] is self else call()
        if is_array(self._wrapped):
            return self._watch(call, plain[1])
        product = self._apply("dot" if function is np.dot else "__matmul__", plain[1])
        out = keywords.get("out", plain[2] if len(plain) > 2 else None)
        if out is None:
            return product
        out = out[0] if isinstance(out, tuple) else out
        out[...] = product
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return self._in_function(function, function in (np.dot, np.matmul), arguments, keywords)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name = getattr(function, "__name__", "").strip("_").removeprefix("sparse_").removeprefix("linalg_")
        stand_in = next((given for given in arguments[:2] if isinstance(given, cls)), None)
        if stand_in is None:
            return function(*_unwrapped(arguments), **{k: _unwrapped(v) for k, v in (keywords or {}).items()})
        return stand_in._in_function(function, name in _OTHER_WAYS, arguments, keywords or {})

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **keywords: Any) -> Any:
        return self.__array_function__(
            ufunc if method == "__call__" else getattr(ufunc, method), (), arguments, keywords
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self._wrapped, dtype) if copy else np.asarray(self._wrapped, dtype)

    # Whatever else a loop does with its matrix works as before, unwatched.
    __add__, __radd__ = _passed_on(add), _passed_on(add, reflected=True)
    __sub__, __rsub__ = _passed_on(sub), _passed_on(sub, reflected=True)
    __rmul__ = _passed_on(mul, reflected=True)
    __truediv__, __getitem__ = _passed_on(truediv), _passed_on(getitem)
    __neg__, __abs__, __len__ = _passed_on(neg), _passed_on(abs), _passed_on(len)

    def __bool__(self) -> bool:
        return True

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._wrapped, name)
        return partial(self._apply, name) if name in _OTHER_WAYS else found

    def __reduce__(self) -> NoReturn:
        refuse_to_pickle("monitor.operator(A)")

    def __copy__(self) -> "MonitoredOperator":
        twin = object.__new__(MonitoredOperator)
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "MonitoredOperator":
        twin = self.__copy__()
        twin._wrapped = copy.deepcopy(self._wrapped, memo)
        return twin
