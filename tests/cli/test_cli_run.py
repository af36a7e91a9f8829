"""krylovcond run: the script behaves as it does alone, and a summary follows."""

import argparse
import itertools
import os
import re
import signal
import subprocess
import sys

import pytest
from launching import POSIX, SOLVE, plain, run, solves
from support import ROOT, command

import krylovcond as kc
from krylovcond.cli import main
from krylovcond.cli.run import add_arguments, read_plain_words

pytestmark = pytest.mark.slow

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


@pytest.mark.parametrize(
    ("target", "ending"),
    [(["script.py"], "sys.exit('no luck')"), (["script.py"], "raise KeyError('crash')"), (["-m", "script"], "exit(7)")],
)
def test_output_arguments_and_status_are_the_scripts_own(target, ending, tmp_path):
    write_script(tmp_path, ending)
    arguments = [*target, "-o", "x", "--", "-m", "--help"]
    bare = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=tmp_path)
    done = command("run", "-o", "saved.jsonl", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (bare.returncode, bare.stdout)
    before, summary = done.stderr.split("krylovcond summary")
    assert [line for line in before.splitlines() if line and "krylovcond: " not in line] == bare.stderr.splitlines()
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


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "missing.py",
        "-m missing",
        "-o script.py script.py",
        "-o script.py -m script",
        "-o . script.py",
        "-o missing/trace script.py",
        "--html script.py script.py",
        "--html same -o ./same script.py",
        "--html missing/page script.py",
        "--html . script.py",
    ],
)
def test_bad_targets_are_one_line_and_status_2(arguments, tmp_path):
    write_script(tmp_path)
    done = command("run", *arguments.split(), cwd=tmp_path)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert (tmp_path / "script.py").read_text() == SCRIPT.format(ending="")


def test_the_quick_reading_of_the_words_agrees_with_argparse():
    parser = argparse.ArgumentParser(allow_abbrev=False)
    add_arguments(parser)
    vocabulary, read = ["-o", "--output", "--html", "--verify", "-m", "--", "-ox", "a", "b", ""], 0
    for words in map(list, itertools.product(vocabulary, repeat=4)):
        if (quick := read_plain_words(words)) is not None:
            read += 1
            meanings = [
                (each.verify, each.html, each.output, each.module is None, [*(each.module or ()), *each.script])
                for each in (quick, parser.parse_args(words))
            ]
            assert meanings[0] == meanings[1], words
    assert read > 3000


def test_when_nothing_was_seen_the_summary_names_hooks_that_exist(tmp_path):
    done = run(tmp_path, "", "-o", "trace")
    hooks = re.findall(r"monitor\.(\w+)\(", done.stderr)
    assert {"observe", "operator"} <= set(hooks) <= set(vars(kc.Monitor))
    assert "scipy.sparse.linalg" in done.stderr
    assert kc.load(tmp_path / "trace") == []


def test_the_page_holds_the_summary_and_the_scripts_name_as_text(tmp_path):
    (tmp_path / "<b>.py").write_text(f"{SOLVE}\nsolve(3); fail(); import os; os.chdir('..')")
    done = command("run", "--html", "page.html", "<b>.py", cwd=tmp_path)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert (done.returncode, "false_convergence" in page, "&lt;b&gt;.py" in page) == (0, True, True)
    assert "<b>.py" not in page


def test_only_verify_applies_an_operator_more_often_even_in_a_child(tmp_path):
    code = """
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
products = []
cg(LinearOperator((9, 9), lambda x: products.append(1) or np.arange(1.0, 10) * x, dtype=float), np.ones(9))
print(len(products))
"""
    script = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {code!r}])"
    bare, watched, verified = plain(tmp_path, script), run(tmp_path, script), run(tmp_path, script, "--verify")
    assert int(bare.stdout) == int(watched.stdout) < int(verified.stdout)


@pytest.mark.parametrize("first", ["from krylovcond.methods import gallery", "import krylovcond.hooks.watching"])
def test_the_programs_own_monitor_keeps_its_options_and_its_log(first, tmp_path):
    script = f"""
{first}
import logging, sys, numpy as np, krylovcond as kc
logging.basicConfig(stream=sys.stdout, format="%(name)s")
with kc.watch(orthogonality="off") as monitor:
    from scipy.sparse.linalg import cg, minres
    minres(np.diag(np.logspace(-8, 0, 100)), np.ones(100))
print(len(monitor.traces), monitor.trace.estimator)
cg(np.eye(2), np.ones(2))
"""
    done = run(tmp_path, script, "-o", "trace")
    assert (done.stdout.split()[0], done.stdout.split()[-2:]) == ("krylovcond", ["1", "none"])
    assert [trace.solver for trace in kc.load(tmp_path / "trace")] == ["minres", "cg"]


def test_it_watches_pytest_whose_import_hook_comes_first(tmp_path):
    (tmp_path / "test_it.py").write_text(f"from krylovcond import Monitor\n{SOLVE}\ndef test_it(): solve(3)")
    assert command("run", "-o", "trace", "-m", "pytest", "-q", "test_it.py", cwd=tmp_path).returncode == 0
    assert solves(tmp_path / "trace") == [3]


def test_called_as_a_function_it_leaves_the_callers_process_alone(tmp_path, capfd):
    (tmp_path / "script.py").write_text("raise SystemExit(5)")
    assert main(["run", str(tmp_path / "script.py")]) == 5
    assert capfd.readouterr().err.count("krylovcond summary") == 1


@POSIX
def test_a_killed_program_leaves_its_trace(tmp_path):
    done = run(tmp_path, f"{SOLVE}\nsolve(3); solve(9, dying)", "-o", "trace")
    assert done.returncode == -signal.SIGKILL
    assert [trace.outcome for trace in kc.load(tmp_path / "trace")] == ["converged", None]


@POSIX
def test_a_fifo_gets_every_process_and_one_end(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    script = f"{SOLVE}\nimport os\nsolve(3)\nif not os.fork(): solve(4); solve(9, dying)\nos.wait(); solve(5)"
    with subprocess.Popen(["sh", "-c", "cat fifo > copy"], cwd=tmp_path) as reader:
        done = run(tmp_path, script, "-o", "fifo")
        assert (done.returncode, reader.wait(10)) == (0, 0)
    assert solves(tmp_path / "copy") == [3, 4, 5, 9]


@POSIX
def test_a_fifo_that_nothing_reads_is_bad_input(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr("krylovcond.storage.sinks._SECONDS_FOR_A_READER", 0.1)
    os.mkfifo(tmp_path / "fifo")
    assert main(["run", "-o", str(tmp_path / "fifo"), __file__]) == 2
    assert "nothing reads" in capfd.readouterr().err


@POSIX
def test_a_reader_that_leaves_does_not_kill_a_program_that_heeds_sigpipe(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    script = f"import signal; signal.signal(signal.SIGPIPE, signal.SIG_DFL)\n{SOLVE}\nsolve(3); print('done')"
    with subprocess.Popen(["head", "-n", "1", "fifo"], cwd=tmp_path, stdout=subprocess.DEVNULL):
        done = run(tmp_path, script, "-o", "fifo")
    assert (done.returncode, done.stdout, done.stderr.count("stopped writing")) == (0, "done\n", 1)


def test_the_benchmark_runs():
    words = [sys.executable, ROOT / "benchmarks" / "start_up.py", "--pairs", "2"]
    assert " ms" in subprocess.run(words, capture_output=True, text=True, check=True).stdout
