"""Run one call of a SciPy solver under its tap."""

import inspect
from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from types import FunctionType
from typing import Any

import scipy

from ...recording.lifecycle import begin
from ...recording.observer import Observer
from ...records import Record
from ...records.catalogue import look_up
from ..interception.driver import drive
from ..interception.private_module import PrivateModule, by_name, own_code, unredirected
from ..interception.self_test import expect, recorded
from .arpack import ArpackTap
from .bidiagonal import LsmrTap, LsqrTap, PropackTap
from .hessenberg import FunmTap, GcrotmkTap, GmresTap, LgmresTap
from .internals import SVDS, SVDS_ENGINES, UNORTHOGONAL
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


def solve(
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


def _trial(function: FunctionType, engine: str | None, observer: Observer) -> None:
    def solve_twice(*args: Any, **keywords: Any) -> tuple[Any, Record]:
        plain = unredirected(function)(*deepcopy(args), **deepcopy(keywords))
        result = solve(function, [observer], deepcopy(args), keywords)
        expect("the solver's result", result[0], plain[0])
        return result, recorded(observer)

    try_solver(look_up(function.__name__), engine, solve_twice)
