"""Stand-ins that pass for an operator of any type, leave all the work to it, and report its products.

`Monitor.operator` is the user's own choice, and adds ways to multiply. These are slipped into code that never asked for
one, so they must pass its `isinstance` tests, and have no attribute that the operator lacks.
"""

import copy
import operator
import sys
from collections import deque
from collections.abc import Callable
from functools import cache, partial
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any, NamedTuple, Protocol

import numpy as np

from ....conditioning.foreign import library_of

_PRODUCTS = ("__matmul__", "__call__", "dot", "matvec", "matmat", "matmul", "mv", "mm", "apply", "solve")
_ADJOINT_PRODUCTS = ("__rmatmul__", "rmatvec", "rmatmat")
_ADJOINTS = ("T", "H", "mT", "mH", "transpose", "adjoint", "conj", "conjugate", "getH")
_CONVERSIONS = ("tocsr", "tocsc")
_ARITHMETIC = ("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# Python looks these up on the type. Going through its own operators lets the other operand have its turn.
_SPECIAL: dict[str, Callable[..., Any]] = {
    **{
        f"__{name}__": getattr(operator, f"__{name}__")
        for name in (*_ARITHMETIC, *(f"i{name}" for name in _ARITHMETIC), *_COMPARISONS)
    },
    **{
        f"__r{name}__": partial(lambda apply, one, other: apply(other, one), getattr(operator, f"__{name}__"))
        for name in _ARITHMETIC
    },
    **{
        f"__{name}__": getattr(operator, name)
        for name in ("call", "neg", "pos", "abs", "invert", "getitem", "setitem", "delitem", "contains")
    },
    **{f"__{each.__name__}__": each for each in (len, iter, next, bool, repr, str, format, hash, dir, float, complex)},
    "__copy__": copy.copy,
    "__deepcopy__": copy.deepcopy,
}
_PROTOCOLS = ("__array__", "__enter__", "__exit__", "__get__")


class Listener(Protocol):
    def product(self, name: str, multiply: Callable[[], Any], arguments: tuple[Any, ...], out: Any) -> Any:
        """Return ``multiply()``, which applies the operator of this name. ``out`` is where it may leave the product."""


class _Role(NamedTuple):
    original: Any
    name: str
    listener: Listener

    def product(self, way: str, multiply: Callable[[], Any], arguments: tuple[Any, ...], out: Any) -> Any:
        return self.listener.product(self.name + ".solve" * (way == "solve"), multiply, arguments, out)

    def adjoint(self) -> "_Role":
        return self._replace(name=f"{self.name.removesuffix('.T')}.T")


def stand_in_for(value: Any, name: str, listener: Listener) -> Any:
    """A stand-in if the value may be an operator and one can safely take its place; or else the value itself."""
    role, plain = _Role(value, name, listener), original(value)
    kind: Any = type(plain)
    shape = getattr(plain, "shape", None)
    if isinstance(shape, tuple) and not (len(shape) == 2 and shape[0] == shape[1] > 1):
        return value
    if isinstance(plain, np.ndarray):
        made: Any = np.asarray(plain).view(_class_for(kind, np.ndarray))
    elif library_of(plain) == "torch":
        if plain.layout is not sys.modules["torch"].strided:
            return value
        made = plain.as_subclass(_tensor_class())
    elif _can_be_imitated(plain):
        made = object.__new__(_class_for(kind, object))
    else:
        return value
    object.__setattr__(made, "_krylovcond_role", role)
    return made


def _can_be_imitated(value: Any) -> bool:
    """Compiled code reads the memory of its own types, and JAX takes its trees apart by their exact type."""
    kind = type(value)
    if kind in (FunctionType, MethodType, BuiltinFunctionType, partial) or (
        callable(value) and hasattr(kind, "_numba_type_")
    ):
        return True
    if not any(name in vars(base) for base in kind.__mro__ for name in _PRODUCTS):
        return False
    if (jax := sys.modules.get("jax")) is not None:
        if kind.__name__ == "PjitFunction":
            return True
        if not jax.tree_util.all_leaves([value]):
            return False
    compiled = (isinstance(vars(base).get("__new__"), BuiltinFunctionType) for base in kind.__mro__[:-1])
    return library_of(value) is None and not any(compiled)


def _role(value: Any) -> _Role | None:
    if not issubclass(type(value), StandIn):
        return None
    role: _Role | None = object.__getattribute__(value, "__dict__").get("_krylovcond_role")
    return role


def _behind(value: Any) -> Any:
    """What a stand-in passes its work to. In nested calls that is another stand-in."""
    if type(value) in (list, tuple, deque):
        parts = list(map(_behind, value))
        return value if all(map(operator.is_, parts, value)) else type(value)(parts)
    if not issubclass(type(value), StandIn):
        return value
    if (role := _role(value)) is not None:
        return role.original
    if issubclass(type(value), np.ndarray):  # compiled code has made a copy, of the same class
        return np.ndarray.view(value, np.ndarray)
    with (torch := sys.modules["torch"])._C.DisableTorchFunctionSubclass():
        return value.as_subclass(torch.Tensor)


def original(value: Any) -> Any:
    while issubclass(type(value), StandIn):
        value = _behind(value)
    return value


def without_stand_ins(value: Any, listener: Listener, depth: int = 2) -> Any:
    """A function's result, with the operator itself wherever it has handed back or stored a stand-in."""
    if issubclass(type(value), StandIn):
        role = _role(value)  # another listener's belongs to a call that is still running
        return _behind(value) if role is None or role.listener is listener else value
    if not depth:
        return value
    if isinstance(value, tuple):
        parts = [without_stand_ins(part, listener, depth - 1) for part in value]
        return value if all(map(operator.is_, parts, value)) else tuple.__new__(type(value), parts)
    holder: Any = value if type(value) in (list, dict) else getattr(value, "__dict__", None)
    if type(holder) in (list, dict):
        for key, part in list(enumerate(holder) if type(holder) is list else holder.items()):
            if (plain := without_stand_ins(part, listener, depth - 1)) is not part:
                holder[key] = plain
    return value


def _passed_on(function: Callable[..., Any], arguments: Any, keywords: dict[str, Any]) -> Callable[[], Any]:
    return partial(function, *map(_behind, arguments), **{key: _behind(value) for key, value in keywords.items()})


def _method(role: _Role, name: str, method: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    call = _passed_on(method, arguments, keywords)
    if name in _ADJOINTS or name in _CONVERSIONS:
        return stand_in_for(call(), role.adjoint().name if name in _ADJOINTS else role.name, role.listener)
    # For a LinearOperator, and for NumPy's and SciPy's matrix classes, * is the product.
    is_star = name == "__mul__" and (hasattr(role.original, "matvec") or hasattr(role.original, "getH"))
    if name in _ADJOINT_PRODUCTS:
        role = role.adjoint()
    elif name not in _PRODUCTS and not is_star:
        return call()
    given = (*arguments, *(value for key, value in keywords.items() if key != "out"))
    out = keywords.get("out", arguments[-1] if arguments else None)
    return role.product(name, call, given, out)


def _function(function: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
    """Call a function of NumPy or PyTorch that was given a stand-in."""
    call, name = _passed_on(function, arguments, keywords), getattr(function, "__name__", "")
    if name in _PRODUCTS and len(arguments) > 1:
        left, right = _role(arguments[0]), _role(arguments[1])
        if role := left or (right and right.adjoint()):
            return role.product(name, call, (arguments[1 if left else 0],), None)
    return call()


class StandIn:
    """The base of them all. Errors that name it show that a stand-in was refused."""


class _Forwarder(StandIn):
    def __getattribute__(self, name: str) -> Any:
        role, found = _role(self), getattr(_behind(self), name)  # which includes __class__, for isinstance
        if role is None or name not in (*_PRODUCTS, *_ADJOINT_PRODUCTS, *_ADJOINTS, *_CONVERSIONS):
            return found
        if isinstance(found, MethodType | FunctionType | BuiltinFunctionType):
            return partial(_method, role, name, found)
        return stand_in_for(found, role.adjoint().name if name in _ADJOINTS else role.name, role.listener)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(_behind(self), name, value)

    def __delattr__(self, name: str) -> None:
        delattr(_behind(self), name)


@cache
def _class_for(kind: type, base: type) -> Any:
    def special(name: str, apply: Callable[..., Any]) -> Callable[..., Any]:
        def method(self: Any, /, *arguments: Any, **keywords: Any) -> Any:
            bound = partial(apply, _behind(self))
            if (role := _role(self)) is None:
                return _passed_on(bound, arguments, keywords)()
            return _method(role, name, bound, *arguments, **keywords)

        return method

    def defined(name: str) -> bool:
        return any(vars(each).get(name) is not None for each in kind.__mro__)

    members: dict[str, Any] = {name: special(name, apply) for name, apply in _SPECIAL.items() if defined(name)}
    members |= {name: special(name, getattr(kind, name)) for name in _PROTOCOLS if defined(name)}
    if getattr(kind, "__array_ufunc__", True) is None:
        members["__array_ufunc__"] = None
    elif defined("__array_ufunc__"):
        members["__array_ufunc__"] = lambda _, ufunc, method, *arguments, **keywords: _function(
            ufunc if method == "__call__" else getattr(ufunc, method), arguments, keywords
        )
    if defined("__array_function__"):
        members["__array_function__"] = lambda _, function, types, arguments, keywords: _function(
            function, arguments, keywords
        )
    if defined("__torch_function__"):
        members["__torch_function__"] = classmethod(_torch_function)
    return type(StandIn.__name__, (_Forwarder, base), members)


def _torch_function(_: type, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
    return _function(function, arguments, keywords or {})


@cache
def _tensor_class() -> Any:
    """PyTorch sends even attributes through ``__torch_function__``."""
    members: dict[str, Any] = {"__torch_function__": classmethod(_torch_function)}
    return type(StandIn.__name__, (StandIn, sys.modules["torch"].Tensor), members)
