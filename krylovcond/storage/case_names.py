"""The folder and the names of saved cases. The launcher uses this, so it imports nothing heavy."""

import errno
import os
import zlib


def prepare_folder(folder: "str | os.PathLike[str]") -> str:
    """Make the folder now, so that a wrong path is an error before hours of work and not after."""
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise (ValueError if folder == "" else TypeError)(f"capture must name a folder, got {folder!r}")
    path = os.path.abspath(folder)
    if os.path.exists(path) and not os.path.isdir(path):
        raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), os.fspath(folder))
    os.makedirs(path, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(folder))
    return path


def job_mark(job: str | None = None) -> str:
    """Ends the name of each case of one job, so that no job writes over another's. MPI ranks pass their job's name."""
    return os.urandom(4).hex() if job is None else digest(job)


def digest(text: str) -> str:
    return f"{zlib.crc32(text.encode(errors='surrogatepass')):08x}"
