"""Long vectors are measured where they lie, by tiles, to the same digits."""

import collections
import tracemalloc

import numpy as np
import pytest
from other_loops import eps, lanczos
from support import DTYPES, codes, dense_csc, library, random_array, svd_estimate, true_loss

import krylovcond as kc
from krylovcond.processes.basis import borrowed

SIZE = 40_003
DIAGONAL = np.r_[np.linspace(0.01, 1, SIZE - 1), 30]


def observed(way, dtype, steps=16, **options):
    monitor, diagonal, products = kc.Monitor(**options), DIAGONAL.astype(dtype), []

    def watch(V, product, w, alpha, beta):
        products.append(product)
        if way == "window":
            monitor.observe(V, product, window=2)
        elif way == "rows":
            monitor.observe(np.array(V[-2:]), product, rows=True)
        elif way == "strided":
            monitor.observe(list(np.column_stack(V[-2:]).T), product[:, None])
        else:
            monitor.observe([np.zeros_like(w), *V][-2:], product, w if way == "result" else None)

    V = lanczos(np, diagonal.__mul__, random_array(0, SIZE, dtype=dtype), steps, watch)
    return monitor.trace, np.column_stack(V).astype(complex), products


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("way", ["pair", "result", "window", "rows", "strided"])
@pytest.mark.slow
def test_observe_has_every_digit_of_the_angle_and_the_loss_of_a_copy(way, dtype, monkeypatch):
    trace, V, products = observed(way, dtype)
    assert trace.csc_theta == pytest.approx(
        [dense_csc(V[:, max(0, j - 1) : j + 1], product) for j, product in enumerate(products)], rel=1e-10
    )
    losses = np.array([true_loss(V[:, : j + 1], V[:, j + 1]) for j in range(15)])
    ratios = (trace.orthogonality_loss[:15] / losses)[losses > 1e3 * eps(dtype)]
    assert np.median(ratios) == pytest.approx(1, rel=1e-3 if way == "window" else 0.9)
    monkeypatch.setattr(borrowed, "is_long", lambda length: False)
    copied = observed(way, dtype)[0]
    assert trace.orthogonality_loss == pytest.approx(copied.orthogonality_loss, rel=1e-6, abs=1e-14, nan_ok=True)
    assert trace.condition == pytest.approx(copied.condition, rel=1e-9)
    assert (codes(trace), trace.dtype, trace.estimator) == (codes(copied), np.dtype(dtype).name, copied.estimator)
    assert "orthogonality_lost" in codes(trace)


@pytest.mark.parametrize("orthogonality", ["exact", "sketch"])
def test_the_other_estimators(orthogonality):
    trace, V, _ = observed("pair" if orthogonality == "exact" else "window", np.float32, orthogonality=orthogonality)
    ratios = trace.orthogonality_loss[:15] / [true_loss(V[:, : j + 1], V[:, j + 1]) for j in range(15)]
    assert np.median(ratios) == pytest.approx(1, rel=1e-6 if orthogonality == "exact" else 0.9)
    assert trace.estimator == orthogonality


@pytest.mark.parametrize(("dtype", "scale"), [("f", 1e-30), ("f", 1e30), ("d", 1e-200), ("d", 1), ("D", 1e200)])
def test_a_poor_basis_a_tiny_angle_extreme_sizes_and_nan(dtype, scale):
    basis, monitor = random_array(0, SIZE, 4, dtype=dtype), kc.Monitor()
    basis[:, 3] = basis[:, 0] + 1e-5 * basis[:, 3]
    vector = basis.sum(axis=1) + 1e-7 * random_array(1, SIZE, dtype=dtype)
    basis, vector = basis * scale, vector * scale
    step = monitor.observe(list(basis.T.copy()), vector)
    unscaled = basis.astype(complex) / scale, vector.astype(complex) / scale
    assert (step.csc_theta, step.condition) == pytest.approx((dense_csc(*unscaled), svd_estimate(*unscaled)), rel=1e-4)
    vector[-1] = np.nan
    monitor.observe(list(basis.T.copy()), vector)
    assert "non_finite" in codes(monitor.trace)


def test_blocks_and_complex_vectors_may_follow_real_ones_in_one_run(monkeypatch):
    def run():
        monitor, Q = kc.Monitor(), list(np.linalg.qr(random_array(0, SIZE, 12))[0].T.copy())
        Q[6] = Q[6] * 1j + 1e-3 * Q[0]
        for j in range(8):
            monitor.observe(Q[j : j + 2], Q[j] + Q[j + 2], Q[j + 2])
        monitor.observe(
            Q[8:10], np.column_stack(Q[10:]) + Q[8][:, None], np.column_stack(Q[10:]) + 1e-2 * Q[1][:, None]
        )
        return np.array([monitor.trace.csc_theta, monitor.trace.orthogonality_loss])

    found = run()
    assert found[1, [4, 8]] == pytest.approx([1e-3, 1.4e-2], rel=0.05)
    monkeypatch.setattr(borrowed, "is_long", lambda length: False)
    assert found[0] == pytest.approx(run()[0])


def test_a_step_of_observe_copies_no_vector():
    monitor, window, peaks = kc.Monitor(), collections.deque(maxlen=2), []

    def watch(V, product, *_):
        window.append(V[-1])
        tracemalloc.start()
        monitor.observe(window, product)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()

    lanczos(np, np.linspace(1, 2, 300_000, dtype="f").__mul__, random_array(0, 300_000, dtype="f"), 10, watch)
    assert (len(monitor.trace), peaks[-1] < 4 * 300_000) == (10, True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_the_operator_on_long_tensors(dtype):
    torch, monitor = library("torch"), kc.Monitor()
    diagonal, start = torch.tensor(DIAGONAL.astype(dtype)), torch.tensor(random_array(0, SIZE, dtype=dtype))
    V = lanczos(library("array_api_compat.torch"), monitor.operator(diagonal.__mul__), start, 12)
    columns = torch.stack(V, 1).numpy()
    expected = np.array([dense_csc(columns[:, max(0, j - 1) : j + 1], (diagonal * V[j]).numpy()) for j in range(12)])
    assert (np.abs(monitor.trace.csc_theta / expected - 1) < 10 * eps(dtype) * expected**2).all()
    assert "orthogonality_lost" in codes(monitor.trace)
