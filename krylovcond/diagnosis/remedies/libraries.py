"""What to change in PyAMG, pyMOR, TeNPy and linear_operator, where the general hint does not fit."""

from .actions import Hints

_LONGER_EVOLUTION = "Raise N_max, or take a shorter time step."
_TO_GMRES = "Use gmres, and raise its maxiter from the default of 40 steps."
_MORE_GMRES = "Raise maxiter: by default it is 40 steps, or one cycle with restart."
_REITERATE = (
    "Pass reiterate=True with the default reiteration_threshold, and make the first offset vectors orthonormal in "
    "product."
)

HINTS: Hints = {
    "linear_operator.linear_cg": {
        "not_hermitian": "Make the operator symmetric, as (A + A.mT) / 2 is. Jitter does not help.",
        "indefinite_operator": "Add jitter to the diagonal, more than the size of the most negative eigenvalue.",
        "false_convergence": "Use float64, or add jitter: a preconditioner does not lower the residual that rounding "
        "leaves.",
        "solver_breakdown": "Pass eps=1e-30 and a stop_updating_after below tolerance, or loosen tolerance.",
    },
    "pyamg.cg": {"not_hermitian": _TO_GMRES, "indefinite_operator": _TO_GMRES},
    "pyamg.fgmres": {"out_of_iterations": _MORE_GMRES},
    "pyamg.gmres": {
        "out_of_iterations": _MORE_GMRES,
        "false_convergence": "gmres applies tol to M r. Use fgmres, which tests the true residual; if that stalls, M "
        "is nearly singular and needs replacing.",
    },
    "pymor.eigs": {
        "wrong_pair": "Pass a random b, or none: from a b that all but misses an eigenvector, the restarts go wrong."
    },
    "pymor.gram_schmidt": {"lost": _REITERATE, "unexplained_loss": _REITERATE},
    "tenpy.Arnoldi": {
        "wrong_pair": "Raise N_min, and N_max with it: only the first eigenvalue is tested for convergence."
    },
    "evolution": {
        "out_of_iterations": _LONGER_EVOLUTION,
        "stagnation": _LONGER_EVOLUTION,
        "not_hermitian": "Use ArnoldiEvolution; in TDVP, set hermitian=False in lanczos_params.",
    },
}
