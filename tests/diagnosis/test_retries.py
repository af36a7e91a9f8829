"""Every retry is a legal call that asks the original question; and the remedies that once did harm."""

import contextlib
import inspect
import re
import warnings

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.sparse import linalg
from support import finding, neumann, opaque, problems, random_array, relative_residual, retried, solved

import krylovcond as kc
from krylovcond.methods import gallery

LINEAR = ["cg", "minres", "gmres", "lgmres", "gcrotmk", "bicg", "bicgstab", "cgs", "qmr", "tfqmr", "lsqr", "lsmr"]
N, SEEDS = 42, 14


def draw_matrix(rng):
    L, weights = gallery.laplacian(7, 6).toarray(), np.logspace(0, 2.5, N)
    graph = L - np.diag(L.sum(axis=1))
    kinds = [L, L - 2.1 * np.eye(N), L + 1.5 * np.eye(N, k=1), weights[:, None] * L * weights, graph]
    kinds += [np.diag(np.r_[-11.5, -3, 0, np.linspace(1, 40, N - 3)]), np.kron(np.eye(3), L[:14, :14])]
    return kinds[rng.integers(len(kinds))]


def draw_call(name, rng):
    """A dense matrix, and a call on it with a random choice among the solver's own parameters."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    dense, mass = draw_matrix(rng), np.diag(np.linspace(1, 3, N))
    form = pick(np.array, sparse.csr_array, sparse.csc_array, opaque, linalg.aslinearoperator)
    vector, jacobi = rng.standard_normal(N), np.diag(1 / (1 + abs(dense.diagonal())))
    choices = {
        "maxiter": pick(1, 3, 8),
        "iter_lim": pick(2, 9),
        "rtol": pick(1e-3, 1e-9),
        "x0": rng.standard_normal(N),
        "M": pick(jacobi, opaque(jacobi), dense + 0.1 * np.eye(N), -jacobi) if name in LINEAR else mass,
        **dict.fromkeys(("restart", "inner_m", "m"), pick(3, 10)),
        "callback": lambda _: None,
        "callback_type": pick("x", "pr_norm", "legacy"),
        "shift": 0.37,
        "damp": 0.2,
        "conlim": 5,
        "v0": pick(vector, np.ones(N)),
        "ncv": pick(9, 14),
        "tol": pick(1e-2, 1e-8),
        "largest": False,
        "B": mass,
        "Y": rng.standard_normal((N, 2)),
        "solver": pick("propack", "lobpcg"),
    }
    parameters = inspect.signature(getattr(linalg, name)).parameters
    call = {key: value for key, value in choices.items() if key in parameters and rng.random() < 0.45}
    call["A"] = form(dense)
    if name in LINEAR:
        call = {"b": vector, "iter_lim" if name == "lsqr" else "maxiter": 30} | call
        if name == "qmr" and rng.random() < 0.5:
            call |= {"M1": opaque(dense + 0.1 * np.eye(N)), "M2": opaque(np.eye(N))}
    elif name == "lobpcg":
        call |= {"X": rng.standard_normal((N, 3))} | ({"M": jacobi} if "M" in call else {})
    else:
        ends = {"eigsh": ("SA", "LA", "BE"), "eigs": ("SR", "LR"), "svds": ()}[name]
        call |= {"k": int(pick(1, 3, 4)), "which": pick("LM", "SM", *ends)}
        call = {"v0": vector} | call | ({"rng": 0} if "rng" in parameters else {})
        if name != "svds" and rng.random() < 0.35:
            call |= {"sigma": pick(0.0, -300.0, 2.37), "which": "LM"}
            shifted = dense - call["sigma"] * call.get("M", np.eye(N))
            if not isinstance(call["A"], np.ndarray) and (isinstance(call["A"], linalg.LinearOperator) or pick(0, 1)):
                call["OPinv"] = opaque(np.linalg.pinv(shifted))
        elif "M" in call and pick(0, 1):
            call["Minv"] = pick(np.array, opaque)(np.linalg.inv(mass))
    return dense, call


def following(name, call, retry):
    """As the manual says."""
    if retry.solver == name:
        return call | retry.options
    kept = ("A", "b", *["rtol"] * (retry.solver != "lsqr"), "tol")
    return {key: value for key, value in call.items() if key in kept} | retry.options


def ranked(name, dense, call, values=None):
    """How much the call wants each of the values, the most wanted first; by default, of the true ones."""
    k = 3 if name == "lobpcg" else call["k"]
    if values is None:
        mass = call.get("B" if name == "lobpcg" else "M", np.eye(N))
        free = scipy.linalg.null_space((mass @ call["Y"]).T) if "Y" in call else np.eye(N)
        pencil = free.T @ dense @ free, free.T @ mass @ free
        values = scipy.linalg.svdvals(dense) if name == "svds" else scipy.linalg.eigvals(*pencil)
    which = call.get("which", "LA" if call.get("largest", True) else "SA")
    if call.get("sigma") is not None:
        return np.sort(abs(values - call["sigma"]))[:k], k
    measure = np.sort(abs(values) if which[1] == "M" else values.real)
    both = np.r_[measure[: k // 2], measure[k // 2 - k :]]
    return both if which == "BE" else measure[:k] if which[0] == "S" else measure[-k:], k


def asks_the_same(name, dense, call, solver, again):
    """Whether exact answers to the two calls agree."""
    if name in LINEAR:
        return all(call.get(key) == again.get(key) for key in ("shift", "damp"))
    values = scipy.linalg.eigvals(dense, again.get("M") if solver != "lobpcg" else again.get("B"))
    if again.get("sigma") is None:
        return ranked(name, dense, call)[0] == pytest.approx(ranked(solver, dense, again)[0], abs=1e-8)
    nearest = values[np.argsort(abs(values - again["sigma"]))[: again["k"]]]
    return ranked(name, dense, call, nearest)[0] == pytest.approx(ranked(name, dense, call)[0], abs=1e-3)


@pytest.mark.parametrize("name", [*LINEAR, "eigsh", "eigs", "svds", "lobpcg"])
@pytest.mark.slow
def test_every_retry_is_legal_and_asks_the_original_question(name):
    followed = 0
    for seed in range(SEEDS if name in LINEAR else 3 * SEEDS):
        dense, call = draw_call(name, np.random.default_rng([seed, len(name), ord(name[-1])]))
        try:
            trace = briefly(name, call)
        except (ValueError, RuntimeError):  # SciPy refuses this choice of options
            continue
        for retry in [each.retry for each in trace.findings if each.retry]:
            again, followed = following(name, call, retry), followed + 1
            second = briefly(retry.solver, again)
            assert asks_the_same(name, dense, call, retry.solver, again), (seed, retry)
            if name in LINEAR and second.outcome == "not converged" and "rtol" not in retry.options:
                assert len(second) >= len(trace) or problems(second), (seed, retry)  # its limit is not the lower
    assert followed >= 4


def briefly(name, call):
    """The trace of a call's first steps, which show whether it is legal. Only giving up is allowed to raise."""

    def stop(step):
        if step.number >= (30 if name == "lobpcg" or call.get("solver") == "lobpcg" else 300):
            raise kc.Stop

    monitor = kc.Monitor(stop, verify=True)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(kc.Stop, linalg.ArpackError):
        monitor.solver(getattr(linalg, name))(
            **call | {key: call[key].copy() for key in ("X", "x0") if call.get(key) is not None}
        )
    return monitor.trace


