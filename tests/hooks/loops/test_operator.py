"""The operator in loops that are not plain Lanczos: it follows them, or says how much it missed."""

import copy
import pickle
import re

import numpy as np
import pytest
from other_loops import cg, eps, hermitian, lanczos, lanczos_cscs
from scipy import sparse
from scipy.sparse import linalg
from support import (
    DTYPES,
    codes,
    dense_csc,
    finding,
    library,
    neumann,
    plain_arnoldi,
    plain_lanczos,
    precise_csc,
    problems,
    random_array,
    shared_matrix,
    svd_estimate,
    true_loss,
    warnings_logged,
)

import krylovcond as kc
from krylovcond.methods import gallery


def definite(dtype=np.float64, size=80):
    A = hermitian(size, dtype) + np.diag(np.linspace(2, 60, size))
    return A.astype(dtype), random_array(1, size, dtype=dtype)


def jacobi(A):
    weights = 1 / A.diagonal().real
    return np.diag(weights), np.diag(weights.astype(float) ** -0.5)


def units(vectors, root=None):
    return vectors / np.linalg.norm(vectors if root is None else root @ vectors, axis=0)


def missed(trace):
    return tuple(map(int, re.search(r"(\d+) of (\d+)", finding(trace, "not_monitored").message).groups()))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("way", ["plain", "x0", "check", "x0 and check", "unit", "unit b", "huge b"])
@pytest.mark.parametrize("method", ["lanczos", "arnoldi"])
@pytest.mark.slow
def test_cg_is_recorded_as_the_lanczos_process_of_its_residuals(way, dtype, method, caplog):
    (A, b), monitor = definite(dtype), kc.Monitor()
    b = {"unit b": b / np.linalg.norm(b), "huge b": b * 1e12}.get(way, b)
    options = {"x0": 50 * b[::-1] if "x0" in way else None, "check": "check" in way, "unit": way == "unit"}
    x, residuals = cg(monitor.operator(A, method), b, 12, **options)
    np.testing.assert_array_equal(x, cg(A, b, 12, **options)[0])
    (trace,) = monitor.traces
    assert trace.csc_theta == pytest.approx(lanczos_cscs(A, units(residuals), 12), rel=1e3 * eps(dtype))
    assert (trace.method, set(trace.cycle), trace.findings, warnings_logged(caplog)) == ("lanczos", {0}, [], [])


def test_cgs_loss_is_that_of_its_residuals_and_is_no_warning(caplog):
    A, monitor = gallery.strakos(), kc.Monitor(orthogonality="exact")
    R = cg(monitor.operator(A), np.ones(48), 70)[1]
    assert monitor.trace.orthogonality_loss[14:28] == pytest.approx(
        [true_loss(R[:, : j + 1], R[:, j + 1]) for j in range(14, 28)], rel=0.05
    )
    assert (len(monitor.trace), codes(monitor.trace), warnings_logged(caplog)) == (70, ["orthogonality_lost"], [])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("way", ["plain", "x0 and check", "function"])
def test_preconditioned_cg_is_measured_in_its_own_inner_product(way, dtype):
    (A, b), monitor = definite(dtype), kc.Monitor()
    M, root = jacobi(A)
    options = {"x0": b[::-1], "check": True} if "x0" in way else {}
    stand_in = monitor.operator(A, M=M.dot if way == "function" else M)
    x, Z = cg(stand_in, b, 6, M, **options)
    np.testing.assert_array_equal(x, cg(A, b, 6, M, **options)[0])
    (trace,) = monitor.traces
    expected = lanczos_cscs(M @ A, units(Z, root), 6, root)
    assert len(trace) >= (6 if np.finfo(dtype).bits == 64 else 5)
    assert trace.csc_theta == pytest.approx(expected[: len(trace)], rel=eps(dtype) ** 0.4)
    assert problems(trace) == []
    assert "not_monitored" not in codes(trace)


