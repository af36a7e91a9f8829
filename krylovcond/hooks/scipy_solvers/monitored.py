"""What `monitor.solver` returns. It passes for the solver, but unlike a function it can say why it does not pickle."""

import functools
import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from types import FunctionType, MethodType
from typing import Any, NoReturn, Self

from ...recording import blocks
from ...recording.callsite import hide_our_frames
from ...recording.observer import Observer
from ..interception.private_module import own_code
from .solve import solve


@dataclass
class _Watched:
    """It refuses by itself, since cloudpickle takes apart whatever looks like a function."""

    solver: FunctionType
    observers: Sequence[Observer]

    def __reduce__(self) -> NoReturn:
        name = self.solver.__name__
        raise pickle.PicklingError(
            f"monitor.solver({name}) cannot be sent to another process, since its monitor stays in this one. "
            f"Send {name} itself, and start the program with `krylovcond run`, which watches workers too."
        )


class MonitoredSolver:
    def __init__(self, solver: FunctionType, observers: Sequence[Observer]) -> None:
        self._watched = _Watched(solver, observers)
        functools.update_wrapper(self, solver)

    def also_for(self, observer: Observer) -> "MonitoredSolver":
        return MonitoredSolver(self._watched.solver, [*self._watched.observers, observer])

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        own = self._watched.observers
        observers = {id(each): each for each in (*blocks.observers(), *own)}
        observers[id(own[-1])] = observers.pop(id(own[-1]))  # last, so that its options apply
        try:
            return solve(self._watched.solver, list(observers.values()), args, keywords)
        except BaseException:
            hide_our_frames()
            raise

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """For `inspect.isfunction`, by which joblib, for one, decides how to key its cache."""
        return FunctionType

    def __getattr__(self, name: str) -> Any:
        if name == "__code__":
            return own_code(self._watched.solver)
        if name in ("__defaults__", "__kwdefaults__", "__globals__", "__builtins__", "__closure__"):
            return getattr(self._watched.solver, name)
        raise AttributeError(f"a monitored solver has no attribute {name!r}")

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else MethodType(self, instance)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        self._watched.__reduce__()

    def __repr__(self) -> str:
        return f"<monitored {self._watched.solver.__name__}>"
