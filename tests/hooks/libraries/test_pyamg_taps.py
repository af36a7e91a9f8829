"""PyAMG's solvers under watch: the same bits, and what is found in each."""

import contextlib
import re

import numpy as np
import pytest
from library_runs import watched
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from support import DTYPES, ROOT, codes, library, plain_arnoldi, problems, random_array, true_loss

import krylovcond as kc

pyamg = library("pyamg")
SOLVERS = ["cg", "gmres_mgs", "gmres_householder", "fgmres"]


def system(dtype=np.float64, size=40, hermitian=True):
    noise = random_array(1, size, size, dtype=dtype) / size
    A = np.diag(np.linspace(1, 30, size)) + noise + (noise.conj().T if hermitian else 5 * np.triu(noise))
    M = np.diag(np.linspace(1, 0.3, size))
    return A.astype(dtype), random_array(2, size, dtype=dtype), M.astype(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", SOLVERS)
def test_results_residuals_and_callbacks_keep_their_bits(name, dtype):
    A, b, M = system(dtype, hermitian=name == "cg")

    def solve():
        iterates, residuals = [], []
        options = {"M": M, "maxiter": 30, "residuals": residuals, "callback": lambda x: iterates.append(x.copy())}
        x, info = getattr(pyamg.krylov, name)(A, b, **options, **({} if name == "cg" else {"restart": 7}))
        return x.tobytes(), info, np.array(iterates).tobytes(), residuals

    result, trace = watched(solve)
    assert result == solve()
    assert (trace.outcome, trace.dtype, trace.size, problems(trace)) == ("converged", np.dtype(dtype).name, 40, [])
    # gmres recomputes the residual at the end of a cycle.
    np.testing.assert_allclose(trace.residual, result[3][1:], rtol=1e-3, atol=100 * np.finfo(dtype).eps * result[3][0])


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("name", SOLVERS)
def test_ritz_values_are_those_of_a_dense_arnoldi(name, dtype):
    A, b, M = system(dtype, hermitian=name == "cg")
    root = np.sqrt(M)
    operator, start = {"cg": (root @ A @ root, root @ b), "fgmres": (A @ M, b)}.get(name, (M @ A, M @ b))
    _, H = plain_arnoldi(operator, start, 10)
    _, trace = watched(getattr(pyamg.krylov, name), A, b, M=M, tol=1e-14, maxiter=10)
    ritz = np.sort_complex(np.linalg.eigvals(trace.projected_matrix()[:-1]))
    np.testing.assert_allclose(ritz, np.sort_complex(np.linalg.eigvals(H[:-1])), rtol=1e-8)


@pytest.mark.parametrize("orthog", ["mgs", "householder"])
def test_a_tiny_angle_is_measured_and_harmless(orthog):
    A = np.diag(np.full(29, 1.0), -1) + 3 * np.eye(30)
    A[3, 2] = 1e-11
    (_, info), trace = watched(pyamg.krylov.gmres, A, np.eye(30)[0], tol=1e-9, orthog=orthog)
    assert (info, len(trace), problems(trace)) == (0, 3, [])
    assert trace.csc_theta[2] == pytest.approx(3e11, rel=1e-8)
    assert "small_angle" in codes(trace)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("size", [2, 5])
def test_an_exact_breakdown_and_a_full_space_are_quiet(name, size):
    for A, b in ((np.eye(size), np.eye(size)[0]), system(size=size)[:2]):
        (_, info), trace = watched(getattr(pyamg.krylov, name), A, b, tol=1e-12)
        assert (info, problems(trace)) == (0, [])
        assert trace.csc_theta[-1] > 1e10


def test_the_loss_of_cg_is_the_true_one_and_harmless():
    A, b, inputs = np.diag(np.geomspace(1, 1e3, 40)), np.ones(40), []
    M = LinearOperator((40, 40), lambda r: inputs.append(r.copy()) or r.copy(), dtype=float)
    (_, info), trace = watched(pyamg.krylov.cg, A, b, M=M, tol=1e-8, maxiter=400, orthogonality="exact")
    residuals = np.array(inputs[: len(trace) + 1]).T
    known = [true_loss(residuals[:, :j], residuals[:, j]) for j in range(1, len(trace) + 1)]
    np.testing.assert_allclose(trace.orthogonality_loss, known, rtol=1e-6, atol=1e-14)
    assert (info, problems(trace)) == (0, [])
    assert "orthogonality_lost" in codes(trace)


@pytest.mark.parametrize("flipped", ["A", "M"])
def test_cg_names_an_indefinite_operand(flipped):
    signs = np.diag(np.where(np.arange(40) % 3, 1.0, -1.0))
    A, b, M = system()
    operands = {"A": np.diag(np.diag(A)), "M": M}
    operands[flipped] = signs @ operands[flipped]
    with pytest.warns(UserWarning, match="Indefinite"):
        _, trace = watched(pyamg.krylov.cg, b=b, **operands)
    assert "not_positive_definite" in problems(trace)


def test_cg_names_a_matrix_that_is_not_hermitian():
    A = sparse.diags_array([-1.9, 2.0, -0.1], offsets=[-1, 0, 1], shape=(60, 60)).tocsr()
    _, trace = watched(pyamg.krylov.cg, A, random_array(0, 60))
    assert (trace.outcome, problems(trace)[0]) == ("not converged", "not_hermitian")


def test_a_stalled_gmres_warns():
    A = np.roll(np.eye(50), 1, axis=0) + 0.1 * np.eye(50)
    _, trace = watched(pyamg.krylov.gmres, A, random_array(0, 50), restart=5, maxiter=8)
    assert trace.outcome == "not converged"
    assert problems(trace)


@pytest.mark.parametrize("smoother", ["cg", "gmres"])
def test_smoothers_and_coarse_solves_finish_and_are_quiet(smoother):
    A, b = pyamg.gallery.poisson((20, 20), format="csr"), random_array(0, 400)
    smoothing = dict.fromkeys(["presmoother", "postsmoother"], (smoother, {"maxiter": 3}))
    hierarchy = pyamg.ruge_stuben_solver(A, max_levels=3, coarse_solver=(smoother, {"maxiter": 4}), **smoothing)
    with kc.watch() as monitor:
        x = hierarchy.solve(b, tol=1e-8, accel="fgmres")
    assert x.tobytes() == hierarchy.solve(b, tol=1e-8, accel="fgmres").tobytes()
    outer, *inner = monitor.traces
    assert (outer.solver, outer.outcome) == ("pyamg.fgmres", "converged")
    assert {(trace.solver, trace.outcome) for trace in inner} == {(f"pyamg.{smoother}", "finished")}
    assert problems(monitor) == []


def test_stop_ends_cg_with_its_iterate():
    A, b, _ = system()

    def stop(step):
        if step.number == 3:
            raise kc.Stop

    with kc.watch(on_step=stop), pytest.raises(kc.Stop) as stopped:
        pyamg.krylov.cg(A, b)
    assert np.array_equal(stopped.value.iterate, pyamg.krylov.cg(A, b, maxiter=3)[0])


@pytest.mark.parametrize("name", SOLVERS)
def test_nan_is_named_and_a_wrong_call_gets_the_librarys_error(name):
    A, b, _ = system()
    with kc.watch(), pytest.raises(ValueError, match="incompatible"):
        getattr(pyamg.krylov, name)(A, b[:5])
    A[3, 3] = np.nan
    with kc.watch() as monitor, np.errstate(all="ignore"), contextlib.suppress(ValueError):
        getattr(pyamg.krylov, name)(A, b, maxiter=5)
    assert problems(monitor)[0] == "non_finite"


def test_only_a_limit_that_the_user_did_not_set_warns():
    A, b = pyamg.gallery.poisson((30, 30), format="csr"), random_array(0, 900)
    assert problems(watched(pyamg.krylov.gmres, A, b, tol=1e-10)[1]) == ["out_of_iterations"]
    _, capped = watched(pyamg.krylov.gmres, A, b, tol=1e-10, maxiter=30)
    assert (codes(capped), problems(capped)) == (["out_of_iterations"], [])


@pytest.mark.parametrize("criteria", ["rr", "rr+", "MrMr", "rMr"])
def test_each_of_cgs_criteria_is_taken_at_its_word(criteria):
    A, b = pyamg.gallery.poisson((60, 60), format="csr"), np.full(3600, 1e-4)
    M = pyamg.ruge_stuben_solver(A).aspreconditioner()
    _, trace = watched(pyamg.krylov.cg, A, b, M=M, tol=1e-6, criteria=criteria)
    assert (trace.outcome, codes(trace)) == ("converged", [])


@pytest.mark.parametrize(("smallest", "expected"), [(1e-3, []), (1e-14, ["false_convergence"])])
def test_gmres_warns_only_where_its_preconditioner_hides_half_the_digits(smallest, expected):
    A, b, _ = system()
    M = np.diag(np.where(np.arange(40) < 39, 1.0, smallest)) if expected else np.diag(np.geomspace(1, smallest, 40))
    (x, info), trace = watched(pyamg.krylov.gmres, A, b, M=M, tol=1e-8)
    assert (info, problems(trace)) == (0, expected)
    assert (np.linalg.norm(b - A @ x) > 1e-4 * np.linalg.norm(b)) == bool(expected)


def test_a_small_error_with_a_larger_residual_is_no_fault():
    A, b, index = pyamg.gallery.poisson((1000,), format="csr"), np.ones(1000), np.arange(1, 1001)
    M, exact = pyamg.ruge_stuben_solver(A).aspreconditioner(), index * (1001 - index) / 2
    (x, _), trace = watched(pyamg.krylov.gmres, A, b, M=M, tol=1e-8)
    residual = np.linalg.norm(b - A @ x) / np.linalg.norm(b)
    assert np.linalg.norm(x - exact) < 1e-7 * np.linalg.norm(exact)
    assert residual > 1e-6
    assert (trace.outcome, codes(trace)) == ("converged", [])
    assert f"residual {residual:.1e} confirmed" in trace.report()


def test_the_code_in_the_docs_runs(capsys):
    (block,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs/how-to/libraries.md").read_text("utf-8"), re.S)
    exec(block, {})
    assert "pyamg.cg" in capsys.readouterr().out
