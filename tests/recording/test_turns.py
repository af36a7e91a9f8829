"""Solves that share a thread need not end in the order in which they began."""

import numpy as np
import pytest
from greenlet import getcurrent, greenlet
from scipy.sparse import linalg

import krylovcond as kc
from krylovcond.methods import gallery
from krylovcond.recording.outer_iteration import under_way


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_solves_that_take_turns_leave_none_running(order):
    A, b, main = gallery.laplacian(6, 6), np.ones(36), getcurrent()
    solves = [greenlet(lambda: linalg.cg(A, b, callback=lambda _: main.switch())) for _ in order]
    with kc.watch() as monitor:
        for solve in solves:
            solve.switch()
        for index in order:
            assert under_way.iterations
            while not solves[index].dead:
                solves[index].switch()
    assert not under_way.iterations
    assert not any(trace._record.call.nested for trace in monitor.traces)
