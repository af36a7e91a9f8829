"""A stand-in for the matrix, which reports its products."""

from collections.abc import Callable
from operator import add, getitem, matmul, mul, neg, sub, truediv
from typing import Any

import numpy as np

from .product_chain import ProductChain


def _unwrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_unwrapped, value))
    return value._wrapped if isinstance(value, MonitoredOperator) else value


def _passed_on(operation: Callable[..., Any], *, reflected: bool = False) -> Callable[..., Any]:
    return lambda *operands: operation(*_unwrapped(operands[::-1] if reflected else operands))


class MonitoredOperator:
    """Answers to ``@``, ``.dot``, ``.matvec`` and a call. Other attributes are the wrapped operator's."""

    def __init__(self, wrapped: Any, chain: ProductChain) -> None:
        if not any(hasattr(wrapped, name) for name in ("__matmul__", "matvec", "dot", "__call__")):
            raise TypeError(
                f"A must be an array, a sparse matrix, a LinearOperator or a function, got {type(wrapped).__name__}"
            )
        shape = getattr(wrapped, "shape", None)
        if shape is not None and chain.is_serial and (len(shape) != 2 or shape[0] != shape[1]):
            raise ValueError(f"A must be square, got shape {shape}")
        self._wrapped, self._chain = wrapped, chain

    def _apply(self, preferred: str, x: Any) -> Any:
        names = (preferred, "__matmul__", "matvec", "dot", "__call__")
        name = next(name for name in names if hasattr(self._wrapped, name))
        before = np.array(x) if isinstance(x, np.ndarray | list) else None  # the operator may work in place
        product = self._wrapped @ x if name == "__matmul__" else getattr(self._wrapped, name)(x)
        if before is not None and isinstance(product, np.ndarray):
            self._chain.product(before, np.asarray(product))
        return product

    def __matmul__(self, x: Any) -> Any:
        return self._apply("__matmul__", x)

    def dot(self, x: Any) -> Any:
        return self._apply("dot", x)

    def matvec(self, x: Any) -> Any:
        return self._apply("matvec", x)

    def __call__(self, x: Any) -> Any:
        return self._apply("__call__", x)

    def __mul__(self, x: Any) -> Any:
        is_product = hasattr(self._wrapped, "matvec") or hasattr(self._wrapped, "getH")
        return self._apply("__mul__", x) if is_product else self._wrapped * x

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function in (np.dot, np.matmul) and len(arguments) == 2 and arguments[0] is self and not keywords:
            return self._apply("dot" if function is np.dot else "__matmul__", _unwrapped(arguments[1]))
        return function(*map(_unwrapped, arguments), **{key: _unwrapped(value) for key, value in keywords.items()})

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **keywords: Any) -> Any:
        return self.__array_function__(
            ufunc if method == "__call__" else getattr(ufunc, method), (), arguments, keywords
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self._wrapped, dtype) if copy else np.asarray(self._wrapped, dtype)

    # Whatever else a loop does with its matrix works as before, unwatched.
    __add__, __radd__ = _passed_on(add), _passed_on(add, reflected=True)
    __sub__, __rsub__ = _passed_on(sub), _passed_on(sub, reflected=True)
    __rmul__, __rmatmul__ = _passed_on(mul, reflected=True), _passed_on(matmul, reflected=True)
    __truediv__, __getitem__ = _passed_on(truediv), _passed_on(getitem)
    __neg__, __abs__, __len__ = _passed_on(neg), _passed_on(abs), _passed_on(len)

    def __bool__(self) -> bool:
        return True

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._wrapped, name)
