"""The gate and its baselines, on projects that are edited and moved as real ones are."""

import json
import os
import runpy
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse.linalg import bicgstab, cg, eigsh, gmres

import krylovcond as kc
from krylovcond.cli import main
from krylovcond.methods import gallery
from krylovcond.recording import history
from krylovcond.recording.scope import scope
from krylovcond.testing import assert_no_faults

pytestmark = pytest.mark.slow

PRELUDE = """
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, minres
from krylovcond.methods import gallery

def poisson(side=12, **options):
    return [cg(gallery.laplacian(side, side + 1), np.arange(side * (side + 1.0)), **options) for _ in range(1)]

class Flow:
    def step(self):
        minres(gallery.grcar(), np.ones(100), maxiter=9)

def heat():
    A = sparse.eye_array(50) + 1e-4 * sparse.csr_array(gallery.laplacian(50))
    x = 300 + np.sin(np.arange(50.0))
    for _ in range(30):
        x, _ = cg(A, x, x, rtol=1e-3)
"""


@pytest.fixture
def job(tmp_path):
    """Run these lines as a file of a project, and return the trace."""

    def run(lines, project="project", **options):
        script = tmp_path / project / "sim" / "job.py"
        script.parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / project / "pyproject.toml").touch()
        script.write_text(lines if PRELUDE in lines else PRELUDE + lines)
        with kc.watch(stream=tmp_path / "trace", **options):
            runpy.run_path(str(script))
        return tmp_path / "trace"

    return run


@pytest.fixture
def report(capsys):
    def run(*words):
        status, printed = main(["report", *map(str, words)]), capsys.readouterr()
        return status, " ".join((printed.out + printed.err).split())

    return run


@pytest.fixture
def baseline(tmp_path):
    return tmp_path / "baseline.txt"


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ("Flow().step()", "sim/job.py::Flow.step minres error not_hermitian"),
        ("poisson(maxiter=3)", "sim/job.py::poisson cg warning not_converged"),
        ("heat()", "sim/job.py::heat cg warning frozen_solution"),
        ("import warnings; warnings.simplefilter('ignore'); sparse.linalg.eigsh(np.eye(2), 2)", "not_measured"),
        ("", "holds no run"),
    ],
)
def test_strict_fails_on(job, report, lines, said):
    trace = job(lines)
    status, text = report(trace, "--strict")
    assert (status, said in text, report(trace)[0]) == (1, True, 0)


def test_strict_passes_sound_solves_however_little_they_show(report, tmp_path):
    A, b = gallery.laplacian(6, 7), np.arange(42.0)
    with kc.watch(stream=tmp_path / "trace") as monitor:
        cg(A, b), cg(A, 0 * b), bicgstab(A, b), bicgstab(A, 0 * b), gmres(A, b), eigsh(A, 2, v0=b)
    status, text = report(tmp_path / "trace", "--strict")
    assert (status, text.endswith("Passed the gate: no fault in 6 runs.")) == (0, True)
    assert_no_faults(monitor, strict=True)


def test_a_gap_fails_until_it_is_accepted(job, report, baseline):
    trace = job("poisson()")
    lines = [json.loads(line) for line in trace.read_text().splitlines()]
    note = {"code": "not_monitored", "severity": "info", "step": 0, "message": "Steps were missed.", "remedy": ""}
    changes = {"run": {"unmonitored": "Steps were missed."}, "end": {"findings": [note]}}
    trace.write_text("".join(json.dumps(line | changes.get(line.get("kind"), {})) + "\n" for line in lines))
    with pytest.raises(AssertionError, match=r"^partly_seen"):
        assert_no_faults(kc.load(trace), strict=True)
    statuses = [
        report(trace, *flags)[0] for flags in (["--strict"], ["--write-baseline", baseline], ["--baseline", baseline])
    ]
    assert statuses == [1, 0, 0]
    assert "poisson cg warning partly_seen" in baseline.read_text()


@pytest.mark.parametrize("lost", [1, 5])
def test_an_unfinished_trace_fails_and_writes_no_baseline(job, report, baseline, lost):
    trace = job("poisson()")
    report(trace, "--write-baseline", baseline)
    before = baseline.read_bytes()
    trace.write_text("".join(trace.read_text().splitlines(keepends=True)[:-lost]))
    for flags in (["--strict"], ["--baseline", baseline], ["--write-baseline", baseline]):
        status, text = report(trace, *flags)
        assert (status, "The trace is unfinished" in text) == (1, True)
    assert baseline.read_bytes() == before


def test_runs_that_a_trace_only_counts_are_a_gap(job, report):
    with open(trace := job("poisson()"), "a") as file:
        print('{"kind":"dropped","origin":null,"call_site":"a.py:1","name":"cg","count":7}', file=file)
    status, text = report(trace, "--strict")
    assert (status, "Nothing is known of 7 runs" in text) == (1, True)


