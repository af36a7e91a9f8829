"""Saved and streamed traces come back as they were."""

import json
import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse import linalg
from support import ROOT, codes, command, plain_lanczos, random_array, warnings_logged

import krylovcond as kc
from krylovcond.methods import arnoldi, gallery, gram_schmidt
from krylovcond.storage.encoding import decode_array, encode_array
from krylovcond.storage.lines import settings_of

A, b = gallery.laplacian(9, 10), random_array(0, 90)
COMPLEX = gallery.grcar(90) * (1 + 1j)
FACTS = "method purpose solver label call_site origin size dtype warn_above estimator outcome detail unmonitored"


def scalars(monitor):
    for alpha, beta in ((2.0, 1.0), (1.0, 0.0), (-math.inf, 1.0), (math.nan, math.inf)):
        monitor.observe_lanczos(alpha, beta)


def columns(monitor):
    for column in ([1j, 2], [complex(1, math.inf), math.nan, 1], np.ones(2, np.longdouble)):
        monitor.observe_arnoldi(column)


def late_loss(monitor):
    V = plain_lanczos(A, b, 8)[0]
    for j in range(1, 9):
        monitor.observe(V[:, :j], A @ V[:, j - 1])


def operator_after_a_preamble(monitor):
    operator = monitor.operator(A)
    operator @ b
    plain_lanczos(operator, random_array(1, 90), 8)


def gmres_callback(monitor):
    operator = monitor.operator(A, "arnoldi")
    linalg.gmres(operator, b, restart=6, callback=monitor.callback(operator, b, "gmres"), callback_type="pr_norm")


HOOKS = {
    "eigsh": lambda m: m.solver(linalg.eigsh)(A, 2, ncv=8, v0=b),
    "eigs": lambda m: m.solver(linalg.eigs)(A, 2, ncv=8, v0=b),
    "complex eigs": lambda m: m.solver(linalg.eigs)(COMPLEX, 2, sigma=3j, ncv=8, v0=b + 0j, tol=1e-4),
    "svds": lambda m: m.solver(linalg.svds)(A, 2, v0=b),
    "lobpcg": lambda m: m.solver(linalg.lobpcg)(A, random_array(0, 90, 2), maxiter=200, tol=1e-3),
    "single cg": lambda m: m.solver(linalg.cg)(A.astype("f"), b.astype("f")),
    "cg with infinite atol": lambda m: m.solver(linalg.cg)(A, b, atol=math.inf),
    "minres": lambda m: m.solver(linalg.minres)(A, b),
    "gmres": lambda m: m.solver(linalg.gmres)(COMPLEX, b, restart=5, maxiter=4),
    "lgmres": lambda m: m.solver(linalg.lgmres)(A, b, inner_m=5),
    "gcrotmk": lambda m: m.solver(linalg.gcrotmk)(A, b, m=5),
    "lsqr": lambda m: m.solver(linalg.lsqr)(A, b),
    "lsmr": lambda m: m.solver(linalg.lsmr)(A, b),
    "bicgstab": lambda m: m.solver(linalg.bicgstab)(A, b),
    "cg callback": lambda m: linalg.cg(A, b, callback=m.callback(A, b)),
    "gram-schmidt": lambda m: gram_schmidt(gallery.lauchli(5), variant="classical", monitor=m),
    "arnoldi": lambda m: arnoldi(COMPLEX, b, 10, monitor=m),
    "orthogonalizer": lambda m: m.orthogonalizer(lambda V, w: w - V @ (V.T @ w))(np.eye(90, 2), b),
    **{hook.__name__: hook for hook in (scalars, columns, late_loss, operator_after_a_preamble, gmres_callback)},
}


def contents(trace):
    record = trace._record
    names = (*FACTS.split(), "evidence", "hessenberg", "heads", "cosines")
    facts = {name: getattr(record, name) for name in names} | {"settings": settings_of(record)}
    return facts, np.array(record.table), trace.findings, trace.report()


@pytest.mark.parametrize("hook", HOOKS)
def test_every_hook_round_trips_saved_and_streamed(tmp_path, hook):
    monitor = kc.Monitor(orthogonality="exact", stream=tmp_path / "streamed")
    with monitor.run(label='\u00e9\n"\udcff'):
        HOOKS[hook](monitor)
    monitor.save(tmp_path / "saved")
    assert monitor.traces
    for path in tmp_path.iterdir():
        np.testing.assert_equal(list(map(contents, kc.load(path))), list(map(contents, monitor.traces)))
        for line in path.read_text("ascii").splitlines():
            json.loads(line, parse_constant=pytest.fail)


