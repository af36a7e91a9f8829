"""Tell our frames from the program's, and find the line that started a run."""

import os
import sys
import sysconfig
from collections.abc import Callable, Container
from dataclasses import dataclass
from types import CodeType, FrameType, TracebackType
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LIBRARIES = tuple({sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")})


@dataclass(frozen=True, slots=True, eq=False)
class Forwarded:
    """The last constant of the code that stands in a redirected function. That code bears the library's file name."""

    own: CodeType
    call: Callable[..., Any]
    frame: Callable[[], FrameType]
    failed: Callable[[], None]


def forwarded(code: CodeType) -> Forwarded | None:
    constants = code.co_consts
    return constants[-1] if constants and type(constants[-1]) is Forwarded else None


def is_ours(frame: FrameType) -> bool:
    code = frame.f_code
    return code.co_filename.startswith(_PACKAGE) or forwarded(code) is not None


def hide_our_frames() -> None:
    """Call this before a bare ``raise``, to leave the traceback as it is unwatched. One that ends in our code stays."""
    error = sys.exception()
    if error is None:
        return
    entries: list[TracebackType] = []
    entry = error.__traceback__
    while entry is not None:
        entries.append(entry)
        entry = entry.tb_next
    if entries and not is_ours(entries[-1].tb_frame):
        for earlier in reversed(entries):
            if not is_ours(earlier.tb_frame):
                earlier.tb_next, entry = entry, earlier
        BaseException.with_traceback(error, entry)


def calling_solver(names: Container[str]) -> str | None:
    """The innermost SciPy solver with one of these names that is now running in this thread."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_code.co_name in names and frame.f_globals.get("__name__", "").startswith("scipy.sparse.linalg."):
            return frame.f_code.co_name
        frame = frame.f_back
    return None


def locate() -> tuple[str | None, str | None]:
    """The caller as ``file:line`` and, if that is inside a library, the user's line that led there."""
    site = None
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        # SciPy's decorators stand between some solvers and their callers.
        if not is_ours(frame) and not frame.f_globals.get("__name__", "").startswith("scipy._lib."):
            line = f"{frame.f_code.co_filename}:{frame.f_lineno}"
            site = site or line
            generated = line.startswith("<") and frame.f_globals.get("__name__") != "__main__"
            if not generated and not line.startswith(_LIBRARIES):
                return site, None if line == site else line
        frame = frame.f_back
    return site, None
