"""kc.cure, with each trial's code run as printed and judged by dense LAPACK."""

import copy
import functools
import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse import linalg as sla
from support import neumann, opaque, random_array

import krylovcond as kc
from krylovcond.cure import limits, search
from krylovcond.methods import gallery

L, B = gallery.laplacian(9, 8), random_array(0, 72)
MASS = sparse.diags_array(np.linspace(1, 2, 72)).tocsr()
SKEWED = sparse.csr_array(L + 0.8 * sparse.eye_array(72, k=1) - 0.8 * sparse.eye_array(72, k=-1) @ MASS)


@pytest.fixture(autouse=True)
def _short_turns(monkeypatch):
    """These problems are tiny, and a trial that cannot converge would use up its turn."""
    monkeypatch.setattr(search, "_LONGEST_TURN", 0.05)


def cured(solver, **call):
    """The trials, and the variables that the code of each cure leaves. No input may change."""
    plain = {name: each for name, each in call.items() if isinstance(each, np.ndarray) or sparse.issparse(each)}
    before = copy.deepcopy(plain)
    trials, results = kc.cure(solver, seconds=60, **call), []
    assert trials[0].cured, trials
    assert not trials[0].direct, trials
    for trial in (each for each in trials if each.cured):
        results.append(dict(call))
        with warnings.catch_warnings(action="ignore"):  # lobpcg warns when a spare vector has not converged
            exec(trial.code, results[-1])
    assert all(abs(plain[name] - before[name]).max() == 0 for name in plain)
    assert max(map(len, str(trials).split("The first trial as code")[0].splitlines())) < 80
    return trials, results


def as_given(trials):
    return next(trial for trial in trials if trial.change == "the call as given")


def error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


@pytest.mark.slow
def test_the_function_is_not_hidden_by_its_package():
    code = "import krylovcond.cure.search, krylovcond as kc; assert kc.cure is kc.cure.__globals__['cure']"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


PENALTY = np.r_[1e12, np.ones(71)]


@pytest.mark.parametrize(
    ("solver", "A", "b", "options"),
    [
        (sla.gmres, np.roll(np.eye(72), 1, axis=0), B, {"maxiter": 3, "callback": pytest.fail}),
        (sla.cg, sparse.coo_matrix(SKEWED), B[:, None], {"maxiter": 50, "x0": np.ones(72)}),
        (sla.bicgstab, SKEWED * (1 + 2j), B, {"maxiter": 2, "M": MASS}),
        (sla.minres, L, B, {"maxiter": 3, "shift": 1.3}),
        (sla.cg, L.astype("f"), B.astype("f"), {"rtol": 1e-10, "maxiter": 99}),
        (sla.gmres, sparse.diags_array(PENALTY) @ L, PENALTY * B, {}),
        (sla.lsqr, sparse.vstack([L, MASS]) @ sparse.diags_array(np.logspace(0, 7, 72)), np.r_[B, B], {}),
        (sla.lsmr, sparse.hstack([L, MASS]), B, {"maxiter": 2}),
        (sla.lsqr, L, B, {"iter_lim": 2, "damp": 0.7, "x0": np.ones(72)}),
    ],
    ids=["stall", "asymmetry", "complex", "shift", "single", "penalty", "tall", "wide", "damped"],
)
@pytest.mark.parametrize("form", [lambda A: A, opaque], ids=["matrix", "operator"])
@pytest.mark.slow
def test_a_cured_x_answers_the_original_question(solver, A, b, options, form):
    trials, results = cured(solver, A=form(A), b=b, **options)
    dense = sparse.csr_array(A).toarray() * np.ones(1) - options.get("shift", 0) * np.eye(*A.shape)
    if "damp" in options:
        dense, b = np.vstack([dense, 0.7 * np.eye(72)]), np.r_[b, 0.7 * options["x0"]]
    exact = np.linalg.solve(dense, b.ravel()) if len(dense) == dense.shape[1] else np.linalg.pinv(dense) @ b
    errors = [error(each["x"], exact) for each in results]
    assert max(errors) < 1e-3
    assert errors == pytest.approx([trial.error for trial in trials if trial.cured], abs=1e-6)
    assert not as_given(trials).cured


def test_products_are_counted():
    count = []
    counting = sla.LinearOperator(L.shape, lambda v: count.append(1) or L @ v, dtype=float)
    sla.cg(counting, B)
    trials = kc.cure(functools.partial(sla.cg, L), B, seconds=60)
    assert (trials[0].change, trials[0].cured, trials[0].products) == ("the call as given", True, len(count))


@pytest.mark.parametrize("consistent", [False, True])
def test_a_trial_that_changes_the_problem_says_so(consistent):
    A, b = neumann(8), random_array(0, 64) + 1
    b = b - b.mean() * consistent
    trials, results = cured(sla.cg, A=A, b=b, maxiter=5)
    assert all(error(each["x"] - each["x"].mean(), np.linalg.pinv(A.toarray(), 1e-10) @ b) < 1e-3 for each in results)
    assert ("boundary condition" in trials[0].changes_problem, "(*)" in str(trials)) == (not consistent,) * 2


