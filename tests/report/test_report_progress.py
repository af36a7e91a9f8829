"""The progress line, with a clock that the test advances."""

import io
import itertools
import sys

import numpy as np
import pytest
from scipy.sparse.linalg import cg, eigsh
from support import random_array

import krylovcond as kc
from krylovcond.cli import main
from krylovcond.methods import gallery
from krylovcond.report import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def tick(monkeypatch):
    """Make each look at the clock advance it by so many seconds."""
    return lambda seconds: monkeypatch.setattr(progress, "monotonic", itertools.count(0, seconds).__next__)


def test_a_short_eigsh_shows_its_start_and_end_off_a_terminal(capsys, tick):
    tick(0)
    with kc.watch(progress=True) as monitor:
        eigsh(gallery.laplacian(10, 11), 2, v0=random_array(0, 110))
    out, err = capsys.readouterr()
    first, last = err.splitlines()
    assert first.startswith(f"krylovcond: eigsh step 1, condition {monitor.trace.condition[0]:.3g}")
    assert last == f"krylovcond: eigsh converged after {len(monitor.trace)} steps"
    assert (out, "\r" in err) == ("", False)


def test_many_solves_are_throttled_together(capsys, tick):
    tick(0)
    with kc.watch(progress=True):
        for _ in range(50):
            cg(gallery.laplacian(10), np.ones(10))
    assert len(capsys.readouterr().err.splitlines()) == 2


def test_a_terminal_has_one_line_rewritten(monkeypatch, tick):
    tick(1 / 16)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    monitor = kc.Monitor(progress=True)
    with monitor.run(label="\x1b[2J"):
        for _ in range(10):
            monitor.observe_lanczos(2.0, 1.0)
    *drawn, last = sys.stderr.getvalue().split("\r")
    assert [line.partition(",")[0] for line in drawn] == [rf"krylovcond: \x1b[2J step {n}" for n in (1, 5, 9)]
    assert last == r"krylovcond: \x1b[2J finished after 10 steps".ljust(len(drawn[-1])) + "\n"


def test_a_missing_stderr_does_not_disturb_the_solve(monkeypatch, caplog):
    monkeypatch.setattr(sys, "stderr", None)
    assert kc.Monitor(progress=True).solver(cg)(gallery.laplacian(10), np.ones(10))[1] == 0
    assert not caplog.records


@pytest.mark.parametrize(("seconds", "shown"), [(0, False), (1, True)])
def test_check_shows_progress_on_long_runs_only(tmp_path, capsys, tick, seconds, shown):
    tick(seconds)
    np.save(tmp_path / "A.npy", gallery.laplacian(100).toarray())
    assert main(["check", str(tmp_path / "A.npy"), "--steps", "20"]) == 0
    out, err = capsys.readouterr()
    assert ("krylovcond: lanczos step 5," in err) if shown else not err
    assert "\nNo fault seen" in out
