"""An audited run gives ||I - Q^H Q|| and the condition number of its columns, as a dense SVD does."""

import numpy as np
import pytest

import krylovcond as kc
from krylovcond.methods import gallery, gram_schmidt, lanczos


def graded(kappa, dtype="float64"):
    rng = np.random.default_rng(0)
    shapes = [(40, 8), (8, 8)]
    imaginary = 1j if "complex" in dtype else 0
    U, W = (np.linalg.qr(rng.standard_normal(shape) + imaginary * rng.standard_normal(shape))[0] for shape in shapes)
    return (U * np.geomspace(1, 1 / kappa, 8) @ W).astype(dtype)


def dense_error(Q):
    Q = Q.astype(complex)
    return pytest.approx(np.linalg.norm(np.eye(Q.shape[1]) - Q.conj().T @ Q, 2), rel=1e-6, abs=1e-14)


@pytest.mark.parametrize("variant", ["classical", "modified", "twice"])
@pytest.mark.parametrize(("dtype", "kappa"), [("float64", 1), ("float64", 1e11), ("complex128", 1e7), ("float32", 1e4)])
def test_both_agree_with_a_dense_svd(variant, dtype, kappa):
    X, monitor = graded(kappa, dtype), kc.Monitor()
    Q = monitor.wrap(gram_schmidt)(X, variant=variant).basis
    assert monitor.trace.orthogonality_error == dense_error(Q)
    assert monitor.trace.columns_condition == pytest.approx(np.linalg.cond(X.astype(complex)), rel=0.01)


def test_they_are_in_the_inner_product_and_survive_a_file(tmp_path):
    X, weights = 1e100 * graded(1e6), np.linspace(1, 30, 40)
    Q = gram_schmidt(X, variant="classical", inner=np.diag(weights**2)).basis
    kc.Monitor(inner=np.diag(weights**2)).audit(Q, columns=X).save(tmp_path / "run.jsonl")
    (trace,) = kc.load(tmp_path / "run.jsonl")
    assert trace.orthogonality_error == dense_error(weights[:, None] * Q)
    assert trace.columns_condition == pytest.approx(np.linalg.cond(weights[:, None] * X), rel=0.01)


@pytest.mark.parametrize("steps", [30, 60])
def test_a_krylov_basis_has_no_columns_and_may_outgrow_its_space(steps):
    Q, T, _ = lanczos(gallery.strakos(), np.ones(48), steps)
    trace = kc.Monitor().audit(Q, T, A=gallery.strakos())
    assert trace.orthogonality_error == dense_error(Q)
    assert np.isnan(trace.columns_condition)


def test_a_wrong_length_counts_and_an_unused_vector_does_not():
    Q = np.eye(9, 6) * [1, 2, 1, 0, 0, 0]
    assert kc.Monitor().audit(Q).orthogonality_error == pytest.approx(3)


def test_what_was_not_seen_is_nan():
    X, monitor = graded(100), kc.Monitor()
    Q = gram_schmidt(X, monitor=monitor).basis
    assert np.isnan([monitor.trace.orthogonality_error, monitor.trace.columns_condition]).all()
    assert np.isnan(monitor.audit(np.eye(40, 8), columns=X).columns_condition)
    assert np.isnan(monitor.audit(Q[:, :7], columns=X).columns_condition)
    Q[3, 5] = np.nan
    trace = monitor.audit(Q, columns=X)
    assert np.isnan([trace.orthogonality_error, trace.columns_condition]).all()
    assert "not_monitored" not in [finding.code for finding in trace.findings]
