"""A wrong eigenvalue gets a warning whose retry cures it, and a right one gets none. The truth is dense."""

import re

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.sparse import linalg
from support import DTYPES, codes, finding, opaque, problems, random_array, retried, solved, warnings_logged

import krylovcond as kc
from krylovcond.diagnosis.checked import checked
from krylovcond.methods import gallery

FOURFOLD = np.r_[np.linspace(0, 0.9, 196), 1, 1, 1, 1]


def said(trace):
    return "; ".join(checked(trace._record))


def hidden_from(start, values, dtype=float):
    """A diagonal matrix, and a start vector with no part along the given entries: rounding cannot bring them in."""
    v0 = random_array(0, len(values), dtype=dtype)
    v0[start] = 0
    return sparse.diags_array(np.asarray(values).astype(dtype)).tocsc(), v0


def test_the_zero_of_a_graph_laplacian():
    networkx = pytest.importorskip("networkx")
    L = networkx.laplacian_matrix(networkx.connected_watts_strogatz_graph(400, 8, 0.5, seed=1)).astype(float)
    options, truth = {"which": "SA", "tol": 1e-4, "v0": random_array(0, 400)}, np.linalg.eigvalsh(L.toarray())
    (values, _), trace = solved("eigsh", L, 1, verify=True, **options)
    assert (values[0], problems(trace)) == (pytest.approx(truth[1], rel=1e-4), ["missed_eigenvalue"])
    bound = float(re.search(r"at most (\S+),", trace.findings[0].message)[1])
    assert -1e-12 < bound < 1e-3 * truth[1]
    assert ("null space" in trace.findings[0].message, "sigma" in trace.findings[0].retry.options) == (True, True)
    (values, _), trace = retried(trace, L, 1, **options)
    assert (values[0], problems(trace)) == (pytest.approx(0, abs=1e-10), [])


def test_copies_of_a_multiple_eigenvalue():
    A, options = np.diag(FOURFOLD), {"k": 4, "tol": 1e-6, "v0": random_array(0, 200)}
    (values, _), quick = solved("eigsh", A, **options)
    assert (values.min() < 0.95, quick.findings) == (True, [])
    assert "not checked for missed eigenvalues: pass verify=True" in said(quick)
    _, trace = solved("eigsh", A, verify=True, **options)
    assert (problems(trace), "multiple" in trace.findings[0].message) == (["missed_eigenvalue"], True)
    (values, _), trace = retried(trace, A, **options)
    assert (values, problems(trace)) == (pytest.approx(np.ones(4)), [])
    assert re.fullmatch(r"residual \S+ confirmed; no missed eigenvalue found in \d+ steps; error bars .*", said(trace))


def test_a_start_vector_with_a_symmetry():
    A = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(60, 60)).tocsr()
    options = {"k": 2, "which": "LA", "v0": A.sum(axis=1), "tol": 1e-8}
    _, trace = solved("eigsh", A, verify=True, **options)
    assert (problems(trace), "symmetry" in trace.findings[0].message) == (["missed_eigenvalue"], True)
    assert retried(trace, A, **options)[0][0] == pytest.approx(np.linalg.eigvalsh(A.toarray())[-2:])


