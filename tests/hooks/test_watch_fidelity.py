"""A watched solver looks like the same function to every tool, and `watch` finds it however it is held or loaded."""

import copy
import inspect
import io
import pdb
import pickle
import subprocess
import sys
import threading
import traceback
from contextlib import nullcontext
from importlib.machinery import ModuleSpec, SourceFileLoader
from unittest import mock

import joblib
import numpy as np
import pytest
from scipy.sparse import linalg
from scipy.sparse.linalg import cg, eigsh
from support import warnings_logged

import krylovcond as kc
from krylovcond.hooks.interception.private_module import own_code
from krylovcond.hooks.libraries import MODULES

A, b = np.diag(np.arange(1.0, 13)), np.ones(12)


def plain_and_watched(observe):
    bare = observe()
    with kc.watch():
        return bare, observe()


@pytest.mark.parametrize("name", ["cg", "gmres", "eigsh", "svds", "lobpcg", "lsqr"])
def test_its_source_is_the_same(name):
    solver = getattr(linalg, name)
    inner = inspect.unwrap(solver)
    bare, watched = plain_and_watched(
        lambda: (inspect.getsourcelines(solver), inspect.getfile(inner), inspect.getfullargspec(inner))
    )
    assert watched == bare
    assert inspect.getsourcelines(kc.Monitor().solver(solver)) == bare[0]


@pytest.mark.parametrize("way", ["watch", "solver"])
def test_joblib_keeps_its_cached_results(way, tmp_path):
    for k in range(1, 6):
        joblib.Memory(tmp_path, verbose=0).cache(eigsh)(A, k)
    joblib.memory._FUNCTION_HASHES.clear()  # as in the next session
    with kc.watch() if way == "watch" else nullcontext(kc.Monitor()) as monitor:
        cached = joblib.Memory(tmp_path, verbose=0).cache(eigsh if way == "watch" else monitor.solver(eigsh))
        cached(A, 5), cached(A, 6)
    assert (len(list(tmp_path.rglob("output.pkl"))), len(monitor.traces)) == (6, 1)


FIRST_STATEMENT = sorted({line for *_, line in own_code(cg).co_lines() if line})[1]


@pytest.mark.parametrize("place", ["cg", f"{inspect.getfile(cg)}:{FIRST_STATEMENT}"], ids=["name", "line"])
def test_a_debugger_stops_once_and_in_the_real_code(place, monkeypatch):
    monkeypatch.setattr(
        "krylovcond.hooks.interception.self_test._objections", {}
    )  # the tap tries itself out at first use

    def session():
        output, tracer = io.StringIO(), sys.gettrace()
        debugger = pdb.Pdb(stdin=io.StringIO(f"b {place}\nc\nn\nn\np b.shape\nc\n"), stdout=output, nosigint=True)
        debugger.use_rawinput = False
        try:
            debugger.run("cg(A, b)", {"cg": cg, "A": A, "b": b})
        finally:
            debugger.clear_all_breaks()
            sys.settrace(tracer)
        return output.getvalue().split("(Pdb)", 2)[2]  # from the first stop on

    bare, watched = plain_and_watched(session)
    assert (watched, "(12,)" in bare, bare.count(")cg()")) == (bare, True, 3)


def crash(x):
    traceback.format_stack(), inspect.stack()
    raise KeyError("mine")


@pytest.mark.parametrize(
    "mistake",
    [
        lambda s: s(cg)(A, b[:3]),
        lambda s: s(cg)(A, b, callback=crash),
        lambda s: s(eigsh)(linalg.LinearOperator(A.shape, crash, dtype=float)),
    ],
)
def test_tracebacks_are_the_same(mistake):
    def text(wrap=lambda f: f):
        with pytest.raises((ValueError, KeyError)) as caught:
            mistake(wrap)
        return traceback.format_exception(caught.value)

    bare, watched = plain_and_watched(text)
    assert bare == watched == text(kc.Monitor().solver)


