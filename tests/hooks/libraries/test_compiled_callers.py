"""torch.compile meets a watched SciPy solver."""

import subprocess
import sys

from support import library

SCRIPT = """
import numpy as np
from scipy.sparse.linalg import cg

import krylovcond as kc

with kc.watch() as monitor:
    import torch

    def solve(b):
        return torch.from_numpy(cg(np.diag([1.0, 2, 4]), (b + 1).numpy())[0])

    x = torch.compile(solve, backend="eager")(torch.ones(3, dtype=torch.float64))
assert np.allclose(x, [2, 1, 0.5]) and len(monitor.trace) == 3
"""


def test_it_runs_and_is_watched_even_if_torch_comes_later():
    library("torch")
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-2000:]