SPREAD = np.r_[-3, -2.5, -2, np.linspace(-1.5, -1, 40), -0.3, 0.1, 0.2, np.linspace(1, 1.5, 40), 2.2, 2.7, 3.2]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("vectors", [True, False])
@pytest.mark.parametrize(
    ("name", "options", "lost"),
    [
        ("eigsh", {"which": "LM"}, 0),
        ("eigsh", {"which": "LA"}, 87),
        ("eigsh", {"which": "SA"}, 1),
        ("eigsh", {"which": "SM"}, 44),
        ("eigsh", {"which": "BE"}, 0),
        ("eigsh", {"sigma": 2.6}, 87),
        ("eigsh", {"M": True, "which": "LA"}, 88),
        ("eigsh", {"M": True, "sigma": 0.05}, 44),
        ("eigsh", {"M": True, "sigma": 1.3, "mode": "cayley"}, 87),
        ("eigs", {"which": "LM"}, 88),
        ("eigs", {"which": "SR"}, 0),
        ("eigs", {"sigma": 0.0}, 45),
        ("eigs", {"M": True, "which": "LR"}, 87),
    ],
)
@pytest.mark.slow
def test_every_mode_finds_a_miss_and_only_a_miss(name, options, lost, vectors, dtype):
    if np.dtype(dtype).kind == "c" and ("mode" in options or options.get("which") == "BE"):
        pytest.skip("SciPy has this for real matrices only")
    A, v0 = hidden_from(lost, SPREAD, dtype)
    options = options | {"k": 2, "return_eigenvectors": vectors, "verify": True}
    if "M" in options:
        options["M"] = sparse.diags_array(np.linspace(1.9, 2, len(v0)).astype(dtype)).tocsc()
    (blind, trace), (seeing, clean) = (solved(name, A, v0=start, **options) for start in (v0, v0 + (v0 == 0)))
    blind, seeing = (np.sort((result[0] if vectors else result).real) for result in (blind, seeing))
    assert np.abs(blind - seeing).max() > 0.01
    assert (problems(trace), problems(clean)) == (["missed_eigenvalue"], [])


@pytest.mark.parametrize("which", ["LI", "LM", "LR"])
def test_a_missed_conjugate_pair(which):
    pairs = [(0.01 * i, 0.5 - 0.01 * i) for i in range(40)] + [(1.0, 1.0), (1.5, 2.0), (2.0, 3.0)]
    A, v0 = (
        sparse.block_diag([sparse.coo_array([[a, b], [-b, a]]) for a, b in pairs], format="csr"),
        random_array(0, 86),
    )
    assert problems(solved("eigs", A, 2, which=which, v0=v0, verify=True)[1]) == []
    v0[-2:] = 0
    assert re.search(r"near \(?2[+-]3j", solved("eigs", A, 2, which=which, v0=v0, verify=True)[1].findings[0].message)


@pytest.mark.parametrize("vectors", [True, False, "u"])
@pytest.mark.parametrize(("engine", "which", "lost"), [("arpack", "LM", 59), ("arpack", "SM", 0), ("lobpcg", "LM", 59)])
def test_a_missed_singular_value(engine, which, lost, vectors):
    values = np.r_[0.1, 0.4, np.linspace(1, 2, 56), 3, 4]
    A, v0 = hidden_from(lost, values)
    A = sparse.vstack([A, sparse.csr_array((9, 60))], format="csr")
    options = {"k": 1, "which": which, "solver": engine, "maxiter": 100, "return_singular_vectors": vectors, "rng": 0}
    _, trace = solved("svds", opaque(A), v0=v0, verify=True, **options)
    assert (problems(trace), f" {values[lost]:g}" in trace.findings[0].message) == (["missed_eigenvalue"], True)
    assert problems(solved("svds", A, v0=v0 + (v0 == 0), verify=True, **options)[1]) == []


@pytest.mark.parametrize("weighted", [False, True])
def test_lobpcg_misses_what_its_block_cannot_reach_but_not_its_constraints(weighted):
    A, X = sparse.diags_array(SPREAD).tocsr(), random_array(0, 89, 2)
    options = {
        "tol": 1e-8,
        "maxiter": 200,
        "verify": True,
        "B": sparse.diags_array(np.linspace(1, 2, 89)) if weighted else None,
    }
    assert problems(solved("lobpcg", A, X, Y=np.eye(89)[:, -1:], **options)[1]) == []
    X[-1] = 0
    assert problems(solved("lobpcg", lambda block: A @ block, X, **options)[1]) == ["missed_eigenvalue"]


