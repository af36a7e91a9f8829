"""The two ways to put a solver under the monitor: a wrapped copy, or a redirection of the original."""

import functools
import inspect
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import Any

import scipy.sparse.linalg

from ...logbook import logger
from ...recorder import Observer
from .copying import ORIGINAL_CODE, PrivateModule
from .solve import TAPS, inside_on_step, solve

_lock = threading.RLock()
# Open blocks, outermost first, each with the thread that it watches (None for all).
_blocks: list[tuple[Observer, int | None]] = []


def _observers() -> list[Observer]:
    if inside_on_step():
        return []  # or a callback that solves would call itself for ever
    thread = threading.get_ident()
    return [observer for observer, watched in tuple(_blocks) if watched in (None, thread)]


def monitored(function: Any, observer: Observer) -> Any:
    if isinstance(function, functools.partial):
        return functools.partial(monitored(function.func, observer), *function.args, **function.keywords)
    name = getattr(function, "__name__", type(function).__name__)
    solver = getattr(scipy.sparse.linalg, name, None) if name in TAPS else None
    if solver is None or solver is not getattr(function, "_krylovcond_solver", function):
        raise TypeError(
            f"f must be one of the solvers of scipy.sparse.linalg ({', '.join(TAPS)}), got {name}. "
            "For a function that calls one of them, use `with krylovcond.watch()`."
        )
    own = [*getattr(function, "_krylovcond_observers", ()), observer]

    @functools.wraps(solver)
    def monitored_solver(*args: Any, **keywords: Any) -> Any:
        observers = {id(each): each for each in (*_observers(), *own)}
        observers[id(observer)] = observers.pop(id(observer))  # last, so that its options apply
        return solve(solver, list(observers.values()), args, keywords)

    vars(monitored_solver).update(_krylovcond_solver=solver, _krylovcond_observers=own)
    return monitored_solver


@contextmanager
def watching(observer: Observer, *, all_threads: bool = False) -> Iterator[None]:
    """Swap each solver's code, not its name: libraries hold references to the function objects."""
    block = observer, None if all_threads else threading.get_ident()
    try:
        with _lock:
            _blocks.append(block)
            if len(_blocks) == 1:
                for function, code in _redirections().items():
                    function.__code__ = code
        yield
    finally:
        with _lock:
            _blocks[:] = [other for other in _blocks if other is not block]
            if not _blocks:
                for function in _redirections():
                    function.__code__ = ORIGINAL_CODE[function]


@functools.cache
def _redirections() -> dict[FunctionType, CodeType]:
    redirections = {}
    for name in TAPS:
        if hasattr(scipy.sparse.linalg, name):
            function = inspect.unwrap(getattr(scipy.sparse.linalg, name))
            if _is_plain(function, name):
                ORIGINAL_CODE[function] = function.__code__
                redirections[function] = _forwarding_code(function.__code__, _dispatcher(function))
            else:
                logger.warning("krylovcond: not_monitored: %s is not a plain function here, so watch skips it", name)
    return redirections


def _is_plain(function: Any, name: str) -> bool:
    if type(function) is not FunctionType or function.__name__ != name:
        return False
    code = function.__code__
    return not (
        code.co_freevars or code.co_posonlyargcount or code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    )


def _dispatcher(function: FunctionType) -> Callable[..., Any]:
    def dispatch(**keywords: Any) -> Any:
        if observers := _observers():
            return solve(function, observers, (), keywords)
        return PrivateModule(function).function(**keywords)

    return dispatch


def _forwarding_code(code: CodeType, target: Callable[..., Any]) -> CodeType:
    """Code with the same parameters, so that defaults, signatures and errors of a wrong call stay the same."""
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    parameters = [
        *names[: code.co_argcount],
        *["*"] * bool(code.co_kwonlyargcount),
        *names[code.co_argcount :],
    ]
    source = (
        f"def {code.co_name}({', '.join(parameters)}):\n"
        "    _target = 'target'\n"
        f"    return _target({', '.join(f'{name}={name}' for name in names)})\n"
    )
    compiled = compile(source, os.path.join(os.path.dirname(__file__), "<redirection>"), "exec")
    (forwarding,) = (constant for constant in compiled.co_consts if isinstance(constant, CodeType))
    # The code runs in SciPy's globals, so the target has to travel as a constant.
    return forwarding.replace(co_consts=tuple(target if c == "target" else c for c in forwarding.co_consts))
