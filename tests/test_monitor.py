"""Logging, callbacks, wrong calls, and the memory bound."""

import gc
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.sparse import linalg
from support import codes, plain_lanczos, random_array, warnings_logged

import krylovcond as kc
from krylovcond.methods import gallery, lanczos
from krylovcond.recording import history


def test_a_warning_is_visible_with_no_logging_set_up():
    code = "import krylovcond as kc; kc.Monitor().observe_lanczos(1.0, 1e-9)"
    assert "small_angle" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr


def test_a_step_is_logged_at_once_and_repeats_are_folded(caplog):
    monitor = kc.Monitor(orthogonality="off")
    monitor.observe_lanczos(1.0, 1e-9)
    assert len(warnings_logged(caplog)) == 1
    for _ in range(9999):
        monitor.observe_lanczos(1.0, 1e-9)
    lines = warnings_logged(caplog)
    assert (len(lines), {record.name for record in caplog.records}) == (7, {"krylovcond"})
    assert "10000 times so far" in lines[-1]
    (found,) = monitor.findings
    assert "10000 steps in all" in found.message


def test_the_log_blames_the_basis_when_the_angle_is_wide(caplog):
    kc.Monitor().observe(*gallery.paper_example(alpha=1e-10, beta=1))
    (line,) = warnings_logged(caplog)
    assert "ill_conditioned_basis" in line
    assert "basis is to blame" in line


def test_warn_above_sets_the_threshold_in_solvers_too(caplog):
    with kc.watch(warn_above=2) as monitor:
        linalg.cg(gallery.laplacian(30), random_array(0, 30))
    assert "small_angle" in codes(monitor.trace, "warning")
    assert warnings_logged(caplog)


def test_stop_ends_a_loop_and_keeps_its_steps():
    seen = []

    def on_step(step):
        seen.append(step.number)
        if step.number == 4:
            raise kc.Stop

    monitor = kc.Monitor(on_step)
    with pytest.raises(kc.Stop):
        lanczos(gallery.laplacian(50), np.ones(50), 20, monitor=monitor)
    with pytest.raises(kc.Stop):
        plain_lanczos(monitor.operator(gallery.laplacian(50)), np.ones(50), 20)
    assert seen == [1, 2, 3, 4] * 2
    assert [(len(trace), trace.outcome) for trace in monitor.traces] == [(4, "stopped")] * 2


def test_a_failing_inner_product_does_not_end_the_loop():
    monitor = kc.Monitor(inner=lambda x: 1 / 0)
    assert [monitor.observe(np.eye(3, 1), np.ones(3)).number for _ in range(2)] == [1, 2]
    assert codes(monitor.trace, "warning") == ["not_monitored"]


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda m: kc.Monitor(orthogonality="full"), ValueError, "orthogonality must be one of 'auto'"),
        (lambda m: kc.Monitor(on_step=3), TypeError, "on_step must be a function"),
        (lambda m: kc.Monitor(warn_above="high"), TypeError, "warn_above must be a number"),
        (lambda m: kc.Monitor(warn_above=-1), ValueError, "warn_above must be a positive"),
        (lambda m: kc.Monitor(comm=3), TypeError, "comm must be"),
        (lambda m: m.observe(np.eye(4, 2), np.ones(5)), ValueError, "basis must hold vectors of length 5"),
        (lambda m: m.observe([np.ones(4), np.ones(3)], np.ones(4)), ValueError, "got one of length 3"),
        (lambda m: m.observe(np.eye(4, 2), np.ones((4, 1, 1))), ValueError, "vector must be a vector"),
        (lambda m: m.observe(np.eye(4, 2), np.ones(4), np.ones(3)), ValueError, "result must have the shape"),
        (lambda m: m.observe(np.eye(4, 2), np.ones(4), window=0), ValueError, "window must be"),
        (lambda m: m.observe(np.eye(4, 2), None), TypeError, "vector must hold real or complex"),
        (lambda m: m.observe_lanczos(np.ones(3), 1.0), TypeError, "alpha must be one number"),
        (lambda m: m.observe_lanczos(1.0, "2"), TypeError, "beta must be one number"),
        (lambda m: m.observe_arnoldi([1.0]), ValueError, "column must be one Hessenberg column"),
        (lambda m: m.operator(np.eye(3), "cg"), ValueError, "method must be one of"),
        (lambda m: m.operator("A"), TypeError, "A must be an array"),
        (lambda m: m.operator(np.ones((3, 2))), ValueError, "A must be square"),
        (lambda m: m.orthogonalizer(3), TypeError, "f must be a function"),
        (lambda m: m.run(dtype=int), ValueError, "dtype must be a floating type"),
        (lambda m: m.solver(linalg.spsolve), TypeError, "f must be one of the solvers"),
        (lambda m: m.callback(np.eye(3), np.ones(4)), ValueError, "b must be a vector of length 3"),
        (lambda m: m.callback(np.eye(3), np.ones(3), "qmr"), ValueError, "method must be one of"),
    ],
)
def test_a_wrong_call_raises_at_once_and_records_nothing(call, error, text):
    monitor = kc.Monitor()
    with pytest.raises(error, match=text):
        call(monitor)
    assert (monitor.traces, monitor.trace) == ([], None)


def test_clean_solves_are_dropped_before_those_with_findings(monkeypatch):
    monkeypatch.setattr(history, "_BUDGETS", dict.fromkeys([None, "info", "warning"], 50_000))
    A, b = gallery.laplacian(12), random_array(0, 12)
    with kc.watch() as monitor:
        linalg.minres(np.diag(np.logspace(-8, 0, 100)), np.ones(100))
        for _ in range(100):
            linalg.cg(A, b, maxiter=3)
            linalg.gmres(np.roll(np.eye(12), 1, axis=0), np.eye(12)[0], restart=2, maxiter=3)
    assert "false_convergence" in codes(monitor.traces[0])
    assert 10 < len(monitor.traces) < 40
    assert "100 " in monitor.report()


def test_a_finished_solve_keeps_no_vector_alive():
    A = gallery.laplacian(150, 150)
    b = random_array(0, A.shape[0])

    def solve_all():
        for solver in (linalg.cg, linalg.minres, linalg.gmres, linalg.lgmres, linalg.lsmr):
            solver(A, b, maxiter=2)
        linalg.eigsh(A, 1, tol=0.1)

    with kc.watch() as monitor:
        solve_all()
        gc.disable()
        tracemalloc.start()
        try:
            solve_all()
            held = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
            gc.enable()
    assert len(monitor.traces) == 12
    assert held < 2 * b.nbytes
