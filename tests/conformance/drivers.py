"""The table of hooks. Each entry runs a problem, and gives back the trace and the vectors that the solver used."""

import contextlib
import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy
from scipy import sparse
from scipy.sparse import linalg
from support import library

import krylovcond as kc

from . import loops
from .driver import Driver, Run


def given(problem):
    """What the user passes. The opaque operator claims to be its own adjoint, which is false if A is not Hermitian."""
    A = problem.A
    return linalg.LinearOperator(A.shape, A.dot, A.dot, dtype=A.dtype) if problem.opaque else A


# Loops of the user's own.


def own_loop(method, loop):
    def run(problem, **options):
        monitor = kc.Monitor(**options)
        with monitor.run(method):
            vectors = loop(monitor, problem)
        (trace,) = monitor.traces
        return Run(trace, [np.asarray(v) for v in vectors])

    return run


def operands(problem, on_torch):
    A = given(problem)
    if not on_torch:
        return A, A.dot, problem.b
    torch = library("torch")

    def apply(v):
        return torch.from_numpy(A @ v.numpy())

    return apply, apply, torch.from_numpy(problem.b)


def shown_lanczos(show, on_torch=False):
    def loop(monitor, problem):
        _, apply, b = operands(problem, on_torch)
        return loops.lanczos(apply, b, problem.steps, problem.slip, problem.second_pass, partial(show, monitor))

    return own_loop("lanczos", loop)


def shown_arnoldi(show, on_torch=False):
    def loop(monitor, problem):
        _, apply, b = operands(problem, on_torch)
        return loops.arnoldi(apply, b, problem.steps, partial(show, monitor))

    return own_loop("arnoldi", loop)


def show_columns(monitor, V, product, *_, window=None):
    monitor.observe(np.array(V).T, product, window=window)


def show_list(monitor, V, product, *_):
    monitor.observe(V, product)


def show_pair(monitor, V, product, *_):
    monitor.observe(V[-2:], product)


def show_tensor_rows(monitor, V, product, *_):
    monitor.observe(library("torch").stack(V), product, rows=True)


def show_on_device(monitor, V, product, *_, window=None):
    """This device refuses conversion to NumPy, as a GPU does."""
    xp = library("array_api_strict")
    library("array_api_compat")
    shown = np.array(V[-window:] if window else V).T, product
    monitor.observe(*(xp.asarray(array, device=xp.Device("device1")) for array in shown))


def show_scalars(monitor, V, product, alpha, beta):
    monitor.observe_lanczos(alpha, beta)


def show_hessenberg(monitor, V, product, column):
    monitor.observe_arnoldi(np.array(column))


def decorated(monitor, problem):
    orthogonalize = monitor.orthogonalizer(loops.modified_gram_schmidt)
    return loops.arnoldi(given(problem).dot, problem.b, problem.steps, orthogonalize=orthogonalize)


def operator_lanczos(monitor, problem, on_torch=False):
    A, _, b = operands(problem, on_torch)
    return loops.lanczos(monitor.operator(A), b, problem.steps, problem.slip, problem.second_pass)


def operator_arnoldi(monitor, problem):
    A, M = monitor.operator(given(problem), "arnoldi", M=problem.M), problem.M
    if M is None:
        return loops.arnoldi(A, problem.b, problem.steps)
    return loops.arnoldi(lambda v: M @ A(v), M @ problem.b, problem.steps)


def operator_cg(monitor, problem):
    return loops.cg(monitor.operator(given(problem), M=problem.M), problem.b, problem.steps, problem.M)


# Library solvers. Each function takes A, b, M and a number of steps, and is kept from stopping sooner.


class Spy(linalg.LinearOperator):
    """Keeps a copy of each vector that it multiplies, unless that is a first guess of zero."""

    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.inputs = A, []

    def _matvec(self, x):
        self._keep(x)
        return self.A @ x

    def _rmatvec(self, x):
        self._keep(x)
        return self.A.conj().T @ x

    def _keep(self, x):
        if x.any():
            self.inputs.append(x.flatten())


