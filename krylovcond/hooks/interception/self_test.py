"""Names can all match while their meaning has changed, so a tap first proves itself on a tiny known problem.

It does so on every version of a library, since a patched copy keeps its version number.
"""

import threading
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ...conditioning.exceptions import error_text, pass_on_if_theirs
from ...conditioning.quiet import quietly
from ...recording.blocks import unwatched
from ...recording.logbook import Logbook
from ...recording.observer import Observer
from ...records import Fact, Record
from .routine import UnexpectedInternals

_objections: dict[Hashable, str | None] = {}


class _Trying(threading.local):
    now = False


_trying = _Trying()


def objection(key: Hashable, trial: Callable[[Observer], None]) -> str | None:
    """Why the tap cannot be trusted, or None. ``trial`` runs once for each key, such as the solver's code object.

    It solves through the tap with the observer given, and raises if the record is wrong. It must draw on no
    global random state and issue no warning.
    """
    if _trying.now:
        return None
    if key not in _objections:
        _trying.now = True
        try:
            with unwatched():
                quietly(trial, Observer(orthogonality="exact", verify=False, logbook=Logbook(silent=True)))
            _objections[key] = None
        except Exception as error:
            pass_on_if_theirs(error)
            _objections[key] = f"a trial on a known problem failed ({error_text(error)})"
        finally:
            _trying.now = False
    return _objections[key]


def recorded(observer: Observer) -> Record:
    """The trial's latest run, which must have been watched to its end."""
    record = observer.history.latest()
    if record is None or not record.steps or Fact.MONITOR_FAULT in record.evidence:
        raise UnexpectedInternals(
            "the tap saw nothing" if record is None or not record.unmonitored else record.unmonitored
        )
    return record


def expect(what: str, found: Any, known: Any, tolerance: float = 1e-8) -> None:
    if np.shape(found) != np.shape(known) or not np.allclose(found, known, rtol=tolerance, atol=0):
        raise UnexpectedInternals(f"{what} came out wrong")
