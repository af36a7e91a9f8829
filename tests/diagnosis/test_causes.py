"""A solve that gives up gets one cause, and its retry, followed as written, cures it."""

import re

import networkx
import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.sparse import linalg
from support import (
    codes,
    finding,
    neumann,
    opaque,
    problems,
    random_array,
    relative_residual,
    retried,
    solved,
    warnings_logged,
)

import krylovcond as kc
from krylovcond.methods import gallery

KIN = ["bicg", "bicgstab", "cgs", "qmr", "tfqmr"]
LAPLACIAN, B = gallery.laplacian(20, 19), random_array(0, 380)


def assert_cured(trace, A, b, **options):
    result, again = retried(trace, A, b, **options)
    assert (relative_residual(A, result[0], b) < 10 * options.get("rtol", 1e-5), problems(again)) == (True, [])


@pytest.mark.parametrize("name", ["cg", "minres", "gmres", "lgmres", "gcrotmk", *KIN])
def test_a_capped_solve_gets_a_forecast_as_a_note(name, caplog):
    short = {"gmres": {"restart": 10}, "lgmres": {"inner_m": 8}, "gcrotmk": {"m": 5}}.get(name, {})
    options = {"rtol": 1e-10, "maxiter": 3 if short else 60 if name == "tfqmr" else 25, **short}
    (x, _), trace = solved(name, LAPLACIAN, B, **options)
    first = trace.findings[0]
    assert (first.code, first.severity, warnings_logged(caplog)) == ("out_of_iterations", "info", [])
    assert f"{relative_residual(LAPLACIAN, x, B):.2g}" in first.message
    needed = len(solved(name, LAPLACIAN, B, **options | {"maxiter": 1000})[1]) - len(trace)
    assert needed / 4 < float(re.search(r"about ([\d,]+) more", first.message)[1].replace(",", "")) < 4 * needed
    assert relative_residual(LAPLACIAN, retried(trace, LAPLACIAN, B, **options)[0][0], B) < 1e-7


def test_running_into_the_solvers_own_limit_is_a_warning(caplog):
    A, b = np.diag(np.logspace(-7, 0, 80)), np.ones(80)
    _, trace = solved("cg", A, b, rtol=1e-8)
    assert (problems(trace), len(warnings_logged(caplog))) == (["out_of_iterations"], 1)
    assert (
        "condition number of at least" in trace.findings[0].message,
        "badly scaled" in trace.findings[0].message,
    ) == (True, True)
    assert_cured(trace, A, b, rtol=1e-8)


@pytest.mark.parametrize("name", KIN[:4])
def test_solvers_without_a_basis_have_a_residual_history(name):
    true = []
    _, trace = solved(name, LAPLACIAN, B, maxiter=12, callback=lambda x: true.append(np.linalg.norm(B - LAPLACIAN @ x)))
    assert (trace.residual, np.isnan(trace.csc_theta).all()) == (pytest.approx(true, rel=1e-8), True)


@pytest.mark.parametrize("name", KIN)
def test_their_breakdown_is_cured_by_gmres(name):
    A, b = np.roll(np.eye(12), 1, axis=0), np.eye(12)[0]
    _, trace = solved(name, A, b)
    assert problems(trace) == ["breakdown"]
    assert_cured(trace, A, b)


@pytest.mark.parametrize("name", ["gmres", "lgmres", "gcrotmk"])
def test_a_restart_that_is_too_short(name):
    A, b = np.roll(np.eye(90), 1, axis=0), np.eye(90)[0]
    _, trace = solved(name, A, b, maxiter=4)
    assert (problems(trace), "A restart after" in trace.findings[0].message) == (["stagnation"], True)
    assert_cured(trace, A, b, maxiter=4)


def test_values_on_both_sides_of_zero_are_named():
    _, trace = solved("gmres", LAPLACIAN - 2 * sparse.eye_array(380), B, maxiter=3)
    assert "both sides of zero" in trace.findings[0].message


