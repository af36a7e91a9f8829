"""Wrap functions where they stand, for `watch` and `krylovcond run`: their callers need no edit."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial, wraps
from importlib import import_module
from types import FunctionType
from typing import Any

from ....conditioning.space import Space
from ....recording.blocks import observers as watching
from ....recording.logbook import logger
from ....recording.observer import Observer
from ....recording.transparent import transparent_block
from ...interception.private_module import own_code
from ...interception.redirection import Redirection
from ...tapped import WRAPPED, split_name
from ..runs import Declaration
from .wrapper import require_one_process, watched_call

_lock = threading.RLock()


class Request:
    """That a function be wrapped, for one observer or, with None, for all. It is armed as a `Redirection` is."""

    def __init__(
        self,
        target: Any,
        observer: Observer | None = None,
        space: Space | None = None,
        purpose: str | None = None,
        module: Any = None,
    ) -> None:
        """``target`` is a function, or its name as module:function. ``module`` spares the import."""
        self._place: tuple[Any, str] | None = None
        if isinstance(target, str):
            label, (target, self._place) = target, _look_up(target, module)
        else:
            label = getattr(target, "__qualname__", "")
        self.function = getattr(target, "__func__", target)
        if not callable(self.function) or isinstance(self.function, type):
            raise TypeError(f"wrap needs a function, and {label or repr(target)} is of type {type(target).__name__}")
        if type(self.function) is not FunctionType and self._place is None:
            raise TypeError(
                f"watch cannot redirect a {type(target).__name__}: name it as 'module:function', or use monitor.wrap"
            )
        self.observer, self.space, self.called = observer, space or Space(), False
        self.declared = Declaration(label=label, purpose=purpose)

    def arm(self) -> None:
        with _lock:
            if id(self.function) not in _targets:
                _targets[id(self.function)] = _Target(self.function, self._place)
            _targets[id(self.function)].requests.append(self)

    def disarm(self) -> None:
        with _lock:
            target = _targets[id(self.function)]
            target.requests.remove(self)
            if not target.requests:
                _targets.pop(id(self.function)).restore()

    def hide_from_compiler(self) -> None:
        if (redirection := _targets[id(self.function)].redirection) is not None:
            redirection.hide_from_compiler()


class _Target:
    """A function that is wrapped now. Compiled code cannot be redirected, so its name is bound anew."""

    def __init__(self, function: Any, place: tuple[Any, str] | None) -> None:
        self.requests: list[Request] = []
        self.redirection: Redirection | None = None
        if type(function) is FunctionType:
            self.redirection = Redirection(function, self._handle, unwatched=_own)
            self.redirection.arm()
            self.restore: Callable[[], None] = self.redirection.disarm
        elif place is not None:
            setattr(*place, wraps(function)(lambda *args, **keys: self._handle(function, watching(), args, keys)))
            self.restore = partial(setattr, *place, function)

    def _handle(
        self, function: Any, observers: Sequence[Observer], args: tuple[Any, ...], keywords: dict[str, Any]
    ) -> Any:
        met = [(each, observer) for observer in observers for each in self.requests[:]]
        met = [(each, observer) for each, observer in met if each.observer is None or each.observer is observer]
        if not met:
            return _own(function)(*args, **keywords)
        for request, _ in met:
            request.called = True
        asking, last = list({id(observer): observer for _, observer in met}.values()), met[-1][0]
        declared = last.declared._replace(purpose=next(filter(None, (r.declared.purpose for r, _ in met)), None))
        return watched_call(function, _own(function), asking, last.space, declared, args, keywords)


_targets: dict[int, _Target] = {}


def _own(function: Any) -> Any:
    """The function as it was. It keeps its module's own globals, to which a user's code may write."""
    if type(function) is not FunctionType:
        return function
    names = function.__globals__
    own = FunctionType(own_code(function), names, function.__name__, function.__defaults__, function.__closure__)
    own.__kwdefaults__ = function.__kwdefaults__
    return own


def _look_up(name: str, module: Any) -> tuple[Any, tuple[Any, str]]:
    """The function, and where it is bound."""
    path, parts = split_name(name)
    try:
        found = owner = module or sys.modules.get(path) or import_module(path)
        for part in parts:
            owner, found = found, getattr(found, part)
    except (ModuleNotFoundError, AttributeError) as error:
        raise ValueError(f"cannot wrap {name!a}: {error}") from None
    return found, (owner, parts[-1])


def redirections(library: str) -> list[Request]:
    """Of the functions in the table for this module."""
    found = []
    for name, purpose in WRAPPED.items():
        if split_name(name)[0] == library:
            try:
                found.append(Request(name, purpose=purpose))
            except (ValueError, TypeError) as error:
                logger.warning("krylovcond: not_monitored: %s", error)
    return found


@transparent_block
def wrapping(targets: Any, observer: Observer, space: Space) -> Iterator[None]:
    """``watch(wrap=targets)``."""
    require_one_process(space)
    listed = [targets] if isinstance(targets, str) or callable(targets) else targets
    if not isinstance(listed, list | tuple | set):
        raise TypeError(f"wrap must be a list of functions or of their names, got {type(targets).__name__}")
    requests, armed = [Request(target, observer, space) for target in listed], []
    try:
        for request in requests:
            request.arm()
            armed.append(request)
        yield
    finally:
        for request in armed:
            request.disarm()
    for name in (request.declared.label for request in requests if not request.called):
        logger.warning("krylovcond: not_monitored: %s was to be wrapped, but this thread never called it", name)
