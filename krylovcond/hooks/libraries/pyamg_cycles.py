"""PyAMG's multigrid cycles, as the outer iteration of their smoothers and coarse solves."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from ..interception.redirection import Redirection
from ..outer_iterations import following


def _follow(solve: Callable[..., Any], keywords: dict[str, Any]) -> tuple[Any, Callable[[], object]]:
    if "return_info" not in keywords:
        return solve(**keywords), bool
    x, info = solve(**keywords | {"return_info": True})
    return (x, info) if keywords["return_info"] else x, lambda: info == 0


@cache
def redirections() -> list[Redirection]:
    return following("multigrid", sys.modules["pyamg.multilevel"].MultilevelSolver.solve, _follow)
