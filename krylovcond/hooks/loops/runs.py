"""Where the runs of a user's own loops begin and end."""

import weakref
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from ...conditioning.space import Space
from ...recording.lifecycle import ending
from ...recording.observer import Observer
from ...recording.recorder import Recorder
from ...recording.transparent import transparent_block
from ...records import Outcome, Record
from .arrays.batches import Member
from .arrays.transforms import Transforms, call_site
from .collective import Collective


class Declaration(NamedTuple):
    """The arguments of `Monitor.run`: facts about a run that the hooks cannot see for themselves."""

    method: str | None = None
    label: str | None = None
    dtype: str | None = None
    guided: bool = False
    purpose: str | None = None


class Runs:
    """Opens a recorder for each hook that asks, and closes them all at the edges of a declared run."""

    def __init__(self, observer: Observer, space: Space) -> None:
        self.observer, self.space = observer, space
        self.ranks = Collective(space.comm, observer)
        self.transforms = Transforms()
        self.declared: Declaration | None = None
        self._outer: list[Declaration | None] = []
        self.restarts = 0
        self._open: dict[Recorder, weakref.finalize[..., object]] = {}
        self.operators: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()  # by id of their A

    def open(
        self,
        owner: object,
        method: str,
        size: int | None,
        dtype: str,
        solver: str | None = None,
        member: Member = (),
        linear: bool = False,
    ) -> Recorder:
        """Open a run that ends, at the latest, when ``owner`` is freed.

        ``linear`` says that the loop is a linear solver, and ``solver`` names it if it is one that we know.
        """
        declared = self.declared or Declaration()
        site, origin = call_site()
        label = f"{declared.label or 'batch'}{list(member)}" if member else declared.label
        record = Record(
            method,
            "linear" if solver or linear else "basis",
            solver,
            label=label,
            call_site=site,
            origin=origin,
            size=size,
            dtype=declared.dtype or dtype,
        )
        record.describe_call(purpose=declared.purpose)
        recorder = Recorder(record, [self.observer], rank=self.ranks.rank)
        # A loop that drops its operator has ended, and its run must count against the memory bound.
        self._open[recorder] = weakref.finalize(owner, _close_if_alive, weakref.ref(self), weakref.ref(recorder))
        self._open[recorder].atexit = False
        return recorder

    def close(self, recorder: Recorder | None, outcome: Outcome = "finished", detail: str | None = None) -> None:
        if recorder is not None and recorder in self._open:
            self._open.pop(recorder).detach()
            recorder.catch_up()
            recorder.close(outcome, detail, call_back=False)

    def close_all(self, outcome: Outcome = "finished", detail: str | None = None) -> None:
        for recorder in list(self._open):
            self.close(recorder, outcome, detail)

    def catch_up(self) -> None:
        """Bring the open runs up to date, for a reader."""
        self.transforms.settle()
        for recorder in list(self._open):
            recorder.catch_up()

    def restart(self) -> None:
        self.restarts += 1

    @transparent_block
    def declare(self, declaration: Declaration) -> Iterator[None]:
        self.transforms.in_turn(partial(self._enter, declaration))
        try:
            try:
                yield
            finally:
                self.transforms.settle()
        except BaseException as error:
            self.close_all(*ending(error))
            raise
        finally:
            self.transforms.in_turn(self._leave)

    def _enter(self, declaration: Declaration) -> None:
        self.close_all()
        self._outer.append(self.declared)
        self.declared = declaration

    def _leave(self) -> None:
        self.declared = self._outer.pop()
        self.close_all()


def _close_if_alive(runs: "weakref.ref[Runs]", recorder: "weakref.ref[Recorder]") -> None:
    if (alive := runs()) is not None:
        alive.close(recorder())
