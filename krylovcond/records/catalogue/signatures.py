"""The solvers of JAX, PyLops, PySCF and PyTorch."""

from functools import partial

from .solver import Solver, Stopping

_linear = partial(Solver, purpose="linear", stopping=Stopping.UPDATED_RESIDUAL, tolerance="tol")
_jax = partial(_linear, library="jax", family="jax", limit="maxiter", no_status=True)
_pylops = partial(_linear, library="pylops", family="pylops", limit="niter", short_limit=True)
_least_squares = partial(
    _pylops, method="golub-kahan", stopping=Stopping.LEAST_SQUARES, adjoint=True, least_squares=True
)
_pyscf = partial(
    Solver,
    method="davidson",
    purpose="eigen",
    stopping=Stopping.RITZ_RESIDUAL,
    library="pyscf",
    family="pyscf",
    tolerance="tol_residual",
    limit="max_cycle",
)

SOLVERS = (
    _jax("jax.cg", "lanczos", hermitian=True, general="gmres"),
    _jax("jax.gmres", "arnoldi", stopping=Stopping.TRUE_RESIDUAL, restart="restart"),
    _jax("jax.bicgstab"),
    _pylops("pylops.cg", "lanczos", hermitian=True, general="lsqr"),
    _least_squares("pylops.cgls"),
    _least_squares("pylops.lsqr", tolerance="atol"),
    *(_pyscf(f"pyscf.{name}") for name in ("davidson1", "tdscf.eigh", "tdscf.real_eig", "tdscf.eig")),
    Solver(
        "torch.lobpcg",
        "lobpcg",
        "eigen",
        Stopping.ABSOLUTE_RESIDUAL,
        "torch",
        tolerance="tol",
        limit="niter",
        hermitian=True,
    ),
)
