"""A sketch's squared reading has the mean ||V^H v||^2, whether or not it is thinned."""

import numpy as np
import pytest

from krylovcond.processes import kernels
from krylovcond.processes.loss.estimator import LossEstimator
from krylovcond.recording.observer import Observer
from krylovcond.recording.recorder import Recorder
from krylovcond.records import Record

COUNT, LEAN = 71, 1e-12


@pytest.mark.parametrize("thinned", [False, True])
def test_a_vector_that_leans_alike_on_every_earlier_one_is_read_without_bias(thinned, monkeypatch):
    """Equal signs would make the reading too large, and a thinned sketch without its weights too small."""
    monkeypatch.setattr(kernels, "LONG", 0 if thinned else kernels.LONG)
    estimator = LossEstimator(Recorder(Record("lanczos"), [Observer()]), COUNT + 1)
    assert estimator.is_thinned == thinned
    units, last, squares = np.eye(COUNT + 1), np.append(np.full(COUNT, LEAN), 1.0), []
    for _ in range(300):  # each cycle has other signs
        estimator.restart(units[:1])
        for unit in units[1:COUNT]:
            estimator.push(unit, unit)
        squares.append(estimator.push(last, last, 1.0, np.inf) ** 2)
    assert np.mean(squares) / (COUNT * LEAN**2) == pytest.approx(1, abs=0.25)
