"""Put an action, and the hint that follows it, in the options of PETSc and SLEPc."""

import re
from typing import Any

from ...records import Record, Retry
from .. import thresholds
from .actions import Action, Change, Hint, Hints, wording
from .common_plans import shortcuts
from .general import SYMMETRIZE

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
    return f"Run with {words}."


def aside(retry: Retry | None, record: Record) -> str:
    if retry is None:
        return ""
    plain = {name.removeprefix(record.call.prefix or ""): value for name, value in retry.options.items()}
    dictionary = repr(plain).replace("'", '"')
    return f"The options as a dictionary with no prefix, such as FEniCSx takes: {dictionary}."


def hint(cause: str, record: Record, *, after_retry: bool) -> str | None:
    """The most specific hint, with the solver's prefix; None if the run is not PETSc's, or a general one serves."""
    keys = (*shortcuts(record), record.entry.name, record.entry.family) if record.entry.library == "petsc" else ()
    if (found := next((HINTS[key][cause] for key in keys if cause in HINTS.get(key, ())), None)) is None:
        return None
    text = wording(found, after_retry=after_retry)
    if record.call.gram_schmidt == "modified":  # only the classical variant refines
        text = text.replace(_REFINE, f"{_REFINE} in place of -ksp_gmres_modifiedgramschmidt")
    text = text.replace("-pc_factor_", f"-{_INNER_PREFIXES.get(record.call.pc or '', '')}pc_factor_")
    return re.sub(r"(?<![\w-])-(?=(ksp|pc|eps|st|bv|sub|redundant)_)", lambda _: f"-{record.call.prefix or ''}", text)


_PRECONDITION = "Choose a better preconditioner with -pc_type"
_REFINE = "Orthogonalize twice with -ksp_gmres_cgs_refinement_type refine_always"
_RANDOM_START = "Drop setInitialSpace, or pass it a random vector"
_SECOND_PASS = Hint(f"{_REFINE}.", "One pass of Gram-Schmidt is not enough here.")
_NEVER_REFINED = Hint(
    "Use -bv_orthog_refine ifneeded.", "With -bv_orthog_refine never, no vector is orthogonalized a second time."
)
_NULL_SPACE = "setNullSpace and setTransposeNullSpace"
_LONGER_SEARCH = "Lower -eps_tol and raise -eps_ncv, so that the missing value has time to appear."