@pytest.mark.parametrize("preconditioned", [False, True])
def test_a_huge_angle_in_cg(preconditioned):
    A, monitor = np.diag(np.linspace(1, 9, 40)), kc.Monitor()
    b, M = np.r_[1.0, 1.0, np.full(38, 1e-11)], np.diag(np.linspace(1, 2, 40) if preconditioned else np.ones(40))
    root = np.diag(M.diagonal() ** -0.5)
    Z = cg(monitor.operator(A, M=M if preconditioned else None), b, 6, M)[1]
    assert monitor.trace.csc_theta[1] == pytest.approx(precise_csc(root @ Z[:, :2], root @ M @ A @ Z[:, 1]), rel=1e-3)
    assert monitor.trace.csc_theta[1] > 1e6
    assert problems(monitor.trace) == []


@pytest.mark.parametrize(("dtype", "shift"), [(np.float32, 1e4), (np.float64, 1e9)])
def test_cg_that_converges_at_once_is_known_in_spite_of_its_small_angles(dtype, shift):
    A, monitor = (gallery.laplacian(30, 29) + shift * sparse.eye_array(870)).astype(dtype), kc.Monitor()
    cg(monitor.operator(A), random_array(0, 870, dtype=dtype), 3)
    assert (len(monitor.trace), codes(monitor.trace), problems(monitor.trace)) == (3, ["small_angle"], [])


def test_each_solve_by_cg_is_a_run_and_lanczos_keeps_its_own():
    (A, b), monitor = definite(), kc.Monitor()
    stand_in = monitor.operator(A)
    plain_lanczos(stand_in, b, 4)
    for steps in (5, 6):
        stand_in @ cg(stand_in, b, steps, x0=np.ones(80))[0]
    plain_lanczos(stand_in, b, 7)
    assert ([len(trace) for trace in monitor.traces], monitor.findings) == ([4, 5, 6, 7], [])


@pytest.mark.parametrize("name", ["laplacian", "494_bus.mtx", "bcsstk03.mtx"])
@pytest.mark.parametrize("way", ["pyamg", "pyamg x0", "pyamg M", "pylops"])
def test_cg_of_other_libraries(way, name, caplog):
    A = gallery.laplacian(20, 17) if name == "laplacian" else shared_matrix(name)
    b, monitor, iterates = random_array(0, A.shape[0]), kc.Monitor(), []
    M = sparse.diags_array(1 / A.diagonal()).tocsr() if way == "pyamg M" else None
    x0 = b[::-1] / A.diagonal() if way == "pyamg x0" else np.zeros(len(b))

    def solve(given, callback=None):
        if way == "pylops":
            return library("pylops").optimization.basic.cg(given, b, x0, niter=40, tol=0, callback=callback)[0]
        return library("pyamg").krylov.cg(given, b, x0, tol=1e-30, maxiter=40, M=M, callback=callback)[0]

    given = library("pylops").MatrixMult(A) if way == "pylops" else A
    x = solve(monitor.operator(given, M=M), lambda x: iterates.append(x.copy()))
    np.testing.assert_array_equal(x, solve(given))
    (trace,) = monitor.traces
    B, root = A.toarray(), None if M is None else np.diag(A.diagonal() ** 0.5)
    Z = b[:, None] - B @ np.column_stack([x0, *iterates])
    B, Z = (B, Z) if M is None else (M @ B, M @ Z)
    assert trace.csc_theta[:8] == pytest.approx(lanczos_cscs(B, units(Z, root), 8, root), rel=1e-6)
    assert (len(trace), set(trace.cycle), warnings_logged(caplog)) == (40, {0}, [])
    assert "not_monitored" not in codes(trace)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("side", ["left", "right"])
def test_preconditioned_arnoldi(side, dtype):
    A, monitor = definite(dtype)[0] + np.triu(random_array(2, 80, 80, dtype=dtype)), kc.Monitor()
    M, expected = jacobi(A)[0], []
    stand_in = monitor.operator(A, "arnoldi", M=M)
    apply = (lambda v: M @ (stand_in @ v)) if side == "left" else (lambda v: stand_in @ (M @ v))
    for start in random_array(3, 2, 80, dtype=dtype):
        V, _ = plain_arnoldi(linalg.LinearOperator((80, 80), apply, dtype=dtype), start, 6)
        stand_in @ (M @ V[:, :6].sum(axis=1))
        B = M @ A if side == "left" else A @ M
        expected += [dense_csc(V[:, : j + 1], B @ V[:, j]) for j in range(6 if side == "left" else 5)]
    assert monitor.trace.csc_theta == pytest.approx(expected, rel=1e3 * eps(dtype))
    assert (len(monitor.traces), monitor.findings) == (1, [])


