"""The hooks for loops that show only their coefficients, or only their products."""

import math

import numpy as np
import pytest
from scipy.sparse import linalg
from support import (
    DTYPES,
    codes,
    dense_csc,
    finding,
    plain_arnoldi,
    plain_lanczos,
    problems,
    random_array,
    shared_matrix,
    true_loss,
)

import krylovcond as kc
from krylovcond.methods import gallery


def lanczos_cscs(A, V, steps):
    return [dense_csc(V[:, max(0, j - 1) : j + 1], A @ V[:, j]) for j in range(steps)]


@pytest.mark.parametrize("hook", ["operator", "scalars"])
def test_494_bus_loses_orthogonality_with_no_small_angle(hook):
    A, monitor = shared_matrix("494_bus.mtx"), kc.Monitor()
    V, alpha, beta = plain_lanczos(monitor.operator(A) if hook == "operator" else A, np.ones(494), 100)
    if hook == "scalars":
        for pair in zip(alpha, beta, strict=True):
            monitor.observe_lanczos(*pair)
    trace = monitor.trace
    assert trace.csc_theta == pytest.approx(lanczos_cscs(A, V, 100), rel=1e-8)
    assert (trace.csc_theta.argmax() + 1, round(trace.csc_theta.max())) == (2, 164)
    assert trace.estimator == {"operator": "sketch", "scalars": "recurrence"}[hook]
    # The true crossing moves with the machine's rounding. The recurrence models it, and may run early.
    crossing = next(j for j in range(1, 100) if true_loss(V[:, :j], V[:, j]) > np.finfo(float).eps ** 0.5)
    expected = {"operator": (crossing, crossing + 1), "scalars": (11, 12, 13)}[hook]
    assert finding(trace, "orthogonality_lost").step in expected
    assert "small_angle" not in codes(trace)


def test_the_sketch_stays_within_a_factor_of_ten():
    A, monitor = gallery.strakos(300, rho=0.97), kc.Monitor()
    V, _, _ = plain_lanczos(monitor.operator(A), random_array(0, 300), 201)
    ratios = monitor.trace.orthogonality_loss[10:200] / [true_loss(V[:, : j + 1], V[:, j + 1]) for j in range(10, 200)]
    assert np.mean((ratios > 0.1) & (ratios < 10)) >= 0.97


@pytest.mark.parametrize("dtype", DTYPES)
def test_arnoldi_columns_give_angles_restarts_and_precision(dtype):
    A, monitor = random_array(0, 40, 40, dtype=dtype), kc.Monitor()
    V, H = plain_arnoldi(A, random_array(1, 40, dtype=dtype), 6)
    for j in [*range(6), *range(6)]:
        monitor.observe_arnoldi(H[: j + 2, j])
    trace = monitor.trace
    expected = [dense_csc(V[:, : j + 1], A @ V[:, j]) for j in range(6)]
    assert trace.csc_theta == pytest.approx(expected * 2, rel=100 * float(np.finfo(dtype).eps))
    assert (list(trace.cycle), trace.dtype) == ([0] * 6 + [1] * 6, np.dtype(dtype).name)
    assert np.isnan(trace.orthogonality_loss).all()
    np.testing.assert_array_equal(trace.projected_matrix(), H)


def test_lanczos_scalars_at_extreme_sizes_and_across_a_restart():
    monitor = kc.Monitor()
    assert monitor.observe_lanczos(3e200, 4e200).csc_theta == pytest.approx(1.25)
    monitor.restart()
    step = monitor.observe_lanczos(1e-200, 1e-212)
    assert (step.csc_theta, step.cycle) == (pytest.approx(1e12), 1)
    assert monitor.observe_lanczos(1, 0).csc_theta == math.inf
    assert math.isnan(monitor.observe_lanczos(np.nan, 1.0).csc_theta)
    assert {"small_angle", "breakdown", "non_finite"} <= set(codes(monitor.trace))


def test_the_threshold_follows_the_scalars_or_the_declared_dtype():
    monitor = kc.Monitor(orthogonality="off")
    for kind, declared in ((np.float32, None), (float, "float32"), (float, None)):
        with monitor.run(dtype=declared):
            monitor.observe_lanczos(kind(1), kind(1e-4))
    assert [codes(trace) for trace in monitor.traces] == [["small_angle"], ["small_angle"], []]


@pytest.mark.parametrize("call", ["@", "dot", "matvec", "call", "np.dot", "np.matmul"])
@pytest.mark.parametrize("form", ["array", "sparse", "operator", "function"])
def test_operator_takes_any_form_and_changes_no_bit(form, call):
    A, start, monitor = gallery.laplacian(40), random_array(0, 40), kc.Monitor()
    given = {"array": A.toarray(), "sparse": A, "operator": linalg.aslinearoperator(A), "function": A.dot}[form]
    stand_in = monitor.operator(given)
    apply = {"@": lambda x: stand_in @ x, "dot": stand_in.dot, "matvec": stand_in.matvec, "call": stand_in}.get(call)
    apply = apply or (lambda x: getattr(np, call[3:])(stand_in, x))
    V, _, _ = plain_lanczos(linalg.LinearOperator((40, 40), apply, dtype=float), start, 10)
    np.testing.assert_array_equal(V, plain_lanczos(given if form == "array" else A, start, 10)[0])
    assert monitor.trace.csc_theta == pytest.approx(lanczos_cscs(A, V, 10))
    assert monitor.findings == []
    assert form == "function" or stand_in.shape == (40, 40)


