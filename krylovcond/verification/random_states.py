"""An operator may draw random numbers, and our extra products must not change those that the program draws next."""

import gc
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_MOST_OBJECTS = 2000
_MOST_ITEMS = 50  # of one container


@contextmanager
def random_states_kept(operators: Iterable[object]) -> Iterator[None]:
    """Put back the global generators of NumPy, Python and PyTorch, and those that the operators can reach."""
    of_torch = getattr(sys.modules.get("torch"), "default_generator", None)
    restorers: list[Callable[[], object]] = [
        partial(np.random.set_state, np.random.get_state(legacy=False)),  # noqa: NPY002
        partial(random.setstate, random.getstate()),
    ]
    restorers += filter(None, map(_restorer, _reachable([of_torch, *operators])))
    try:
        yield
    finally:
        for restore in restorers:
            restore()


def _restorer(value: Any) -> Callable[[], object] | None:
    kind = type(value)  # not isinstance, which asks the object for its class
    if issubclass(kind, np.random.Generator):
        return _restorer(value.bit_generator)
    if issubclass(kind, np.random.BitGenerator):
        return partial(setattr, value, "state", value.state)
    if issubclass(kind, np.random.RandomState):
        return partial(value.set_state, value.get_state(legacy=False))
    if issubclass(kind, random.Random) and not issubclass(kind, random.SystemRandom):
        return partial(value.setstate, value.getstate())
    if issubclass(kind, getattr(sys.modules.get("torch"), "Generator", ())):
        return partial(value.set_state, value.get_state())
    return None


def _reachable(roots: Iterable[object]) -> Iterator[object]:
    """Breadth first, through closures, the globals that a function names, attributes and small containers."""
    queue = deque(roots)
    seen: dict[int, object] = {}  # it keeps them alive, so that no id is used twice
    while queue and len(seen) < _MOST_OBJECTS:
        if id(value := queue.popleft()) not in seen:
            seen[id(value)] = value
            yield value
            queue.extend(_parts(value))


def _parts(value: Any) -> Iterable[object]:
    kind = type(value)
    if kind is FunctionType:
        if str(value.__module__).partition(".")[0] in ("numpy", "scipy"):
            return ()
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        return [*named, *gc.get_referents(*value.__closure__ or ()), value.__defaults__, value.__kwdefaults__]
    if kind is MethodType:
        return value.__self__, value.__func__
    if issubclass(kind, ModuleType | np.ndarray | str) or (issubclass(kind, type) and _is_library(value)):
        return ()
    return islice(gc.get_referents(value), _MOST_ITEMS)


def _is_library(kind: type) -> bool:
    return str(kind.__module__).partition(".")[0] in ("builtins", "numpy", "scipy")
