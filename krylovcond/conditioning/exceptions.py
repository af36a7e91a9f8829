"""Tell the watched program's exceptions from our own, and put either into words."""

import functools
import inspect
import itertools
import signal
import traceback
from types import CodeType, FrameType
from typing import Any


def pass_on_if_theirs(error: Exception) -> None:
    """Call this first in every ``except Exception``: a signal handler raises in whichever frame is running."""
    handlers = {_code_of(signal.getsignal(number)) for number in signal.valid_signals()}
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code in handlers or _was_handed_its_caller(frame):
            raise error
    if type(error) is TimeoutError and error.errno is None:  # a watchdog thread sends one with no handler at all
        raise error


def error_text(error: BaseException) -> str:
    """The exception's type and message. Its ``__str__`` is the user's code, and may raise."""
    try:
        return f"{type(error).__name__}: {error}"
    except Exception as failure:
        pass_on_if_theirs(failure)
        return f"{type(error).__name__}, whose message cannot be printed"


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
