"""Put an action, and the hint that follows it, in the keywords of scipy.sparse.linalg."""

from typing import Any

from ...records import Record, Retry
from ...records.catalogue import look_up
from .actions import Action, Change, Hint, Hints
from .general import FEWER_STEPS

_SOLVERS = {Change.GMRES: "gmres", Change.CG: "cg", Change.MINRES: "minres", Change.LEAST_SQUARES: "lsqr"}
_KEYWORDS: dict[Change, dict[str, Any]] = {
    Change.NO_CONDITION_LIMIT: {"conlim": 0},
    Change.ZERO_START: {"x0": None},
    Change.SHIFT_AND_INVERT: {"which": "LM"},
    Change.RESTARTED_LANCZOS: {"solver": "arpack", "maxiter": None},
}
_PRECONDITIONERS = {"qmr": ("M1", "M2")}


def retry(action: Action, record: Record) -> Retry | None:
    """The call that carries out the action; None where keywords cannot express the action."""
    if action.change is Change.ARNOLDI:
        return _without_symmetry(record)
    if action.change in (Change.FLEXIBLE_GMRES, Change.REORTHOGONALIZE):
        return None
    entry, call = look_up(_SOLVERS.get(action.change, record.solver)), record.call
    tolerances = ("atol", "btol") if entry.least_squares else (entry.tolerance,)
    limit = action.steps if call.limit_counts_steps and entry is record.entry else action.cycles or action.steps
    settings = {entry.restart: action.basis_size, entry.shift: action.shift}
    settings |= dict.fromkeys(tolerances, action.tolerance) | {entry.limit: limit}
    options: dict[str, Any] = {name: value for name, value in settings.items() if name and value is not None}
    options |= _KEYWORDS.get(action.change, {}) | ({"v0": None} if action.random_start else {})
    if action.shift is not None and call.inverse:
        options[call.inverse] = None  # it is not that of the new shifted matrix
    if action.preconditioner == "none" and entry is record.entry:
        options |= dict.fromkeys(_PRECONDITIONERS.get(entry.name, ("M",)))
    if action.change is Change.PRECONDITIONER and call.capped:
        options["maxiter"] = None  # the caller's limit was meant for a preconditioned solve
    return Retry(entry.name, options)


def _without_symmetry(record: Record) -> Retry | None:
    call, general = record.call, record.entry.general
    if general is None or call.generalized or call.which == "BE" or call.mode not in (None, "normal"):
        return None
    if call.constrained or isinstance(call.sigma, str) or (call.sigma is not None and not call.factorable):
        return None  # the other solver would get neither the constraints nor the inverse
    if record.size and (call.k or 1) >= record.size - 1:
        return None  # eigs finds fewer values than eigsh
    which = {"LA": "LR", "SA": "SR"}.get(call.which or "", call.which or "LM")
    shift = {"sigma": call.sigma} if isinstance(call.sigma, int | float) else {}
    return Retry(general, {"k": call.k or 1, "which": which, **shift})


def sentence(retry: Retry, record: Record) -> str:
    options = ", ".join(f"{name}={value!r}".replace("'", '"') for name, value in retry.options.items())
    if retry.solver == record.solver:
        return f"Pass {options}."
    return f"Use {retry.solver}(...{', ' * bool(options)}{options})."


def aside(retry: Retry | None, record: Record) -> str:
    """For a call that a library made, whose own arguments may have other names."""
    if record.origin is None:
        return ""
    return (
        f"A library made this call for your line {record.origin}. The keywords are those of SciPy's {record.solver}, "
        "so look for the library's way to pass them on."
    )


_USE_EIGS = "Use eigs, which needs no symmetry."
_SYMMETRIZE = "If the matrix is meant to be Hermitian, pass (A + A.conj().T) / 2"
_ADJOINT = "Make rmatvec the conjugate transpose of matvec."

HINTS: Hints = {
    "arpack": {
        "small_angle": "Pass a random v0. If A holds a large multiple of the identity, take that out.",
        "breakdown": Hint(
            "Raise ncv.",
            "Copies of a multiple eigenvalue are still found only by chance, so lobpcg or a dense solver is surer.",
        ),
        "lost": "Check that M is positive definite and not nearly singular.",
        "not_hermitian": Hint(_USE_EIGS, f"{_SYMMETRIZE}, and tighten any iterative OPinv or Minv."),
        "indefinite_inner": "Make M positive semidefinite. If it is an indefinite geometric stiffness and A is "
        'definite, pass mode="buckling" to eigsh, with a sigma other than 0 just below the load that you want. If '
        "neither is definite, pass eigs an operator that applies inv(A - sigma M) M, whose values are "
        "1 / (eigenvalue - sigma).",
    },
    "svds": {
        "small_angle": "Pass a random v0, and keep k below the numerical rank of A.",
        "breakdown": 'To be surer of all copies of a multiple singular value, pass solver="lobpcg".',
        "lost": 'Use solver="arpack", which reorthogonalizes fully.',
        "not_hermitian": _ADJOINT,
        "missed_zero": "To be sure of the null space, use a dense SVD.",
    },
    "lobpcg": {
        "small_angle": "Pass a better preconditioner M: this one returns the directions that X already holds.",
        "breakdown": "Pass a random X, and a preconditioner M that is not singular.",
        "ill_conditioned_basis": "Give X independent columns, for example random ones, and keep tol above the level "
        "of rounding.",
        "lost": "Raise tol above the level of rounding, and check that B is positive definite.",
        "not_hermitian": Hint(_USE_EIGS, f"{_SYMMETRIZE}."),
        "indefinite_inner": "Make B positive definite.",
        "out_of_iterations": Hint("Raise maxiter.", FEWER_STEPS),
        "stagnation": "To get further, {precondition} M, or add vectors to X so that the block ends at a gap in the "
        "spectrum.",
    },
    "cg": {"lost": "Raise {limit}, since the loss only delays convergence, or {precondition}."},
    "lsqr": {
        "lost": "Allow more iterations, since the loss only delays convergence. Or scale the columns of A to equal "
        "norms, or pass damp.",
        "not_hermitian": _ADJOINT,
        "out_of_iterations": Hint("Raise {limit}.", "To need fewer steps, scale the columns of A to equal norms."),
    },
    "funm_multiply_krylov": {
        "not_hermitian": 'Pass assume_a="general".',
        "out_of_iterations": Hint("Raise max_restarts.", "To need fewer restarts, raise restart_every_m."),
    },
}
