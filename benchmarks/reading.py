"""Time and peak memory of reading a large Matrix Market file, against scipy.io.mmread.

    python benchmarks/reading.py [--entries N] [--repeats N]

Each reading is a process of its own, as for a user, so the figures include Python and the imports. The last column
leaves those out. Needs a Unix.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

WRITE = """
import sys, numpy as np, scipy.io
from scipy import sparse
path, entries, symmetry = sys.argv[1], int(sys.argv[2]), sys.argv[3]
rng, n = np.random.default_rng(0), entries // 10
rows, columns = rng.integers(0, n, (2, entries))
if symmetry == "symmetric":
    rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
A = sparse.csc_array((rng.standard_normal(entries), (rows, columns)), shape=(n, n))
scipy.io.mmwrite(path, A, symmetry=symmetry)
"""
READ = """
import sys, time
from {} as read
start = time.perf_counter()
read(sys.argv[1])
print(time.perf_counter() - start)
"""
READERS = {"mmread": "scipy.io import mmread", "read_matrix": "krylovcond import read_matrix"}


def measure(reader, path):
    """Seconds on the clock, seconds of CPU, peak megabytes, and seconds in the call."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, "-c", READ.format(reader), path], stdout=subprocess.PIPE) as process:
        call = float(process.stdout.read())
        usage = os.wait4(process.pid, 0)[2]
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak, call


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--entries", type=int, default=4_800_000)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    print("| file | reader | seconds | CPU seconds | peak MB | seconds in the call |\n|---|---|---|---|---|---|")
    for symmetry in ("general", "symmetric"):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "large.mtx")
            # In a process of its own, because a child's peak memory starts from its parent's.
            subprocess.run([sys.executable, "-c", WRITE, path, str(options.entries), symmetry], check=True)
            rounds = [[measure(reader, path) for reader in READERS.values()] for _ in range(options.repeats)]
            file = f"{symmetry}, {path.stat().st_size / 1e6:.0f} MB"
        theirs, ours = ([min(figures) for figures in zip(*runs, strict=True)] for runs in zip(*rounds, strict=True))
        ratios = [our / their for our, their in zip(ours, theirs, strict=True)]
        for name, figures in zip([*READERS, "ratio"], (theirs, ours, ratios), strict=True):
            print(f"| {file} | {name} | " + " | ".join(f"{figure:.3g}" for figure in figures) + " |")


if __name__ == "__main__":
    main()
