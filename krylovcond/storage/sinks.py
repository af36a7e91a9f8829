"""Where a stream's lines go: a file that many processes share, or a pipe. This imports nothing heavy."""

import _thread
import errno
import os
import stat
import sys
import time

from .header import LONGEST, header, stream_header, turn_in

if sys.platform != "win32":
    import fcntl

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    # Yields the pieces to write, each made of whole lines. Its argument is true if all earlier lines are gone.
    Compose = Callable[[bool], Iterable[bytes]]

_BINARY = getattr(os, "O_BINARY", 0)
_SECONDS_FOR_A_READER = 5
_thread_lock = _thread.RLock()  # a lock on a file keeps out other processes only
_turns: dict[str, int] = {}


class SharedFile:
    """Each write is made under a lock, and first cuts off a line that a killed writer left torn."""

    def __init__(self, path: str, job: str | None = None, turn: int = 0) -> None:
        self.path, self._job, self._turn = path, job, turn
        self._known: tuple[bytes, str | None] | None = None
        self._end = -1

    @classmethod
    def begin(cls, path: str, job: str | None) -> "SharedFile":
        """Replace the file, unless another rank of this MPI job has.

        When a rank begins the same file again, it is replaced only once there is something to write.
        """
        turn = _turns[path] = _turns.get(path, 0) + 1
        file = cls(path, job, turn)
        with _thread_lock:
            descriptor = os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT | _BINARY, 0o666)
            try:
                lock(descriptor)
                if job is None or not turn_in(_first_line(descriptor), job):
                    file._replace(descriptor)
            finally:
                os.close(descriptor)
        return file

    def append(self, compose: "Compose") -> None:
        with _thread_lock:
            # Opened for each write: a monitor has no end of life at which to close a file.
            descriptor = os.open(self.path, os.O_RDWR | os.O_APPEND | _BINARY)
            try:
                alone = lock(descriptor)
                first_line = _first_line(descriptor)
                if not first_line or (self._job is not None and 0 < turn_in(first_line, self._job) < self._turn):
                    first_line = self._replace(descriptor)
                # Without a lock, what looks torn may be a line that another process is still writing.
                if (end := os.lseek(descriptor, 0, os.SEEK_END)) != self._end and alone:
                    end = _cut_torn_line(descriptor, end)
                known = first_line, identity(descriptor)
                for piece in compose(known != self._known or end < self._end):
                    write_all(descriptor, piece)
                    end += len(piece)
                self._known, self._end = known, end
            finally:
                os.close(descriptor)

    def _replace(self, descriptor: int) -> bytes:
        os.ftruncate(descriptor, 0)
        write_all(descriptor, first_line := stream_header(self._job, self._turn))
        return first_line


class Pipe:
    """A FIFO, a terminal or the like. It stays open, since its reader would take a close for the end of the trace."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor, self._identity = descriptor, identity(descriptor)

    @classmethod
    def begin(cls, path: str) -> "Pipe":
        pipe = cls(open_pipe(path))
        pipe.append(lambda anew: [header()])
        return pipe

    def append(self, compose: "Compose") -> None:
        with _thread_lock:
            # The program may have reused the descriptor for a file of its own.
            if identity(self.descriptor) != self._identity:
                raise OSError(errno.EBADF, "the program closed the trace's pipe")
            try:
                lock(self.descriptor)
                for piece in compose(False):
                    write_to_pipe(self.descriptor, piece)
            finally:
                lock(self.descriptor, release=True)

    def close(self) -> None:
        if identity(self.descriptor) == self._identity:
            os.close(self.descriptor)


def identity(descriptor: int) -> str | None:
    """The device and inode of an open file, which other processes can compare. None if the descriptor is closed."""
    try:
        status = os.fstat(descriptor)
    except OSError:
        return None
    return f"{status.st_dev}:{status.st_ino}"


def is_pipe(path: str) -> bool:
    """Whether the path must be treated as a pipe: it is no regular file, or standard output or error writes to it."""
    try:
        status = os.stat(path)
    except OSError:
        return False
    return not stat.S_ISREG(status.st_mode) or _standard_stream(path) is not None


def open_pipe(path: str) -> int:
    if (descriptor := _standard_stream(path)) is not None:
        return os.dup(descriptor)
    if not stat.S_ISFIFO(os.stat(path).st_mode):
        return os.open(path, os.O_WRONLY | _BINARY)
    deadline = time.monotonic() + _SECONDS_FOR_A_READER
    while True:
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            if time.monotonic() > deadline:
                raise OSError(errno.ENXIO, "nothing reads from this FIFO; start its reader first", path) from None
            time.sleep(0.02)
        else:
            os.set_blocking(descriptor, True)
            return descriptor


def write_all(descriptor: int, data: bytes) -> None:
    while data:
        data = data[os.write(descriptor, data) :]


def write_to_pipe(descriptor: int, data: bytes) -> None:
    """If the reader has left, fail without a SIGPIPE, which the program may have chosen to die of."""
    signal = __import__("_signal")  # `signal` without its enumerations, which are slow to load
    if not hasattr(signal, "sigtimedwait") or signal.getsignal(signal.SIGPIPE) == signal.SIG_IGN:
        return write_all(descriptor, data)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])
    try:
        write_all(descriptor, data)
    except BrokenPipeError:
        signal.sigtimedwait([signal.SIGPIPE], 0)
        raise
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def lock(descriptor: int, *, release: bool = False) -> bool:
    """Lock the file against other processes, and say whether that worked. Closing it or exiting releases it."""
    if sys.platform == "win32":
        return False
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_UN if release else fcntl.LOCK_EX)
    except OSError as error:
        if error.errno is None:  # a signal handler's TimeoutError
            raise
        return False
    return True


def _standard_stream(path: str) -> int | None:
    status = os.stat(path)
    return next((number for number in (1, 2) if identity(number) == f"{status.st_dev}:{status.st_ino}"), None)


def _first_line(descriptor: int) -> bytes:
    """The file's first line, or nothing if that is incomplete."""
    os.lseek(descriptor, 0, os.SEEK_SET)
    start = os.read(descriptor, LONGEST)
    return start[: start.find(b"\n") + 1]


def _cut_torn_line(descriptor: int, end: int) -> int:
    whole, length = end, 1
    while whole:
        start = os.lseek(descriptor, max(0, whole - length), os.SEEK_SET)
        found = os.read(descriptor, whole - start).rfind(b"\n") + 1
        whole, length = start + found, 2**16
        if found:
            break
    if whole < end:
        os.ftruncate(descriptor, whole)
    return whole


def _forget_other_threads() -> None:
    global _thread_lock
    _thread_lock = _thread.RLock()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_other_threads)
