"""`run` sees every process of the job: one summary, and each solve once."""

import multiprocessing
import os
import re
import subprocess
import sys

import pytest
from launching import POSIX, SOLVE, environment, plain, run, solves, summary
from support import library

import krylovcond as kc

pytestmark = pytest.mark.slow

WORKERS = {
    **{
        method: f"import multiprocessing as m\nwith m.get_context({method!r}).Pool(2) as pool: pool.map(solve, sizes)"
        for method in multiprocessing.get_all_start_methods()
    },
    "futures": "import concurrent.futures as f; list(f.ProcessPoolExecutor(2).map(solve, sizes))",
    "joblib": "import joblib; joblib.Parallel(2)(joblib.delayed(solve)(size) for size in sizes)",
    "subprocess": "import subprocess, sys\n"
    "subprocess.run([sys.executable, '-c', f'import work; list(map(work.solve, {sizes}))'], check=True)",
    "dask": "import dask; dask.compute(*map(dask.delayed(solve), sizes), scheduler='processes', num_workers=1)",
    "distributed": "import distributed\n"
    "with distributed.Client(n_workers=1, host='127.0.0.1', dashboard_address=None,\n"
    "                        scheduler_kwargs={'dashboard_address': '127.0.0.1:0'},\n"
    "                        worker_dashboard_address='127.0.0.1:0') as client:\n"
    "    client.gather(client.map(solve, sizes))",
}


def job(folder, body, *flags, **options):
    (folder / "work.py").write_text(SOLVE)
    indented = "".join(f"    {line}\n" for line in body.splitlines())
    done = run(folder, f"if __name__ == '__main__':\n{indented}", *flags, **options)
    assert done.returncode == 0, done.stderr
    assert list((folder / "temporary").glob("krylovcond*")) == []
    return done


@pytest.mark.parametrize("kind", WORKERS)
def test_each_workers_solves_are_there_once(kind, tmp_path):
    if kind in ("dask", "distributed"):
        library(kind)
    body = f"import os; from work import solve; sizes = [4, 5, 6, 7]; solve(3); print(os.getpid())\n{WORKERS[kind]}"
    # The test's own temporary folder can be too long a path for a fork server's socket.
    done = job(tmp_path, body, "-o", "trace", env={"TMPDIR": None} if kind == "forkserver" else {})
    assert solves(tmp_path / "trace") == [3, 4, 5, 6, 7]
    assert [trace.size for trace in kc.load(tmp_path / "trace") if trace.process == int(done.stdout)] == [3]
    assert re.search(r"in 5 runs .* from [23] processes", summary(done))


@POSIX
@pytest.mark.parametrize("flags", [[], ["-o", "trace"]])
def test_a_killed_worker_costs_no_run(flags, tmp_path):
    body = """
import os
from work import dying, fail, solve
solve(3)
if not os.fork():
    fail(); solve(9, dying)
os.wait()
solve(4)
"""
    done = job(tmp_path, body, *flags)
    assert all(words in summary(done) for words in ("1 of 4 runs", "1 unfinished", "false_convergence"))
    assert done.stderr.count("krylovcond: false_convergence") == 1
    assert not flags or solves(tmp_path / "trace") == [3, 4, 9, 100]


@POSIX
def test_a_child_that_exits_normally_makes_no_summary_and_does_not_repeat_its_parents_solve(tmp_path):
    body = """
import os
from work import solve
children = []
solve(9, lambda x: children or children.append(os.fork()))
if children[0]: os.wait()
"""
    assert "size 9" in summary(job(tmp_path, body, "-o", "trace"))
    assert solves(tmp_path / "trace") == [9]


def test_a_parent_with_no_numpy_reports_and_gets_only_its_childs_own_output(tmp_path):
    body = """
import subprocess, sys
child = subprocess.run([sys.executable, "-c", "import work; work.fail()"], capture_output=True)
print(child.stdout, child.stderr, "numpy" in sys.modules)
"""
    done = job(tmp_path, body, "--html", "page")
    assert done.stdout == "b'' b'' False\n"
    assert "false_convergence" in summary(done)
    assert "false_convergence" in (tmp_path / "page").read_text("utf-8")


@POSIX
def test_past_its_bound_a_worker_counts_sound_runs_and_keeps_faulty_ones(tmp_path):
    body = """
import os
from work import fail, solve
import krylovcond.storage.digest
krylovcond.storage.digest._STEPS = 40
if not os.fork():
    for _ in range(30): solve(3)
    fail(); os._exit(0)
os.wait()
"""
    text = summary(job(tmp_path, body))
    assert all(words in text for words in ("of 31 runs", "25 not kept", "false_convergence"))


def test_ranks_on_two_machines_that_share_the_output_have_one_summary(tmp_path):
    (tmp_path / "trace").write_text("of an earlier job")
    (tmp_path / "script.py").write_text(f"{SOLVE}\nimport os; solve(3 + int(os.environ['PMIX_RANK']))")
    announced = {"PMIX_NAMESPACE": "job@1", "OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "1"}
    ranks = []
    for rank in "01":
        (tmp_path / rank).mkdir()
        env = environment(tmp_path / rank, PMIX_RANK=rank, **announced)
        words = [sys.executable, "-m", "krylovcond", "run", "-o", "trace", "script.py"]
        ranks.append(subprocess.Popen(words, cwd=tmp_path, env=env, stderr=subprocess.PIPE, text=True))
    said = "".join(rank.communicate(timeout=120)[1] for rank in ranks)
    assert (said.count("krylovcond summary"), "in 2 runs" in said, solves(tmp_path / "trace")) == (1, True, [3, 4])
    assert list(tmp_path.rglob("*krylovcond-*")) == []


def test_a_child_that_cannot_be_watched_says_so_and_runs(tmp_path):
    body = "import sys; sys.modules['krylovcond.hooks.watching'] = None; import work; print(work.solve(3))"
    done = job(tmp_path, body)
    assert (done.stdout, done.stderr.count("not_monitored")) == ("0\n", 1)


def test_nothing_acts_without_run(tmp_path):
    script = "import sys, scipy.sparse.linalg; print('krylovcond' in sys.modules)"
    assert plain(tmp_path, script).stdout == f"{'KRYLOVCOND_RUN_PREFIX' in os.environ}\n"
