"""PETSc and SLEPc on 1, 2 and 4 ranks. Starting MPI is slow, so one launch runs every case in this folder."""

import json
import re
import subprocess
import sys

import pytest
from mpi_launch import SCRIPTS, launch
from support import ROOT

import krylovcond as kc
from krylovcond.diagnosis.remedies import advise
from krylovcond.diagnosis.remedies.petsc import HINTS
from krylovcond.records import Call, Record

MODULES = [
    "ksp_cases",
    "eps_cases",
    "control_cases",
    "watch_cases",
    "signal_cases",
    "long_cases",
    "answer_cases",
    "option_cases",
    "conformance_cases",
]
CASES = [
    pytest.param(name, id=f"{module}-{name}")
    for module in MODULES
    for name in re.findall(r"^def case_(\w+)", (SCRIPTS / f"{module}.py").read_text(), re.M)
]


@pytest.fixture(scope="module", params=[1, 2, 4], ids=["one_rank", "two_ranks", "four_ranks"])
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
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/how-to/petsc.md").read_text(), re.S)
    (tmp_path / "page.py").write_text("\n".join(blocks))
    process = launch(2, "page.py", folder=tmp_path)
    assert process.returncode == 0, process.stderr
    (trace,) = kc.load(tmp_path / "run.jsonl")
    assert (trace.solver, trace.outcome, trace.findings) == ("eps.krylovschur", "converged", [])
    assert process.stdout.count("stopped at step 5") == 1


def test_the_benchmark_runs(tmp_path):
    process = launch(
        1, ROOT / "benchmarks" / "petsc_overhead.py", "--side", 20, "--pairs", 1, "--seconds", 0, folder=tmp_path
    )
    assert process.returncode == 0, process.stderr
    assert all(name in process.stdout for name in ("Krylov-Schur", "CG", "GMRES"))


def test_the_benchmark_of_shares_runs(tmp_path):
    process = launch(1, ROOT / "benchmarks" / "petsc_shares.py", "--side", 20, "--solves", 1, folder=tmp_path)
    assert process.returncode == 0, process.stderr
    shares = [float(share) for share in re.findall(r"(\S+)%", process.stdout)]
    assert len(shares) == 24
    assert min(shares) > 0


@pytest.mark.slow
def test_a_wrong_argument_is_refused_without_starting_mpi():
    script = """
import sys, pytest, krylovcond
with pytest.raises(TypeError, match="KSP or a slepc4py EPS, got list"):
    krylovcond.Monitor().attach([])
assert not {"mpi4py", "petsc4py", "slepc4py"} & set(sys.modules)
"""
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert process.returncode == 0, process.stderr


@pytest.mark.parametrize("solver", ["ksp.cg", "ksp.gmres", "ksp.bcgs", "eps.krylovschur", "eps.lanczos"])
def test_every_remedy_names_options_with_the_solvers_prefix(solver):
    family = solver.partition(".")[0]
    call = Call(prefix="my_", pc="jacobi", k=2, ncv=10, which="LM", maxiter=10)
    record = Record("arnoldi", "linear" if family == "ksp" else "eigen", solver, size=1000, call=call)
    causes = list(HINTS[family])
    assert len(causes) > 15
    for cause in causes:
        text, retry = advise(cause, record)
        options = re.findall(r"(?<!\S)-([a-z]\w+)", text)
        assert all(option.startswith("my_") for option in options), cause
        assert options or "setInitialSpace" in text, cause
        assert set(retry.options if retry else ()) <= set(options)


def test_the_survey_of_answers_runs(tmp_path):
    process = launch(1, ROOT / "benchmarks" / "petsc_answers.py", "--every", 37, folder=tmp_path)
    assert process.returncode == 0, process.stderr
    assert re.search(r"^\| KSP, right \| [1-9]\d* \| 0 \| 0 \|", process.stdout, re.M)
