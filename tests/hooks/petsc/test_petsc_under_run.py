"""MPI jobs under `krylovcond run`, and ranks that stream to one path."""

from collections import Counter

import pytest
from mpi_launch import launch

import krylovcond as kc

RUN = ("-m", "krylovcond", "run")
PROBLEM = """
import numpy as np
from mpi4py import MPI  # some builds of PETSc find their MPI library only after this
from petsc4py import PETSc
rank = PETSc.COMM_WORLD.getRank()

def laplacian(size, comm=PETSc.COMM_WORLD):
    A = PETSc.Mat().createAIJ([size, size], nnz=3, comm=comm)
    for row in range(*A.getOwnershipRange()):
        for column in range(max(row - 1, 0), min(row + 2, size)):
            A[row, column] = 2.0 if row == column else -1.0
    A.assemble()
    return A

def linear(A, kind, preconditioner="none"):
    ksp = PETSc.KSP().create(A.getComm())
    ksp.setOperators(A), ksp.setType(kind), ksp.getPC().setType(preconditioner)
    ksp.setUp()
    x, b = A.createVecs()
    b.set(1.0)
    return ksp, lambda: (ksp.solve(b, x), x.norm())[1]
"""
JOB = """
from slepc4py import SLEPc
from scipy.sparse.linalg import cg
import krylovcond as kc
norms = [linear(laplacian(40), "cg", "bjacobi")[1]()]
ksp, solve = linear(laplacian(41), "gmres")
with kc.Monitor().attach(ksp) as monitor:
    norms.append(solve())
eps = SLEPc.EPS().create()
eps.setOperators(laplacian(42)), eps.setProblemType(SLEPc.EPS.ProblemType.HEP), eps.solve()
linear(laplacian(20 + rank, PETSc.COMM_SELF), "cg")[1]()
cg(np.eye(10 + rank), np.ones(10 + rank))
if rank == 0:
    print(norms, eps.getEigenvalue(0), len(monitor.traces))
"""


@pytest.fixture
def job(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))

    def start(ranks, script, *runner):
        (tmp_path / "script.py").write_text(script)
        done = launch(ranks, "script.py", folder=tmp_path, runner=runner)
        assert list(tmp_path.rglob("*krylovcond-*")) == []
        return done

    return start


def summary(done):
    _, text = done.stderr.split("\nkrylovcond summary\n")
    return " ".join(text.split())


@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_one_summary_and_each_solve_once(job, ranks, tmp_path):
    (tmp_path / "trace").write_text("of an earlier job")
    done = job(ranks, PROBLEM + JOB, *RUN, "-o", "trace", "--html", "page")
    assert done.returncode == 0, done.stderr
    shared = [("ksp.cg", 40, 0), ("ksp.gmres", 41, 0), ("eps.krylovschur", 42, 0)]
    own = [(name, size + rank, rank) for name, size in (("ksp.cg", 20), ("cg", 10)) for rank in range(ranks)]
    traces = kc.load(tmp_path / "trace")
    assert sorted((trace.solver, trace.size, trace.rank) for trace in traces) == sorted(shared + own)
    assert {trace.outcome for trace in traces} == {"converged"}
    assert f"No fault seen in {len(traces)} runs" in summary(done)
    assert f"{len(traces)} runs" in (tmp_path / "page").read_text("utf-8")
    if ranks == 2:
        assert done.stdout == job(ranks, PROBLEM + JOB).stdout != ""


@pytest.mark.parametrize("start", ["import petsc4py; petsc4py.init(['-a'])", "import slepc4py; slepc4py.init(['-a'])"])
def test_petsc_is_watched_however_it_is_started(job, start):
    ending = "assert PETSc.Options().hasName('a'); linear(laplacian(40), 'cg')[1]()"
    done = job(2, "\n".join(["from mpi4py import MPI", start, PROBLEM, ending]), *RUN)
    assert (done.returncode, "size 40" in summary(done)) == (0, True)


def test_a_rank_that_fails_while_the_others_wait_still_gives_a_summary(job):
    script = """
from mpi4py import MPI
from scipy.sparse import eye_array, linalg
if MPI.COMM_WORLD.rank:
    linalg.cg(eye_array(40), [1.0] * 40)
    raise KeyError
MPI.COMM_WORLD.barrier()
"""
    done = job(2, script, *RUN, "-m", "mpi4py")
    assert done.returncode != 0
    assert all(words in summary(done) for words in ("size 40", "1 of 2 ranks"))


def test_ranks_that_never_start_mpi_have_one_summary_too(job):
    assert "No runs were recorded" in summary(job(4, "", *RUN))


def test_every_ranks_monitor_streams_its_block_to_one_path(job, tmp_path):
    script = """
import krylovcond as kc
ksp, solve = linear(laplacian(40), "fgmres", "bjacobi")
monitor = kc.Monitor(stream="trace")
(block,) = ksp.getPC().getBJacobiSubKSP()
block.setType("gmres")
with monitor.attach(block):
    solve()
PETSc.COMM_WORLD.barrier()
kc.Monitor(stream="trace")
if rank == 0:
    print(len(monitor.traces))
"""
    for ranks in (4, 2):  # the second job replaces the first one's file
        done = job(ranks, PROBLEM + script)
        assert done.returncode == 0, done.stderr
        counts = Counter((trace.rank, trace.solver, trace.outcome) for trace in kc.load(tmp_path / "trace"))
        assert counts == {(rank, "ksp.gmres", "converged"): int(done.stdout) for rank in range(ranks)}
