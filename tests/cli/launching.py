"""Run a script with and without `krylovcond run`."""

import os
import subprocess
import sys

import pytest

import krylovcond as kc

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs signals, fork or FIFOs")
# The tests tell the solves apart by their sizes.
SOLVE = """
import numpy as np
from scipy.sparse.linalg import cg, minres

def solve(size, callback=None):
    return cg(np.diag(np.arange(1.0, size + 1)), np.ones(size), callback=callback)[1]

def fail():
    minres(np.diag(np.logspace(-8, 0, 100)), np.ones(100))

def dying(x, calls=[]):
    import os
    calls.append(x)
    if len(calls) == 3:
        os.kill(os.getpid(), 9)
"""


def environment(folder, **changes):
    (folder / "temporary").mkdir(exist_ok=True)
    variables = {**os.environ, "TMPDIR": str(folder / "temporary"), "PYTHONUNBUFFERED": None, **changes}
    return {name: value for name, value in variables.items() if value is not None}


def plain(folder, script, *words, python=(), env=None, **options):
    (folder / "script.py").write_text(script)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    words = [sys.executable, *python, *words, "script.py"]
    return subprocess.run(words, text=True, timeout=120, cwd=folder, env=environment(folder, **env or {}), **options)


def run(folder, script, *flags, **options):
    return plain(folder, script, "-m", "krylovcond", "run", *flags, **options)


def solves(path):
    return sorted(trace.size for trace in kc.load(path))


def summary(done):
    _, text = done.stderr.split("\nkrylovcond summary\n")
    return " ".join(text.split())
