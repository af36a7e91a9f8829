"""A stand-in for the matrix, which reports its products."""

import copy
import sys
from collections.abc import Callable
from functools import cache, partial
from operator import add, getitem, matmul, mul, neg, sub, truediv
from typing import Any, NoReturn

import numpy as np

from ....conditioning.foreign import is_array
from .watcher import ProductWatcher, way_to_multiply

_OTHER_WAYS = ("matmul", "mv", "mm", "bmm", "matmat")  # as methods, and as PyTorch's functions
_NUMPY_WAYS = ("dot", "matmul", "matvec")
# These may apply A or its transpose, or add to the product. They are counted as missed, and not guessed at.
_UNCLEAR_WAYS = ("einsum", "tensordot", "inner", "vecmat", "multi_dot", "addmv", "addmm", "baddbmm")
_TORCH_OPERANDS = ("input", "other", "vec", "mat2", "weight")  # in the order of the positions that they take


def refuse_to_pickle(what: str) -> NoReturn:
    raise TypeError(
        f"{what} cannot be pickled: what it records in a worker would never come back. Start the program with "
        "`krylovcond run`, which sees the library solvers in every worker, or make a Monitor in the worker and save it."
    )


def _unwrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_unwrapped, value))
    return value._wrapped if isinstance(value, MonitoredOperator) else value


def _is_scalar(value: Any) -> bool:
    return value is None or np.isscalar(value) or getattr(value, "ndim", None) == 0


def _passed_on(operation: Callable[..., Any], *, reflected: bool = False) -> Callable[..., Any]:
    return lambda *operands: operation(*_unwrapped(operands[::-1] if reflected else operands))


class MonitoredOperator:
    """Answers to ``@``, ``.dot``, ``.matvec`` and a call. Other attributes are the wrapped operator's."""

    def __init__(self, wrapped: Any, watcher: ProductWatcher) -> None:
        self._wrapped, self._watcher, self._chain = wrapped, watcher, watcher.reader.chain
        if "jax" in sys.modules:
            _register_with_jax()

    def _apply(self, preferred: str, /, *arguments: Any, **keywords: Any) -> Any:
        multiply = partial(way_to_multiply(self._wrapped, preferred), *arguments, **keywords)
        if not keywords and len(arguments) == 1 and type(x := arguments[0]) is np.ndarray and x.ndim:
            return self._watcher.watch(multiply, x, x)  # the usual case needs no search for the vector
        named = (value for name, value in keywords.items() if name != "out")
        given = [value for value in (*arguments, *named) if not _is_scalar(value)]
        return self._watcher.watch(multiply, given[0], keywords.get("out", given[-1])) if given else multiply()

    def __matmul__(self, x: Any) -> Any:
        return self._apply("__matmul__", x)

    def __rmatmul__(self, x: Any) -> Any:
        multiply = partial(matmul, x, self._wrapped)
        return self._watcher.watch(multiply, x) if self._watcher.rows else self._watcher.miss(multiply)

    def dot(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self._apply("dot", *arguments, **keywords)

    def matvec(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self._apply("matvec", *arguments, **keywords)

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self._apply("__call__", *arguments, **keywords)

    def __mul__(self, x: Any) -> Any:
        is_product = hasattr(self._wrapped, "matvec") or hasattr(self._wrapped, "getH")
        return self._apply("__mul__", x) if is_product else self._wrapped * x

    def _in_function(self, function: Any, name: str, ways: tuple[str, ...], arguments: Any, keywords: Any) -> Any:
        """Call a library function that was given this stand-in. It is a product if its name is among ``ways``."""
        call = partial(function, *_unwrapped(tuple(arguments)), **{k: _unwrapped(v) for k, v in keywords.items()})
        operands = (*arguments, *(keywords[key] for key in _TORCH_OPERANDS if key in keywords))
        plain = _unwrapped(operands)
        if name in _UNCLEAR_WAYS:
            return self._watcher.miss(call)
        if name not in ways or len(operands) < 2:
            return call()
        if operands[0] is not self:
            if name == "linear":  # x A^T is A times each row; a bias is no part of that
                is_product = (plain[2] if len(plain) > 2 else keywords.get("bias")) is None
            else:
                is_product = self._watcher.rows
            return (
                self._watcher.watch(call, plain[0]) if is_product and operands[1] is self else self._watcher.miss(call)
            )
        if is_array(self._wrapped):
            return self._watcher.watch(call, plain[1])
        product = self._apply("dot" if function is np.dot else "__matmul__", plain[1])
        out = keywords.get("out", plain[2] if len(plain) > 2 else None)
        if out is None:
            return product
        out = out[0] if isinstance(out, tuple) else out
        out[...] = product
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return self._in_function(function, getattr(function, "__name__", ""), _NUMPY_WAYS, arguments, keywords)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name = getattr(function, "__name__", "").strip("_").removeprefix("sparse_").removeprefix("linalg_")
        listed = [each for given in arguments if type(given) in (list, tuple) for each in given]
        stand_in = next((it for it in (*arguments, *listed, *(keywords or {}).values()) if isinstance(it, cls)), None)
        if stand_in is None:
            return function(*_unwrapped(arguments), **{k: _unwrapped(v) for k, v in (keywords or {}).items()})
        return stand_in._in_function(function, name, (*_OTHER_WAYS, "linear"), arguments, keywords or {})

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
        return MonitoredOperator(self._wrapped, self._watcher)

    def __deepcopy__(self, memo: dict[int, Any]) -> "MonitoredOperator":
        return MonitoredOperator(copy.deepcopy(self._wrapped, memo), self._watcher)


@cache
def _register_with_jax() -> None:
    """Let a stand-in be an argument of a compiled function. JAX traces a wrapped matrix, but not a function."""

    def parts(stand_in: MonitoredOperator) -> tuple[list[Any], tuple[Any, ...]]:
        if callable(stand_in._wrapped):
            return [], (stand_in._wrapped, stand_in._watcher)
        return [stand_in._wrapped], (stand_in._watcher,)

    sys.modules["jax"].tree_util.register_pytree_node(
        MonitoredOperator, parts, lambda fixed, traced: MonitoredOperator(*traced, *fixed)
    )