@pytest.mark.parametrize("shift", [0, 20])
@pytest.mark.parametrize("solver", [linalg.gmres, linalg.minres])
def test_scipys_preconditioned_solvers_agree_with_their_taps(solver, shift):
    (A, b), monitor, tapped = definite(), kc.Monitor(), kc.Monitor()
    M, A = jacobi(A)[0], A - shift * np.eye(80)
    options = {"M": M, "rtol": 1e-30, "maxiter": 10} | ({"restart": 5, "maxiter": 2} if solver is linalg.gmres else {})
    solver(monitor.operator(A, "arnoldi" if solver is linalg.gmres else "lanczos", M=M), b, **options)
    tapped.solver(solver)(A, b, **options)
    assert monitor.trace.csc_theta == pytest.approx(tapped.trace.csc_theta, rel=1e-7)


@pytest.mark.parametrize("spread", [1.05, 2, 100])
@pytest.mark.parametrize("loop", ["gmres", "left", "right", "cg", "wrong M", "squared", "after lanczos"])
@pytest.mark.slow
def test_a_loop_that_cannot_be_linked_is_counted_and_raises_no_false_alarm(loop, spread, caplog):
    (A, b), monitor, M = definite(), kc.Monitor(), np.diag(np.geomspace(spread, 1, 80))
    method = "arnoldi" if loop in ("gmres", "left", "right") else "lanczos"
    stand_in = monitor.operator(A, method, M=np.diag(np.geomspace(1, 9, 80)) if loop == "wrong M" else None)
    apply = {
        "left": lambda v: M @ (stand_in @ v),
        "right": lambda v: stand_in @ (M @ v),
        "squared": lambda v: stand_in @ (stand_in @ v),
    }.get(loop)
    if apply is not None:
        plain_arnoldi(linalg.LinearOperator((80, 80), apply, dtype=float), b, 6 if loop == "squared" else 12)
    elif loop == "gmres":
        linalg.gmres(stand_in, b, M=M, rtol=1e-30, restart=11, maxiter=1)
    else:
        plain_lanczos(stand_in, b, 10 * (loop == "after lanczos"))
        cg(stand_in, b, 12, M)
    count, total = missed(monitor.trace)
    assert (count >= 9, total >= count, warnings_logged(caplog)) == (True, True, [])
    assert count == 12 or loop in ("squared", "after lanczos")


@pytest.mark.parametrize("method", ["lanczos", "arnoldi"])
@pytest.mark.parametrize("extra", ["twice", "scaled", "another"])
def test_more_products_than_steps_are_no_restart(extra, method):
    (A, b), monitor, rng = definite(), kc.Monitor(), np.random.default_rng(0)
    stand_in = monitor.operator(A, method)

    def apply(v):
        product = stand_in @ v
        stand_in @ {"twice": v, "scaled": 3.7 * v, "another": rng.standard_normal(80)}[extra]
        return product

    V, _ = plain_arnoldi(linalg.LinearOperator((80, 80), apply, dtype=float), b, 30)
    assert monitor.trace.csc_theta == pytest.approx(lanczos_cscs(A, V, 30))
    assert (set(monitor.trace.cycle), monitor.findings) == ({0}, [])


@pytest.mark.parametrize("way", ["dot", "np.dot", "np.matmul", "sparse", "params", "named", "into", "in place", "aux"])
def test_extra_arguments_and_out_are_passed_on(way):
    (A, b), monitor, out = definite(), kc.Monitor(), np.empty(80)
    given, apply = {
        "dot": (A, lambda op, v: op.dot(v, out=out) is out and out),
        "np.dot": (A, lambda op, v: np.dot(op, v, out=out) is out and out),
        "np.matmul": (A, lambda op, v: np.matmul(op, v, out=out) is out and out),
        "sparse": (sparse.csr_array(A), lambda op, v: np.matmul(op, v, out=out) is out and out),
        "params": (lambda v, params, *, scale: scale * params["A"] @ v, lambda op, v: op(v, {"A": A}, scale=1)),
        "named": (lambda v: A @ v, lambda op, v: op(v=v)),
        "into": (lambda v, y: np.copyto(y, A @ v), lambda op, v: op(v, out) or out),
        "in place": (lambda v: np.copyto(v, A @ v), lambda op, v: np.copyto(out, v) or op(out) or out),
        "aux": (lambda v: (A @ v, "aux"), lambda op, v: op(v)[0]),
    }[way]
    stand_in = monitor.operator(given)
    V = np.column_stack(lanczos(np, lambda v: apply(stand_in, v), b, 8))
    assert monitor.trace.csc_theta == pytest.approx(lanczos_cscs(A, V, 8))


