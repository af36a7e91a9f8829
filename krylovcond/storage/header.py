"""A trace's first line. The launcher writes one before the program starts, so this imports nothing heavy."""

import os

FORMAT, VERSION = "krylovcond-trace", 2
LONGEST = 4096


def header() -> bytes:
    return f'{{"format":"{FORMAT}","version":{VERSION}}}\n'.encode()


def is_trace(path: str) -> bool:
    """Whether the file begins as a trace does, of any version. A pipe is not read, since that would empty it."""
    start = header().partition(b",")[0]
    try:
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(len(start)) == start
    except OSError:
        pass  # whoever reads the file will say why it cannot be read
    return False


def stream_header(job: str | None, turn: int) -> bytes:
    """A unique header, by which a writer can tell that another has replaced its file.

    ``job`` must need no JSON escapes.
    """
    shared = "" if job is None else f',"job":"{job}","turn":{turn}'
    return header()[:-2] + f',"stream":"{os.urandom(6).hex()}"{shared}}}\n'.encode()


def writer_mark(event: str, writer: str) -> bytes:
    """A header line that says that a job or a block has "opened" or "closed" the file.

    ``writer`` must need no JSON escapes.
    """
    return header()[:-2] + f',"{event}":"{writer}"}}\n'.encode()


def turn_in(first_line: bytes, job: str) -> int:
    """How many times this MPI job has begun the file anew."""
    turn = first_line.partition(f',"job":"{job}","turn":'.encode())[2].removesuffix(b"}\n")
    return int(turn) if turn.isdigit() else 0