def test_the_vectors_of_a_complex_matrix_with_double_eigenvalues():
    B = random_array(0, 40, 40, dtype=complex)
    A = np.kron(np.eye(2), B + B.conj().T)
    (_, V), trace = solved("eigsh", A, 6, which="SA", ncv=70, v0=random_array(1, 80, dtype=complex))
    cosine = np.abs(V.conj().T @ V - np.eye(6)).max()
    assert (problems(trace), f"{cosine:.2g}" in trace.findings[0].message) == (["vectors_not_orthogonal"], True)
    Q = np.linalg.qr(V)[0]
    assert np.linalg.norm(A @ Q - Q @ (Q.conj().T @ A @ Q)) < 1e-8


@pytest.mark.parametrize(
    ("size", "options"),
    [(100, {"k": 10, "ncv": 30}), (150, {"k": 10, "ncv": 30, "tol": 1e-6}), (150, {"k": 3, "tol": 1e-3})],
)
@pytest.mark.slow
def test_a_value_far_from_any_eigenvalue_with_a_tiny_residual(size, options):
    A = sparse.diags_array([0.9, 0.096], offsets=[-1, 1], shape=(size, size)).tocsr()
    (values, _), trace = solved("eigs", A, which="LR", v0=random_array(0, size), **options)
    assert (np.abs(values).max() > 1.1 * 2 * np.sqrt(0.9 * 0.096), problems(trace)) == (True, ["sensitive_eigenvalue"])


def test_a_multiple_eigenvalue_of_a_normal_matrix_is_not_sensitive():
    A = gallery.laplacian(12, 12)
    (values, _), trace = solved("eigs", A, 4, ncv=60, v0=random_array(0, 144), verify=True)
    assert (np.sort(values.real), problems(trace)) == (pytest.approx(np.linalg.eigvalsh(A.toarray())[-4:]), [])


def test_lobpcg_stops_at_once_in_single_precision():
    A, X = gallery.laplacian(50, 60).astype(np.float32), random_array(0, 3000, 1, dtype=np.float32)
    lowest = 4 - 2 * np.cos(np.pi / 51) - 2 * np.cos(np.pi / 61)
    (values, _), trace = solved("lobpcg", A, X, largest=False)
    assert (values[0] > 10 * lowest, problems(trace)) == (True, ["false_convergence"])
    (values, _), trace = retried(trace, A, X, largest=False)
    assert (values[0], problems(trace)) == (pytest.approx(lowest, rel=1e-3), [])


def test_arpacks_test_is_absolute_for_tiny_values():
    A = gallery.laplacian(20, 19)
    (values, _), trace = solved("eigsh", A * 1e-30, 2, v0=random_array(0, 380))
    assert values * 1e30 != pytest.approx(np.linalg.eigvalsh(A.toarray())[-2:], rel=1e-4)
    assert (problems(trace), "Scale the matrix" in trace.findings[0].remedy) == (["false_convergence"], True)


def test_an_inverse_of_another_matrix():
    A = gallery.laplacian(30).tocsc()
    inverse = linalg.LinearOperator(A.shape, linalg.splu(A).solve)
    assert problems(solved("eigsh", A, 2, sigma=0.5, OPinv=inverse)[1]) == ["false_convergence"]


@pytest.mark.slow
def test_what_arpack_recovers_from_is_logged_as_a_note(caplog):
    networkx, decomposition = pytest.importorskip("networkx"), pytest.importorskip("sklearn.decomposition")
    digits = pytest.importorskip("sklearn.datasets").load_digits().data
    with kc.watch() as monitor, caplog.at_level("INFO", "krylovcond"):
        assert linalg.eigsh(np.diag(np.repeat([1.0, 0], [50, 150])), k=1)[0] == pytest.approx([1])
        assert networkx.algebraic_connectivity(networkx.path_graph(8), method="lanczos") == pytest.approx(
            2 - 2 * np.cos(np.pi / 8)
        )
        decomposition.PCA(30, svd_solver="arpack", random_state=0).fit(digits)
    assert (len(monitor.traces), warnings_logged(caplog)) == (3, [])
    assert [record.finding for record in caplog.records] == monitor.findings
    assert "breakdown" in codes(monitor.traces[0], "info")


