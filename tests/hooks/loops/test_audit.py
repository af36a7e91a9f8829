"""monitor.audit: its numbers against a dense oracle, the forms that it takes, and its slips."""

import importlib
import inspect
import re
from collections import deque

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.sparse import linalg
from support import DTYPES, ROOT, codes, dense_csc, problems, random_array, warnings_logged

import krylovcond as kc
from krylovcond.methods import arnoldi, gallery, gram_schmidt, lanczos

SLIPS = {"not_normalized", "wrong_projection", "wrong_coefficient"}


@pytest.fixture(scope="module")
def mutations():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "benchmarks")
        return importlib.import_module("mutations")


def audit(*arguments, inner=None, **options):
    trace = kc.Monitor(inner=inner).audit(*arguments, **options)
    assert "not_monitored" not in codes(trace)
    return trace


def hermitian(n=40, dtype=np.float64):
    A = random_array(1, n, n, dtype=dtype)
    return A + A.conj().T, random_array(2, n, dtype=dtype)


def report(trace):
    return " ".join(trace.report().split())


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["lanczos", "arnoldi", "gram-schmidt"])
def test_the_steps_are_those_of_a_dense_computation(method, dtype):
    A, start = hermitian(dtype=dtype)
    if method == "gram-schmidt":
        B = (A[:, :8] + 5 * A[:, [9]]).astype(dtype)
        Q, H, _ = gram_schmidt(B)
        trace, first = audit(Q, H, columns=B), 0
    else:
        A = A if method == "lanczos" else np.triu(A, -3)
        Q, H, _ = (lanczos if method == "lanczos" else arnoldi)(A, start, 8)
        trace, first, B = audit(Q, H, A=A), 1, A @ Q.astype(complex)
        np.testing.assert_array_equal(trace.projected_matrix(), H)
    assert (trace.method, trace.dtype, trace.size, codes(trace)) == (method, np.dtype(dtype).name, 40, [])
    assert trace.call_site.startswith(__file__)
    windows = [Q[:, max(0, j - 1) if method == "lanczos" else 0 : j + first] for j in range(8)]
    np.testing.assert_allclose(trace.csc_theta, [dense_csc(V, b) for V, b in zip(windows, B.T, strict=False)], 1e-9)
    np.testing.assert_allclose(trace.condition, trace.csc_theta, 1e-4)


def test_a_ruined_basis_gets_its_true_loss_and_condition_and_no_slip():
    X = np.vander(np.linspace(0, 1, 40), 12, increasing=True)
    Q, R, _ = gram_schmidt(X, variant="classical")
    trace = audit(Q, R, columns=X)
    assert "orthogonality_lost" in problems(trace)
    assert not SLIPS & set(codes(trace))
    assert "steps too ill-conditioned to test for a slip" in report(trace)
    losses = [np.linalg.norm(Q[:, :j].T @ Q[:, j]) for j in range(12)]
    np.testing.assert_allclose(trace.orthogonality_loss, losses, 1e-6, 1e-14)
    np.testing.assert_allclose(trace.kappa[-1], np.linalg.cond(Q[:, :-1]), 1e-3)
    np.testing.assert_allclose(trace.condition[-1], kc.condition(Q[:, :-1], X[:, -1]).estimate, 1e-3)


class HasDot:
    def __init__(self, A):
        self.dot, self.shape = A.dot, A.shape


