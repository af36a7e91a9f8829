"""Run a Python script or module, and report on every SciPy solver that it calls."""

import argparse
import importlib.util
import os
import runpy
import sys
import threading
from types import TracebackType

from ..monitor import Monitor
from ..report.terminal import print_report

_INTERRUPTED = 130


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "krylovcond run [-o TRACE] SCRIPT|-m MODULE [ARGS ...]"
    parser.add_argument("-o", "--output", metavar="TRACE", help="write the traces here as the script runs")
    parser.add_argument("-m", dest="module", nargs=argparse.REMAINDER, help="run a module, as python -m does")
    parser.add_argument("script", nargs=argparse.REMAINDER, help="the script and its arguments")


def execute(options: argparse.Namespace) -> int:
    from ..hooks.watching import watching

    is_module = options.module is not None
    command = [*options.module, *options.script] if is_module else options.script
    if command[:1] == ["--"]:
        command = command[1:]
    if not command:
        raise ValueError("run needs a script, or -m and a module")
    target = command[0]
    if not is_module:
        os.stat(target)
        if options.output and os.path.exists(options.output) and os.path.samefile(target, options.output):
            raise ValueError(f"-o {options.output!a} would overwrite the script")
    home = os.getcwd() if is_module else os.path.dirname(os.path.realpath(target))
    sys.argv, sys.path[:1] = command, [home, *sys.path[:1] * sys.flags.safe_path]
    if is_module and importlib.util.find_spec(target.partition(".")[0]) is None:
        raise ValueError(f"no module named {target!a}")

    monitor = Monitor(stream=options.output)
    with watching(monitor._observer, all_threads=True):
        status = _run_as_main(target, is_module)
        for thread in threading.enumerate():  # as Python does before it exits
            if not thread.daemon and thread is not threading.current_thread() and _ends_by_itself(thread):
                thread.join()
    if sys.stdout is not None and not sys.stdout.closed:
        sys.stdout.flush()
    print_report(f"\nkrylovcond summary\n{monitor.report()}", sys.__stderr__ if sys.stderr.closed else sys.stderr)
    return status


def _ends_by_itself(thread: threading.Thread) -> bool:
    """The workers of a pool that was never shut down wait until the interpreter exits."""
    target = getattr(thread, "_target", None)
    modules = (type(thread).__module__, getattr(target, "__module__", None) or "")
    return not any(module.startswith(("concurrent.", "joblib.", "loky.")) for module in modules)


def _run_as_main(target: str, is_module: bool) -> int:
    try:
        if is_module:
            runpy.run_module(target, run_name="__main__", alter_sys=True)
        else:
            runpy.run_path(target, run_name="__main__")
    except SystemExit as exit_request:
        if exit_request.code is None or isinstance(exit_request.code, int):
            return exit_request.code or 0
        print(exit_request.code, file=sys.stderr)
        return 1
    except BaseException as error:
        sys.excepthook(type(error), error.with_traceback(_own_part(error.__traceback__)), error.__traceback__)
        return _INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1
    return 0


def _own_part(traceback: TracebackType | None) -> TracebackType | None:
    while traceback is not None and traceback.tb_frame.f_globals.get("__name__") in (__name__, "runpy"):
        traceback = traceback.tb_next
    return traceback
