"""A program under `run` does what it does under plain Python."""

import os
import signal
import subprocess
import sys

import pytest
from launching import POSIX, SOLVE, environment, plain, run, solves, summary
from support import interruptible

pytestmark = pytest.mark.slow

PROGRAMS = {
    "a pool that is never shut down": """
import os
from concurrent.futures import ProcessPoolExecutor
def job(): os.write(1, b"ran\\n")
if __name__ == "__main__":
    pool = ProcessPoolExecutor(2)
    for _ in range(6):
        pool.submit(job)
""",
    "late pickles of a class of __main__": """
import atexit, pickle, threading
class Mine: pass
def late(): print(type(pickle.loads(pickle.dumps(Mine()))))
atexit.register(late)
threading.Thread(target=lambda: (threading.main_thread().join(), late())).start()
""",
    "settings made before NumPy is imported": """
import os, sys
print("numpy" in sys.modules)
os.environ.update(OPENBLAS_NUM_THREADS="2", SCIPY_ARRAY_API="1")
import hashlib, numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import cg
from scipy._lib._array_api import SCIPY_ARRAY_API
x, _ = cg(diags_array(np.linspace(1, 9, 50_000)), np.ones(50_000), maxiter=5)
print(SCIPY_ARRAY_API, hashlib.sha256(x).hexdigest())
""",
    "its own file after chdir": "import os; os.chdir('..'); print(open(__file__).read())",
    "a thread that waits for the main one": """
import threading, time
def wait():
    while threading.main_thread().is_alive():
        time.sleep(0.01)
    print("ended")
threading.Thread(target=wait).start()
""",
    "what the interpreter says of itself": """
import sys
print(sys.argv, sys.orig_argv[1:], sys.path, sys.flags, sorted(globals()), __spec__, sys._getframe().f_back)
print("sitecustomize" in sys.modules, sys.getrecursionlimit(), sys.stdout.encoding, open(__file__).fileno())
""",
    "a traceback through a solver": f"{SOLVE}\nprint(cg.__name__)\nsolve(3, lambda x: 1 / 0)",
    "a tapped module's loader": "import scipy.sparse.linalg as m; print(type(m.__loader__), type(m.__spec__.loader))",
    "Ctrl-C": "print(1); raise KeyboardInterrupt",
    "closed streams": "import sys; print(1); sys.stdout.close(); sys.stderr.close()",
    "standard input": "print(input())",
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_its_output_and_status_are_the_same(name, tmp_path):
    bare, done = (start(tmp_path, PROGRAMS[name], input="typed") for start in (plain, run))
    assert bare.stdout
    assert (done.returncode, done.stdout) == (bare.returncode, bare.stdout)
    assert done.stderr.split("\nkrylovcond summary\n")[:-1] == [bare.stderr]
    assert list((tmp_path / "temporary").iterdir()) == []


def test_a_script_with_no_solver_loads_next_to_nothing(tmp_path):
    script = "import atexit, sys; print(*sys.modules)"
    bare, done = (set(start(tmp_path, script).stdout.split()) for start in (plain, run))
    assert {name.partition(".")[0] for name in done - bare} <= {"krylovcond", "errno", "fcntl"}
    imported = run(tmp_path, "", python=["-X", "importtime"]).stderr  # of the launcher and the summary too
    assert [name in imported for name in ("launcher.files", "argparse", "numpy")] == [True, False, False]


@POSIX
@pytest.mark.parametrize("length", [10, 5000, 100_000])
def test_output_that_nothing_reads_fails_alike(length, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    script = f"print('x' * {length}); raise SystemExit(3)"
    bare, done = (start(tmp_path, script, stdout=writing) for start in (plain, run))
    os.close(writing)
    assert done.returncode == bare.returncode != 0


@pytest.mark.parametrize(
    "set_up",
    [
        "logging.basicConfig(stream=sys.stdout, level=logging.DEBUG)",
        "sys.stderr = sys.stdout",
        "logging.basicConfig(stream=sys.stdout); logging.disable(logging.ERROR)",
    ],
)
def test_findings_go_to_standard_error_however_it_logs(set_up, tmp_path):
    script = f"import logging, sys\n{set_up}\n{SOLVE}\nfail(); logging.critical('mine')"
    bare, done = plain(tmp_path, script), run(tmp_path, script)
    assert done.stdout == bare.stdout != ""
    assert "krylovcond: false_convergence" in done.stderr


def test_a_file_that_takes_the_place_of_standard_error_is_left_alone(tmp_path):
    run(tmp_path, "import os; os.close(2); data = open('data', 'w'); print(data.fileno(), file=data)")
    assert (tmp_path / "data").read_text() == "2\n"


@POSIX
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL", "SIGUSR1"])
def test_a_signal_reaches_it_once(name, tmp_path):
    script = "import os, signal, time; signal.signal(signal.SIGUSR1, lambda *_: exit(9))\n"
    (tmp_path / "script.py").write_text(script + "print(os.getpid(), flush=True)\nwhile True: time.sleep(0.01)")

    def status(*words):
        options = {"cwd": tmp_path, "env": environment(tmp_path), "stdout": -1, "stderr": subprocess.DEVNULL}
        with interruptible([sys.executable, *words, "script.py"], **options) as program:
            assert int(program.stdout.readline()) == program.pid
            program.send_signal(getattr(signal, name))
            return program.wait(20)

    assert status("-m", "krylovcond", "run") == status() != 0


@pytest.mark.parametrize("text", ["import builtins; builtins.mark = 1", "import missing"])
def test_the_users_sitecustomize_runs_as_it_did(text, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "sitecustomize.py").write_text(f"print('customized')\n{text}")
    script = "import builtins, sys; print(hasattr(builtins, 'mark'), sys.modules.get('sitecustomize'), sys.path)"
    env = {"PYTHONPATH": os.pathsep.join(filter(None, [str(tmp_path / "mine"), os.environ.get("PYTHONPATH")]))}
    bare, done = plain(tmp_path, script, env=env), run(tmp_path, script, env=env)
    assert done.stdout == "customized\n" + bare.stdout  # the launcher is a Python too
    assert done.stderr.startswith(bare.stderr * 2 + "\nkrylovcond summary")


@pytest.mark.parametrize(
    ("python", "env"),
    [(["-OuW", "error", "-Xutf8"], {}), (["-bb", "-P"], {}), ([], {"LC_ALL": None, "LC_CTYPE": None, "LANG": "C"})],
)
def test_the_interpreters_options_and_locale_carry_over(python, env, tmp_path):
    script = "import sys; print(sys.flags, sys.warnoptions, sys._xoptions, sys.stdout.write_through, sys.path[0])"
    bare, done = (start(tmp_path, script, python=python, env=env) for start in (plain, run))
    assert done.stdout == bare.stdout != ""


def test_a_launcher_that_ignores_the_environment_still_watches(tmp_path):
    start = f"import sys; sys.path[:0] = {sys.path!r}; from krylovcond.cli import main; main()"
    script = f"{SOLVE}\nsolve(3); print(__debug__)"
    done = plain(tmp_path, script, "-E", "-c", start, "run", "-o", "trace", env={"PYTHONOPTIMIZE": "1"})
    assert (done.stdout, solves(tmp_path / "trace")) == ("True\n", [3])


def test_solves_at_exit_are_in_the_summary(tmp_path):
    assert "size 7" in summary(run(tmp_path, f"import atexit\n{SOLVE}\natexit.register(solve, 7)"))