@contextlib.contextmanager
def cut_short():
    """Solvers complain when they are stopped early, or driven past convergence."""
    with warnings.catch_warnings(), contextlib.suppress(linalg.ArpackNoConvergence):
        warnings.simplefilter("ignore")
        yield


def spied(solve, problem, on, skip=0):
    """The inputs of A or M in a twin run with no monitor. It goes a step further, to show the last vector too."""
    M = sparse.eye_array(len(problem.b), dtype=problem.b.dtype, format="csr") if problem.M is None else problem.M
    spies = {"A": Spy(problem.A), "M": Spy(M)}
    with cut_short():
        solve(spies["A"], problem.b, spies["M"], problem.steps + 1)
    return spies[on].inputs[skip:]


def monitored(solve, problem, by_solver=False, **options):
    """The trace of a solve under `kc.watch`, or else through `monitor.solver`."""
    arguments = given(problem), problem.b, problem.M, problem.steps
    if by_solver:
        monitor = kc.Monitor(**options)
        with cut_short():
            solve(*arguments, via=monitor.solver)
    else:
        with kc.watch(**options) as monitor, cut_short():
            solve(*arguments)
    (trace,) = monitor.traces
    return trace


def watched(solve, on="A", skip=0, every=1, half_steps=False):
    """The solver's vectors are one in ``every`` of the inputs of the operand ``on``, after the first ``skip``."""

    def run(problem, **options):
        vectors = spied(solve, problem, on, skip)[::every][: (problem.steps + 1) * (1 + half_steps)]
        return Run(monitored(solve, problem, **options), vectors)

    return run


def called_back(solve, method, on):
    def run(problem, **options):
        monitor, A = kc.Monitor(**options), given(problem)
        A = monitor.operator(A, "arnoldi") if method == "gmres" else A
        with cut_short():
            solve(A, problem.b, problem.M, problem.steps, monitor.callback(A, problem.b, method, problem.M))
        (trace,) = monitor.traces
        return Run(trace, spied(solve, problem, on)[: problem.steps + 1])

    return run


NEVER = 1e-30  # a tolerance that no run meets


def as_is(solver):
    return solver


def cg(A, b, M, steps, callback=None, via=as_is):
    via(linalg.cg)(A, b, M=M, rtol=NEVER, maxiter=steps, callback=callback)


def minres(A, b, M, steps, callback=None, via=as_is):
    via(linalg.minres)(A, b, M=M, rtol=NEVER, maxiter=steps, callback=callback)


def gmres(A, b, M, steps, callback=None, via=as_is):
    via(linalg.gmres)(A, b, M=M, rtol=NEVER, restart=steps, maxiter=1, callback=callback, callback_type="pr_norm")


def lgmres(A, b, M, steps, via=as_is):
    via(linalg.lgmres)(A, b, M=M, rtol=NEVER, inner_m=steps, maxiter=1)


def gcrotmk(A, b, M, steps, via=as_is):
    via(linalg.gcrotmk)(A, b, M=M, rtol=NEVER, m=steps - 1, k=1, maxiter=1)


def lsqr(A, b, M, steps, via=as_is):
    via(linalg.lsqr)(A, b, atol=0, btol=0, conlim=0, iter_lim=steps)


def lsmr(A, b, M, steps, via=as_is):
    via(linalg.lsmr)(A, b, atol=0, btol=0, conlim=0, maxiter=steps)


def arpack(name, A, b, M, steps, via=as_is):
    via(getattr(linalg, name))(A, k=2, v0=b, ncv=steps, maxiter=1)


def svds_arpack(A, b, M, steps, via=as_is):
    via(linalg.svds)(A, k=2, v0=b, ncv=steps, maxiter=1)


