"""Put an action, and the hint that follows it, in the options of PETSc and SLEPc."""

import re
from typing import Any

from ...records import Record, Retry
from .. import thresholds
from .actions import Action, Change, Hints
from .common_plans import shortcuts

Options = dict[str, Any]  # by name, with no dash and no prefix

_TWO_PASSES = {"ksp_gmres_cgs_refinement_type": "refine_always"}
_TRUE_NORM = {"ksp_norm_type": "unpreconditioned"}
_SOUND_GMRES = {**_TWO_PASSES, "ksp_pc_side": "right", **_TRUE_NORM}
_OPTIONS: dict[Change, Options] = {
    Change.TEST_TRUE_RESIDUAL: _TRUE_NORM,
    Change.GMRES: {"ksp_type": "gmres", **_SOUND_GMRES},
    Change.FLEXIBLE_GMRES: {"ksp_type": "fgmres", **_SOUND_GMRES},
    Change.MINRES: {"ksp_type": "minres", "pc_type": "none", "ksp_norm_type": "preconditioned"},
    Change.LEAST_SQUARES: {"ksp_type": "lsqr", "pc_type": "none", "ksp_pc_side": "left", **_TRUE_NORM},
    Change.SHIFT_AND_INVERT: {"st_type": "sinvert", "st_ksp_type": "preonly"},
    Change.SUBSPACE_ITERATION: {"eps_type": "subspace"},
    Change.LOBPCG: {"eps_type": "lobpcg", "st_type": "precond", "st_ksp_type": "preonly", "st_pc_type": "none"},
}
_REORTHOGONALIZE = {
    "one-pass gmres": _TWO_PASSES,
    "short recurrence": {"eps_lanczos_reorthog": "full"},
    "one-pass eigensolver": {"bv_orthog_refine": "ifneeded"},
}
_INNER_PREFIXES = {"bjacobi": "sub_", "asm": "sub_", "gasm": "sub_", "redundant": "redundant_"}  # of the factors
_USERS_PRECONDITIONERS = ("python", "shell")  # no option can set these up again


def retry(action: Action, record: Record) -> Retry | None:
    """The options that carry out the action; None if there is nothing to set."""
    if action.change is Change.REORTHOGONALIZE:
        options = _REORTHOGONALIZE[shortcuts(record)[0]]
    else:
        settings = (_ksp_settings if record.purpose == "linear" else _eps_settings)(action, record)
        options = _OPTIONS.get(action.change, {}) | {name: each for name, each in settings.items() if each is not None}
    kind = options.get(f"{record.entry.family}_type", (record.solver or "").partition(".")[-1])
    prefix = record.call.prefix or ""
    return Retry(kind, {prefix + name: value for name, value in options.items()}) if options else None


def _ksp_settings(action: Action, record: Record) -> Options:
    if action.change is Change.TOLERANCE:
        return {"ksp_rtol": action.tolerance}
    if action.change is Change.ZERO_START:
        return {"ksp_initial_guess_nonzero": 0}
    call, steps = record.call, max(action.steps or 0, thresholds.PETSC_STEPS)
    settings: Options = {"ksp_gmres_restart": action.basis_size}
    if action.preconditioner:
        settings["pc_type"] = action.preconditioner
    elif action.change in (Change.GMRES, Change.FLEXIBLE_GMRES) and call.pc not in _USERS_PRECONDITIONERS:
        settings["pc_type"] = call.pc  # another KSP type may have another default
    return settings | {"ksp_max_it": steps if steps > (call.maxiter or 0) else None}


def _eps_settings(action: Action, record: Record) -> Options:
    call, width = record.call, action.basis_size
    settings: Options = {"eps_target": action.shift, "eps_ncv": width, "eps_mpd": width}
    settings["st_ksp_rtol" if action.change is Change.INNER_TOLERANCE else "eps_tol"] = action.tolerance
    if action.change is Change.ARNOLDI:
        settings["eps_gen_non_hermitian" if call.generalized else "eps_non_hermitian"] = True
        settings |= {"eps_type": record.entry.general, "st_type": "shift" if call.st == "precond" else None}
    elif action.change is Change.LOBPCG and width:
        settings |= {"eps_ncv": thresholds.LOBPCG_COLUMNS * width, "eps_mpd": thresholds.LOBPCG_PROJECTED * width}
        settings["eps_lobpcg_blocksize"] = width
    elif action.change is Change.SHIFT_AND_INVERT and call.solver in record.entry.unpivoted:
        settings["st_pc_type"] = call.solver or "lu"
    elif action.change is Change.SHIFT_AND_INVERT:
        settings |= {"st_pc_type": "lu", "st_pc_factor_mat_solver_type": call.solver}
    return settings | {"eps_max_it": action.cycles or action.steps}


