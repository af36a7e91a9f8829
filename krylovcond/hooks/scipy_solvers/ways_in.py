"""The two ways to put a solver under the monitor: a wrapped copy, or a redirection of the original."""

import functools
import inspect
from types import FunctionType
from typing import Any

import scipy.sparse.linalg

from ...recording import blocks
from ...recording.logbook import logger
from ...recording.observer import Observer
from ..insides.redirection import Redirection
from .solve import TAPS, solve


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
        observers = {id(each): each for each in (*blocks.observers(), *own)}
        observers[id(observer)] = observers.pop(id(observer))  # last, so that its options apply
        return solve(solver, list(observers.values()), args, keywords)

    vars(monitored_solver).update(_krylovcond_solver=solver, _krylovcond_observers=own)
    return monitored_solver


@functools.cache
def redirections() -> list[Redirection]:
    found = []
    for name in TAPS:
        if hasattr(scipy.sparse.linalg, name):
            function = inspect.unwrap(getattr(scipy.sparse.linalg, name))
            if type(function) is FunctionType and function.__name__ == name:
                found.append(Redirection(function, solve))
            else:
                logger.warning("krylovcond: not_monitored: %s is not a plain function here, so watch skips it", name)
    return found