def svds_propack(A, b, M, steps, via=as_is):
    """Its restarts cannot be limited, so it gets a tolerance that the first cycle meets."""
    via(linalg.svds)(A, k=1, v0=b.copy(), solver="propack", maxiter=steps, tol=0.9, rng=0)


def propack(problem, **options):
    """When it reorthogonalizes depends on the number of steps, so its twin cannot go a step further."""
    spy = Spy(problem.A)
    svds_propack(spy, problem.b, None, problem.steps)
    unit = problem.b / np.linalg.norm(problem.b)
    first = next(j for j, x in enumerate(spy.inputs) if np.allclose(x, unit))  # before it, it estimates ||A||
    return Run(monitored(svds_propack, problem, **options), spy.inputs[first : first + 2 * problem.steps])


def funm(assume_a, A, b, M, steps, via=as_is):
    if not hasattr(linalg, "funm_multiply_krylov"):
        pytest.skip("this SciPy has no funm_multiply_krylov")
    options = {"assume_a": assume_a, "t": -0.01, "restart_every_m": steps, "max_restarts": 1}
    via(linalg.funm_multiply_krylov)(scipy.linalg.expm, A, b, **options)


def pyamg(name, A, b, M, steps, **options):
    getattr(library("pyamg.krylov"), name)(A, b, M=M, tol=NEVER, maxiter=steps, **options)


def pymor_arnoldi(problem, **options):
    arnoldi = library("pymor.algorithms.krylov").arnoldi
    A = library("pymor.operators.numpy").NumpyMatrixOperator(problem.A)
    with kc.watch(**options) as monitor:
        V = arnoldi(A, None, A.source.from_numpy(problem.b[:, None].copy()), problem.steps + 1)
    (trace,) = monitor.traces
    return Run(trace, list(V.to_numpy().T))


def pymor_eigs(A, b, M, steps):
    def apply(columns):
        return np.column_stack([A @ column for column in columns.T])

    operator = library("pymor.operators.numpy").NumpyGenericOperator(apply, None, len(b), len(b), linear=True)
    start = operator.source.from_numpy(b[:, None].copy())
    library("pymor.algorithms.eigs").eigs(operator, k=2, b=start, l=steps, maxiter=1)


def pymor_gram_schmidt(problem, reiterate, **options):
    gram_schmidt = library("pymor.algorithms.gram_schmidt").gram_schmidt
    V = loops.arnoldi(problem.A.dot, problem.b, problem.steps)
    products = [problem.A @ v for v in V[:-1]]
    columns = library("pymor.vectorarrays.numpy").NumpyVectorSpace.from_numpy(np.array([V[0], *products]).T)
    with kc.watch(**options) as monitor:
        Q = gram_schmidt(columns, atol=0, rtol=0, offset=1, reiterate=reiterate, check=False)
    (trace,) = monitor.traces
    return Run(trace, list(Q.to_numpy().T), products)


def tenpy(name, A, b, M, steps):
    tensor = library("tenpy.linalg.np_conserved").Array.from_ndarray_trivial
    operator = SimpleNamespace(matvec=lambda psi: tensor(A @ psi.to_ndarray(), dtype=b.dtype))
    options = {"N_min": steps, "N_max": steps}
    engine = getattr(library("tenpy.linalg.krylov_based"), name)(operator, tensor(b.copy(), dtype=b.dtype), options)
    engine.run(*[-0.01] * name.endswith("Evolution"))


def on_tensors(A):
    return lambda x: library("torch").from_numpy(A @ x.numpy())


def linear_cg(A, b, M, steps):
    options = {"tolerance": NEVER, "eps": NEVER, "stop_updating_after": NEVER, "max_iter": steps, "max_tridiag_iter": 0}
    solve, b = library("linear_operator.utils").linear_cg, library("torch").from_numpy(b)
    solve(on_tensors(A), b, preconditioner=None if M is None else on_tensors(M), **options)


