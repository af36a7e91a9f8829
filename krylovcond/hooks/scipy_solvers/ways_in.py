"""The two ways to put a solver under the monitor: a wrapped copy, or a redirection of the original."""

import functools
import inspect
import sys
from types import FunctionType
from typing import Any

import scipy.sparse.linalg

from ...recording.logbook import logger
from ...recording.observer import Observer
from ..interception.redirection import Redirection
from .monitored import MonitoredSolver
from .solve import TAPS, solve


def monitored(function: Any, observer: Observer) -> Any:
    if isinstance(function, functools.partial):
        return functools.partial(monitored(function.func, observer), *function.args, **function.keywords)
    if isinstance(function, MonitoredSolver):
        return function.also_for(observer)
    name = getattr(function, "__name__", type(function).__name__)
    if name not in TAPS or not _is_scipys_own(function, name):
        raise TypeError(
            f"f must be one of the solvers of scipy.sparse.linalg ({', '.join(TAPS)}), got {name}. "
            "For a function that calls one of them, use `with krylovcond.watch()`."
        )
    return MonitoredSolver(function, [observer])


def redirections() -> list[Redirection]:
    found: list[Redirection] = []
    for name in TAPS:
        functions = {inspect.unwrap(solver) for solver in _scipys_own(name)}
        if not functions and hasattr(scipy.sparse.linalg, name):
            _say_skipped(name)
        found += map(_redirection, functions)
    return found


def _is_scipys_own(function: Any, name: str) -> bool:
    return any(_names_in(home).get(name) is function for home in _homes(name)) and _is_solver(function, name)


def _scipys_own(name: str) -> list[Any]:
    """The solver of this name. A mock may have taken its public name, while other code still holds the solver."""
    candidates = {id(candidate := _names_in(home).get(name)): candidate for home in _homes(name)}
    return [candidate for candidate in candidates.values() if _is_solver(candidate, name)]


@functools.cache
def _homes(name: str) -> list[str]:
    package = scipy.sparse.linalg.__name__
    private = [module for module in tuple(sys.modules) if module.startswith(f"{package}._")]
    return [package, *(module for module in private if name in _names_in(module))]


def _names_in(module: str) -> dict[str, Any]:
    return getattr(sys.modules.get(module), "__dict__", {})


def _is_solver(candidate: Any, name: str) -> bool:
    function = inspect.unwrap(candidate)
    if type(function) is not FunctionType or function.__name__ != name:
        return False
    return str(function.__globals__.get("__name__")).startswith("scipy.")


@functools.cache
def _redirection(function: FunctionType) -> Redirection:
    return Redirection(function, solve)


@functools.cache
def _say_skipped(name: str) -> None:
    logger.warning("krylovcond: not_monitored: %s is not a plain function here, so watch skips it", name)
