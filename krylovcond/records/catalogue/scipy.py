"""The solvers of scipy.sparse.linalg."""

from functools import partial

from .solver import Solver, Stopping

# minres conjugates only from SciPy 1.18 on.
_linear = partial(Solver, purpose="linear", library="scipy", tolerance="rtol", limit="maxiter", real_minres=True)
_eigen = partial(
    Solver,
    purpose="eigen",
    library="scipy",
    tolerance="tol",
    limit="maxiter",
    takes_zero_tolerance=True,
    ample_limit=True,
)
_restarted = partial(_linear, method="arnoldi", stopping=Stopping.TRUE_RESIDUAL)
_symmetric = partial(_linear, method="lanczos", family="cg", hermitian=True, general="gmres")
_least_squares = partial(
    _linear,
    method="golub-kahan",
    stopping=Stopping.LEAST_SQUARES,
    family="lsqr",
    tolerance="atol",
    adjoint=True,
    least_squares=True,
)
_arpack = partial(
    _eigen,
    method="arnoldi",  # until a run shows the symmetric code
    stopping=Stopping.RITZ_RESIDUAL,
    family="arpack",
    restart="ncv",
    shift="sigma",
    start="v0",
    reports_singular_shift=True,
    products_show="the first cycle",
)

SOLVERS = (
    _arpack("eigsh", hermitian=True, general="eigs"),
    _arpack("eigs"),
    _eigen(
        "svds", "arnoldi", stopping=Stopping.RITZ_RESIDUAL, restart="ncv", adjoint=True, start="v0", engine="arpack"
    ),
    _eigen("lobpcg", "lobpcg", stopping=Stopping.ABSOLUTE_RESIDUAL, hermitian=True, general="eigs"),
    _symmetric("cg", stopping=Stopping.UPDATED_RESIDUAL, indefinite="minres", products_show="every step"),
    _symmetric("minres", stopping=Stopping.BACKWARD_ERROR, shift="shift", products_show="every step"),
    _restarted("gmres", restart="restart", products_show="every step"),
    _restarted("lgmres", restart="inner_m", augments=True),
    _restarted("gcrotmk", restart="m", augments=True),
    _least_squares("lsqr", limit="iter_lim"),
    _least_squares("lsmr"),
    _linear(
        "funm_multiply_krylov", "arnoldi", stopping=Stopping.UPDATE, restart="restart_every_m", limit="max_restarts"
    ),
    *(
        _linear(name, stopping=Stopping.UPDATED_RESIDUAL, family="bicg")
        for name in ("bicg", "bicgstab", "cgs", "qmr", "tfqmr")
    ),
)
