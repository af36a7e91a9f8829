"""The public checks of an answer, whose runs have no steps."""

from functools import partial

from .solver import Solver, Stopping

_check = partial(Solver, purpose="linear", checks_only=True)

SOLVERS = (
    _check("check_solution", stopping=Stopping.TRUE_RESIDUAL),
    _check("check_least_squares", stopping=Stopping.LEAST_SQUARES, adjoint=True, least_squares=True),
    _check("check_eigenpairs", purpose="eigen", stopping=Stopping.RITZ_RESIDUAL),
)
