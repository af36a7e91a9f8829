"""The forward error of a solution, the error bars of eigenvalues, and the notes on a question that looks wrong."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg
from support import codes, finding, library, neumann, opaque, problems, random_array, solved

import krylovcond as kc
from krylovcond.methods import gallery
from krylovcond.recording.checks.allowance import Allowance


def darcy(side=14, permeability=1e-12):
    """Identity rows hold the pressure on two faces."""
    column = np.arange(side**2) % side
    held = 1.0 * ((column == 0) | (column == side - 1))
    A = sparse.diags_array(permeability * (1 - held)) @ neumann(side) + sparse.diags_array(held)
    return sparse.csr_array(A), held * np.where(column, 1e5, 2e5)


def penalty():
    held = 1.0 * (np.arange(196) < 14)
    return sparse.csr_array(neumann(14) + sparse.diags_array(1e9 * held)), 1e9 * held + 0.01


def two_fields():
    L = gallery.laplacian(10, 10)
    return sparse.block_diag([1e10 * L, L], format="csr"), np.r_[np.full(100, 1e10), np.ones(100)]


def features():
    X = (random_array(0, 200, 12) + 0.5) * np.logspace(0, 8, 12)
    return X, X @ np.ones(12) + random_array(1, 200)


def ridge():
    X, y = features()
    return X.T @ X + np.eye(12), X.T @ y


def error_of(x, A, b):
    rows = 1 / A.diagonal()
    truth = np.linalg.solve(rows[:, None] * sparse.csr_array(A).toarray(), rows * b)
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("name", ["cg", "gmres", "bicgstab"])
@pytest.mark.parametrize("system", [darcy, penalty, two_fields, ridge])
def test_a_small_residual_hides_a_large_error(system, name):
    A, b = system()
    (x, status), trace = solved(name, A, b)
    assert (status, problems(trace), error_of(x, A, b) > 0.3) == (0, ["inaccurate_solution"], True)
    assert trace.error_estimate == pytest.approx(error_of(x, A, b), rel=0.3)
    assert f"error estimated at {trace.error_estimate:.0e}" in trace.report()
    assert np.isnan(solved(name, opaque(A), b)[1].error_estimate)
    assert problems(solved(name, opaque(A), b, verify=True)[1]) == ["inaccurate_solution"]


@pytest.mark.parametrize("system", [darcy, penalty, two_fields])
def test_each_cure_works_as_written(system):
    A, b = system()
    x, rows = linalg.gmres(A, b)[0], 1 / abs(A).max(axis=1).toarray().ravel()
    (scaled, _), trace = solved("gmres", sparse.diags_array(rows) @ A, rows * b)
    assert (error_of(scaled, A, b) < 0.01, problems(trace)) == (True, [])
    if system is darcy:
        assert error_of(x + linalg.gmres(A, b - A @ x)[0], A, b) < 0.01


def test_the_message_names_the_rows_that_hold_b():
    message = finding(solved("cg", *penalty())[1], "inaccurate_solution").message
    assert "in 14 of the 196 rows (the first is row 0 and the last 13" in message


def test_a_large_solve_is_screened_though_it_has_no_budget():
    assert problems(solved("gmres", *darcy(150))[1]) == ["inaccurate_solution"]
    A = gallery.laplacian(150, 150) + sparse.eye_array(22500)
    for b in (random_array(0, 22500), np.eye(1, 22500)[0]):
        assert "scaled_residual" not in solved("cg", A, b)[1]._record.evidence


def test_pyamg():
    A, b = penalty()
    krylov = library("pyamg").krylov
    with kc.watch() as monitor:
        x, _ = krylov.cg(sparse.csr_matrix(A), b)
    assert (error_of(x, A, b) > 0.3, problems(monitor.trace)) == (True, ["inaccurate_solution"])


def test_an_atol_above_b_returns_zero():
    (x, _), trace = solved("cg", gallery.laplacian(30), np.full(30, 1e-10), atol=1e-8)
    assert (x.any(), trace.error_estimate) == (False, pytest.approx(1))
    assert "even x = 0" in finding(trace, "inaccurate_solution").message


@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
def test_least_squares_on_unscaled_columns(name):
    X, y = features()
    truth = np.linalg.lstsq(np.vstack([X, np.eye(12)]), np.r_[y, np.zeros(12)])[0]
    (x, *_), trace = solved(name, X, y, damp=1.0)
    error = np.linalg.norm(x - truth) / np.linalg.norm(truth)
    assert error > 0.3
    assert problems(trace) == ["inaccurate_solution" if trace.outcome == "converged" else "out_of_iterations"]
    assert trace.error_estimate == pytest.approx(error, rel=1e-3)
    assert (
        problems(solved(name, np.vstack([X, np.eye(12)]) / np.linalg.norm(X, axis=0), np.r_[y, np.zeros(12)])[1]) == []
    )


@pytest.mark.parametrize("off", [0.0, 1e-9, 1e-7])
@pytest.mark.parametrize("side", [5, 7, 14])
def test_a_part_along_a_null_vector_is_no_error(side, off):
    b = random_array(0, side**2)
    (_, status), trace = solved("cg", neumann(side), b - b.mean() + off, verify=True)
    assert (status, problems(trace), trace.error_estimate < 1e-3) == (0, [], True)


def test_stopping_early_is_not_inaccurate_but_excuses_no_hidden_rows():
    A, b = gallery.laplacian(200), np.eye(200)[0]
    for options in ({"maxiter": 3}, {"rtol": 0.3}):
        (x, _), trace = solved("cg", A, b, verify=True, **options)
        assert (error_of(x, A, b) > 0.3, problems(trace)) == (True, [])
    assert problems(solved("cg", *penalty(), maxiter=50, rtol=1e-2)[1]) == ["inaccurate_solution"]


@pytest.mark.parametrize(
    ("name", "limit", "steps"),
    [("lsqr", "iter_lim", 8), ("lsqr", "iter_lim", 60), ("lsmr", "maxiter", 60), ("cg", "maxiter", 8)],
)
def test_a_limit_may_be_the_regularization(name, limit, steps):
    t = np.linspace(0, 1, 200)
    blur = np.exp(-(((t[:, None] - t) / 0.03) ** 2)) / 10
    trace = solved(name, blur, blur @ np.sin(3 * t) + 0.01 * random_array(0, 200), **{limit: steps})[1]
    assert problems(trace) == []
    (remedy,) = [each.remedy for each in trace.findings if "the limit is its regularization, keep it" in each.remedy]
    assert remedy.startswith("Pass maxiter" if name == "cg" else "If the problem is ill-posed")


def orr_sommerfeld(points=100, reynolds=1e4):
    x = np.cos(np.pi * np.arange(points + 1) / points)
    c = np.r_[2, np.ones(points - 1), 2] * (-1) ** np.arange(points + 1)
    D = np.outer(c, 1 / c) / (x[:, None] - x + np.eye(points + 1))
    D -= np.diag(D.sum(axis=1))
    D2, bubble, one = D @ D, (1 - x**2)[:, None], np.eye(points - 1)
    D4 = (bubble * (D2 @ D2) - 8 * x[:, None] * (D2 @ D) - 12 * D2)[1:-1, 1:-1] / bubble[1:-1].T
    B = D2[1:-1, 1:-1] - one
    return np.linalg.solve(B, (D4 - 2 * B - one) / reynolds - 2j * one - 1j * bubble[1:-1] * B)


@pytest.mark.slow
def test_ill_conditioned_values_that_are_accurate_get_no_warning():
    A = orr_sommerfeld()
    for matrix, options in ((A, {"sigma": 0}), (opaque(A), {"which": "LR"})):
        (values, _), trace = solved("eigs", matrix, 30, v0=random_array(0, 99), **options)
        assert np.abs(values[:, None] - np.linalg.eigvals(A)).min(axis=1).max() < 1e-5
        assert (problems(trace), trace.error_estimate < 1e-4) == ([], True)


def test_sensitive_values_are_named_with_their_bars():
    A = sparse.diags_array([0.9, 0.096], offsets=[-1, 1], shape=(100, 100)).tocsr()
    (values, vectors), trace = solved("eigs", A, 10, which="LR", ncv=30, v0=random_array(0, 100))
    assert np.abs(values).max() > 1.1 * 2 * np.sqrt(0.9 * 0.096)
    for each in (trace, kc.Monitor().check_eigenpairs(A, values, vectors, which="LR")):
        message = finding(each, "sensitive_eigenvalue").message
        assert problems(each) == ["sensitive_eigenvalue"]
        assert any(f"{value:.5g} +/- " in message for value in values)
    hidden = solved("eigs", opaque(A), 10, which="LR", ncv=30, v0=random_array(0, 100))[1]
    assert problems(hidden) == ["sensitive_eigenvalue"]


@pytest.mark.parametrize("options", [{"which": "LA"}, {"sigma": 3.03}])
def test_the_bar_of_a_hermitian_value_covers_its_error(options):
    A = gallery.laplacian(20, 19)
    (values, _), trace = solved("eigsh", A, 4, tol=1e-3, ncv=9, v0=random_array(0, 380), **options)
    error = np.abs(values[:, None] - np.linalg.eigvalsh(A.toarray())).min(axis=1).max() / values.max()
    assert error <= trace.error_estimate < 1e-2


@pytest.mark.parametrize(
    ("options", "place"),
    [({"which": "LA"}, "at the high end of"), ({"which": "SA"}, "at the low end of"), ({"sigma": 3.03}, "inside")],
)
def test_the_report_places_the_values(options, place):
    trace = solved("eigsh", gallery.laplacian(12, 11), 3, v0=random_array(0, 132), **options)[1]
    assert f"lie {place} the spectrum that was seen" in " ".join(trace.report().split())
    assert codes(trace) == []


def note_of(A, k, **options):
    trace = solved("eigsh", A, k, v0=random_array(0, A.shape[0]), **options)[1]
    assert problems(trace) == []
    return " ".join(each.message for each in trace.findings if each.code == "suspect_arguments")


def test_smallest_in_modulus_is_not_lowest():
    A = gallery.laplacian(40)
    assert "not the lowest" in note_of(A - 0.5 * sparse.eye_array(40), 2, which="SM")
    assert note_of(A, 2, which="SM") == note_of(-A, 2, which="SM") == ""


def test_a_tie_for_the_last_place():
    square = gallery.laplacian(12, 12)  # its second and third values are equal
    assert "tie for the last place" in note_of(square, 2, which="SA", verify=True)
    assert note_of(square, 1, which="SA", verify=True) == ""
    assert "tie for the last place" in note_of(gallery.laplacian(30) - 2 * sparse.eye_array(30), 1, verify=True)


def test_a_vector_on_decoupled_rows():
    stiffness = 1e4 * gallery.laplacian(60)
    assert "Dirichlet rows" in note_of(sparse.block_diag([[[1.0]], stiffness], format="csc"), 2, sigma=0)
    localized = sparse.diags_array(20 * random_array(1, 60)) + gallery.laplacian(60)
    assert note_of(localized, 3) == note_of(np.diag(np.arange(60.0)), 3) == ""


def test_values_alone_are_checked_too():
    A = gallery.laplacian(12, 11)
    values, check = np.linalg.eigvalsh(A.toarray()), kc.Monitor().check_eigenpairs
    assert problems(check(A, values[-3:])) == []
    assert problems(check(A, values[[-1, -2, -4]])) == ["missed_eigenvalue"]
    assert problems(check(A, values[-3:] + 0.01)) == ["false_convergence"]


def test_a_job_finds_misses_until_its_allowance_is_spent():
    A, monitor = sparse.diags_array(np.r_[np.linspace(0, 0.9, 196), 1, 1, 1, 1]).tocsr(), kc.Monitor()

    def solve(matrix):
        values = monitor.solver(linalg.eigsh)(matrix, k=4, tol=1e-6, v0=random_array(0, 200))[0]
        assert values.min() < 0.95
        return problems(monitor.trace)

    assert solve(A) == []
    allowance = monitor._observer.allowance = Allowance()
    assert (solve(A), solve(opaque(A))) == (["missed_eigenvalue"], [])
    allowance.charge(0.8 * allowance.offer("elsewhere", first_only=False))
    assert [solve(A) for _ in range(3)] == [["missed_eigenvalue"]] * 2 + [[]]


def test_nobody_who_passed_verify_is_told_to():
    values = np.repeat([1.0, 2, 3, 4], 50)
    for name, arguments in (("eigsh", (opaque(np.diag(values)), 3)), ("cg", (opaque(np.diag(values)), np.zeros(200)))):
        options = {"v0": np.ones(200)} if name == "eigsh" else {}
        assert "verify" in solved(name, *arguments, **options)[1].report()
        assert "verify" not in solved(name, *arguments, verify=True, **options)[1].report()


def test_values_alone_may_hold_copies():
    cube = gallery.laplacian(5, 5, 5)  # its second value is triple
    values, check = np.linalg.eigvalsh(cube.toarray()), kc.Monitor().check_eigenpairs
    assert problems(check(cube, values[:4], which="SA")) == []
    assert problems(check(cube, values[[0, 1, 2, 4]], which="SA")) == ["missed_eigenvalue"]
    assert problems(check(cube, values[[0, 0]], which="SA")) == ["false_convergence"]
