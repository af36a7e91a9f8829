"""Write a file so that a failure, however late, leaves the old one as it was."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterable
from contextlib import suppress

from .sinks import is_pipe


def replace_file(path: str, pieces: Iterable[bytes]) -> None:
    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".krylovcond-{os.urandom(6).hex()}.part")
    try:
        if _can_be_swapped(path) and _create(draft, like=target):
            with open(draft, "wb") as file:
                file.writelines(pieces)
            os.replace(draft, target)
        else:
            _write_in_place(path, pieces)
    except OSError as error:
        if error.filename == draft:
            raise OSError(error.errno, error.strerror, path) from None
        raise
    finally:
        with suppress(OSError):
            os.unlink(draft)


def _can_be_swapped(path: str) -> bool:
    """Whether a new file of this name would be the old one in all but its contents."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return bool(os.path.basename(path))
    own = not hasattr(os, "geteuid") or status.st_uid == os.geteuid()
    return own and status.st_nlink == 1 and os.access(path, os.W_OK) and not (is_pipe(path) or _is_pinned(path))


def _is_pinned(path: str) -> bool:
    """Whether the path cannot be replaced: it names an open descriptor, or a file that a container mounts alone."""
    target = os.path.realpath(path)
    mounted = os.stat(target).st_dev != os.stat(os.path.dirname(target)).st_dev
    return mounted or os.path.abspath(path).startswith(("/dev/fd/", "/proc/"))


def _create(draft: str, like: str) -> bool:
    try:
        open(draft, "xb").close()
    except OSError:  # the file may be writable though its folder is not
        return False
    with suppress(OSError):
        status = os.stat(like)
        os.chmod(draft, stat.S_IMODE(status.st_mode))
        if hasattr(os, "chown"):
            os.chown(draft, -1, status.st_gid)
    return True


def _write_in_place(path: str, pieces: Iterable[bytes]) -> None:
    with tempfile.TemporaryFile() as draft:
        draft.writelines(pieces)
        draft.seek(0)
        with open(path, "wb") as file:
            shutil.copyfileobj(draft, file)
