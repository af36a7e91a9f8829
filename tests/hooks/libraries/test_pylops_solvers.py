"""PyLops's own solvers under watch."""

import numpy as np
import pytest
from support import codes, finding, library, problems

import krylovcond as kc

pylops = library("pylops")
basic = pylops.optimization.basic
RANDOM = np.random.default_rng(0)
TALL, Y = RANDOM.standard_normal((60, 20)), RANDOM.standard_normal(60)
SQUARE = TALL.T @ TALL


def both(name, *args, verify="auto", **options):
    plain = getattr(basic, name)(*args, **options)
    with kc.watch(verify=verify) as monitor:
        result = getattr(basic, name)(*args, **options)
    assert [np.asarray(part).tobytes() for part in result] == [np.asarray(part).tobytes() for part in plain]
    (trace,) = monitor.traces
    assert trace.solver == f"pylops.{name}"
    return result, trace


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("name", ["cg", "cgls", "lsqr"])
@pytest.mark.parametrize("damp", [0.0, 3.0])
def test_a_right_answer_passes(name, opaque, dtype, damp):
    matrix = (TALL * (np.exp(1j * TALL) if "complex" in dtype else 1)).astype(dtype)
    matrix = matrix.conj().T @ matrix if name == "cg" else matrix
    Op, y = pylops.MatrixMult(matrix, dtype=dtype), (100 * Y[: len(matrix)]).astype(dtype)
    start = np.full(20, 30, dtype) if name == "lsqr" else None
    result, trace = both(name, Op.H.H if opaque else Op, y, x0=start, niter=100, damp=damp, verify=opaque or "auto")
    assert (trace.outcome, trace.dtype, problems(trace)) == ("converged", dtype, [])
    assert "confirmed" in trace.report()
    np.testing.assert_array_equal(trace.residual, result[-1][1:])


def test_an_operator_is_applied_only_with_verify():
    Op = pylops.FirstDerivative((6, 10)) + 2 * pylops.Identity((6, 10))
    _, trace = both("cgls", Op, Y.reshape(6, 10), niter=50)
    watched = Op.matvec_count
    basic.cgls(Op, Y.reshape(6, 10), niter=50)
    assert 2 * (Op.matvec_count - watched) == watched
    assert "true residual not checked: pass verify=True" in trace.report()


@pytest.mark.parametrize(("name", "code"), [("cg", "inaccurate_solution"), ("cgls", "false_convergence")])
def test_the_absolute_tolerance_returns_zero_for_small_data(name, code):
    matrix = SQUARE if name == "cg" else TALL
    Op, y = pylops.MatrixMult(matrix), 1e-5 * Y[: len(matrix)]
    result, trace = both(name, Op, y, niter=100)
    assert not result[0].any()
    assert problems(trace) == [code]
    assert "absolute" in finding(trace, code).message
    assert "tol=0" in finding(trace, code).remedy
    result, trace = both(name, Op, y, niter=100, tol=0, **{"rtol": 1e-8} if name == "cg" else {})
    np.testing.assert_allclose(result[0], np.linalg.lstsq(matrix, y)[0], rtol=1e-5)
    assert not problems(trace)


@pytest.mark.parametrize("name", ["cg", "cgls", "lsqr"])
def test_the_default_limit_warns_only_if_the_answer_is_far_off(name):
    hard, easy = (pylops.MatrixMult(np.diag(np.geomspace(1, spread, 60))) for spread in (1e4, 2))
    assert problems(both(name, hard, Y)[1]) == ["out_of_iterations"]
    _, chosen = both(name, hard, Y, niter=10)
    assert ("out_of_iterations" in codes(chosen), problems(chosen)) == (True, [])
    assert not problems(both(name, easy, 1e6 * Y)[1])


def test_a_limit_that_ends_the_solve_at_the_level_of_rounding_is_no_fault():
    Op = pylops.MatrixMult(SQUARE.astype("float32"), dtype="float32")
    _, trace = both("cgls", Op, Y[:20].astype("float32"), niter=25, tol=1e-30)
    assert (trace.outcome, problems(trace)) == ("not converged", [])


def test_a_wrong_adjoint_is_found():
    Op = pylops.FunctionOperator(lambda x: TALL @ x, lambda y: (TALL + 0.3).T @ y, 60, 20)
    assert problems(both("lsqr", Op, Y, niter=50, verify=True)[1]) == ["not_hermitian"]


def test_a_real_fft_is_no_fault():
    Op = pylops.signalprocessing.FFT(32, real=True, dtype="float64")
    assert not problems(both("cgls", Op, Op @ Y[:32], x0=np.zeros(32), niter=5, verify=True)[1])


def test_the_inner_solves_of_a_sparse_inversion_may_stop_early():
    Op, penalty = pylops.MatrixMult(TALL * np.geomspace(1, 100, 20)), pylops.FirstDerivative(20)
    with kc.watch() as monitor:
        pylops.optimization.sparsity.splitbregman(
            Op, Y, [penalty], niter_outer=2, niter_inner=2, epsRL1s=[1.0], engine="pylops"
        )
    assert len(monitor.traces) == 4
    assert {trace.outcome for trace in monitor.traces} == {"finished"}
