"""The Krylov code of PyAMG, pyMOR, TeNPy and linear_operator."""

from functools import partial

from .solver import Solver, Stopping

_pyamg = partial(Solver, purpose="linear", library="pyamg", tolerance="tol", limit="maxiter")
# Routines that only build a basis reorthogonalize it, and drop or stop at a vector that adds nothing. So they are
# judged as an eigensolver's basis is: by the loss that remains, and not by the angles on the way.
_pymor = partial(Solver, purpose="eigen", library="pymor")
_tenpy = partial(Solver, library="tenpy", tolerance="P_tol", limit="N_max")
_tenpy_eigen = partial(_tenpy, purpose="eigen", stopping=Stopping.RITZ_RESIDUAL, restart="N_max")
_tenpy_evolution = partial(_tenpy, purpose="linear", stopping=Stopping.UPDATE, family="evolution")
_linear_operator = partial(Solver, method="lanczos", library="linear_operator", limit="max_iter", hermitian=True)

SOLVERS = (
    _pyamg("pyamg.cg", "lanczos", stopping=Stopping.UPDATED_RESIDUAL, family="cg", hermitian=True, general="gmres"),
    _pyamg("pyamg.gmres", "arnoldi", stopping=Stopping.TRUE_RESIDUAL, restart="restart"),
    _pyamg("pyamg.fgmres", "arnoldi", stopping=Stopping.TRUE_RESIDUAL, restart="restart"),
    _pymor("pymor.gram_schmidt", "gram-schmidt"),
    _pymor("pymor.arnoldi", "arnoldi"),
    _pymor(
        "pymor.eigs",
        "arnoldi",
        stopping=Stopping.RITZ_RESIDUAL,
        restart="l",
        tolerance="tol",
        limit="maxiter",
        shift="sigma",
    ),
    _tenpy_eigen("tenpy.LanczosGroundState", "lanczos", hermitian=True, general="Arnoldi"),
    _tenpy_eigen("tenpy.Arnoldi", "arnoldi"),
    _tenpy_evolution("tenpy.LanczosEvolution", "lanczos", hermitian=True, general="ArnoldiEvolution"),
    _tenpy_evolution("tenpy.ArnoldiEvolution", "arnoldi"),
    _linear_operator(
        "linear_operator.linear_cg", purpose="linear", stopping=Stopping.UPDATED_RESIDUAL, tolerance="tolerance"
    ),
    _linear_operator("linear_operator.lanczos_tridiag", purpose="eigen"),
)
