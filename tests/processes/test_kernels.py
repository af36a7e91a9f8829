"""The vector kernels work in pieces, and must agree with NumPy across their borders."""

import numpy as np
import pytest
from support import random_array

from krylovcond.processes.kernels import Kernels


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("length", [0, 5, 8192, 20_000, 270_000, 280_000])
def test_products_are_those_of_the_dense_matrix_across_pieces_and_stretches(length, dtype):
    columns, (first, second) = random_array(0, 3, length, dtype=dtype), random_array(1, 2, length, dtype=dtype)
    less = random_array(2, 2, dtype=dtype)
    rest = first - less.astype(complex) @ columns[:2]
    # NumPy sums pairwise. One long BLAS sum can err by more than the tolerance.
    expected = [[np.sum(row.conj() * right) for row in (*columns, right)] for right in (rest, second.astype(complex))]
    products = Kernels(length, dtype).products(list(columns), first, second, less=less, squares=True)
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(products, expected, rtol=100 * eps, atol=10 * eps * length)
    np.testing.assert_allclose(first, rest, rtol=0, atol=100 * eps)
