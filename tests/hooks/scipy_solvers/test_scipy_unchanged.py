"""A monitored solve is the same solve, and the ways into it leave nothing behind."""

import functools
import inspect
import sys
import threading
import warnings

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.sparse import linalg
from scipy.sparse.linalg import cg, eigsh
from support import DTYPES, codes, finding, random_array, warnings_logged

import krylovcond as kc
from krylovcond.hooks.interception import routine
from krylovcond.hooks.scipy_solvers import internals
from krylovcond.methods import gallery
from krylovcond.processes.loss.sketch import Sketch

LINEAR = ["cg", "minres", "gmres", "lgmres", "gcrotmk", "lsqr", "lsmr"]
NO_BASIS = ["bicg", "bicgstab", "cgs", "qmr", "tfqmr"]
EIGEN = ["eigsh", "eigs", "lobpcg", "svds arpack", "svds lobpcg", "svds propack"]
FUNM = ["funm_multiply_krylov"] if hasattr(linalg, "funm_multiply_krylov") else []
A, b = gallery.laplacian(9, 8), random_array(0, 72)


def call(case, wrap, operator, dtype=np.float64, **keywords):
    name, _, engine = case.partition(" ")
    solver, start = wrap(getattr(linalg, name)), random_array(1, 72, dtype=dtype)
    if name == "svds":
        return solver(operator, 2, v0=start, solver=engine, maxiter=60, rng=0)
    if name == "lobpcg":
        return solver(operator, random_array(1, 72, 2, dtype=dtype), maxiter=8)
    if name in FUNM:
        return solver(scipy.linalg.expm, operator, start)
    return solver(operator, 2, v0=start) if name in EIGEN else solver(operator, start, **keywords)


def everything_observable(case, way, dtype, orthogonality="auto"):
    products, monitor = [], kc.Monitor(orthogonality=orthogonality)

    def apply(x):
        products.append(x.tobytes())
        return A.astype(dtype) @ x

    operator = linalg.LinearOperator(A.shape, apply, apply, apply, dtype, apply)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if way == "watch":
                with kc.watch() as monitor:
                    result = call(case, lambda f: f, operator, dtype)
            else:
                result = call(case, monitor.solver if way == "solver" else lambda f: f, operator, dtype)
        except Exception as error:
            result = [repr(error)]
    assert len(monitor.traces) == (way != "bare")
    assert not [f for f in monitor.findings if f.code == "not_monitored" and f.severity != "info"]
    seen = [(w.category, str(w.message), w.filename, w.lineno) for w in caught]
    return [(np.asarray(part).dtype, np.asarray(part).tobytes()) for part in result], products, seen


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", LINEAR + NO_BASIS + EIGEN + FUNM)
@pytest.mark.slow
def test_results_products_and_warnings_are_identical(case, dtype):
    bare = everything_observable(case, "bare", dtype)
    for way, orthogonality in (("watch", "auto"), ("solver", "exact"), ("solver", "off")):
        assert everything_observable(case, way, dtype, orthogonality) == bare


@pytest.mark.parametrize(
    "mistake",
    [
        lambda s: s("cg")(A, np.ones(3)),
        lambda s: s("cg")(A, b, tolerance=1),
        lambda s: s("minres")(A, b, M=-A),
        lambda s: s("eigsh")(A, 2, v0=b, maxiter=1),
        lambda s: s("eigsh")(A, 0),
        lambda s: s("svds")(A, solver="lanczos"),
        lambda s: s("svds")(A, 2, rng=0, random_state=0),
        lambda s: s("gmres")(linalg.LinearOperator(A.shape, lambda x: 1 / 0, dtype=float), b),
        lambda s: s("gmres")(A, b, callback=print),
        lambda s: s("eigsh")(A.toarray(), 72),
    ],
)
def test_exceptions_are_identical(mistake):
    def raised(wrap):
        with pytest.raises(Exception, match=r".") as caught:
            mistake(lambda name: wrap(getattr(linalg, name)))
        return repr(caught.value)

    bare = raised(lambda f: f)
    assert raised(kc.Monitor().solver) == bare
    with kc.watch():
        assert raised(lambda f: f) == bare


def test_solver_keeps_the_signature_and_patches_nothing():
    code, seen = eigsh.__code__, []
    monitor = kc.Monitor(lambda step: seen.append(eigsh.__code__ is code))
    wrapped = monitor.solver(eigsh)
    assert (inspect.signature(wrapped), wrapped.__doc__) == (inspect.signature(eigsh), eigsh.__doc__)
    monitor.solver(functools.partial(eigsh, k=2))(A)
    assert seen == [True] * len(monitor.trace)
    assert monitor.trace.call_site == f"{__file__}:{sys._getframe().f_lineno - 2}"
    assert monitor.trace.outcome == "converged"


