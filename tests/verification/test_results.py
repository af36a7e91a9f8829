"""The checks need only operands and vectors: no solver, no tap and no record."""

from typing import get_args

import numpy as np
import pytest
from support import neumann, random_array, relative_residual

from krylovcond.conditioning.precision import precision_of
from krylovcond.records import Fact
from krylovcond.verification.eigenpairs import largest_cosine, pair_residuals
from krylovcond.verification.eigenproblem import Eigenproblem
from krylovcond.verification.least_squares import ScaledProblem, continued_solve, steepest_column
from krylovcond.verification.linear import find_null_vector, rounding_floor, true_residual
from krylovcond.verification.missed import search_for_missed
from krylovcond.verification.operands import Entries
from krylovcond.verification.results import Result
from krylovcond.verification.vectors import Vectors

DOUBLE = precision_of("float64")


@pytest.mark.parametrize("kind", get_args(Result))
def test_each_field_of_a_result_names_a_kind_of_evidence(kind):
    assert all(Fact[name.upper()] == name for name in kind._fields)


def test_the_checks_of_a_linear_solve_agree_with_dense_formulas():
    matrix, b, x = neumann(5).toarray(), random_array(0, 25) + 1, random_array(1, 25)
    A, vectors, b_norm = Entries(matrix).operand("A"), Vectors(25, False), np.linalg.norm(b)
    assert true_residual(A, b, x, vectors, b_norm)[0].true_residual == pytest.approx(relative_residual(matrix, x, b))
    floor = rounding_floor(A, x, vectors, b_norm, DOUBLE.eps).rounding_floor
    assert floor / DOUBLE.eps == pytest.approx(np.linalg.norm(abs(matrix) @ abs(x)) / b_norm)
    null = find_null_vector(A, b, (), vectors, DOUBLE, 0)
    assert (null.null_share, null.constant_null_vector) == (pytest.approx(abs(b.sum()) / 5 / b_norm), True)


@pytest.mark.parametrize("damp", [0.0, 2.0])
def test_a_continued_least_squares_solve_finds_all_that_a_better_x_removes(damp):
    matrix, b = random_array(0, 30, 6), random_array(1, 30)
    stacked, residual = (np.vstack([matrix, damp * np.eye(6)]), np.r_[b, np.zeros(6)]) if damp else (matrix, b)
    norms, images, b_norm = np.linalg.norm(stacked, axis=0), Vectors(len(residual), False), np.linalg.norm(b)
    problem = ScaledProblem(Entries(matrix).operand("A"), damp, norms, DOUBLE.eps, Vectors(6, False))
    cosine = steepest_column(problem, residual, images, b_norm).column_cosine
    assert cosine == pytest.approx(abs(stacked.T @ residual / norms).max() / b_norm)
    reducible = continued_solve(problem, residual, images, b_norm, steps=20, enough=1.0).reducible
    assert reducible == pytest.approx(np.linalg.norm(np.linalg.qr(stacked)[0].T @ residual) / b_norm)


@pytest.mark.parametrize(("chosen", "missed"), [([28, 29], None), ([27, 29], pytest.approx(29, rel=1e-3))])
def test_exact_eigenpairs_pass_unless_one_is_skipped(chosen, missed):
    spectrum, vectors = np.arange(1.0, 31), Vectors(30, False)
    A, values, returned = Entries(np.diag(spectrum)).operand("A"), spectrum[chosen], np.eye(30)[:, chosen]
    problem = Eigenproblem(vectors, A, None, hermitian=True, which="LA", operator=A)
    assert pair_residuals(problem, values, returned, 2, (30.0, 1.0)).pair_residual == 0
    assert pair_residuals(problem, values + 0.3, returned, 2, (60.0, 1.0)).pair_residual == pytest.approx(0.005)
    assert largest_cosine(returned, None, vectors).vector_cosine == 0
    found, _ = search_for_missed(problem, values, returned, DOUBLE, tolerance=0, steps=50, gain=30, shifted=False)
    assert found.missed == missed
