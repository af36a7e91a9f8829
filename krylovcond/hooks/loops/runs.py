"""Where the runs of a user's own loops begin and end."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ...conditioning.space import Space
from ...recording.callsite import locate
from ...recording.lifecycle import ending
from ...recording.observer import Observer
from ...recording.recorder import Recorder
from ...records import Outcome, Record
from .collective import Collective


class Declaration(NamedTuple):
    """What the user said of a run that the hooks cannot see for themselves."""

    method: str | None = None
    label: str | None = None
    dtype: str | None = None
    guided: bool = False


class Runs:
    """Opens a recorder for each hook that asks, and closes them all at the edges of a declared run."""

    def __init__(self, observer: Observer, space: Space) -> None:
        self.observer, self.space = observer, space
        self.ranks = Collective(space.comm, observer)
        self.declared: Declaration | None = None
        self.restarts = 0
        self._open: dict[Recorder, weakref.finalize[..., object]] = {}
        self.operators: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()  # by id of their A

    def open(self, owner: object, method: str, size: int | None, dtype: str, solver: str | None = None) -> Recorder:
        """``solver`` names the linear solver, if the loop is known to be one."""
        declared = self.declared or Declaration()
        call_site, origin = locate()
        record = Record(
            method,
            "linear" if solver else "basis",
            solver,
            label=declared.label,
            call_site=call_site,
            origin=origin,
            size=size,
            dtype=declared.dtype or dtype,
        )
        recorder = Recorder(record, [self.observer], rank=self.ranks.rank)
        # A loop that drops its operator has ended, and its run must count against the memory bound.
        self._open[recorder] = weakref.finalize(owner, _close_if_alive, weakref.ref(self), weakref.ref(recorder))
        self._open[recorder].atexit = False
        return recorder

    def close(self, recorder: Recorder | None, outcome: Outcome = "finished", detail: str | None = None) -> None:
        if recorder is not None and recorder in self._open:
            self._open.pop(recorder).detach()
            recorder.close(outcome, detail, call_back=False)

    def close_all(self, outcome: Outcome = "finished", detail: str | None = None) -> None:
        for recorder in list(self._open):
            self.close(recorder, outcome, detail)

    @contextmanager
    def declare(self, declaration: Declaration) -> Iterator[None]:
        self.close_all()
        outer, self.declared = self.declared, declaration
        try:
            yield
        except BaseException as error:
            self.close_all(*ending(error))
            raise
        finally:
            self.declared = outer
            self.close_all()


def _close_if_alive(runs: "weakref.ref[Runs]", recorder: "weakref.ref[Recorder]") -> None:
    if (alive := runs()) is not None:
        alive.close(recorder())
