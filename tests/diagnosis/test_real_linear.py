"""A real FFT is linear over the reals only. That suits some solvers, and misleads others."""

import numpy as np
import pytest
from scipy.sparse import linalg
from support import codes, finding, problems, random_array, solved

SIZE, HALF = 64, 33
START = random_array(0, HALF, dtype=complex)
each_verify = pytest.mark.parametrize("verify", ["auto", True])


def transform(scales, phase=1):
    """The real FFT of a scaled vector, with the weights that make it an isometry."""
    weights = np.r_[1, np.full(HALF - 2, np.sqrt(2)), 1]
    return linalg.LinearOperator(
        (HALF, SIZE),
        lambda x: weights * np.fft.rfft(scales * x.real.ravel(), norm="ortho"),
        lambda y: scales * np.fft.irfft(phase * y.ravel() / weights, SIZE, norm="ortho"),
        dtype=complex,
    )


@each_verify
@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
def test_least_squares_needs_no_more(name, verify):
    scales = np.linspace(1, 3, SIZE)
    (x, *_), trace = solved(name, transform(scales), START, verify=verify)
    exact = transform(np.ones(SIZE)).rmatvec(START) / scales
    assert abs(x - exact).max() < 1e-3
    assert not {"not_hermitian", "inconsistent_operator", "false_convergence"} & set(codes(trace))
    assert problems(solved(name, transform(scales, phase=1j), START, verify=verify)[1]) == ["not_hermitian"]


@each_verify
def test_a_right_eigenvalue_gets_a_note_and_a_wrong_one_an_error(verify):
    for top, right in ((1, True), (3, False)):
        F = transform(np.linspace(1, top, SIZE))
        ((value,), _), trace = solved("eigsh", F @ F.H, 1, v0=START, verify=verify)
        assert (abs(value - top**2) < 1e-9, not problems(trace)) == (right, right)
        if verify is True:
            assert "over the reals only" in finding(trace, "inconsistent_operator").message
