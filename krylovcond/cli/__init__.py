"""The command line. Its flags are public; this module is not."""

import sys

from .. import __version__

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any, NoReturn

BAD_INPUT = 2
_COMMANDS = ("demo", "check", "run", "report")


def main(arguments: "Sequence[str] | None" = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    options = _read(words)
    options.owns_process = arguments is None
    try:
        status: int = options.execute(options)
    except BrokenPipeError:
        sys.stdout = None  # or Python would try to flush it again at exit
        return 0
    except (OSError, ValueError, MemoryError, ImportError) as error:
        from ..records.text import inert

        named = isinstance(error, OSError) and error.filename is not None
        message = f"{error.filename!a}: {error.strerror}" if named else str(error) or "out of memory"  # type: ignore[union-attr]
        print(f"krylovcond: error: {inert(' '.join(message.splitlines()))}", file=sys.stderr)
        return BAD_INPUT
    return status


def _read(words: list[str]) -> "Any":
    """Parse the command line, importing only what the command needs.

    Every process under `run` loads this package, so each import here delays the program's start.
    """
    if words[:1] == ["run"]:
        from .run import read_plain_words

        if (options := read_plain_words(words[1:])) is not None:
            return options
    import argparse
    from importlib import import_module

    class Parser(argparse.ArgumentParser):
        def error(self, message: str) -> "NoReturn":
            from ..records.text import inert

            super().error(inert(message))  # it echoes arguments as they are

    parser = Parser(
        prog="krylovcond",
        description="Watch the conditioning and orthogonality of Krylov solvers.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"krylovcond {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in words[:1] if words and words[0] in _COMMANDS else _COMMANDS:
        command = import_module(f".{name}", __name__)
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
        command.add_arguments(subparser)
        subparser.set_defaults(execute=command.execute)
    return parser.parse_args(words)
