"""What to change in PyAMG, pyMOR, TeNPy and linear_operator, where the general hint does not fit."""

_LONGER_EVOLUTION = "Raise N_max, or take a shorter time step."
_TO_GMRES = "Use gmres, and raise its maxiter from the default of 40 steps."
_MORE_GMRES = "Raise maxiter: by default it is 40 steps, or one cycle with restart."
_REITERATE = (
    "Pass reiterate=True with the default reiteration_threshold, and make the first offset vectors orthonormal in "
    "product."
)

# For each cause: the hint by solver or by family.
LIBRARY_HINTS: dict[str, dict[str, str]] = {
    "out_of_iterations": {"evolution": _LONGER_EVOLUTION, "pyamg.gmres": _MORE_GMRES, "pyamg.fgmres": _MORE_GMRES},
    "stagnation": {"evolution": _LONGER_EVOLUTION},
    "not_hermitian": {
        "evolution": "Use ArnoldiEvolution; in TDVP, set hermitian=False in lanczos_params.",
        "pyamg.cg": _TO_GMRES,
        "linear_operator.linear_cg": "Make the operator symmetric, as (A + A.mT) / 2 is. Jitter does not help.",
    },
    "indefinite_operator": {
        "pyamg.cg": _TO_GMRES,
        "linear_operator.linear_cg": "Add jitter to the diagonal, more than the size of the most negative eigenvalue.",
    },
    "false_convergence": {
        "pyamg.gmres": "gmres applies tol to M r. Use fgmres, which tests the true residual; if that stalls, M is "
        "nearly singular and needs replacing.",
        "linear_operator.linear_cg": (
            "Use float64, or add jitter: a preconditioner does not lower the residual that rounding leaves."
        ),
    },
    "wrong_pair": {
        "pymor.eigs": "Pass a random b, or none: from a b that all but misses an eigenvector, the restarts go wrong.",
        "tenpy.Arnoldi": "Raise N_min, and N_max with it: only the first eigenvalue is tested for convergence.",
    },
    "solver_breakdown": {
        "linear_operator.linear_cg": "Pass eps=1e-30 and a stop_updating_after below tolerance, or loosen tolerance."
    },
    "lost": {"pymor.gram_schmidt": _REITERATE},
    "unexplained_loss": {"pymor.gram_schmidt": _REITERATE},
}
