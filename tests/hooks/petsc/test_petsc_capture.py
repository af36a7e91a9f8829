"""A failing PETSc or SLEPc solve is saved from all ranks, and replays on PETSc."""

import json

import numpy as np
import pytest
from mpi_launch import launch

from krylovcond.cli.petsc_replay import _read
from krylovcond.storage.cases import read_case

JOB = """
import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc
import krylovcond as kc

def tridiagonal(below, above):
    A = PETSc.Mat().createAIJ((60, 60), nnz=3)
    for row in range(*A.getOwnershipRange()):
        for column, value in ((row - 1, below), (row, 2.0), (row + 1, above)):
            if 0 <= column < 60:
                A[row, column] = value
    A.assemble()
    return A

class Shell:
    def mult(self, _, x, y):
        advection.mult(x, y)

def solve(A, kind):
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix("flow_")
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.getPC().setType(kind)
    ksp.setTolerances(rtol=1e-9, max_it=25)
    ksp.setInitialGuessNonzero(True)
    x, b = A.createVecs()
    b.setArray(np.cos(np.arange(*b.getOwnershipRange()) ** 2.0))
    x.set(0.5)
    ksp.solve(b, x)

advection = tridiagonal(-1.3, -0.7)
with kc.watch(petsc=True, capture="assembled") as monitor:
    solve(advection, "jacobi")
    solve(advection, "jacobi")
shell = PETSc.Mat().createPython(advection.getSizes(), Shell())
shell.setUp()
with kc.watch(petsc=True, capture="unverified") as monitor:
    solve(shell, "none")
PETSc.Sys.Print(" ".join(monitor.report().split()))
with kc.watch(petsc=True, capture="shell", verify=True):
    solve(shell, "none")
with kc.watch(petsc=True, capture="eigen") as monitor:
    eps = SLEPc.EPS().create()
    eps.setOperators(tridiagonal(-1.0, -1.0))
    eps.setProblemType(eps.ProblemType.HEP)
    eps.setWhichEigenpairs(eps.Which.SMALLEST_REAL)
    eps.setDimensions(3, 6)
    eps.setTolerances(1e-10, 3)
    eps.solve()
with kc.watch(petsc=True, capture="inverted"):
    eps.getST().setType("sinvert")
    eps.getST().getKSP().getPC().setType("redundant")
    eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
    eps.setTarget(-3.0)
    eps.solve()
PETSc.Sys.Print(monitor.report())
"""


@pytest.fixture(scope="module", params=[1, 2], ids=["one_rank", "two_ranks"])
def job(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("capture")
    (folder / "job.py").write_text(JOB)
    process = launch(request.param, "job.py", folder=folder)
    assert process.returncode == 0, process.stderr
    return folder, process.stdout


def replayed(path):
    (path.parent.parent / "check.py").write_text("from krylovcond.cli import main\nraise SystemExit(main())")
    process = launch(1, "check.py", "check", path, "--json", folder=path.parent.parent)
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout)


@pytest.mark.parametrize("kind", ["assembled", "shell"])
def test_the_operands_of_all_ranks_are_saved(job, kind):
    (path,) = (job[0] / kind).iterdir()
    case = read_case(str(path))
    A, b, x0 = (_read(name, case.operands[name]) for name in ("A", "b", "x0"))
    np.testing.assert_array_equal(A.toarray(), 2 * np.eye(60) - 1.3 * np.eye(60, k=-1) - 0.7 * np.eye(60, k=1))
    np.testing.assert_allclose([b.ravel(), x0.ravel()], [np.cos(np.arange(60) ** 2.0), [0.5] * 60], atol=1e-15)
    assert (case.options["ksp_type"], case.options["ksp_max_it"], case.options["ksp_rtol"]) == ("cg", "25", "1e-09")


def test_a_shell_is_not_applied_without_verify(job):
    assert not list((job[0] / "unverified").iterdir())
    assert "could not be saved: A is an operator" in job[1]


@pytest.mark.parametrize(
    ("kind", "code"),
    [("assembled", "not_hermitian"), ("eigen", "out_of_iterations"), ("inverted", "out_of_iterations")],
)
def test_check_shows_the_same_finding_and_a_cure(job, kind, code):
    assert list((job[0] / kind).iterdir()), job[1]
    output = replayed(*(job[0] / kind).iterdir())
    assert code in output["case"]["codes"]
    assert code in [finding["code"] for finding in output["traces"][0]["findings"]]
    first, *others = output["case"]["trials"]
    assert first["cured"]
    assert not first["direct"]
    assert [trial["cured"] for trial in others if trial["change"] == "the call as given"] == [False]