def test_an_operator_that_reuses_its_output_gets_a_copy():
    out = np.empty(72)
    A = sla.LinearOperator(L.shape, lambda v: np.matmul(L.toarray(), v.ravel(), out=out), dtype=float)
    assert "a copy of each product" in [each.change for each in cured(sla.lgmres, A=A, b=B, maxiter=9)[0] if each.cured]


@pytest.mark.slow
def test_nothing_cures_what_the_data_do_not_determine():
    trials = kc.cure(sla.gmres, linalg.hilbert(16), np.ones(16), maxiter=5, seconds=60)
    assert not any(trial.cured for trial in trials)
    assert "Nothing" in str(trials)
    assert all(trial.change[:20] in str(trials) for trial in trials)


def test_an_operator_that_varies_has_no_cure():
    rng = np.random.default_rng(0)
    noisy = sla.LinearOperator(L.shape, lambda v: L @ v * rng.uniform(0.9, 1.1), dtype=float)
    assert "not those of one fixed" in str(kc.cure(sla.cg, noisy, B, maxiter=9, seconds=60))
    assert "NaN" in str(kc.cure(sla.cg, L, B * np.nan, maxiter=9, seconds=60))


WITH_ZERO = sparse.diags_array(np.r_[-11.5, -3, 0, np.linspace(1, 40, 69)]).tocsr()
GEOMETRIC = sparse.diags_array(np.r_[np.zeros(10), np.ones(22), -np.ones(40)]).tocsr()
FEW = {"maxiter": 1, "ncv": 9, "v0": B}


@pytest.mark.parametrize(
    ("solver", "A", "options", "rank"),
    [
        (sla.eigsh, WITH_ZERO, {"which": "SA", "tol": 1e-6, "v0": B}, np.real),
        (sla.eigsh, opaque(WITH_ZERO), {"which": "SA", "tol": 1e-6, "v0": B}, np.real),
        (sla.eigsh, sparse.kron(sparse.eye(3), L[:24, :24]), {"which": "LA", "v0": np.ones(72)}, np.negative),
        (sla.eigsh, L, {"which": "SM", "M": MASS, "Minv": opaque(sla.inv(MASS.tocsc())), **FEW}, abs),
        (sla.eigsh, L, {"sigma": -1e4, **FEW}, np.real),
        (sla.eigsh, L, {"sigma": 0.01, "M": GEOMETRIC, **FEW}, lambda z: abs(z - 0.01)),
        (sla.eigsh, L + 0.3j * (SKEWED - SKEWED.T), {"which": "SA", **FEW}, np.real),
        (sla.eigs, SKEWED, {"which": "LR", **FEW}, lambda z: -z.real),
        (sla.eigs, SKEWED.toarray(), {"which": "SM", **FEW}, abs),
        (sla.lobpcg, L, {"X": random_array(1, 72, 4), "B": MASS, "largest": False, "maxiter": 2}, np.real),
        (sla.svds, SKEWED[:, :60], {"which": "SM", **FEW, "v0": B[:60]}, abs),
        (sla.svds, SKEWED[:60], {"which": "SM", **FEW, "v0": B[:60]}, abs),
    ],
    ids=["zero", "operator", "copies", "Minv", "far", "buckling", "complex", "LR", "SM", "lobpcg", "tall", "wide"],
)
@pytest.mark.slow
def test_cured_values_are_those_that_were_asked_for(solver, A, options, rank):
    trials, results = cured(solver, A=A, **options | ({} if "X" in options else {"k": 4}))
    dense, mass = A @ np.eye(A.shape[1]), options.get("M", options.get("B", sparse.eye(72))).toarray()
    spectrum = linalg.svdvals(dense) if solver is sla.svds else linalg.eigvals(dense, mass)
    wanted = np.sort(rank(spectrum[np.isfinite(spectrum)]).real)[:4]
    for each in results:
        values, vectors = each["values"], each["vectors"]
        assert np.sort(rank(values).real) == pytest.approx(wanted, rel=1e-5, abs=1e-9)
        images = dense.T @ (dense @ vectors) / values if solver is sla.svds else dense @ vectors
        weighed = vectors if solver is sla.svds else mass @ vectors
        assert np.linalg.norm(images - weighed * values) < 1e-2 * np.linalg.norm(vectors)
    assert not as_given(trials).cured


