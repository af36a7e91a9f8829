"""The live hooks tell a slip from rounding, and both from an operator that is not Hermitian."""

import numpy as np
import pytest
from other_loops import hermitian
from scipy import sparse
from support import DTYPES, codes, finding, plain_lanczos, problems, random_array, warnings_logged

import krylovcond as kc
from krylovcond.methods import gallery

SLIPS = {"not_normalized", "wrong_projection", "wrong_coefficient"}
SHOWN = ["whole", "whole, result", "pair", "pair, result", "window"]


def lanczos(A, start, steps, monitor, hook, slip=None):
    apply = monitor.operator(A) if hook == "operator" else A
    V, beta = [start / np.linalg.norm(start)], 0.0
    for j in range(steps):
        product = apply @ V[-1]
        factor = {"sign of beta": -beta, "no beta": 0, "squared beta": beta * beta}.get(slip, beta)
        shown = w = product - factor * V[-2] if j else product
        alpha = np.vdot(V[-1], w).real
        w = w - {"sign of alpha": -alpha, "no alpha": 0}.get(slip, alpha) * V[-1]
        if hook != "operator":
            vector, result = shown if hook == "subtracted" else product, w if "result" in hook else None
            monitor.observe(V[-2:] if "pair" in hook else V, vector, result, window=2 if hook == "window" else None)
        beta = np.linalg.norm(w)
        V.append(w / {"not divided": 1, "squared norm": beta * beta}.get(slip, beta))


def definite(dtype=np.float64, size=60):
    return (hermitian(size, dtype) + np.diag(np.linspace(2, 20, size))).astype(dtype), random_array(
        1, size, dtype=dtype
    )


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("hook", [*SHOWN, "operator"])
@pytest.mark.parametrize(
    ("slip", "step", "words"),
    [
        ("sign of alpha", 1, "sign is wrong"),
        ("sign of beta", 2, "sign is wrong"),
        ("no beta", 2, "left out"),
        ("squared beta", 2, "square"),
    ],
)
@pytest.mark.slow
def test_a_slip_in_lanczos_is_named_and_the_matrix_is_not_blamed(slip, step, words, hook, dtype, caplog):
    monitor = kc.Monitor()
    lanczos(*definite(dtype), 4, monitor, hook, slip)
    first = monitor.findings[0]
    assert (first.code, first.step, words in first.message) == ("wrong_projection", step, True), first
    assert (problems(monitor), len(warnings_logged(caplog))) == (["wrong_projection"], 1)
    assert f"vector 1 is still in vector {step + 1} " in first.message
    assert "not_hermitian" not in codes(monitor)


@pytest.mark.parametrize("hook", SHOWN)
@pytest.mark.parametrize(("slip", "words"), [("not divided", "never divided"), ("squared norm", "squared norm")])
def test_a_vector_that_is_taken_for_a_unit_vector(slip, words, hook):
    monitor = kc.Monitor()
    lanczos(*definite(), 4, monitor, hook, slip)
    assert problems(monitor) == ["not_normalized"]
    assert (monitor.findings[0].step, words in monitor.findings[0].message) == (1, True)


def test_a_slip_that_begins_late_is_found_from_the_result():
    monitor, Q = kc.Monitor(), np.empty((30, 0))
    orthogonalize = monitor.orthogonalizer(lambda Q, w: w - Q[:, :10] @ (Q[:, :10].T @ w))
    for column in random_array(0, 14, 30):
        w = orthogonalize(Q, column)
        Q = np.column_stack([Q, w / np.linalg.norm(w)])
    assert (problems(monitor), monitor.findings[0].step) == (["wrong_projection"], 12)
    assert "vector 11 is still in vector 12" in monitor.findings[0].message


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("hook", [*SHOWN, "subtracted", "operator"])
@pytest.mark.slow
def test_a_right_loop_on_hard_input_is_charged_with_nothing(hook, dtype):
    (A, b), tiny = definite(dtype), np.finfo(dtype).eps ** 0.8
    nearly_invariant = (b * np.where(np.arange(60) < 2, 1, tiny)).astype(dtype)
    diagonal, graded = np.diag(np.linspace(1, 9, 60)), np.diag(np.geomspace(tiny, 1, 60))
    for matrix, start in ((A + np.eye(60) / tiny, b), (diagonal, nearly_invariant), (graded, b), (A, b)):
        monitor = kc.Monitor()
        lanczos(matrix.astype(dtype), start, 16, monitor, hook)
        assert not {*SLIPS, "not_hermitian"} & set(codes(monitor)), monitor.report()


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("hook", [*SHOWN, "operator"])
@pytest.mark.parametrize("weighted", [False, True])
def test_lanczos_on_a_matrix_that_is_not_hermitian_needs_no_name(weighted, hook, dtype):
    (A, b), monitor = definite(dtype), kc.Monitor()
    A = A / np.linspace(1, 30, 60)[:, None] if weighted else A + np.triu(random_array(2, 60, 60, dtype=dtype))
    lanczos(A.astype(dtype), b, 10, monitor, hook)
    assert (monitor.trace.method, codes(monitor)[0], SLIPS & set(codes(monitor))) == ("lanczos", "not_hermitian", set())
    assert "Hermitian" in finding(monitor.trace, "orthogonality_lost").message


