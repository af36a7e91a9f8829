"""observe and orthogonalizer: the numbers, and following a basis that changes."""

import math

import numpy as np
import pytest
import scipy.linalg
from support import (
    DTYPES,
    codes,
    dense_csc,
    plain_arnoldi,
    plain_lanczos,
    precise_csc,
    problems,
    random_array,
    svd_estimate,
    true_loss,
    warnings_logged,
)

import krylovcond as kc
from krylovcond.conditioning import space
from krylovcond.methods import gallery


def classical(basis, vector):
    return vector - basis @ (basis.conj().T @ vector)


def orthonormalize(columns, orthogonalize):
    basis = np.empty((len(columns), 0), columns.dtype)
    for column in columns.T:
        residual = orthogonalize(basis, column)
        basis = np.column_stack([basis, residual / np.linalg.norm(residual)])
    return basis


def test_lauchli_shows_the_true_projection_and_the_loss(caplog):
    epsilon, monitor = 1e-9, kc.Monitor()
    orthonormalize(gallery.lauchli(3, epsilon), monitor.orthogonalizer(classical))
    trace = monitor.trace
    assert trace.csc_theta == pytest.approx([1, 1 / (epsilon * math.sqrt(2)), math.sqrt(2 / 3) / epsilon], rel=1e-6)
    assert trace.orthogonality_loss[2] == pytest.approx(0.5)
    assert list(trace.formula) == ["angle", "angle", "full"]
    first = warnings_logged(caplog)[0]
    assert all(part in first for part in ("Step 2", "angle 1.4e-09", "7.1e+08", "9 of 16 digits", "angle is to blame"))


