"""Write to standard error itself. The program may have pointed `sys.stderr` or its logging at its own output."""

import os
import sys

from ...storage.sinks import identity, write_to_pipe
from .plan import Plan


def say(plan: Plan, text: str) -> None:
    """A child whose standard error the program captures says nothing, since the program may read it."""
    try:
        # Python opens no file as inheritable, so one that merely took the free number is left alone.
        if plan.stderr and (identity(2) == plan.stderr or (plan.leads and os.get_inheritable(2))):
            encoding = getattr(sys.__stderr__, "encoding", None) or "ascii"
            write_to_pipe(2, f"{text}\n".encode(encoding, "backslashreplace"))
    except OSError as error:
        if error.errno is None:  # a signal handler's TimeoutError
            raise
