"""Listen to PETSc's log events, the ones that -log_view lists, and to the objects that each concerns."""

import atexit
import ctypes
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .library import Handle, alive, call, library, petsc
from .postponed import Reminder, called_by_petsc, waiting

Event = tuple[str, str]  # "begin" or "end", and the event's name
Listener = Callable[[Handle, Handle, Handle], None]  # gets the event's first three objects
Listeners = Mapping[Event, Listener]

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, ctypes.c_int, *[ctypes.c_void_p] * 4)
_OLD_SLOTS = {"begin": "PetscLogPLB", "end": "PetscLogPLE"}
_HANDLERS, _HANDLER_SLOTS = 4, 6  # the shape of PetscLogHandlers, in pointers


class Subscription:
    """Listeners get their events until `cancel`. What one raises goes to ``failed``, never to PETSc."""

    def __init__(self, listeners: Listeners, failed: Callable[[BaseException], None]) -> None:
        self.listeners = listeners
        self.failed = failed
        _switchboard.add(self)

    def cancel(self) -> None:
        _switchboard.remove(self)


class _Edge:
    """The C callback for one edge of all events: either their beginnings or their ends."""

    def __init__(self, switchboard: "_Switchboard") -> None:
        self._switchboard = switchboard
        self.routes: dict[int, list[tuple[Listener, Subscription]]] = {}
        self.displaced: Any = None  # the callback that ours replaced before PETSc 3.20, which still gets each event
        self._newest = -1
        self.callback = _CALLBACK(self.dispatch)

    @called_by_petsc
    def dispatch(self, event: int, thread: int, first: Handle, second: Handle, third: Handle, fourth: Handle) -> int:
        if event > self._newest:  # it may have been registered since the names were looked up
            self._newest = event
            self._switchboard.route()
        # Our own calls into PETSc, and those of on_step, raise events too.
        if event in self.routes and not self._switchboard.busy:
            self._switchboard.busy = True
            for listener, subscription in self.routes[event]:
                try:
                    listener(first, second, third)
                except BaseException as error:
                    subscription.failed(error)
            self._switchboard.busy = False
        status: int = self.displaced(event, thread, first, second, third, fourth) if self.displaced else 0
        return Reminder(status) if waiting else status


class _Switchboard:
    """Passes events from one log handler to all subscriptions, since PETSc has room for only four handlers."""

    def __init__(self) -> None:
        self.busy = False
        self._subscriptions: list[Subscription] = []
        self._users = 0
        self._edges = {"begin": _Edge(self), "end": _Edge(self)}
        self._handler = ctypes.c_void_p()

    def add(self, subscription: Subscription) -> None:
        if not self._users:
            self._connect()
            # PETSc is finalized after the interpreter, when a callback would crash.
            atexit.register(self._disconnect)
        self._users += 1
        self._subscriptions.append(subscription)
        self.route()

    def remove(self, subscription: Subscription) -> None:
        if subscription in self._subscriptions:
            self._subscriptions.remove(subscription)
            self._users -= 1
            self.route()
            if not self._users:
                atexit.unregister(self._disconnect)
                self._disconnect()

    def route(self) -> None:
        for edge in self._edges.values():
            edge.routes = {}
        for subscription in self._subscriptions:
            for (edge_name, name), listener in subscription.listeners.items():
                self._edges[edge_name].routes.setdefault(_number_of(name), []).append((listener, subscription))

    @contextmanager
    def in_private(self) -> Iterator[None]:
        """Hide a solve of our own, made during an event, from earlier subscriptions and from other log handlers."""
        theirs, displaced = self._subscriptions, [edge.displaced for edge in self._edges.values()]
        with self._other_handlers_muted():
            self._subscriptions, self.busy = [], False
            self._users += 1  # stay connected
            self.route()
            try:
                for edge in self._edges.values():
                    edge.displaced = None
                yield
            finally:
                self._subscriptions, self.busy = theirs, True
                self._users -= 1
                for edge, callback in zip(self._edges.values(), displaced, strict=True):
                    edge.displaced = callback
                self.route()

    @contextmanager
    def _other_handlers_muted(self) -> Iterator[None]:
        """Blank the other handlers' entries in PETSc's table within a block.

        PetscLogEventsPause would still count the events, and stopping a handler would end its stages.
        """
        if not self._handler:
            yield
            return
        table = (ctypes.c_void_p * (_HANDLERS * _HANDLER_SLOTS)).in_dll(library(petsc()), "PetscLogHandlers")
        saved: list[Any] = table[:]
        own = saved[::_HANDLER_SLOTS].index(self._handler.value)
        table[:] = [slot if index // _HANDLER_SLOTS == own else None for index, slot in enumerate(saved)]
        try:
            yield
        finally:
            table[:] = saved

    def _connect(self) -> None:
        binding = petsc()
        if not hasattr(library(binding), "PetscLogHandlerStart"):
            # Before 3.20 there is one pair of callbacks, which -log_view may be using.
            for name, edge in self._edges.items():
                slot = ctypes.c_void_p.in_dll(library(binding), _OLD_SLOTS[name])
                edge.displaced = _CALLBACK(slot.value) if slot.value else None
                slot.value = ctypes.cast(edge.callback, ctypes.c_void_p).value
            return
        callbacks = [edge.callback for edge in self._edges.values()]
        # petsc4py shows the handle of an object, but not that of a communicator.
        scratch, comm = binding.Vec().create(binding.COMM_SELF), ctypes.c_void_p()
        call(binding, "PetscObjectGetComm", ctypes.c_void_p(scratch.handle), ctypes.byref(comm))
        call(binding, "PetscLogHandlerCreateLegacy", comm, *callbacks, None, None, ctypes.byref(self._handler))
        scratch.destroy()
        call(binding, "PetscLogHandlerStart", self._handler)

    def _disconnect(self) -> None:
        binding = petsc()
        if self._handler:
            if not binding.Sys.isFinalized():
                call(binding, "PetscLogHandlerStop", self._handler)
            if alive():
                call(binding, "PetscLogHandlerDestroy", ctypes.byref(self._handler))
            self._handler = ctypes.c_void_p()
            return
        if hasattr(library(binding), "PetscLogHandlerStart"):
            return
        for name, edge in self._edges.items():
            slot = ctypes.c_void_p.in_dll(library(binding), _OLD_SLOTS[name])
            if slot.value == ctypes.cast(edge.callback, ctypes.c_void_p).value:
                slot.value = ctypes.cast(edge.displaced, ctypes.c_void_p).value


_switchboard = _Switchboard()
in_private = _switchboard.in_private
_numbers: dict[str, int] = {}


def _number_of(name: str) -> int:
    """The event's number. It is -1, which no event has, if this version lacks the name or SLEPc has not started."""
    if _numbers.setdefault(name, -1) < 0 and not petsc().Sys.isFinalized():
        number = ctypes.c_int()
        call(petsc(), "PetscLogEventGetId", name.encode(), ctypes.byref(number))
        _numbers[name] = number.value
    return _numbers[name]
