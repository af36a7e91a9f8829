"""Each kind of fault gets its finding, its cause and its remedy; harmless ones log no warning."""

import contextlib
import re

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import linalg
from support import codes, finding, plain_lanczos, problems, random_array, solved, warnings_logged

import krylovcond as kc
from krylovcond.methods import arnoldi, gallery, gram_schmidt


def through_operator(A, start, steps):
    monitor = kc.Monitor()
    plain_lanczos(monitor.operator(A), start, steps)
    return monitor.trace


def failing(error, name, *arguments, **keywords):
    with kc.watch() as monitor, pytest.raises(error):
        getattr(linalg, name)(*arguments, **keywords)
    return monitor.trace


def test_a_converged_ritz_value_is_blamed_for_the_loss_and_its_ghosts_are_counted():
    A = np.diag(np.r_[np.linspace(0, 1, 199), 10])
    trace = through_operator(A, np.ones(200), 60)
    lost = finding(trace, "orthogonality_lost")
    assert problems(trace) == ["orthogonality_lost", "ghost_eigenvalues"]
    assert (lost.step in (7, 8), trace.csc_theta.max() < 20) == (True, True)
    assert "converged Ritz value 10, not the angle" in lost.message
    # How many copies have formed by now depends on the rounding, so count those of the same loop.
    _, alphas, betas = plain_lanczos(A, np.ones(200), 60)
    copies = np.sum(abs(eigvalsh_tridiagonal(alphas, betas[:-1]) - 10) < 1e-7)
    assert f"{copies} copies of the eigenvalue 10." in finding(trace, "ghost_eigenvalues").message


def test_true_multiple_eigenvalues_are_no_ghosts():
    monitor = kc.Monitor()
    A = np.diag(np.r_[np.linspace(0, 1, 197), 10, 10, 10])
    T = kc.methods.lanczos(A, random_array(0, 200), 60, reorthogonalize="full", monitor=monitor).projected
    assert np.sum(np.linalg.eigvalsh(T[:-1]) > 9.999) > 1
    assert monitor.findings == []


def test_breakdown_follows_the_dtype():
    trace = through_operator(np.eye(8, dtype=np.float32), np.ones(8, np.float32), 4)
    assert (trace.findings[0].code, trace.findings[0].step) == ("breakdown", 1)
    monitor = kc.Monitor()
    for kind in (np.float32, np.float64):
        with monitor.run():
            monitor.observe_lanczos(kind(1), kind(2e-7))
    assert [codes(trace)[:1] for trace in monitor.traces] == [["breakdown"], []]


def test_gram_schmidt_names_each_bad_column():
    columns, monitor = random_array(0, 30, 7), kc.Monitor()
    columns[:, 2] = columns[:, 0] + 1e-10 * columns[:, 2]
    columns[:, 4] = columns[:, 0] - 2 * columns[:, 3]
    columns[:, 5] = 0
    gram_schmidt(columns, variant="twice", monitor=monitor)
    assert [(f.code, f.step, f"column {f.step}," in f.message) for f in monitor.findings] == [
        ("small_angle", 3, True),
        ("breakdown", 5, True),
        ("breakdown", 6, True),
    ]


@pytest.mark.parametrize("mistake", ["skips a column", "forgets to conjugate"])
def test_a_mistake_in_an_orthogonalizer_is_named_and_explained_by_nothing_else(mistake):
    monitor, columns, Q = kc.Monitor(), random_array(0, 30, 6, dtype=complex), np.empty((30, 0), complex)

    @monitor.orthogonalizer
    def orthogonalize(Q, w):
        return w - (Q[:, 1:] @ (Q[:, 1:].conj().T @ w) if mistake == "skips a column" else Q @ (Q.T @ w))

    for column in columns.T:
        w = orthogonalize(Q, column)
        Q = np.column_stack([Q, w / np.linalg.norm(w)])
    slip, lost = monitor.findings
    assert (slip.code, slip.step, lost.code, lost.step) == ("wrong_projection", 2, "orthogonality_lost", 2)
    assert ("left out" if mistake == "skips a column" else "conjugate is missing") in slip.message
    assert re.search("Neither the angle .* nor convergence explains it", lost.message)


@pytest.mark.parametrize("way", ["loop", "arnoldi", "eigsh"])
@pytest.mark.parametrize("shift", [1e9, -3e10])
def test_a_shift_is_found_with_its_amount(way, shift):
    A, start = gallery.laplacian(100) + shift * sparse.eye_array(100), random_array(0, 100)
    if way == "arnoldi":
        arnoldi(A, start, 10, monitor=(monitor := kc.Monitor()))
        trace = monitor.trace
    else:
        trace = through_operator(A, start, 20) if way == "loop" else solved("eigsh", A, 2, v0=start)[1]
    small = finding(trace, "small_angle")
    sign, amount = re.search(r"Take the shift out: run on A ([-+]) (\S+)\*I", small.remedy).groups()
    assert small.severity == "warning"
    assert abs(shift + float(sign + amount)) < 4


