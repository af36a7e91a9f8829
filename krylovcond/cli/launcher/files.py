"""Prepare the files that the processes of a job share."""

import errno
import os

from ...recording.job import job_name, job_size, ranks_on_this_machine
from ...storage.header import writer_mark
from ...storage.sinks import Pipe, SharedFile, is_pipe
from .plan import Plan


def prepare(plan: Plan, output: str | None) -> None:
    job = job_name()
    if output is not None and not is_pipe(output):
        _announce(plan, SharedFile.begin(output, job))
        plan.output = plan.spool = os.path.realpath(output)
    elif output is not None:
        if os.path.isdir(output):
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), output)
        plan.output = os.path.abspath(output)
        if job is None:  # under MPI, the last rank to end opens it
            _announce(plan, pipe := Pipe.begin(output))
            plan.pipe = str(pipe.descriptor)
    name = f"krylovcond-{os.urandom(8).hex()}" if job is None else f"krylovcond-{job}"
    if job is not None:
        _join_ranks(plan, name)
    if not plan.spool and (spool := _private_file(_temporary_folders(), f"{name}.jsonl")):
        SharedFile.begin(spool, job)
        plan.spool = spool
    if plan.sample and plan.spool:
        plan.counters = _private_file(_temporary_folders(), f"krylovcond-{os.urandom(8).hex()}.counts")


def _announce(plan: Plan, output: SharedFile | Pipe) -> None:
    plan.writer = os.urandom(6).hex()
    try:  # noqa: SIM105
        output.append(lambda anew: [writer_mark("opened", plan.writer)])
    except BrokenPipeError:  # the error is reported when the first run is written
        pass


def _join_ranks(plan: Plan, name: str) -> None:
    """Sign in to the election of the reporting rank.

    Ranks on several machines use the output's folder, since they do not share a temporary one.
    """
    from .rank_election import sign_in

    size, here = job_size(), ranks_on_this_machine()
    if plan.spool and here != size:
        plan.election, plan.ranks = _private_file([os.path.dirname(plan.spool)], f".{name}.ranks"), str(size)
    if not plan.election:
        plan.election, plan.ranks = _private_file(_temporary_folders(), f"{name}.ranks"), str(here or size)
    if plan.election:
        sign_in(plan.election)


def _temporary_folders() -> list[str]:
    """The usual temporary folders. Importing `tempfile` would take a fifth of the launcher's time."""
    return [*filter(None, map(os.environ.get, ("TMPDIR", "TEMP", "TMP"))), "/tmp", "/var/tmp", os.curdir]


def _private_file(folders: list[str], name: str) -> str:
    """Create the file in the first folder that allows it, and return its path, or an empty string if none does.

    The file may have been made by another rank, but not by another user.
    """
    for folder in folders:
        path = os.path.abspath(os.path.join(folder, name))
        try:
            os.close(os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o600))
            if not hasattr(os, "geteuid") or os.stat(path).st_uid == os.geteuid():
                return path
        except OSError:
            pass
    return ""
