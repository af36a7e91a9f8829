"""Run a function's own code against a private copy of its module's globals.

A helper replaced in the copy is seen by that one call alone, so nothing is patched for anyone else.
"""

import inspect
import sys
import warnings
from collections.abc import Callable
from types import CellType, CodeType, FrameType, FunctionType
from typing import Any

from ...recording.callsite import forwarded, is_ours


def own_code(function: FunctionType) -> CodeType:
    """The function's code, even while `watch` has redirected it."""
    code = function.__code__
    target = forwarded(code)
    return code if target is None else target.own


class _Warnings:
    """Stands in for `warnings` and skips our frames, so that a warning names the same line as it would unwatched."""

    def __getattr__(self, name: str) -> Any:
        return getattr(warnings, name)

    def warn(self, message: Any, category: Any = None, stacklevel: int = 1, **options: Any) -> None:
        frame: FrameType | None = sys._getframe(1)
        level, remaining = 2, stacklevel - 1
        while frame is not None and remaining > 0:
            frame = frame.f_back
            level += 1
            remaining -= frame is None or not is_ours(frame)
        warnings.warn(message, category, level, **options)


class PrivateModule:
    """Copies of a function and of its module's other functions, which share the private globals ``names``."""

    def __init__(self, function: FunctionType) -> None:
        shared = function.__globals__
        shared.setdefault("__warningregistry__", {})  # shared, so that "once" still means once
        self.names = dict(shared)
        if self.names.get("warnings") is warnings:
            self.names["warnings"] = _Warnings()
        for name, value in tuple(self.names.items()):
            if type(value) is FunctionType and value.__globals__ is shared:
                self.names[name] = self._copy(value, value.__closure__)
        self.function = self._copy(function, function.__closure__)

    def _copy(self, function: FunctionType, closure: tuple[CellType, ...] | None) -> FunctionType:
        copy = FunctionType(own_code(function), self.names, function.__name__, function.__defaults__, closure)
        copy.__kwdefaults__ = function.__kwdefaults__
        return copy

    def intercept(self, name: str, replace: Callable[[Any], Any]) -> None:
        self.names[name] = replace(self.names[name])

    def adopt(self, name: str) -> "PrivateModule":
        """Make the function of this name private too, and return the module that it then runs in."""
        function = self.names[name]
        if function.__globals__ is self.names:
            return self
        self.names[name], module = private_copy(function)
        return module


def unredirected(function: FunctionType) -> FunctionType:
    """The function as it was before any redirection."""
    return PrivateModule(function).function


def private_copy(function: FunctionType) -> tuple[FunctionType, PrivateModule]:
    """Copy a function with its decorators. The module returned is that of the innermost function."""
    wrapped = getattr(function, "__wrapped__", None)
    if wrapped is None:
        module = PrivateModule(function)
        return module.function, module
    inner, module = private_copy(wrapped)
    cells = function.__closure__ or ()
    if not any(cell.cell_contents is wrapped for cell in cells):
        raise LookupError(f"{function.__name__} has a decorator that hides the function it calls")
    closure = tuple(CellType(inner) if cell.cell_contents is wrapped else cell for cell in cells)
    return PrivateModule(function)._copy(function, closure), module


def by_name(
    function: FunctionType, args: tuple[Any, ...], keywords: dict[str, Any], *, defaults: bool = True
) -> dict[str, Any]:
    """Like ``Signature.bind``, but never raising: a wrong call must get the library's own error."""
    inner: FunctionType = inspect.unwrap(function)
    code = own_code(inner)
    positional = code.co_varnames[: code.co_argcount]
    usual = dict(zip(reversed(positional), reversed(inner.__defaults__ or ()), strict=False))
    passed = {**dict(zip(positional, args, strict=False)), **keywords}
    return {**usual, **(inner.__kwdefaults__ or {}), **passed} if defaults else passed
