"""kc.condition against the paper's closed forms and against mpmath."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from support import DTYPES, precise, precise_csc, precise_residual, random_array, svd_estimate

import krylovcond as kc
from krylovcond.methods.gallery import paper_example

NUMBERS = ("angle", "csc_theta", "kappa", "van_der_sluis", "estimate", "lower_bound", "exact", "wrt_vector")
NUMBERS += ("projection_estimate", "projection_lower_bound", "projection_exact", "projection_wrt_vector")
seeded = settings(max_examples=60, derandomize=True, database=None, deadline=None)


def numbers(c):
    return [getattr(c, name) for name in NUMBERS]


@st.composite
def projections(draw):
    count = draw(st.integers(1, 5))
    length, seed = count + draw(st.integers(1, 4)), draw(st.integers(0, 2**32))
    dtype = draw(st.sampled_from([np.float64, np.complex128]))
    basis = random_array(seed, length, count, dtype=dtype) * np.logspace(0, -draw(st.integers(0, 4)), count)
    noise = 10.0 ** -draw(st.integers(0, 4)) * random_array(seed + 1, length, dtype=dtype)
    return basis, basis @ random_array(seed + 2, count) + noise


@pytest.mark.parametrize(
    ("alpha", "beta", "phi"),
    list(itertools.product([0.5, 1e-3, 1e-9], [1e-3, 1, 1e4, 1e12], [0, 0.3, math.pi / 4, math.pi / 2])),
)
def test_section_3_3_example(alpha, beta, phi):
    c = kc.condition(*paper_example(alpha, beta, phi))
    cos, sin = math.cos(phi), math.sin(phi)
    nu = 1 / math.hypot(alpha * cos, sin)
    estimate = math.hypot(1, alpha * beta * cos, beta * sin) / alpha
    assert (c.kappa, c.van_der_sluis, c.estimate) == pytest.approx((1 / alpha, nu, estimate), rel=1e-12)
    assert c.lower_bound == pytest.approx(estimate / math.sqrt(2), rel=1e-12)
    assert c.angle == pytest.approx(math.atan(1 / beta), rel=1e-12, abs=0)
    assert c.wrt_vector == c.csc_theta == pytest.approx(math.hypot(1, beta), rel=1e-12)
    assert c.projection_estimate == pytest.approx(math.hypot(1 / beta, 1 / nu) / alpha, rel=1e-12)
    assert c.projection_wrt_vector == pytest.approx(math.hypot(1, 1 / beta), rel=1e-12)


@pytest.mark.parametrize("alpha", [1e-2, 1e-5])
def test_published_bounds_overestimate_by_kappa_in_the_worst_cases(alpha):
    beta = 1e4 / alpha
    published = kc.condition(*paper_example(alpha, beta, 0)).published
    assert published["stewart"] == pytest.approx((math.hypot(1, beta) / alpha, 1 / alpha), rel=1e-6)
    assert published["golub_van_loan"] == pytest.approx((2 / alpha + 1, 1 / alpha + 0.5), rel=1e-6)
    assert published["wedin"].value == pytest.approx(1 / alpha + beta)


def test_each_choice_of_scale_factors():
    basis, vector = 3 * random_array(0, 7, 3), 5 * random_array(1, 7)
    x = np.linalg.lstsq(basis, vector, rcond=None)[0]
    r, (largest, _, smallest) = np.linalg.norm(vector - basis @ x), np.linalg.svd(basis, compute_uv=False)
    change, b = math.hypot(r / smallest, np.linalg.norm(x)), np.linalg.norm(vector)
    expected = {
        "relative": (largest * change / r, b / r),
        "vector": (largest * change / b, 1),
        "absolute": (change, 1),
        (2, 3, 5): (2 * change / 5, 3 / 5),
    }
    for scale, values in expected.items():
        c = kc.condition(basis, vector, scale=scale)
        assert (c.estimate, c.wrt_vector) == pytest.approx(values, rel=1e-12)


def relative_change(basis, vector, perturbation):
    """The condition number along one direction, by a finite difference in 60 digits."""
    with mpmath.workdps(60):
        step = mpmath.mpf(10) ** -25
        before = precise_residual(precise(basis), precise(vector))
        after = precise_residual(precise(basis) + step * precise(perturbation), precise(vector))
        return float(mpmath.norm(after - before) / mpmath.norm(before) / step) * np.linalg.norm(basis, 2)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(2, 1), (4, 3), (5, 1), (5, 3), (8, 3)])
@pytest.mark.parametrize("offset", [1, 1e-5])
@pytest.mark.slow
def test_worst_perturbation_attains_exact_and_no_other_exceeds_it(shape, dtype, offset):
    basis = random_array(0, *shape, dtype=dtype) * np.logspace(0, -2, shape[1])
    vector = basis @ random_array(1, shape[1]) + offset * random_array(2, shape[0], dtype=dtype)
    c = kc.condition(basis, vector)
    worst = c.worst_perturbation()
    assert np.linalg.norm(worst, 2) == pytest.approx(1, rel=1e-12)
    assert relative_change(basis, vector, worst) == pytest.approx(c.exact, rel=1e-7)
    assert (c.exact == c.estimate) or shape[0] == shape[1] + 1
    for seed in range(12):
        other = random_array(seed + 10, *shape, dtype=dtype) * 10.0 ** -(seed % 3) + worst * (seed % 3 > 0)
        assert relative_change(basis, vector, other / np.linalg.norm(other, 2)) <= c.exact * (1 + 1e-9)


@pytest.mark.parametrize("vector", [[0, 0, 1, 0], [0, 1, 1, 0], [1, 0, 1, 0]])
def test_worst_perturbation_where_x_is_zero_or_a_singular_vector(vector):
    basis = np.eye(4, 2) * [1, 0.1]
    c = kc.condition(basis, vector)
    assert relative_change(basis, vector, c.worst_perturbation()) == pytest.approx(c.exact, rel=1e-7)


@seeded
@given(projections())
@pytest.mark.slow
def test_bounds_are_ordered(problem):
    c = kc.condition(*problem)
    assert c.estimate == pytest.approx(svd_estimate(*problem), rel=1e-6)
    assert c.estimate == pytest.approx(c.kappa * math.hypot(1, 1 / math.tan(c.angle) / c.van_der_sluis))
    assert 1 <= c.van_der_sluis <= c.kappa
    assert c.lower_bound == pytest.approx(c.estimate / math.sqrt(2))
    assert c.lower_bound <= c.exact <= c.estimate
    assert 1 <= c.published["wedin"].overestimate <= math.sqrt(2) * (1 + 1e-12)


@seeded
@given(projections(), st.sampled_from([1e-200, 1e-3, 7, 1e200]), st.sampled_from([1e-200, -3, 1e200]))
def test_invariant_under_scaling(problem, of_basis, of_vector):
    basis, vector = problem
    assert numbers(kc.condition(basis * of_basis, vector * of_vector)) == pytest.approx(
        numbers(kc.condition(basis, vector)), rel=1e-7
    )


@seeded
@given(projections())
def test_invariant_under_unitary_maps(problem):
    basis, vector = problem
    left, right = (np.linalg.qr(random_array(3, n, n, dtype=complex))[0] for n in basis.shape)
    assert numbers(kc.condition(left @ basis @ right, left @ vector)) == pytest.approx(
        numbers(kc.condition(basis, vector)), rel=1e-6
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("offset", [1e-4, 1e-12, 1e-15, 0])
def test_extreme_angles_are_those_of_the_stored_numbers(dtype, offset):
    basis = random_array(0, 20, 4, dtype=dtype)
    vector = basis @ random_array(1, 4, dtype=dtype) + offset * random_array(2, 20, dtype=dtype)
    assert kc.condition(basis, vector).csc_theta == pytest.approx(precise_csc(basis, vector), rel=1e-8)


def test_columns_of_very_different_lengths_are_not_dependent():
    basis = np.linalg.qr(random_array(0, 6, 2))[0] * [1, 1e-100]
    c = kc.condition(basis, random_array(1, 6))
    assert c.kappa == pytest.approx(1e100)
    assert c.equilibrated().kappa == pytest.approx(1)


def test_column_transformations_match_transformed_data():
    basis, vector = random_array(0, 9, 4) * [1, 1e3, 1e-2, 5], random_array(1, 9)
    c = kc.condition(basis, vector)
    equilibrated = basis / np.linalg.norm(basis, axis=0)
    assert c.equilibrated().estimate == pytest.approx(svd_estimate(equilibrated, vector))
    assert c.orthonormalized().estimate == pytest.approx(precise_csc(basis, vector))


@pytest.mark.parametrize("form", ["array", "sparse", "operator", "apply", "pair", "conjugate second"])
def test_inner_product_in_every_form(form):
    root = np.triu(random_array(0, 6, 6, dtype=complex)) + 3 * np.eye(6)
    M = root.conj().T @ root
    inner = {
        "array": M,
        "sparse": sparse.csr_array(M),
        "operator": aslinearoperator(M),
        "apply": lambda x: M @ x,
        "pair": lambda x, y: np.vdot(x, M @ y),
        "conjugate second": lambda x, y: np.vdot(y, M @ x),
    }[form]
    basis, vector = random_array(1, 6, 3, dtype=complex), random_array(2, 6, dtype=complex)
    c = kc.condition(basis, vector, inner=inner)
    assert c.estimate == pytest.approx(svd_estimate(root @ basis, root @ vector), rel=1e-10)
    worst = root @ c.worst_perturbation()
    assert relative_change(root @ basis, root @ vector, worst) == pytest.approx(c.exact, rel=1e-7)


inf, plane = math.inf, np.eye(4, 2)


@pytest.mark.parametrize(
    ("basis", "vector", "expected"),
    [
        pytest.param(plane, [1, 2, 0, 0], (0, inf, 1, inf, 1), id="r=0"),
        pytest.param(np.full((4, 1), 3), [1, 1, 1, 1], (0, inf, 1, inf, 1), id="r=0 with rounding in x"),
        pytest.param(plane, [0, 0, 1, 2], (math.pi / 2, 1, 1, 1, inf), id="x=0"),
        pytest.param(plane, [0, 0, 0, 0], (0, inf, 1, inf, inf), id="b=0"),
        pytest.param(np.empty((4, 0)), [1, 2, 3, 4], (math.pi / 2, 1, 1, 1, inf), id="empty"),
        pytest.param([], [0, 0, 0, 0], (0, inf, 1, inf, inf), id="empty and b=0"),
        pytest.param(plane[:, [0, 0]], [1, 1, 0, 0], (math.pi / 4, 2**0.5, inf, inf, inf), id="repeated column"),
        pytest.param(plane * [1, 0], [1, 1, 0, 0], (math.pi / 4, 2**0.5, inf, inf, inf), id="zero column"),
        pytest.param(random_array(0, 2, 3), [1, 1], (0, inf, inf, inf, inf), id="wide"),
        pytest.param(np.eye(2), [1, 1], (0, inf, 1, inf, 1), id="square"),
    ],
)
def test_degenerate_problems_have_their_documented_values(basis, vector, expected):
    with np.errstate(all="raise"):
        c = kc.condition(basis, vector)
        assert (c.angle, c.csc_theta, c.kappa, c.estimate, c.projection_estimate) == pytest.approx(expected)
        for scale, inner in itertools.product(["relative", "vector", "absolute"], [None, lambda x: 2 * x]):
            c = kc.condition(basis, vector, inner, scale)
            for variant in (c, c.equilibrated(), c.orthonormalized()):
                assert not np.isnan([*numbers(variant), *np.ravel(list(variant.published.values()))]).any()
            if c.kappa < inf:
                assert np.isfinite(c.worst_perturbation()).all()


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ((plane, np.ones(3)), ValueError, "basis must hold vectors of length 3"),
        ((plane.T, np.ones(4)), ValueError, "rows=True"),
        ((plane, np.ones((4, 2))), ValueError, "vector must be one vector"),
        ((plane, list("abcd")), TypeError, "vector must hold real or complex"),
        ((plane, [1, np.nan, 0, 0]), ValueError, "vector must be finite"),
        ((plane, np.ones(4), np.eye(3)), ValueError, "inner must be 4 x 4"),
        ((plane, np.ones(4), -np.eye(4)), ValueError, "inner must be positive definite"),
        ((plane, np.ones(4), "mass"), TypeError, "inner must be a matrix"),
        ((plane, np.ones(4), None, "rel"), ValueError, "scale must be"),
        ((plane, np.ones(4), None, (1, 0, 1)), ValueError, "scale must be"),
    ],
)
def test_wrong_calls_name_the_argument(arguments, error, text):
    with pytest.raises(error, match=text):
        kc.condition(*arguments)
