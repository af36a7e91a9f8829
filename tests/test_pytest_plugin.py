"""The assertion helper, and the plugin as another project's pytest loads it."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse.linalg import bicgstab, cg

import krylovcond as kc
from krylovcond.methods import gallery, lanczos
from krylovcond.testing import assert_no_faults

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
        "krylovcond", "krylovcond._pytest_plugin"
    }
"""
    done = run_pytest(tmp_path, source)
    assert done.returncode == 0, done.stdout
    assert "krylovcond" not in done.stdout


def test_the_option_lists_the_tests_with_faults_and_fails_none(tmp_path):
    done = run_pytest(tmp_path, SUITE, "--krylovcond")
    assert done.returncode == 0, done.stdout
    summary = done.stdout.partition("= krylovcond =")[2].splitlines()[1:6]
    assert summary[0::2] == [
        "test_theirs.py::test_in_a_thread",
        "test_theirs.py::test_own_loop",
        "4 runs watched in 4 tests: 2 tests with warnings or errors",
    ]
    assert summary[1].startswith("  error not_hermitian")
    assert summary[3].startswith("  warning orthogonality_lost: 1 of 1 lanczos runs at ")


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


def test_a_monitor_that_measured_nothing_does_not_pass():
    monitor = kc.Monitor()
    with pytest.raises(AssertionError, match="nothing was checked"):
        assert_no_faults(monitor)
    monitor.solver(bicgstab)(gallery.laplacian(10), np.ones(10))
    with pytest.raises(AssertionError, match="bicgstab builds no orthogonal basis"):
        assert_no_faults(monitor)


def test_wrong_arguments_are_named(monitor):
    with pytest.raises(TypeError, match="subject must be a Monitor"):
        assert_no_faults(kc.Monitor().trace)
    with pytest.raises(ValueError, match="severity must be one of"):
        assert_no_faults(monitor, severity="warn")
