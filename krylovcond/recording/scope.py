"""Name a call site in a way that survives an edit of its file, and a move to another checkout or machine."""

import os
import sys
from functools import cache

UNKNOWN_FUNCTION = "?"
_PROJECT_MARKS = (".git", ".hg", "pyproject.toml", "setup.py", "setup.cfg", "pytest.ini", "tox.ini")
_INSTALLED = ("site-packages", "dist-packages")
try:
    _START = os.getcwd()  # the program may move later
except OSError:
    _START = os.sep


@cache
def scope(file: str, function: str = UNKNOWN_FUNCTION) -> str:
    """Such as ``flow/pressure.py::Solver.step``. ``function`` is a qualified name."""
    # Comprehensions have frames in some versions of Python only, so all nameless code counts as its surroundings.
    named = [part for part in function.split(".") if not part.startswith("<")]
    return f"{_relative(file).replace(os.sep, '/')}::{'.'.join(named) or '<module>'}"


def _relative(file: str) -> str:
    """From the root of the file's project; without one, from the main script's folder or the working directory."""
    if file.startswith("<"):
        return file
    path = os.path.normpath(os.path.join(_START, file))
    folders = [os.path.dirname(path)]
    while (above := os.path.dirname(folders[-1])) != folders[-1]:
        folders.append(above)
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    beside_script = os.path.dirname(os.path.normpath(os.path.join(_START, script))) if isinstance(script, str) else None
    roots = [folder for folder in folders if os.path.basename(folder) in _INSTALLED or _holds(folder, *_PROJECT_MARKS)]
    roots += [folder for folder in (beside_script, _START) if folder in folders[:-1]]
    roots += [folder for folder in folders if not _holds(folder, "__init__.py")]
    return os.path.relpath(path, [*roots, folders[-1]][0])


def _holds(folder: str, *names: str) -> bool:
    return any(os.path.exists(os.path.join(folder, name)) for name in names)