def test_products_that_cannot_be_read_are_counted():
    monitor = kc.Monitor()
    stand_in = monitor.operator(lambda text: text + text)
    assert [stand_in(bytearray(1)) for _ in range(5)] == [bytearray(2)] * 5
    assert missed(monitor.trace) == (5, 5)


def test_a_preconditioner_that_raises_does_not_end_the_loop():
    (A, b), monitor = definite(), kc.Monitor()
    np.testing.assert_array_equal(cg(monitor.operator(A, M=lambda r: 1 / 0), b, 5)[0], cg(A, b, 5)[0])
    assert "ZeroDivisionError" in finding(monitor.trace, "not_monitored").remedy


@pytest.mark.parametrize("way", ["function", "rows=True", "X @ A"])
def test_a_block_of_rows(way):
    A, monitor = gallery.laplacian(12, 11).toarray(), kc.Monitor()
    stand_in = monitor.operator(A if way == "X @ A" else lambda X: X @ A, rows=way != "function")
    blocks, expected = [np.linalg.qr(random_array(0, 132, 3))[0]], []
    for _ in range(6):
        window, image = (
            np.hstack(blocks[-2:]),
            (blocks[-1].T @ stand_in if way == "X @ A" else stand_in(blocks[-1].T)).T,
        )
        unit = np.linalg.qr(image)[0]
        expected.append(1 / np.linalg.svd(unit - window @ (window.T @ unit), compute_uv=False)[-1])
        blocks.append(np.linalg.qr(image - window @ (window.T @ image))[0])
    assert monitor.trace.csc_theta == pytest.approx(expected)
    assert (len(monitor.traces), monitor.trace.size, monitor.findings) == (1, 132, [])


@pytest.mark.parametrize("way", ["rows", "columns", "orthonormal columns", "stacked"])
def test_independent_loops_in_one_array_are_runs_of_their_own(way):
    A, monitor, starts = definite()[0], kc.Monitor(), random_array(0, 3, 80)
    starts = np.linalg.qr(starts.T)[0].T if way == "orthonormal columns" else starts
    stand_in = monitor.operator({"rows": lambda X: X @ A, "stacked": np.array([A] * 3)}.get(way, A))
    apply = {"rows": stand_in, "stacked": lambda X: (stand_in @ X[..., None])[..., 0]}.get(way)
    V = np.stack(lanczos(np, apply or (lambda X: (stand_in @ X.T).T), starts, 7), axis=-1)
    assert [trace.label for trace in monitor.traces] == ["batch[0]", "batch[1]", "batch[2]"]
    for trace, vectors in zip(monitor.traces, V, strict=True):
        assert trace.csc_theta == pytest.approx(lanczos_cscs(A, vectors, 7))
    assert monitor.findings == []


@pytest.mark.parametrize("shape", [(10, 8), (2, 40), (4, 4, 5)])
def test_a_vector_on_a_grid_is_one_vector(shape):
    (A, b), monitor = definite(), kc.Monitor()
    stand_in = monitor.operator(lambda u: (A @ u.ravel()).reshape(shape))
    V = np.column_stack(lanczos(np, lambda v: stand_in(v.reshape(shape)).ravel(), b, 7))
    assert monitor.trace.csc_theta == pytest.approx(lanczos_cscs(A, V, 7))
    assert (len(monitor.traces), monitor.trace.size, monitor.findings) == (1, 80, [])


LONG = 40_000


def long_cscs(A, V, steps):
    return [dense_csc(V[:, max(0, j - 1) : j + 1], A @ V[:, j]) for j in range(steps)]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("loop", ["lanczos", "cg"])
