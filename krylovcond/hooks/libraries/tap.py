"""What the libraries' taps have in common: the way in, and the known problem of their trials."""

import inspect
import logging
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FunctionType
from typing import Any, ClassVar

import numpy as np

from ...conditioning.exceptions import pass_on_if_theirs
from ...recording.lifecycle import Tap, begin, run
from ...recording.logbook import logger
from ...recording.observer import Observer
from ...recording.recorder import Recorder
from ...records import Record
from ..interception.private_module import PrivateModule, by_name, own_code, private_copy, unredirected
from ..interception.redirection import Redirection
from ..interception.routine import UnexpectedInternals
from ..interception.self_test import expect, objection, recorded

# Runs the library's function under its tap, and returns the record and the result.
Attempt = Callable[..., tuple[Record, Any]]

# From the first unit vector, Lanczos and Arnoldi give a tridiagonal matrix back entry by entry.
DIAGONAL, OFF_DIAGONAL = np.linspace(4.0, 9.0, 24), np.linspace(1.5, 0.5, 23)
KNOWN = np.diag(DIAGONAL) + np.diag(OFF_DIAGONAL, 1) + np.diag(OFF_DIAGONAL, -1)
START = 3.0 * np.eye(len(KNOWN))[0]


def expect_known(record: Record, steps: int) -> None:
    """Of a run on `KNOWN`, the first so many steps."""
    expect("alpha", record.column("alpha")[:steps], DIAGONAL[:steps])
    expect("beta", record.column("beta")[:steps], OFF_DIAGONAL[:steps])
    expect("the loss of orthogonality", 1 + record.column("orthogonality_loss")[:steps], np.ones(steps))


@contextmanager
def unheard(name: str) -> Iterator[None]:
    """Keep what a library logs during a trial out of the user's log. Other threads are heard as ever."""
    log, thread = logging.getLogger(name), threading.get_ident()

    def is_theirs(_: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    log.addFilter(is_theirs)
    try:
        yield
    finally:
        log.removeFilter(is_theirs)


class LibraryTap(Tap):
    """Listens to one call of one function. ``arguments`` are the call's, by name."""

    solver: ClassVar[str]  # in the catalogue

    def __init__(self, recorder: Recorder, arguments: dict[str, Any]) -> None:
        super().__init__(recorder)
        self.arguments = arguments

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        """Put the hooks in place, in the private module or among the call's keywords."""

    @classmethod
    def obstacle(cls) -> str | None:
        """Why no call can be watched just now, not even a trial."""
        return None

    @classmethod
    def trial(cls, attempt: Attempt) -> None:
        """Raise unless the tap reads a known problem rightly."""
        raise NotImplementedError


def redirect(module: str, taps: dict[str, type[LibraryTap]]) -> list[Redirection]:
    """``taps`` are by the name of a function, or of a class and its method, in a module that has been imported."""
    found = []
    for name, kind in taps.items():
        function: Any = sys.modules[module]
        for part in name.split("."):
            function = vars(function).get(part) if function is not None else None
        if type(function) is FunctionType:
            found.append(Redirection(function, _Handler(kind)))
        else:
            logger.warning("krylovcond: not_monitored: %s has no plain function %s, so watch skips it", module, name)
    return found


class _Handler:
    def __init__(self, kind: type[LibraryTap]) -> None:
        self._kind = kind

    def __call__(
        self,
        function: FunctionType,
        observers: Sequence[Observer],
        args: tuple[Any, ...],
        keywords: dict[str, Any],
    ) -> Any:
        if (obstacle := self._kind.obstacle()) is not None:
            recorder = begin(self._kind.solver, observers)
            recorder.record.unmonitored = obstacle
            return run(Tap(recorder), lambda: unredirected(function)(*args, **keywords))
        doubt = objection(function, lambda observer: self._try(function, observer))
        recorder = begin(self._kind.solver, observers)
        tap: Tap
        try:
            if doubt is not None:
                raise UnexpectedInternals(doubt)
            copy, module = private_copy(function)
            tap = self._kind(recorder, by_name(function, args, keywords))
            tapped_keywords = dict(keywords)
            tap.install(module, tapped_keywords)
            keywords = tapped_keywords
        except Exception as error:
            pass_on_if_theirs(error)
            recorder.give_up(f"This {self._kind.solver} is not built as the monitor expects: {error}.")
            tap, copy = Tap(recorder), unredirected(function)
        return run(tap, lambda: copy(*args, **keywords))

    def _try(self, function: FunctionType, observer: Observer) -> None:
        def attempt(*args: Any, **keywords: Any) -> tuple[Record, Any]:
            result = self(function, [observer], (), {**_named(function, args), **keywords})
            return recorded(observer), result

        self._kind.trial(attempt)


def _named(function: FunctionType, args: tuple[Any, ...]) -> dict[str, Any]:
    """A redirection passes arguments by name, and the taps count on that."""
    return dict(zip(own_code(inspect.unwrap(function)).co_varnames, args, strict=False))