def sentence(retry: Retry, record: Record) -> str:
    words = " ".join(f"-{name}" if value is True else f"-{name} {value}" for name, value in retry.options.items())
    plain = {name.removeprefix(record.call.prefix or ""): value for name, value in retry.options.items()}
    dictionary = repr(plain).replace("'", '"')
    return f"Run with {words}. As a dictionary with no prefix, such as FEniCSx takes: {dictionary}."


def hint(cause: str, record: Record) -> str | None:
    """The most specific hint, with the solver's prefix; None if the run is not PETSc's, or a general one serves."""
    keys = (*shortcuts(record), record.entry.name, record.entry.family) if record.entry.library == "petsc" else ()
    if (text := next((HINTS[key][cause] for key in keys if cause in HINTS.get(key, ())), None)) is None:
        return None
    if record.call.gram_schmidt == "modified":  # only the classical variant refines
        text = text.replace(_REFINE, f"{_REFINE} in place of -ksp_gmres_modifiedgramschmidt")
    text = text.replace("-pc_factor_", f"-{_INNER_PREFIXES.get(record.call.pc or '', '')}pc_factor_")
    return re.sub(r"(?<![\w-])-(?=(ksp|pc|eps|st|bv|sub|redundant)_)", lambda _: f"-{record.call.prefix or ''}", text)


_PRECONDITION = "Choose a better preconditioner with -pc_type"
_REFINE = "Orthogonalize twice with -ksp_gmres_cgs_refinement_type refine_always"
_RANDOM_START = "Drop setInitialSpace, or pass it a random vector"
_SECOND_PASS = "One pass of Gram-Schmidt is not enough here; -ksp_gmres_cgs_refinement_type adds a second."
_NEVER_REFINED = "With -bv_orthog_refine never, no vector is orthogonalized a second time."