@pytest.mark.slow
def test_long_vectors_have_the_same_angles_and_their_loss_is_found(loop, dtype):
    A, monitor = sparse.diags_array(np.r_[np.linspace(0.01, 1, LONG - 1), 1.5].astype(dtype)), kc.Monitor()
    b, steps = random_array(0, LONG, dtype=dtype), 44
    V = plain_lanczos(monitor.operator(A), b, steps)[0] if loop == "lanczos" else cg(monitor.operator(A), b, steps)[1]
    V, (trace,) = units(V.astype(complex)), monitor.traces
    assert trace.csc_theta[:12] == pytest.approx(long_cscs(A, V, 12), rel=1e3 * eps(dtype))
    crossing = 1 + (np.linalg.norm(np.triu(V.conj().T @ V, 1), axis=0)[1:] > eps(dtype) ** 0.5).argmax()
    assert -2 <= finding(trace, "orthogonality_lost").step - crossing <= 8
    assert (len(trace), set(trace.cycle)) == (steps, {0})


def test_long_vectors_with_a_huge_angle_a_restart_a_lack_of_symmetry_and_nan():
    A, monitor = sparse.diags_array(np.r_[np.arange(1.0, 9), np.linspace(3, 4, LONG - 8)]), kc.Monitor()
    stand_in, start = monitor.operator(A), np.r_[np.ones(8), np.full(LONG - 8, 1e-11)]
    V = plain_lanczos(stand_in, start, 10)[0]
    plain_lanczos(stand_in, np.ones(LONG), 3)
    assert monitor.trace.csc_theta[:10] == pytest.approx(long_cscs(A, V, 10), rel=1e-4)
    assert (monitor.trace.csc_theta[7] > 1e8, list(monitor.trace.cycle)) == (True, [0] * 10 + [1] * 3)
    plain_lanczos(monitor.operator(A + 0.01 * sparse.eye_array(LONG, k=1)), random_array(0, LONG), 8)
    assert "not_hermitian" in codes(monitor.trace)
    with np.errstate(all="ignore"):
        plain_lanczos(monitor.operator(A * np.nan), start, 3)
    assert codes(monitor.trace)[0] == "non_finite"


def test_long_vectors_that_are_not_quite_unit_get_the_full_formula():
    A, monitor, V = sparse.diags_array(np.linspace(1, 2, LONG, dtype="f")), kc.Monitor(), []
    stand_in = monitor.operator(A)
    for j, v in enumerate(plain_lanczos(A, random_array(0, LONG, dtype="f"), 8)[0].T):
        V.append(v * np.float32(1 + 5e-4 * (j % 2)))
        stand_in @ V[-1]
    V = np.column_stack(V).astype(float)
    expected = [svd_estimate(V[:, j - 1 : j + 1], A @ V[:, j]) for j in range(1, 9)]
    assert monitor.trace.condition[1:] == pytest.approx(expected, rel=1e-4)
    assert (set(monitor.trace.formula[1:]), monitor.findings) == ({"full"}, [])


@pytest.mark.parametrize(
    ("M", "error", "text"),
    [("M", TypeError, "M must be an array"), (np.eye(3, 2), ValueError, "square"), (np.eye(2), ValueError, "3 x 3")],
)
def test_a_wrong_preconditioner_is_refused_at_once(M, error, text):
    with pytest.raises(error, match=text):
        kc.Monitor().operator(np.eye(3), M=M)


