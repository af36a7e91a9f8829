"""What a signal handler raises is the user's, in whichever frame it surfaces."""

import functools
import gc
import signal
import sys
from contextlib import nullcontext

import numpy as np
import pytest
from interrupting import interrupt_at, signal_points
from scipy.sparse import linalg
from support import codes

import krylovcond as kc
from krylovcond.methods import gallery
from krylovcond.recording.outer_iteration import under_way

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")]
A, b = gallery.laplacian(30, 30), np.ones(900)


class Late(Exception):
    pass


def plain(number, frame):
    raise TimeoutError


def removes_itself(*arguments):
    signal.signal(signal.SIGALRM, signal.SIG_IGN)
    raise ValueError


def drops_its_arguments(kind, number, frame):
    del number, frame
    raise kind


class Alarm:
    def __call__(self, number, frame):
        raise Late


HANDLERS = [
    (plain, TimeoutError),
    (removes_itself, ValueError),
    (functools.partial(drops_its_arguments, KeyError), KeyError),
    (Alarm(), Late),
]


@pytest.fixture(autouse=True)
def restore_the_process():
    previous = signal.getsignal(signal.SIGALRM)
    gc.disable()  # Python itself drops an exception that surfaces in some earlier test's finalizer
    yield
    gc.enable()
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, previous)


@pytest.mark.parametrize(("handler", "kind"), HANDLERS)
def test_a_signal_in_the_middle_of_our_arithmetic_is_delivered(handler, kind):
    signal.signal(signal.SIGALRM, handler)
    monitor = kc.Monitor(inner=lambda x: signal.raise_signal(signal.SIGALRM))
    with pytest.raises(kind):
        monitor.observe(np.eye(3, 1), np.ones(3))
    assert monitor.findings == []


@pytest.mark.parametrize("name", ["cg", "gmres", "eigsh"])
@pytest.mark.parametrize(("handler", "kind"), HANDLERS[::3])
def test_a_timer_always_ends_a_watched_solve(name, handler, kind, monkeypatch):
    # Watched or not, a signal can leave the lock of SciPy's Fortran ARPACK taken for good.
    monkeypatch.setattr(sys.modules[linalg.eigsh.__module__], "_ARPACK_LOCK", nullcontext(), raising=False)

    def solve_until_stopped(delay):
        signal.setitimer(signal.ITIMER_REAL, delay)
        while signal.getitimer(signal.ITIMER_REAL)[0]:
            linalg.eigsh(A, 2, v0=b, tol=0.01) if name == "eigsh" else getattr(linalg, name)(A, b)

    signal.signal(signal.SIGALRM, handler)
    with kc.watch() as monitor:
        for delay in np.linspace(1e-3, 1e-2, 40):
            with pytest.raises(kind):
                solve_until_stopped(delay)
    assert not any("not_monitored" in codes(trace) for trace in monitor.traces)


def test_a_signal_at_any_point_of_a_solve_ends_it_and_leaves_nothing_behind():
    def solve():
        linalg.cg(A, b, maxiter=9)  # long enough to defer its last steps

    signal.signal(signal.SIGALRM, Alarm())
    error_state = np.geterr()
    with kc.watch() as monitor:
        solve()  # the first fills caches
    with kc.watch():
        points = signal_points(solve)
    assert {"run", "quickly", "work_off"} <= {code.co_name for code, _ in points}
    for point in points:
        with kc.watch() as interrupted, pytest.raises(Late):
            interrupt_at(point, solve)
        assert (under_way.iterations, np.geterr()) == ({}, error_state), point
        for trace in interrupted.traces:
            assert "not_monitored" not in codes(trace), point
            assert trace.csc_theta.tolist() == monitor.trace.csc_theta[: len(trace)].tolist(), point
