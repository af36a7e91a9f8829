"""`check_solution` and `check_eigenpairs`, against dense LAPACK."""

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from support import codes, finding, opaque, problems, random_array

import krylovcond as kc
from krylovcond.methods import gallery

FORMS = {
    "sparse": lambda A: A,
    "dense": lambda A: A.toarray(),
    "operator": opaque,
    "function": lambda A: lambda x: A @ x,
}
A = sparse.csr_array(gallery.laplacian(12, 11))
B = random_array(0, 132)
X = np.linalg.solve(A.toarray(), B)
VALUES, VECTORS = np.linalg.eigh(A.toarray())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [0.0, 1e-4, 0.5])
def test_the_estimate_is_the_true_error(form, size):
    monitor = kc.Monitor(verify=False)
    trace = monitor.check_solution(FORMS[form](A), B, X + size * np.linalg.norm(X) * VECTORS[:, 0])
    assert trace.error_estimate == pytest.approx(size, rel=0.05, abs=1e-13)
    assert problems(trace) == ["inaccurate_solution"] * (size > 0.1)
    assert monitor.trace is trace
    assert ("No fault seen" in trace.report()) == (size < 0.1)
    assert "verify" not in trace.report()


def test_the_residual_is_held_against_rtol():
    x = X + 1e-5 * B
    assert problems(kc.Monitor().check_solution(A, B, x, rtol=1e-10)) == ["false_convergence"]
    assert codes(kc.Monitor().check_solution(A, B, x, rtol=1e-3)) == []


def test_a_rectangular_matrix_poses_a_least_squares_problem():
    tall, b = random_array(1, 40, 5), random_array(2, 40)
    x = np.linalg.lstsq(tall, b)[0]
    assert codes(kc.Monitor().check_solution(tall, b, x)) == []
    assert problems(kc.Monitor().check_solution(tall, b, x + 0.1)) == ["false_convergence"]


def test_nan_is_no_answer():
    assert problems(kc.Monitor().check_solution(A, B, X * np.nan)) == ["non_finite"]
    assert problems(kc.Monitor().check_solution(A * np.nan, B, X)) == ["non_finite"]
    assert problems(kc.Monitor().check_eigenpairs(A, [np.nan], VECTORS[:, 0])) == ["non_finite"]


def test_a_function_gets_vectors_in_the_form_of_x():
    def stencil(u):
        assert u.shape == (12, 11)
        return (A @ u.ravel()).reshape(12, 11)

    assert kc.Monitor().check_solution(stencil, B.reshape(12, 11), X.reshape(12, 11)).error_estimate < 1e-12


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("options", "right", "wrong"),
    [
        ({}, [-1, -2, -3], [-1, -2, -4]),
        ({"which": "SA"}, [0, 1, 2], [0, 2, 3]),
        ({"which": "SM"}, [0, 1], [1, 2]),
        ({"sigma": VALUES[4] + 1e-3}, [4], [5]),
    ],
)
def test_a_skipped_eigenvalue_is_found(form, options, right, wrong):
    for chosen, expected in ((right, []), (wrong, ["missed_eigenvalue"])):
        trace = kc.Monitor().check_eigenpairs(FORMS[form](A), VALUES[chosen], VECTORS[:, chosen], **options)
        assert problems(trace) == expected


def test_one_of_three_copies():
    values = np.r_[np.linspace(0, 1, 97), 2, 2, 2]
    Q = np.linalg.qr(random_array(3, 100, 100))[0]
    trace = kc.Monitor().check_eigenpairs(Q * values @ Q.T, values[95:98], Q[:, 95:98], which="LA")
    assert "multiple" in finding(trace, "missed_eigenvalue").message


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.3])
@pytest.mark.parametrize("generalized", [False, True])
def test_any_pencil(dtype, hermitian, sigma, generalized):
    matrix = random_array(4, 40, 40, dtype=dtype)
    matrix = matrix + matrix.conj().T if hermitian else matrix
    M = np.diag(np.linspace(1, 2, 40)).astype(dtype) if generalized else None
    values, vectors = (scipy.linalg.eigh if hermitian else scipy.linalg.eig)(matrix, M)
    order = np.argsort(-abs(values) if sigma is None else abs(values - sigma))
    for chosen, expected in ((order[:4], []), (order[2:6], ["missed_eigenvalue"])):
        trace = kc.Monitor().check_eigenpairs(matrix, values[chosen], vectors[:, chosen], M=M, sigma=sigma)
        assert problems(trace) == expected


def test_wrong_pairs_and_ghosts():
    check = kc.Monitor().check_eigenpairs
    assert problems(check(A, VALUES[-2:], VECTORS[:, [-1, -2]])) == ["false_convergence"]
    assert "vectors_not_orthogonal" in problems(check(A, VALUES[[-1, -1]], VECTORS[:, [-1, -1]]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: m.check_solution(A, B[:-1], X), "b has 131 entries, but A has 132 rows"),
        (lambda m: m.check_solution(A, B, X[:-1]), "x has 131 entries, but A has 132 columns"),
        (lambda m: m.check_solution(A, np.c_[B, B], np.c_[X, X]), "one right-hand side at a time"),
        (lambda m: m.check_solution(lambda x: x[1:], B, X), "A must give a vector of 132 entries"),
        (lambda m: m.check_solution("A", B, X), "A must be a matrix"),
        (lambda m: m.check_solution(A, B, (X, 0)), "x must be an array of numbers, got tuple"),
        (lambda m: m.check_solution(A, B, X, rtol=-1), "rtol must be"),
        (lambda m: m.check_eigenpairs(A, VALUES[:3], VECTORS[:, :3].T), "transpose it"),
        (lambda m: m.check_eigenpairs(A, VALUES[:3], VECTORS[1:, :3]), "A has 132, vectors has 131"),
        (lambda m: m.check_eigenpairs(A[1:], VALUES[:3]), "A must be square"),
        (lambda m: m.check_eigenpairs(A, VALUES[:3], M=np.eye(3)), "M has 3"),
        (lambda m: m.check_eigenpairs(A, VECTORS[:, :3], VALUES[:3]), "values must be one-dimensional"),
        (lambda m: m.check_eigenpairs(lambda x: x, [1.0]), "A has no shape"),
        (lambda m: m.check_eigenpairs(A, VALUES[:3], which="lowest"), "which must be one of"),
    ],
)
def test_bad_input_is_named(call, words):
    monitor = kc.Monitor()
    with pytest.raises((TypeError, ValueError), match=words):
        call(monitor)
    assert monitor.traces == []
