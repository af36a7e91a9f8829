"""monitor.wrap on loops written in many styles, right and wrong."""

import copy
import functools
import importlib
import inspect
import itertools
import pickle
import traceback
import types
from collections import namedtuple

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse import linalg
from support import (
    DTYPES,
    ROOT,
    codes,
    command,
    dense_csc,
    finding,
    plain_arnoldi,
    plain_lanczos,
    problems,
    random_array,
    true_loss,
    warnings_logged,
)

import krylovcond as kc
from krylovcond.hooks.loops.wrap import product_log

N = 48
ROTATION = np.linalg.qr(random_array(1, N, N))[0]
STRAKOS = ROTATION * (0.1 + np.arange(N) / (N - 1) * 99.9 * 0.9 ** np.arange(N)[::-1]) @ ROTATION.T
STRAKOS = (STRAKOS + STRAKOS.T) / 2
GENERAL, START, COLUMNS = random_array(2, N, N), random_array(3, N), random_array(4, N, 7)
Result = namedtuple("Result", "betas vectors alphas")


def watched(f, *args, wrap=(), **keywords):
    monitor = kc.Monitor()
    result = monitor.wrap(f, **dict(wrap))(*args, **keywords)
    result = list(result) if inspect.isgenerator(result) else result
    (trace,) = monitor.traces
    assert "not_monitored" not in problems(trace), trace.report()
    return result, trace


def words(trace):
    return " ".join(trace.report().split())


def tridiagonal(alphas, betas):
    return np.diag(alphas) + np.diag(betas[:-1], 1) + np.diag(betas[:-1], -1)


def stored(**attributes):
    return types.SimpleNamespace(**attributes)


LANCZOS_LAYOUTS = {
    "as they are": lambda V, a, b: (V, a, b),
    "backwards": lambda V, a, b: (b, a, V[:, :-1]),
    "rows": lambda V, a, b: (a, b[:-1], V[:, :-1].T.copy()),
    "lists": lambda V, a, b: [list(V.T), list(b), list(a)],
    "a leading zero": lambda V, a, b: (np.r_[0, b], V, a),
    "a dense T": lambda V, a, b: (tridiagonal(a, b), V[:, :-1]),
    "sparse": lambda V, a, b: (sparse.csc_array(V[:, :-1]), sparse.dia_array(tridiagonal(a, b))),
    "a named tuple": lambda V, a, b: Result(b, V, a),
    "a dict": lambda V, a, b: {"steps": len(a), "T": (a, b), "Q": V},
    "an object": lambda V, a, b: stored(basis=V, diagonal=a, off=b),
    "grids": lambda V, a, b: (V.T.reshape(-1, 6, 8), a, b),
    "beside Ritz pairs": lambda V, a, b: (
        *np.linalg.eigh(tridiagonal(a, b)),
        V[:, :-1] @ np.linalg.eigh(tridiagonal(a, b))[1],
        V,
        a,
        b,
    ),
}


@pytest.mark.parametrize("layout", LANCZOS_LAYOUTS.values(), ids=LANCZOS_LAYOUTS)
def test_a_lanczos_basis_and_its_coefficients_are_found_in_any_layout(layout):
    def loop(steps, v, A, spoil=0.0):
        V, alphas, betas = plain_lanczos(A, v, steps)
        alphas[4] += spoil
        return layout(V, alphas, betas)

    V = plain_lanczos(STRAKOS, START, 28)[0]
    _, trace = watched(loop, 28, START, STRAKOS)
    assert (trace.method, len(trace), problems(trace)) == ("lanczos", 28, ["orthogonality_lost"])
    cscs = [dense_csc(V[:, max(0, j - 1) : j + 1], STRAKOS @ V[:, j]) for j in range(28)]
    np.testing.assert_allclose(trace.csc_theta, cscs, rtol=1e-8)
    assert trace.orthogonality_loss[25] == pytest.approx(true_loss(V[:, :26], V[:, 26]), rel=1e-4)
    assert finding(watched(loop, 12, START, STRAKOS, 0.5)[1], "wrong_coefficient").step == 5


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "layout",
    [lambda V, H: (V, H), lambda V, H: (H[:-1], V[:, :-1]), lambda V, H: (V.T, H.T), lambda V, H: (H, list(V.T))],
)
def test_arnoldi_square_or_with_the_extra_row(layout, dtype):
    A, v = random_array(0, N, N, dtype=dtype), random_array(1, N, dtype=dtype)
    _, trace = watched(lambda A, v: layout(*plain_arnoldi(A, v, 9)), A, v)
    assert (trace.method, len(trace), trace.dtype, codes(trace)) == ("arnoldi", 9, np.dtype(dtype).name, [])
    assert "basis and H checked against A" in words(trace)


