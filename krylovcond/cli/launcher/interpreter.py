"""Hand the process over to the real interpreter."""

import os
import sys

from .plan import Plan

_STARTUP = os.path.join(os.path.dirname(os.path.abspath(__file__)), "startup")


def start(command: list[str], plan: Plan, *, replace_process: bool) -> int:
    """Run the command in the real interpreter.

    With ``replace_process``, nothing is left in between to relay signals, the exit status or MPI's descriptors.
    """
    words, environment = [sys.executable, *_options(), *command], _environment(plan)
    for stream in (sys.stdout, sys.stderr):
        if stream is not None:
            stream.flush()
    if plan.pipe:
        os.set_inheritable(int(plan.pipe), True)
    if replace_process and os.name == "posix":
        os.execve(sys.executable, words, environment)
    return _start_as_child(words, environment, plan)


def _start_as_child(words: list[str], environment: dict[str, str], plan: Plan) -> int:
    import subprocess

    with subprocess.Popen(words, env=environment, close_fds=False) as child:
        if plan.pipe:
            os.close(int(plan.pipe))
        while True:
            try:
                status = child.wait()
            except KeyboardInterrupt:  # the child got the signal too, and decides what to do
                continue
            return status if status >= 0 else 128 - status


def _options() -> list[str]:
    """This interpreter's options, as in ``python -O -m krylovcond run``, except any that would disable the hook."""
    options, words = ["-s", "-P"] * sys.flags.isolated, iter(sys.orig_argv[1:])
    for word in words:
        if word == "--check-hash-based-pycs":
            options += [word, next(words)]
            continue
        if not word.startswith("-") or word in ("-", "--"):
            break
        for place, letter in enumerate(word[1:], start=2):
            if letter in "cm":
                return options
            if letter in "WX":
                options += [f"-{letter}", word[place:] or next(words)]
                break
            if letter not in "EISx":
                options.append(f"-{letter}")
    return options


def _environment(plan: Plan) -> dict[str, str]:
    ignored = ("PYTHON",) * sys.flags.ignore_environment
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ignored)}
    # In the C locale Python turns to UTF-8 and sets LC_CTYPE, which would stop the next Python from doing so.
    if sys.flags.utf8_mode and "utf8" not in sys._xoptions and not environment.get("PYTHONUTF8"):
        environment.pop("LC_CTYPE", None)
    path = os.pathsep.join(filter(None, [_STARTUP, environment.get("PYTHONPATH")]))
    return environment | plan.variables() | {"PYTHONPATH": path}
