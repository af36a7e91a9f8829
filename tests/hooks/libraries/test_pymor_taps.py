"""pyMOR's gram_schmidt, arnoldi and eigs under watch."""

import logging

import numpy as np
import pytest
from library_runs import watched
from support import (
    codes,
    dense_csc,
    library,
    plain_arnoldi,
    precise_csc,
    problems,
    random_array,
    svd_estimate,
    true_loss,
)

import krylovcond as kc

gram_schmidt = library("pymor.algorithms.gram_schmidt").gram_schmidt
arnoldi, eigs = library("pymor.algorithms.krylov").arnoldi, library("pymor.algorithms.eigs").eigs
vectors = library("pymor.vectorarrays.numpy").NumpyVectorSpace.from_numpy
Matrix = library("pymor.operators.numpy").NumpyMatrixOperator


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("check", [True, False])
def test_gram_schmidt_with_a_product_and_an_offset(dtype, check):
    root = np.diag(np.linspace(1, 3, 30)).astype(dtype)
    columns, product = random_array(0, 30, 8, dtype=dtype), Matrix(root @ root)
    columns[:, :3] = gram_schmidt(vectors(columns[:, :3]), product).to_numpy()
    options = {"product": product, "offset": 3, "return_R": True, "check": check}
    (Q, R), trace = watched(gram_schmidt, vectors(columns), **options)
    plain = gram_schmidt(vectors(columns), **options)
    assert (Q.to_numpy().tobytes(), R.tobytes()) == (plain[0].to_numpy().tobytes(), plain[1].tobytes())
    eps = np.finfo(dtype).eps
    known = [dense_csc(columns[:, :j], columns[:, j], root) for j in range(3, 8)]
    np.testing.assert_allclose(trace.csc_theta, known, rtol=100 * eps)
    assert trace.orthogonality_loss.max() < 100 * eps
    assert (trace.solver, trace.dtype, trace.size, codes(trace)) == ("pymor.gram_schmidt", columns.dtype.name, 30, [])


def test_tiny_angles_and_removed_vectors_are_measured_and_harmless():
    columns = random_array(0, 20, 6)
    columns[:, 1] = columns[:, 0] + 1e-9 * columns[:, 1]
    columns[:, 3] = 0
    columns[:, 4] = columns[:, 2] + 1e-11 * columns[:, 4]
    Q, trace = watched(gram_schmidt, vectors(columns), rtol=1e-10)
    assert (len(Q), trace.csc_theta[3]) == (4, np.inf)
    assert trace.csc_theta[1] == pytest.approx(precise_csc(columns[:, :1], columns[:, 1]), rel=1e-5)
    assert trace.csc_theta[4] == pytest.approx(precise_csc(columns[:, :3], columns[:, 4]), rel=1e-3)
    assert trace.csc_theta[5] == pytest.approx(dense_csc(Q.to_numpy()[:, :3], columns[:, 5]))
    assert "small_angle" in codes(trace)
    assert problems(trace) == []


def test_one_pass_loses_orthogonality_and_the_true_projection_is_shown():
    columns = np.vander(np.linspace(0, 1, 40), 20, increasing=True)
    Q, trace = watched(gram_schmidt, vectors(columns), reiterate=False, check=False)
    Q = Q.to_numpy()
    known = [true_loss(Q[:, :j], Q[:, j]) for j in range(1, 20)]
    np.testing.assert_allclose(trace.orthogonality_loss[1:], known, rtol=1e-6, atol=1e-14)
    assert known[-1] > 1e-4
    assert trace.csc_theta[-1] == pytest.approx(precise_csc(Q[:, :-1], columns[:, -1]), rel=1e-3)
    assert "orthogonality_lost" in problems(trace)


def test_a_given_basis_that_is_not_orthonormal_is_seen_though_the_call_raises():
    columns = random_array(0, 20, 4)
    with kc.watch() as monitor, pytest.raises(library("pymor.core.exceptions").AccuracyError):
        gram_schmidt(vectors(columns), offset=3, reiterate=False)
    (trace,) = monitor.traces
    assert trace.csc_theta[0] == pytest.approx(dense_csc(columns[:, :3], columns[:, 3]))
    assert trace.condition[0] == pytest.approx(svd_estimate(columns[:, :3], columns[:, 3]), rel=1e-2)
    assert (trace.outcome, problems(trace)) == ("raised", ["orthogonality_lost"])


