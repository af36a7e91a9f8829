"""Deliver a signal at a chosen instruction of the product's code, which a timer would seldom hit."""

import dis
import inspect
import signal
import sys
from pathlib import Path

import krylovcond as kc

_PRODUCT = str(Path(kc.__file__).parent)
_CALLS = {"CALL", "CALL_KW", "CALL_FUNCTION_EX"}


def _visit_signal_points(work, visit):
    """CPython runs a handler as a function begins, after a call, and where a loop jumps back."""

    def enter(frame, *_):
        code, due = frame.f_code, True
        # Closing a generator enters it too, but no handler runs there.
        if not code.co_filename.startswith(_PRODUCT) or code.co_flags & inspect.CO_GENERATOR:
            return None

        def advance(frame, event, _):
            nonlocal due
            name = dis.opname[code.co_code[frame.f_lasti]]
            if event == "opcode" and (due or name == "JUMP_BACKWARD"):
                visit((code, frame.f_lasti))
            if event != "line":
                due = event == "opcode" and name in _CALLS
            return advance

        frame.f_trace, frame.f_trace_opcodes = advance, True
        return advance

    previous = sys.gettrace()
    sys._getframe().f_trace_opcodes = True  # Python 3.12 wants to hear of it before tracing starts
    sys.settrace(enter)
    try:
        work()
    finally:
        sys.settrace(previous)


def signal_points(work):
    points = []
    _visit_signal_points(work, points.append)
    return list(dict.fromkeys(points))


def interrupt_at(point, work):
    _visit_signal_points(work, lambda here: here == point and signal.raise_signal(signal.SIGALRM))
