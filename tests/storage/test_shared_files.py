"""No writer spoils a file for another, and no failure costs the old one."""

import os
import stat
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse.linalg import cg
from support import ROOT

import krylovcond as kc

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs fork, locks, links or FIFOs")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trace"


def solve(monitor, size, **options):
    monitor.solver(cg)(np.diag(np.arange(1.0, size + 1)), np.ones(size), **options)
    return monitor


def sizes(path):
    return [trace.size for trace in kc.load(path)]


@POSIX
@pytest.mark.slow
def test_forked_children_write_their_own_runs_at_once(tmp_path, path):
    script = """
import os, numpy as np, krylovcond as kc
from scipy.sparse.linalg import gmres
solver = kc.Monitor(stream="trace").solver(gmres)
solver(np.eye(2), np.ones(2))
for size in range(40, 44):
    if not os.fork():
        for _ in range(5):
            solver(np.diag(np.arange(1.0, size + 1)), np.ones(size))
        os._exit(0)
for _ in range(4):
    os.wait()
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert sorted(sizes(path)) == sorted([2, *[40, 41, 42, 43] * 5])
    assert len({(trace.process, trace.size, len(trace), trace.outcome) for trace in kc.load(path)}) == 5


@POSIX
@pytest.mark.parametrize("length", [1, 200_000])
def test_a_line_that_another_writer_left_torn_is_cut_off(path, length):
    monitor = solve(kc.Monitor(stream=path), 3)
    with path.open("ab") as file:
        file.write(b"{" * length)
    solve(monitor, 4)
    assert sizes(path) == [3, 4]


@pytest.mark.parametrize("replace", [lambda path: kc.Monitor(stream=path), kc.Monitor().save])
def test_a_run_whose_file_is_replaced_under_it_is_written_again_whole(path, replace):
    monitor = kc.Monitor(lambda step: step.number in (2, 4) and replace(path), stream=path)
    solve(monitor, 9)
    np.testing.assert_equal([trace.to_dict() for trace in kc.load(path)], [monitor.trace.to_dict()])


def test_a_job_replaces_the_file_once_and_a_silent_monitor_truncates_nothing(path, monkeypatch):
    def monitor_of_a_new_rank(job):
        monkeypatch.setattr("krylovcond.storage.sinks._turns", {})
        for name, value in {"PMIX_RANK": "0", "OMPI_COMM_WORLD_SIZE": "3", "PMIX_NAMESPACE": job}.items():
            monkeypatch.setenv(name, value)
        return kc.Monitor(stream=path)

    solve(monitor_of_a_new_rank('old "job"'), 2)
    solve(monitor_of_a_new_rank("new"), 3)
    solve(monitor_of_a_new_rank("new"), 4)
    monitor_of_a_new_rank("new")
    second, third = kc.Monitor(stream=path), kc.Monitor(stream=path)
    assert sizes(path) == [3, 4]
    solve(third, 5)
    solve(second, 6)
    assert sizes(path) == [5, 6]


@POSIX
def test_a_fifo_takes_a_stream_or_a_save(path):
    os.mkfifo(path)
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(sizes, path)
        code = "import sys, krylovcond as kc; m = kc.Monitor(stream=sys.argv[1]); m.observe([[1.0], [0]], [1.0, 1])"
        subprocess.run([sys.executable, "-c", code, path], check=True, timeout=60)
        assert reading.result() == [2]
        reading = pool.submit(sizes, path)
        solve(kc.Monitor(), 3).save(path)
        assert reading.result() == [3]
    assert stat.S_ISFIFO(path.stat().st_mode)


@pytest.mark.parametrize("linked", [False, pytest.param(True, marks=POSIX)])
def test_a_save_that_fails_late_leaves_the_old_file_and_no_other(tmp_path, path, linked):
    monitor = solve(kc.Monitor(), 3)
    monitor.save(path)
    if linked:
        os.link(path, tmp_path / "link")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for _ in range(2000):
        monitor.observe_lanczos(1.0, 1.0)
    solve(monitor, 4).trace._record.label = object()
    with pytest.raises(TypeError):
        monitor.save(path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@POSIX
def test_a_full_disk_leaves_the_old_file(tmp_path, path):
    script = """
import resource, signal, krylovcond as kc
monitor = kc.Monitor()
for _ in range(100): monitor.observe_lanczos(1.0, 1.0)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
monitor.save("trace")
"""
    path.write_text("old")
    done = subprocess.run([sys.executable, "-B", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert "File too large" in done.stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@POSIX
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_save_keeps_links_and_permissions(tmp_path, path, link):
    path.touch(0o600)
    link(path, tmp_path / "link")
    solve(kc.Monitor(), 3).save(tmp_path / "link")
    assert (sizes(path), stat.S_IMODE(path.stat().st_mode), path.samefile(tmp_path / "link")) == ([3], 0o600, True)


def test_a_save_that_cannot_begin_names_the_users_path(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"missing.{1,2}trace'"):
        kc.Monitor().save(tmp_path / "missing" / "trace")


@pytest.mark.slow
def test_saving_holds_only_a_piece_of_the_file(path):
    monitor = kc.Monitor(orthogonality="off")
    for _ in range(20_000):
        monitor.observe_lanczos(0.1, 0.7)
    tracemalloc.start()
    try:
        monitor.save(path)
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 3
    finally:
        tracemalloc.stop()


@POSIX
def test_the_benchmark_of_saving_runs():
    words = [sys.executable, ROOT / "benchmarks" / "saving.py", "--steps", "100"]
    assert "after saving" in subprocess.run(words, capture_output=True, text=True, check=True).stdout
