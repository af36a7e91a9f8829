"""Blocks, scaled bases and restarts in a user's loop: the numbers, and the cause that a finding names."""

import re

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.sparse import linalg
from support import codes, dense_csc, finding, plain_arnoldi, plain_lanczos, problems, random_array, svd_estimate

import krylovcond as kc
from krylovcond.report.ritz import ritz_history

DOUBLES = [np.float64, np.complex128]


def qr(block):
    return np.linalg.qr(block)[0]


def cholesky_qr(block):
    triangle = scipy.linalg.cholesky(block.conj().T @ block)
    return scipy.linalg.solve_triangular(triangle, block.T, trans="T").T


def graded_blocks(condition, dtype):
    left, right = (random_array(seed, 3, rows, 6, dtype=dtype) for seed, rows in enumerate((200, 6)))
    return [qr(u) * np.geomspace(1, 1 / condition, 6) @ qr(v) for u, v in zip(left, right, strict=True)]


def block_gram_schmidt(blocks, inside, monitor, shown="nothing", passes=1):
    Q = blocks[0][:, :0]
    for block in blocks:
        new = inside(residual := block - Q @ (Q.conj().T @ block))
        if passes == 2:
            new = inside(new - Q @ (Q.conj().T @ new))
        monitor.observe(Q, block, {"nothing": None, "residual": residual, "new": new}[shown])
        Q = np.hstack([Q, new])
    return Q


