"""A solve is inner only when it is seen to be, and that excuses no more than the outer iteration has shown."""

import contextlib
import sysconfig
import warnings

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse import linalg
from support import codes, library, opaque, problems, warnings_logged

import krylovcond as kc
from krylovcond.methods import gallery
from krylovcond.recording import outer_iteration
from krylovcond.testing import assert_no_faults

SIZE = 60
SOUND, b = gallery.laplacian(SIZE) + sparse.eye_array(SIZE), np.cos(np.arange(SIZE))
SKEWED = sparse.csr_array(SOUND + 0.3 * sparse.eye_array(SIZE, k=1))
ADVECTION = sparse.csr_array(gallery.laplacian(SIZE) + 5 * (sparse.eye_array(SIZE) - sparse.eye_array(SIZE, k=-1)))


@contextlib.contextmanager
def watching(**options):
    with kc.watch(**options) as monitor, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield monitor


def of(monitor, solver):
    traces = [trace for trace in monitor.traces if trace.solver == solver]
    assert traces
    return traces


def by_cg(matrix, **options):
    return linalg.LinearOperator(matrix.shape, lambda r: linalg.cg(matrix, r, **options)[0], dtype=float)


@pytest.mark.parametrize(
    "call",
    [
        "cg(ADVECTION, b, maxiter=500)",
        "cg(SOUND, b, maxiter=2)",
        "gmres(SOUND.astype('f'), b.astype('f'), rtol=1e-12)",
        "lsqr(SOUND, b, iter_lim=3)",
    ],
)
@pytest.mark.slow
def test_a_path_never_changes_a_verdict(call):
    def verdict(folder):
        with watching() as monitor:
            eval(compile(call, f"{folder}/app/solve.py", "eval"), globals() | vars(linalg) | {"__name__": "app.solve"})
        found = [(each.code, each.severity, each.message) for each in monitor.findings]
        return monitor.trace.outcome, found, monitor.report().splitlines()[0]

    own = verdict("src")
    assert own[0] == "not converged"
    assert own == verdict(sysconfig.get_path("purelib")) == verdict("/usr/lib/python3/dist-packages")


@pytest.mark.parametrize("limit", [20.0, np.float32(20), np.array(20), np.int8(20)], ids=repr)
@pytest.mark.parametrize(("name", "keyword"), [("minres", "maxiter"), ("lsqr", "iter_lim"), ("lsmr", "maxiter")])
def test_a_limit_counts_by_its_value(name, keyword, limit):
    with watching() as monitor:
        for given in (20, limit):
            getattr(linalg, name)(gallery.laplacian(SIZE), b, **{keyword: given})
    assert "out_of_iterations" in codes(monitor.traces[0])
    assert monitor.traces[1].findings == monitor.traces[0].findings


def test_a_faulty_preconditioner_is_excused_only_if_its_solve_converges(caplog):
    with watching() as monitor:
        assert linalg.gcrotmk(SKEWED, b, M=by_cg(SKEWED, maxiter=4))[1] == 0
    assert all("not_hermitian" in codes(trace, "info") for trace in of(monitor, "cg"))
    assert monitor.report().startswith("No fault seen")
    assert not warnings_logged(caplog)
    with watching() as monitor:
        assert linalg.gcrotmk(SKEWED, b, M=by_cg(SKEWED, maxiter=4), rtol=1e-14, m=2, k=0, maxiter=1)[1] > 0
    assert all(problems(trace) == ["not_hermitian"] for trace in of(monitor, "cg"))
    assert "not_hermitian" in warnings_logged(caplog)[0]


def test_stopping_early_is_excused_whatever_the_outer_solve_does():
    with watching() as monitor:
        linalg.gcrotmk(SOUND, b, M=by_cg(SOUND, maxiter=2), rtol=1e-14, m=2, k=0, maxiter=1)
    assert {(trace.outcome, *problems(trace)) for trace in of(monitor, "cg")} == {("finished",)}


@pytest.mark.parametrize("where", ["operator", "callback"])
def test_convergence_does_not_excuse_a_failure_outside_the_preconditioner(where):
    def fail(x):
        linalg.cg(ADVECTION, b)
        return SOUND @ x

    A = linalg.LinearOperator(SOUND.shape, fail, dtype=float) if where == "operator" else SOUND
    with watching() as monitor:
        assert linalg.bicgstab(A, b, M=opaque(np.eye(SIZE)), callback=fail if where == "callback" else None)[1] == 0
    assert all(problems(trace) for trace in of(monitor, "cg"))


def test_an_eigensolver_does_not_excuse_the_wrong_inverse_on_which_it_converged():
    with watching() as monitor:
        linalg.eigs(opaque(SKEWED), 1, sigma=0, OPinv=by_cg(SKEWED, maxiter=3), v0=b, tol=1e-2)
    assert all(problems(trace) == ["not_hermitian"] for trace in of(monitor, "cg"))


