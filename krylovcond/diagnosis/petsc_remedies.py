"""What to change, in the options of PETSc and SLEPc."""

import re

from ..records import Record, Retry
from .petsc_retries import habits, options_to_try, type_of
from .verdict import Advice

_PRECONDITION = "Choose a better preconditioner with -pc_type"
_REFINE = "Orthogonalize twice with -ksp_gmres_cgs_refinement_type refine_always"
_RANDOM_START = "Drop setInitialSpace, or pass it a random vector"

# For each cause: the remedy by the way the solver orthogonalizes, by solver, or by class. It follows the
# options to try next, where there are some.
_REMEDIES: dict[str, dict[str, str]] = {
    "small_angle": {
        "one-pass gmres": f"{_REFINE}, and check that the matrix is not singular.",
        "ksp": f"{_PRECONDITION}, and check that the matrix is not singular.",
        "eps": f"{_RANDOM_START}. If the matrix holds a large multiple of the identity, or -st_shift adds one, "
        "take it out.",
    },
    "far_pole": {"eps": "Move -eps_target next to the eigenvalues that you want."},
    "near_pole": {"eps": "If the eigenvalues far from it need every digit, move -eps_target off the eigenvalue."},
    "breakdown": {
        "one-pass gmres": f"{_REFINE}. If that does not help, the matrix or the preconditioner is singular: declare "
        "the null space with setNullSpace and setTransposeNullSpace.",
        "ksp": "The matrix or the preconditioner is singular, or -ksp_rtol is below rounding. Declare a null "
        "space with setNullSpace and setTransposeNullSpace, use -ksp_type lsqr, or ask for less.",
        "eps": f"{_RANDOM_START}, and lower -eps_nev and -eps_ncv to the number of distinct eigenvalues. For all "
        "copies of a multiple eigenvalue, use -eps_type subspace or -eps_type lobpcg.",
    },
    "null_start": {
        "eps": f"{_RANDOM_START}. For eigenvalues near zero, use -st_type sinvert with a small negative -eps_target."
    },
    "ill_conditioned_basis": {
        "one-pass gmres": f"{_REFINE}, or lower -ksp_gmres_restart.",
        "ksp": "Lower -ksp_gmres_restart, or loosen -ksp_rtol.",
        "eps": "Orthogonalize twice with -bv_orthog_refine ifneeded.",
    },
    "lost": {
        "one-pass gmres": "One pass of Gram-Schmidt is not enough here; -ksp_gmres_cgs_refinement_type adds a second.",
        "ksp.cg": f"The loss delays convergence. {_PRECONDITION}, or raise -ksp_max_it.",
        "ksp": f"The residual is near what rounding allows. Loosen -ksp_rtol. {_PRECONDITION}.",
        "short recurrence": "-eps_type krylovschur also keeps its basis orthogonal.",
        "one-pass eps": "With -bv_orthog_refine never, no vector is orthogonalized a second time.",
        "eps": "Check that B is positive definite and not nearly singular, or use -eps_gen_non_hermitian.",
    },
    "unexplained_loss": {
        "one-pass gmres": "One pass of Gram-Schmidt is not enough here; -ksp_gmres_cgs_refinement_type adds a second.",
        "ksp.cg": "Check that the preconditioner is linear and the same at every call. If it holds an inner "
        "iteration, use -ksp_type fcg or -ksp_type fgmres.",
        "ksp": f"Scale the problem so that no norm overflows or underflows. {_PRECONDITION}.",
        "short recurrence": "Tighten -st_ksp_rtol if the ST iterates.",
        "one-pass eps": "With -bv_orthog_refine never, no vector is orthogonalized a second time.",
        "eps": "Check that B is Hermitian and positive definite, or use -eps_gen_non_hermitian.",
    },
    "ghosts": {"eps": "No copies form while the basis stays orthogonal, as by default in -eps_type krylovschur."},
    "not_hermitian": {
        "ksp": "GMRES needs no symmetry; this method needs it of both the matrix and the preconditioner. One that "
        "holds an inner iteration needs -ksp_type fgmres.",
        "eps": "If the problem is meant to be Hermitian, symmetrize its matrices, and tighten -st_ksp_rtol if the "
        "ST iterates.",
    },
    "mass_not_hermitian": {"eps": "With -eps_gen_hermitian, B must be Hermitian too."},
    "indefinite_operator": {"ksp": "-ksp_type minres needs only a Hermitian matrix, and gmres not even that."},
    "indefinite_inner": {
        "ksp": "Or make the preconditioner positive definite: for icc, -pc_factor_shift_type positive_definite.",
        "eps": "B must be positive definite here. -eps_gen_indefinite keeps the symmetry without that.",
    },
    "inconsistent": {
        "ksp": "Every product must apply one fixed, linear operator. Only the preconditioner may vary, and only "
        "with -ksp_type fgmres or fcg.",
        "eps": "Make every product apply one fixed, linear operator, and tighten -st_ksp_rtol or any other inner "
        "iteration. No other solver can make up for it.",
    },
    "singular": {
        "ksp": "-ksp_type lsqr gives the least squares solution. If the null space is known, declare it with "
        "setNullSpace and setTransposeNullSpace, and PETSc takes that part out of b. Otherwise look for a missing "
        "boundary condition."
    },
    "preconditioner_like_matrix": {
        "ksp": "-pc_type mat, and a shell's apply, must multiply by an inverse. To have PETSc invert a matrix, "
        "pass it to setOperators as the second."
    },
    "bad_preconditioner": {"ksp": "For an incomplete factorization, raise -pc_factor_levels."},
    "out_of_iterations": {
        "ksp": "A better preconditioner saves the most: try -pc_type gamg for an elliptic problem.",
        "eps": "A wider basis (-eps_ncv) separates close values in fewer steps.",
    },
    "stagnation": {
        "ksp": f"{_PRECONDITION}, and check that the system has a solution.",
        "eps": "A wider basis (-eps_ncv) separates close values. For the smallest or interior ones, use "
        "-st_type sinvert with -eps_target.",
    },
    "solver_breakdown": {
        "ksp": f"A long, reorthogonalized GMRES neither breaks down nor diverges in this way. {_PRECONDITION}.",
        "eps": "A wider basis (-eps_ncv) gives the restart more room.",
    },
    "diverged": {"ksp": "-ksp_type gmres never lets the residual grow."},
    "below_rounding": {"ksp": "-ksp_rtol must ask for no more than the precision allows."},
    "false_convergence": {
        "preconditioned norm": f"PETSc tested a preconditioned residual. {_PRECONDITION}.",
        "ksp": "The updated residual has drifted from the true one. If the preconditioner holds an inner "
        "iteration, use -ksp_type fgmres.",
    },
    "direct_solve": {
        "ksp": "The matrix is singular or nearly so, or its factorization needs pivoting. Look for a missing boundary "
        "condition. PETSc's own LU does not pivot, and -pc_factor_mat_solver_type mumps does."
    },
    "loose_tolerance": {"eps": "Make the test relative to each eigenvalue with -eps_conv_rel, or lower -eps_tol."},
    "wrong_pair": {
        "eps": "Any inner solve must be more exact than -eps_tol. -eps_true_residual makes the solver test the "
        "residual of the problem itself."
    },
    "missed": {"eps": "A tight -eps_tol and a wide basis give it time to appear."},
    "missed_copy": {
        "eps": "In a Krylov space copies appear only through rounding. A block method, such as -eps_type subspace "
        "or lobpcg, finds them all."
    },
    "missed_by_start": {"eps": "Better still, drop setInitialSpace: a random start has a part along every vector."},
    "oblique_vectors": {
        "eps": "Orthonormalize the returned vectors before you use them as a basis, or use -eps_type krylovschur."
    },
    "sensitive": {
        "eps": "Do not trust these values. If a diagonal scaling makes the matrix nearly symmetric, solve the scaled "
        "problem; -eps_balance twoside looks for one. Otherwise its pseudospectrum says more than its spectrum."
    },
    "non_finite": {
        "ksp": "Check the matrix and the right-hand side for NaN and Inf. If a factorization met a zero pivot, "
        "which -ksp_converged_reason shows, use -pc_factor_shift_type nonzero or another -pc_type.",
        "eps": "Check the matrices and the initial space for NaN and Inf, and that -eps_target is not an eigenvalue.",
    },
}


def petsc_remedy(cause: str, record: Record) -> Advice | None:
    """None where the run is not PETSc's, or the general remedy serves."""
    entry, prefix = record.entry, record.call.prefix or ""
    if entry.library != "petsc":
        return None
    choices = _REMEDIES.get(cause, {})
    text = next((choices[key] for key in (*habits(record), entry.name, entry.family) if key in choices), None)
    if text is None:
        return None
    if record.call.gram_schmidt == "modified":
        # Only the classical variant refines.
        text = text.replace(_REFINE, f"{_REFINE} in place of -ksp_gmres_modifiedgramschmidt")
    text = re.sub(r"(?<![\w-])-(?=(ksp|pc|eps|st|bv)_)", lambda _: f"-{prefix}", text)
    if not (options := options_to_try(cause, record)):
        return Advice(text)
    kind = options.get(f"{entry.family}_type", type_of(record))
    retry = Retry(kind, {prefix + name: value for name, value in options.items()})
    words = " ".join(f"-{name}" if value is True else f"-{name} {value}" for name, value in retry.options.items())
    return Advice(f"Run with {words}. {text}", retry)
