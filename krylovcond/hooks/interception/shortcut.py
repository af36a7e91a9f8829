"""The shortest way through a redirected solver, for a line of the user's that sampling is passing over.

On a small problem the general way costs a fifth of the solve. This one looks nothing up but the calling instruction.
It is open only while nothing differs from the call that opened it, and no operand can run the user's code.
"""

import os
import threading
from collections.abc import Callable
from numbers import Number
from types import FunctionType
from typing import Any

import numpy as np
from scipy.sparse import issparse

from ...recording.blocks import BLOCKS, own_solves
from ...recording.callsite import callers
from ...recording.lifecycle import count_unwatched, watched_solves
from ...recording.observer import Observer
from ...recording.sites import Source
from .private_module import own_code

# Deals with a call that failed: its keywords, and a stand-in for the solver that ends as the solver did.
Explain = Callable[[dict[str, Any], Callable[..., Any]], Any]
# By the solver, the id of the calling code, the instruction and the thread.
SHORTCUTS: dict[tuple[FunctionType, int, int, int], "Shortcut"] = {}


class Shortcut:
    def __init__(
        self,
        function: FunctionType,
        observer: Observer,
        source: Source,
        failed: Callable[[Any], bool],
        explain: Explain,
    ) -> None:
        self._solver = FunctionType(own_code(function), function.__globals__, None, None, function.__closure__)
        self._observer, self._source, self._failed, self._explain = observer, source, failed, explain
        self._schedule, self._tally = observer.history.sites.schedules[source], observer.history.new_tally(source)
        self.blocks, self.types = BLOCKS.copy(), list[type]()
        self.caller = next(callers()).f_code  # so that its id stays its own

    def run(self, keywords: dict[str, Any]) -> Any:
        """The solver's result, or None if this call must take the general way."""
        schedule = self._schedule
        if (
            schedule.solves + 1 >= schedule.next
            or [*map(type, keywords.values())] != self.types
            or self.blocks != BLOCKS
            or watched_solves.recorders
            or own_solves.depth
        ):
            return None
        schedule.solves += 1
        try:
            result = self._solver(**keywords)
        except BaseException as error:
            return self._explain(keywords, _raising(error))
        if self._failed(result):
            return self._explain(keywords, lambda **_: result)
        if self._observer.on_unwatched is None:
            self._tally.solves += 1
        else:
            count_unwatched([self._observer], self._source)
        return result


def _raising(error: BaseException) -> Callable[..., Any]:
    def solver(**_: Any) -> Any:
        raise error

    return solver


def open_shortcut(
    function: FunctionType,
    keywords: dict[str, Any],
    observer: Observer,
    source: Source,
    failed: Callable[[Any], bool],
    explain: Explain,
) -> None:
    """For a solver that takes all arguments by name, warns of nothing and calls no other redirected function."""
    if not all(map(_is_data, keywords.values())) or [each for each, _ in BLOCKS] != [observer]:
        return
    caller = next(callers(), None)
    if caller is None or source[0][0] != f"{caller.f_code.co_filename}:{caller.f_lineno}":
        return
    key = function, id(caller.f_code), caller.f_lasti, threading.get_ident()
    if key not in SHORTCUTS or SHORTCUTS[key].blocks != BLOCKS:
        SHORTCUTS[key] = Shortcut(function, observer, source, failed, explain)
    SHORTCUTS[key].types = [*map(type, keywords.values())]


def _is_data(value: object) -> bool:
    is_scipys = issparse(value) and type(value).__module__.startswith("scipy.")
    return value is None or type(value) in (np.ndarray, str) or isinstance(value, Number) or is_scipys


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=SHORTCUTS.clear)
