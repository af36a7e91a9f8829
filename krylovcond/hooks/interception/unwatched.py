"""Run a solve that sampling passes over: count it and read its status, and record it only if it fails."""

import inspect
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import is_
from types import FunctionType
from typing import Any

from ...conditioning.exceptions import pass_on_if_theirs
from ...recording.callsite import is_applying, is_running, locate
from ...recording.guard import Guard
from ...recording.lifecycle import abandon, back_to_full_watch, count_unwatched, finish, is_due
from ...recording.observer import Observer
from ...recording.outer_iteration import OuterIteration, under_way
from ...recording.sites import Source
from .driver import FunctionTap
from .private_module import by_name, own_code, private_copy


@dataclass(slots=True)
class _Copy:
    """A function without its redirection. It serves until the function or its module is changed."""

    function: Callable[..., Any]
    inner: Any
    made_from: tuple[object, ...]


_copies: dict[FunctionType, _Copy] = {}


def _parts(inner: FunctionType) -> tuple[object, ...]:
    return (own_code(inner), inner.__defaults__, *inner.__globals__.values())


def _plain(function: FunctionType) -> Callable[..., Any]:
    copy = _copies.get(function)
    if (
        copy is None
        or len(parts := _parts(copy.inner)) != len(copy.made_from)
        or not all(map(is_, parts, copy.made_from))
    ):
        inner = inspect.unwrap(function)
        copy = _copies[function] = _Copy(private_copy(function)[0], inner, _parts(inner))
    return copy.function


def passed_over(name: str, function: FunctionType, observers: Sequence[Observer]) -> Source | None:
    """The call site of the solve that begins now, unless it is to be watched."""
    call_site, origin = locate()
    source = (origin or call_site, name), os.getpid()
    if is_due(observers, source) or (function not in _copies and Guard().guard(_plain, function) is None):
        return None
    return source


def run_unwatched(
    function: FunctionType,
    observers: Sequence[Observer],
    args: tuple[Any, ...],
    keywords: dict[str, Any],
    source: Source,
    *,
    failed: Callable[[Any], bool],
    open_tap: Callable[[Any], FunctionTap],
    repeat: Callable[[], bool] = bool,
    solver: Callable[..., Any] | None = None,
) -> Any:
    """``failed`` reads the result's status. ``open_tap`` describes the call, given the result, or None if it raised.

    ``repeat`` may watch the same solve again, and says whether it did. ``solver`` runs in the function's place.
    """

    def is_preconditioning() -> bool:
        given = by_name(function, args, keywords)
        return is_applying([given[name] for name in ("M", "M1", "M2") if given.get(name) is not None])

    iterations, sound = under_way.iterations, False
    iteration = OuterIteration(None, partial(is_running, sys._getframe()), is_preconditioning)
    try:
        iterations[iteration] = None  # the solves inside this one are still inner ones
        result = (solver or _plain(function))(*args, **keywords)
    except BaseException as error:
        del iterations[iteration]
        abandon(tap := _belated(open_tap(None), observers, source), error)
        tap.release()
        raise
    else:
        del iterations[iteration]
        if sound := _ended_well(failed, result):
            count_unwatched(observers, source)
            return result
        if (tap := open_tap(result)).may_stop_early:
            tap.recorder.discard()
            count_unwatched(observers, source)
        elif _belated(tap, observers, source).recorder.guard(repeat):
            tap.recorder.discard()
        else:
            finish(tap, result)
        tap.release()
        return result
    finally:
        iteration.end(lambda: sound)


def _ended_well(failed: Callable[[Any], bool], result: Any) -> bool:
    try:
        return not failed(result)
    except Exception as error:  # the tap will meet it again, under its guard
        pass_on_if_theirs(error)
        return False


def _belated(tap: FunctionTap, observers: Sequence[Observer], source: Source) -> FunctionTap:
    tap.recorder.missed_by_sampling()
    back_to_full_watch(observers, source)
    return tap
