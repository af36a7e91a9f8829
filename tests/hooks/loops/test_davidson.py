"""Davidson's method in a loop of the user's own."""

import re

import numpy as np
import pytest
from support import codes, problems

import krylovcond as kc

N = 200


def matrix(coupling, dtype=float):
    rng = np.random.default_rng(3)
    noise = rng.standard_normal((N, N)) + (1j * rng.standard_normal((N, N)) if dtype is complex else 0)
    return np.diag(np.arange(1.0, N + 1)) + coupling * (noise + noise.conj().T)


def diagonal(A):
    return lambda r, theta: r / (A.diagonal() - theta)


def davidson(A, start, precondition, correction="K(r)", observe=None, width=N, limit=60):
    """The lowest value, and for each step the true csc(theta)."""
    V, cscs = start[:, None] / np.linalg.norm(start), []
    W = (A @ V[:, 0])[:, None]
    for _ in range(limit):
        values, Y = np.linalg.eigh(V.conj().T @ W)
        theta, u = values[0], V @ Y[:, 0]
        r = W @ Y[:, 0] - theta * u
        if np.linalg.norm(r) < 1e-8:
            break
        if V.shape[1] == width:
            V, W = V @ Y[:, :3], W @ Y[:, :3]
        t = eval(correction, {"K": lambda x: precondition(x, theta), "r": r, "u": u, "vdot": np.vdot})  # noqa: B023
        if observe:
            observe(V, t)
        new = t - V @ (V.conj().T @ t)
        new -= V @ (V.conj().T @ new)
        cscs.append(np.linalg.norm(t) / np.linalg.norm(new))
        V = np.column_stack([V, new / np.linalg.norm(new)])
        W = np.column_stack([W, A @ V[:, -1]])
    return float(theta), cscs


def start(dtype=float):
    return np.eye(N, dtype=dtype)[0] + 0.002 * np.random.default_rng(0).standard_normal(N)


def observed(A, precondition, **options):
    monitor = kc.Monitor()
    with monitor.run("davidson"):
        value, cscs = davidson(A, start(A.dtype), precondition, observe=monitor.observe, **options)
    return value, cscs, monitor.trace


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_healthy_loop_has_its_angles_and_no_finding(dtype):
    A = matrix(0.05, dtype)
    value, cscs, trace = observed(A, diagonal(A), width=6)
    assert value == pytest.approx(np.linalg.eigvalsh(A)[0])
    assert (trace.method, codes(trace)) == ("davidson", [])
    assert len(cscs) > 6
    np.testing.assert_allclose(trace.csc_theta, cscs, rtol=1e-6)
    assert "davidson" in trace.report().lower()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", ["diagonal", "inverse"])
def test_olsens_correction_cures_a_nearly_exact_preconditioner_as_written(kind, dtype):
    A = matrix(1e-12 if kind == "diagonal" else 0.05, dtype)
    near = matrix(0.05 + 1e-12, dtype)
    K = diagonal(A) if kind == "diagonal" else lambda r, theta: np.linalg.solve(near - theta * np.eye(N), r)
    _, slow, trace = observed(A, K, limit=30)
    assert trace.findings[0].code in ("small_angle", "breakdown")
    assert "Ritz vector" in trace.findings[0].message
    formula = re.search("t = (.*) in place of", trace.findings[0].remedy)[1]
    value, fast, cured = observed(A, K, correction=formula)
    # An inner solve's rounding errors point along the eigenvector, and rescue the loop by luck.
    assert kind == "inverse" or len(slow) >= 2 * len(fast)
    assert len(fast) <= 4
    assert value == pytest.approx(np.linalg.eigvalsh(A)[0], abs=1e-12)
    assert not problems(cured)


OLSEN = "K(r) - K(u) * vdot(u, K(r)) / vdot(u, K(u))"


def wrapped(function, *arguments, **options):
    monitor = kc.Monitor()
    result = monitor.wrap(function, "davidson")(*arguments, **options)
    assert result == function(*arguments, **options)
    return result[1], monitor.trace


def with_its_own_preconditioner(A, start, **options):
    return davidson(A, start, diagonal(A), **options)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("correction", ["K(r)", OLSEN])
@pytest.mark.parametrize("passed", [True, False])
def test_wrap_finds_the_angles_across_restarts(passed, correction, dtype):
    A = matrix(0.05, dtype)
    call = (davidson, A, start(dtype), diagonal(A)) if passed else (with_its_own_preconditioner, A, start(dtype))
    cscs, trace = wrapped(*call, correction=correction, width=5)
    assert (trace.method, codes(trace), trace.cycle[-1] > 0) == ("davidson", [], True)
    np.testing.assert_allclose(trace.csc_theta, cscs, rtol=1e-4)


@pytest.mark.parametrize("passed", [True, False])
def test_wrap_advises_olsens_correction_and_is_then_silent(passed):
    A = matrix(1e-11)
    call = (davidson, A, start(), diagonal(A)) if passed else (with_its_own_preconditioner, A, start())
    assert OLSEN in wrapped(*call)[1].findings[0].remedy
    assert not problems(wrapped(*call, correction=OLSEN)[1])


def test_wrap_does_not_guess_a_correction_that_it_cannot_confirm():
    _, trace = wrapped(lambda A, v: davidson(A, v, lambda r, theta: r / (A.diagonal() + 5)), matrix(0.05), start())
    assert codes(trace) == ["not_monitored"]
    assert np.isnan(trace.csc_theta).all()
    assert np.max(trace.orthogonality_loss) < 1e-12


def block_davidson(A, count, passes):
    """As in many tutorials, it multiplies the whole basis each time."""
    V = np.eye(N)[:, :count]
    for _ in range(4):
        values, Y = np.linalg.eigh(V.T @ (A @ V))
        U = V @ Y[:, :count]
        T = (A @ U - U * values[:count]) / (A.diagonal()[:, None] - values[:count] + 1e-300)
        T = np.where(abs(T) < 1e100, T, 0)
        V = np.linalg.qr(np.hstack([V, T]))[0] if passes else np.hstack([V, np.linalg.qr(T)[0]])
    return 0, 0


def test_wrap_tells_a_block_loop_that_forgets_to_orthogonalize():
    _, right = wrapped(block_davidson, matrix(0.05), 3, 1)
    assert (len(right), problems(right)) == (3, [])
    assert "orthogonality_lost" in problems(wrapped(block_davidson, matrix(0.05), 3, 0)[1])
