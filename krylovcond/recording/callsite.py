"""Tell our frames from the program's, and find the line that started a run."""

import os
import sys
import sysconfig
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from types import CodeType, FrameType, FunctionType, TracebackType
from typing import Any

from .scope import scope

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LIBRARIES = tuple({sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")})
_functions: dict[str | None, tuple[str, str]] = {}  # the file and the function of each line that `locate` has passed
# What `locate` has worked out for each instruction. Holding the code keeps its id from being used again.
_calls: dict[tuple[int, int], tuple[CodeType, str | None, bool]] = {}
_MOST_CALLS = 2000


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


def callers() -> Iterator[FrameType]:
    """The running frames that are not ours, from the innermost out. SciPy's decorators are left out too."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if _is_a_caller(frame):
            yield frame
        frame = frame.f_back


def _is_a_caller(frame: FrameType) -> bool:
    return not is_ours(frame) and not module_of(frame).startswith("scipy._lib.")


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def is_running(frame: FrameType) -> bool:
    """Whether the caller runs inside this frame."""
    inner: FrameType | None = sys._getframe(1)
    while inner is not None and inner is not frame:
        inner = inner.f_back
    return inner is frame


def is_applying(operators: list[object]) -> bool:
    """Whether the caller runs inside one of these functions, or inside a product with one of these operators."""
    for frame in callers():
        code = frame.f_code
        is_product = code.co_name in ("matvec", "rmatvec", "matmat", "__call__") and code.co_argcount > 0
        owner = frame.f_locals.get(code.co_varnames[0]) if is_product else None
        if any(each is owner or (type(each) is FunctionType and each.__code__ is code) for each in operators):
            return True
    return False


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
        _, line, is_users = _calls.get((id(frame.f_code), frame.f_lasti)) or _describe(frame)
        site = site or line
        if is_users:
            return site, None if line == site else line
        frame = frame.f_back
    return site, None


def _describe(frame: FrameType) -> tuple[CodeType, str | None, bool]:
    code, line, is_users = frame.f_code, None, False
    if _is_a_caller(frame):
        line = f"{code.co_filename}:{frame.f_lineno}"
        _functions[line] = code.co_filename, code.co_qualname
        generated = line.startswith("<") and module_of(frame) != "__main__"
        is_users = not generated and not line.startswith(_LIBRARIES)
    if len(_calls) > _MOST_CALLS:
        _calls.clear()
    call = _calls[id(code), frame.f_lasti] = code, line, is_users
    return call


def scope_of(line: str | None) -> str | None:
    """The relative path and the function of a line that `locate` gave."""
    return scope(*_functions[line]) if line in _functions else None