def test_the_memory_bound_neither_makes_a_gap_nor_hides_a_fault(job, report, monkeypatch):
    monkeypatch.setattr(history, "_BUDGETS", dict.fromkeys(history._BUDGETS, 1))
    noted = "for _ in range(3): cg(gallery.laplacian(150), np.eye(150)[0], rtol=1e-12)\n"  # it ends in a breakdown
    status, text = report(job(noted), "--strict")
    assert (status, "memory bound kept" in text) == (0, True)
    assert report(job("for limit in (3, 4, 99, 99, 99): poisson(maxiter=limit)"), "--strict")[0] == 1


@pytest.mark.parametrize("bad", [200, 201])
def test_a_sampled_job_fails_on_a_solve_that_was_passed_over_and_shares_a_baseline(job, report, baseline, bad):
    lines = f"for solve in range(300): poisson(5, maxiter=2 if solve == {bad} else 99)"
    status, text = report(job(lines, sample=True), "--strict")
    assert (status, "the gate: 1 fault. Sampling watched" in text, "warning not_converged" in text) == (1, True, True)
    report(job("poisson(5); poisson(5); poisson(5, maxiter=2)"), "--write-baseline", baseline)
    assert report(job(lines, sample=True), "--baseline", baseline)[0] == 0
    assert report(job(lines.replace("(5", "(14"), sample=True), "--baseline", baseline)[0] == 1


def test_sampling_is_no_gap_and_does_not_hide_a_frozen_site(job, report):
    assert report(job("for _ in range(99): poisson(5)", sample=True), "--strict")[0] == 0
    status, text = report(job("for _ in range(9): heat()", sample=True), "--strict")
    assert (status, "heat cg warning frozen_solution" in text) == (1, True)


def test_a_baseline_survives_edits_and_moves_and_fails_on_what_is_new(job, report, baseline):
    assert report(job("Flow().step(); poisson()"), "--write-baseline", baseline)[0] == 0
    taken = []
    cg(gallery.laplacian(12, 13), np.arange(156.0), callback=taken.append)
    assert baseline.read_text().splitlines()[3:] == [
        "sim/job.py::Flow.step minres error not_hermitian",
        "sim/job.py::Flow.step minres steps 9",
        "sim/job.py::Flow.step minres warning not_converged",
        f"sim/job.py::poisson cg steps {len(taken)}",
    ]
    assert report(job(f"\n\n{PRELUDE}poisson(13); Flow().step()", "moved"), "--baseline", baseline)[0] == 0
    status, text = report(job("Flow().step(); poisson(maxiter=3)"), "--baseline", baseline)
    assert (status, "1 new fault. The baseline accepts 2 faults. sim/job.py::poisson cg warning" in text) == (1, True)
    assert report(job("minres(gallery.grcar(), np.ones(100), maxiter=9)"), "--baseline", baseline)[0] == 1
    status, text = report(job("poisson()"), "--baseline", baseline)
    assert (status, "can leave the baseline: sim/job.py::Flow.step minres error not_hermitian" in text) == (0, True)


def test_a_warning_does_not_accept_an_error(job, report, baseline):
    report(trace := job("Flow().step()"), "--write-baseline", baseline)
    baseline.write_text(baseline.read_text().replace("error", "warning"))
    status, text = report(trace, "--baseline", baseline)
    assert (status, "accepted only as a warning" in text) == (1, True)


def test_steps_may_grow_by_the_factor_in_the_file(job, report, baseline):
    report(job("poisson(12)"), "--write-baseline", baseline)
    status, text = report(trace := job("poisson(28)"), "--baseline", baseline)
    assert (status, "by more than a factor of 1.5" in text) == (1, True)
    baseline.write_text(before := baseline.read_text().replace("1.5", "4"))
    assert report(trace, "--baseline", baseline)[0] == 0
    report(job("poisson(12, rtol=5e-6)"), "--write-baseline", baseline)
    assert baseline.read_text() == before


def test_a_cure_may_take_more_steps_and_a_higher_limit_that_cures_nothing_may_not(job, report, baseline):
    report(job("poisson(maxiter=3)"), "--write-baseline", baseline)
    assert [report(job(f"poisson(maxiter={limit})"), "--baseline", baseline)[0] for limit in (99, 15)] == [0, 1]


