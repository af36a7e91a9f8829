"""A linear solve is judged by its true residual, not by its status."""

import numpy as np
import pytest
import scipy.optimize
from scipy import sparse
from scipy.sparse import linalg
from support import (
    codes,
    opaque,
    problems,
    random_array,
    relative_residual,
    retried,
    shared_path,
    solved,
    warnings_logged,
)

import krylovcond as kc
from krylovcond.diagnosis.checked import checked
from krylovcond.methods import gallery

SQUARE = ["cg", "minres", "gmres", "lgmres", "gcrotmk", "bicg", "bicgstab", "cgs", "qmr", "tfqmr"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("name", SQUARE)
def test_the_verdict_gives_the_true_residual(name, dtype):
    if name == "minres" and dtype is np.complex128:
        pytest.skip("minres is real before SciPy 1.18")
    A, b = (gallery.laplacian(9, 8) + sparse.eye_array(72)).astype(dtype), random_array(0, 72, dtype=dtype)
    (x, _), trace = solved(name, A, b, rtol=1e-3)
    assert problems(trace) == []
    assert checked(trace._record)[0] == f"residual {relative_residual(A, x, b):.1e} confirmed"
    assert "error" in checked(trace._record)[1]
    assert "not checked" in checked(solved(name, A, b, rtol=1e-3, verify=False)[1]._record)[0]


@pytest.mark.parametrize("signs", [1, np.tile([1, -1], 30)], ids=["definite", "indefinite"])
@pytest.mark.parametrize("given", [np.asarray, opaque])
def test_minres_reports_success_too_early(signs, given):
    A, b = np.diag(np.logspace(-5, 0, 60) * signs), np.ones(60)
    (x, info), trace = solved("minres", given(A), b, rtol=1e-5)
    assert (info, problems(trace)) == (0, ["false_convergence"])
    assert f"{relative_residual(A, x, b):.2g}" in trace.findings[0].message
    (x, _), trace = retried(trace, A, b, rtol=1e-5)
    assert (relative_residual(A, x, b) < 2e-5, problems(trace)) == (True, [])


def test_preconditioned_minres_keeps_its_preconditioner():
    A, b = gallery.laplacian(300), np.ones(300)
    options = {"M": sparse.diags_array(np.linspace(1, 2, 300)), "rtol": 1e-5}
    _, trace = solved("minres", A, b, **options)
    assert (problems(trace), trace.findings[0].retry.solver) == (["false_convergence"], "minres")
    assert relative_residual(A, retried(trace, A, b, **options)[0][0], b) < 1e-5


def test_single_precision_cg_drifts_from_its_true_residual():
    A, b = gallery.laplacian(300).astype(np.float32), np.random.default_rng(0).random(300, np.float32)
    (x, info), trace = solved("cg", A, b, rtol=1e-6)
    assert (info, problems(trace), "float64" in trace.findings[0].remedy) == (0, ["false_convergence"], True)
    assert f"true relative residual of {relative_residual(A, x, b):.2g}" in trace.findings[0].message
    (x, _), again = retried(trace, A, b)
    assert (relative_residual(A, x, b) < 10 * trace.findings[0].retry.options["rtol"], problems(again)) == (True, [])


def fitted_error(A, x, b):
    A = A.toarray() if sparse.issparse(A) else A
    scaled = A / np.linalg.norm(A, axis=0)
    return np.linalg.norm(A @ x - scaled @ np.linalg.lstsq(scaled, b, rcond=None)[0]) / np.linalg.norm(b)


def one_hot_and_large():
    rng = np.random.default_rng(0)
    levels = sparse.csr_array((np.ones(500), (np.arange(500), rng.integers(0, 8, 500))))
    X = sparse.hstack([levels, 1e7 * rng.random((500, 1))], format="csr")
    return X, X @ np.r_[np.arange(8.0), 1e-7] + rng.standard_normal(500)


@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
def test_a_large_column_ends_least_squares_at_once(name):
    X, y = one_hot_and_large()
    result, trace = solved(name, X, y)
    cosine = np.max(np.abs(X.T @ (r := y - X @ result[0])) / linalg.norm(X, axis=0)) / np.linalg.norm(r)
    assert (fitted_error(X, result[0], y) > 0.1, problems(trace)) == (True, ["false_convergence"])
    assert (
        f"column is {cosine:.2g}" in trace.findings[0].message,
        "scale the columns" in trace.findings[0].remedy,
    ) == (True, True)
    result, trace = retried(trace, X, y)
    assert (fitted_error(X, result[0], y) < 1e-6, problems(trace)) == (True, [])
    result, trace = solved(name, X @ sparse.diags_array(1 / linalg.norm(X, axis=0)), y)
    assert (fitted_error(X, result[0] / linalg.norm(X, axis=0), y) < 1e-4, problems(trace)) == (True, [])


def test_the_same_inside_scikit_learn_needs_its_operator():
    model = pytest.importorskip("sklearn.linear_model").LinearRegression()
    with kc.watch(verify=True) as monitor:
        model.fit(*one_hot_and_large())
    assert (np.abs(model.coef_[:8]).max() < 1e-6, problems(monitor.trace)) == (True, ["false_convergence"])


@pytest.mark.parametrize("file", ["west0479.mtx", "fs_183_6.rua"])
def test_lsqr_on_badly_scaled_real_matrices(file):
    A = kc.read_matrix(shared_path(file))
    result, trace = solved("lsqr", A, b := random_array(0, A.shape[0]))
    assert (relative_residual(A, result[0], b) > 0.5, problems(trace)) == (True, ["false_convergence"])


@pytest.mark.parametrize("verify", ["auto", True])
@pytest.mark.parametrize("options", [{}, {"damp": 3.0}, {"damp": 3.0, "x0": np.ones(30, complex)}])
@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
def test_a_true_least_squares_residual_is_no_fault(name, options, verify):
    A, b = random_array(0, 90, 30, dtype=complex), random_array(1, 90, dtype=complex)
    A[:, 7], A[:, 8] = A[:, 6], 0
    result, trace = solved(name, opaque(A) if verify is True else A, b, verify=verify, **options)
    assert (relative_residual(A, result[0], b) > 0.5, problems(trace)) == (True, [])
    assert "confirmed" in checked(trace._record)[0]


@pytest.mark.parametrize("columns", [5, 200])
def test_the_variances_of_lsqr(columns):
    A = random_array(0, 2 * columns, columns)
    result, trace = solved("lsqr", A, random_array(1, 2 * columns), calc_var=True)
    usable = np.allclose(result[-1], np.linalg.inv(A.T @ A).diagonal(), rtol=1e-3)
    assert (usable, problems(trace)) == ((True, []) if columns == 5 else (False, ["suspect_arguments"]))


def test_an_exact_answer_counts_whatever_the_status():
    (x, info), trace = solved("lgmres", np.diag([1.0, 2, 3]), np.ones(3), maxiter=1)
    assert (x, info, trace.outcome, problems(trace)) == (pytest.approx([1, 1 / 2, 1 / 3]), 1, "converged", [])


def test_inner_solves_that_did_their_part_have_not_failed(caplog):
    A = gallery.laplacian(12, 11)
    smoother = linalg.LinearOperator(A.shape, lambda r: linalg.cg(A, r, maxiter=3)[0], dtype=float)
    with kc.watch() as monitor:
        x = scipy.optimize.newton_krylov(lambda x: A @ x + x**3 - 1, np.ones(132), inner_inner_m=2)
        fit = scipy.optimize.least_squares(
            lambda x: np.vander(np.linspace(0, 1, 20), 6) @ x - 1, np.zeros(6), tr_solver="lsmr"
        )
        y, info = linalg.gcrotmk(A, np.ones(132), M=smoother)
    assert (np.abs(A @ x + x**3 - 1).max() < 1e-5, fit.cost < 1e-8, info) == (True, True, 0)
    assert relative_residual(A, y, np.ones(132)) < 1e-5
    assert {trace.solver for trace in monitor.traces if trace.outcome == "finished"} >= {"lgmres", "cg"}
    assert ([trace for trace in monitor.traces if trace.outcome == "not converged"], warnings_logged(caplog)) == (
        [],
        [],
    )
    assert not any("out_of_iterations" in codes(trace) for trace in monitor.traces)
