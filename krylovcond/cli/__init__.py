"""The command line. Its flags are public; this module is not."""

import argparse
import sys
from collections.abc import Sequence

from .. import __version__
from ..report.words import inert
from . import check, demo, report, run

BAD_INPUT = 2


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="krylovcond",
        description="Watch the conditioning and orthogonality of Krylov solvers.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"krylovcond {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (demo, check, run, report):
        name = command.__name__.rpartition(".")[2]
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
        command.add_arguments(subparser)
        subparser.set_defaults(execute=command.execute)
    options = parser.parse_args(arguments)
    try:
        status: int = options.execute(options)
    except BrokenPipeError:
        sys.stdout = None  # or Python would try to flush it again at exit
        return 0
    except (OSError, ValueError, MemoryError, ImportError) as error:
        named = isinstance(error, OSError) and error.filename is not None
        message = f"{error.filename!a}: {error.strerror}" if named else str(error) or "out of memory"  # type: ignore[union-attr]
        print(f"krylovcond: error: {inert(' '.join(message.splitlines()))}", file=sys.stderr)
        return BAD_INPUT
    return status