@pytest.mark.parametrize("case", LINEAR + EIGEN + FUNM)
def test_stop_ends_the_solve_with_the_trace_whole(case):
    numbers = []

    def on_step(step):
        numbers.append(step.number)
        if step.number == 5:
            raise kc.Stop

    monitor, whole = kc.Monitor(on_step), kc.Monitor()
    with pytest.raises(kc.Stop):
        call(case, monitor.solver, A)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        call(case, whole.solver, A)
    assert (numbers, monitor.trace.outcome) == ([1, 2, 3, 4, 5], "stopped")
    np.testing.assert_array_equal(monitor.trace.csc_theta, whole.trace.csc_theta[:5])


@pytest.mark.parametrize(
    ("name", "limit"), [("cg", {"maxiter": 5}), ("minres", {"maxiter": 5}), ("gmres", {"restart": 5, "maxiter": 1})]
)
def test_stop_carries_the_current_iterate(name, limit):
    def on_step(step):
        if step.number == 5:
            raise kc.Stop

    with pytest.raises(kc.Stop) as caught:
        kc.Monitor(on_step).solver(getattr(linalg, name))(A, b)
    np.testing.assert_allclose(caught.value.iterate, getattr(linalg, name)(A, b, **limit)[0], atol=1e-12)


@pytest.mark.parametrize("name", ["cg", "minres", "lgmres", "gcrotmk"])
def test_the_users_callback_still_runs_and_every_step_is_delivered(name):
    bare, watched, steps = [], [], []
    getattr(linalg, name)(A, b, callback=lambda x: bare.append(x.copy()))
    with kc.watch(on_step=steps.append) as monitor:
        getattr(linalg, name)(A, b, callback=lambda x: watched.append(x.copy()))
    np.testing.assert_array_equal(bare, watched)
    assert [step.number for step in steps] == list(range(1, len(monitor.trace) + 1))
    assert name in ("lgmres", "gcrotmk") or len(steps) == len(bare)


@pytest.mark.parametrize("name", NO_BASIS)
def test_solvers_without_a_basis_get_one_quiet_note(name, caplog):
    monitor = kc.Monitor()
    call(name, monitor.solver, A.astype(np.complex64), np.float32)
    assert (monitor.trace.size, monitor.trace.dtype, monitor.trace.outcome) == (72, "complex64", "converged")
    assert [(f.code, f.severity) for f in monitor.findings] == [("not_monitored", "info")]
    assert "no orthogonal basis" in monitor.findings[0].message
    assert warnings_logged(caplog) == []


def test_watch_sees_libraries_that_imported_the_solver_earlier():
    manifold = pytest.importorskip("sklearn.manifold")
    decomposition = pytest.importorskip("sklearn.decomposition")
    networkx = pytest.importorskip("networkx")
    graph = networkx.karate_club_graph()
    with kc.watch() as monitor:
        manifold.spectral_embedding(networkx.to_numpy_array(graph), n_components=2, random_state=0)
        decomposition.TruncatedSVD(3, algorithm="arpack", random_state=0).fit(random_array(0, 60, 40))
        networkx.eigenvector_centrality_numpy(graph)
    assert [trace.solver for trace in monitor.traces] == ["eigsh", "svds", "eigs"]
    assert all(len(trace) and trace.origin.startswith(__file__) for trace in monitor.traces)
    assert "sklearn" in monitor.traces[0].call_site
    assert [f for f in monitor.findings if f.severity != "info"] == []


def test_watch_nests_and_leaves_nothing_patched_after_an_exception():
    functions = [inspect.unwrap(getattr(linalg, name.split()[0])) for name in LINEAR + NO_BASIS + EIGEN]
    with kc.watch():  # so that the test also holds under `pytest --krylovcond`
        pass
    before, signature, mine = [f.__code__ for f in functions], inspect.signature(cg), kc.Monitor()
    with kc.watch() as outer:
        with pytest.raises(ValueError, match="incompatible"), kc.watch() as inner:  # noqa: PT012
            assert inspect.signature(cg) == signature
            mine.solver(cg)(A, b)
            cg(A, b[:5])
        eigsh(A)
    cg(A, b)
    assert [len(monitor.traces) for monitor in (outer, inner, mine)] == [3, 2, 1]
    assert all(f.__code__ is code for f, code in zip(functions, before, strict=True))