@pytest.mark.parametrize("scaled", [False, True], ids=["constant", "another null vector"])
@pytest.mark.parametrize("name", ["cg", "minres", "gmres", "bicgstab"])
@pytest.mark.slow
def test_a_right_hand_side_outside_the_range(name, scaled, caplog):
    weights = np.linspace(1, 2, 400) if scaled else np.ones(400)
    A, null = (
        sparse.csr_array(weights[:, None] * neumann(20).toarray() * weights),
        1 / weights / np.linalg.norm(1 / weights),
    )
    b, limit = random_array(0, 400) + 0.3, {"maxiter": 30} if name == "gmres" else {"maxiter": 500}
    _, trace = solved(name, A, b, **limit)
    assert (problems(trace), len(warnings_logged(caplog))) == (["singular_system"], 1)
    assert f"{abs(null @ b) / np.linalg.norm(b):.2g} of its norm" in trace.findings[0].message
    assert all(each.consequence_of == "singular_system" for each in trace.findings[1:] if each.code != "not_monitored")
    assert "not_positive_definite" not in codes(trace)
    assert retried(trace, A, b)[0][0] == pytest.approx(np.linalg.pinv(A.toarray(), 1e-10) @ b, abs=1e-5)
    assert problems(solved(name, A, A @ b, **limit)[1]) == []


@pytest.mark.parametrize("name", ["cg", "gmres"])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_the_projected_matrix_alone_shows_a_singular_system(name, seed):
    limits = {"maxiter": 200} if name == "cg" else {"restart": 100, "maxiter": 2}
    _, trace = solved(name, opaque(neumann(10)), random_array(seed, 100) + 0.3, **limits)
    assert problems(trace) == ["singular_system"]


@pytest.mark.parametrize(("name", "limit", "code"), [("gmres", 5, "stagnation"), ("minres", 200, "false_convergence")])
@pytest.mark.parametrize("seed", range(5))
def test_where_it_cannot_a_singular_system_is_a_possible_cause_that_verify_confirms(name, limit, code, seed):
    A, b = opaque(neumann(10)), random_array(seed, 100) + 0.3
    first = solved(name, A, b, maxiter=limit)[1].findings[0]
    if first.code != "singular_system":  # rounding may let it show after all
        assert (first.code, "may be singular" in first.message) == (code, True)
        assert first.remedy.startswith("First pass verify=True")
    assert problems(solved(name, A, b, verify=True, maxiter=limit)[1]) == ["singular_system"]


def test_a_stall_on_a_well_conditioned_operator_does_not_suggest_a_singular_system():
    first = solved("gmres", opaque(np.roll(np.eye(60), 1, axis=0)), np.eye(60)[0], maxiter=4)[1].findings[0]
    assert (first.code, "singular" in first.message) == ("stagnation", False)


@pytest.mark.parametrize("form", [lambda M: M, opaque], ids=["matrix", "operator"])
@pytest.mark.parametrize("name", ["cg", "minres", "gmres"])
def test_a_preconditioner_that_approximates_the_matrix(name, form):
    options = {
        "M": form(LAPLACIAN + 0.01 * sparse.eye_array(380)),
        "maxiter": 20 if name == "gmres" else 2000,
        "rtol": 1e-8,
    }
    _, trace = solved(name, LAPLACIAN, B, **options)
    assert (codes(trace)[0], "inverse" in trace.findings[0].message) == ("bad_preconditioner", True)
    result, again = retried(trace, LAPLACIAN, B, **options)
    assert (2 * len(again) < len(trace), relative_residual(LAPLACIAN, result[0], B) < 1e-5) == (True, True)
    for good in (sparse.diags_array(np.linspace(1, 3, 380)), np.linalg.inv(LAPLACIAN.toarray() + 2 * np.eye(380))):
        assert "bad_preconditioner" not in codes(solved(name, LAPLACIAN, B, M=form(good))[1])


def test_a_preconditioner_that_hides_part_of_the_residual():
    options = {"M": sparse.diags_array(np.r_[0.0, np.ones(379)]), "maxiter": 40}
    _, trace = solved("gmres", LAPLACIAN, B, **options)
    assert problems(trace) == ["bad_preconditioner"]
    assert_cured(trace, LAPLACIAN, B, **options)


def minibatch_hessian():
    rng, X = np.random.default_rng(0), random_array(0, 500, 40)

    def product(v):
        rows = X[rng.choice(500, 100)]
        return rows.T @ (rows @ v)

    return linalg.LinearOperator((40, 40), product, dtype=float)


def test_an_operator_that_draws_a_minibatch():
    _, trace = solved("eigsh", minibatch_hessian(), 1, v0=np.ones(40))
    (first,) = [each for each in trace.findings if each.severity != "info"]
    assert ("minibatch" in first.message, "verify=True" in first.remedy, first.retry) == (True, True, None)
    for name in ("eigsh", "eigs"):
        assert problems(solved(name, minibatch_hessian(), 1, v0=np.ones(40), verify=True)[1]) == [
            "inconsistent_operator"
        ]


