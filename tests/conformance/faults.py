"""Where hooks disagree. A listed test must fail, so delete a hook's name here when you cure it."""

from fnmatch import fnmatch

# The reason, a pattern of "check-problem-length", and patterns of hooks.
KNOWN_FAULTS = []


def known_fault(hook, test):
    """Why this test of this hook fails, or None."""
    for reason, tests, hooks in KNOWN_FAULTS:
        if fnmatch(test, tests) and any(fnmatch(hook, pattern) for pattern in hooks.split()):
            return reason
    return None