@pytest.mark.parametrize("form", ["array", "operator", "complex", "shift-invert"])
def test_eigsh_on_a_row_scaled_matrix_is_not_hermitian(form, caplog):
    S = np.random.default_rng(0).random((100, 100))
    A = (S + S.T) / (S + S.T).sum(axis=1)[:, None]
    given = {"operator": linalg.aslinearoperator(A), "complex": A.astype(complex)}.get(form, A)
    _, trace = solved("eigsh", given, sigma=0.5 if form == "shift-invert" else None, v0=random_array(0, 100))
    assert problems(trace) == ["not_hermitian"]
    assert "eigs" in trace.findings[0].remedy
    assert len(warnings_logged(caplog)) == 1


def test_a_nearly_singular_factorization_is_not_called_asymmetric():
    A = gallery.laplacian(20, 19).tocsc()
    lowest = np.linalg.eigvalsh(A.toarray())[:3]
    (values, _), trace = solved("eigsh", A, 3, sigma=lowest[0] - 1e-11, v0=random_array(0, 380))
    assert values == pytest.approx(lowest, rel=1e-9)
    assert problems(trace) == []


@pytest.mark.parametrize("case", ["singular shift", "two components", "low rank", "large mean", "iterative inverse"])
def test_right_answers_from_extreme_operators_raise_no_warning(case, caplog):
    path = gallery.laplacian(60).toarray()
    path[0, 0] = path[-1, -1] = 1
    if case in ("low rank", "large mean"):
        X = random_array(0, 100, 5) @ random_array(1, 5, 80)
        X = X if case == "low rank" else np.random.default_rng(0).random((200, 150), np.float32) + 10
        found, trace = solved("svds", X, 3, rng=0, return_singular_vectors=False)
        expected = np.linalg.svd(X.astype(float), compute_uv=False)[:3]
    else:
        A = np.kron(np.diag([1, 1.3]), path) if case == "two components" else path
        given, options = A, {"sigma": -1e-15}
        if case == "iterative inverse":
            given, options = linalg.aslinearoperator(A), {"sigma": -1, "tol": 1e-3}
        found, trace = solved("eigsh", given, 3, v0=random_array(0, len(A)), return_eigenvectors=False, **options)
        expected = np.linalg.eigvalsh(A)[:3]
    assert np.sort(found) == pytest.approx(np.sort(expected), rel=1e-5, abs=1e-3 if "inverse" in case else 1e-12)
    assert (problems(trace), warnings_logged(caplog)) == ([], [])
    assert trace.csc_theta.max() > np.finfo(trace.dtype).eps ** -0.5 or case == "iterative inverse"


def test_a_long_eigensolve_is_warned_of_before_it_ends(caplog):
    logged = []
    monitor = kc.Monitor(lambda step: logged.append((step.cycle, len(warnings_logged(caplog)))))
    monitor.solver(linalg.eigsh)(gallery.laplacian(100) + 1e9 * sparse.eye_array(100), 2, v0=random_array(0, 100))
    assert dict(logged)[2] == len(warnings_logged(caplog)) == 1
    assert codes(monitor.trace) == ["small_angle"]


def test_a_start_vector_in_the_null_space():
    laplacian = gallery.laplacian(50).toarray()
    laplacian[0, 0] = laplacian[-1, -1] = 1
    trace = failing(linalg.ArpackError, "eigsh", laplacian, which="SM", v0=np.ones(50))
    (found,) = trace.findings
    assert (found.code, found.severity, "null space" in found.message) == ("breakdown", "warning", True)
    assert ("v0" in found.remedy, "-9" in trace.detail) == (True, True)


def test_too_few_distinct_eigenvalues():
    """Whether ARPACK then raises or misses a copy is chance. A search would report that miss in its place."""
    with kc.watch(verify=False) as monitor, contextlib.suppress(linalg.ArpackError):
        linalg.eigsh(np.diag(np.repeat([1.0, 2, 3], 20)), k=15, ncv=18, v0=random_array(0, 60))
    found = finding(monitor.trace, "breakdown")
    assert (found.step, found.severity, "ncv" in found.remedy) == (3, "warning", True)


def test_cg_on_an_indefinite_matrix():
    with np.errstate(all="ignore"):
        _, trace = solved("cg", np.diag(np.repeat([1.0, -1], 8)), np.ones(16))
    first = trace.findings[0]
    assert (first.code, first.severity, first.step, "minres" in first.remedy) == (
        "not_positive_definite",
        "error",
        1,
        True,
    )


def test_indefinite_inner_products():
    A, b, signs = gallery.laplacian(40), random_array(0, 40), sparse.diags_array(np.tile([1.0, -1], 20)).tocsc()
    assert problems(failing(ValueError, "minres", A, b, M=signs))[0] == "not_positive_definite"
    assert problems(solved("cg", A, b, M=signs, maxiter=10)[1])[0] == "not_positive_definite"
    with kc.watch() as monitor, contextlib.suppress(linalg.ArpackError):
        linalg.eigsh(A, 2, signs, v0=b, maxiter=5)
    assert problems(monitor.trace)[0] == "not_positive_definite"


