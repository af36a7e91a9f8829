"""Let signal handlers run where they would with no monitor: in the program's own frames, never in an event's.

Python runs a handler in whichever frame comes next, and while PETSc works, that is our callback. There its
exception would be lost, and its calls into PETSc would come at a different point on each rank.
"""

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any

from ....recording.transparent import transparent_block
from .postponed import Postponed, event_frame

# The functions of the signal module look these up at each call, whatever name the program has for them.
_native: Any = sys.modules["_signal"]
_install, _installed = _native.signal, _native.getsignal
_interrupts: list[Callable[[], bool]] = []


class _Deferring:
    """Wraps one of the program's signal handlers, and postpones it if the signal comes during an event."""

    def __init__(self, theirs: Callable[[int, FrameType | None], object]) -> None:
        self.theirs = theirs
        self._pending = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if (event := event_frame(frame)) is None:
            self.theirs(number, frame)
        elif self.theirs is signal.default_int_handler and any(interrupt() for interrupt in _interrupts):
            return
        elif not self._pending:  # as in Python itself, a signal that comes again before it is handled counts once
            self._pending = True
            Postponed(partial(self._run_postponed, number, event.f_back))

    def _run_postponed(self, number: int, frame: FrameType | None) -> None:
        self._pending = False
        self.theirs(number, frame)


def _wrapped(handler: Any) -> Any:
    return _Deferring(handler) if callable(handler) else handler


def _unwrapped(handler: Any) -> Any:
    return handler.theirs if isinstance(handler, _Deferring) else handler


@transparent_block
def deferring_signals(interrupt: Callable[[], bool]) -> Iterator[None]:
    """Defer the program's signal handlers within a block.

    ``interrupt`` is offered a Ctrl-C that comes during an event, and says whether it will raise it.
    """
    _interrupts.append(interrupt)
    try:
        _native.signal = lambda number, handler, /: _unwrapped(_install(number, _wrapped(handler)))
        _native.getsignal = lambda number, /: _unwrapped(_installed(number))
        _replace_handlers(lambda handler: handler if isinstance(handler, _Deferring) else _wrapped(handler))
        yield
    finally:
        _interrupts.remove(interrupt)
        if not _interrupts and _replace_handlers(_unwrapped):
            _native.signal, _native.getsignal = _install, _installed


def _replace_handlers(replace: Callable[[Any], Any]) -> bool:
    """Apply ``replace`` to every handler. Return False off the main thread, where Python does not allow that."""
    if threading.current_thread() is not threading.main_thread():
        return False
    for number in _native.valid_signals():
        if (new := replace(old := _installed(number))) is not old:
            with _keeping_disposition(number):
                _install(number, new)
    return True


@contextmanager
def _keeping_disposition(number: int) -> Iterator[None]:
    """Restore a signal's C-level action after the block.

    Installing a handler would undo `signal.siginterrupt`, and displace a handler that a C library has put on top.
    """
    if os.name != "posix":
        yield
        return
    sigaction, saved = ctypes.CDLL(None).sigaction, ctypes.create_string_buffer(512)
    known = sigaction(number, None, saved) == 0
    yield
    if known:
        sigaction(number, saved, None)