def test_arrays_keep_infinite_and_unknown_parts_apart():
    array = np.array([[complex(1, math.inf), complex(-math.inf, math.nan)]])
    decoded = decode_array(json.loads(json.dumps(encode_array(array), allow_nan=False)), 2)
    np.testing.assert_equal(decoded.view(float), array.view(float))


def test_a_version_1_file_stays_readable():
    path = ROOT / "tests" / "fixtures" / "version-1.jsonl"
    lauchli, complex_run, restarted, unended = kc.load(path)
    assert (lauchli.label, lauchli.call_site, lauchli.size) == ("L\u00e4uchli", "solve.py:11", 4)
    assert lauchli.csc_theta.tolist() == [1.0, 707106781.1865475, 816496580.927726]
    assert lauchli.formula.tolist() == ["angle", "angle", "full"]
    np.testing.assert_equal(lauchli.orthogonality_loss, [0.0, 7.071067811865477e-10, math.nan])
    assert [(f.code, f.severity, f.step) for f in lauchli.findings] == [("small_angle", "warning", n) for n in (2, 3)]
    assert complex_run.condition.tolist() == [1.25, math.inf]
    assert complex_run.projected_matrix().tolist() == [[3j, 1 + 2j], [4, 2], [0, 0]]
    assert (restarted.solver, restarted.outcome, restarted.cycle.tolist()) == ("eigsh", "converged", [0, 0, 0, 1])
    assert restarted.projected_matrix().diagonal().tolist() == [99.99978772554866, 4.727761797773381, 2.747003214319897]
    assert (unended.outcome, unended.size, codes(unended)) == (None, None, ["non_finite"])
    assert "cg, 7 runs at solve.py:20" in command("report", path).stdout


def test_the_count_of_dropped_runs_is_saved(tmp_path):
    monitor = kc.Monitor()
    monitor.solver(linalg.cg)(A, b)
    monitor._observer.history.dropped[None, monitor.trace.call_site, "cg"] = 41
    monitor.save(tmp_path / "trace")
    assert "cg, 42 runs" in monitor.report()
    assert command("report", tmp_path / "trace").stdout == monitor.report() + "\n"


def test_a_killed_job_leaves_every_step(tmp_path):
    script = """
import sys, numpy as np, krylovcond as kc
from scipy.sparse.linalg import cg
from krylovcond.methods import gallery

def wait_to_be_killed(step):
    if step.number == 30:
        print(step.condition, flush=True)
        sys.stdin.read()

kc.Monitor(wait_to_be_killed, stream="trace").solver(cg)(gallery.strakos(), np.ones(48), rtol=1e-12)
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stdin=-1, stdout=-1) as job:
        condition = float(job.stdout.readline())
        job.kill()
        job.wait()
    (trace,) = kc.load(tmp_path / "trace")
    assert (len(trace), trace.condition[-1], trace.outcome) == (30, condition, None)
    assert codes(trace) == ["orthogonality_lost"]
    assert "no end recorded" in " ".join(trace.report().split())


def test_threads_share_a_stream(tmp_path):
    monitor = kc.Monitor(stream=tmp_path / "trace")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda steps: monitor.solver(linalg.cg)(A, b, maxiter=steps), range(1, 21)))
    assert sorted(map(len, kc.load(tmp_path / "trace"))) == sorted(map(len, monitor.traces))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_leaves_the_stream_alone(tmp_path):
    script = """
import os, krylovcond as kc
monitor = kc.Monitor(stream="trace")
monitor.observe_lanczos(1.0, 1.0)
if not os.fork():
    for _ in range(3):
        monitor.observe_lanczos(9.0, 1.0)
    os._exit(0)
os.wait()
monitor.observe_lanczos(2.0, 1.0)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert kc.load(tmp_path / "trace")[0].alpha.tolist() == [1.0, 2.0]


def test_a_stream_that_fails_warns_once_and_the_solves_go_on(tmp_path, caplog):
    monitor = kc.Monitor(stream=tmp_path / "trace")
    (tmp_path / "trace").unlink()
    assert [monitor.solver(linalg.cg)(A, b)[1] for _ in range(3)] == [0, 0, 0]
    (message,) = warnings_logged(caplog)
    assert "stopped writing" in message
    assert not (tmp_path / "trace").exists()