# By class, by solver, or by one of the `shortcuts`.
HINTS: Hints = {
    "ksp": {
        "small_angle": f"{_PRECONDITION}, and check that the matrix is not singular.",
        "breakdown": f"If the matrix is singular, declare its null space with {_NULL_SPACE}, or use -ksp_type lsqr. "
        "Otherwise check that the preconditioner is not, and that -ksp_rtol is above the level of rounding.",
        "ill_conditioned_basis": "Lower -ksp_gmres_restart, or loosen -ksp_rtol.",
        "lost": f"Loosen -ksp_rtol, since the residual is near what rounding allows. {_PRECONDITION}.",
        "unexplained_loss": f"Scale the problem so that no norm overflows or underflows. {_PRECONDITION}.",
        "not_hermitian": Hint(
            "Use -ksp_type gmres, which needs no symmetry.",
            f"{SYMMETRIZE} Any preconditioner must be Hermitian too, and one that holds an inner iteration "
            "needs -ksp_type fgmres.",
        ),
        "indefinite_operator": Hint(
            "Use -ksp_type minres, which takes a Hermitian matrix that is not definite, or gmres.",
            "If the matrix is meant to be positive definite, look for a wrong sign in it. If it is not, -ksp_type "
            "minres needs a definite preconditioner.",
        ),
        "indefinite_inner": "To keep this method and type of preconditioner, make the latter positive definite: for "
        "icc, with -pc_factor_shift_type positive_definite.",
        "inconsistent": "Make every product apply one fixed, linear operator. Only the preconditioner may vary, and "
        "only with -ksp_type fgmres or fcg.",
        "singular": "Look for a missing boundary condition. If the null space is meant to be there, declare it with "
        f"{_NULL_SPACE}, and PETSc takes that part out of b.",
        "preconditioner_like_matrix": "To have PETSc invert your approximation of the matrix, pass it to setOperators "
        "as the second matrix. With -pc_type mat or a shell, you must supply the inverse yourself.",
        "bad_preconditioner": Hint(
            f"{_PRECONDITION}.", "If the old one is an incomplete factorization, try a higher -pc_factor_levels."
        ),
        "out_of_iterations": Hint(
            "Raise -ksp_max_it.",
            "To need fewer steps, choose a better preconditioner, such as -pc_type gamg for an elliptic problem.",
        ),
        "stagnation": "To get further, choose a better preconditioner with -pc_type, and check that the system has a "
        "solution.",
        "solver_breakdown": Hint(
            "Use -ksp_type gmres with a long cycle, which neither breaks down nor diverges in this way.",
            "A better preconditioner (-pc_type) may also cure it.",
        ),
        "diverged": Hint("Use -ksp_type gmres, which never lets the residual grow."),
        "below_rounding": Hint("Loosen -ksp_rtol to a few times the residual that was reached."),
        "false_convergence": Hint(
            "Use -ksp_type gmres with -ksp_pc_side right, which tests the true residual.",
            "If the preconditioner holds an inner iteration, use -ksp_type fgmres.",
        ),
        "direct_solve": "Look for a missing boundary condition, which makes the matrix singular. If there is none, the "
        "factorization may need pivoting: PETSc's own LU does not pivot, and -pc_factor_mat_solver_type mumps does.",
        "non_finite": "Check the matrix and the right-hand side for NaN and Inf. If a factorization met a zero pivot, "
        "which -ksp_converged_reason shows, use -pc_factor_shift_type nonzero or another -pc_type.",
    },
    "ksp.cg": {
        "lost": f"Raise -ksp_max_it, since the loss only delays convergence. {_PRECONDITION}.",
        "unexplained_loss": "Check that the preconditioner is linear and the same at every call. If it holds an inner "
        "iteration, use -ksp_type fcg or -ksp_type fgmres.",
    },
    "eps": {
        "small_angle": f"{_RANDOM_START}. If the matrix holds a large multiple of the identity, or -st_shift adds one, "
        "take it out.",
        "pole": Hint(
            "Move -eps_target a little off the eigenvalue.",
            "With the target so near to one eigenvalue, rounding in the shifted solves spoils the others.",
        ),
        "far_pole": "Move -eps_target next to the eigenvalues that you want.",
        "near_pole": Hint(
            "Move -eps_target a little off the eigenvalue.",
            "That is needed only if the eigenvalues far from the target must have every digit.",
        ),
        "breakdown": Hint(
            "For all copies of a multiple eigenvalue, use -eps_type subspace or -eps_type lobpcg.",
            "If you need no copies, drop any setInitialSpace, and lower -eps_nev and -eps_ncv to the number of "
            "distinct eigenvalues.",
        ),
        "null_start": f"{_RANDOM_START}. For eigenvalues near zero, use -st_type sinvert with a small negative "
        "-eps_target.",
        "ill_conditioned_basis": Hint("Orthogonalize twice with -bv_orthog_refine ifneeded."),
        "lost": "Check that B is positive definite and not nearly singular, or use -eps_gen_non_hermitian.",
        "unexplained_loss": "Check that B is Hermitian and positive definite, or use -eps_gen_non_hermitian.",
        "ghosts": Hint("Use -eps_type krylovschur, which keeps its basis orthogonal, so that no copies form."),
        "not_hermitian": "If the problem is meant to be Hermitian, symmetrize its matrices, and tighten -st_ksp_rtol "
        "if the ST iterates.",
        "mass_not_hermitian": "To keep -eps_gen_hermitian, make B Hermitian too.",
        "indefinite_inner": "To keep the symmetry, make B positive definite, or use -eps_gen_indefinite.",
        "inconsistent": "Make every product apply one fixed, linear operator, and tighten -st_ksp_rtol or any other "
        "inner iteration.",
        "out_of_iterations": Hint("Raise -eps_max_it, or widen the basis (-eps_ncv) to separate close values sooner."),
        "stagnation": Hint(
            "Widen the basis (-eps_ncv), which separates close values.",
            "For the smallest or interior values, -st_type sinvert with -eps_target is the surest.",
        ),
        "solver_breakdown": Hint("Widen the basis (-eps_ncv), which gives the restart more room."),
        "loose_tolerance": "Make the test relative to each eigenvalue with -eps_conv_rel, or lower -eps_tol.",
        "wrong_pair": "Keep any inner solve more exact than -eps_tol. To have the solver test the residual of the "
        "problem itself, add -eps_true_residual.",
        "missed": Hint(_LONGER_SEARCH),
        "missed_copy": Hint("Use a block method, such as -eps_type subspace or lobpcg, which can hold every copy."),
        "missed_by_start": "For a cure in the code, drop setInitialSpace: a random start has a part along every "
        "eigenvector.",
        "oblique_vectors": "Orthonormalize the returned vectors before you use them as a basis, or use -eps_type "
        "krylovschur.",
        "sensitive": "Trust these values no further than their error bars. If a diagonal scaling makes the matrix "
        "nearly symmetric, solve the scaled problem; -eps_balance twoside looks for one. Otherwise study its "
        "pseudospectrum.",
        "non_finite": "Check the matrices and the initial space for NaN and Inf, and that -eps_target is not an "
        "eigenvalue.",
    },
    "one-pass gmres": {
        "small_angle": f"{_REFINE}, and check that the matrix is not singular.",
        "breakdown": f"{_REFINE}. If that does not help, the matrix or the preconditioner is singular: declare the "
        f"null space with {_NULL_SPACE}.",
        "ill_conditioned_basis": Hint(f"{_REFINE}.", "Or lower -ksp_gmres_restart."),
        "lost": _SECOND_PASS,
        "unexplained_loss": _SECOND_PASS,
    },
    "short recurrence": {
        "lost": "You can also use -eps_type krylovschur, which keeps its basis orthogonal by default.",
        "unexplained_loss": "Tighten -st_ksp_rtol if the ST iterates.",
    },
    "one-pass eigensolver": {"lost": _NEVER_REFINED, "unexplained_loss": _NEVER_REFINED},
    "preconditioned norm": {
        "false_convergence": Hint(
            f"{_PRECONDITION}.", "PETSc tested a preconditioned residual, which can be far smaller than the true one."
        )
    },
}