@pytest.mark.parametrize(("hook", "size"), [*((hook, 60) for hook in (*SHOWN, "operator")), ("operator", 33_000)])
def test_a_lack_of_symmetry_that_the_first_vectors_do_not_touch(hook, size):
    upper = np.where(np.arange(size - 1) < 10, 1, 1.01)
    A, monitor = sparse.diags_array([np.ones(size - 1), np.full(size, 2.0), upper], offsets=(-1, 0, 1)), kc.Monitor()
    lanczos(A.tocsr(), np.eye(1, size)[0], 20, monitor, hook)
    assert (codes(monitor)[0], SLIPS & set(codes(monitor))) == ("not_hermitian", set())
    assert 12 <= monitor.findings[0].step <= 14


def cg(A, b, steps, slip=None, x0=None, M=None):
    r = b.copy() if x0 is None else b - A @ x0
    z = r if M is None else M @ r
    p, rho = z if slip in ("shared", "shared in place") else z.copy(), np.vdot(r, z).real
    first = rho
    for j in range(steps):
        q = A @ p
        r -= rho / np.vdot(p, q).real * (0.9 if slip == "short step" else 1) * q
        z = r if M is None else M @ r
        rho, before = np.vdot(r, z).real, rho
        beta = rho / before
        wrong = {"sign": -beta, "inverse": 1 / beta, "root": beta**0.5, "overwritten": 1, "stale": rho / first}
        beta = (wrong | {"descent": 0, "restart": beta * (j % 4 < 3)}).get(slip, beta)
        if slip == "shared in place":
            p *= beta
            p += z
        else:
            p = z + beta * p


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("guess", [False, True])
@pytest.mark.parametrize(
    ("slip", "step", "words"),
    [
        ("shared", 1, "one array"),
        ("shared in place", 1, "one array"),
        ("short step", 1, "step length"),
        ("sign", 1, "sign"),
        ("inverse", 1, "upside down"),
        ("root", 1, "ratio of the norms"),
        ("overwritten", 1, "overwritten"),
        ("stale", 2, "right multiple"),
    ],
)
@pytest.mark.slow
def test_a_cg_whose_directions_stop_being_conjugate(slip, step, words, guess, dtype, caplog):
    (A, b), monitor, steps = definite(dtype), kc.Monitor(), 60 if slip == "shared" else 8
    stand_in = monitor.operator(A)
    with np.errstate(all="ignore"):
        cg(stand_in, b, steps, slip, b[::-1] if guess else None)
    (trace,), first = monitor.traces, monitor.findings[0]
    assert (first.code, first.step, words in first.message) == ("wrong_projection", step, True), first
    assert (problems(trace), len(warnings_logged(caplog))) == (["wrong_projection"], 1)
    assert (len(trace) >= min(steps, 40), "not_monitored" in codes(trace)) == (True, False)


def test_a_preconditioned_cg_that_goes_astray_after_its_first_step():
    (A, b), monitor, M = definite(), kc.Monitor(), np.diag(np.linspace(1, 0.3, 60))
    cg(monitor.operator(A, M=M), b, 9, "stale", M=M)
    assert [(found.code, found.step) for found in monitor.findings] == [("wrong_projection", 2)]


def cgs(A, b, steps):
    r = u = p = b
    for _ in range(steps):
        v, rho = A @ p, b @ r
        q = u - rho / (b @ v) * v
        r = r - rho / (b @ v) * (A @ (u + q))
        u = r + (b @ r) / rho * q
        p = u + (b @ r) / rho * (q + (b @ r) / rho * p)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["cg", "descent", "restart", "cgs", "not Hermitian"])
@pytest.mark.slow
def test_no_slip_is_charged_to_a_right_cg_or_to_another_method(method, dtype):
    graded = np.diag(np.geomspace(np.finfo(dtype).eps ** 0.8, 1, 48))
    for A in (definite(size=48)[0], gallery.strakos().toarray(), graded, np.diag(np.linspace(-1, 3, 48))):
        A = A + np.eye(48, k=1) / 9 * (method == "not Hermitian")
        monitor, b = kc.Monitor(), random_array(0, 48, dtype=dtype)
        with np.errstate(all="ignore"):
            if method == "cgs":
                cgs(monitor.operator(A.astype(dtype)), b, 6)
            else:
                cg(monitor.operator(A.astype(dtype)), b, 70 if method == "cg" else 14, method)
        assert not SLIPS & set(codes(monitor)), monitor.report()


def test_the_last_loss_of_long_vectors_is_read_when_the_run_is_looked_at_or_ends(tmp_path):
    A, monitor = sparse.diags_array(np.linspace(1, 2, 33_000)), kc.Monitor(stream=tmp_path / "stream")
    with monitor.run():
        stand_in = monitor.operator(A)
        plain_lanczos(stand_in, np.ones(33_000), 12)
        assert np.isfinite(monitor.trace.orthogonality_loss[-4:]).tolist() == [False, False, True, False]
    np.testing.assert_array_equal(kc.load(tmp_path / "stream")[0].orthogonality_loss, monitor.trace.orthogonality_loss)