def test_a_wrong_adjoint():
    G = gallery.grcar(60)
    _, trace = solved("lsqr", linalg.LinearOperator(G.shape, G.dot, G.dot), np.ones(60))
    assert "rmatvec" in finding(trace, "not_hermitian").remedy


def test_restarted_gmres_stagnates_on_the_cyclic_shift():
    _, trace = solved("gmres", np.roll(np.eye(60), 1, axis=0), np.eye(60)[0], restart=20, maxiter=30)
    assert (problems(trace), "restart" in trace.findings[0].remedy) == (["stagnation"], True)


def test_lobpcg_with_a_repeated_start_column():
    with kc.watch() as monitor, contextlib.suppress(ValueError, UserWarning):
        linalg.lobpcg(gallery.laplacian(100), random_array(0, 100, 2)[:, [0, 1, 0]])
    assert problems(monitor.trace)[0] == "ill_conditioned_basis"


@pytest.mark.parametrize("name", ["cg", "minres", "gmres", "lsqr"])
def test_nan_in_the_matrix_is_an_error_finding(name):
    A = gallery.laplacian(20)
    A.data[7] = np.nan
    with np.errstate(all="ignore"):
        _, trace = solved(name, A, np.ones(20), **{"iter_lim" if name == "lsqr" else "maxiter": 3})
    assert problems(trace) == ["non_finite"]


def test_no_report_vouches_for_an_answer():
    _, trace = solved("eigsh", gallery.laplacian(50), k=2, verify=True)
    assert not re.search(r"\b(ok|accurate|trustworthy|is (right|correct))\b", trace.report(), re.IGNORECASE)


@pytest.mark.parametrize(
    ("name", "options", "limit"),
    [
        ("cg", {"rtol": 1e-10}, "maxiter"),
        ("minres", {"rtol": 1e-13}, "maxiter"),
        ("lsqr", {"atol": 1e-10, "btol": 1e-10, "iter_lim": 5000}, "iter_lim"),
    ],
)
def test_a_short_recurrences_loss_is_only_a_note(name, options, limit, caplog):
    _, trace = solved(name, gallery.strakos(), np.ones(48), **options)
    assert (finding(trace, "orthogonality_lost").severity, warnings_logged(caplog)) == ("info", [])
    _, trace = solved(name, gallery.strakos(), np.ones(48), **{**options, limit: 35})
    assert (codes(trace, "info"), warnings_logged(caplog)) == (["out_of_iterations", "orthogonality_lost"], [])


def test_gmres_loses_orthogonality_as_it_converges(caplog):
    A = gallery.laplacian(12, 11) + 3 * sparse.eye_array(132)
    _, trace = solved("gmres", A, random_array(0, 132), rtol=1e-13, restart=60)
    assert (codes(trace, "info"), problems(trace), warnings_logged(caplog)) == (["orthogonality_lost"], [], [])
    assert "conver" in trace.findings[0].message


@pytest.mark.parametrize("name", ["cg", "minres", "gmres", "lgmres", "gcrotmk"])
def test_a_breakdown_that_is_the_exact_solution_is_quiet(name, caplog):
    _, trace = solved(name, np.diag(np.repeat([1.0, 2, 3], 9)), np.ones(27))
    assert (finding(trace, "breakdown").step, problems(trace), warnings_logged(caplog)) == (3, [], [])


def test_filling_the_whole_space_is_quiet():
    A, monitor = random_array(0, 12, 12), kc.Monitor()
    arnoldi(A, np.ones(12), 12, reorthogonalize="full", monitor=monitor)
    monitor.solver(linalg.eigsh)(A + A.T, 3)
    assert [(f.code, f.severity, f.step) for f in monitor.findings] == [("breakdown", "info", 12)] * 2


def test_the_angle_test_advises_a_second_pass():
    monitor = kc.Monitor()
    assert [monitor.observe(np.eye(3, 1), [x, 1, 0]).reorthogonalize for x in (0.9, 1.1)] == [False, True]
    assert [monitor.observe_arnoldi([x, 1]).reorthogonalize for x in (0.9, 1.1)] == [False, True]


@pytest.mark.parametrize("shape", [(20, 20), (20, 21), (21, 20)])
def test_a_cause_is_found_where_the_projected_matrix_spans_forty_decades(shape):
    u, _, vh = np.linalg.svd(np.random.default_rng(179847540).random(shape), full_matrices=False)
    _, trace = solved("svds", u * 100.0 ** -np.arange(20) @ vh, 4, solver="propack", maxiter=100, rng=0)
    assert all(found.message.startswith("Step ") for found in trace.findings)
    assert "not_monitored" not in codes(trace)