def test_a_breakdown_is_settled_where_that_is_allowed_and_warned_of_where_not():
    values = np.repeat([1.0, 2, 3, 4, 5, 6], 10)
    A, v0 = sparse.diags_array(values).tocsr(), random_array(0, 60)
    for k, ncv in ((2, 30), (5, 8)):
        (found, _), trace = solved("eigsh", A, k, v0=v0, ncv=ncv)
        assert problems(trace) == ([] if found.min() > 5.9 else ["missed_eigenvalue"])
    for given, verify in ((opaque(A), "auto"), (A, False)):
        _, trace = solved("eigsh", given, 2, v0=v0, ncv=30, verify=verify)
        assert (problems(trace), "verify=True" in finding(trace, "breakdown").remedy) == (["breakdown"], True)


@pytest.mark.parametrize("seed", range(12))
def test_right_answers_are_not_called_missed(seed):
    rng = np.random.default_rng(seed)
    B, dtype = rng.standard_normal((70, 70)), DTYPES[seed % 4]
    A, M = ((B + B.T) * 10.0 ** rng.integers(-3, 4)).astype(dtype), np.diag(rng.uniform(1, 9, 70)).astype(dtype)
    options = [{"which": "SA"}, {"M": M, "which": "LA"}, {"M": M, "sigma": 0.0}][seed % 3]
    (values, _), trace = solved("eigsh", A, 3, v0=random_array(seed, 70, dtype=dtype), verify=True, **options)
    truth = scipy.linalg.eigvalsh(A.astype(complex), options.get("M"))
    truth = np.sort(truth[np.argsort([truth, -truth, abs(truth)][seed % 3])[:3]])
    assert (np.sort(values), problems(trace)) == (pytest.approx(truth, rel=1e-3), [])
    assert "no missed eigenvalue found" in said(trace)


@pytest.mark.parametrize(("columns", "k"), [(4, 3), (6, 4), (10, 8)])
def test_nearly_all_singular_values_leave_nothing_to_miss(columns, k):
    A = np.random.default_rng(0).standard_normal((150, columns)) * 0.3 ** np.arange(columns)
    (_, values, _), trace = solved("svds", A, k, verify=True, v0=random_array(0, columns))
    assert (sorted(values), problems(trace)) == (pytest.approx(sorted(scipy.linalg.svdvals(A)[:k])), [])


@pytest.mark.parametrize("seed", range(6))
def test_a_matrix_of_rank_k_leaves_nothing_to_miss(seed):
    left, right = (np.linalg.qr(np.random.default_rng(seed).standard_normal((n, 3)))[0] for n in (100, 110))
    (_, values, _), trace = solved("svds", left * [3.142, 2.718, 1] @ right.T, 3, verify=True, v0=random_array(0, 100))
    assert (sorted(values), problems(trace)) == (pytest.approx([1, 2.718, 3.142]), [])


@pytest.mark.parametrize("name", ["eigsh", "eigs"])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_values_that_only_rounding_parts_from_zero_are_not_missed(name, seed):
    points = np.random.default_rng(seed).random((400, 4)) + 3
    kernel = points @ points.T
    (values, _), trace = solved(name, kernel, 6, verify=True, v0=random_array(0, 400))
    truth = scipy.linalg.eigvalsh(kernel)[-6:]
    assert (np.sort(values.real), problems(trace)) == (pytest.approx(truth, abs=1e-13 * truth[-1]), [])


@pytest.mark.parametrize("sigma", [3.0, 3 + 0.4j])
def test_a_complex_shift_on_a_hermitian_matrix(sigma):
    spectrum = np.linspace(1, 9, 60) + 0.01
    (values, _), trace = solved("eigsh", np.diag(spectrum + 0j), 3, sigma=sigma, v0=np.ones(60), verify=True)
    np.testing.assert_allclose(np.sort(abs(values - 3)), np.sort(abs(spectrum - 3))[:3])
    assert not problems(trace)
