"""Sampling counts every solve, explains every failure, and changes nothing that the program sees."""

import subprocess
import sys
import threading
import traceback

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg
from scipy.sparse.linalg import LinearOperator, cg

import krylovcond as kc
from krylovcond.methods import gallery
from krylovcond.recording.sampling import Schedule
from krylovcond.report.sites import by_site
from krylovcond.storage.reader import read_summary

N = 20
A, B = sparse.csr_array(gallery.laplacian(N) + sparse.eye_array(N)), np.arange(1.0, N + 1)
SKEWED = sparse.csr_array(A + 4 * sparse.eye_array(N, k=1))


def watched_among(count):
    schedule = Schedule()
    return [number for number in range(1, count + 1) if schedule.is_due()]


PASSED_OVER = 14


def opaque(matrix):
    return LinearOperator(matrix.shape, matvec=lambda x: matrix @ x, rmatvec=lambda x: matrix.T @ x, dtype=float)


def sites(monitor):
    return by_site(*monitor._history().summary())


def test_the_schedule_thins_out_and_sees_both_of_two_problems_that_alternate():
    watched = watched_among(100_000)
    assert watched[:10] == list(range(1, 11))
    assert PASSED_OVER not in watched
    assert 50 < len(watched) < 120
    assert (np.diff(watched) % 2 == 1).all()


@pytest.mark.parametrize("name", ["cg", "minres", "gmres", "lgmres", "gcrotmk", "bicgstab", "qmr", "lsqr", "lsmr"])
@pytest.mark.parametrize("kind", ["plain", "opaque"])
@pytest.mark.slow
def test_a_failure_that_was_passed_over_is_explained_and_restores_the_watch(name, kind):
    solver, matrix = getattr(linalg, name), A if kind == "plain" else opaque(A)
    short = {"lsqr": {"iter_lim": 2}, "lgmres": {"maxiter": 1, "inner_m": 2}, "gcrotmk": {"maxiter": 1, "m": 2, "k": 1}}
    short = short.get(name, {"maxiter": 2} | ({"restart": 1} if name == "gmres" else {}))
    calls = [short if number == PASSED_OVER else {} for number in range(1, PASSED_OVER + 6)]
    plain = [solver(matrix, B, **options) for options in calls]
    with kc.watch(sample=True) as monitor:
        results = [solver(matrix, B, **options) for options in calls]
    assert all(np.array_equal(x[0], y[0]) and x[1] == y[1] for x, y in zip(plain, results, strict=True))
    (site,) = sites(monitor)
    assert (site.count, site.series.first_bad) == (len(calls), PASSED_OVER)
    assert sorted(run.solve for run in site.runs) == [*watched_among(PASSED_OVER), *range(PASSED_OVER, len(calls) + 1)]
    failed = monitor.traces[-6]
    assert (failed.outcome, bool(len(failed))) == ("not converged", kind == "plain")
    assert "out_of_iterations" in [finding.code for finding in failed.findings]
    assert not any(f.code == "not_monitored" and f.severity != "info" for f in monitor.findings)


def test_the_operands_of_such_a_failure_are_checked_and_no_callback_runs_twice():
    seen = []
    with kc.watch(sample=True) as monitor:
        for number in range(1, PASSED_OVER + 1):
            seen.clear()
            cg(SKEWED if number == PASSED_OVER else A, B, maxiter=1200, callback=seen.append)
    assert len(seen) == 1200
    assert monitor.trace.findings[0].code == "not_hermitian"
    assert "Step 0" not in monitor.report()


def test_the_advice_for_such_a_failure_works_although_its_steps_are_not_known():
    with kc.watch(sample=True) as monitor:
        for number in range(1, PASSED_OVER + 1):
            cg(opaque(A), B, maxiter=3 if number == PASSED_OVER else 99)
    assert not len(monitor.trace)
    assert cg(A, B, **monitor.trace.findings[0].retry.options)[1] == 0


def test_an_exception_passes_with_its_own_traceback():
    def job():
        for number in range(1, PASSED_OVER + 1):
            linalg.eigsh(
                SKEWED if number == PASSED_OVER else A, k=2, v0=B, maxiter=1 if number == PASSED_OVER else 99, ncv=9
            )

    with pytest.raises(linalg.ArpackNoConvergence) as plain:
        job()
    with kc.watch(sample=True) as monitor, pytest.raises(linalg.ArpackNoConvergence) as sampled:
        job()
    assert traceback.extract_tb(sampled.tb)[1:] == traceback.extract_tb(plain.tb)[1:]
    assert (monitor.trace.outcome, monitor.trace.findings[0].code) == ("not converged", "not_hermitian")
    assert sites(monitor)[0].count == PASSED_OVER


def test_a_call_that_raises_on_a_busy_line_is_recorded_and_keeps_its_traceback():
    def job():
        for number in range(1, PASSED_OVER + 1):
            linalg.minres(A, B, M=np.eye(N) * (-1 if number == PASSED_OVER else 1))

    with pytest.raises(ValueError, match="indefinite") as plain:
        job()
    with kc.watch(sample=True) as monitor, pytest.raises(ValueError, match="indefinite") as sampled:
        job()
    assert traceback.extract_tb(sampled.tb)[1:] == traceback.extract_tb(plain.tb)[1:]
    assert sampled.value.__context__ is None
    assert (monitor.trace.outcome, monitor.trace.findings[0].code) == ("raised", "not_positive_definite")
    assert sites(monitor)[0].series.first_bad == PASSED_OVER