@pytest.mark.parametrize(("which", "sign"), [("SA", 1), ("LA", -1)])
def test_the_shift_that_reveals_a_zero_keeps_the_ground_state(which, sign):
    values = np.r_[-11.5, -3, 0, np.linspace(1, 40, 297)]
    A, options = sparse.diags_array(sign * values).tocsr(), {"k": 4, "which": which, "v0": random_array(0, 300)}
    _, trace = solved("eigsh", A, verify=True, tol=1e-6, **options)
    assert problems(trace) == ["missed_eigenvalue"]
    assert np.sort(sign * retried(trace, A, **options)[0][0]) == pytest.approx(values[:4], abs=1e-8)


def test_with_a_callback_the_limit_of_gmres_is_given_in_steps():
    A, b = np.roll(np.eye(90), 1, axis=0), np.eye(90)[0]
    options = {"callback": lambda _: None, "maxiter": 400}
    _, trace = solved("gmres", A, b, **options)
    assert relative_residual(A, retried(trace, A, b, **options)[0][0], b) < 1e-5


def test_a_shift_replaces_minv_and_is_not_offered_for_an_operator():
    A, M = gallery.laplacian(200), sparse.diags_array(np.linspace(1, 2, 200)).tocsc()
    options = {"k": 3, "which": "SM", "M": M, "Minv": opaque(linalg.inv(M)), "maxiter": 2, "v0": random_array(0, 200)}
    values = retried(solved("eigsh", A, **options)[1], A, **options)[0][0]
    assert np.sort(values) == pytest.approx(scipy.linalg.eigvalsh(A.toarray(), M.toarray())[:3])
    assert "sigma" not in solved("eigsh", linalg.aslinearoperator(A), **options)[1].findings[0].retry.options


