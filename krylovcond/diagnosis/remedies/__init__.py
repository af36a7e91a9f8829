"""What to change. The planner chooses one `Action` for a cause, and each library's module puts it in its own words.

A remedy is the call to try next, where options can express it, followed by a hint on what else may help.
"""

from ...records import Record
from ..verdict import Advice, may_be_krylov
from . import general, libraries, petsc, scipy
from .planner import plan

_WITH_RETRIES = {"scipy": scipy, "petsc": petsc}
_HINTS = general.HINTS | scipy.HINTS | libraries.HINTS
_FINER = {"float16": "float32", "bfloat16": "float32", "float32": "float64", "complex64": "complex128"}
_HELPED_BY_PRECISION = {"small_angle", "lost", "below_rounding", "ill_conditioned_basis"}


def advise(cause: str, record: Record) -> Advice:
    """The remedy for a cause that a rule has found in this run."""
    entry, library, petsc_hint = record.entry, _WITH_RETRIES.get(record.entry.library), petsc.hint(cause, record)
    hint = petsc_hint or _hint(cause, record)
    if library and (action := plan(cause, record)) and (retry := library.retry(action, record)):
        return Advice(f"{library.sentence(retry, record)} {hint}", retry)
    if cause == "out_of_iterations" and not petsc_hint and entry.limit and entry.limit not in hint:
        return Advice(f"Raise {entry.limit}. {hint}")
    return Advice(hint)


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
