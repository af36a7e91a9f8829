"""Neither a memory bound, a failed write nor a kill turns a job with faults, or with no end, into an all-clear."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from interrupting import interrupt_at, signal_points
from scipy.sparse import linalg
from support import codes, command, neumann, problems

import krylovcond as kc
from krylovcond.methods import gallery
from krylovcond.recording import history

pytestmark = pytest.mark.slow

A, b = gallery.laplacian(6, 6), np.ones(36)
PRELUDE = """
import os, resource, signal, numpy as np, krylovcond as kc
from scipy.sparse.linalg import cg, gmres
good = lambda **options: cg(np.diag([1.0, 2, 3]), np.ones(3), **options)
bad = lambda: cg(np.triu(np.ones((9, 9))), np.arange(9.0))
die = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
def with_limit(name, limit):
    old = resource.getrlimit(name)
    resource.setrlimit(name, (limit, old[1]))
    return lambda: resource.setrlimit(name, old)
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


def job(folder, text, way="run"):
    """The job's summary, and the report on its trace."""
    trace, script = folder / "trace.jsonl", folder / "job.py"
    if way == "run":
        script.write_text(f"{PRELUDE}{text}\n")
        done = command("run", "-o", trace, script)
    else:
        script.write_text(f"{PRELUDE}with kc.watch(stream={str(trace)!r}):\n    {text}\n")
        done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    return done.stderr, command("report", trace, "--html", folder / "page.html").stdout


def test_the_memory_bound_drops_steps_and_never_a_sites_worst_finding(monkeypatch):
    monkeypatch.setitem(history._BUDGETS, "warning", 100_000)
    singular, slow = neumann(7), gallery.grcar(49) - np.eye(49) * 1.6
    with kc.watch() as monitor:
        for matrix in (singular, *[slow] * 4):
            linalg.gmres(matrix, np.arange(49.0), restart=5)
    first, *_, last = monitor.traces
    assert (problems(first), problems(last)) == (["singular_system"], ["stagnation"])
    assert len(first) == 100 < first.findings[0].step
    assert len(monitor.traces) < 5
    assert monitor.report().startswith("ERROR")
    assert "memory bound kept" in first.report()


def test_of_runs_with_the_same_finding_the_worst_is_kept(monkeypatch):
    monkeypatch.setitem(history._BUDGETS, "info", 10_000)
    with kc.watch() as monitor:
        for limit in (5, 3, 1, *[4] * 20):
            linalg.cg(A, np.arange(36.0), maxiter=limit)
    assert [len(trace) for trace in monitor.traces] == [1, 4, 4]


def test_a_worker_past_its_allowance_still_reports_a_new_fault(tmp_path):
    (tmp_path / "job.py").write_text(
        f"{PRELUDE}from krylovcond.storage import digest\ndigest._STEPS = 1\n"
        "if os.fork() == 0:\n    good(), bad(), bad(), gmres(np.diag([0.0, 1, 2]), np.ones(3)), os._exit(0)\n"
        "os.wait()\n"
    )
    summary = command("run", tmp_path / "job.py").stderr.partition("krylovcond summary")[2]
    assert "singular_system" in summary


@posix
@pytest.mark.parametrize("way", ["run", "watch"])
@pytest.mark.parametrize("sequel", ["good()", "None"])
def test_writing_resumes_after_too_many_open_files(tmp_path, way, sequel):
    said, report = job(tmp_path, f"good(); undo = with_limit(resource.RLIMIT_NOFILE, 3); bad(); undo(); {sequel}", way)
    assert said.count("stopped writing") == 1
    assert report.startswith("ERROR")
    assert "unfinished" not in report.lower()
    assert [problems(trace) for trace in kc.load(tmp_path / "trace.jsonl")][:2] == [[], ["not_hermitian"]]


@posix
@pytest.mark.parametrize("way", ["run", "watch"])
def test_a_write_that_fails_half_way_is_made_again(tmp_path, way):
    full = f"with_limit(resource.RLIMIT_FSIZE, os.path.getsize({str(tmp_path / 'trace.jsonl')!r}) + 2000)"
    job(tmp_path, f"good(); undo = {full}; bad(); good(); undo(); good()", way)
    traces = kc.load(tmp_path / "trace.jsonl")
    assert [(trace.outcome, len(trace)) for trace in traces] == [
        ("converged", 3),
        ("not converged", 90),
        *[("converged", 3)] * 2,
    ]


@posix
@pytest.mark.parametrize("way", ["run", "watch"])
@pytest.mark.parametrize(
    "text",
    [
        "good(callback=die)",
        "good(); good(callback=die)",
        "good(); die()",
        "good(); good(); die()",
        "good(); with_limit(resource.RLIMIT_FSIZE, 10); bad()",
    ],
)
def test_a_job_that_was_killed_or_could_not_write_is_unfinished(tmp_path, text, way):
    _, report = job(tmp_path, text, way)
    assert report.startswith("UNFINISHED") or (way, text, report[:7]) == ("watch", "good(callback=die)", "No runs")
    assert "No fault seen" not in report + (tmp_path / "page.html").read_text().partition("<details")[0]


@posix
def test_a_fault_stays_in_the_headline_of_a_killed_job(tmp_path):
    headline = job(tmp_path, "bad(); good(); die()")[1].splitlines()[0]
    assert headline.startswith("ERROR")
    assert headline.endswith("unfinished")


@pytest.mark.parametrize("way", ["run", "watch"])
def test_a_job_that_ended_is_not_unfinished(tmp_path, way):
    assert job(tmp_path, "good(); good(); raise SystemExit(3)", way)[1].startswith("No fault seen")


def test_a_loop_of_the_users_ends_with_its_process(tmp_path):
    path = tmp_path / "trace.jsonl"
    script = f"import krylovcond as kc; monitor = kc.Monitor(stream={str(path)!r}); monitor.observe_lanczos(1, 1)"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
    assert command("report", path).stdout.startswith("No fault seen")


@posix
def test_an_interrupt_at_any_point_of_a_write_costs_that_run_at_most(tmp_path):
    def solve():
        linalg.cg(A, b, maxiter=1)

    def interrupt(*_):
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGALRM, interrupt)
    try:
        with kc.watch(stream=tmp_path / "trace"):
            solve()
            points = [point for point in signal_points(solve) if f"{os.sep}storage{os.sep}" in point[0].co_filename]
            for point in points:
                with pytest.raises(KeyboardInterrupt):
                    interrupt_at(point, solve)
                linalg.minres(A, b, maxiter=2)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert "_next_number" in {code.co_name for code, _ in points}
    assert [len(trace) for trace in kc.load(tmp_path / "trace") if trace.solver == "minres"] == [2] * len(points)


@pytest.mark.parametrize("first_ends", [True, False])
def test_a_file_in_which_two_runs_share_a_number_loads(tmp_path, first_ends):
    with kc.watch() as monitor:
        linalg.cg(A, b)
        linalg.cg(gallery.grcar(36), b, maxiter=9)
    monitor.save(tmp_path / "trace")
    header, *lines = map(json.loads, (tmp_path / "trace").read_text().splitlines())
    lines = [line | {"run": 7} for line in lines if first_ends or (line["kind"], line["run"]) != ("end", 0)]
    (tmp_path / "trace").write_text("".join(f"{json.dumps(line)}\n" for line in (header, *lines)))
    first, second = kc.load(tmp_path / "trace")
    assert [len(first), len(second), codes(second)] == [*map(len, monitor.traces), codes(monitor.trace)]
