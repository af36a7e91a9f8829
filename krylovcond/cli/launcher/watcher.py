"""Watch one process of the job, from the moment that it imports a solver's library."""

import os
from contextlib import AbstractContextManager, ExitStack
from functools import partial

from ...conditioning.exceptions import pass_on_if_theirs
from ...hooks.watching import watching
from ...recording.checks.allowance import Allowance
from ...recording.history import History
from ...recording.logbook import Logbook, set_aside
from ...recording.observer import Observer
from ...recording.sites import Source
from ...records.text import inert
from ...storage.cases import CaseFolder
from ...storage.counters import Counters
from ...storage.digest import Digest
from ...storage.lines import unwatched_line
from ...storage.sinks import Pipe, SharedFile
from ...storage.writer import TraceStream
from .plan import Plan
from .standard_error import say


class Watcher:
    def __init__(self, plan: Plan, pipe: Pipe | None) -> None:
        self._plan, self._pipe = plan, pipe
        self._blocks = ExitStack()
        self._entered: dict[str, object] = {}
        self.observer = Observer(verify=bool(plan.verify) or "auto", logbook=Logbook(say=partial(say, plan)))
        self.observer.sample = bool(plan.sample)
        self.observer.cases = CaseFolder(plan.capture, plan.mark) if plan.capture else None
        self.observer.allowance = Allowance()
        self.stream: TraceStream | None = None
        self._counters: Counters | None = None
        self.wrapped: set[str] = set()
        self.wrong_names: dict[str, str] = {}  # of --wrap, with the reasons
        self._connect()
        set_aside(partial(say, plan))
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forked)

    def watch_libraries(self) -> None:
        self._enter("libraries", watching(self.observer, all_threads=True, outermost=True))

    def wrap(self, name: str, module: object) -> None:
        from ...hooks.loops.wrap.named import Request

        try:
            request = Request(name, self.observer, module=module)
        except (ValueError, TypeError) as error:
            self.wrong_names[name] = inert(str(error))
            return
        self.watch_libraries()
        request.arm()
        self.wrapped.add(name)
        self._blocks.callback(request.disarm)

    def watch_petsc(self) -> None:
        from ...hooks.petsc import watching_all

        self._enter("petsc", watching_all(self.observer))

    def stop(self) -> None:
        self._blocks.close()

    def _enter(self, name: str, block: AbstractContextManager[object]) -> None:
        if self._entered.setdefault(name, block) is block:
            self._blocks.enter_context(block)

    def _connect(self) -> None:
        """Choose where runs are written.

        A process that makes the summary itself writes only what the user asked for.
        """
        plan, history = self._plan, self.observer.history
        reports = plan.leads and not plan.election
        if self._pipe is not None:
            self.stream = TraceStream(self._pipe, history)
        elif plan.spool and plan.output:
            self.stream = TraceStream(SharedFile(plan.spool), history)
        elif plan.spool and not reports:
            self.stream = Digest(SharedFile(plan.spool), history)
        self.observer.listeners = [] if self.stream is None else [self.stream]
        if plan.counters and self.stream is not None and not plan.leads:
            self.observer.on_unwatched, self._counters, self.stream.counts_unwatched = self._count, None, False

    def _count(self, source: Source, count: int, last: int) -> None:
        try:
            self._counters = self._counters or Counters(self._plan.counters, unwatched_line)
            self._counters.set(source, count, last)
        except (OSError, ValueError) as error:
            pass_on_if_theirs(error)
            self.observer.sample, self.observer.on_unwatched = False, None  # then every solve is counted as a run

    def _forked(self) -> None:
        self._pipe, self.observer.history = None, History()
        self._connect()