def test_a_busy_line_counts_for_the_blocks_that_are_open_and_for_no_other():
    def job(count):
        for _ in range(count):
            cg(A, B)

    with kc.watch(sample=True) as outer:
        job(60)
        with kc.watch() as inner:
            job(2)
        (other_thread := threading.Thread(target=job, args=(2,))).start()
        other_thread.join()
        job(3)
    job(2)
    assert (sites(outer)[0].count, len(inner.traces)) == (65, 2)


def test_a_capped_preconditioner_is_no_failure_inside_a_solve_that_was_passed_over():
    calls = []
    M = LinearOperator(A.shape, matvec=lambda r: calls.append(1) or cg(A, r, maxiter=3)[0], dtype=float)
    with kc.watch(sample=True) as monitor:
        for _ in range(30):
            linalg.gcrotmk(A, B, M=M)
    assert monitor.report().startswith("No fault seen")
    assert sorted(site.count for site in sites(monitor)) == [30, len(calls)]
    assert len(monitor.traces) < len(calls) / 2


def test_the_counts_reach_the_summary_and_both_kinds_of_file(tmp_path):
    with kc.watch(sample=True, stream=tmp_path / "live") as monitor:
        for _ in range(200):
            cg(A, B)
    monitor.save(tmp_path / "saved")
    watched = len(watched_among(200))
    assert f"{watched} of 200 solves were watched in full" in monitor.report()
    for name in ("live", "saved"):
        (site,) = by_site(*read_summary(tmp_path / name)[0])
        assert (site.count, site.watched, site.series.last) == (200, watched, 200)


def test_a_monitor_that_does_not_sample_sees_every_solve():
    with kc.watch() as everything, kc.watch(sample=True):
        for _ in range(PASSED_OVER):
            cg(A, B)
    alone = kc.Monitor(sample=True)
    for solver in [alone.solver(cg)] * PASSED_OVER:
        solver(A, B)
    assert (len(everything.traces), len(alone.traces)) == (PASSED_OVER, len(watched_among(PASSED_OVER)))
    with pytest.raises(TypeError, match="sample must be True or False"):
        kc.Monitor(sample=0.1)


def test_a_patch_of_the_solvers_module_takes_effect_in_a_solve_that_is_passed_over(monkeypatch):
    with kc.watch(sample=True):
        for number in range(1, PASSED_OVER + 1):
            if number == PASSED_OVER:
                monkeypatch.setitem(cg.__globals__, "_get_atol_rtol", lambda *_, **__: (1e9, 0.0))
            x, _ = cg(A, B)
    assert not x.any()


JOB = """
import multiprocessing, os
import numpy as np
from scipy.sparse.linalg import cg

def work(count, end=None):
    for _ in range(count):
        cg(np.eye(5), np.ones(5), x0=np.full(5, 1 + 1e-6) if count == 150 else None)
    if end:
        end(0)

work(100)
for count in (150, 200):
    worker = multiprocessing.get_context("fork").Process(target=work, args=(count, os._exit))
    worker.start()
    worker.join()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize("flags", [[], ["-o", "trace"]])
@pytest.mark.slow
def test_run_counts_the_solves_of_workers_that_end_without_warning(flags, tmp_path):
    (tmp_path / "job.py").write_text(JOB)
    command = [sys.executable, "-m", "krylovcond", "run", "--sample", *flags, "job.py"]
    summary = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr.split("summary")[
        -1
    ]
    watched = sum(len(watched_among(count)) for count in (100, 150, 200))
    assert f"{watched} of 450 solves were watched in full" in summary
    assert "took no step in its 150 solves" in summary
    if flags:
        contents, unfinished = read_summary(tmp_path / "trace")
        assert (by_site(*contents)[0].count, unfinished) == (450, False)


def test_pyamg():
    krylov = pytest.importorskip("pyamg.krylov")
    with kc.watch(sample=True) as monitor:
        for number in range(1, PASSED_OVER + 1):
            krylov.cg(sparse.csr_matrix(A), B, maxiter=2 if number == PASSED_OVER else None)
    assert (sites(monitor)[0].count, len(monitor.traces)) == (PASSED_OVER, len(watched_among(PASSED_OVER)) + 1)
    assert monitor.trace.outcome == "not converged"
    assert "Checks: true residual" in monitor.trace.report()


def test_tenpy():
    npc = pytest.importorskip("tenpy.linalg.np_conserved")
    from tenpy.linalg.krylov_based import LanczosGroundState

    class Operator:
        def matvec(self, psi):
            return npc.tensordot(npc.Array.from_ndarray_trivial(A.toarray()), psi, axes=1)

    outcomes = []
    for sample in (False, True):
        with kc.watch(sample=sample) as monitor:
            for number in range(1, PASSED_OVER + 1):
                options = {"N_max": 3 if number == PASSED_OVER else 30}
                LanczosGroundState(Operator(), npc.Array.from_ndarray_trivial(B), options).run()
        outcomes.append((sites(monitor)[0].count, monitor.trace.outcome, monitor.trace.findings[0].code))
    assert outcomes == [(PASSED_OVER, "not converged", "out_of_iterations")] * 2
    assert len(monitor.traces) < PASSED_OVER
