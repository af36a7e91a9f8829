"""Send every call of a function to a tap. Swap its code, not its name: libraries hold the function object."""

import inspect
import os
from collections.abc import Callable, Sequence
from types import CodeType, FunctionType
from typing import Any

from ...recording.blocks import observers
from ...recording.observer import Observer
from .copying import ORIGINAL_CODE, unredirected

# Runs one watched call: (function, observers, args, keywords). It reaches the function's own code through
# `unredirected` or `private_copy`.
Handler = Callable[[FunctionType, Sequence[Observer], tuple[Any, ...], dict[str, Any]], Any]


class Redirection:
    """Of a plain function or a method's function. Calls that no block watches run as they always did."""

    def __init__(self, function: FunctionType, handler: Handler) -> None:
        def dispatch(*args: Any, **keywords: Any) -> Any:
            if watchers := observers():
                return handler(function, watchers, args, keywords)
            return unredirected(function)(*args, **keywords)

        self._function = function
        self._own = ORIGINAL_CODE.setdefault(function, function.__code__)
        self._forwarding = _forwarding_code(self._own, dispatch)

    def arm(self) -> None:
        self._function.__code__ = self._forwarding

    def disarm(self) -> None:
        self._function.__code__ = self._own


def _forwarding_code(code: CodeType, target: Callable[..., Any]) -> CodeType:
    """Code with the same parameters, so that defaults, signatures and errors of a wrong call stay the same.

    It passes each argument by name where it can.
    """
    names = iter(code.co_varnames)
    positional = [next(names) for _ in range(code.co_argcount)]
    keyword_only = [next(names) for _ in range(code.co_kwonlyargcount)]
    star = [f"*{next(names)}"] if code.co_flags & inspect.CO_VARARGS else []
    stars = [f"**{next(names)}"] if code.co_flags & inspect.CO_VARKEYWORDS else []
    only = code.co_posonlyargcount
    parameters = [*positional[:only], *["/"] * bool(only), *positional[only:]]
    parameters += [*(star or ["*"] * bool(keyword_only)), *keyword_only, *stars]
    by_position = len(positional) if star else only
    named = [f"{name}={name}" for name in (*positional[by_position:], *keyword_only)]
    # A function's new code must have as many free variables as its old.
    source = (
        f"def _enclosing({', '.join(code.co_freevars)}):\n"
        f"  def {code.co_name}({', '.join(parameters)}):\n"
        f"    {'nonlocal ' + ', '.join(code.co_freevars) if code.co_freevars else 'pass'}\n"
        "    _target = '<target>'\n"
        f"    return _target({', '.join([*positional[:by_position], *star, *named, *stars])})\n"
    )
    forwarding = compile(source, os.path.join(os.path.dirname(__file__), "<redirection>"), "exec")
    for _ in range(2):
        (forwarding,) = (constant for constant in forwarding.co_consts if isinstance(constant, CodeType))
    # The code runs in the library's globals, so the target has to travel as a constant.
    constants = tuple(target if c == "<target>" else c for c in forwarding.co_consts)
    return forwarding.replace(co_consts=constants, co_qualname=code.co_qualname)