@pytest.mark.parametrize(
    ("unaffordable", "name"), [(["_PER_CUBE"], "inertia count"), (["_PER_CUBE", "_PER_FRONT_ENTRY"], "search")]
)
def test_a_missed_value_is_no_cure_without_a_dense_reference_either(unaffordable, name, monkeypatch):
    monkeypatch.setattr(limits, "_PER_CUBE", dict.fromkeys(limits._PER_CUBE, 1.0))
    if "_PER_FRONT_ENTRY" in unaffordable:
        monkeypatch.setattr(limits, "_PER_FACTOR_ENTRY", 1e9)
    A = sparse.csr_array(WITH_ZERO + sparse.diags_array([np.r_[0, 0, 0, np.full(68, 0.1)]] * 2, offsets=[1, -1]))
    trials, results = cured(sla.eigsh, A=A, k=4, which="SA", tol=1e-6, v0=B)
    assert (name in trials.reference, as_given(trials).flaw) == (True, "a value is missed")
    assert all(np.sort(each["values"]) == pytest.approx(linalg.eigvalsh(A.toarray())[:4], abs=1e-5) for each in results)


@pytest.mark.parametrize("factors", [True, False])
@pytest.mark.parametrize(("wind", "curable"), [(0.01, True), (0.6, False)])
@pytest.mark.slow
def test_far_from_normality_a_small_residual_is_no_cure(wind, curable, factors, monkeypatch):
    monkeypatch.setattr(limits, "_PER_CUBE", dict.fromkeys(limits._PER_CUBE, 1.0))
    monkeypatch.setattr(limits, "_PER_FACTOR_ENTRY", 0.0 if factors else 1e9)
    A = sparse.diags_array([-1 - wind, 2, -1 + wind], offsets=[-1, 0, 1], shape=(100, 100)).tocsr()
    exact = 2 + 2 * np.sqrt(1 - wind**2) * np.cos(np.pi * np.array([2, 1]) / 101)
    trials = kc.cure(sla.eigs, A, 2, v0=random_array(0, 100), maxiter=200, seconds=2 + 28 * curable)
    assert trials[0].cured or not curable
    assert as_given(trials).cured == curable
    for trial in (each for each in trials if each.cured):
        exec(trial.code, variables := {"A": A, "v0": random_array(0, 100)})
        assert np.sort(variables["values"].real) == pytest.approx(exact)


def test_cured_vectors_of_a_complex_hermitian_matrix_are_orthonormal():
    A = sparse.csr_array(sparse.kron(sparse.eye(3), (L + 0.3j * (SKEWED - SKEWED.T))[:24, :24]))
    for each in cured(sla.eigsh, A=A, k=3, which="SA", **FEW)[1]:
        assert each["vectors"].conj().T @ each["vectors"] == pytest.approx(np.eye(3), abs=2e-3)


def test_convection_is_cured_by_a_scaling_toward_symmetry():
    line = sparse.diags_array([-1.9, 2, -0.1], offsets=[-1, 0, 1], shape=(14, 14))
    own = 2 + 2 * np.sqrt(0.19) * np.cos(np.pi * np.arange(1, 15) / 15)
    trials, results = cured(sla.eigs, A=sparse.kronsum(line, line).tocsr(), k=4, which="LR", maxiter=50)
    assert "a scaling toward symmetry" in [trial.change for trial in trials if trial.cured]
    assert all(
        np.sort(each["values"].real) == pytest.approx(np.sort(own[:, None] + own, None)[-4:]) for each in results
    )


def test_a_small_residual_is_no_cure_without_a_direct_solve_either(monkeypatch):
    monkeypatch.setattr(limits, "_PER_CUBE", dict.fromkeys(limits._PER_CUBE, 1.0))
    monkeypatch.setattr(limits, "_PER_FACTOR_ENTRY", 1e9)
    trials, results = cured(sla.gmres, A=sparse.diags_array(PENALTY) @ L, b=PENALTY * B)
    assert ("estimate" in trials.reference, as_given(trials).flaw) == (True, "x is off")
    assert all(error(each["x"], np.linalg.solve(L.toarray(), B)) < 1e-3 for each in results)


def test_a_hopeless_call_is_stopped_and_leaves_no_trace(caplog):
    A, state = sparse.eye_array(4000, k=1) + sparse.eye_array(4000, k=-3999), np.random.get_state()[1].copy()  # noqa: NPY002
    with kc.watch() as monitor:
        trials = kc.cure(sla.gmres, A, np.eye(4000, 1), maxiter=10**9, seconds=0.5)
    assert not any(trial.cured for trial in trials if trial.change == "the call as given")
    assert (monitor.traces, caplog.records) == ([], [])
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.parametrize(
    ("arguments", "options", "kind", "text"),
    [
        ((sla.spsolve, L, B), {}, TypeError, "solver must be one of"),
        (("cg", L, B), {}, TypeError, "solver must be one of"),
        ((sla.cg, L), {}, TypeError, "cg cannot take these arguments"),
        ((sla.cg, L, B), {"restart": 3}, TypeError, "restart"),
        ((sla.cg, L, B), {"seconds": 0}, ValueError, "seconds must be a positive"),
        ((sla.cg, L, B[:5]), {}, ValueError, "incompatible"),
        ((sla.eigsh, L), {"which": "XX"}, ValueError, "which"),
    ],
)
def test_a_call_that_cannot_be_made_is_refused(arguments, options, kind, text):
    with pytest.raises(kind, match=text):
        kc.cure(*arguments, **options)
