"""Watch a solver of libraries/table.py: run it as it is, read its arguments and its result, and check the answer."""

import sys
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib import import_module
from types import FunctionType
from typing import Any

from ..recording.blocks import BLOCKS
from ..recording.lifecycle import Tap, begin, finish, run
from ..recording.logbook import logger
from ..recording.observer import Observer
from ..recording.recorder import Recorder
from .interception.private_module import by_name, own_code
from .interception.redirection import Redirection
from .libraries.table import SIGNATURES, Signature
from .loops.arrays.transforms import Transforms, call_site

_transforms = Transforms()


class Reader(Tap):
    """Reads one call. ``given`` holds its arguments, by the table's roles and by their own names."""

    def __init__(self, recorder: Recorder, given: dict[str, Any], observers: Sequence[Observer]) -> None:
        super().__init__(recorder)
        self.given, self.observers = given, observers
        self.defaults: dict[str, Any] = {}  # of the arguments that the caller left out, where that can be told

    def prepare(self) -> dict[str, Any]:
        """Return the arguments to replace, by role. A replacement must give the solver the very same numbers."""
        return {}

    def when_run(self, read: Callable[..., object], *arrays: Any) -> None:
        """For a call that JAX traces. Each time that it runs, ``read(recorder, *arrays)`` fills in a run of its own.

        Compiled code outlives a block, so it reports to the blocks that are open when it runs.
        """
        record, site, thread = self.recorder.record, call_site(), threading.get_ident()
        name, call = str(record.solver), record.call

        def receive(mapped_axes: int, *concrete: Any) -> None:
            if mapped_axes:
                for member in zip(*concrete, strict=True):
                    receive(mapped_axes - 1, *member)
            elif watchers := [observer for observer, watched in tuple(BLOCKS) if watched in (None, thread)]:
                recorder = begin(name, watchers)
                recorder.record.call, (recorder.record.call_site, recorder.record.origin) = call, site
                recorder.guard(read, recorder, *concrete)
                finish(Tap(recorder))

        for observer in self.observers:
            observer.pending[settle_compiled_code] = None
        _transforms.deliver(receive, *arrays)


def settle_compiled_code(final: bool) -> None:
    _transforms.settle()


@cache
def redirections(module: str) -> list[Redirection]:
    found = []
    for signature in SIGNATURES[module]:
        if type(function := getattr(sys.modules[module], signature.function, None)) is FunctionType:
            found.append(Redirection(function, partial(_solve, signature)))
        else:
            message = "krylovcond: not_monitored: %s has no plain function %s, so watch skips it"
            logger.warning(message, module, signature.function)
    return found


def _solve(
    signature: Signature,
    function: FunctionType,
    observers: Sequence[Observer],
    args: tuple[Any, ...],
    keywords: dict[str, Any],
) -> Any:
    recorder, (module, name) = begin(signature.solver, observers), signature.reader.split(".")
    reader = getattr(import_module(f"{__package__}.libraries.{module}"), name)(recorder, {}, observers)

    def prepare() -> dict[str, Any]:
        given, passed = by_name(function, args, keywords), by_name(function, args, keywords, defaults=False)
        reader.given = given | {role: given[own] for role, own in signature.roles.items()}
        reader.defaults = {own: value for own, value in given.items() if own not in passed}
        return {signature.roles.get(role, role): value for role, value in reader.prepare().items()}

    replaced = recorder.guard(prepare) or {}
    # With the module's own globals, since PyTorch tells its functions apart by their identity.
    plain = FunctionType(own_code(function), function.__globals__, None, function.__defaults__, function.__closure__)
    plain.__kwdefaults__ = function.__kwdefaults__
    return run(reader, lambda: plain(*args, **keywords | replaced))
