"""The outer iterations of scipy.optimize: newton_krylov, root, least_squares and lsq_linear."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from ..interception.redirection import Redirection
from ..outer_iterations import following

# least_squares also reports success when its steps have become too short, as they do with a wrong Jacobian.
# For lsq_linear that status, 3, says that it made no iteration.
_CONVERGED = (1, 2, 4)


def _follow_newton(solve: Callable[..., Any], keywords: dict[str, Any]) -> tuple[Any, Callable[[], object]]:
    if "full_output" not in keywords:
        return solve(**keywords), bool
    x, info = solve(**keywords | {"full_output": True})
    return (x, info) if keywords["full_output"] else x, lambda: info["success"]


def _follow_least_squares(solve: Callable[..., Any], keywords: dict[str, Any]) -> tuple[Any, Callable[[], object]]:
    result = solve(**keywords)
    return result, lambda: result.status in _CONVERGED


def _function(module: str, name: str) -> Any:
    return getattr(sys.modules.get(f"scipy.optimize.{module}"), name, None)


@cache
def redirections() -> list[Redirection]:
    found = following("newton", _function("_nonlin", "nonlin_solve"), _follow_newton)
    found += following("bounded least squares", _function("_lsq.lsq_linear", "lsq_linear"), _follow_least_squares)
    for engine in ("trf", "dogbox", "trf_linear"):
        found += following("least squares", _function(f"_lsq.{engine}", engine), _follow_least_squares)
    return found
