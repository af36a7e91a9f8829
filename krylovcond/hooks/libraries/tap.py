"""What the libraries' taps have in common: the way in, and the known problem of their trials."""

import inspect
import logging
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from types import FunctionType
from typing import Any, ClassVar

import numpy as np

from ...recording.lifecycle import Tap, begin, run
from ...recording.logbook import logger
from ...recording.observer import Observer
from ...records import Record
from ..interception.driver import FunctionTap, drive
from ..interception.private_module import by_name, own_code, unredirected
from ..interception.redirection import Redirection
from ..interception.self_test import expect, recorded
from ..interception.unwatched import passed_over, run_unwatched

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


class LibraryTap(FunctionTap):
    solver: ClassVar[str]  # in the catalogue
    sampled: ClassVar[bool] = False  # its status can be read without the tap, so sampling may pass over a call

    @classmethod
    def failed(cls, keywords: dict[str, Any], result: Any) -> bool:
        """Of a call that sampling passed over."""
        return False

    def begin_late(self, result: Any) -> None:
        """In place of `install`, for such a call that failed. ``result`` is None if it raised."""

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
        kind = self._kind
        if kind.sampled and observers[-1].sample and (source := passed_over(kind.solver, function, observers)):

            def open_tap(result: Any) -> LibraryTap:
                late = kind(begin(kind.solver, observers), by_name(function, args, keywords))
                late.recorder.guard(late.begin_late, result)
                return late

            failed = partial(kind.failed, keywords)
            return run_unwatched(function, observers, args, keywords, source, failed=failed, open_tap=open_tap)
        recorder = begin(kind.solver, observers)
        if (obstacle := kind.obstacle()) is not None:
            recorder.record.unmonitored = obstacle
            return run(Tap(recorder), lambda: unredirected(function)(*args, **keywords))
        tap, self_test = kind(recorder, by_name(function, args, keywords)), (function, partial(self._try, function))
        return drive(function, args, keywords, tap, title=kind.solver, install=tap.install, self_test=self_test)

    def _try(self, function: FunctionType, observer: Observer) -> None:
        def attempt(*args: Any, **keywords: Any) -> tuple[Record, Any]:
            result = self(function, [observer], (), {**_named(function, args), **keywords})
            return recorded(observer), result

        self._kind.trial(attempt)


def _named(function: FunctionType, args: tuple[Any, ...]) -> dict[str, Any]:
    """A redirection passes arguments by name, and the taps count on that."""
    return dict(zip(own_code(inspect.unwrap(function)).co_varnames, args, strict=False))
