"""krylovcond run: the script is its own, and a summary follows."""

import subprocess
import sys

import pytest
from support import command

import krylovcond as kc

SCRIPT = """\
import pickle, sys, threading
import numpy as np
from scipy.sparse.linalg import cg, minres
import neighbour

class Mine: pass

for _ in range(7):
    cg(np.diag([1.0, 2, 3]), np.ones(3))
threading.Thread(target=minres, args=(np.diag(np.logspace(-8, 0, 100)), np.ones(100))).start()
print(__name__, sys.argv[1:], sys.argv[0][-9:], type(pickle.loads(pickle.dumps(Mine()))))
{ending}
"""


def write_script(folder, ending=""):
    (folder / "neighbour.py").write_text("")
    (folder / "script.py").write_text(SCRIPT.format(ending=ending))


@pytest.mark.parametrize("ending", ["", "sys.exit(7)", "sys.exit('no luck')", "raise KeyError('crash')"])
@pytest.mark.parametrize("target", [["script.py"], ["-m", "script"]])
def test_output_arguments_and_status_are_the_scripts_own(target, ending, tmp_path):
    write_script(tmp_path, ending)
    arguments = [*target, "-o", "x", "--", "-m", "--help"]
    bare = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=tmp_path)
    done = command("run", "-o", "saved.jsonl", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (bare.returncode, bare.stdout)
    before, summary = done.stderr.split("krylovcond summary")
    assert set(bare.stderr.splitlines()[-1:]) <= set(before.splitlines())
    assert "run.py" not in before
    assert ("script.py:9" in summary, "false_convergence" in summary) == (True, True)
    assert [trace.solver for trace in kc.load(tmp_path / "saved.jsonl")] == ["cg"] * 7 + ["minres"]


def test_a_script_elsewhere_finds_its_neighbours_and_may_change_directory(tmp_path):
    (tmp_path / "sub").mkdir()
    write_script(tmp_path / "sub", "import os; os.chdir('sub'); cg(np.eye(2), np.ones(2))")
    assert command("run", "-o", "saved.jsonl", "sub/script.py", cwd=tmp_path).returncode == 0
    assert len(kc.load(tmp_path / "saved.jsonl")) == 9


def test_an_idle_thread_pool_does_not_hold_the_summary_back(tmp_path):
    write_script(tmp_path, "import concurrent.futures as f; pool = f.ThreadPoolExecutor(); pool.submit(int)")
    assert "krylovcond summary" in command("run", "script.py", cwd=tmp_path).stderr


@pytest.mark.parametrize("arguments", [[], ["missing.py"], ["-m", "missing"], ["-o", "script.py", "script.py"]])
def test_bad_targets_are_one_line_and_status_2(arguments, tmp_path):
    write_script(tmp_path)
    done = command("run", *arguments, cwd=tmp_path)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert (tmp_path / "script.py").read_text() == SCRIPT.format(ending="")
