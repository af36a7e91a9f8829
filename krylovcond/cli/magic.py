"""The ``%%krylovcond`` cell magic of IPython and Jupyter."""

import argparse
import ast
import os
import shlex
from contextlib import nullcontext
from typing import Any

from IPython.core import magic
from IPython.core.error import UsageError
from IPython.core.magic_arguments import MagicArgumentParser
from IPython.display import display

from ..hooks.watching import watching
from ..monitor import Monitor
from ..recording.checks.allowance import Allowance

_parser: Any = MagicArgumentParser(prog="%%krylovcond")  # type: ignore[no-untyped-call, unused-ignore]
_parser.add_argument("--verify", action="store_true")
_parser.add_argument("-o", "--output", metavar="TRACE")
_parser.add_argument("name", nargs="?")


def register(shell: Any) -> None:
    def krylovcond(line: str, cell: str) -> Any:
        """Watch every solver that the cell calls, and show the report.

        %%krylovcond [--verify] [-o TRACE] [NAME]

        --verify  check each answer, even by applying your operators
        -o TRACE  write the traces to this file as the cell runs
        NAME      keep the Monitor in this variable, where the cell's own loops can use it too
        """
        __tracebackhide__ = True
        options = _options(line)
        statements, last_value = _compiled(shell, cell)
        monitor = _monitor(options)
        monitor._observer.allowance = Allowance()
        if options.name:
            shell.user_ns[options.name] = monitor
        try:
            marking = nullcontext() if monitor._stream is None else monitor._stream.marking_its_end()
            with marking, watching(monitor._observer, all_threads=True):
                exec(statements, shell.user_global_ns, shell.user_ns)
                return last_value and eval(last_value, shell.user_global_ns, shell.user_ns)
        finally:
            display({"text/plain": monitor.report(), "text/html": monitor._repr_html_()}, raw=True)  # type: ignore[no-untyped-call, unused-ignore]

    shell.register_magic_function(magic.output_can_be_silenced(krylovcond), "cell")  # type: ignore[no-untyped-call, unused-ignore]


def _options(line: str) -> argparse.Namespace:
    try:
        options: argparse.Namespace = _parser.parse_args(shlex.split(line, comments=True, posix=os.name == "posix"))
    except ValueError as error:
        raise UsageError(f"%%krylovcond: {error}") from None
    if options.name is not None and not options.name.isidentifier():
        raise UsageError(f"%%krylovcond: {options.name!r} cannot be the name of a variable")
    return options


def _monitor(options: argparse.Namespace) -> Monitor:
    try:
        return Monitor(stream=options.output, verify=options.verify or "auto")
    except OSError as error:
        raise UsageError(f"%%krylovcond: {options.output!r}: {error.strerror}") from None


def _compiled(shell: Any, cell: str) -> tuple[Any, Any]:
    """Compile the cell's statements and its closing expression, if any, under a name that tracebacks can look up."""
    source = shell.transform_cell(cell)
    name = shell.compile.cache(source, shell.execution_count, raw_code=cell)
    tree = shell.transform_ast(shell.compile.ast_parse(source, filename=name))
    last = tree.body.pop().value if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    return shell.compile(tree, name, "exec"), last and shell.compile(ast.Expression(last), name, "eval")
