"""Run one call of a SciPy solver under its tap."""

import inspect
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial
from types import FunctionType
from typing import Any

import scipy

from ...recording.lifecycle import begin
from ...recording.observer import Observer
from ...recording.sites import Source
from ...records import Record
from ...records.catalogue import look_up
from ..interception.arguments import NAMES, is_plain
from ..interception.driver import drive
from ..interception.private_module import PrivateModule, by_name, own_code, unredirected
from ..interception.self_test import expect, recorded
from ..interception.shortcut import open_shortcut
from ..interception.unwatched import passed_over, run_unwatched
from .arpack import ArpackTap
from .bidiagonal import LsmrTap, LsqrTap, PropackTap
from .hessenberg import FunmTap, GcrotmkTap, GmresTap, LgmresTap
from .internals import CONDITION_LIMITS, ITERATION_LIMIT, SVDS, SVDS_ENGINES, UNORTHOGONAL, status_of
from .linear import UnorthogonalTap
from .lobpcg import LobpcgTap
from .self_tests import try_solver
from .symmetric import CgTap, MinresTap
from .tap import ScipyTap

TAPS: dict[str, type[ScipyTap]] = {
    "eigsh": ArpackTap,
    "eigs": ArpackTap,
    "svds": ScipyTap,
    "lobpcg": LobpcgTap,
    "cg": CgTap,
    "minres": MinresTap,
    "gmres": GmresTap,
    "lgmres": LgmresTap,
    "gcrotmk": GcrotmkTap,
    "lsqr": LsqrTap,
    "lsmr": LsmrTap,
    "funm_multiply_krylov": FunmTap,
    **dict.fromkeys(UNORTHOGONAL, UnorthogonalTap),
}
# svds hands the work to one of three functions.
_ENGINE_TAPS: dict[str, tuple[type[ScipyTap], str]] = {
    "arpack": (ArpackTap, "arnoldi"),
    "lobpcg": (LobpcgTap, "lobpcg"),
    "propack": (PropackTap, "golub-kahan"),
}


def _has_info(result: Any) -> bool:
    return status_of(result) != 0


def _met_a_limit(result: Any) -> bool:
    return status_of(result) in (*CONDITION_LIMITS, ITERATION_LIMIT)


def _raises_instead(result: Any) -> bool:
    return False


_STATUS_TESTS: dict[type[ScipyTap], Callable[[Any], bool] | None] = {
    ArpackTap: _raises_instead,
    LsqrTap: _met_a_limit,
    LsmrTap: _met_a_limit,
    LobpcgTap: None,
    FunmTap: None,
}


def solve(
    function: FunctionType, observers: Sequence[Observer], args: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    name = function.__name__
    if (
        observers[-1].sample
        and (failed := _status_test(name, args, keywords))
        and (source := passed_over(name, function, observers))
    ):
        if failed is not _raises_instead and not args and len(observers) == 1 and not hasattr(function, "__wrapped__"):
            explain = partial(_pass_over, function, observers, source, failed, ())
            open_shortcut(function, keywords, observers[-1], source, failed, explain)
        return _pass_over(function, observers, source, failed, args, keywords)
    return _watch(function, observers, args, keywords)


def _pass_over(
    function: FunctionType,
    observers: Sequence[Observer],
    source: Source,
    failed: Callable[[Any], bool],
    args: tuple[Any, ...],
    keywords: dict[str, Any],
    solver: Callable[..., Any] | None = None,
) -> Any:
    call = function, observers, args, keywords
    late, again = partial(_describe_late, *call), partial(_repeat, *call)
    return run_unwatched(*call, source, failed=failed, open_tap=late, repeat=again, solver=solver)


def _watch(
    function: FunctionType, observers: Sequence[Observer], args: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    name, arguments = function.__name__, by_name(function, args, keywords)
    recorder, kind, engine = begin(name, observers), TAPS[name], None
    if name == SVDS.name and (choice := str(arguments.get("solver")).lower()) in _ENGINE_TAPS:
        engine, (kind, recorder.record.method) = choice, _ENGINE_TAPS[choice]
    tap = kind(recorder, arguments)

    def install(module: PrivateModule, tapped: dict[str, Any]) -> None:
        tap.keep_settings()
        tap.note_call(by_name(function, (), {}))
        if engine is not None:
            SVDS.check(module)
            outer, module = module, module.adopt(SVDS_ENGINES[engine])
            if isinstance(tap, ArpackTap | LobpcgTap):
                outer.intercept(SVDS_ENGINES[engine], tap.keeping_result)
        tap.install(module, tapped)

    key = function, own_code(inspect.unwrap(function)), engine
    self_test = (key, partial(_trial, function, engine)) if engine or name != SVDS.name else None
    title = f"{name} (SciPy {scipy.__version__})"
    return drive(function, args, keywords, tap, title=title, install=install, self_test=self_test)


def _status_test(name: str, args: tuple[Any, ...], keywords: dict[str, Any]) -> Callable[[Any], bool] | None:
    """Whether a result says that the solve failed. None if only a tap can tell, which rules out sampling."""
    if name == SVDS.name:
        return _raises_instead if len(args) < 2 and keywords.get("solver", "arpack") == "arpack" else None
    return _STATUS_TESTS.get(TAPS[name], _has_info)


def _describe_late(
    function: FunctionType, observers: Sequence[Observer], args: tuple[Any, ...], keywords: dict[str, Any], _: Any
) -> ScipyTap:
    kind = TAPS[function.__name__]
    tap = (ArpackTap if kind is ScipyTap else kind)(
        begin(function.__name__, observers), by_name(function, args, keywords)
    )

    def describe() -> None:
        tap.keep_settings()
        tap.note_call(by_name(function, (), {}))
        tap.describe_from_arguments()

    tap.recorder.guard(describe)
    return tap


def _repeat(
    function: FunctionType, observers: Sequence[Observer], args: tuple[Any, ...], keywords: dict[str, Any]
) -> bool:
    """Solve a failed system again to see its steps, if that runs none of the user's code and leaves no mark."""
    given = by_name(function, args, keywords)
    if any(observer.on_step is not None or observer.verify is False for observer in observers):
        return False
    if given.get("show") or any(given.get(name) is not None for name in ("callback", "outer_v", "CU")):
        return False
    if not all(given.get(name) is None or is_plain(given[name]) for name in NAMES):
        return False
    _watch(function, observers, args, keywords)
    return True


def _trial(function: FunctionType, engine: str | None, observer: Observer) -> None:
    def solve_twice(*args: Any, **keywords: Any) -> tuple[Any, Record]:
        plain = unredirected(function)(*deepcopy(args), **deepcopy(keywords))
        result = solve(function, [observer], deepcopy(args), keywords)
        expect("the solver's result", result[0], plain[0])
        return result, recorded(observer)

    try_solver(look_up(function.__name__), engine, solve_twice)