def block_losses(Q, width):
    Q = Q / np.linalg.norm(Q, axis=0)
    return [np.linalg.norm(part, 2) for part in np.hsplit(np.triu(Q.conj().T @ Q, 1), Q.shape[1] // width)]


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("shown", ["nothing", "residual", "new"])
@pytest.mark.parametrize("orthogonality", ["auto", "sketch"])
def test_the_loss_inside_a_block_counts(orthogonality, shown, dtype):
    blocks, monitor = graded_blocks(1e6, dtype), kc.Monitor(orthogonality=orthogonality)
    true = block_losses(block_gram_schmidt(blocks, cholesky_qr, monitor, shown), 6)[: 3 if shown == "new" else 2]
    ratios = monitor.trace.orthogonality_loss[: len(true)] / true
    assert ratios == pytest.approx(1, rel=1e-3 if orthogonality == "auto" else 0.9)
    assert problems(monitor.trace) == ["orthogonality_lost"]
    lost = finding(monitor.trace, "orthogonality_lost")
    assert ("CholeskyQR" in lost.message, "Householder" in lost.remedy) == (True, True)


@pytest.mark.parametrize("shown", ["nothing", "residual", "new"])
@pytest.mark.parametrize(("inside", "passes"), [(qr, 1), (cholesky_qr, 2)])
def test_the_remedies_for_a_block_work(inside, passes, shown):
    monitor = kc.Monitor()
    block_gram_schmidt(graded_blocks(1e6, float), inside, monitor, shown, passes)
    assert monitor.findings == []


def test_raw_blocks_have_no_orthogonality_to_lose():
    columns, monitor = random_array(0, 50, 9), kc.Monitor()
    for j in (0, 3, 6):
        monitor.observe(columns[:, :j], columns[:, j : j + 3])
    assert monitor.findings == []


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("case", ["first block", "later block", "by way of the basis"])
def test_close_columns_of_one_block_are_a_small_angle(case, dtype):
    X, monitor, step = random_array(0, 60, 9, dtype=dtype), kc.Monitor(), 1 if case == "first block" else 2
    j = 3 * step - 1
    X[:, j] = X[:, j - 2] + 1e-10 * X[:, j] + 1e-5 * X[:, 0] * (case == "by way of the basis")
    block_gram_schmidt(np.hsplit(X, 3), qr, monitor)
    assert monitor.trace.condition[step - 1] == pytest.approx(dense_csc(X[:, :j], X[:, j]), rel=1e-3)
    assert (monitor.findings[0].code, monitor.findings[0].step) == ("small_angle", step)
    assert step == 1 or "small angle at step 2" in finding(monitor.trace, "orthogonality_lost").message


def block_lanczos(A, start, steps, monitor, hook, full=False):
    """Returns the loop's own projected matrix. Its blocks are turned, so that its factors are not triangular."""
    width, apply = start.shape[1], monitor.operator(A) if hook == "operator" else A
    V, T, turn = [qr(start)], np.zeros((width * (steps + 1),) * 2, start.dtype), qr(start[:width])
    for j in range(steps):
        before, here, after = (slice(i * width, (i + 1) * width) for i in (j - 1, j, j + 1))
        product = apply @ V[-1]
        W = product - V[-2] @ T[before, here] if j else product
        if hook != "operator":
            basis = np.hstack(V if hook in ("whole", "window") else V[-2:])
            monitor.observe(
                basis, W if hook == "subtracted" else product, window=2 * width if hook == "window" else None
            )
        T[here, here] = V[-1].conj().T @ W
        W = W - V[-1] @ T[here, here]
        for _ in range(2 * full):
            W = W - np.hstack(V) @ (np.hstack(V).conj().T @ W)
        V.append(qr(W) @ turn)
        T[after, here] = V[-1].conj().T @ W
        T[here, after] = T[after, here].conj().T
    return T[:-width, :-width]


def with_outliers(*outliers, size=300):
    return sparse.diags_array(np.r_[np.linspace(1, 2, size - len(outliers)), outliers]).tocsr()


@pytest.mark.parametrize(("width", "dtype"), [(2, np.float64), (4, np.complex128)])
@pytest.mark.parametrize("hook", ["operator", "pair", "subtracted", "window", "whole"])
@pytest.mark.parametrize("method", [None, "lanczos"])
@pytest.mark.slow
def test_block_lanczos_has_ritz_values_ghosts_and_a_cause(method, hook, width, dtype):
    monitor = kc.Monitor()
    with monitor.run(method):
        T = block_lanczos(with_outliers(10), random_array(0, 300, width, dtype=dtype), 28, monitor, hook)
    (trace,), values = monitor.traces, np.linalg.eigvalsh(T)
    assert trace.ritz_values() == pytest.approx(values, abs=1e-8)
    assert (trace.method, trace.projected_matrix().shape) == ("lanczos", (29 * width, 28 * width))
    assert "converged Ritz value 10," in finding(trace, "orthogonality_lost").message
    copies = np.sum(abs(values - 10) < 1e-7)
    assert f"{copies} copies of the eigenvalue 10" in finding(trace, "ghost_eigenvalues").message
    assert "not_hermitian" not in codes(trace)


@pytest.mark.parametrize(("hook", "method"), [("operator", None), ("pair", None), ("whole", "lanczos")])
def test_block_lanczos_on_a_matrix_that_is_not_hermitian(hook, method):
    monitor = kc.Monitor()
    with monitor.run(method):
        block_lanczos(with_outliers(10) + sparse.eye_array(300, k=1) / 9, random_array(0, 300, 2), 6, monitor, hook)
    assert codes(monitor)[0] == "not_hermitian"


def test_the_pictures_of_block_lanczos_show_its_ghosts():
    monitor = kc.Monitor()
    values = np.linalg.eigvalsh(block_lanczos(with_outliers(10), random_array(0, 300, 2), 24, monitor, "pair"))
    last = ritz_history(monitor.trace._record)[-1]
    assert last.values[last.ghostly] == pytest.approx(values[abs(values - 10) < 1e-7])
    assert "48 Ritz values" in monitor.trace._repr_html_()
    assert 9 < monitor.trace.operator_condition <= 10  # a lower bound, from the steps before the loss


def test_a_multiple_eigenvalue_that_a_block_finds_is_no_ghost():
    monitor = kc.Monitor()
    T = block_lanczos(with_outliers(10, 10), random_array(0, 300, 3), 12, monitor, "operator")
    assert np.sum(abs(np.linalg.eigvalsh(T) - 10) < 1e-7) == 2
    assert np.nanmax(monitor.trace.orthogonality_loss) > 1e-2
    assert problems(monitor.trace) == ["orthogonality_lost"]


@pytest.mark.parametrize("way", ["save", "stream"])
def test_block_arnoldi_has_ritz_values_and_keeps_them_in_a_file(way, tmp_path):
    A, V = random_array(0, 40, 40, dtype=complex), qr(random_array(1, 40, 3))
    monitor, block = kc.Monitor(stream=tmp_path / "stream"), V
    with monitor.run("arnoldi"):
        for _ in range(4):
            product = A @ block
            monitor.observe(V, product)
            values = np.linalg.eigvals(V.conj().T @ A @ V)
            block = qr(np.hstack([V, product]))[:, V.shape[1] :][:, ::-1]
            V = np.hstack([V, block])
    monitor.save(tmp_path / "save")
    for trace in (monitor.trace, *kc.load(tmp_path / way)):
        assert trace.ritz_values() == pytest.approx(np.sort(values))


@pytest.mark.parametrize("outlier", [2, 10, 1000])
@pytest.mark.parametrize("hook", ["operator", "arnoldi", "unnamed"])
def test_one_pass_of_modified_gram_schmidt_loses_orthogonality_as_gmres_converges(hook, outlier):
    A, b, monitor = with_outliers(outlier), random_array(0, 300), kc.Monitor()
    V, H = plain_arnoldi(monitor.operator(A, "arnoldi") if hook == "operator" else A, b, 17)
    with monitor.run("arnoldi" if hook == "arnoldi" else None):
        for j in range(17 * (hook != "operator")):
            monitor.observe(V[:, : j + 1], A @ V[:, j])
    lost = finding(monitor.trace, "orthogonality_lost")
    residual = 1 / dense_csc(H[: lost.step + 1, : lost.step], np.eye(lost.step + 1)[0])
    assert float(re.search(r"GMRES residual \((\S+) ", lost.message)[1]) == pytest.approx(residual, rel=0.06)
    assert ("Ritz" in lost.message, "a second time" in lost.remedy) == (False, True)


def test_scipys_gmres_is_not_blamed_on_a_ritz_value():
    monitor = kc.Monitor()
    monitor.solver(linalg.gmres)(with_outliers(10), random_array(0, 300), rtol=1e-13)
    assert "GMRES residual" in finding(monitor.trace, "orthogonality_lost").message


@pytest.mark.parametrize("method", ["lanczos", "arnoldi"])
def test_a_three_term_loop_still_loses_it_to_a_ritz_value(method):
    A, monitor = with_outliers(10), kc.Monitor()
    V = plain_lanczos(A, random_array(0, 300), 12)[0]
    with monitor.run(method):
        for j in range(12):
            monitor.observe(V[:, : j + 1], A @ V[:, j])
    assert "converged Ritz value 10," in finding(monitor.trace, "orthogonality_lost").message


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize(("dtype", "spread"), [(np.float32, 1e5), (np.float64, 1e10), (np.complex128, 1e40)])
def test_an_orthogonal_basis_need_not_be_normalized(dtype, spread, width, caplog, tmp_path):
    X, monitor = random_array(0, 50, 12, dtype=dtype), kc.Monitor()
    Q = (qr(X) * np.geomspace(1, spread, 12)).astype(dtype)
    for j in range(0, 12, width):
        monitor.observe(Q[:, :j], X[:, j : j + width])
    norms = np.linalg.norm(Q[:, : 12 - width], axis=0)
    assert monitor.trace.kappa[-1] == pytest.approx(norms.max() / norms.min(), rel=0.02)
    assert monitor.trace.condition[-1] > np.finfo(dtype).eps ** -0.5
    monitor.save(tmp_path / "scaled")
    assert (monitor.findings, caplog.records) == ([], [])
    assert "digits lost" not in monitor.report() + kc.load(tmp_path / "scaled")[0].report()


def test_unequal_lengths_hide_neither_a_dependent_basis_nor_a_small_angle():
    basis, vector, monitor = qr(random_array(0, 50, 4)), random_array(1, 50), kc.Monitor()
    scaled = basis * [1, 1e3, 1e-6, 1e12]
    monitor.observe(scaled[:, :1], vector)
    monitor.observe(scaled, basis[:, 0] + 1e-10 * vector)
    assert codes(monitor.trace) == ["small_angle"]
    assert "9 of 16 digits" in monitor.findings[0].message
    basis[:, 1] = basis[:, 0] + 1e-9 * basis[:, 1]
    with monitor.run():
        monitor.observe(basis[:, :1], vector)
        monitor.observe(basis * [1, 1e3, 1e-6, 1e12], vector)
    message = finding(monitor.trace, "ill_conditioned_basis").message
    assert float(re.search(r"condition (\S+),", message)[1]) == pytest.approx(svd_estimate(basis, vector), rel=0.06)


def thick_restart(A, start, monitor, hook, cycles, length=12, kept=3):
    """Returns the last cycle's Ritz values."""
    apply = monitor.operator(A) if hook == "operator" else A
    V = start[:, None] / np.linalg.norm(start)
    for _ in range(cycles):
        while V.shape[1] <= length:
            w = apply @ V[:, -1]
            if apply is A:
                monitor.observe(V[:, -2:] if hook == "pair" else V, w, window=2 if hook == "window" else None)
            for _ in range(2):
                w = w - V @ (V.T @ w)
            V = np.column_stack([V, w / np.linalg.norm(w)])
        values, vectors = np.linalg.eigh(V[:, :-1].T @ (A @ V[:, :-1]))
        V = np.column_stack([V[:, :-1] @ vectors[:, :kept], V[:, -1]])
    return values


@pytest.mark.parametrize("kept", [1, 3, 10])
@pytest.mark.parametrize(
    ("hook", "method", "size"),
    [
        *((hook, method, 200) for hook in ("whole", "pair", "window", "operator") for method in (None, "lanczos")),
        ("whole", "arnoldi", 200),
        ("operator", None, 33_000),
    ],
)
@pytest.mark.slow
def test_ritz_values_after_a_thick_restart_are_refused_with_the_reason(method, hook, size, kept):
    A, monitor = sparse.diags_array(np.r_[-1, -0.5, np.linspace(0, 1, size - 2)]).tocsr(), kc.Monitor()
    with monitor.run(method):
        thick_restart(A, random_array(0, size), monitor, hook, 3, kept=kept)
    for read in (monitor.trace.ritz_values, monitor.trace.projected_matrix):
        with pytest.raises(ValueError, match="thick restart"):
            read()
    first = thick_restart(A, random_array(0, size), kc.Monitor(), hook, 1, kept=kept)
    assert monitor.traces[0].ritz_values(0)[:2].real == pytest.approx(first[:2], abs=1e-3)
    assert problems(monitor) == []
