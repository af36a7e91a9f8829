"""Test CG's search directions: p' = r' + b p must be conjugate to p, where r' = r - a A p. Vectors are columns."""

from typing import NamedTuple

import numpy as np

from ..conditioning.arrays import Array
from ..conditioning.orthogonalize import orthonormalize, project_out
from ..conditioning.space import Space
from .results import Mistake, Slip
from .slips import match


def distance_from_span(space: Space, vectors: list[Array], x: Array) -> float:
    """Over the norm of ``x``."""
    return float(project_out(space, orthonormalize(space, np.hstack(vectors))[0], x)[2][0] / space.norms(x)[0])


class Start(NamedTuple):
    """A loop's second input, as ``kept * p - step * A p`` for its first input p."""

    kept: complex
    step: complex
    right_step: complex  # CG's
    ratio: float  # ||r'||^2 / ||r||^2, with the loop's step
    right_ratio: float  # and with CG's

    def mistake(self, closeness: float) -> Mistake | None:
        """What shows that a loop meant to be CG, and went astray at once. Other methods have other formulas."""

        def near(value: complex, wanted: complex) -> bool:
            return abs(value - wanted) <= closeness * abs(wanted) < np.inf

        if not min(self.ratio, self.right_ratio) > closeness or near(self.kept, 1):  # steepest descent keeps p = r
            return None
        if near(self.step, self.right_step):
            return Mistake.NOT_CONJUGATE
        if near(self.kept - 1, self.ratio):
            return Mistake.STEP_LENGTH
        # If p and r are one array, r + b p is (1 + b) r; and 2 b r if p is scaled in place.
        shared = near(self.kept, 1 + self.right_ratio) or near(self.kept, 2 * self.right_ratio)
        return Mistake.COPY if shared and near(self.step, self.kept * self.right_step) else None


def start_of(space: Space, p: Array, product: Array, x: Array, tolerance: float) -> Start | None:
    """None unless ``x`` is such a combination, and more than a multiple of ``p``."""
    triangle = orthonormalize(space, np.hstack([p, product, x]))[1]
    (length, along, first), (_, across, second), (_, _, outside) = triangle
    if not (max(abs(outside) / tolerance, abs(first) * tolerance) < abs(second) and abs(along * across) > 0):
        return None
    step, right_step = -second / across, length / along
    ratio = abs(1 - step * along / length) ** 2 + abs(step * across / length) ** 2
    return Start((first + step * along) / length, step, right_step, ratio, abs(across / along) ** 2)


def wrong_share(error: float, index: int, used: complex, right: complex, closeness: float) -> Slip:
    """Direction ``index`` holds ``used`` times the one before, where conjugacy needs ``right`` times."""
    guesses = (
        (Mistake.SIGN, -right),
        (Mistake.MULTIPLIED, np.divide(1, right)),
        (Mistake.SQUARED, abs(right) ** 0.5),
        (Mistake.INDEX, 1),
    )
    mistake = match(used, right, guesses, closeness) or Mistake.NOT_CONJUGATE
    return Slip("wrong_projection", error, mistake, index, index - 1, complex(used), complex(right))
