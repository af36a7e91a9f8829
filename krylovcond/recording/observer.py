"""A monitor's options and belongings, as the hooks see them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, Protocol

from ..records import Record, Step
from .capture import CaseStore
from .checks.allowance import Allowance
from .history import History
from .logbook import Logbook
from .sites import Source


class Listener(Protocol):
    """Follows runs as they grow, as a streamed file or a progress line does."""

    def stepped(self, record: Record, number: int) -> None: ...

    def finished(self, record: Record) -> None: ...


@dataclass
class Observer:
    on_step: Callable[[Step], object] | None = None
    warn_above: float | None = None
    orthogonality: str = "auto"
    verify: bool | Literal["auto"] = "auto"
    logbook: Logbook = field(default_factory=Logbook)
    history: History = field(default_factory=History)
    listeners: list[Listener] = field(default_factory=list)
    sample: bool = False
    on_unwatched: Callable[[Source, int, int], None] | None = None  # gets a site's count of those, and the last number
    allowance: Allowance | None = None  # for checks that the default's budget does not cover
    saves: bool = True  # false where rank 0 holds the same runs, and would write the same file
    cases: CaseStore | None = None  # where failing solves are saved
    # Each brings the history up to date with a wrapped call that goes on. It is told whether to stop watching.
    pending: dict[Callable[[bool], None], None] = field(default_factory=dict)

    def catch_up(self, *, final: bool = False) -> None:
        for update in tuple(self.pending):
            update(final)
