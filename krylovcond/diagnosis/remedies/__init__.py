"""What to change. The planner chooses one `Action` for a cause, and each library's module puts it in its own words.

A remedy gives the likeliest cure first. Where options can express that cure, it is the call to try next, followed by
what the call changes. A hint then says what else may help.
"""

from ...records import Record, Retry
from ..verdict import Advice, may_be_krylov
from . import general, libraries, petsc, scipy
from .actions import Action, Change, wording
from .effects import effect
from .planner import plan, underlying

_WITH_RETRIES = {"scipy": scipy, "petsc": petsc}
_HINTS = general.HINTS | scipy.HINTS | libraries.HINTS
_FINER = {"float16": "float32", "bfloat16": "float32", "float32": "float64", "complex64": "complex128"}
_HELPED_BY_PRECISION = {"small_angle", "cancelled", "lost", "ill_conditioned_basis"}


def advise(cause: str, record: Record) -> Advice:
    """The remedy for a cause that a rule has found in this run."""
    cause, library = underlying(cause, record), _WITH_RETRIES.get(record.entry.library)
    action = plan(cause, record) if library else None
    retry = library.retry(action, record) if library and action else None
    hint = _hint(cause, record, after_retry=retry is not None)
    parts = [hint]
    if action and retry:
        call = _call(action, retry, record)
        # Least squares answers another question, so it comes last.
        last_resort = [hint, "Failing that, settle for the least squares solution.", call]
        parts = last_resort if action.change is Change.LEAST_SQUARES else [call, hint]
    if (finer := _FINER.get(record.dtype)) and library is not petsc:  # PETSc's precision is fixed when it is built
        if cause == "below_rounding":
            parts = [f"If you need that accuracy, work in {finer}.", otherwise(parts[0]), *parts[1:]]
        elif cause in _HELPED_BY_PRECISION:
            parts.append(f"Working in {finer} also helps.")
    if record.call.inverts_shift and cause != "singular_inverse":
        parts.append("This solve applies inv(A - sigma M) for an eigensolver: if sigma is on an eigenvalue, move it.")
    parts.append(library.aside(retry, record) if library else "")
    return Advice(" ".join(filter(None, parts)), retry)


def otherwise(advice: str) -> str:
    """The advice, as the second of two choices. It must begin with a verb."""
    return f"Otherwise {advice[:1].lower()}{advice[1:]}"


def _call(action: Action, retry: Retry, record: Record) -> str:
    library = _WITH_RETRIES[record.entry.library]
    in_cycles = library is scipy and retry.options.get("maxiter") == action.cycles
    return f"{library.sentence(retry, record)} {effect(action, record, limit_counts_cycles=in_cycles)}".strip()


def _hint(cause: str, record: Record, *, after_retry: bool) -> str:
    """The most specific hint for this cause, with the solver's own names for its options filled in."""
    if (text := petsc.hint(cause, record, after_retry=after_retry)) is not None:
        return text
    entry, method = record.entry, "unnamed" if may_be_krylov(record) else record.method
    keys = (entry.name, entry.family, record.purpose, method, "any")
    hint = next(_HINTS[key][cause] for key in keys if cause in _HINTS.get(key, ()))
    return wording(hint, after_retry=after_retry).format(
        restart=f" ({entry.restart})" if entry.restart else "",
        tolerance=entry.tolerance or "the tolerance",
        limit=entry.limit or "the iteration limit",
        precondition="pass a better preconditioner" if record.call.preconditioned else "pass a preconditioner",
    )