def test_an_operator_that_adds_a_constant():
    affine = linalg.LinearOperator(LAPLACIAN.shape, lambda x: LAPLACIAN @ x + 0.1, dtype=float)
    _, trace = solved("cg", affine, B, maxiter=50, verify=True)
    assert (problems(trace), "not linear" in trace.findings[0].message) == (["inconsistent_operator"], True)


def test_a_tolerance_below_rounding_is_never_blamed_on_a_shift():
    A, b = LAPLACIAN.astype(np.float32).tocsc(), B.astype(np.float32)
    options = {
        "M": linalg.LinearOperator(A.shape, linalg.spilu(A).solve, dtype=np.float32),
        "rtol": 1e-8,
        "maxiter": 20,
    }
    _, trace = solved("gmres", A, b, **options)
    assert (problems(trace), "rounding" in trace.findings[0].message) == (["stagnation"], True)
    assert not any("shift" in each.remedy for each in trace.findings)
    rtol = trace.findings[0].retry.options["rtol"]
    (x, info), again = retried(trace, A, b, **options)
    assert (info, rtol < 1e-4, relative_residual(A, x, b) < 2 * rtol, problems(again)) == (0, True, True, [])


def test_a_matrix_that_cg_cannot_take():
    for A, code in ((gallery.grcar(60), "not_hermitian"), (np.diag(np.repeat([1.0, -1], 30)), "not_positive_definite")):
        _, trace = solved("cg", A, np.ones(60))
        assert problems(trace) == [code]
        assert_cured(trace, A, np.ones(60))


def test_a_preconditioner_that_cg_cannot_take():
    options = {"M": sparse.diags_array(np.tile([1.0, -1], 190)), "maxiter": 20}
    _, trace = solved("cg", LAPLACIAN, B, **options)
    assert problems(trace) == ["not_positive_definite"]
    assert_cured(trace, LAPLACIAN, B, **options)


def test_a_capped_lsqr_does_not_blame_the_loss():
    A, b = gallery.strakos(), np.ones(48)
    _, trace = solved("lsqr", A, b, iter_lim=25)
    assert (codes(trace), problems(trace)) == (["out_of_iterations", "orthogonality_lost"], [])
    assert relative_residual(A, retried(trace, A, b)[0][0], b) < 1e-2


def test_the_condition_limit_of_lsqr():
    A, b, options = np.diag(np.logspace(-4, 0, 12)), np.ones(12), {"conlim": 100, "atol": 1e-12, "btol": 1e-12}
    _, trace = solved("lsqr", A, b, **options)
    assert (problems(trace), "condition number" in trace.findings[0].message) == (["stagnation"], True)
    assert_cured(trace, A, b, **options)


SPECTRUM = np.linalg.eigvalsh(LAPLACIAN.toarray())


@pytest.mark.parametrize("which", ["SM", "SA"])
def test_which_refers_to_the_inverted_values(which):
    options = {"k": 2, "sigma": 0, "which": which, "v0": B}
    (values, _), trace = solved("eigsh", LAPLACIAN, **options)
    assert (values, problems(trace)) == (pytest.approx(SPECTRUM[-2:]), ["suspect_arguments"])
    assert retried(trace, LAPLACIAN, **options)[0][0] == pytest.approx(SPECTRUM[:2])
    assert problems(solved("eigsh", LAPLACIAN, 2, sigma=1.0, which="SA", v0=B)[1]) == []


@pytest.mark.parametrize("A", [LAPLACIAN, neumann(19)], ids=["definite", "singular"])
def test_the_smallest_values_call_for_a_shift(A):
    options = {"k": 3, "which": "SM", "maxiter": 2, "v0": B[: A.shape[0]]}
    _, trace = solved("eigsh", A, **options)
    first = trace.findings[0]
    assert (first.code, first.retry.options["which"], first.retry.options["sigma"] == 0) == (
        "out_of_iterations",
        "LM",
        A is LAPLACIAN,
    )
    assert ("0 of 3 pairs" in first.message, "relative gap" in first.message) == (True, True)
    assert retried(trace, A, **options)[0][0][:2] == pytest.approx(np.linalg.eigvalsh(A.toarray())[:2], abs=1e-10)