def test_a_long_solve_does_not_hide_the_growth_of_a_short_one_in_its_function(job, report, baseline):
    lines = "cg(gallery.laplacian(90), np.eye(90)[0])\ncg(gallery.laplacian({0}), np.eye({0})[0])"
    report(job(lines.format(10)), "--write-baseline", baseline)
    assert "<module> cg steps 90 10\n" in baseline.read_text()
    assert [report(job(lines.format(size)), "--baseline", baseline)[0] for size in (15, 16)] == [0, 1]


def test_traces_with_and_without_the_function_share_a_baseline(job, report, baseline, tmp_path):
    new, old = job("Flow().step()"), tmp_path / "old"
    old.write_text(new.read_text().replace('"scope"', '"unknown"').replace(str(tmp_path), "/elsewhere"))
    for one, other in ((new, old), (old, new)):
        report(one, "--write-baseline", baseline)
        status, text = report(other, "--baseline", baseline)
        assert (status, "No longer seen" in text) == (0, False)


def test_bad_baselines_are_named_and_no_other_file_is_lost(job, report, baseline):
    trace = job("poisson()")
    saved, header = trace.read_bytes(), "krylovcond baseline, version "
    assert report(trace, "--baseline", baseline)[0] == report(trace, "--write-baseline", trace)[0] == 2
    assert trace.read_bytes() == saved
    for text, said in [
        ("", "is not a krylovcond baseline"),
        (f"{header}2\n", "Upgrade krylovcond"),
        (f"{header}1\nsteps may grow by a factor of nan", "at least 1"),
        (f"{header}1\n<<<<<<< HEAD\n", "line 2: damaged"),
    ]:
        baseline.write_text(text)
        status, printed = report(trace, "--baseline", baseline)
        assert (status, said in printed) == (2, True)
    assert report(trace, "--write-baseline", baseline)[0] == 0
    assert report(trace, "--baseline", baseline, "--html", baseline)[0] == 2
    baseline.write_bytes(baseline.read_bytes().replace(b"\n", b"\r\n"))
    assert report(trace, "--baseline", baseline)[0] == 0


def test_a_closed_pipe_does_not_open_the_gate(job):
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "krylovcond", "report", job("Flow().step()"), "--strict"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_a_scope_names_no_machine_and_no_version_of_python():
    assert scope("/any/venv/site-packages/fipy/a.py", "f.<locals>.g.<locals>.<listcomp>") == "fipy/a.py::f.g"
    assert scope("<string>", "<module>") == "<string>::<module>"


def test_the_strict_assertion_fails_on_a_solve_that_stops_at_the_callers_limit(krylov_monitor):
    cg(gallery.laplacian(20, 21), np.ones(420), maxiter=3)
    assert_no_faults(krylov_monitor)
    for options in ({}, {"severity": "error"}, {"ignore": "stagnation"}):
        with pytest.raises(AssertionError, match=r"(?s)^not_converged in 1 of 1 run.*caller's iteration limit"):
            assert_no_faults(krylov_monitor, strict=True, **options)
    for code in ("not_converged", "out_of_iterations"):
        assert_no_faults(krylov_monitor, strict=True, ignore=code)


TESTS = """
import pytest
from krylovcond.methods import lanczos

@pytest.mark.parametrize("side", [6, 20, 8, 7])
def test_poisson(side):
    poisson(side)

def test_heat():
    heat()

def test_loop(krylov_monitor):
    lanczos(gallery.strakos(), np.ones(48), 25, monitor=krylov_monitor)
"""


def test_a_suite_has_one_baseline_with_workers_or_without(tmp_path, baseline):
    pytest.importorskip("xdist")
    (tests := tmp_path / "tests").mkdir()
    (tmp_path / "pytest.ini").touch()

    def run(*options, more="", cwd=tmp_path):
        (tests / "test_theirs.py").write_text(PRELUDE + TESTS + more)
        done = subprocess.run([sys.executable, "-m", "pytest", "-q", *options], cwd=cwd, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr

    use, write = f"--krylovcond-baseline={baseline.name}", f"--krylovcond-write-baseline={baseline.name}"
    assert run(use)[0] == pytest.ExitCode.USAGE_ERROR
    status, text = run("--krylovcond-strict")
    assert (status, "6 passed" in text, "FAILED the gate" in text) == (1, True, True)
    assert run(use, write, "-n2")[0] == 0
    written = baseline.read_text()
    assert "tests/test_theirs.py::heat cg warning frozen_solution\n" in written
    assert "tests/test_theirs.py::test_loop lanczos warning orthogonality_lost\n" in written
    assert run(use, "-k", "not 6 and not 7", cwd=tests)[0] == 0
    assert run(write, "-x", more="def test_heat(): assert False")[0] == 1
    assert baseline.read_text() == written
    status, text = run(use, more="def test_new(): Flow().step(); poisson(50)")
    assert (status, "2 new faults; more steps at 1 call site" in text) == (1, True)