# By class, by solver, or by one of the `shortcuts`.
HINTS: Hints = {
    "ksp": {
        "small_angle": f"{_PRECONDITION}, and check that the matrix is not singular.",
        "breakdown": "The matrix or the preconditioner is singular, or -ksp_rtol is below rounding. Declare a null "
        "space with setNullSpace and setTransposeNullSpace, use -ksp_type lsqr, or ask for less.",
        "ill_conditioned_basis": "Lower -ksp_gmres_restart, or loosen -ksp_rtol.",
        "lost": f"The residual is near what rounding allows. Loosen -ksp_rtol. {_PRECONDITION}.",
        "unexplained_loss": f"Scale the problem so that no norm overflows or underflows. {_PRECONDITION}.",
        "not_hermitian": "GMRES needs no symmetry; this method needs it of both the matrix and the preconditioner. One "
        "that holds an inner iteration needs -ksp_type fgmres.",
        "indefinite_operator": "-ksp_type minres needs only a Hermitian matrix, and gmres not even that.",
        "indefinite_inner": "Or make the preconditioner positive definite: for icc, -pc_factor_shift_type "
        "positive_definite.",
        "inconsistent": "Every product must apply one fixed, linear operator. Only the preconditioner may vary, and "
        "only with -ksp_type fgmres or fcg.",
        "singular": "Look for a missing boundary condition. If the null space is meant to be there, declare it with "
        "setNullSpace and setTransposeNullSpace, and PETSc takes that part out of b.",
        "preconditioner_like_matrix": "-pc_type mat, and a shell's apply, must multiply by an inverse. To have PETSc "
        "invert a matrix, pass it to setOperators as the second.",
        "bad_preconditioner": "For an incomplete factorization, raise -pc_factor_levels.",
        "out_of_iterations": "A better preconditioner saves the most: try -pc_type gamg for an elliptic problem.",
        "stagnation": f"{_PRECONDITION}, and check that the system has a solution.",
        "solver_breakdown": "A long, reorthogonalized GMRES neither breaks down nor diverges in this way. "
        f"{_PRECONDITION}.",
        "diverged": "-ksp_type gmres never lets the residual grow.",
        "below_rounding": "-ksp_rtol must ask for no more than the precision allows.",
        "false_convergence": "The updated residual has drifted from the true one. If the preconditioner holds an inner "
        "iteration, use -ksp_type fgmres.",
        "direct_solve": "The matrix is singular or nearly so, or its factorization needs pivoting. Look for a missing "
        "boundary condition. PETSc's own LU does not pivot, and -pc_factor_mat_solver_type mumps does.",
        "non_finite": "Check the matrix and the right-hand side for NaN and Inf. If a factorization met a zero pivot, "
        "which -ksp_converged_reason shows, use -pc_factor_shift_type nonzero or another -pc_type.",
    },
    "ksp.cg": {
        "lost": f"The loss delays convergence. {_PRECONDITION}, or raise -ksp_max_it.",
        "unexplained_loss": "Check that the preconditioner is linear and the same at every call. If it holds an inner "
        "iteration, use -ksp_type fcg or -ksp_type fgmres.",
    },
    "eps": {
        "small_angle": f"{_RANDOM_START}. If the matrix holds a large multiple of the identity, or -st_shift adds one, "
        "take it out.",
        "pole": "Move -eps_target off the eigenvalue: so near to one, the solves lose the other eigenvalues' digits.",
        "far_pole": "Move -eps_target next to the eigenvalues that you want.",
        "near_pole": "If the eigenvalues far from it need every digit, move -eps_target off the eigenvalue.",
        "breakdown": f"{_RANDOM_START}, and lower -eps_nev and -eps_ncv to the number of distinct eigenvalues. For all "
        "copies of a multiple eigenvalue, use -eps_type subspace or -eps_type lobpcg.",
        "null_start": f"{_RANDOM_START}. For eigenvalues near zero, use -st_type sinvert with a small negative "
        "-eps_target.",
        "ill_conditioned_basis": "Orthogonalize twice with -bv_orthog_refine ifneeded.",
        "lost": "Check that B is positive definite and not nearly singular, or use -eps_gen_non_hermitian.",
        "unexplained_loss": "Check that B is Hermitian and positive definite, or use -eps_gen_non_hermitian.",
        "ghosts": "No copies form while the basis stays orthogonal, as by default in -eps_type krylovschur.",
        "not_hermitian": "If the problem is meant to be Hermitian, symmetrize its matrices, and tighten -st_ksp_rtol "
        "if the ST iterates.",
        "mass_not_hermitian": "With -eps_gen_hermitian, B must be Hermitian too.",
        "indefinite_inner": "B must be positive definite here. -eps_gen_indefinite keeps the symmetry without that.",
        "inconsistent": "Make every product apply one fixed, linear operator, and tighten -st_ksp_rtol or any other "
        "inner iteration. No other solver can make up for it.",
        "out_of_iterations": "A wider basis (-eps_ncv) separates close values in fewer steps.",
        "stagnation": "A wider basis (-eps_ncv) separates close values. For the smallest or interior ones, use "
        "-st_type sinvert with -eps_target.",
        "solver_breakdown": "A wider basis (-eps_ncv) gives the restart more room.",
        "loose_tolerance": "Make the test relative to each eigenvalue with -eps_conv_rel, or lower -eps_tol.",
        "wrong_pair": "Any inner solve must be more exact than -eps_tol. -eps_true_residual makes the solver test the "
        "residual of the problem itself.",
        "missed": "A tight -eps_tol and a wide basis give it time to appear.",
        "missed_copy": "In a Krylov space copies appear only through rounding. A block method, such as -eps_type "
        "subspace or lobpcg, finds them all.",
        "missed_by_start": "Better still, drop setInitialSpace: a random start has a part along every vector.",
        "oblique_vectors": "Orthonormalize the returned vectors before you use them as a basis, or use -eps_type "
        "krylovschur.",
        "sensitive": "Trust these values to their bars at best. If a diagonal scaling makes "
        "the matrix nearly symmetric, solve the "
        "scaled problem; -eps_balance twoside looks for one. Otherwise its pseudospectrum says more than its spectrum.",
        "non_finite": "Check the matrices and the initial space for NaN and Inf, and that -eps_target is not an "
        "eigenvalue.",
    },
    "one-pass gmres": {
        "small_angle": f"{_REFINE}, and check that the matrix is not singular.",
        "breakdown": f"{_REFINE}. If that does not help, the matrix or the preconditioner is singular: declare the "
        "null space with setNullSpace and setTransposeNullSpace.",
        "ill_conditioned_basis": f"{_REFINE}, or lower -ksp_gmres_restart.",
        "lost": _SECOND_PASS,
        "unexplained_loss": _SECOND_PASS,
    },
    "short recurrence": {
        "lost": "-eps_type krylovschur also keeps its basis orthogonal.",
        "unexplained_loss": "Tighten -st_ksp_rtol if the ST iterates.",
    },
    "one-pass eigensolver": {"lost": _NEVER_REFINED, "unexplained_loss": _NEVER_REFINED},
    "preconditioned norm": {"false_convergence": f"PETSc tested a preconditioned residual. {_PRECONDITION}."},
}