FORMS = {
    "rows": lambda Q, T, A: (Q.T, T, A),
    "rows, with the equation transposed": lambda Q, T, A: (Q.T, T.T, A),
    "rows, and a function": lambda Q, T, A: (Q.T, T, lambda v: A @ v),
    "square": lambda Q, T, A: (Q[:, :-1], T[:-1], A),
    "the extra row alone": lambda Q, T, A: (Q[:, :-1], T, A),
    "the extra vector alone": lambda Q, T, A: (Q, T[:-1], A),
    "the last residual as it is": lambda Q, T, A: (Q * np.append(np.ones(8), T[-1, -1]), T[:-1], A),
    "sparse": lambda Q, T, A: (Q, sparse.dia_array(T), sparse.csr_matrix(A)),
    "a list": lambda Q, T, A: (list(Q.T), T, linalg.aslinearoperator(A)),
    "a deque of columns": lambda Q, T, A: (deque(np.hsplit(Q, 9)), T, HasDot(A)),
    "nested lists": lambda Q, T, A: (Q.T.tolist(), T.tolist(), A.tolist()),
    "ragged columns": lambda Q, T, A: (Q, [T[: j + 2, j] for j in range(8)], A),
    "vectors with two axes": lambda Q, T, A: (Q.T.reshape(9, 5, 8), T, lambda v: A.reshape(5, 8, 40) @ v.reshape(40)),
    "a pair": lambda Q, T, A: (Q, (T.diagonal(), T.diagonal(-1)), A),
    "a stacked pair": lambda Q, T, A: (Q, np.array([T.diagonal(), T.diagonal(-1)]), A),
    "a square pair": lambda Q, T, A: (Q[:, :-1], [list(T.diagonal()), list(T.diagonal(1))], A),
    "a pair led by 0": lambda Q, T, A: (Q[:, :-1], (T.diagonal(), [0, *T.diagonal(1)]), A),
    "a pair led by a norm": lambda Q, T, A: (Q, (T.diagonal(), [3.0, *T.diagonal(-1)]), A),
    "a pair with an unfilled beta": lambda Q, T, A: (Q[:, :-1], (T.diagonal(), [*T.diagonal(1), 0]), A),
    "preallocated": lambda Q, T, A: (np.pad(Q, ((0, 0), (0, 5))), np.pad(T, (0, 5)), A),
    "a spare vector": lambda Q, T, A: (Q * (np.arange(9) < 8), T[:-1], A),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_steps_and_shows_the_same_slip(form):
    A, start = hermitian()
    Q, T, _ = lanczos(A, start, 8)
    basis, projected, operator = FORMS[form](Q, T, A)
    trace = audit(basis, projected, A=operator)
    assert (trace.method, codes(trace)) == ("lanczos", [])
    np.testing.assert_allclose(trace.csc_theta, np.linalg.norm(T, axis=0) / T.diagonal(-1))
    np.testing.assert_allclose(trace.ritz_values(), np.linalg.eigvalsh(T[:-1]), atol=1e-12)
    right, T[7, 7] = T[7, 7], -T[7, 7]
    basis, projected, operator = FORMS[form](Q, T, A)
    (found,) = audit(basis, projected, A=operator).findings
    assert (found.code, found.step) == ("wrong_coefficient", 8)
    assert f"alpha 8, entry (8, 8) of T (counting from 1) is {-right:.6g}, and the right value is {right:.6g}" in str(
        found
    )


def test_a_square_basis_is_read_the_way_that_fits():
    A, start = hermitian(8)
    Q, T, _ = lanczos(A, start, 8, reorthogonalize="full")
    assert problems(audit(Q, T, A=A)) == problems(audit(Q.T, T, A=A)) == []
    Q, R = np.linalg.qr(A := np.triu(A, -2))
    assert codes(audit(Q, R, columns=A)) == codes(audit(Q.T, R.T, columns=A.T)) == codes(audit(Q.T, columns=A.T)) == []


@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
def test_other_libraries_tensors(library):
    xp = pytest.importorskip(library)
    A, start = hermitian(dtype=np.complex64)
    Q, T, _ = lanczos(A, start, 8)
    A, Q, T = (xp.asarray(np.array(each)) for each in (A, Q, T))
    for basis, projected, operator in (
        (Q, T, A),
        (list(Q.T), (list(T.diagonal()), list(T.diagonal(-1))), lambda v: xp.matmul(A, v)),
        (Q.T, None, lambda v: xp.matmul(A, v)),
    ):
        trace = audit(basis, projected, A=operator)
        assert (len(trace), trace.dtype, codes(trace)) == (8, "complex64", [])
    assert codes(audit(Q, 2 * T, A=A)) == ["wrong_coefficient"]


def test_the_verdict_says_what_was_left_out():
    A, start = hermitian()
    Q, T, _ = lanczos(A, start, 8)
    assert "basis and T checked against A" in report(audit(Q, T, A=A))
    assert "coefficients not checked" in report(audit(Q, A=A))
    assert "T taken on trust and not checked: pass A=" in report(audit(Q, T))
    np.testing.assert_allclose(audit(Q, T).csc_theta, audit(Q, A=A).csc_theta)
    assert "angles and coefficients not checked" in report(audit(Q))
    assert np.isnan(audit(Q).csc_theta).all()
    assert "unused vectors at the end, not checked: 4" in report(audit(Q, T[:5, :4], A=A))
    Q[:, 4] += 0.5 * Q[:, 1]
    Q[:, 4] /= np.linalg.norm(Q[:, 4])
    assert problems(audit(Q, T)) == ["wrong_projection"]
    assert "alone does not show why" in audit(Q).findings[0].message
    assert problems(audit(2 * Q)) == problems(audit(0 * Q)) == ["not_normalized"]


EDITS = [
    ("modified_arnoldi", "w - H", "w + H", "wrong_projection", 1, "The sign is wrong"),
    ("modified_arnoldi", "np.vdot(", "np.dot(", "wrong_projection", 1, "conjugate is missing"),
    ("modified_arnoldi", "V[:, i], w", "w, V[:, i]", "wrong_projection", 1, "on the wrong side"),
    ("modified_arnoldi", "k), dtype=A.dtype", "k)", "wrong_projection", 1, "imaginary part was dropped"),
    ("modified_arnoldi", "1), dtype=A.dtype", "1)", "not_normalized", 1, "imaginary part was dropped"),
    ("modified_arnoldi", "k), dtype=A.dtype", "k), int", "wrong_projection", 1, "integer array"),
    ("modified_arnoldi", "range(j + 1)", "range(j > 2, j + 1)", "wrong_projection", 4, "vector 1 is still in vector 5"),
    ("modified_arnoldi", "A @ V[:, j]", "V[:, j] @ A", "wrong_projection", 1, "transpose of A"),
    ("modified_arnoldi", "H[i, j]", "H[j, i]", "wrong_coefficient", 1, "indices are swapped"),
    ("modified_arnoldi", "norm(w)", "norm(w) ** 2", "not_normalized", 1, "squared norm"),
    ("modified_arnoldi", "norm(w)", "norm(w, 1)", "not_normalized", 1, "another norm"),
    ("modified_arnoldi", "w / H[j + 1, j]", "w / H[j + 1, j - 1]", "not_normalized", 1, "division by zero"),
    ("modified_arnoldi", "range(k)", "range(k - 1)", "not_normalized", 7, "never stored"),
    ("arnoldi_twice_on_rows", "+= h", "= h", "wrong_coefficient", 1, "left out, or overwritten"),
    (
        "classical_gram_schmidt",
        "np.zeros((n, k), dtype=X.dtype)",
        "np.zeros((n, k), int)",
        "not_normalized",
        1,
        "integer",
    ),
    ("gram_schmidt_on_a_list", "in basis", "in basis[:-1]", "wrong_projection", 2, "term was left out"),
    ("lanczos_on_lists", "v = b / np.linalg.norm(b)", "v = b", "not_normalized", 1, "the start vector, has norm"),
    ("lanczos_on_lists", "append(beta)", "append(beta**2)", "wrong_coefficient", 1, "squared norm"),
    (
        "lanczos_from_beta_zero",
        "np.sqrt(np.vdot(w, w).real)",
        "np.vdot(w, w).real",
        "not_normalized",
        1,
        "squared norm",
    ),
    ("lanczos_from_beta_zero", "betas[j] * V", "betas[j - 1] * V", "wrong_projection", 2, "index is off by one"),
    ("lanczos_on_lists", "append(beta)", "append([*betas, beta][0])", "wrong_coefficient", 2, "index is off by one"),
    ("reorthogonalized_lanczos", "range(k)", "range(k - 1)", "wrong_coefficient", 7, "left out"),
]


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize(("name", "right", "wrong", "code", "step", "words"), EDITS)
def test_a_slip_is_found_at_its_step_and_named(mutations, name, right, wrong, code, step, words, dtype):
    loop = getattr(mutations.textbook_loops, name)
    source = inspect.getsource(loop).replace(right, wrong)
    (found,) = mutations.try_mutant(loop, source, dtype, 0).findings
    assert (found.code, found.step, words in found.message) == (code, step, True), found


def test_the_earliest_slip_leads_and_its_symptoms_are_notes(caplog, tmp_path):
    A = gallery.strakos()
    Q, T, _ = lanczos(A, np.ones(48), 40)
    T[0, 0] = np.nan
    trace = audit(Q, T, A=A)  # the basis is right, so its loss is a fault of its own
    assert problems(trace)[:2] == ["wrong_coefficient", "orthogonality_lost"]
    assert "Ritz value 100" in trace.findings[1].message
    caplog.clear()
    Q[:, 3:] = Q[:, [2]]
    first, *rest = (trace := audit(Q, T, A=A)).findings
    assert (first.code, len(warnings_logged(caplog))) == ("wrong_coefficient", 1)
    assert {"wrong_projection", "orthogonality_lost"} <= {each.code for each in rest}
    assert {(each.severity, each.consequence_of) for each in rest} == {("info", "wrong_coefficient")}
    trace.save(tmp_path / "trace")
    assert kc.load(tmp_path / "trace")[0].report() == trace.report()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", [39, 40])
def test_a_loss_of_orthogonality_hides_no_wrong_coefficient_in_lanczos(order, dtype):
    A = gallery.strakos().astype(dtype)
    Q, T, _ = lanczos(A, np.ones(48, dtype), 40)
    T[38, 38] += 30
    found = audit(Q[:, :order], T[:order, :39], A=A).findings
    assert (found[0].code, found[0].step, found[1].code) == ("wrong_coefficient", 39, "orthogonality_lost")


@pytest.mark.slow
def test_a_seeded_sample_of_edits_is_judged_as_the_dense_check_judges_it(mutations):
    rows = mutations.run(seed=1, share=0.07)
    harmful, harmless = ([row for row in rows if row.harm == harm] for harm in ("harmful", "harmless"))
    assert len(harmful) > 120
    assert len(harmless) > 50
    assert np.mean([row.warned for row in harmful]) >= 0.99
    assert np.mean([row.located for row in harmful]) >= 0.95
    assert [row for row in harmless if row.warned] == []


@pytest.mark.slow
def test_no_right_loop_is_charged_with_a_slip_on_hard_input(mutations):
    runs = [{each.code for each in found} for _, found in mutations.run_right_loops(seed=1, share=0.06)]
    assert sum("orthogonality_lost" in found for found in runs) > 10
    assert not set().union(*runs) & {*SLIPS, "not_hermitian", "not_monitored"}


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_an_operator_that_is_not_hermitian_is_the_cause_only_where_the_loop_needs_it(dtype):
    A, start = random_array(1, 40, 40, dtype=dtype), random_array(2, 40, dtype=dtype)
    Q, T, _ = lanczos(A, start, 8)
    for trace in audit(Q, T, A=A), audit(Q, A=A), audit(*lanczos(A, start, 8, reorthogonalize="full")[:2], A=A):
        assert codes(trace)[0] == "not_hermitian"
        assert not SLIPS & set(codes(trace))
    assert codes(audit(arnoldi(A, start, 8)[0], A=A)) == []


def test_a_single_precision_matrix_lowers_the_precision_only_if_the_start_vector_shows_it():
    A, start = hermitian(dtype=np.float32)
    Q, T, _ = lanczos(A, start.astype(float), 8)
    assert audit(Q, T, A=A).dtype == "float64"
    Q[:, 0] *= 1 + 1e-7
    assert (audit(Q, T, A=A).dtype, codes(audit(Q, T, A=A))) == ("float32", [])
    assert problems(audit(Q, T, A=A.astype(float))) == ["not_normalized"]


def test_the_inner_product_is_the_monitors():
    (K, start), M = hermitian(), np.diag(np.linspace(1, 9, 40))
    Q, T, _ = lanczos(A := np.linalg.solve(M, K), start, 8, inner=M)
    assert codes(audit(Q, T, A=A, inner=M)) == codes(audit(Q, T, A=A, inner=lambda x, y: x @ M @ y)) == []
    assert problems(audit(Q, 2 * T, A=A, inner=M)) == ["wrong_coefficient"]
    assert "inner=" in audit(Q, T, A=A).findings[0].remedy


def test_inexact_products_are_not_charged_to_the_loop():
    A, rng = gallery.laplacian(60), np.random.default_rng(0)
    for product, cause in (
        (lambda v: linalg.cg(A + sparse.eye_array(60), v, rtol=1e-5)[0], "not_hermitian"),
        (lambda v: A @ v + 1e-5 * rng.standard_normal(60), "inconsistent_operator"),
    ):
        found = problems(audit(*lanczos(product, random_array(3, 60), 8)[:2], A=product))
        assert (found[0], SLIPS & set(found)) == (cause, set())


def block_lanczos(A, steps, factor):
    blocks = [np.linalg.qr(random_array(3, len(A), 3))[0]]
    for _ in range(steps):
        W, recent = A @ blocks[-1], np.hstack(blocks[-2:])
        blocks.append(factor(W - recent @ (recent.T @ W)))
    Q = np.hstack(blocks)
    return Q, Q.T @ A @ Q[:, :-3]


def thick_restart(A, start):
    Q, T, _ = lanczos(A, start, 20, reorthogonalize="full")
    V = np.column_stack([Q[:, :-1] @ np.linalg.eigh(T[:-1])[1][:, -4:], Q[:, -1]])
    for _ in range(6):
        w = A @ V[:, -1]
        for _ in range(2):
            w -= V @ (V.T @ w)
        V = np.column_stack([V, w / np.linalg.norm(w)])
    return V, V.T @ A @ V[:, :-1]


def repaired(A, start):
    Q = np.linalg.qr(lanczos(A, start, 38)[0])[0]
    return Q, Q.T @ A @ Q


KRYLOV_LOOPS = {
    "blocks by QR": lambda A, v: block_lanczos(A, 5, lambda W: np.linalg.qr(W)[0]),
    "blocks by SVD": lambda A, v: block_lanczos(A, 5, scipy.linalg.orth),
    "thick restart": thick_restart,
    "repaired afterwards": repaired,
    "partial reorthogonalization": lambda A, v: lanczos(A, v, 38, reorthogonalize="guided")[:2],
    "Householder": lambda A, v: scipy.linalg.hessenberg(A, calc_q=True)[::-1],
}


@pytest.mark.parametrize("loop", KRYLOV_LOOPS)
def test_other_right_ways_to_a_krylov_basis_are_no_slip_and_hide_none(loop):
    A, start = hermitian()
    Q, H = KRYLOV_LOOPS[loop](A, start)
    assert problems(audit(Q, H, A=A)) == problems(audit(Q, A=A)) == []
    H[6, 6] += 1
    assert [(each.code, each.severity) for each in audit(Q, H, A=A).findings][:1] == [("wrong_coefficient", "error")]
    Q[:, 7] = random_array(5, 40) / np.linalg.norm(random_array(5, 40))
    assert problems(audit(Q, A=A))[0] == "wrong_projection"


def test_other_right_ways_to_orthonormal_columns():
    X = random_array(0, 30, 6)
    U, values, Vt = np.linalg.svd(X, full_matrices=False)
    for Q, R in np.linalg.qr(X), np.linalg.qr(X, "complete"), (U, values[:, None] * Vt):
        assert codes(audit(Q, R, columns=X)) == codes(audit(Q, columns=X)) == []
        assert problems(audit(Q, np.abs(R), columns=X))[0] in SLIPS
    X[:, 2] = X[:, 0] + 1e-9 * X[:, 2]
    Q = np.linalg.qr(np.delete(X, 2, axis=1))[0]
    for dropped in Q, np.insert(Q, 2, 0, axis=1), np.pad(Q, ((0, 0), (0, 1))):
        for R in None, np.triu(dropped.T @ X, -1) * (np.abs(dropped.T @ X) > 1e-8):
            assert codes(audit(dropped, R, columns=X)) == ["small_angle"]
    assert problems(audit(Q, columns=random_array(0, 30, 6))) == ["wrong_projection"]  # that column was needed


def test_a_breakdown_is_no_slip_however_the_loop_goes_on():
    A = np.diag(np.repeat([1.0, 2.0, 4.0], 5))
    Q, T, _ = lanczos(A, np.ones(15), 8)
    for rest in 0, np.nan:
        basis, projected = np.pad(Q, ((0, 0), (0, 3)), constant_values=rest), np.pad(T, ((0, 3), (0, 2)))
        projected[:, 3:] = rest
        assert set(problems(audit(basis, projected, A=A))) == {"breakdown", "non_finite" if rest else "breakdown"}
    other, S, _ = lanczos(A, np.resize([1.0, -1, 0, 0, 0], 15), 8)
    assert problems(audit(np.hstack([Q, other]), scipy.linalg.block_diag(T, S), A=A)) == ["breakdown"]


def test_the_norms_of_cholesky_qr_are_put_down_to_cancellation():
    X = random_array(0, 50, 3)
    X[:, 2] = X[:, 0] + 1e-6 * X[:, 2]
    Q = np.linalg.qr(X)[0]
    Q[:, 2] *= 1 + 1e-5
    assert "difference of squares" in audit(Q, columns=X).findings[0].message


def test_the_arguments_are_left_as_they_were_and_on_step_can_stop_it():
    A, start = hermitian()
    Q, T, _ = lanczos(A, start, 8)
    Q.flags.writeable = T.flags.writeable = False

    def overwrite(v):
        v[:] = A @ v
        return v

    def stop(step):
        raise kc.Stop

    with np.errstate(all="raise"):
        assert codes(audit(Q, T, A=overwrite)) == []
    with pytest.raises(kc.Stop):
        (monitor := kc.Monitor(stop)).audit(Q, T, A=A)
    assert monitor.trace.outcome == "stopped"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"A": np.eye(9), "columns": np.eye(9)}, "pass A for Lanczos or Arnoldi, or columns"),
        ({"A": np.ones((9, 3))}, "pass it as columns="),
        ({"A": np.eye(5)}, "vectors of length 5 to match A"),
        ({"A": lambda v: v[1:]}, "A must give vectors of length 9"),
        ({"A": "text"}, "A must be a matrix, an operator or a function"),
        ({"columns": np.ones((5, 4))}, "columns must hold vectors of length 9"),
        ({"columns": np.ones((9, 3)), "projected": np.eye(2)}, "projected must have 3 columns"),
        ({"A": np.eye(9), "projected": np.ones((6, 6))}, "too many for a basis of 3 vectors"),
        ({"projected": np.ones(3)}, "projected must be a matrix H, T or R, or a pair"),
        ({"basis": []}, "basis must not be empty"),
        ({"basis": [np.ones(2), np.ones(3)]}, "vectors of one length"),
        ({"basis": None}, "basis must hold real or complex numbers"),
        ({"method": "cg"}, "method must be one of"),
    ],
)
def test_bad_input_is_named_and_leaves_no_trace(arguments, words):
    monitor = kc.Monitor()
    with pytest.raises((TypeError, ValueError), match=re.escape(words)):
        monitor.audit(**{"basis": np.eye(9, 3)} | arguments)
    assert monitor.traces == []