def test_a_shift_that_is_an_eigenvalue():
    A, options = sparse.diags_array(np.arange(50.0)).tocsc(), {"k": 2, "sigma": 0}
    error, trace = solved("eigsh", A, **options)
    assert (type(error), problems(trace)) == (RuntimeError, ["singular_system"])
    assert retried(trace, A, **options)[0][0] == pytest.approx([0, 1], abs=1e-10)


def test_a_shift_at_which_superlu_runs_out_of_pivots():
    A = networkx.adjacency_matrix(networkx.barabasi_albert_graph(30, 2, seed=0)).astype(float)
    options = {"k": 1, "sigma": 0}
    error, trace = solved("eigsh", A, **options)
    assert (type(error), problems(trace)) == (RuntimeError, ["singular_system"])
    nearest = np.abs(np.linalg.eigvalsh(A.toarray())).min()
    assert retried(trace, A, **options)[0][0] == pytest.approx([nearest], abs=1e-10)


@pytest.mark.parametrize(
    ("name", "options"),
    [("eigs", {"which": "LR", "v0": B}), ("svds", {"rng": 0}), ("svds", {"rng": 0, "solver": "lobpcg"})],
)
def test_advice_fits_the_call_that_gave_up(name, options):
    options = {"k": 3, "maxiter": 2, **options}
    _, trace = solved(name, LAPLACIAN, **options)
    assert (codes(trace)[0], re.search("sigma|smallest", trace.findings[0].remedy)) == ("out_of_iterations", None)
    assert np.sort(retried(trace, LAPLACIAN, **options)[0][name == "svds"].real) == pytest.approx(SPECTRUM[-3:])


def test_lobpcg_runs_out_of_its_own_twenty_iterations():
    X = random_array(0, 380, 2)
    _, trace = solved("lobpcg", LAPLACIAN, X, largest=False)
    assert problems(trace) == ["out_of_iterations"]
    assert retried(trace, LAPLACIAN, X, largest=False)[0][0] == pytest.approx(SPECTRUM[:2])


def test_eigs_takes_over_from_eigsh():
    A = sparse.csr_array(sparse.diags_array(np.linspace(1, 3, 380)) @ LAPLACIAN)
    _, trace = solved("eigsh", A, k=2, which="LA", v0=B)
    assert np.sort(retried(trace, A)[0][0].real) == pytest.approx(np.sort(np.linalg.eigvals(A.toarray()).real)[-2:])


@pytest.mark.parametrize("sigma", [None, 0.5])
@pytest.mark.parametrize("name", ["eigsh", "eigs"])
def test_a_mass_matrix_that_is_not_symmetric_is_named(name, sigma):
    M = sparse.csc_array(sparse.eye_array(380) + 0.3 * sparse.eye_array(380, k=1))
    (values, _), trace = solved(name, LAPLACIAN, 2, M, sigma, v0=B, maxiter=200)
    right = np.abs(scipy.linalg.eigvals(LAPLACIAN.toarray(), M.toarray())[:, None] - values).min(axis=0).max() < 1e-8
    if problems(trace) or not right:  # shift-and-invert can get by with it
        assert (problems(trace), "M is not Hermitian" in trace.findings[0].message) == (["not_hermitian"], True)


def test_an_unnamed_loop_gets_words_that_fit_either_method():
    monitor, v = kc.Monitor(), np.eye(5, 1)
    monitor.observe(v, 3 * v[:, 0])
    found = finding(monitor.trace, "breakdown")
    assert ("column" in str(found), "Lanczos" in found.remedy, "Gram-Schmidt" in found.remedy) == (False, True, True)


@pytest.mark.parametrize("scale", [1e-300, 1e-150, 1e150, 1e300])
@pytest.mark.parametrize("dense", [False, True])
def test_a_matrix_of_extreme_size_is_not_singular(scale, dense):
    A = gallery.laplacian(30) * scale
    assert "singular_system" not in codes(solved("gmres", A.toarray() if dense else A, B[:30], restart=2, maxiter=3)[1])


@pytest.mark.parametrize("name", ["minres", "gmres"])
def test_a_kernel_matrix_is_singular_to_working_precision(name):
    points = np.linspace(0, 1, 100)
    _, trace = solved(name, np.exp(-((points[:, None] - points) ** 2)), B[:100], maxiter=200)
    assert problems(trace) == ["singular_system"]