def test_watch_keeps_to_its_own_thread():
    results = {}

    def elsewhere():
        results["bare"] = cg(A, b)[0]
        with kc.watch() as results["monitor"]:
            linalg.gmres(A, b)

    with kc.watch() as monitor:
        thread = threading.Thread(target=elsewhere)
        thread.start()
        thread.join()
        np.testing.assert_array_equal(cg(A, b)[0], results["bare"])
    assert [[t.solver for t in m.traces] for m in (monitor, results["monitor"])] == [["cg"], ["gmres"]]


def test_a_solve_inside_an_operator_gets_its_own_trace():
    calls = []
    inverse = linalg.LinearOperator(A.shape, lambda x: calls.append(1) or cg(A, x, rtol=1e-12)[0], dtype=float)
    with kc.watch() as monitor:
        eigsh(A, 2, sigma=0, OPinv=inverse, v0=b)
    assert [trace.solver for trace in monitor.traces] == ["eigsh"] + ["cg"] * len(calls)
    assert codes(monitor.traces[0]) == []


def test_a_solve_inside_on_step_is_not_watched():
    with kc.watch(on_step=lambda step: cg(A, b)) as monitor:
        cg(A, b, maxiter=3)
    assert len(monitor.traces) == 1


@pytest.mark.parametrize("case", [name for name in LINEAR + EIGEN + FUNM if "lobpcg" not in name])
def test_a_fault_in_the_monitor_does_not_reach_the_solve(case, monkeypatch):
    bare, monitor = call(case, lambda f: f, A), kc.Monitor(orthogonality="sketch")
    monkeypatch.setattr(Sketch, "push", lambda *arguments: 1 / 0)
    np.testing.assert_equal(call(case, monitor.solver, A), bare)
    assert codes(monitor.trace, "warning") == ["not_monitored"]


def test_a_scipy_with_other_insides_runs_unwatched(monkeypatch):
    monkeypatch.setattr(internals.CG.step, "names", ["renamed_in_a_later_release"])
    routine._missing.cache_clear()
    with kc.watch() as monitor:
        result = cg(A, b)
    routine._missing.cache_clear()
    np.testing.assert_equal(result, cg(A, b))
    note = finding(monitor.trace, "not_monitored")
    assert (note.severity, scipy.__version__ in note.message) == ("warning", True)


@pytest.mark.parametrize("name", ["cg", "lsqr"])
@pytest.mark.parametrize("traced", [False, True])
def test_long_vectors_with_and_without_a_debugger(name, traced):
    matrix, right_side = gallery.laplacian(200, 200), random_array(0, 40000)
    options, previous = {"maxiter" if name == "cg" else "iter_lim": 12}, sys.gettrace()

    def debugger(frame, event, argument):
        return debugger if frame.f_locals is not None else None

    with kc.watch() as monitor:
        sys.settrace(debugger if traced else previous)
        try:
            result = getattr(linalg, name)(matrix, right_side, **options)
        finally:
            sys.settrace(previous)
    np.testing.assert_equal(result, getattr(linalg, name)(matrix, right_side, **options))
    assert (len(monitor.trace), codes(monitor.trace)) == (12 if name == "cg" else 25, ["out_of_iterations"])


@pytest.mark.parametrize("scale", [1e-120, 1e120])
@pytest.mark.parametrize("case", ["cg", "gmres", "eigsh", "eigs"])
def test_extreme_scales_and_strict_floating_point_settings(case, scale):
    reference, monitor = kc.Monitor(), kc.Monitor()
    call(case, reference.solver, A)
    with np.errstate(all="raise", under="ignore"):
        call(case, monitor.solver, A * scale)
    assert monitor.trace.csc_theta[:10] == pytest.approx(reference.trace.csc_theta[:10], rel=1e-9)
    # ARPACK's test is absolute for tiny values, so there it does stop too soon.
    assert codes(monitor.trace, "warning", "error") == ["false_convergence"] * (scale < 1 and "eig" in case)


@pytest.mark.parametrize("name", LINEAR)
def test_degenerate_systems(name):
    solver, identity = getattr(linalg, name), sparse.eye_array(4, dtype=int)
    with kc.watch() as monitor:
        solver(A, np.zeros(72))
        solver(identity, [1, 2, 3, 4])
        solver(np.array([[2.0]]), np.array([[1.0]]) if name[:2] != "ls" else [1.0])
    assert len(monitor.traces[0]) == 0
    assert [f for f in monitor.findings if f.severity != "info"] == []
