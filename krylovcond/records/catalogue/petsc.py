"""PETSc's KSP types and SLEPc's EPS types. The entries "ksp" and "eps" serve the types that have none."""

from functools import partial

from .solver import Solver, Stopping

_ksp = partial(
    Solver,
    purpose="linear",
    stopping=Stopping.UPDATED_RESIDUAL,
    library="petsc",
    builds_inverses=True,
    distributed=True,
    family="ksp",
    tolerance="ksp_rtol",
    limit="ksp_max_it",
    failed_factorization="DIVERGED_PC",
)
_eps = partial(
    Solver,
    method="arnoldi",  # until the set-up shows the type of the projected problem
    purpose="eigen",
    stopping=Stopping.RITZ_RESIDUAL,
    library="petsc",
    builds_inverses=True,
    distributed=True,
    family="eps",
    restart="eps_ncv",
    tolerance="eps_tol",
    limit="eps_max_it",
    shift="eps_target",
    unpivoted=("lu", "redundant", None),
    has_block_methods=True,
)

SOLVERS = (
    _ksp("ksp"),
    _ksp("ksp.cg", "lanczos", hermitian=True, general="gmres", indefinite="minres", tests_either_residual=True),
    _ksp("ksp.gmres", "arnoldi", restart="ksp_gmres_restart"),
    _ksp("ksp.fgmres", "arnoldi", restart="ksp_gmres_restart", flexible=True),
    *(_ksp(f"ksp.{name}", flexible=True) for name in ("fcg", "gcr")),
    *(_ksp(f"ksp.{name}", least_squares=True) for name in ("lsqr", "cgls")),
    *(
        _ksp(f"ksp.{name}", hermitian=True, general="gmres")
        for name in ("minres", "symmlq", "cr", "pipecr", "pipecg", "pipecgrr", "pipeprcg", "pipecg2", "groppcg")
    ),
    _eps("eps", general="krylovschur"),
    *(_eps(f"eps.{name}") for name in ("krylovschur", "arnoldi")),
)
