"""Run one call of a SciPy solver under its tap."""

import inspect
import threading
from collections.abc import Sequence
from types import FunctionType
from typing import Any

import scipy

from ...conditioning.arrays import Array
from ...recorder import Observer, Recorder
from ...records import Outcome, Record, Stop
from ..callsite import is_ours, locate
from ..runs import ending
from .arpack import ArpackTap
from .bidiagonal import LsmrTap, LsqrTap, PropackTap
from .copying import PrivateModule, own_code, private_copy
from .hessenberg import FunmTap, GcrotmkTap, GmresTap, LgmresTap
from .internals import SVDS
from .lobpcg import LobpcgTap
from .symmetric import CgTap, MinresTap
from .tap import Tap


class UnwatchedTap(Tap):
    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        record = self.recorder.record
        record.unmonitored = (
            f"{record.solver} builds no orthogonal basis, so it has no angle and no loss of orthogonality to "
            "measure. Run gmres on the same system to see them."
        )


TAPS: dict[str, type[Tap]] = {
    "eigsh": ArpackTap,
    "eigs": ArpackTap,
    "svds": ArpackTap,
    "lobpcg": LobpcgTap,
    "cg": CgTap,
    "minres": MinresTap,
    "gmres": GmresTap,
    "lgmres": LgmresTap,
    "gcrotmk": GcrotmkTap,
    "lsqr": LsqrTap,
    "lsmr": LsmrTap,
    "funm_multiply_krylov": FunmTap,
    **dict.fromkeys(("bicg", "bicgstab", "cgs", "qmr", "tfqmr"), UnwatchedTap),
}
# svds hands the work to one of the three functions that it calls.
_SVDS_ENGINES: dict[str, tuple[type[Tap], str]] = dict(
    zip(
        ("arpack", "lobpcg", "propack"),
        zip((ArpackTap, LobpcgTap, PropackTap), SVDS.calls, strict=True),
        strict=True,
    )
)


class _Running(threading.local):
    def __init__(self) -> None:
        self.recorders: list[Recorder] = []


_running = _Running()


def inside_on_step() -> bool:
    return any(recorder.calling_back for recorder in _running.recorders)


def solve(
    function: FunctionType, observers: Sequence[Observer], args: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    name, arguments = function.__name__, _by_name(function, args, keywords)
    kind, engine = TAPS[name], None
    if name == "svds":
        kind, engine = _SVDS_ENGINES.get(str(arguments.get("solver")).lower(), (Tap, None))
    call_site, origin = locate()
    recorder = Recorder(Record(kind.method, kind.purpose, name, call_site=call_site, origin=origin), observers)
    tap = kind(recorder, arguments)
    try:
        tap.keep_settings()
        copy, module = private_copy(function)
        if engine is not None:
            SVDS.check(module)
            module = module.adopt(engine)
        tapped_keywords = dict(keywords)
        tap.install(module, tapped_keywords)
        keywords = tapped_keywords
    except Exception as error:
        recorder.give_up(f"This {name} (SciPy {scipy.__version__}) is not built as the monitor expects: {error}.")
        copy = PrivateModule(function).function

    _running.recorders.append(recorder)
    try:
        try:
            result = tap.run(lambda: copy(*args, **keywords))
        except BaseException as error:
            _close_after(error, tap)
            raise
        _close_with(result, tap)
        return result
    finally:
        _running.recorders.pop()
        tap.release()


def _by_name(function: FunctionType, args: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    """Like ``Signature.bind``, but never raising: a wrong call must get SciPy's own error."""
    inner: FunctionType = inspect.unwrap(function)
    code = own_code(inner)
    positional = code.co_varnames[: code.co_argcount]
    defaults = dict(zip(reversed(positional), reversed(inner.__defaults__ or ()), strict=False))
    return {
        **defaults,
        **(inner.__kwdefaults__ or {}),
        **dict(zip(positional, args, strict=False)),
        **keywords,
    }


def _close_with(result: Any, tap: Tap) -> None:
    conclusions: list[tuple[Outcome, str | None]] = [("finished", None)]
    tap.recorder.guard(lambda: conclusions.append(tap.conclude(result)))
    if tap.recorder.record.size is None:
        tap.recorder.guard(tap.describe_from_arguments)
    tap.recorder.close(*conclusions[-1])


def _close_after(error: BaseException, tap: Tap) -> None:
    outcome, detail = ending(error)
    if isinstance(error, Stop):
        iterates: list[Array | None] = [None]
        tap.recorder.guard(lambda: iterates.append(tap.iterate()))
        error.iterate = iterates[-1]
    else:
        traceback = error.__traceback__
        while traceback is not None and is_ours(traceback.tb_frame):
            traceback = traceback.tb_next
        if traceback is not None:
            tap.recorder.guard(tap.failed_with, error, traceback.tb_frame)
        if tap.gave_up(error):
            outcome = "not converged"
    tap.recorder.close(outcome, detail, call_back=False)