def lanczos_tridiag(A, b, M, steps):
    """It stops at a beta below 1e-6 and leaves its last step unfinished, so it gets a larger A and one more step."""
    solve, b = library("linear_operator.utils.lanczos").lanczos_tridiag, library("torch").from_numpy(b)
    solve(on_tensors(A * 2.0**20), steps + 1, b.dtype, b.device, A.shape, init_vecs=b[:, None])


# A hook that is shown the vectors measures every projection itself.
SHOWN = {"textbook": True, "last_loss": False, "full_from": 0.0}
SHOWN_ALL = SHOWN | {"estimator": "exact"}
# Inside a solver, the full formula starts at a loss of 1e-4, which a sketch may read ten times too low.
ONE_PASS = {"full_from": 1e-2}
ARPACK = {"estimator": "exact", "last_loss": False, "keeps_orthogonality": True}
REFLECTED = {"last_loss": False, "keeps_orthogonality": True}
CALLBACK = {"preconditioning": "split", "from_iterates": True, "last_loss": False}
DIRECTIONS = {"estimator": None, "from_directions": True, "last_loss": False}
MINRES_TYPES = "fdFD" if np.lib.NumpyVersion(scipy.__version__) >= "1.18.0" else "fd"

SCIPY = [
    Driver("scipy_cg", "lanczos", watched(cg, on="M"), "split", last_step_with_M=False),
    Driver("scipy_minres", "lanczos", watched(minres, on="M"), "split", dtypes=MINRES_TYPES),
    Driver("scipy_gmres", "arnoldi", watched(gmres), "left", **ONE_PASS),
    Driver("scipy_lgmres", "arnoldi", watched(lgmres), "left", **ONE_PASS),
    Driver("scipy_gcrotmk", "arnoldi", watched(gcrotmk, on="M"), "right", **ONE_PASS),
    Driver("scipy_lsqr", "golub-kahan", watched(lsqr, half_steps=True)),
    Driver("scipy_lsmr", "golub-kahan", watched(lsmr, half_steps=True)),
    # ARPACK starts from A times v0. For complex data eigsh calls eigs.
    Driver("scipy_eigsh", "lanczos", watched(partial(arpack, "eigsh"), skip=1), dtypes="fd", **ARPACK),
    Driver("scipy_eigs", "arnoldi", watched(partial(arpack, "eigs"), skip=1), **ARPACK),
    Driver("scipy_funm_hermitian", "lanczos", watched(partial(funm, "hermitian"))),
    Driver("scipy_funm_general", "arnoldi", watched(partial(funm, "general")), **ONE_PASS),
    Driver(
        "scipy_svds_arpack", "golub-kahan", watched(svds_arpack, skip=2, every=2), squared=True, dtypes="fd", **ARPACK
    ),
    Driver("scipy_svds_propack", "golub-kahan", propack, last_loss=False, keeps_orthogonality=True),
]


def through_solver(driver):
    only = "real-short", "outlier-long", "lost_basis-short", "skew_opaque-short"
    return replace(driver, name=f"{driver.name}_by_solver", run=partial(driver.run, by_solver=True), only=only)


