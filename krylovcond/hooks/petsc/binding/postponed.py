"""Keep exceptions out of PETSc's frames, and raise them once its call has returned.

An exception that unwinds through a solve leaves the right-hand side locked, an ST's operator checked out and
KSPSolve's count of nested solves wrong for the rest of the process. And ctypes cannot pass one on at all.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import partial
from types import CodeType, FrameType
from typing import TypeVar

F = TypeVar("F", bound=Callable[..., int])

waiting: list["Postponed"] = []
_entries: set[CodeType] = set()


def called_by_petsc(function: F) -> F:
    """Mark a C callback. It must return `Reminder` as its status while anything is `waiting`."""
    _entries.add(function.__code__)
    return function


def event_frame(frame: FrameType | None) -> FrameType | None:
    """If ``frame`` runs on behalf of an event, the frame of the callback that PETSc called."""
    found = None
    while frame is not None:
        if frame.f_code in _entries:
            found = frame
        frame = frame.f_back
    return found


class Postponed:
    """Run ``action`` once: when ``caller`` resumes or, if there is none, in the program's next frame outside an event.

    Like a signal handler, it runs as one of the interpreter's pending calls, which only the main thread executes.
    """

    def __init__(self, action: Callable[[], object], caller: FrameType | None = None) -> None:
        self._action, self._caller = action, caller
        waiting.append(self)

    def cancel(self) -> None:
        if self in waiting:
            waiting.remove(self)

    def run_if_due(self, interrupted: FrameType) -> None:
        frame: FrameType | None = interrupted
        while frame is not None and frame is not self._caller:
            frame = frame.f_back
        if self._caller in (None, interrupted):
            self.cancel()
            try:
                self._action()
            finally:
                if waiting:
                    _queue()
        elif frame is not None:
            _queue()  # PETSc has not returned yet: this is one of the program's own callbacks


class _PendingCall:
    """Runs the postponed actions when the interpreter tests its truth, as `_queue` arranges."""

    def __bool__(self) -> bool:
        interrupted = sys._getframe().f_back
        if interrupted is not None and event_frame(interrupted) is None:
            for postponed in tuple(waiting):
                if postponed in waiting:
                    postponed.run_if_due(interrupted)
        return False


# A pending call must be a C function that can fail with an exception. This one calls __bool__.
_queue = partial(ctypes.pythonapi.Py_AddPendingCall, ctypes.pythonapi.PyObject_IsTrue, ctypes.py_object(_PendingCall()))


class Reminder(int):
    """A status that queues the pending call when ctypes frees it.

    If the call were queued any sooner, it would run inside the callback itself.
    """

    __del__ = staticmethod(_queue)
