"""Grcar's formula. Every condition number in the package comes from here; docs/background/mathematics.md derives it."""

import math


def sensitivity(residual_norm: float, inverse_norm: float, solution_norm: float) -> float:
    """How far the residual r = b - V x can move for a change of norm 1 in V. ``inverse_norm`` is 1 / sigma_min(V)."""
    return math.hypot(residual_norm * inverse_norm, solution_norm)


def step_condition(csc_theta: float, kappa: float, leverage: float) -> float:
    """The relative condition number of the residual. ``leverage`` is ||V|| ||x|| / ||r||.

    This is `sensitivity` in units where V and r have norm 1. It is never below csc(theta), except by rounding.
    """
    return max(csc_theta, sensitivity(1.0, kappa, leverage))
