"""The reference methods and the gallery."""

import math

import numpy as np
import pytest
import scipy.linalg
from support import DTYPES, problems, random_array, shared_matrix, shared_path

import krylovcond as kc
from krylovcond.methods import arnoldi, gallery, gram_schmidt, lanczos


def departure(basis):
    return np.linalg.norm(basis.conj().T @ basis - np.eye(basis.shape[1]), 2)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", [lanczos, arnoldi])
@pytest.mark.parametrize("reorthogonalize", ["none", "full", "guided"])
def test_krylov_relation_holds_and_the_monitor_changes_no_bit(method, dtype, reorthogonalize):
    A = random_array(0, 80, 80, dtype=dtype)
    A, start, monitor = A + A.conj().T, random_array(1, 80, dtype=dtype), kc.Monitor()
    V, H, _ = method(A, start, 10, reorthogonalize=reorthogonalize, monitor=monitor)
    assert V.dtype == dtype
    assert np.abs(A @ V[:, :10] - V @ H).max() < 100 * np.finfo(dtype).eps
    np.testing.assert_array_equal(V, method(A, start, 10, reorthogonalize=reorthogonalize).basis)
    np.testing.assert_allclose(monitor.trace.projected_matrix(), H, atol=1e3 * np.finfo(dtype).eps)
    assert (monitor.trace.method, monitor.findings) == (method.__name__, [])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"variant": "classical"}, 0.5),
        ({"variant": "modified"}, 1e-9),
        ({"variant": "twice"}, 0),
        ({"variant": "classical", "reorthogonalize": "guided"}, 0),
    ],
)
def test_gram_schmidt_variants_lose_what_theory_says_on_lauchli(options, expected):
    Q, R, _ = gram_schmidt(gallery.lauchli(), **options)
    np.testing.assert_allclose(Q @ R, gallery.lauchli(), atol=1e-15)
    assert departure(Q) == pytest.approx(expected, rel=0.2, abs=1e-15)


def test_a_breakdown_returns_an_invariant_subspace():
    A = np.diag(np.repeat([1.0, 2, 3], 5))
    for method in (lanczos, arnoldi):
        V, H, _ = method(A, np.ones(15), 10)
        assert (V.shape, sorted(np.linalg.eigvals(H))) == ((15, 3), pytest.approx([1, 2, 3]))


@pytest.mark.parametrize(("name", "steps"), [("strakos", 47), ("494_bus", 200), ("laplacian", 300)])
def test_guided_lanczos_is_semi_orthogonal_for_at_most_half_the_work(name, steps):
    A = {"strakos": gallery.strakos, "laplacian": lambda: gallery.laplacian(30, 29)}.get(
        name, lambda: shared_matrix("494_bus.mtx")
    )()
    start, monitor = random_array(0, A.shape[0]), kc.Monitor()
    guided = lanczos(A, start, steps, reorthogonalize="guided", monitor=monitor)
    full = lanczos(A, start, steps, reorthogonalize="full")
    lanczos(A, start, steps, monitor=monitor)
    assert departure(guided.basis) < math.sqrt(np.finfo(float).eps)
    assert [problems(trace) for trace in monitor.traces] == [[], ["orthogonality_lost", "ghost_eigenvalues"]]
    assert guided.reorthogonalizations <= full.reorthogonalizations / 2
    truth, ritz = np.linalg.eigvalsh(A.toarray()), np.linalg.eigvalsh(guided.projected[:-1])
    assert ritz[-10:] == pytest.approx(truth[-10:], rel=1e-12)


def singular(name):
    if name.endswith(".mat"):
        return kc.read_matrix(shared_path(f"forms/{name}"))
    spectrum = {"graded": np.logspace(0, -30, 60) * (-1) ** np.arange(60), "low rank": np.r_[1:6, np.zeros(55)]}
    Q = np.linalg.qr(random_array(0, 60, 60))[0]
    A = Q * spectrum[name] @ Q.T if name in spectrum else scipy.linalg.hilbert(60)
    return (A + A.T) / 2


@pytest.mark.parametrize("name", ["hilbert", "graded", "low rank", "can_61.mat", "shaw_100.mat"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("reorthogonalize", ["full", "guided"])
def test_reorthogonalization_keeps_its_word_on_a_singular_matrix(name, dtype, reorthogonalize):
    A, eps = singular(name).astype(dtype), np.finfo(dtype).eps
    start, size = random_array(1, A.shape[0], dtype=dtype), abs(A).sum(axis=0).max()
    V, T, _ = lanczos(A, start, len(start) + 5, reorthogonalize=reorthogonalize)
    promised = 100 * eps if reorthogonalize == "full" else math.sqrt(eps)
    assert departure(V) < promised
    assert abs(A @ V - V @ T).max() < promised * size
    for variant in ("classical", "modified"):
        V, H, _ = arnoldi(A, start, len(start), variant=variant, reorthogonalize=reorthogonalize)
        Q, R, _ = gram_schmidt(A, variant=variant, reorthogonalize=reorthogonalize)
        assert max(departure(V), departure(Q)) < 100 * eps
        assert max(abs(A @ V - V @ H).max(), abs(Q @ R - A).max()) < 1000 * eps * size


def test_weighted_lanczos_is_orthonormal_in_its_inner_product():
    weights, monitor = np.linspace(1, 9, 60), kc.Monitor(inner=np.diag(np.linspace(1, 9, 60)))
    A = gallery.laplacian(60)
    V = lanczos(lambda x: A @ x / weights, random_array(0, 60), 8, inner=np.diag(weights), monitor=monitor).basis
    assert departure(np.sqrt(weights)[:, None] * V) < 1e-13
    assert monitor.findings == []


def test_gallery_has_its_known_spectra():
    line = [2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in (4, 3)]
    assert np.linalg.eigvalsh(gallery.laplacian(4, 3).toarray()) == pytest.approx(np.sort(np.add.outer(*line).ravel()))
    assert gallery.strakos().diagonal()[[0, 46, 47]] == pytest.approx([0.1, 0.1 + 46 / 47 * 99.9 * 0.9, 100])
    assert gallery.grcar(6).toarray()[1].tolist() == [-1, 1, 1, 1, 1, 0]