class Counting:
    shape, dtype = (N, N), STRAKOS.dtype

    def __init__(self):
        self.count = 0

    def dot(self, x, out=None):
        self.count += 1
        return np.dot(STRAKOS, x, out=out)


class Through:
    def __init__(self, multiply):
        self.multiply = multiply

    def __matmul__(self, x):
        return self.multiply(x)


def by_type(A, x):
    if isinstance(A, np.matrix):
        return np.asarray(A * x[:, None]).ravel()
    if isinstance(A, np.ndarray):
        return np.dot(A, x)
    if sparse.issparse(A):
        return linalg.aslinearoperator(A.tocsr()).matvec(x)
    if isinstance(A, linalg.LinearOperator):
        return A * x
    if callable(A):
        assert inspect.isfunction(A) or isinstance(A, functools.partial)
        assert not hasattr(A, "dot")
        return A(x)
    A.dot(x, out=(y := np.empty(N)))
    return y


OPERATORS = {
    "array": lambda: STRAKOS,
    "matrix": lambda: STRAKOS.view(np.matrix),
    "sparse": lambda: sparse.coo_array(STRAKOS),
    "LinearOperator": lambda: linalg.aslinearoperator(STRAKOS),
    "function": lambda: lambda x: STRAKOS @ x,
    "partial": lambda: functools.partial(np.dot, STRAKOS),
    "object": Counting,
}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("make", OPERATORS.values(), ids=OPERATORS)
@pytest.mark.parametrize("first", [0, 1], ids=["audited", "followed"])
def test_a_stand_in_has_the_operators_type_and_changes_no_bit(make, first):
    def loop(A, v):
        return (*plain_lanczos(Through(lambda x: by_type(A, x)), v, 28)[first:], A)

    A = make()
    result, trace = watched(loop, A, START)
    assert result[-1] is A
    assert getattr(A, "count", 28) == 28  # the audit uses the loop's own products
    assert [each.tobytes() for each in result[:-1]] == [each.tobytes() for each in loop(make(), START)[:-1]]
    assert (len(trace), problems(trace)) == (28, ["orthogonality_lost"])
    np.testing.assert_allclose(trace.alpha[:15], result[-3][:15], rtol=1e-9)
    assert "only the basis was judged, not the answer" in words(trace)


@pytest.mark.parametrize("A", [GENERAL, sparse.csr_array(GENERAL)], ids=["array", "sparse"])
def test_whatever_else_is_done_with_a_stand_in_gives_the_plain_result(A):
    def uses(A):
        made = A.T, A.conj().T, A.copy(), 2 * A, A - A, -A, A[[1, 2]], A**2, abs(A), A @ A, np.eye(N) - A, START @ A
        return [*made, A.diagonal(), A.astype("F"), copy.deepcopy(A), pickle.loads(pickle.dumps(A)), A.sum()], repr(A)

    (results, text), (expected, plain) = watched(uses, A)[0], uses(A)
    assert text == plain
    assert list(map(type, results)) == list(map(type, expected))
    assert all(abs(one - other).max() == 0 for one, other in zip(results, expected, strict=True))


def test_a_copy_of_the_operator_is_no_gram_schmidt_basis():
    assert codes(watched(lambda A, v: (2 * A, v), GENERAL, START)[1]) == ["not_monitored"]


