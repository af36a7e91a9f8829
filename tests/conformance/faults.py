"""Where hooks disagree. A listed test must fail, so delete a hook's name here when you cure it."""

from fnmatch import fnmatch

# The reason, a pattern of "check-problem-length", and patterns of hooks.
KNOWN_FAULTS = [
    (
        "a thinned loss is not read at the end of the run, where it is at its worst",
        "last_loss-*",
        "operator_lanczos operator_cg torch_operator callback_cg callback_minres",
    ),
    ("it has no symmetry test", "symmetry-*", "callback_cg callback_minres"),
    (
        "the rounding of a step with a small angle is taken for a lack of symmetry",
        "findings-second_pass-*",
        "observe_window observe_pair operator_lanczos torch_observe_pair torch_operator device_observe_pair",
    ),
]


def known_fault(hook, test):
    """Why this test of this hook fails, or None."""
    for reason, tests, hooks in KNOWN_FAULTS:
        if fnmatch(test, tests) and any(fnmatch(hook, pattern) for pattern in hooks.split()):
            return reason
    return None
