"""How much longer a script that imports no solver takes under `krylovcond run`, from start to exit."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pairs import summarize

# What an installer writes as the `krylovcond` command.
COMMAND = "import re, sys\nfrom krylovcond.cli import main\nsys.exit(main())"


def milliseconds(words, folder, clock):
    # Cached bytecode, as an installed package has.
    environment = {**os.environ, "PYTHONPYCACHEPREFIX": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": ""}
    start = clock()
    subprocess.run([sys.executable, *words], cwd=folder, env=environment, check=True, stderr=subprocess.DEVNULL)
    return 1000 * (clock() - start)


def processor_time():
    import resource

    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=40)
    parser.add_argument("--cpu", action="store_true", help="count processor time, for a busy machine")
    options = parser.parse_args()
    clock = processor_time if options.cpu else time.perf_counter
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "empty.py").write_text("")
        (folder / "command.py").write_text(COMMAND)
        for name, words in {
            "krylovcond run": ["command.py", "run"],
            "krylovcond run -o": ["command.py", "run", "-o", "trace.jsonl"],
            "python -m krylovcond run": ["-m", "krylovcond", "run"],
        }.items():
            pairs = [
                [milliseconds([*lead, "empty.py"], folder, clock) for lead in ([], words)]
                for _ in range(options.pairs + 1)
            ][1:]
            plain, extra = summarize([a for a, _ in pairs]), summarize([b - a for a, b in pairs])
            print(f"{name:26} {extra} ms more than Python's {plain.median:.1f} ms")


if __name__ == "__main__":
    main()