@pytest.mark.slow
def test_most_harmful_edits_are_warned_of_and_no_harmless_one(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    counts = importlib.import_module("wrapping").edits("float64", share=0.12)
    assert counts["harmful", "warned"] >= 0.9 * counts["harmful", "edits"] > 40
    assert counts["harmless", "warned"] == 0 < counts["harmless", "edits"]


def test_numpy_finds_a_stand_in_in_nested_lists():
    assert watched(lambda A: np.block([[A, A]]), GENERAL)[0].tobytes() == np.block([[GENERAL, GENERAL]]).tobytes()


def test_a_test_of_the_exact_type_passes_and_the_basis_is_audited_all_the_same():
    def loop(A, v):
        if type(A) is not np.ndarray:
            raise TypeError("A must be an array")
        return plain_arnoldi(A, v, 6)

    assert "basis and H checked against A" in words(watched(loop, GENERAL, START)[1])


def gram_schmidt(X, wrong=False, inner=np.vdot):
    R = np.zeros((X.shape[1],) * 2)
    for j in range(X.shape[1]):
        for i in range(j - wrong):
            R[i, j] = inner(X[:, i], X[:, j])
            X[:, j] = X[:, j] - R[i, j] * X[:, i]
        R[j, j] = np.sqrt(inner(X[:, j], X[:, j]))
        X[:, j] = X[:, j] / R[j, j]
    return X, R


def in_place(X, wrong):
    gram_schmidt(X, wrong)


def on_a_list(vectors, wrong):
    vectors[:] = gram_schmidt(np.column_stack(vectors), wrong)[0].T


@pytest.mark.parametrize("width", [7, N])
@pytest.mark.parametrize(
    ("f", "form"),
    [
        (gram_schmidt, np.copy),
        (in_place, np.copy),
        (on_a_list, lambda X: list(X.T)),
        (lambda X, wrong: [each.T for each in gram_schmidt(X.T.copy(), wrong)], np.transpose),
        (lambda X, wrong: gram_schmidt(np.array(X), wrong)[::-1], np.ndarray.tolist),
        (lambda X, wrong: gram_schmidt(X.toarray(), wrong), sparse.csc_array),
    ],
)
def test_gram_schmidt_is_judged_by_the_columns_as_they_were(f, form, width):
    X = GENERAL[:, :width]
    _, trace = watched(f, form(X), False)
    assert (trace.method, problems(trace)) == ("gram-schmidt", [])
    np.testing.assert_allclose(trace.csc_theta[1:], [dense_csc(X[:, :j], X[:, j]) for j in range(1, width)])
    assert finding(watched(f, form(X), True)[1], "wrong_projection").step == 2


def test_a_few_vectors_are_columns_too():
    def on_vectors(*vectors):
        return tuple(gram_schmidt(np.array(vectors, float).T)[0].T)

    rows = [[1, 2, 3], [4, 5, 7], [0, 1, 0]]
    for f, arguments in ((on_vectors, rows), (lambda rows: on_vectors(*rows), [rows]), (qr, [COLUMNS[:, :1]])):
        _, trace = watched(f, *arguments)
        assert (trace.method, codes(trace)) == ("gram-schmidt", [])


def test_a_full_or_pivoted_qr_has_no_slip():
    for options in ({}, {"pivoting": True, "mode": "economic"}):
        _, trace = watched(qr, COLUMNS, **options)
        assert (len(trace), codes(trace)) == (7, [])
        assert "basis and R checked" in words(trace)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_garbage_is_still_found():
    def integers(A, v):
        V = np.zeros((N, 6), int)
        V[:, 0], H = v / np.linalg.norm(v), np.zeros((6, 5))
        for j in range(5):
            H[: j + 1, j] = V[:, : j + 1].T @ (w := A @ V[:, j])
            H[j + 1, j] = np.linalg.norm(w)
        return V, H

    def powers(A, v):
        return np.column_stack([*itertools.accumulate(range(5), lambda x, _: A @ x, initial=v)])

    assert "not_normalized" in problems(watched(integers, GENERAL, START)[1])
    assert "not_normalized" in problems(watched(powers, GENERAL, START)[1])
    assert "not_normalized" in problems(watched(gram_schmidt, (9 * COLUMNS).astype(int))[1])
    assert "non_finite" in problems(watched(plain_arnoldi, GENERAL, 0 * START, 5)[1])


def test_ritz_vectors_and_states_are_not_taken_for_a_basis():
    def ritz(A, v):
        V, alphas, betas = plain_lanczos(A, v, 28)
        values, S = np.linalg.eigh(tridiagonal(alphas, betas))
        return values, V[:, :-1] @ S

    def states(A, v):
        values, X = ritz(A, v)
        return np.array([v, *(X @ (np.exp(-t * values) * (X.T @ v)) for t in (0.1, 0.2))])

    for f in (ritz, states):
        _, trace = watched(f, STRAKOS, START)
        assert (len(trace), problems(trace)) == (28, ["orthogonality_lost"])


def test_the_method_of_a_followed_loop_comes_from_its_numbers():
    _, trace = watched(lambda A, v: plain_arnoldi(A, v, 9)[1], GENERAL, START)
    assert (trace.method, len(trace), codes(trace)) == ("arnoldi", 9, [])
    assert problems(watched(lambda A, v: plain_lanczos(A, v, 9)[1:], GENERAL, START)[1])[0] == "not_hermitian"


def test_a_preconditioned_cg_is_followed_in_its_inner_product():
    def cg(A, b, M):
        r, p = b, M @ b
        for _ in range(10):
            rho, q = r @ (M @ r), A @ p
            r = r - rho / (p @ q) * q
            p = M @ r + (r @ (M @ r)) / rho * p
        return r

    root = np.diag(STRAKOS.diagonal() ** -0.5)
    _, trace = watched(cg, STRAKOS, START, root @ root)
    assert problems(trace) == []
    np.testing.assert_allclose(trace.alpha[:8], plain_lanczos(root @ STRAKOS @ root, root @ START, 8)[1], rtol=1e-8)


def test_a_basis_that_is_repaired_afterwards_is_judged_as_it_comes_back():
    _, trace = watched(lambda A, v: np.linalg.qr(plain_lanczos(A, v, 40)[0][:, :40])[0], STRAKOS, START)
    assert (len(trace), codes(trace)) == (40, [])
    assert np.nanmax(trace.orthogonality_loss) < 1e-13
    assert "repaired" in words(trace)


DERIVED = {
    "shifted": lambda A, s: Through(lambda x: A @ x - s * x),
    "scaled": lambda A, s: Through(lambda x: s * (A @ x)),
    "rotated": lambda A, s: Through(lambda x: -1j * (A @ x)),
    "inverted": lambda A, s: Through(lambda x: np.linalg.solve(A, x)),
    "formed anew": lambda A, s: np.eye(N) - A / 7,
}


@pytest.mark.parametrize("derive", DERIVED.values(), ids=DERIVED)
def test_an_operator_that_the_function_derives_is_no_slip(derive):
    _, trace = watched(lambda A, v, number: plain_arnoldi(derive(A, number), v, 8), STRAKOS, START + 0j, 2.5)
    assert (len(trace), codes(trace)) == (8, [])
    assert "basis and H checked against A" in words(trace)


def test_a_term_beside_the_operator_is_a_slip_unless_the_call_holds_it():
    def loop(A, v, potential=1e-1):
        return plain_arnoldi(Through(lambda x: A @ x + np.sin(potential + np.arange(N)) * x), v, 8)

    assert problems(watched(loop, STRAKOS, START)[1]) == ["wrong_projection"]
    _, trace = watched(loop, STRAKOS, START, COLUMNS[:, 0])
    assert (len(trace), codes(trace)) == (8, ["not_monitored"])
    assert trace.report().startswith("Partly seen")


def test_an_orthonormal_basis_of_another_space_is_no_slip():
    def expand(A, v):
        V = np.linalg.qr(np.column_stack([v, COLUMNS]))[0]
        return V, V.T @ np.column_stack([A @ x for x in V.T])

    assert codes(watched(expand, STRAKOS, START)[1]) == ["not_monitored"]


def test_a_breakdown_is_a_note_for_a_function_only_if_the_loop_stops_there():
    A = ROTATION * np.resize([1.0, 2, 3, 5], N) @ ROTATION.T
    for steps in (4, 6):
        _, trace = watched(plain_arnoldi, A, START, steps, wrap={"purpose": "function"})
        assert finding(trace, "breakdown").severity == ("info" if steps == 4 else "warning")


def test_search_directions_and_a_basis_that_holds_only_some_steps_are_followed():
    def cg(A, r):
        directions = [r]
        for _ in range(9):
            p, rho = directions[-1], r @ r
            q = A @ p
            r = r - rho / (p @ q) * q
            directions.append(r + r @ r / rho * p)
        return directions

    def twice(report, A, v):
        report(v), report(2 * v)
        return plain_lanczos(A, v, 12), plain_lanczos(A, v[::-1], 28)[1]

    _, trace = watched(cg, STRAKOS, START)
    assert (len(trace), codes(trace)) == (9, [])
    _, trace = watched(twice, lambda x: None, STRAKOS, START)
    assert (len(trace), problems(trace)) == (40, ["orthogonality_lost"])


def test_another_inner_product_is_used_if_it_is_a_matrix_and_named_if_not():
    M = np.diag(np.linspace(1, 9, N))
    for wrong in (False, True):
        _, trace = watched(lambda X, M, wrong: gram_schmidt(X, wrong, lambda x, y: x @ M @ y), COLUMNS.copy(), M, wrong)
        assert "wrong_projection" in problems(trace) if wrong else codes(trace) == []
    _, trace = watched(gram_schmidt, COLUMNS.copy(), inner=lambda x, y: x @ M @ y)
    assert codes(trace) == ["not_monitored"]
    assert "inner=" in trace.findings[0].remedy
    monitor = kc.Monitor(inner=M)
    monitor.wrap(gram_schmidt)(COLUMNS.copy(), inner=lambda x, y: x @ M @ y)
    assert (len(monitor.trace), monitor.findings) == (7, [])


def two_sided(A, v, w):
    V, W = [v / np.linalg.norm(v)], [w * np.linalg.norm(v) / (w @ v)]
    for _ in range(8):
        x, y, right, left = A @ V[-1], A.T @ W[-1], np.array(V), np.array(W)
        x, y = x - (left @ x) @ right, y - (right @ y) @ left
        V.append(x / np.linalg.norm(x))
        W.append(y / (y @ V[-1]))
    return np.array(V).T, np.array(W).T


def sketched(A, v, S):
    V = (v / np.linalg.norm(S @ v))[:, None]
    for _ in range(8):
        w = A @ V[:, -1]
        w = w - V @ ((S @ V).T @ (S @ w))
        V = np.column_stack([V, w / np.linalg.norm(S @ w)])
    return V


SKETCH = random_array(5, 20, N)
NOT_ORTHOGONAL = {
    "two-sided": (two_sided, COLUMNS[:, 0], "second basis"),
    "converted": (lambda A, v, w: two_sided(np.array(A), v, w), COLUMNS[:, 0], "second basis"),
    "no basis": (lambda A, v, w: two_sided(A, v, w)[0][0], COLUMNS[:, 0], "second basis"),
    "sketched": (sketched, SKETCH, "sketching matrix"),
    "sparse sketch": (sketched, sparse.csr_array(SKETCH), "sketching matrix"),
    "sketch returned": (lambda A, v, _: (V := sketched(A, v, SKETCH), SKETCH @ V), None, "second basis"),
    "sketched columns": (lambda A, v, S: A @ np.linalg.inv(np.linalg.qr(S @ A)[1]), SKETCH, "sketching matrix"),
}


@pytest.mark.parametrize("name", NOT_ORTHOGONAL)
def test_a_basis_that_is_not_meant_to_be_orthogonal_raises_no_alarm(name, caplog):
    f, third, reason = NOT_ORTHOGONAL[name]
    _, trace = watched(f, COLUMNS if name == "sketched columns" else GENERAL, START, third)
    assert (codes(trace), problems(trace), warnings_logged(caplog)) == (["not_monitored"], [], [])
    assert reason in trace.findings[0].message
    assert "No fault seen" not in trace.report()


def test_a_coefficient_written_as_v_a_v_is_no_second_basis():
    def loop(A, v):
        V = plain_lanczos(A, v, 28)[0]
        return V, [x @ A @ x for x in V.T], STRAKOS @ V

    assert problems(watched(loop, STRAKOS, START)[1]) == ["orthogonality_lost"]


def test_it_says_what_it_looked_for_and_gives_the_audit_call():
    _, trace = watched(lambda op, v: plain_lanczos(np.array(op), v, 5)[1], STRAKOS, START)
    (note,) = trace.findings
    assert (note.code, len(trace)) == ("not_monitored", 0)
    assert "result (5,)" in note.message
    assert "monitor.audit(Q, H, A=op)" in note.remedy


def test_methods_that_keep_their_operands_and_results_in_self():
    monitor = kc.Monitor()

    class Solver:
        def __init__(self, A):
            self.A = A

        @monitor.wrap
        def factor(self, v):
            self.V, self.H = plain_arnoldi(self.A, v, 6)

        def values(self, v):
            return np.linalg.eigvals(plain_arnoldi(self.A, v, 7)[1][:-1])

        @monitor.wrap(purpose="function")
        @staticmethod
        def static(A, v):
            return plain_arnoldi(A, v, 8)

    solver = Solver(GENERAL)
    solver.factor(START), solver.factor(START), monitor.wrap(solver.values)(START), solver.static(GENERAL, START)
    assert solver.A is GENERAL
    assert ([len(trace) for trace in monitor.traces], monitor.findings) == ([6, 6, 7, 8], [])
    assert "basis and H checked" in words(monitor.traces[1])


def stepwise(A, v, steps, spoil=0.0):
    old, q, beta = 0 * v, v / np.linalg.norm(v), 0.0
    for j in range(steps):
        w = A @ q - beta * old
        w -= (alpha := q @ w) * q
        beta = np.linalg.norm(w)
        if (yield q, alpha + spoil * (j == 3), beta):
            return "told to stop"
        old, q = q, w / beta


def test_a_generator_is_watched_as_it_goes_and_keeps_its_protocol():
    assert finding(watched(stepwise, STRAKOS, START, 8, 0.5)[1], "wrong_coefficient").step == 4
    monitor = kc.Monitor()
    generator = monitor.wrap(stepwise)(STRAKOS, START, 30)
    for count in (5, 10):
        list(itertools.islice(generator, 5))
        assert [(len(trace), trace.outcome) for trace in monitor.traces] == [(count, None)]
    with pytest.raises(StopIteration, match="told to stop"):
        generator.send(True)
    generator = monitor.wrap(stepwise)(STRAKOS, START, 30)
    next(generator), next(generator), next(generator)
    with pytest.raises(KeyError):
        generator.throw(KeyError())
    assert [(len(trace), trace.outcome) for trace in monitor.traces] == [(10, "finished"), (3, "raised")]


def test_an_exception_passes_through_once_with_the_steps_before_it():
    def failing(A, v, calls):
        calls.append(plain_lanczos(A, v, 6))
        raise ArithmeticError("its own")

    monitor, calls = kc.Monitor(), []
    with pytest.raises(ArithmeticError, match="its own") as raised:
        monitor.wrap(failing)(STRAKOS, START, calls)
    assert [frame.name for frame in traceback.extract_tb(raised.tb)][1:] == ["failing"]
    assert (len(calls), len(monitor.trace), monitor.trace.outcome) == (1, 6, "raised")
    with pytest.raises(TypeError, match="multiple values"):
        monitor.wrap(failing)(STRAKOS, START, calls, A=STRAKOS)
    assert inspect.signature(monitor.wrap(failing)) == inspect.signature(failing)


def test_past_the_memory_bound_products_are_followed_and_let_go(monkeypatch):
    monkeypatch.setattr(product_log, "MOST_KEPT", 16 * 16 * N)
    for A in (STRAKOS, linalg.aslinearoperator(STRAKOS)):
        for first in (0, 1):
            _, trace = watched(lambda A, v, first: plain_lanczos(A, v, 28)[first:], A, START, first)
            assert (len(trace), problems(trace)) == (28, ["orthogonality_lost"])


@pytest.mark.parametrize("first", [0, 1], ids=["audited", "followed"])
def test_for_a_function_of_a_a_loss_and_its_ghosts_are_notes(first, caplog):
    def loop(A, v):
        return plain_lanczos(A, v, 45)[first:]

    _, trace = watched(loop, STRAKOS, START, wrap={"purpose": "function"})
    assert (set(codes(trace, "info")), warnings_logged(caplog)) == ({"orthogonality_lost", "ghost_eigenvalues"}, [])
    assert set(problems(watched(loop, STRAKOS, START, wrap={"purpose": "eigen"})[1])) == set(codes(trace))
    assert "not_hermitian" in problems(watched(loop, GENERAL, START, wrap={"purpose": "function"})[1])


def test_a_purpose_hides_no_slip_and_no_loss_that_rounding_cannot_explain(tmp_path):
    V = plain_lanczos(STRAKOS, START, 30)[0]
    for spoil, warns in ((0.0, False), (1e-3, True)):
        monitor = kc.Monitor()
        V[:, 6] += spoil * V[:, 0]
        with monitor.run("lanczos", purpose="function"):
            for j in range(30):
                monitor.observe(V[:, : j + 1], STRAKOS @ V[:, j], window=2)
        monitor.save(tmp_path / "trace")
        assert "orthogonality_lost" in codes(monitor.trace)
        assert bool(problems(monitor.trace)) == bool(problems(kc.load(tmp_path / "trace")[0])) == warns


def test_wrong_arguments_are_refused():
    with pytest.raises(TypeError, match="needs a function"):
        kc.Monitor().wrap(STRAKOS)
    with pytest.raises(ValueError, match="purpose must be"):
        kc.Monitor().wrap(plain_lanczos, purpose="expm")
    for name, cause in (("support", "module:function"), ("support:lanczos", "no attribute"), ("absent:f", "No module")):
        with pytest.raises(ValueError, match=cause), kc.watch(wrap=[name]):
            pass


CALLS = 0


def counted(A, v):
    global CALLS
    CALLS += 1
    return plain_arnoldi(A, v, 4)


def test_watch_wraps_functions_where_they_stand(caplog):
    code, before = counted.__code__, CALLS
    with kc.watch(wrap=[counted, "support:plain_lanczos", stepwise]) as outer:
        counted(GENERAL, START)
        with kc.watch(wrap=[counted]) as inner:
            inner.wrap(counted)(GENERAL, START)
            plain_lanczos(STRAKOS, START, 5)
    counted(GENERAL, START)
    assert (before + 3, code) == (CALLS, counted.__code__)
    assert sorted(trace.label for trace in outer.traces) == ["counted", "counted", "support:plain_lanczos"]
    assert [len(trace) for trace in inner.traces] == [4]
    assert outer.traces[0].call_site.startswith(__file__)
    assert ["stepwise" in line and "never called" in line for line in warnings_logged(caplog)] == [True]


SCRIPT = """
import numpy as np
import loops

def own(X):
    return np.linalg.qr(X)

own(np.vander(np.arange(9.0), 4))
loops.powers(np.diag(np.arange(1.0, 10)), np.ones(9) / 3)
"""
LOOPS = """
def powers(A, v):
    return [v, A @ v, A @ (A @ v)]

def idle(): ...
"""


def test_run_wraps_by_name_and_reports_names_that_saw_nothing(tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT)
    (tmp_path / "loops.py").write_text(LOOPS)
    names = "job:own", "loops:powers", "loops:idle", "loops:pwers", "lops:powers", "__main__:absent"
    done = command("run", *(word for name in names for word in ("--wrap", name)), "-o", "t", "job.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    traces = kc.load(tmp_path / "t")
    assert [(trace.label, bool(problems(trace))) for trace in traces] == [("job:own", False), ("loops:powers", True)]
    reasons = "loops:idle was never called", "no attribute 'pwers'", "lops was not imported", "no attribute 'absent'"
    notes = [line for line in done.stderr.splitlines() if line.startswith("not_monitored")]
    assert all(reason in note for reason, note in zip(reasons, notes, strict=True))
    assert "module:function" in command("run", "--wrap", "own", "job.py", cwd=tmp_path).stderr


def test_a_function_that_refuses_a_stand_in_gets_its_own_arguments():
    kinds = {sparse.csr_array: "sparse"}

    def kind_of(A):
        return kinds[type(A)]

    def power(A, v):
        return kind_of(A), A @ v

    A, v = sparse.eye_array(4, format="csr"), np.ones(4)
    assert kc.Monitor().wrap(power)(A, v)[0] == "sparse"