def growing_basis(kind, dtype):
    length, count = 200, 70
    u, v = (np.linalg.qr(random_array(seed, rows, count, dtype=dtype))[0] for seed, rows in enumerate((length, count)))
    if kind == "rotated":  # ill-conditioned in no particular column
        return u * np.logspace(0, -11, count) @ v
    if kind == "graded":
        return random_array(2, length, count, dtype=dtype) * np.logspace(0, 10, count)
    if kind == "kahan":  # no small pivot betrays its condition
        return u @ ((np.eye(count) - 0.33 * np.triu(np.ones((count, count)), 1)) * 0.944 ** np.arange(count)[:, None])
    if kind == "clustered":  # many nearly equal extreme singular values
        return u * np.repeat([1, 1e-3], count // 2) * np.linspace(1, 1.05, count) @ v
    if kind == "pairs":  # each new extreme direction is orthogonal to the old one
        return u @ scipy.linalg.block_diag(*([[1.1**k, 1.1**k], [0, 0.6**k]] for k in range(count // 2)))
    return u + 1e-2 * random_array(3, length, count, dtype=dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("kind", ["rotated", "graded", "kahan", "clustered", "pairs", "nearly orthonormal"])
@pytest.mark.slow
def test_updated_full_formula_stays_within_two_percent_of_an_svd(kind, dtype):
    basis, monitor = growing_basis(kind, dtype), kc.Monitor()
    for count in range(2, basis.shape[1] + 1):
        part = basis[:, :count]
        vector = random_array(count, len(basis), dtype=dtype) if count % 2 else part.sum(axis=1)
        vector = vector + 1e-3 * np.linalg.norm(vector) * random_array(99, len(basis))
        step = monitor.observe(part, vector)
        assert step.formula == "full"
        assert step.kappa == pytest.approx(np.linalg.cond(part), rel=0.02)
        assert step.condition == pytest.approx(svd_estimate(part, vector), rel=0.02)
    assert set(monitor.trace.cycle) == {0}


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_basis_that_is_multiplied_in_tiles(dtype, monkeypatch):
    monkeypatch.setattr(space, "_TILES_PAY_FROM", 1)
    basis, monitor = np.asfortranarray(random_array(0, 30_001, 10, dtype=dtype) * np.arange(1, 11)), kc.Monitor()
    for count in range(10):
        vector = basis[:, : count + 1].sum(axis=1)
        step = monitor.observe(basis[:, :count], vector)
        assert step.csc_theta == pytest.approx(dense_csc(basis[:, :count], vector), rel=1e-10)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("orthonormal", [True, False])
def test_a_huge_angle_is_resolved_at_any_scale(scale, orthonormal):
    basis = random_array(0, 50, 5)
    basis = np.linalg.qr(basis)[0] if orthonormal else basis
    vector = basis @ random_array(1, 5) + 1e-12 * random_array(2, 50)
    step = kc.Monitor().observe(basis if orthonormal else basis * scale, vector * scale)
    assert step.formula == ("angle" if orthonormal else "full")
    assert step.csc_theta == pytest.approx(precise_csc(basis, vector), rel=1e-2)
    assert step.condition == pytest.approx(svd_estimate(basis, vector), rel=1e-2)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("layout", ["columns", "rows", "list", "preallocated"])
def test_a_healthy_run_is_silent_in_every_layout_and_precision(layout, dtype, caplog):
    A = random_array(0, 60, 60, dtype=dtype)
    V, _ = plain_arnoldi(A, random_array(1, 60, dtype=dtype), 12)
    monitor = kc.Monitor()
    for j in range(1, 13):
        part = V[:, :j]
        basis = {"columns": part, "rows": part.T, "list": list(part.T), "preallocated": V * (np.arange(13) < j)}
        monitor.observe(basis[layout], A @ V[:, j - 1], rows=layout == "rows")
    (trace,) = monitor.traces
    expected = [dense_csc(V[:, :j], A @ V[:, j - 1]) for j in range(1, 13)]
    assert trace.csc_theta == pytest.approx(expected, rel=1e-10)
    assert (trace.dtype, set(trace.formula), trace.estimator) == (np.dtype(dtype).name, {"angle"}, "exact")
    assert trace.orthogonality_loss[:-1].max() < 100 * np.finfo(dtype).eps
    assert (trace.findings, warnings_logged(caplog)) == ([], [])


def test_a_basis_overwritten_in_place_is_noticed():
    basis, vector, monitor = np.linalg.qr(random_array(0, 30, 6))[0], random_array(1, 30), kc.Monitor()
    assert monitor.observe(basis[:, :4], vector).formula == "angle"
    basis[:, 1] = basis[:, 0] + 1e-9 * basis[:, 1]
    assert monitor.observe(basis[:, :5], vector).condition == pytest.approx(svd_estimate(basis[:, :5], vector), 1e-5)
    basis[7, 1] += 1e-9
    assert monitor.observe(basis, vector).condition == pytest.approx(svd_estimate(basis, vector), 1e-5)
    assert "ill_conditioned_basis" in problems(monitor.trace)


def test_restarts_and_new_runs_are_told_apart():
    monitor, A = kc.Monitor(), random_array(0, 40, 40)
    for seed in (1, 2):
        V, _ = plain_arnoldi(A, random_array(seed, 40), 3)
        for j in (1, 2, 3):
            monitor.observe(V[:, :j], A @ V[:, j - 1])
    orthonormalize(random_array(3, 40, 3), lambda V, b: (monitor.observe(V, b), classical(V, b))[1])
    monitor.observe(np.eye(7, 2), np.ones(7))
    with monitor.run("arnoldi", label="mine"):
        monitor.observe(np.eye(7, 3), np.ones(7))
    assert [list(trace.cycle) for trace in monitor.traces] == [[0, 0, 0, 1, 1, 1], [0, 0, 0], [0], [0]]
    assert (monitor.trace.label, monitor.trace.method, monitor.trace.outcome) == ("mine", "arnoldi", "finished")
    assert monitor.findings == []


@pytest.mark.parametrize(
    ("shown", "orthogonality", "estimator"),
    [
        ("pair", "auto", "sketch"),
        ("reversed pair", "auto", "sketch"),
        ("pair", "exact", "exact"),
        ("window", "auto", "exact"),
        ("window", "sketch", "sketch"),
        ("whole", "auto", "exact"),
    ],
)
def test_lanczos_loss_covers_vectors_that_left_the_window(shown, orthogonality, estimator):
    A, monitor = gallery.strakos(), kc.Monitor(orthogonality=orthogonality)
    V, alpha, beta = plain_lanczos(A, np.ones(48), 24)
    padded = np.column_stack([np.zeros(48), V])
    for j in range(24):
        basis = {"pair": padded[:, j : j + 2], "reversed pair": padded[:, [j + 1, j]]}.get(shown, V[:, : j + 1])
        monitor.observe(basis, A @ V[:, j], window=2 if shown == "window" else None)
    (trace,) = monitor.traces
    truth = np.array([true_loss(V[:, : j + 1], V[:, j + 1]) for j in range(12, 23)])
    factor = 1.01 if estimator == "exact" else 10
    assert (abs(np.log(trace.orthogonality_loss[12:23] / truth)) < np.log(factor)).all()
    assert (trace.method, trace.estimator, set(trace.cycle)) == ("lanczos", estimator, {0})
    assert np.r_[trace.alpha[1:], trace.beta] == pytest.approx(np.r_[alpha[1:], beta], rel=1e-8)
    assert problems(trace) == ["orthogonality_lost"]


def test_a_power_basis_is_ill_conditioned_but_has_no_orthogonality_to_lose():
    A, vectors, monitor = gallery.laplacian(80), [random_array(0, 80)], kc.Monitor()
    for _ in range(14):
        vector = A @ vectors[-1]
        monitor.observe(vectors, vector)
        vectors.append(vector)
    assert "ill_conditioned_basis" in problems(monitor.trace)
    assert "orthogonality_lost" not in codes(monitor.trace)


def test_nearly_orthogonal_raw_columns_have_no_loss_either():
    columns, monitor = random_array(0, 5000, 8), kc.Monitor()
    for j in range(1, 8):
        monitor.observe(columns[:, :j], columns[:, j])
    assert monitor.findings == []


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_block_gets_its_smallest_principal_angle(dtype):
    basis = np.linalg.qr(random_array(0, 40, 6, dtype=dtype))[0]
    block = random_array(1, 40, 3, dtype=dtype)
    block[:, 2] = block[:, 0] + basis[:, 1] + 1e-7 * block[:, 2]  # no single column is near the span
    step = kc.Monitor().observe(basis, block, classical(basis, block))
    sines = np.linalg.svd(scipy.linalg.null_space(basis.conj().T).conj().T @ np.linalg.qr(block)[0], compute_uv=False)
    assert step.angle == pytest.approx(sines.min(), rel=1e-6)
    assert 1e-12 < step.orthogonality_loss < 1e-7
    assert kc.Monitor().observe(basis, block[:, [0, 0]]).csc_theta == math.inf


def test_the_monitor_measures_in_the_given_inner_product():
    weights = np.linspace(1, 50, 30)
    root = np.diag(np.sqrt(weights))
    V = np.linalg.solve(root, np.linalg.qr(random_array(0, 30, 5))[0])
    vector = random_array(1, 30)
    step = kc.Monitor(inner=np.diag(weights)).observe(V[:, :4], vector, V[:, 4])
    assert (step.formula, step.csc_theta) == ("angle", pytest.approx(dense_csc(V[:, :4], vector, root)))
    assert step.orthogonality_loss < 1e-14


def test_an_indefinite_inner_product_is_a_finding():
    monitor = kc.Monitor(inner=-np.eye(4))
    assert math.isnan(monitor.observe(np.eye(4, 2), np.ones(4)).condition)
    assert codes(monitor.trace) == ["not_positive_definite"]


def test_a_basis_may_turn_complex():
    A, monitor = random_array(0, 20, 20, dtype=complex), kc.Monitor(orthogonality="sketch")
    V, _ = plain_arnoldi(A, np.ones(20, complex), 4)
    for j in range(1, 5):
        basis = V[:, :j].real if j == 1 else V[:, :j]
        assert monitor.observe(basis, A[:, j].real).csc_theta == pytest.approx(dense_csc(basis, A[:, j].real))
    assert (len(monitor.traces), monitor.findings) == (1, [])


def test_orthogonalizer_passes_on_tuples_keywords_and_in_place_work():
    monitor, basis, vector = kc.Monitor(), np.eye(5)[:2], np.arange(1.0, 6)

    @monitor.orthogonalizer(rows=True)
    def in_place(Q, w, *, tag):
        """Mine."""
        w -= Q.T @ (Q @ w)
        return w, tag

    residual, tag = in_place(w=vector, Q=basis, tag="t")
    assert (residual is vector, tag, in_place.__doc__) == (True, "t", "Mine.")
    assert monitor.trace.csc_theta == pytest.approx([math.sqrt(55 / 50)])
    assert monitor.trace.orthogonality_loss == [0]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", ["basis", "vector", "result", "block"])
def test_nan_and_inf_are_a_finding(where, bad):
    data = {"basis": np.eye(5, 2), "vector": np.ones(5), "result": np.eye(5)[4], "block": random_array(0, 5, 2)}
    data[where].flat[0] = bad
    monitor = kc.Monitor()
    with np.errstate(all="raise"):
        if where == "block":
            monitor.observe(data["basis"], data["block"])
        else:
            monitor.observe(data["basis"], data["vector"], data["result"])
        assert monitor.observe(np.eye(5, 2), np.ones(5)).csc_theta == pytest.approx(math.sqrt(5 / 3))
    assert [(f.code, f.severity, f.step) for f in monitor.findings] == [("non_finite", "error", 1)]


def test_inputs_and_the_global_random_state_are_untouched():
    basis, vector = random_array(0, 30, 4), random_array(1, 30)
    basis.flags.writeable = vector.flags.writeable = False
    before = np.random.get_state()[1:3]  # noqa: NPY002
    monitor = kc.Monitor(orthogonality="sketch")
    assert monitor.observe(basis, vector, vector).condition == pytest.approx(svd_estimate(basis, vector))
    kc.condition(basis, vector).worst_perturbation()
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


def test_the_exact_loss_of_gram_schmidt_from_an_empty_basis():
    monitor = kc.Monitor(orthogonality="exact")
    Q = kc.methods.gram_schmidt(np.vander(np.linspace(0, 1, 30), 7), variant="classical", monitor=monitor).basis
    expected = [true_loss(Q[:, :j], Q[:, j]) for j in range(1, 7)]
    assert monitor.trace.orthogonality_loss[1:] == pytest.approx(expected, rel=1e-2, abs=1e-15)
