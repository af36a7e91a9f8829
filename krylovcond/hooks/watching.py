"""`watch`: keep the libraries' solvers redirected for as long as any block is open."""

import os
import sys
import threading
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from itertools import chain

from ..conditioning.exceptions import error_text, pass_on_if_theirs
from ..recording.blocks import BLOCKS
from ..recording.logbook import logger
from ..recording.observer import Observer
from ..recording.transparent import transparent_block
from ..records.text import inert
from .interception.import_hooks import Wait
from .interception.redirection import Redirection
from .tapped import BY_SIGNATURE, WRAPPER, tapped_modules

# Never held across an import, which may wait for another thread's.
_lock = threading.RLock()
_armed: dict[str, list[Redirection]] = {}
_waits: list[Wait] = []


@transparent_block
def watching(observer: Observer, *, all_threads: bool = False, outermost: bool = False) -> Iterator[None]:
    """With ``outermost``, the options of the blocks that are already open still apply."""
    block = observer, None if all_threads else threading.get_ident()
    try:
        with _lock:
            BLOCKS.insert(0 if outermost else len(BLOCKS), block)
        _arm_when_imported()
        yield
    finally:
        with _lock:
            BLOCKS[:] = [other for other in BLOCKS if other is not block]
            if not BLOCKS:
                _disarm()
        observer.catch_up(final=True)


def _arm_when_imported() -> None:
    # Each block sees to this itself, since another thread's may not have finished.
    for library, tap in tapped_modules().items():
        with _lock:
            if library in _armed or (library not in sys.modules and any(wait.name == library for wait in _waits)):
                continue
            _waits.append(wait := Wait(library, partial(_arm, library, tap)))
        wait.begin()
    with _lock:
        if "torch" in sys.modules or any(wait.name == "torch" for wait in _waits):
            return
        _waits.append(wait := Wait("torch", _hide_from_compiler))
    wait.begin()


def _hide_from_compiler() -> None:
    with _lock:
        for redirection in chain.from_iterable(_armed.values()):
            redirection.hide_from_compiler()


def _arm(library: str, tap: str) -> None:
    try:
        redirections = import_module(tap).redirections(*[library] * (tap in (WRAPPER, BY_SIGNATURE)))
    except Exception as error:
        pass_on_if_theirs(error)
        cause = inert(error_text(error))
        logger.warning("krylovcond: not_monitored: this %s is not built as watch expects (%s)", library, cause)
        redirections = []
    with _lock:
        if BLOCKS and library not in _armed:
            _armed[library] = redirections
            for redirection in redirections:
                redirection.arm()


def _disarm() -> None:
    while _waits:
        _waits.pop().cancel()
    while _armed:
        for redirection in _armed.popitem()[1]:
            redirection.disarm()


def _forget_other_threads() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