def test_pickling_is_refused_with_the_way_to_watch_workers_and_copies_still_record():
    (A, b), monitor = definite(), kc.Monitor()
    stand_in = monitor.operator(A)
    for refused in (monitor, stand_in, monitor.observe):
        with pytest.raises(TypeError, match="krylovcond run"):
            pickle.dumps(refused)
    for twin in (copy.copy(stand_in), copy.deepcopy(stand_in)):
        plain_lanczos(twin, b, 3)
    assert len(copy.copy(monitor).trace) == 6


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("way", ["plain", "x0", "M"])
def test_scipys_cg_has_the_angles_of_its_residuals_and_each_solve_is_a_run(way, dtype):
    (A, b), monitor = definite(dtype), kc.Monitor()
    M, root = jacobi(A) if way == "M" else (None, None)
    x0, stand_in = b[::-1].copy() if way == "x0" else None, monitor.operator(A, M=M)
    for right_side in (b, np.roll(b, 3)):
        options = {"M": M, "x0": x0, "rtol": 1e-30, "maxiter": 6}
        x = linalg.cg(stand_in, right_side, **options)[0]
        np.testing.assert_array_equal(x, linalg.cg(A, right_side, **options)[0])
        Z = cg(A, right_side, 6, M, x0)[1]
        expected = lanczos_cscs(A if M is None else M @ A, units(Z, root), 5, root)
        assert monitor.trace.csc_theta[:5] == pytest.approx(expected, rel=eps(dtype) ** 0.4)
    assert ([trace.solver for trace in monitor.traces], problems(monitor)) == (["cg", "cg"], [])
    assert "not_monitored" not in codes(monitor)


@pytest.mark.parametrize("way", ["hidden M", "singular", "singular with M"])
@pytest.mark.slow
def test_scipys_cg_that_cannot_be_followed_is_counted(way):
    A, monitor = definite()[0] if way == "hidden M" else neumann(12), kc.Monitor()
    M = None if way == "singular" else np.diag(np.linspace(1, 2, A.shape[0]))
    stand_in = monitor.operator(A, M=None if way == "hidden M" else M)
    linalg.cg(stand_in, random_array(0, A.shape[0]), M=M, maxiter=200)
    products = [missed(trace) for trace in monitor.traces if "not_monitored" in codes(trace)]
    assert products or sum(map(len, monitor.traces)) >= 160  # rounding may let a diverged CG be followed
    assert problems(monitor) == []


@pytest.mark.parametrize("way", ["after a time", "named last", "out first"])
def test_the_vector_is_the_first_argument_that_is_no_scalar_and_not_out(way):
    (A, b), monitor, out = definite(), kc.Monitor(), np.empty(80)
    given, apply = {
        "after a time": (lambda t, v: t * A @ v, lambda op, v: op(1.0, v)),
        "named last": (lambda v, scale: scale * A @ v, lambda op, v: op(scale=1, v=v)),
        "out first": (A, lambda op, v: op.dot(out=out, b=v)),
    }[way]
    stand_in = monitor.operator(given)
    V = np.column_stack(lanczos(np, lambda v: apply(stand_in, v), b, 8))
    assert monitor.trace.csc_theta == pytest.approx(lanczos_cscs(A, V, 8))


@pytest.mark.parametrize("way", ["einsum", "tensordot", "v @ A", "np.dot(v, A)", "parameters first"])
def test_products_in_a_form_that_hides_the_vector_are_counted(way):
    (A, b), monitor = definite(), kc.Monitor()
    stand_in = monitor.operator((lambda parameters, v: A @ v) if way == "parameters first" else A)
    apply = {
        "einsum": lambda v: np.einsum("ij,j->i", stand_in, v),
        "tensordot": lambda v: np.tensordot(stand_in, v, 1),
        "v @ A": lambda v: v @ stand_in,
        "np.dot(v, A)": lambda v: np.dot(v, stand_in),
        "parameters first": lambda v: stand_in(b, v),
    }[way]
    np.testing.assert_allclose(lanczos(np, apply, b, 12), lanczos(np, A.dot, b, 12), atol=1e-12)
    assert (missed(monitor.trace)[0] >= 11, problems(monitor)) == (True, [])


def test_a_rayleigh_quotient_at_each_step_is_no_missed_product():
    (A, b), monitor = definite(), kc.Monitor()
    stand_in = monitor.operator(A)
    lanczos(np, stand_in, b, 12, lambda V, *_: V[-1] @ stand_in @ V[-1])
    assert (len(monitor.trace), monitor.findings) == (12, [])


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("method", ["lanczos", "arnoldi"])
def test_a_power_iteration_is_counted_and_is_no_loss_of_orthogonality(method, width, caplog):
    monitor, X = kc.Monitor(), random_array(0, 80, width)
    stand_in = monitor.operator(definite()[0], method)
    for _ in range(12):
        X = stand_in @ np.linalg.qr(X)[0]
    assert (codes(monitor), warnings_logged(caplog)) == (["not_monitored"], [])
