"""What to change. The planner chooses one `Action` for a cause, and each library's module puts it in its own words.

A remedy is the call to try next, where options can express it, followed by a hint on what else may help.
"""

from ...records import Record
from ..verdict import Advice
from . import petsc, scipy
from .actions import Action, Change
from .hints import general_hint
from .planner import plan

__all__ = ["Action", "Change", "advise", "plan"]

_WORDS = {"scipy": (scipy.retry, scipy.sentence), "petsc": (petsc.retry, petsc.sentence)}


def advise(cause: str, record: Record) -> Advice:
    entry, own_hint = record.entry, petsc.hint(cause, record)
    hint = own_hint or general_hint(cause, record)
    if entry.library in _WORDS and (action := plan(cause, record)):
        to_retry, to_sentence = _WORDS[entry.library]
        if retry := to_retry(action, record):
            return Advice(f"{to_sentence(retry, record)} {hint}", retry)
    if cause == "out_of_iterations" and not own_hint and entry.limit and entry.limit not in hint:
        return Advice(f"Raise {entry.limit}. {hint}")
    return Advice(hint)
