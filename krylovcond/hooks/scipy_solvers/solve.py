"""Run one call of a SciPy solver under its tap."""

from collections.abc import Sequence
from types import FunctionType
from typing import Any

import scipy

from ...recording.guard import pass_on_if_theirs
from ...recording.lifecycle import begin, run
from ...recording.observer import Observer
from ..insides.copying import PrivateModule, by_name, private_copy, unredirected
from .arpack import ArpackTap
from .bidiagonal import LsmrTap, LsqrTap, PropackTap
from .hessenberg import FunmTap, GcrotmkTap, GmresTap, LgmresTap
from .internals import SVDS, SVDS_ENGINES
from .lobpcg import LobpcgTap
from .symmetric import CgTap, MinresTap
from .tap import ScipyTap


class UnwatchedTap(ScipyTap):
    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        record = self.recorder.record
        record.unmonitored = (
            f"{record.solver} builds no orthogonal basis, so it has no angle and no loss of orthogonality to "
            "measure. Run gmres on the same system to see them."
        )


TAPS: dict[str, type[ScipyTap]] = {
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
    if name == SVDS.name:
        choice = str(arguments.get("solver")).lower()
        kind, recorder.record.method = _ENGINE_TAPS.get(choice, (ScipyTap, "none"))
        engine = SVDS_ENGINES.get(choice)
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
        pass_on_if_theirs(error)
        recorder.give_up(f"This {name} (SciPy {scipy.__version__}) is not built as the monitor expects: {error}.")
        copy = unredirected(function)
    return run(tap, lambda: tap.run(lambda: copy(*args, **keywords)))
