"""What to change. The planner chooses one `Action` for a cause, and each library's module puts it in its own words.

A remedy is the call to try next, where options can express it, followed by a hint on what else may help.
"""

from ...records import Record
from ..verdict import Advice, may_be_krylov
from . import general, libraries, petsc, scipy
from .actions import Change
from .planner import plan, underlying

_WITH_RETRIES = {"scipy": scipy, "petsc": petsc}
_HINTS = general.HINTS | scipy.HINTS | libraries.HINTS
_LEAST_SQUARES = "Failing that, there is the least squares solution."
_FINER = {"float16": "float32", "bfloat16": "float32", "float32": "float64", "complex64": "complex128"}
_HELPED_BY_PRECISION = {"small_angle", "lost", "below_rounding", "ill_conditioned_basis"}


def advise(cause: str, record: Record) -> Advice:
    """The remedy for a cause that a rule has found in this run."""
    cause = underlying(cause, record)
    entry, library, petsc_hint = record.entry, _WITH_RETRIES.get(record.entry.library), petsc.hint(cause, record)
    text, action = petsc_hint or _hint(cause, record), plan(cause, record) if library else None
    retry = library.retry(action, record) if library and action else None
    if library and action and retry:
        call = library.sentence(retry, record)
        # Least squares answers another question, so it comes last.
        text = f"{text} {_LEAST_SQUARES} {call}" if action.change is Change.LEAST_SQUARES else f"{call} {text}"
    elif cause == "out_of_iterations" and not petsc_hint and entry.limit and entry.limit not in text:
        text = f"Raise {entry.limit}. {text}"
    if record.call.inverts_shift and cause != "singular_inverse":
        text += " This solve applies inv(A - sigma M) for an eigensolver: if sigma is on an eigenvalue, move it."
    return Advice(text + scipy.whose_keywords(record) * (library is scipy), retry)


def _hint(cause: str, record: Record) -> str:
    """The most specific hint for this cause, with the solver's own names for its options filled in."""
    entry, method = record.entry, "unnamed" if may_be_krylov(record) else record.method
    keys = (entry.name, entry.family, record.purpose, method, "any")
    text = next(_HINTS[key][cause] for key in keys if cause in _HINTS.get(key, ())).format(
        restart=entry.restart or "its length",
        tolerance=entry.tolerance or "the tolerance",
        limit=entry.limit or "the limit",
    )
    finer = _FINER.get(record.dtype) if cause in _HELPED_BY_PRECISION else None
    return f"{text} Or use dtype {finer}." if finer else text
