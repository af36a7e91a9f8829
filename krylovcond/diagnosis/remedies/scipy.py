"""Put an action in the keywords of scipy.sparse.linalg."""

from typing import Any

from ...records import Record, Retry
from ...records.catalogue import look_up
from .actions import Action, Change

_SOLVERS = {Change.GMRES: "gmres", Change.CG: "cg", Change.MINRES: "minres", Change.LEAST_SQUARES: "lsqr"}
_KEYWORDS: dict[Change, dict[str, Any]] = {
    Change.NO_CONDITION_LIMIT: {"conlim": 0},
    Change.ZERO_START: {"x0": None},
    Change.SHIFT_AND_INVERT: {"which": "LM"},
    Change.PRECONDITIONER: {"M": None},
    Change.RESTARTED_LANCZOS: {"solver": "arpack", "maxiter": None},
}


def retry(action: Action, record: Record) -> Retry | None:
    """None where keywords cannot express the action."""
    if action.change is Change.ARNOLDI:
        return _without_symmetry(record)
    if action.change in (Change.FLEXIBLE_GMRES, Change.REORTHOGONALIZE):
        return None
    entry = look_up(_SOLVERS.get(action.change, record.solver))
    tolerances = ("atol", "btol") if entry.least_squares else (entry.tolerance,)
    settings = {entry.restart: action.basis_size, entry.shift: action.shift}
    settings |= dict.fromkeys(tolerances, action.tolerance) | {entry.limit: action.cycles or action.steps}
    options: dict[str, Any] = {name: value for name, value in settings.items() if name and value is not None}
    options |= _KEYWORDS.get(action.change, {}) | ({"v0": None} if action.random_start else {})
    if action.change is Change.PRECONDITIONER and record.call.capped:
        options["maxiter"] = None  # the caller's limit was meant for a preconditioned solve
    return Retry(entry.name, options)


def _without_symmetry(record: Record) -> Retry | None:
    call, general = record.call, record.entry.general
    if general is None or call.generalized or call.which == "BE" or call.mode not in (None, "normal"):
        return None
    which = {"LA": "LR", "SA": "SR"}.get(call.which or "", call.which or "LM")
    shift = {"sigma": call.sigma} if isinstance(call.sigma, int | float) else {}
    return Retry(general, {"k": call.k or 1, "which": which, **shift})


def sentence(retry: Retry, record: Record) -> str:
    options = ", ".join(f"{name}={value!r}".replace("'", '"') for name, value in retry.options.items())
    if retry.solver == record.solver:
        return f"Pass {options}."
    return f"Use {retry.solver}(...{', ' * bool(options)}{options})."
