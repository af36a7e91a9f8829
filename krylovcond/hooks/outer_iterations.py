"""The outer iterations that we know by name: which solves are their steps, and how to follow one to its end."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from types import FrameType, FunctionType
from typing import Any

from ..recording.callsite import is_running, module_of
from ..recording.guard import Guard
from ..recording.observer import Observer
from ..recording.outer_iteration import OuterIteration, enclosing, under_way
from ..recording.recorder import Recorder
from .interception.private_module import own_code
from .interception.redirection import Redirection

# Calls the iteration's function with these keywords. Gives the result that its caller expects, and a way to ask
# whether it converged.
Follow = Callable[[Callable[..., Any], dict[str, Any]], tuple[Any, Callable[[], object]]]

# lsq_linear first solves without the bounds. That is its answer if it lies within them, so it must not stop early.
_BOUNDED = "bounded least squares"
# The code that calls a solver for one step. A solve in the user's residual function is no step: it defines the problem.
_STEPS = {
    "newton": ("scipy.optimize._nonlin.",),
    "least squares": ("scipy.optimize._lsq.trf.", "scipy.optimize._lsq.dogbox.", "scipy.optimize._lsq.trf_linear."),
    _BOUNDED: ("scipy.optimize._lsq.lsq_linear.",),
    "interior point": ("scipy.optimize._linprog_ip.",),
    "multigrid": ("pyamg.relaxation.", "pyamg.aggregation.adaptive.", "pyamg.multilevel.coarse_grid_solver."),
    "sweeps": ("tenpy.algorithms.dmrg.", "tenpy.algorithms.vumps.", "tenpy.networks.", "tenpy.simulations."),
    "quadrature": ("linear_operator.utils.contour_integral_quad.",),  # it wants a few Ritz values, and no solution
}


def note_outer_iteration(recorder: Recorder, caller: FrameType | None) -> bool:
    """Note whether the solve is inner. Returns whether it is a step of a named iteration, which sets its limit."""
    place = "" if caller is None else f"{module_of(caller)}.{caller.f_code.co_qualname}"
    name = next((name for name, steps in _STEPS.items() if place.startswith(steps)), None)
    recorder.outer = enclosing(name)
    recorder.record.describe_call(nested=name is not None or recorder.outer is not None)
    return name not in (None, _BOUNDED)


def following(name: str, function: Any, follow: Follow) -> list[Redirection]:
    """To tell the inner solves how the iteration ended. Without it they have no excuse but for stopping early."""
    return [Redirection(function, partial(_run, name, follow))] if type(function) is FunctionType else []


def _run(
    name: str,
    follow: Follow,
    function: FunctionType,
    _: Sequence[Observer],
    args: tuple[Any, ...],
    keywords: dict[str, Any],
) -> Any:
    own = FunctionType(own_code(function), function.__globals__, None, function.__defaults__, function.__closure__)
    iteration = OuterIteration(name, partial(is_running, sys._getframe()), lambda: True)
    converged: Callable[[], object] = bool
    try:
        under_way.iterations[iteration] = None
        result, converged = follow(partial(own, *args), keywords)
        return result
    finally:
        del under_way.iterations[iteration]
        iteration.end(lambda: bool(Guard().guard(converged)), enclosing())