def test_a_loop_may_do_other_things_with_its_matrix():
    A, x, monitor = random_array(0, 5, 5), random_array(1, 5), kc.Monitor()

    def other_things(B):
        sums = B - 2 * np.eye(5), np.eye(5) - B, -B / 2 + 3 * B, B * x, x @ B, abs(B), np.hstack([B, B.T])
        return [*sums, B[1:, 0], len(B), np.linalg.norm(B), np.asarray(B), np.add.reduce(B), B.shape]

    np.testing.assert_equal(other_things(monitor.operator(A)), other_things(A))
    assert monitor.traces == []


@pytest.mark.parametrize("dtype", DTYPES)
def test_arnoldi_through_the_operator_with_restarts(dtype):
    A, monitor = random_array(0, 50, 50, dtype=dtype), kc.Monitor()
    stand_in, start, expected = monitor.operator(A, "arnoldi"), random_array(1, 50, dtype=dtype), []
    for _ in range(3):
        V, H = plain_arnoldi(stand_in, start, 8)
        # A copy, as in the loop: some BLAS round the product with a strided vector differently.
        expected += [dense_csc(V[:, : j + 1], A @ V[:, j].copy()) for j in range(8)]
        start = V[:, :8].sum(axis=1)
    trace = monitor.trace
    assert trace.csc_theta == pytest.approx(expected, rel=1e-9)
    assert (list(trace.cycle), trace.findings) == ([0] * 8 + [1] * 8 + [2] * 8, [])
    np.testing.assert_allclose(trace.projected_matrix(), H, atol=1e3 * np.finfo(dtype).eps)


def test_checking_ritz_vectors_afterwards_is_no_step():
    A, monitor = np.diag(np.r_[np.linspace(0, 1, 99), 3]), kc.Monitor(orthogonality="off")
    stand_in = monitor.operator(A)
    V, _, _ = plain_lanczos(stand_in, np.ones(100), 20)
    for ritz_vector in (V[:, :20] @ np.linalg.eigh(V[:, :20].T @ (stand_in @ V[:, :20]))[1]).T:
        stand_in @ ritz_vector
    assert (len(monitor.trace), monitor.findings) == (20, [])


@pytest.mark.parametrize(("name", "steps"), [("eigsh", 20), ("eigs", 20), ("bicgstab", 0), ("lsqr", 0)])
def test_the_operator_says_what_it_cannot_see_in_scipys_solvers(name, steps):
    A, start, monitor = gallery.laplacian(20, 17), random_array(0, 340), kc.Monitor()
    stand_in = monitor.operator(linalg.aslinearoperator(A), "arnoldi" if name == "eigs" else "lanczos")
    getattr(linalg, name)(stand_in, **({"v0": start} if steps else {"b": start}))
    plain_lanczos(stand_in, start, 7)
    assert [(np.isfinite(t.csc_theta).sum(), codes(t)) for t in monitor.traces] == [(steps, ["not_monitored"]), (7, [])]
    assert f"monitor.solver({name})" in monitor.findings[0].remedy


def test_block_lanczos_through_the_operator():
    A, monitor = gallery.laplacian(12, 11), kc.Monitor()
    stand_in, blocks, expected = monitor.operator(A), [np.linalg.qr(random_array(0, 132, 3))[0]], []
    for _ in range(6):
        window, image = np.hstack(blocks[-2:]), stand_in @ blocks[-1]
        unit = np.linalg.qr(image)[0]
        expected.append(1 / np.linalg.svd(unit - window @ (window.T @ unit), compute_uv=False)[-1])
        blocks.append(np.linalg.qr(image - window @ (window.T @ image))[0])
    assert monitor.trace.csc_theta == pytest.approx(expected)
    assert (set(monitor.trace.cycle), monitor.findings) == ({0}, [])


def test_a_faulty_arnoldi_is_not_mistaken_for_restarts():
    A, monitor = random_array(0, 30, 30) + 9 * np.eye(30), kc.Monitor()
    stand_in, V = monitor.operator(A, "arnoldi"), np.eye(30, 1)
    for _ in range(8):
        w = stand_in @ V[:, -1]
        w = w - V[:, 1:] @ (V[:, 1:].T @ w)
        V = np.column_stack([V, w / np.linalg.norm(w)])
    assert (set(monitor.trace.cycle), problems(monitor.trace)) == ({0}, ["wrong_projection"])


@pytest.mark.parametrize("hook", ["scalars", "vectors"])
def test_one_if_keeps_a_users_lanczos_semi_orthogonal(hook):
    A, monitor = gallery.strakos(), kc.Monitor()
    V, beta, passes = np.ones((48, 1)) / math.sqrt(48), 0.0, 0
    with monitor.run(guided=True):
        for j in range(45):
            product = A @ V[:, j]
            alpha = V[:, j] @ product
            w = product - alpha * V[:, j] - beta * V[:, j - 1]
            if hook == "scalars":
                step = monitor.observe_lanczos(alpha, np.linalg.norm(w))
            else:
                step = monitor.observe(V[:, -2:], product, w)
            if step.reorthogonalize:
                w, passes = w - V @ (V.T @ w), passes + 1
            beta = np.linalg.norm(w)
            V = np.column_stack([V, w / beta])
    assert np.linalg.norm(V.T @ V - np.eye(46), 2) < math.sqrt(np.finfo(float).eps)
    assert 0 < passes < 20
    assert monitor.findings == []
