"""What needs a process of its own: the order of imports, the first use of a tap, and the end of PETSc."""

import pytest
from mpi_launch import launch

import krylovcond as kc

PROLOGUE = """
import ctypes, glob, sys
for path in glob.glob(f"{sys.prefix}/lib/libmpi.so.*"):  # as mpi4py would, for a PETSc that expects it
    ctypes.CDLL(path, ctypes.RTLD_GLOBAL)
import petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc
import krylovcond as kc

A = PETSc.Mat().createAIJ((40, 40), nnz=1)
for row in range(*A.getOwnershipRange()):
    A[row, row] = 1.1**row
A.assemble()

def solve(kind):
    ksp, (x, b) = PETSc.KSP().create(), A.createVecs()
    ksp.setOperators(A), ksp.setType(kind), ksp.getPC().setType("none")
    b.setRandom()
    ksp.solve(b, x)
    PETSc.Sys.Print(ksp.its, x.norm().hex())

def eigensolve():
    from slepc4py import SLEPc
    eps = SLEPc.EPS().create()
    eps.setOperators(A), eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.solve()
    PETSc.Sys.Print(eps.getEigenvalue(0))
"""


def run(folder, ranks, program, *options):
    (folder / "program.py").write_text(PROLOGUE + program)
    process = launch(ranks, "program.py", *options, folder=folder, runner=())
    assert process.returncode == 0, process.stderr
    assert "Exception ignored" not in process.stderr
    return process.stdout


def test_slepc_may_come_later_and_petsc_may_end_in_the_block(tmp_path):
    program = """
assert not {"mpi4py.MPI", "slepc4py.SLEPc"} & set(sys.modules)
with kc.watch(petsc=True) as monitor:
    solve("cg"), eigensolve()
    PETSc._finalize()
monitor.save("run.jsonl")
"""
    run(tmp_path, 2, program)
    found = [(trace.solver, trace.outcome, len(trace) > 5) for trace in kc.load(tmp_path / "run.jsonl")]
    assert found == [("ksp.cg", "converged", True), ("eps.krylovschur", "converged", True)]


def test_a_block_that_is_never_left_lets_the_process_end(tmp_path):
    program = """
from krylovcond.hooks.petsc import watching_all
block = watching_all(kc.Monitor()._observer)
block.__enter__()
solve("cg")
"""
    run(tmp_path, 1, program, "-log_view", ":log.txt")


def test_without_mpi4py_two_ranks_get_a_note(tmp_path):
    program = """
sys.modules["mpi4py"] = None
with kc.watch(petsc=True) as monitor:
    solve("cg")
PETSc.Sys.Print(*monitor.findings)
"""
    assert "needs mpi4py" in run(tmp_path, 2, program)


def test_the_trials_show_in_no_output_count_or_random_number(tmp_path):
    program = """
import contextlib
PETSc.Log.begin()
with kc.watch(petsc=True, verify=False) if watched else contextlib.nullcontext():
    solve("cg"), solve("gmres"), eigensolve(), solve("cg")
for name in ("KSPSolve", "EPSSolve", "MatMult", "VecNorm", "MatAssemblyEnd"):
    PETSc.Sys.Print([PETSc.Log.Event(name).getPerfInfo()[key] for key in ("count", "flops")])
PETSc.Sys.Print(PETSc.Log.getFlops())
"""
    options = ("-mat_view", "::ascii_info", "-eps_converged_reason", "-eps_view_pre", "::ascii_info")
    plain, watched = (run(tmp_path, 1, f"watched = {on}{program}", *options) for on in (False, True))
    assert watched == plain


def test_a_tap_that_misreads_the_solver_on_one_rank_is_withdrawn_on_all(tmp_path):
    program = """
from krylovcond.hooks.petsc.binding.library import Coefficients
if PETSc.COMM_WORLD.rank == 1:  # as if SLEPc had moved its coefficients
    Coefficients.of = lambda self, column, of=Coefficients.of: of(self, column)[::-1].copy()
with kc.watch(petsc=True) as monitor:
    eigensolve(), solve("cg")
eigen, linear = monitor.traces
assert (len(eigen), [finding.code for finding in eigen.findings]) == (0, ["not_monitored"])
assert "trial" in eigen.findings[0].message and eigen.outcome == "converged" and len(linear) > 5
"""
    run(tmp_path, 2, program)


def test_watch_refuses_to_start_petsc_itself():
    with pytest.raises(RuntimeError, match="from petsc4py import PETSc"), kc.watch(petsc=True):
        pass
    with pytest.raises(TypeError, match="petsc must be"), kc.watch(petsc="yes"):
        pass
