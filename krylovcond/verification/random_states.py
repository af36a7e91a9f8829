"""An operator may draw random numbers. Where that is safe, undo the draws that our extra products cause."""

import gc
import os
import pickle
import random
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

_MOST_OBJECTS = 10_000
_WITHOUT_PARTS = (int, float, complex, str, bytes, type(None), np.ndarray, np.generic, CodeType)
# Their code draws only from the global generators, or from one that it is handed.
_KNOWN_PACKAGES = frozenset({"numpy", "scipy", "torch", *sys.stdlib_module_names})


class _Generator(NamedTuple):
    get_state: Callable[[], Any]
    set_state: Callable[[Any], object]


@contextmanager
def random_states_kept(operators: Iterable[object]) -> Iterator[None]:
    """Put back the global generators of NumPy, Python and PyTorch, and those that the operators can reach.

    If another thread has run meanwhile, nothing is put back. Its draws cannot be told from ours, and it would get
    the same numbers again.
    """
    # The global functions are methods of hidden generators.
    hidden = np.random.seed, random.seed, getattr(sys.modules.get("torch"), "default_generator", None)
    generators = list(filter(None, map(_generator, _Walk([*hidden, *operators]))))
    others = _work_of_other_threads()
    states = [generator.get_state() for generator in generators]
    try:
        yield
    finally:
        moved = [(each, state) for each, state in zip(generators, states, strict=True) if _has_moved(each, state)]
        if moved and others is not None and _work_of_other_threads() == others:
            for generator, state in moved:
                generator.set_state(state)


def _work_of_other_threads() -> dict[int, int] | None:
    """The processor time of each, in nanoseconds. None where the system does not tell it that finely."""
    if len(sys._current_frames()) == 1:  # `threading` does not know of threads that compiled code starts
        return {}
    if sys.platform != "linux":
        return None
    try:
        clocks = {thread: ~thread << 3 | 6 for thread in map(int, os.listdir("/proc/self/task"))}  # Linux's encoding
        own = clocks.pop(threading.get_native_id())
        is_fine = time.clock_gettime_ns(own) != time.clock_gettime_ns(own)
        return {thread: time.clock_gettime_ns(clock) for thread, clock in clocks.items()} if is_fine else None
    except (OSError, KeyError) as error:
        if isinstance(error, TimeoutError):  # a signal handler's
            raise
        return None


def _generator(value: Any) -> _Generator | None:
    kind = type(value)  # not isinstance, which asks the object for its class
    if issubclass(kind, np.random.Generator):
        return _generator(value.bit_generator)
    if issubclass(kind, np.random.BitGenerator):
        return _Generator(partial(getattr, value, "state"), partial(setattr, value, "state"))
    if issubclass(kind, np.random.RandomState):
        return _Generator(partial(value.get_state, legacy=False), value.set_state)
    if issubclass(kind, random.Random) and not issubclass(kind, random.SystemRandom):
        return _Generator(value.getstate, value.setstate)
    if issubclass(kind, getattr(sys.modules.get("torch"), "Generator", ())):
        return _Generator(value.get_state, value.set_state)
    return None


def _has_moved(generator: _Generator, before: Any) -> bool:
    now = generator.get_state()
    return not now.equal(before) if hasattr(now, "equal") else pickle.dumps(now) != pickle.dumps(before)


class _Walk:
    """The objects that some code can reach, the nearest first.

    It follows attributes, items and closures. Of a module it follows only the names that the code mentions.
    """

    def __init__(self, roots: Iterable[object]) -> None:
        self._queue: deque[object] = deque()
        self._seen: dict[int, object] = {}  # it keeps them alive, so that no id is used twice
        self._names: set[str] = set()
        self._modules: list[dict[str, Any]] = []
        self._add(roots)

    def __iter__(self) -> Iterator[object]:
        while self._queue:
            yield (value := self._queue.popleft())
            if len(self._seen) < _MOST_OBJECTS:
                self._open(value)

    def _add(self, values: Iterable[object]) -> None:
        # Half of the room that is left, so that one long list cannot crowd out all else.
        room = max(1, (_MOST_OBJECTS - len(self._seen)) // 2)
        unseen = (each for each in values if not issubclass(type(each), _WITHOUT_PARTS) and id(each) not in self._seen)
        for value in islice(unseen, room):
            self._seen[id(value)] = value
            self._queue.append(value)

    def _open(self, value: Any) -> None:
        kind = type(value)
        if kind is FunctionType:
            self._open_function(value)
        elif issubclass(kind, ModuleType):
            if not _is_known((names := object.__getattribute__(value, "__dict__")).get("__name__")):
                self._modules.append(names)
                self._add(map(names.get, self._names))
        elif kind is BuiltinFunctionType:  # such as rng.random
            self._add([value.__self__])
        elif not (issubclass(kind, type) and _is_known(vars(value).get("__module__", "builtins"))):
            self._add(gc.get_referents(value))

    def _open_function(self, function: FunctionType) -> None:
        self._add([*(function.__closure__ or ()), function.__defaults__, function.__kwdefaults__, vars(function)])
        if _is_known(function.__globals__.get("__name__")):
            return
        names = set(_names_in(function.__code__))
        self._add(map(function.__globals__.get, names))
        self._add(map(sys.modules.get, names))  # it may import one as it runs
        for module in self._modules:
            self._add(map(module.get, names - self._names))
        self._names |= names


def _names_in(code: CodeType) -> Iterator[str]:
    """With those of its lambdas and generator expressions, and the strings that it could pass to ``getattr``."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str):
            yield constant


def _is_known(module: object) -> bool:
    return str(module).partition(".")[0] in _KNOWN_PACKAGES
