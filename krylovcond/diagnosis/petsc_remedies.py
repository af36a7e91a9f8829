"""What to change, in the options of PETSc and SLEPc."""

import re

from ..records import Record

_PRECONDITION = "Choose a better preconditioner with -pc_type"
_REFINE = "Orthogonalize twice with -ksp_gmres_cgs_refinement_type refine_always"
_RANDOM_START = "Drop setInitialSpace, or pass it a random vector"

# For each cause: the remedy by the way the solver orthogonalizes, by solver, or by class.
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
        "one-pass gmres": f"{_REFINE}.",
        "ksp.cg": f"The loss delays convergence. {_PRECONDITION}, or raise -ksp_max_it.",
        "ksp": f"The residual is near what rounding allows. Loosen -ksp_rtol. {_PRECONDITION}.",
        "short recurrence": "Use -eps_lanczos_reorthog full, or -eps_type krylovschur.",
        "one-pass eps": "Orthogonalize twice with -bv_orthog_refine ifneeded.",
        "eps": "Check that B is positive definite and not nearly singular, or use -eps_gen_non_hermitian.",
    },
    "unexplained_loss": {
        "one-pass gmres": f"{_REFINE}.",
        "ksp.cg": "Check that the preconditioner is linear and the same at every call. If it holds an inner "
        "iteration, use -ksp_type fcg or -ksp_type fgmres.",
        "ksp": f"Scale the problem so that no norm overflows or underflows. {_PRECONDITION}.",
        "short recurrence": "Tighten -st_ksp_rtol if the ST iterates, or use -eps_type krylovschur.",
        "one-pass eps": "Orthogonalize twice with -bv_orthog_refine ifneeded.",
        "eps": "Check that B is Hermitian and positive definite, or use -eps_gen_non_hermitian.",
    },
    "ghosts": {
        "one-pass eps": "Orthogonalize twice with -bv_orthog_refine ifneeded, so that no copies form.",
        "eps": "Use -eps_lanczos_reorthog full, or -eps_type krylovschur, so that no copies form.",
    },
    "not_hermitian": {
        "ksp": "Use -ksp_type gmres, or make both the matrix and the preconditioner Hermitian. A preconditioner "
        "that holds an inner iteration needs -ksp_type fgmres.",
        "eps": "Use -eps_non_hermitian, or with a B -eps_gen_non_hermitian. If the problem is meant to be "
        "Hermitian, symmetrize its matrices, and tighten -st_ksp_rtol if the ST iterates.",
    },
    "indefinite_operator": {"ksp": "Use -ksp_type minres, which needs only a Hermitian matrix."},
    "indefinite_inner": {
        "ksp": "Use a positive definite preconditioner (for icc, -pc_factor_shift_type positive_definite), or "
        "-ksp_type gmres.",
        "eps": "B must be positive definite. Otherwise use -eps_gen_non_hermitian or -eps_gen_indefinite.",
    },
    "stagnation": {
        "ksp.cg": f"{_PRECONDITION}, and check that the system has a solution.",
        "ksp": f"Raise -ksp_gmres_restart. {_PRECONDITION}.",
        "eps": "Raise -eps_ncv or -eps_max_it, or loosen -eps_tol. For the smallest or interior eigenvalues, use "
        "-st_type sinvert with -eps_target.",
    },
    "false_convergence": {
        "preconditioned norm": "PETSc tested a preconditioned residual. Test the real one with -ksp_norm_type "
        f"unpreconditioned. {_PRECONDITION}.",
        "ksp": "Rounding, or a preconditioner that changes, keeps the true residual above the tolerance. Loosen "
        "-ksp_rtol, or use -ksp_type fgmres if the preconditioner holds an inner iteration.",
    },
    "non_finite": {
        "ksp": "Check the matrix and the right-hand side for NaN and Inf. If a factorization met a zero pivot, "
        "which -ksp_converged_reason shows, use -pc_factor_shift_type nonzero or another -pc_type.",
        "eps": "Check the matrices and the initial space for NaN and Inf, and that -eps_target is not an eigenvalue.",
    },
}


def petsc_remedy(cause: str, record: Record) -> str | None:
    """None where the run is not PETSc's, or the general remedy serves."""
    entry = record.entry
    if entry.library != "petsc":
        return None
    choices = _REMEDIES.get(cause, {})
    text = next((choices[key] for key in (*_habits(record), entry.name, entry.family) if key in choices), None)
    if text is None:
        return None
    if record.settings.gram_schmidt == "modified":
        # Only the classical variant refines.
        text = text.replace(_REFINE, f"{_REFINE} in place of -ksp_gmres_modifiedgramschmidt")
    prefix = record.settings.prefix or ""
    return re.sub(r"(?<= -)(?=(ksp|pc|eps|st|bv)_)", lambda _: prefix, text)


def _habits(record: Record) -> list[str]:
    settings = record.settings
    habits = {
        "one-pass gmres": settings.refinement == "refine_never" or settings.gram_schmidt == "modified",
        "short recurrence": settings.reorthog not in (None, "full"),
        "one-pass eps": settings.refinement == "never" and settings.reorthog in (None, "full"),
        "preconditioned norm": settings.norm in ("preconditioned", "natural") and settings.pc != "none",
    }
    return [name for name, holds in habits.items() if holds]