def free_bar(stiffness, size=300):
    inner, ones = np.r_[1, np.full(size - 2, 2.0), 1], np.ones(size - 1)
    K = sparse.diags_array([inner, -ones, -ones], offsets=[0, 1, -1]).tocsc() * stiffness * size
    return K, sparse.diags_array([2 * inner, ones, ones], offsets=[0, 1, -1]).tocsc() / 6 / size


@pytest.mark.parametrize("stiffness", [1e-8, 2e7, 2e9], ids=["far", "near", "nearer"])
def test_a_free_bar_is_cured_by_moving_sigma(stiffness):
    K, M = free_bar(stiffness)
    options = {"k": 6, "M": M, "sigma": -1, "maxiter": 20, "v0": random_array(0, 300)}
    _, trace = solved("eigsh", K, **options)
    assert trace.findings[0].retry.options["sigma"] != -1
    expected = scipy.linalg.eigvalsh(K.toarray(), M.toarray())[:6] / stiffness
    assert np.sort(retried(trace, K, **options)[0][0]) / stiffness == pytest.approx(expected, rel=1e-6, abs=1e-5)


def test_an_inner_solve_at_an_eigenvalue_says_to_move_sigma():
    A = neumann(6)
    inverse = linalg.LinearOperator(A.shape, lambda v: linalg.gmres(A, v, maxiter=3)[0], dtype=float)
    with kc.watch() as monitor, pytest.raises(linalg.ArpackNoConvergence):
        linalg.eigsh(A, 2, sigma=0, OPinv=inverse, maxiter=1, ncv=4, v0=random_array(0, 36) + 1)
    first = finding(next(trace for trace in monitor.traces if trace.solver == "gmres"), "singular_system")
    assert (first.remedy.startswith("Move sigma"), first.retry) == (True, None)


def test_an_indefinite_geometric_stiffness_is_sent_to_buckling_mode():
    K, G = gallery.laplacian(60).tocsc(), sparse.diags_array(np.r_[np.zeros(10), np.ones(15), -np.ones(35)]).tocsc()
    _, trace = solved("eigsh", K, 2, G, sigma=1e-3, v0=random_array(0, 60))
    assert 'mode="buckling"' in finding(trace, "not_positive_definite").remedy
    loads = np.sort(1 / scipy.linalg.eigvalsh(G.toarray(), K.toarray())[-2:])
    assert np.sort(linalg.eigsh(K, 2, G, sigma=1e-3, mode="buckling")[0]) == pytest.approx(loads)


def test_least_squares_is_the_last_resort_for_a_singular_system():
    remedy = solved("cg", neumann(8), random_array(0, 64) + 1)[1].findings[0].remedy
    assert remedy.index("boundary condition") < remedy.index("lsqr")
    points = np.linspace(0, 1, 80)
    kernel = np.exp(-((points[:, None] - points) ** 2) / 0.1) + 1e-9 * np.eye(80)
    b = random_array(0, 80)
    first = solved("gmres", kernel.astype("f"), b.astype("f"), maxiter=20)[1].findings[0]
    assert (first.code, "float64" in first.remedy, first.retry) == ("singular_system", True, None)


@pytest.mark.parametrize("name", ["bicgstab", "lgmres", "gcrotmk"])
def test_an_operator_that_reuses_its_output_is_named(name):
    A, b, out = gallery.laplacian(20, 19).toarray(), random_array(0, 380), np.empty(380)
    reusing = linalg.LinearOperator(A.shape, lambda v: np.matmul(A, v.ravel(), out=out), dtype=float)
    first = solved(name, reusing, b, maxiter=10 if name == "bicgstab" else 2)[1].findings[0]
    assert (first.code, "share their memory" in first.message) == ("inconsistent_operator", True)
    assert "inconsistent_operator" not in [each.code for each in solved(name, opaque(A), b, maxiter=2)[1].findings]


def test_for_a_call_that_a_library_made_the_keywords_are_said_to_be_scipys():
    networkx = pytest.importorskip("networkx")
    with kc.watch() as monitor, pytest.raises(linalg.ArpackNoConvergence):
        networkx.eigenvector_centrality_numpy(networkx.path_graph(400), max_iter=2)
    remedy = monitor.findings[0].remedy
    assert re.search(rf"your line {re.escape(__file__)}:\d+\. The keywords are those of SciPy's eigs", remedy)
