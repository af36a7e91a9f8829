"""Run a Python script or module, and report on every Krylov solver that it or its workers call."""

import errno
import os
import sys
from types import SimpleNamespace

from ..hooks.tapped import split_name
from ..recording.job import job_name
from ..storage.sinks import identity
from .launcher import files, interpreter
from .launcher.plan import NEXT, Plan

TYPE_CHECKING = False
if TYPE_CHECKING:
    import argparse

_FILE_FLAGS = {"-o": "output", "--output": "output", "--html": "html", "--capture": "capture"}


def add_arguments(parser: "argparse.ArgumentParser") -> None:
    from argparse import REMAINDER

    parser.usage = (
        "krylovcond run [--verify] [--sample] [--capture DIR] [--wrap MODULE:FUNCTION]... "
        "[--html FILE] [-o TRACE] SCRIPT|-m MODULE [ARGS ...]"
    )
    parser.add_argument(
        "--verify", action="store_true", help="check answers further, which calls your own operators again"
    )
    parser.add_argument(
        "--sample", action="store_true", help="cost less, by watching fewer of the solves at a busy call site"
    )
    parser.add_argument("--capture", metavar="DIR", help="save the first failing solve of each call site here")
    parser.add_argument(
        "--wrap",
        metavar="MODULE:FUNCTION",
        action="append",
        default=[],
        help="also watch this Lanczos, Arnoldi or Gram-Schmidt function; may be repeated",
    )
    parser.add_argument("--html", metavar="FILE", help="also write the summary as one self-contained page")
    parser.add_argument("-o", "--output", metavar="TRACE", help="write the traces here as the script runs")
    parser.add_argument("-m", dest="module", nargs=REMAINDER, help="run a module, as python -m does")
    parser.add_argument("script", nargs=REMAINDER, help="the script and its arguments")


def read_plain_words(words: list[str]) -> SimpleNamespace | None:
    """Parse the usual forms without argparse, which takes as long to load as Python.

    Return None for any other form and for every error, which leaves them to argparse.
    """
    options = SimpleNamespace(execute=execute, verify=False, html=None, output=None, module=None, script=words)
    options.sample, options.capture = False, None
    options.wrap = []
    while options.script:
        word, *rest = options.script
        if not word.startswith("-"):
            return options
        if word == "--verify":
            options.verify, options.script = True, rest
        elif word == "--sample":
            options.sample, options.script = True, rest
        elif not rest or rest[0].startswith("-"):
            break
        elif word == "-m":
            options.module, options.script = rest, []
            return options
        elif word == "--wrap":
            options.wrap, options.script = [*options.wrap, rest[0]], rest[1:]
        elif word in _FILE_FLAGS:
            setattr(options, _FILE_FLAGS[word], rest[0])
            options.script = rest[1:]
        else:
            break
    return None


def execute(options: "argparse.Namespace") -> int:
    is_module = options.module is not None
    command = [*options.module, *options.script] if is_module else options.script
    if command[:1] == ["--"]:
        command = command[1:]
    if not command:
        raise ValueError("run needs a script, or -m and a module")
    target = command[0]
    _check_files(_module_file(target) if is_module else target, options.output, options.html)

    for name in options.wrap:
        split_name(name)

    plan = Plan()
    plan.wrap = " ".join(dict.fromkeys(options.wrap))
    plan.prefix, plan.leader, plan.stderr = sys.prefix, NEXT, identity(2) or ""
    plan.title, plan.verify = os.path.basename(target), "1" * options.verify
    plan.sample = "1" * options.sample
    plan.html = "" if options.html is None else os.path.abspath(options.html)
    if options.capture is not None:
        from ..storage.case_names import job_mark, prepare_folder

        plan.capture, plan.mark = prepare_folder(options.capture), job_mark(job_name())
    files.prepare(plan, options.output or None)
    lead = ["-m"] if is_module else ["--"] * target.startswith("-")
    return interpreter.start([*lead, *command], plan, replace_process=options.owns_process)


def _module_file(name: str) -> str | None:
    """The file of the module, or of its top package. Looking further would import the package."""
    from importlib.util import find_spec

    path = sys.path[:]
    if not sys.flags.safe_path:
        sys.path[:1] = [os.getcwd()]
    try:
        spec = find_spec(name.partition(".")[0])
    finally:
        sys.path[:] = path
    if spec is None:
        raise ValueError(f"no module named {name!a}")
    return spec.origin if spec.has_location and os.path.exists(spec.origin or "") else None


def _check_files(script: str | None, output: str | None, html: str | None) -> None:
    """Refuse a missing script or an unusable output now, and not after hours of work."""
    if script is not None:
        os.stat(script)
    for flag, path, other, name in (
        ("-o", output, script, "script"),
        ("--html", html, script, "script"),
        ("--html", html, output, "trace"),
    ):
        if path and other and _same_file(path, other):
            raise ValueError(f"{flag} {path!a} would overwrite the {name}")
    if html is not None:
        place = html if os.path.exists(html) else os.path.dirname(html) or os.curdir
        if os.path.isdir(html) or not os.path.basename(html):
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), html)
        if not os.access(place, os.W_OK):
            code = errno.EACCES if os.path.exists(place) else errno.ENOENT
            raise OSError(code, os.strerror(code), html)


def _same_file(one: str, other: str) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other) and os.path.isfile(one)
    return os.path.realpath(one) == os.path.realpath(other)
