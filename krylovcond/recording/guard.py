"""The one guard: no fault or floating-point warning of ours reaches the watched program."""

import functools
import inspect
import itertools
import operator
import signal
import traceback
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any, TypeVar

import numpy as np

from .logbook import logger

T = TypeVar("T")


def quietly(action: Callable[..., T], /, *arguments: Any) -> T:
    with np.errstate(all="ignore"):
        return action(*arguments)


if not np.__version__.startswith("1."):  # from NumPy 2 the decorator is thread-safe, and twice as fast
    quietly = np.errstate(all="ignore")(operator.call)


def pass_on_if_theirs(error: Exception) -> None:
    """Call this first in every ``except Exception``: a signal handler raises in whichever frame is running."""
    handlers = {_code_of(signal.getsignal(number)) for number in signal.valid_signals()}
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code in handlers or _was_handed_its_caller(frame):
            raise error
    if type(error) is TimeoutError and error.errno is None:  # a watchdog thread sends one with no handler at all
        raise error


def _code_of(handler: Any) -> CodeType | None:
    while isinstance(handler, functools.partial):
        handler = handler.func
    return getattr(handler, "__code__", None) or getattr(type(handler).__call__, "__code__", None)


def _was_handed_its_caller(frame: FrameType) -> bool:
    """Python passes a handler the signal and the interrupted frame. That shows one that has since removed itself."""
    names, more, _, values = inspect.getargvalues(frame)
    arguments = [values.get(name) for name in names]
    if more is not None and isinstance(rest := values.get(more), tuple):
        arguments += rest
    pairs = itertools.pairwise(arguments)
    return any(
        type(number) is int and isinstance(caller, FrameType) and caller is frame.f_back for number, caller in pairs
    )


class Guard:
    """After the first fault it runs nothing more, and the solve goes on unwatched."""

    fault: str | None = None

    def guard(self, action: Callable[..., T], *arguments: Any) -> T | None:
        return self.attempt(action, *arguments) if self.fault is None else None

    def attempt(self, action: Callable[..., T], *arguments: Any) -> T | None:
        """`guard`, but even after a fault: for a run's last rites, and for what other ranks wait on."""
        try:
            return quietly(action, *arguments)
        except Exception as error:
            pass_on_if_theirs(error)
            self.failed(error)
            return None

    def failed(self, error: BaseException) -> None:
        logger.debug("krylovcond: the monitor failed", exc_info=error)
        self.give_up(f"The monitor failed and stopped watching: {type(error).__name__}: {error}")

    def give_up(self, reason: str) -> None:
        self.fault = self.fault or reason
