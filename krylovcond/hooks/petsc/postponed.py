"""Keep exceptions out of PETSc's frames, and raise them once its call has returned.

An exception that unwinds through a solve leaves the right-hand side locked, an ST's operator seized and
KSPSolve's count of nested solves wrong for the rest of the process. And ctypes cannot pass one on at all.
"""

import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from .events import caller_of_petsc

_queued: set["Postponed"] = set()  # the interpreter's queue holds no reference


class Postponed:
    """Run ``action`` once: when ``caller`` resumes, or failing that when `run` is called.

    It travels as a signal does, as one of the interpreter's pending calls, which only the main thread serves.
    """

    def __init__(self, action: Callable[[], None], caller: FrameType | None) -> None:
        self._action: Callable[[], None] | None = action
        self._caller = caller
        self._queue()

    def run(self) -> None:
        action, self._action, self._caller = self._action, None, None
        if action is not None:
            action()

    def _queue(self) -> None:
        # A pending call must be a C function that can fail with an exception. This one calls __bool__.
        _queued.add(self)
        ctypes.pythonapi.Py_AddPendingCall(ctypes.pythonapi.PyObject_IsTrue, ctypes.py_object(self))

    def __bool__(self) -> bool:
        _queued.discard(self)
        interrupted = frame = sys._getframe().f_back
        while frame is not None and frame is not self._caller:
            frame = frame.f_back
        if frame is not None and frame is interrupted:
            self.run()
        elif frame is not None:
            self._queue()  # PETSc has not returned yet: this is one of its callbacks
        return False


@contextmanager
def catching_signals(interrupted: Callable[[BaseException, FrameType], None]) -> Iterator[None]:
    """Hand over what a signal handler raises during an event, such as KeyboardInterrupt, which ctypes would drop."""
    theirs: dict[int, Any] = {}

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            theirs[number](number, frame)
        except BaseException as error:
            if (caller := caller_of_petsc(frame)) is None:
                raise
            interrupted(error, caller)

    if threading.current_thread() is threading.main_thread():
        theirs = {number: found for number in signal.valid_signals() if callable(found := signal.getsignal(number))}
    for number in theirs:
        signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in theirs.items():
            if signal.getsignal(number) is handle:
                signal.signal(number, handler)
