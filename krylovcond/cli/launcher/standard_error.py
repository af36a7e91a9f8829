"""Write to standard error itself. The program may have pointed `sys.stderr` or its logging at its own output."""

import os
import sys

from ...storage.sinks import identity, write_to_pipe
from .plan import Plan


def say(plan: Plan, text: str) -> None:
    """Write a line to the job's standard error. A child is silent if the program captures its standard error."""
    try:
        # Python opens no file as inheritable, so a file that merely reused descriptor 2 is left alone.
        if plan.stderr and (identity(2) == plan.stderr or (plan.leads and os.get_inheritable(2))):
            encoding = getattr(sys.__stderr__, "encoding", None) or "ascii"
            write_to_pipe(2, f"{text}\n".encode(encoding, "backslashreplace"))
    except OSError as error:
        if error.errno is None:  # a signal handler's TimeoutError
            raise
