"""The sweeps of TeNPy's DMRG and VUMPS, as the outer iteration of their eigensolves."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from ..interception.redirection import Redirection
from ..outer_iterations import following


def _follow(run: Callable[..., Any], keywords: dict[str, Any]) -> tuple[Any, Callable[[], object]]:
    return run(**keywords), lambda: keywords["self"].is_converged()


@cache
def redirections() -> list[Redirection]:
    sweeps = getattr(sys.modules["tenpy.algorithms.mps_common"], "IterativeSweeps", None)
    return following("sweeps", getattr(sweeps, "run", None), _follow)
