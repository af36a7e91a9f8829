"""Simon's recurrence: a model of Lanczos's loss of orthogonality that needs only alpha and beta."""

import math

import numpy as np

from ..conditioning.arrays import Array
from ..conditioning.precision import Precision

# One draw of the rounding errors can all but miss a converging Ritz vector, and then lag by a factor of
# a hundred. Several draws do not all miss it.
_DRAWS = 4
_ADVICE_MARGIN = 4.0


class OmegaRecurrence:
    """``omega[k, d]`` stands for the inner product of the newest vector with vector k, in draw d."""

    def __init__(self, precision: Precision, *, guided: bool) -> None:
        self._precision, self._guided = precision, guided
        self._coefficients: Array = np.zeros((2, 64, 1))
        self._omegas: Array = np.zeros((2, 64, _DRAWS))
        self._omegas[0, 0] = 1.0
        self._generator = np.random.default_rng(141421)
        self._count = 0
        self._operator_norm = 0.0
        self._gone = self._second_of_pair = False

    def advance(self, alpha: float, beta: float) -> tuple[float, bool]:
        """Return the modelled loss of the new vector, and whether to reorthogonalize it."""
        if self._gone:
            return 1.0, True
        j = self._count
        if j + 2 > self._omegas.shape[1]:
            longer = ((0, 0), (0, j), (0, 0))
            self._coefficients, self._omegas = np.pad(self._coefficients, longer), np.pad(self._omegas, longer)
        alphas, betas = self._coefficients
        current, new = self._omegas[j % 2], self._omegas[1 - j % 2]
        alphas[j], betas[j] = alpha, beta
        previous_beta = float(betas[j - 1, 0]) if j else 0.0
        self._operator_norm = max(self._operator_norm, abs(alpha) + beta + previous_beta)
        rounding = self._precision.eps * self._operator_norm

        noise = self._generator.uniform(-1.0, 1.0, (j + 1, _DRAWS))
        terms = rounding * noise
        terms[:j] += betas[:j] * current[1 : j + 1] + (alphas[:j] - alpha) * current[:j] - previous_beta * new[:j]
        if j:
            terms[1:j] += betas[: j - 1] * current[: j - 1]
        loss = 1.0
        if beta > rounding:
            new[: j + 1] = terms / beta
            loss = min(1.0, math.sqrt(np.square(new[: j + 1]).sum() / _DRAWS))
        new[j + 1] = 1.0
        self._count += 1

        # The recurrence has three terms, so a loss is only removed by cleaning two vectors in a row.
        advise = self._second_of_pair or loss > self._precision.lost / _ADVICE_MARGIN
        self._second_of_pair = advise and not self._second_of_pair
        if advise and self._guided:
            new[: j + 1] = self._precision.eps * noise
            loss = self._precision.eps * math.sqrt(j + 1)
        self._gone = loss >= 1.0
        return loss, advise
