"""What to change in the libraries other than SciPy and PETSc, where the general hint does not fit."""

from .actions import Hints

_LONGER_EVOLUTION = "Raise N_max, or take a shorter time step."
_TO_GMRES = "Use gmres, and raise its maxiter from the default of 40 steps."
_MORE_GMRES = "Raise maxiter: by default it is 40 steps, or one cycle with restart."
_REITERATE = (
    "Pass reiterate=True with the default reiteration_threshold, and make the first offset vectors orthonormal in "
    "product."
)
_MORE_ROOTS = (
    "Ask for twice as many roots or more (nstates, nroots), keep the lowest, and check again. Or add a small random "
    "vector to each vector of the initial guess, with symmetry off. If you want only the guess's symmetry, say so with "
    "wfnsym."
)
_MORE_CYCLES = "Raise max_cycle, or ask for a few more roots, up to a gap."
_JAX_PRECISION = 'For float64, call jax.config.update("jax_enable_x64", True) first.'
_ABSOLUTE = "Pass tol=0 and a relative tolerance as rtol: tol bounds a squared norm, whatever the size of y."
_SCALED_TOLERANCE = "Pass a far smaller tol, in float64 if need be: it is relative to the norm of A, not to the values."

HINTS: Hints = {
    "jax": {
        "out_of_iterations": f"Raise maxiter, or pass a preconditioner M. {_JAX_PRECISION}",
        "below_rounding": f"Loosen tol to a few times the residual that was reached. {_JAX_PRECISION}",
        "singular": "If the system is meant to have a solution, take the part along the null vector out of b, or add "
        "a multiple of the identity to A.",
    },
    "pylops": {
        "out_of_iterations": "Raise niter from its default of 10, unless stopping early is your regularization.",
        "stagnation": "Raise niter, and check that the system has a solution.",
    },
    "pylops.cg": {"loose_absolute": _ABSOLUTE, "not_hermitian": "Use lsqr, which needs no symmetry."},
    "pylops.cgls": {
        "loose_least_squares": "Pass tol=0, and let niter end the solve: tol bounds the squared norm of Op.H @ r, "
        "whatever the sizes of Op and y.",
        "not_hermitian": "Correct _rmatvec until pylops.utils.dottest passes.",
    },
    "pylops.lsqr": {"not_hermitian": "Correct _rmatvec until pylops.utils.dottest passes."},
    "pyscf": {
        **dict.fromkeys(("missed", "missed_by_start"), _MORE_ROOTS),
        **dict.fromkeys(("out_of_iterations", "stagnation"), _MORE_CYCLES),
        "solver_breakdown": "Ask for a residual above the square root of lindep. A lower lindep gets further in "
        "davidson1, but lets noise into the basis of tdscf.",
        "wrong_pair": "Check that aop is linear and Hermitian.",
    },
    "torch.lobpcg": {
        **dict.fromkeys(("loose_tolerance", "missed"), _SCALED_TOLERANCE),
        **dict.fromkeys(
            ("out_of_iterations", "stagnation"), "Raise niter, or pass a wider block n or a preconditioner iK."
        ),
        "not_hermitian": "Make A symmetric, as (A + A.mT) / 2 is.",
    },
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
        "false_convergence": "Use fgmres, which tests the true residual, where gmres applies tol to M r. If that "
        "stalls, M is nearly singular and needs replacing.",
    },
    "pymor.eigs": {
        "wrong_pair": "Pass a random b, or none. The restarts go wrong if b has almost no part along an eigenvector."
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