@pytest.mark.parametrize("full_output", [False, True])
def test_newtons_method_excuses_its_steps_only_if_it_converges(full_output, tmp_path):
    def solve(limit):
        options = {"maxiter": limit, "jac_options": {"method": linalg.cg, "inner_maxiter": 5}}
        with contextlib.suppress(optimize.NoConvergence):
            if full_output:
                return optimize.root(lambda x: SKEWED @ x + x**3 - b, 0 * b, method="krylov", options=options).x
            return optimize.newton_krylov(
                lambda x: SKEWED @ x + x**3 - b, 0 * b, maxiter=limit, **options["jac_options"]
            )

    with watching(stream=tmp_path / "trace") as monitor:
        x = solve(50)
    assert x.tobytes() == solve(50).tobytes()
    assert "not_hermitian" in codes(monitor.traces[0], "info")
    assert_no_faults(monitor)
    assert [trace.findings for trace in kc.load(tmp_path / "trace")] == [trace.findings for trace in monitor.traces]
    with watching() as monitor:
        solve(2)
    assert problems(monitor.traces[0]) == ["not_hermitian"]


def test_a_solve_in_the_users_residual_function_is_no_step():
    def residual(x):
        linalg.cg(ADVECTION, b, maxiter=30)
        return x - 1

    with watching() as monitor:
        assert optimize.least_squares(residual, np.zeros(3), tr_solver="lsmr").success
    assert all(problems(trace) == ["not_hermitian"] for trace in of(monitor, "cg"))


@pytest.mark.parametrize("method", ["trf", "dogbox"])
def test_least_squares_with_a_wrong_adjoint(method):
    wrong = linalg.LinearOperator(SOUND.shape, ADVECTION.dot, ADVECTION.dot, dtype=float)
    for jacobian, expected in ((opaque(ADVECTION), set()), (wrong, {"not_hermitian"})):
        with watching() as monitor:
            optimize.least_squares(lambda x: ADVECTION @ x - b, b, lambda x, J=jacobian: J, method=method, max_nfev=40)
        assert {code for trace in of(monitor, "lsmr") for code in problems(trace)} == expected


def test_the_solves_that_wait_are_bounded_and_the_last_still_warn(monkeypatch):
    monkeypatch.setattr(outer_iteration, "_BYTES_OF_A_KIND", 10_000)
    with watching() as monitor:
        linalg.gcrotmk(SKEWED, b, M=by_cg(SKEWED, maxiter=4), rtol=1e-30, m=8, k=0, maxiter=1)
    assert [bool(problems(trace)) for trace in of(monitor, "cg")] == [False] * 6 + [True] * 2


def test_a_smoother_is_excused_only_if_the_cycles_converge():
    pyamg = library("pyamg")
    A = sparse.csr_array(SKEWED)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    smoother = ("cg", {"maxiter": 3})
    cycles = pyamg.ruge_stuben_solver(A, presmoother=smoother, postsmoother=smoother)
    for options, faulty in (
        ({}, False),
        ({"accel": "fgmres", "maxiter": 20}, False),
        ({"maxiter": 1, "tol": 1e-14}, True),
    ):
        with watching() as monitor:
            x = cycles.solve(b, **options)
        assert x.tobytes() == cycles.solve(b, **options).tobytes()
        assert "not_hermitian" in codes(of(monitor, "pyamg.cg")[0])
        assert any(map(problems, monitor.traces)) == faulty


@pytest.mark.parametrize("speed", [0.0, 200.0])
def test_fipys_default_cg_on_advection(speed, monkeypatch):
    monkeypatch.setenv("FIPY_SOLVERS", "scipy")
    with warnings.catch_warnings(action="ignore"):
        fipy = library("fipy")
        from fipy.solvers import scipy as solvers

    def solve(solver):
        mesh = fipy.Grid2D(nx=20, ny=20, dx=0.05, dy=0.05)
        phi = fipy.CellVariable(mesh=mesh)
        phi.constrain(1.0, mesh.facesLeft)
        phi.constrain(0.0, mesh.facesRight)
        (fipy.DiffusionTerm() - fipy.UpwindConvectionTerm((speed, 0.0))).solve(phi, solver=solver)
        return phi.value

    with watching() as monitor:
        error = abs(
            solve(getattr(solvers, "LinearCGSolver", solvers.LinearPCGSolver)()) - solve(solvers.LinearLUSolver())
        ).max()
    assert (error > 0.1, "not_hermitian" in problems(monitor.traces[0])) == (speed > 0,) * 2


def test_pylops_with_a_wrong_adjoint():
    pylops = library("pylops")
    for adjoint, expected in ((ADVECTION.T, []), (ADVECTION, ["not_hermitian"])):
        with watching() as monitor:
            x = pylops.FunctionOperator(ADVECTION.dot, adjoint.dot, SIZE, SIZE).div(b, niter=300)
        assert problems(monitor.trace) == expected
        assert (np.linalg.norm(ADVECTION @ x - b) > 1e-2) == bool(expected)


@pytest.mark.slow
def test_the_first_solve_of_lsq_linear_is_excused_only_if_it_is_not_the_answer():
    A = sparse.diags_array(np.logspace(-6, 0, SIZE)).tocsr()
    for bound, status, expected in ((np.inf, 3, ["out_of_iterations"]), (1.0, None, [])):
        with watching() as monitor:
            result = optimize.lsq_linear(A, b, (-bound, bound))
        assert (result.success, result.status == 3, problems(monitor.traces[0])) == (True, status == 3, expected)
