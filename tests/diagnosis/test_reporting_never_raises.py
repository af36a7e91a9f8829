"""Whatever a solver is given, and however it ends, its run can be judged, worded, drawn and saved."""

import contextlib
import warnings

import numpy as np
import pytest
import scipy.linalg
from scipy.sparse import linalg

import krylovcond as kc
from krylovcond.diagnosis import convergence

LINEAR = ["cg", "minres", "gmres", "lgmres", "gcrotmk", "bicg", "bicgstab", "cgs", "qmr", "tfqmr"]
SOLVERS = [*LINEAR, "lsqr", "lsmr", "eigsh", "eigs", "svds", "lobpcg", "funm_multiply_krylov"]
SEEDS = range(25)
UNWORDED = "could not be worked out"


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def draw_matrix(rng, n, dtype):
    noise = rng.standard_normal((n, n))
    matrix = pick(
        rng,
        np.diag(np.logspace(-8, 0, n)),
        np.diag(np.linspace(-1, 1, n)),
        np.diag(np.arange(n) % 3.0),
        noise,
        noise @ noise.T,
        np.eye(n, k=1),
        np.zeros((n, n)),
    )
    largest = np.finfo(dtype).max.clip(max=1e308)
    scale = pick(rng, 1, 1, 1, largest**0.975, largest**-0.975, largest**0.5, largest**-0.5)
    return (matrix * scale).astype(dtype)


def draw_call(rng, name):
    dtype = pick(rng, np.float64, np.float64, np.float32, np.complex64, np.complex128, np.longdouble)
    n = pick(rng, 12, 30)
    A, b = draw_matrix(rng, n, dtype), (rng.standard_normal(n) * pick(rng, 1, 1, 1e-30, 1e30, 0)).astype(dtype)
    given = pick(rng, A, A, linalg.LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=dtype))
    tol, limit = pick(rng, 0, 1e-300, 1e-12, 1e-5, 0.5, 10), pick(rng, 1, 3, 20, 20.0, 60)
    if name in LINEAR:
        M = {} if name == "qmr" else {"M": pick(rng, None, None, np.eye(n), draw_matrix(rng, n, dtype))}
        return (given, b), {"rtol": tol, "maxiter": limit, "x0": pick(rng, None, b), **M}
    if name in ("lsqr", "lsmr"):
        options = {"iter_lim" if name == "lsqr" else "maxiter": limit, "damp": pick(rng, 0, 0, 1, 1e200)}
        return (given, b), {"atol": tol, "btol": tol, **options}
    if name == "funm_multiply_krylov":
        options = {"assume_a": pick(rng, "general", "hermitian"), "restart_every_m": 4, "max_restarts": 3}
        return (scipy.linalg.expm, given, b), {"rtol": tol, **options}
    if name == "lobpcg":
        return (given, rng.standard_normal((n, 2)).astype(dtype)), {"tol": tol, "maxiter": limit}
    shift = {} if name == "svds" or given is not A else {"sigma": pick(rng, None, None, 0, 0.5)}
    return (given, 2), {"tol": tol, "maxiter": limit, "which": pick(rng, "LM", "SM"), "v0": b, **shift}


def read_everything(monitor, path):
    with np.errstate(all="raise"):
        texts = [monitor.report(), monitor._repr_html_(), *(repr(trace) for trace in monitor.traces)]
        monitor.save(path)
        assert [trace.findings for trace in kc.load(path)] == [trace.findings for trace in monitor.traces]
    assert all(texts)
    assert not [finding for finding in monitor.findings if UNWORDED in finding.message]


@pytest.mark.parametrize("name", [name for name in SOLVERS if hasattr(linalg, name)])
@pytest.mark.slow
def test_for_any_solver_option_scale_and_dtype(name, tmp_path):
    for seed in SEEDS:
        rng = np.random.default_rng([seed, SOLVERS.index(name)])
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            arguments, options = draw_call(rng, name)
            with kc.watch(verify=pick(rng, "auto", True)) as monitor, contextlib.suppress(Exception):
                getattr(linalg, name)(*arguments, **options)
        read_everything(monitor, tmp_path / "trace")


def test_a_tolerance_of_zero_with_a_preconditioner(tmp_path):
    with kc.watch() as monitor:
        linalg.minres(np.diag(np.logspace(-8, 0, 100)), np.ones(100), rtol=0, M=np.eye(100), maxiter=10**5)
    read_everything(monitor, tmp_path / "trace")
    assert monitor.findings


def test_a_fault_in_wording_costs_that_wording_alone(monkeypatch, tmp_path):
    def solve():
        with kc.watch() as monitor:
            linalg.cg(np.diag(np.logspace(-12, 0, 60)), np.ones(60), rtol=1e-12)
        return monitor

    sound = solve().findings
    monkeypatch.setattr(convergence, "_why_slow", lambda record: 1 / 0)
    monitor = solve()
    assert [(each.code, each.severity) for each in monitor.findings] == [(each.code, each.severity) for each in sound]
    assert [UNWORDED in each.message for each in monitor.findings] == [True, *[False] * (len(sound) - 1)]
    assert monitor.report().startswith("WARNING")
    monitor.save(tmp_path / "trace")


@pytest.mark.parametrize("name", ["cg", "minres", "gmres", "lsqr", "eigsh"])
def test_a_huge_matrix_while_numpy_raises_on_every_error(name, tmp_path):
    A, b = 1e300 * np.diag(np.linspace(1, 2, 30)), np.ones(30)
    with kc.watch() as monitor, np.errstate(all="raise"), contextlib.suppress(FloatingPointError):
        getattr(linalg, name)(A, 2 if name == "eigsh" else b)
    read_everything(monitor, tmp_path / "trace")


@pytest.mark.skipif(not hasattr(linalg, "funm_multiply_krylov"), reason="needs SciPy 1.17")
@pytest.mark.parametrize("structure", ["general", "hermitian"])
def test_a_matrix_function_in_long_double(structure, tmp_path):
    A, b = np.diag(np.linspace(0, 9, 30)).astype(np.longdouble), np.ones(30, np.longdouble)
    with kc.watch() as monitor, warnings.catch_warnings(action="ignore"):
        options = {"assume_a": structure, "restart_every_m": 4, "max_restarts": 2}
        linalg.funm_multiply_krylov(lambda T: scipy.linalg.expm(T.astype(float)), A, b, **options)
    read_everything(monitor, tmp_path / "trace")
    assert len(monitor.trace) == 8