def test_a_mock_in_the_first_block_hides_the_solver_from_no_block():
    script = """
from unittest import mock
import numpy as np, krylovcond as kc
from scipy.sparse import linalg
from scipy.sparse.linalg import cg
with mock.patch("scipy.sparse.linalg.cg") as stand_in, kc.watch() as first:
    linalg.cg(1, 2), cg(np.eye(2), np.ones(2)), first.solver(cg)
with kc.watch() as second:
    linalg.cg(np.eye(2), np.ones(2))
print(stand_in.call_count, len(first.traces), len(second.traces))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("1 1 1\n", "")


def test_a_stand_in_of_the_same_name_is_left_alone():
    def cg(A, b):
        return "mine"

    for stand_in in (cg, mock.create_autospec(linalg.cg, return_value="mine")):
        with mock.patch.object(linalg, "cg", stand_in), kc.watch() as monitor:
            assert (linalg.cg(A, b), monitor.traces) == ("mine", [])


def test_a_monitored_solver_refuses_to_travel_and_names_run():
    monitor = kc.Monitor()
    solver = monitor.solver(cg)
    for parcel in (solver, joblib.wrap_non_picklable_objects(solver)):  # the second goes by cloudpickle
        with kc.watch(), pytest.raises(pickle.PicklingError, match="krylovcond run"):
            pickle.dumps(parcel)
    copy.deepcopy({"solver": solver})["solver"](A, b)
    assert len(monitor.traces) == 1


TAP = """
from krylovcond.hooks.interception.redirection import Redirection
import some_library

def redirections():
    return [Redirection(some_library.part.solve, lambda function, observers, args, keywords: some_library.TAPPED)]
"""


@pytest.fixture
def some_library(tmp_path, monkeypatch):
    (tmp_path / "some_library").mkdir()
    (tmp_path / "some_library" / "__init__.py").write_text("from . import part\nTAPPED = 'tapped'")
    (tmp_path / "some_library" / "part.py").write_text("def solve(): return 'plain'")
    (tmp_path / "its_tap.py").write_text(TAP + "some_library.TAPPED")
    (tmp_path / "idle_tap.py").write_text("redirections = list")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(MODULES, "some_library.part", "its_tap")
    monkeypatch.setitem(MODULES, "some_library", "idle_tap")  # two waits on one import
    yield tmp_path
    for name in ("some_library", "some_library.part", "its_tap", "idle_tap"):
        sys.modules.pop(name, None)


def test_a_library_is_tapped_once_it_is_whole_and_never_imported(some_library):
    with kc.watch():  # so that the test also holds under `pytest --krylovcond`
        pass
    finders = list(sys.meta_path)
    with kc.watch():
        assert "some_library" not in sys.modules
    assert sys.meta_path == finders
    with kc.watch():
        from some_library import part

        assert part.solve() == "tapped"
        assert (type(part.__spec__), type(part.__loader__)) == (ModuleSpec, SourceFileLoader)
    assert (part.solve(), sys.meta_path) == ("plain", finders)
    with kc.watch():
        assert part.solve() == "tapped"


def test_a_library_that_another_thread_is_still_importing_is_tapped_after(some_library, monkeypatch):
    monkeypatch.setattr(threading, "meeting", threading.Barrier(2, timeout=20), raising=False)
    pause = "import threading; threading.meeting.wait(); threading.meeting.wait()\n"
    (some_library / "some_library" / "part.py").write_text(pause + "def solve(): return 'plain'")
    thread = threading.Thread(target=__import__, args=["some_library"])
    thread.start()
    threading.meeting.wait()
    with kc.watch():
        threading.meeting.wait()
        thread.join()
        assert sys.modules["some_library.part"].solve() == "tapped"


def test_a_tap_that_fails_costs_one_warning_and_not_the_import(some_library, caplog):
    (some_library / "its_tap.py").write_text("from some_library import renamed")
    with kc.watch():
        from some_library.part import solve

        assert solve() == "plain"
    assert ["not_monitored" in message for message in warnings_logged(caplog)] == [True]
