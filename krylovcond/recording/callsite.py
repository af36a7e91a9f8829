"""Find the line that started a run."""

import os
import sys
import sysconfig
from collections.abc import Container
from types import FrameType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LIBRARIES = tuple({sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")})


def is_ours(frame: FrameType) -> bool:
    return frame.f_code.co_filename.startswith(_PACKAGE)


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
