"""What to change in PyAMG, pyMOR, TeNPy and linear_operator, where the general remedy does not fit."""

_LONGER_EVOLUTION = "Raise N_max, or take a shorter time step."
_JITTER = "Make the operator symmetric positive definite, as by adding jitter."
_MORE_GMRES = "Raise maxiter: by default it is 40 steps, or one cycle with restart."
_REITERATE = "Pass reiterate=True, and make the first offset vectors orthonormal in product."

# For each cause: the remedy by solver or by family.
LIBRARY_REMEDIES: dict[str, dict[str, str]] = {
    "out_of_iterations": {"evolution": _LONGER_EVOLUTION, "pyamg.gmres": _MORE_GMRES, "pyamg.fgmres": _MORE_GMRES},
    "stagnation": {"evolution": _LONGER_EVOLUTION},
    "not_hermitian": {
        "evolution": "Use ArnoldiEvolution; in TDVP, set hermitian=False in lanczos_params.",
        "linear_operator.linear_cg": _JITTER,
    },
    "indefinite_operator": {"pyamg.cg": "Use gmres.", "linear_operator.linear_cg": _JITTER},
    "false_convergence": {
        "pyamg.gmres": "gmres applies tol to M r; fgmres tests the true residual.",
        "linear_operator.linear_cg": "Use float64, add jitter, or pass a preconditioner.",
    },
    "solver_breakdown": {"linear_operator.linear_cg": "Lower eps, or loosen tolerance."},
    "lost": {"pymor.gram_schmidt": _REITERATE},
    "unexplained_loss": {"pymor.gram_schmidt": _REITERATE},
}
