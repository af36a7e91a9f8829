"""Ritz values and the operator's condition number, against dense references."""

import numpy as np
import pytest
from scipy import sparse
from support import random_array, shared_matrix, solved

import krylovcond as kc
from krylovcond.methods import gallery


@pytest.mark.parametrize("name", ["cg", "minres", "gmres", "lsqr"])
def test_a_full_space_shows_the_whole_spectrum(name):
    A = np.diag(np.arange(1.0, 8))
    _, trace = solved(name, A, np.ones(7), **{"atol": 1e-13, "btol": 1e-13} if name == "lsqr" else {"rtol": 1e-13})
    assert (trace.ritz_values()[-7:], trace.operator_condition) == (pytest.approx(A.diagonal()), pytest.approx(7))


def test_each_cycle_has_its_own_values():
    A = gallery.laplacian(12, 11)
    (values, _), trace = solved("eigsh", A, 3, v0=random_array(0, 132))
    assert trace.ritz_values()[-3:] == pytest.approx(values)
    assert trace.ritz_values(0) == pytest.approx(np.linalg.eigvalsh(trace.projected_matrix(0)[:-1]))
    with pytest.raises(IndexError, match="number of cycles"):
        trace.ritz_values(99)


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("name", ["laplacian", "494_bus", "bcsstk03", "lund_a"])
def test_a_converged_cg_knows_the_condition_number(name, preconditioned):
    A = gallery.laplacian(20, 19) if name == "laplacian" else shared_matrix(f"{name}.mtx")
    root = A.diagonal() ** (-0.5 * preconditioned)
    M = sparse.diags_array(root**2) if preconditioned else None
    _, trace = solved("cg", A, random_array(0, len(root)), M=M, rtol=1e-8, maxiter=20000)
    assert 0.95 < trace.operator_condition / np.linalg.cond(root[:, None] * A.toarray() * root) < 1 + 1e-6


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", ["minres", "gmres", "lgmres", "gcrotmk", "lsmr"])
def test_it_is_a_lower_bound_where_ritz_values_fall_in_a_gap(name, seed):
    A = np.diag(np.r_[np.linspace(-3, -1, 40), np.linspace(1, 3, 40)])
    _, trace = solved(name, A, random_array(seed, 80), maxiter=seed + 2)
    assert 1 <= trace.operator_condition <= 3 * (1 + 1e-12)


def test_a_run_with_no_projected_matrix_says_so():
    _, trace = solved("bicgstab", gallery.laplacian(9), np.ones(9))
    assert np.isnan(trace.operator_condition)
    with pytest.raises(ValueError, match="did not show"):
        trace.ritz_values()
    monitor = kc.Monitor()
    monitor.observe_lanczos(np.nan, 1.0)
    assert np.isnan(monitor.trace.operator_condition)
