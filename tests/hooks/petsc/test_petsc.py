"""PETSc and SLEPc on 1, 2 and 4 ranks. Starting MPI is slow, so one launch runs every case in this folder."""

import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

import krylovcond as kc
from krylovcond.diagnosis.remedies import _REMEDIES, remedy
from krylovcond.records import Record, Settings

SCRIPTS = ROOT / "tests" / "hooks" / "petsc"
MODULES = ["ksp_cases", "eps_cases", "control_cases"]
CASES = [
    name for module in MODULES for name in re.findall(r"^def case_(\w+)", (SCRIPTS / f"{module}.py").read_text(), re.M)
]
TIME_LIMIT = 300
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # Shared memory or loopback only.
    "UCX_TLS": "self,sm",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
    "OMPI_MCA_btl": "self,vader",
    # There may be more ranks than cores, so a rank that waits must give way.
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "MPIEXEC_TIMEOUT": str(TIME_LIMIT),  # mpiexec ends its own ranks
}


def launch(ranks, *arguments, folder):
    mpiexec = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    missing = [name for name in ("mpi4py", "petsc4py", "slepc4py") if importlib.util.find_spec(name) is None]
    if missing or mpiexec is None:
        required = os.environ.get("KRYLOVCOND_REQUIRE_PETSC") == "1"
        (pytest.fail if required else pytest.skip)(f"PETSc's tests need {', '.join(missing or ['mpiexec'])}")
    path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    words = [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", *map(str, arguments)]
    environment = {**os.environ, **ENVIRONMENT, "PYTHONPATH": path}
    return subprocess.run(words, capture_output=True, text=True, timeout=TIME_LIMIT + 30, env=environment, cwd=folder)


@pytest.fixture(scope="module", params=[1, 2, 4], ids="{} ranks".format)
def job(request, tmp_path_factory):
    results = tmp_path_factory.mktemp("petsc") / "results"
    results.touch()
    process = launch(request.param, SCRIPTS / "run_cases.py", results, *MODULES, folder=results.parent)
    return process, {line["case"]: line["failures"] for line in map(json.loads, results.read_text().splitlines())}


@pytest.mark.parametrize("case", CASES)
def test_case(job, case):
    process, failures = job
    assert f"case_{case}" in failures, f"the job ended before this case did:\n{process.stderr[-3000:]}"
    assert not failures[f"case_{case}"], "\n".join(failures[f"case_{case}"])


def test_the_job_exits_cleanly(job):
    process, _ = job
    assert process.returncode == 0, process.stderr[-3000:]
    assert "Exception ignored" not in process.stderr
    assert "PETSC ERROR" not in process.stderr


def test_the_example_finds_a_fault_and_cures_it(tmp_path):
    process = launch(2, ROOT / "examples" / "petsc" / "gmres_loses_orthogonality.py", folder=tmp_path)
    assert process.returncode == 0, process.stderr
    before, after = process.stdout.split("With the remedy")
    assert "not converged" in before
    assert "-ksp_gmres_cgs_refinement_type refine_always" in before
    assert after.startswith(": converged")


def test_the_code_in_the_docs_runs(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "petsc.md").read_text(), re.S)
    (tmp_path / "page.py").write_text("\n".join(blocks))
    process = launch(2, "page.py", folder=tmp_path)
    assert process.returncode == 0, process.stderr
    (trace,) = kc.load(tmp_path / "run.jsonl")
    assert (trace.solver, trace.outcome, trace.findings) == ("eps.krylovschur", "converged", [])
    assert process.stdout.count("stopped at step 5") == 1


def test_the_benchmark_runs(tmp_path):
    process = launch(1, ROOT / "benchmarks" / "petsc_overhead.py", "--side", 20, "--pairs", 1, folder=tmp_path)
    assert process.returncode == 0, process.stderr
    assert all(name in process.stdout for name in ("Krylov-Schur", "CG", "GMRES"))


def test_a_wrong_argument_is_refused_without_starting_mpi():
    script = """
import sys, pytest, krylovcond
with pytest.raises(TypeError, match="KSP or a slepc4py EPS, got list"):
    krylovcond.Monitor().attach([])
assert not {"mpi4py", "petsc4py", "slepc4py"} & set(sys.modules)
"""
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert process.returncode == 0, process.stderr


ONLY_FOR = {
    "near_pole": "eps",
    "far_pole": "eps",
    "null_start": "eps",
    "ghosts": "eps",
    "indefinite_operator": "ksp",
    "false_convergence": "ksp",
}


@pytest.mark.parametrize("solver", ["ksp.cg", "ksp.gmres", "ksp.fgmres", "eps.krylovschur", "eps.lanczos"])
def test_every_remedy_names_options_with_the_solvers_prefix(solver):
    record = Record(
        "arnoldi", "linear" if solver.startswith("ksp") else "eigen", solver, settings=Settings(prefix="my_")
    )
    for cause in _REMEDIES:
        if solver.startswith(ONLY_FOR.get(cause, "")):
            options = re.findall(r"(?<= -)\w+", remedy(cause, record))
            assert options, cause
            assert all(option.startswith("my_") for option in options)
