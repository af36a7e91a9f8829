"""Hear PETSc's log events, the ones that -log_view lists, with the objects that each concerns."""

import ctypes
from collections.abc import Callable, Mapping
from functools import cache
from types import FrameType
from typing import Any

from .library import Handle, call, library, petsc

Event = tuple[str, str]  # "begin" or "end", and the event's name
Listener = Callable[[Handle, Handle, Handle], None]  # gets the event's first three objects
Listeners = Mapping[Event, Listener]

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, ctypes.c_int, *[ctypes.c_void_p] * 4)
_OLD_SLOTS = {"begin": "PetscLogPLB", "end": "PetscLogPLE"}


class Subscription:
    """In force until cancelled. What a listener raises goes to ``failed``, never to PETSc."""

    def __init__(self, listeners: Listeners, failed: Callable[[BaseException], None]) -> None:
        self.listeners = {(edge, _number_of(name)): listener for (edge, name), listener in listeners.items()}
        self.failed = failed
        _switchboard.add(self)

    def cancel(self) -> None:
        _switchboard.remove(self)


class _Edge:
    """The C callback for the beginnings of all events, or for their ends."""

    def __init__(self, switchboard: "_Switchboard") -> None:
        self._switchboard = switchboard
        self.routes: dict[int, list[tuple[Listener, Subscription]]] = {}
        self.displaced: Any = None
        self.callback = _CALLBACK(self.dispatch)

    def dispatch(self, event: int, thread: int, first: Handle, second: Handle, third: Handle, fourth: Handle) -> int:
        # Our own calls into PETSc, and those of on_step, raise events too.
        if event in self.routes and not self._switchboard.busy:
            self._switchboard.busy = True
            for listener, subscription in self.routes[event]:
                try:
                    listener(first, second, third)
                except BaseException as error:
                    subscription.failed(error)
            self._switchboard.busy = False
        return self.displaced(event, thread, first, second, third, fourth) if self.displaced else 0


class _Switchboard:
    """One log handler serves all subscriptions, since PETSc has room for only four."""

    def __init__(self) -> None:
        self.busy = False
        self._subscriptions: list[Subscription] = []
        self._edges = {"begin": _Edge(self), "end": _Edge(self)}
        self._handler = ctypes.c_void_p()

    def add(self, subscription: Subscription) -> None:
        if not self._subscriptions:
            self._connect()
        self._subscriptions.append(subscription)
        self._route()

    def remove(self, subscription: Subscription) -> None:
        if subscription in self._subscriptions:
            self._subscriptions.remove(subscription)
            self._route()
            if not self._subscriptions:
                self._disconnect()

    def _route(self) -> None:
        for edge in self._edges.values():
            edge.routes = {}
        for subscription in self._subscriptions:
            for (name, event), listener in subscription.listeners.items():
                self._edges[name].routes.setdefault(event, []).append((listener, subscription))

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
            call(binding, "PetscLogHandlerStop", self._handler)
            call(binding, "PetscLogHandlerDestroy", ctypes.byref(self._handler))
            return
        for name, edge in self._edges.items():
            slot = ctypes.c_void_p.in_dll(library(binding), _OLD_SLOTS[name])
            if slot.value == ctypes.cast(edge.callback, ctypes.c_void_p).value:
                slot.value = ctypes.cast(edge.displaced, ctypes.c_void_p).value


_switchboard = _Switchboard()


@cache
def _number_of(name: str) -> int:
    """-1, which no event has, where this version lacks the name."""
    number = ctypes.c_int()
    call(petsc(), "PetscLogEventGetId", name.encode(), ctypes.byref(number))
    return number.value


def caller_of_petsc(frame: FrameType | None) -> FrameType | None:
    """If ``frame`` runs on behalf of an event, the frame whose call into PETSc led to the event."""
    caller = None
    while frame is not None:
        if frame.f_code is _Edge.dispatch.__code__:
            caller = frame.f_back
        frame = frame.f_back
    return caller