def test_its_log_and_its_configured_defaults_are_as_ever():
    defaults, lines = library("pymor.core.defaults"), []
    log, key = (
        logging.getLogger(f"{gram_schmidt.__module__}.gram_schmidt"),
        f"{gram_schmidt.__module__}.gram_schmidt.rtol",
    )
    before = defaults.get_defaults()[key]

    def keep(record):
        lines.append((record.getMessage(), record.pathname, record.lineno))

    log.addFilter(keep)
    defaults.set_defaults({key: 0.5})
    try:
        columns = vectors(np.array([[1.0, 1.0], [0.0, 0.1]]))
        assert len(watched(gram_schmidt, columns)[0]) == len(gram_schmidt(columns)) == 1
    finally:
        log.removeFilter(keep)
        defaults.set_defaults({key: before})
    assert lines == [lines[0]] * 2


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_arnoldi_is_one_run(dtype):
    A, E, b = random_array(0, 30, 30, dtype=dtype), np.diag(np.linspace(1, 2, 30)), random_array(1, 30, 1, dtype=dtype)
    basis, trace = watched(arnoldi, Matrix(A), Matrix(E), vectors(b), 9)
    assert basis.to_numpy().tobytes() == arnoldi(Matrix(A), Matrix(E), vectors(b), 9).to_numpy().tobytes()
    operator = np.linalg.solve(E, A)
    V, H = plain_arnoldi(operator, np.linalg.solve(E, b[:, 0]), 8)
    np.testing.assert_allclose(trace.csc_theta, [dense_csc(V[:, : j + 1], operator @ V[:, j]) for j in range(8)])
    np.testing.assert_allclose(trace.projected_matrix(), H, atol=1e-12)


def test_block_arnoldi_has_a_step_for_each_vector():
    A, b = random_array(0, 30, 30), random_array(1, 30, 2)
    basis, trace = watched(arnoldi, Matrix(A), None, vectors(b), 4)
    V = basis.to_numpy()
    np.testing.assert_allclose(trace.csc_theta[2:], [dense_csc(V[:, :j], A @ V[:, j - 2]) for j in range(2, 8)])


@pytest.mark.parametrize("options", [{}, {"sigma": 3.3}, {"sigma": 3.3 + 1j}, {"l": 9, "left_evp": True}])
def test_eigs_is_one_quiet_run_with_its_restarts(options):
    A = Matrix(np.diag(np.arange(1.0, 61)) + 0.01 * random_array(0, 60, 60))
    (values, basis), trace = watched(eigs, A, **options)
    plain = eigs(A, **options)
    assert (values.tobytes(), basis.to_numpy().tobytes()) == (plain[0].tobytes(), plain[1].to_numpy().tobytes())
    assert (trace.solver, trace.outcome, problems(trace)) == ("pymor.eigs", "converged", [])
    ritz = np.linalg.eigvals(trace.projected_matrix()[:-1])
    ritz = 1 / ritz + options["sigma"] if "sigma" in options else ritz
    assert np.abs(ritz[:, None] - values).min(axis=0).max() < 1e-10


def test_eigs_that_silently_runs_out_warns():
    A = Matrix(np.roll(np.eye(40), 1, axis=0))  # all of its eigenvalues have the same modulus
    _, trace = watched(eigs, A, k=1, l=3)
    assert (trace.outcome, trace.cycle[-1], len(problems(trace))) == ("not converged", 999, 1)
    _, capped = watched(eigs, A, maxiter=2)
    assert (capped.outcome, codes(capped), problems(capped)) == ("not converged", ["out_of_iterations"], [])


def test_verify_finds_what_a_poor_start_made_eigs_miss():
    A, start = Matrix(np.diag(np.arange(1.0, 61))), vectors(np.append(np.ones(59), 0)[:, None])
    with kc.watch(verify=True) as monitor:
        values, _ = eigs(A, b=start)
    assert (values[0], problems(monitor)) == (pytest.approx(59), ["missed_eigenvalue"])


def test_eigs_says_when_it_went_dense():
    with kc.watch() as monitor:
        eigs(Matrix(np.diag(np.arange(1.0, 9))))
    assert (codes(monitor), problems(monitor)) == (["not_monitored"], [])


def test_eigs_takes_an_e_that_is_not_hermitian():
    A, E = np.diag(np.linspace(1, 9, 60) ** 2), np.eye(60) + 0.2 * np.eye(60, k=1)
    (values, _), trace = watched(eigs, Matrix(A), Matrix(E), k=2, b=vectors(np.ones((60, 1))), verify=True)
    np.testing.assert_allclose(values, np.diag(A)[:-3:-1])
    assert not problems(trace)
