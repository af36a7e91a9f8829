"""Reports on what only SLEPc does."""

import re

import numpy as np
import pytest
from mpi_launch import launch

from krylovcond.methods import gallery

SCRIPT = """
import sys
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc
import krylovcond as kc
from krylovcond.methods import gallery

S, locked = gallery.laplacian(20, 21), []
eps = SLEPc.EPS().create()
eps.setOperators(PETSc.Mat().createAIJ(S.shape, csr=(S.indptr, S.indices, S.data)))
eps.setProblemType(eps.ProblemType.HEP), eps.setDimensions(5), eps.setWhichEigenpairs(eps.Which.SMALLEST_REAL)
eps.setType(sys.argv[1]), eps.setLanczosReorthogType(eps.LanczosReorthogType.FULL)
eps.setMonitor(lambda _, __, converged, *___: locked.append(converged))
with kc.Monitor().attach(eps) as monitor:
    eps.solve()
assert locked[-2], "no pair was locked"
assert len(monitor.trace.ritz_values()) == eps.getDimensions()[1] - locked[-2] * (sys.argv[1] == "lanczos")
print(monitor.report())
"""


@pytest.mark.parametrize("kind", ["krylovschur", "lanczos"])
def test_locked_pairs_stay_among_the_wanted_values(tmp_path, kind):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = launch(1, "script.py", kind, folder=tmp_path)
    assert done.returncode == 0, done.stderr
    values, estimates = np.array(re.findall(r"^\d .* (\S+) \((\S+)\)$", done.stdout, re.MULTILINE), float).T
    np.testing.assert_allclose(values, np.linalg.eigvalsh(gallery.laplacian(20, 21).toarray())[:5], rtol=1e-5)
    assert estimates.max() <= 1e-8
