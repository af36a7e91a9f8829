"""kc.cure, with each trial's code run as printed and judged by dense LAPACK."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse import linalg as sla
from support import random_array

import krylovcond as kc
from krylovcond.methods import gallery


def run(trial, **operands):
    exec(trial.code, operands)
    return operands


def test_the_function_is_not_hidden_by_its_package():
    code = "import krylovcond.cure.search, krylovcond as kc; assert kc.cure is kc.cure.__globals__['cure']"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_stagnating_solve_is_cured_and_every_cure_runs_as_printed():
    A, b = sparse.csr_array(np.roll(np.eye(45), 1, axis=0)), random_array(0, 45)
    trials = kc.cure(sla.gmres, A, b, maxiter=3, seconds=60)
    assert trials[0].cured
    assert [trial.cured for trial in trials if trial.change == "the call as given"] == [False]
    for trial in (each for each in trials if each.cured):
        assert run(trial, A=A, b=b)["x"] == pytest.approx(np.roll(b, -1), abs=1e-3)


def test_the_ground_state_is_kept():
    A = gallery.laplacian(12, 11)
    trials = kc.cure(sla.eigsh, A, k=3, which="SA", maxiter=1, ncv=7, seconds=60)
    assert trials[0].cured
    for trial in (each for each in trials if each.cured):
        assert np.sort(run(trial, A=A)["values"]) == pytest.approx(linalg.eigvalsh(A.toarray())[:3])
