"""The assertion helper, and the plugin as another project's pytest loads it."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse.linalg import bicgstab, cg, lobpcg

import krylovcond as kc
from krylovcond.methods import gallery, lanczos
from krylovcond.testing import assert_no_faults

pytestmark = pytest.mark.slow

SUITE = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, pytest
from scipy.sparse.linalg import cg, minres
import krylovcond as kc
from krylovcond.methods import gallery, lanczos

@pytest.fixture(scope="session")
def exact():
    with kc.watch(orthogonality="exact") as monitor:
        yield monitor

def test_no_solver():
    assert True

def test_in_a_thread(caplog):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(minres, gallery.grcar(), np.ones(100), maxiter=9).result()
    assert not caplog.records

def test_own_loop(krylov_monitor):
    lanczos(gallery.strakos(), np.ones(48), 25, monitor=krylov_monitor)

@pytest.mark.parametrize("again", range(2))
def test_quiet_with_own_options(exact, again):
    cg(gallery.laplacian(10, 11), np.arange(110.0))
    assert exact.trace.estimator == "exact"
"""


def run_pytest(directory, source, *options):
    (directory / "test_theirs.py").write_text(source)
    words = [sys.executable, "-m", "pytest", "-q", "-W", "error", *options]
    return subprocess.run(words, cwd=directory, capture_output=True, text=True, timeout=120)


def test_the_plugin_is_inert_unless_asked(tmp_path):
    source = """
import sys
def test_imports():
    assert {name for name in sys.modules if name.startswith(("krylovcond", "numpy", "scipy"))} == {
        "krylovcond", "krylovcond._pytest_plugin", "krylovcond.cure"
    }
"""
    done = run_pytest(tmp_path, source)
    assert done.returncode == 0, done.stdout
    assert "krylovcond" not in done.stdout


def listing(done):
    assert done.returncode == 0, done.stdout
    return done.stdout.partition("= krylovcond =")[2].split("\n", 1)[1]


def test_the_option_lists_the_call_sites_with_faults_and_fails_no_test(tmp_path):
    threaded, own_loop, totals = listing(run_pytest(tmp_path, SUITE, "--krylovcond")).split("\n\n")
    assert threaded.startswith("error not_hermitian")
    assert threaded.endswith("  in test_theirs.py::test_in_a_thread")
    assert own_loop.startswith("warning orthogonality_lost: 1 of 1 lanczos runs at ")
    assert "4 runs watched in 4 tests: 2 tests with warnings or errors\n" in totals


def test_many_tests_share_one_entry_that_quotes_the_worst_run(tmp_path):
    source = """
import numpy as np, pytest
from scipy.sparse.linalg import cg
from krylovcond.methods import gallery

@pytest.mark.parametrize("limit", [30, 20, 4, 10, 25, 500])
def test_solve(limit):
    cg(gallery.laplacian(20, 21), np.arange(420.0), rtol=1e-10, maxiter=limit)
"""
    entry, totals = listing(run_pytest(tmp_path, source, "--krylovcond")).split("\n\n")
    with kc.watch() as monitor:
        cg(gallery.laplacian(20, 21), np.arange(420.0), rtol=1e-10, maxiter=10)
        cg(gallery.laplacian(20, 21), np.arange(420.0), rtol=1e-10, maxiter=4)
    (worst,) = max(monitor.traces, key=lambda trace: trace.residual[-1]).findings
    assert entry.startswith("not converged out_of_iterations: 5 of 6 cg runs at ")
    assert f"{worst.message} Remedy: {worst.remedy}" in " ".join(entry.split())
    assert (entry.count("::test_solve"), "and in 2 more" in entry) == (3, True)
    assert "6 runs watched in 6 tests: 5 runs did not converge\n" in totals


@pytest.mark.parametrize(("option", "missed"), [("--krylovcond", False), ("--krylovcond-verify", True)])
def test_verify_reaches_the_suite_and_the_fixture(tmp_path, option, missed):
    source = f"""
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh, LinearOperator

def solve():
    path = sparse.eye_array(60, k=1) + sparse.eye_array(60, k=-1)
    eigsh(LinearOperator((60, 60), path.dot, dtype=float), 2, which="LA", tol=1e-6, v0=path @ np.ones(60))

def test_plain():
    solve()

def test_with_the_fixture(krylov_monitor):
    solve()
    assert ("missed_eigenvalue" in [finding.code for finding in krylov_monitor.findings]) == {missed}
"""
    text = listing(run_pytest(tmp_path, source, option))
    assert ("missed_eigenvalue: 2 of 2 eigsh runs" in text) == missed
    assert ("pass --krylovcond-verify (2 runs)" in text) != missed


def test_a_fault_in_the_report_does_not_end_the_session(tmp_path):
    source = f"{SUITE}\nimport krylovcond.report.suite\nkrylovcond.report.suite.quotation = None\n"
    assert "could not report on these runs (TypeError" in listing(run_pytest(tmp_path, source, "--krylovcond"))


def test_the_option_says_when_it_saw_nothing(tmp_path):
    assert "No test called a solver" in run_pytest(tmp_path, SUITE, "--krylovcond", "-k", "no_solver").stdout


def test_the_fixture_watches_scipy(krylov_monitor):
    cg(gallery.laplacian(10, 11), np.arange(110.0))
    assert [trace.solver for trace in krylov_monitor.traces] == ["cg"]
    assert_no_faults(krylov_monitor)


@pytest.fixture
def monitor():
    monitor = kc.Monitor()
    for steps in (10, 40):
        lanczos(gallery.strakos(), np.ones(48), steps, monitor=monitor)
    return monitor


def test_a_failure_holds_the_report(monitor):
    assert_no_faults(monitor.traces[0])
    for subject in (monitor, monitor.traces):
        with pytest.raises(AssertionError, match=r"^orthogonality_lost, ghost_eigenvalues in 1 of 2 runs") as failure:
            assert_no_faults(subject)
        assert str(failure.value).endswith(monitor.trace.report())


def test_severity_and_ignore_choose_what_counts(monitor):
    assert_no_faults(monitor, severity="error")
    assert_no_faults(monitor, ignore=["orthogonality_lost", "ghost_eigenvalues"])
    with pytest.raises(AssertionError, match="WARNING: ghost_eigenvalues\n"):
        assert_no_faults(monitor, ignore="orthogonality_lost")
    monitor.solver(cg)(gallery.laplacian(10), np.ones(10))
    assert_no_faults(monitor.trace)
    with pytest.raises(AssertionError, match=r"^breakdown"):
        assert_no_faults(monitor.trace, severity="info")


@pytest.mark.filterwarnings("ignore:The problem size")
def test_a_monitor_that_measured_nothing_does_not_pass():
    monitor = kc.Monitor()
    with pytest.raises(AssertionError, match="nothing was checked"):
        assert_no_faults(monitor)
    monitor.solver(lobpcg)(np.diag([1.0, 2.0, 3.0]), np.eye(3, 1))
    with pytest.raises(AssertionError, match=r"dense\s+solver"):
        assert_no_faults(monitor)
    monitor.solver(bicgstab)(gallery.laplacian(10), np.ones(10))
    assert_no_faults(monitor.trace)


def test_wrong_arguments_are_named(monitor):
    with pytest.raises(TypeError, match="subject must be a Monitor"):
        assert_no_faults(kc.Monitor().trace)
    with pytest.raises(ValueError, match="severity must be one of"):
        assert_no_faults(monitor, severity="warn")