DRIVERS = [
    Driver("observe_columns", "arnoldi", shown_arnoldi(show_columns), **SHOWN_ALL),
    Driver("observe_list", "arnoldi", shown_arnoldi(show_list), **SHOWN_ALL),
    Driver("observe_all_of_lanczos", "lanczos", shown_lanczos(show_columns), whole_basis=True, **SHOWN_ALL),
    Driver("observe_window", "lanczos", shown_lanczos(partial(show_columns, window=2)), **SHOWN_ALL),
    Driver("observe_pair", "lanczos", shown_lanczos(show_pair), **SHOWN),
    Driver("orthogonalizer", "arnoldi", own_loop("arnoldi", decorated), **SHOWN_ALL | {"last_loss": True}),
    Driver("observe_lanczos", "lanczos", shown_lanczos(show_scalars), estimator="recurrence", sees_symmetry=False),
    Driver("observe_arnoldi", "arnoldi", shown_arnoldi(show_hessenberg), estimator="none"),
    Driver("operator_lanczos", "lanczos", own_loop("lanczos", operator_lanczos), **SHOWN),
    Driver("operator_arnoldi", "arnoldi", own_loop("arnoldi", operator_arnoldi), "left", **SHOWN_ALL),
    Driver("operator_cg", "lanczos", own_loop(None, operator_cg), "split", **DIRECTIONS),
    Driver("torch_observe_rows", "arnoldi", shown_arnoldi(show_tensor_rows, on_torch=True), **SHOWN_ALL),
    Driver("torch_observe_pair", "lanczos", shown_lanczos(show_pair, on_torch=True), **SHOWN),
    Driver("torch_operator", "lanczos", own_loop("lanczos", partial(operator_lanczos, on_torch=True)), **SHOWN),
    Driver("device_observe", "arnoldi", shown_arnoldi(show_on_device), **SHOWN_ALL),
    Driver("device_observe_pair", "lanczos", shown_lanczos(partial(show_on_device, window=2)), **SHOWN),
    Driver("callback_cg", "lanczos", called_back(cg, "cg", on="M"), **CALLBACK),
    Driver("callback_minres", "lanczos", called_back(minres, "minres", on="M"), dtypes=MINRES_TYPES, **CALLBACK),
    Driver("callback_gmres", "arnoldi", called_back(gmres, "gmres", on="A"), "left", **SHOWN_ALL),
    *SCIPY,
    *map(through_solver, SCIPY),
    Driver("pyamg_cg", "lanczos", watched(partial(pyamg, "cg"), on="M"), "split", refreshes_residual=True),
    Driver("pyamg_gmres_mgs", "arnoldi", watched(partial(pyamg, "gmres", orthog="mgs")), "left", **ONE_PASS),
    Driver("pyamg_gmres_householder", "arnoldi", watched(partial(pyamg, "gmres")), "left", **REFLECTED),
    Driver("pyamg_fgmres", "arnoldi", watched(partial(pyamg, "fgmres"), on="M"), "right", **REFLECTED),
    Driver("pymor_arnoldi", "arnoldi", pymor_arnoldi, estimator="exact", keeps_orthogonality=True),
    Driver(
        "pymor_gram_schmidt",
        "arnoldi",
        partial(pymor_gram_schmidt, reiterate=True),
        estimator="exact",
        keeps_orthogonality=True,
    ),
    Driver("pymor_eigs", "arnoldi", watched(pymor_eigs), estimator="exact", keeps_orthogonality=True),
    Driver("pymor_one_pass", "arnoldi", partial(pymor_gram_schmidt, reiterate=False), estimator="exact", **ONE_PASS),
    Driver("tenpy_ground_state", "lanczos", watched(partial(tenpy, "LanczosGroundState")), dtypes="dD", inexact=True),
    Driver("tenpy_evolution", "lanczos", watched(partial(tenpy, "LanczosEvolution")), dtypes="dD", inexact=True),
    Driver("tenpy_arnoldi_evolution", "arnoldi", watched(partial(tenpy, "ArnoldiEvolution")), dtypes="dD", **ONE_PASS),
    Driver("tenpy_arnoldi", "arnoldi", watched(partial(tenpy, "Arnoldi")), dtypes="dD", **ONE_PASS),
    Driver("linear_operator_cg", "lanczos", watched(linear_cg, on="M"), "split", dtypes="fd", inexact=True),
    Driver(
        "linear_operator_lanczos",
        "lanczos",
        watched(lanczos_tridiag),
        estimator="exact",
        dtypes="fd",
        keeps_orthogonality=True,
        inexact=True,
    ),
]
