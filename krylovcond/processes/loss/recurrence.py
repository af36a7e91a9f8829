"""Simon's recurrence: a model of Lanczos's loss of orthogonality that needs only alpha and beta."""

import math
from functools import cache

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dscal

from ...conditioning.arrays import Array
from ...conditioning.precision import Precision
from ..kernels import PIECE, pieces

# One draw of the rounding errors can all but miss a converging Ritz vector, and then lag by a factor of
# a hundred. Several draws do not all miss it.
_DRAWS = 4
_ADVICE_MARGIN = 4.0
_OFFSETS = 4093
_CACHE_LINE = 64


@cache
def _noise(size: int) -> tuple[Array, list[int]]:
    """Drawing afresh would cost more than the recurrence, so each step reads one pool from another place."""
    generator = np.random.default_rng(141421)
    return generator.uniform(-1.0, 1.0, size + _OFFSETS), generator.permutation(_OFFSETS).tolist()


def _axpy_in_pieces(
    source: Array, target: Array, size: int, factor: float, start: int = 0, stride: int = 1, to: int = 0
) -> None:
    for part, at in pieces(size):
        daxpy(source, target, part, factor, start + at, stride, to + at)


def _lengthened(row: Array, size: int) -> Array:
    """It starts on a cache line, where short vector operations are a fifth faster."""
    room = np.zeros(size + _CACHE_LINE // row.itemsize)
    longer = room[-room.ctypes.data % _CACHE_LINE // row.itemsize :][:size]
    longer[: len(row)] = row
    return longer


class OmegaRecurrence:
    """Entry ``k * _DRAWS + d`` stands for the inner product of a vector with vector k, in draw d.

    The coefficients are repeated to match, so that all work is on contiguous memory. A vector's product with
    itself is left out: the recurrence would only cancel it.
    """

    def __init__(self, precision: Precision, *, guided: bool) -> None:
        self._precision, self._guided = precision, guided
        self._rows: list[Array] = [np.zeros(0)] * 5
        self._make_room(64 * _DRAWS)
        self._count = 0
        self._operator_norm = self._previous_beta = 0.0
        self._gone = self._second_of_pair = False

    def _make_room(self, size: int) -> None:
        self._rows = [_lengthened(row, size) for row in self._rows]
        self._pool, self._offsets = _noise(size)

    def advance(self, alpha: float, beta: float) -> tuple[float, bool]:
        """Return the modelled loss of the new vector, and whether to reorthogonalize it."""
        if self._gone:
            return 1.0, True
        j, previous_beta = self._count, self._previous_beta
        old, size = j * _DRAWS, (j + 1) * _DRAWS
        if size > len(self._rows[0]):
            self._make_room(2 * old)
        alphas, betas, spare, *omegas = self._rows
        current, new = omegas[j % 2], omegas[1 - j % 2][:size]
        alphas[old:size], betas[old:size] = alpha, beta
        self._operator_norm = max(self._operator_norm, abs(alpha) + beta + previous_beta)
        rounding, offset = self._precision.eps * self._operator_norm, self._offsets[j % _OFFSETS]

        loss = 1.0
        if beta > rounding:
            axpy, scale = daxpy if size <= PIECE else _axpy_in_pieces, 1 / beta  # a fifth of NumPy's overhead
            dscal(-previous_beta * scale, new)
            axpy(self._pool, new, size, rounding * scale, offset)
            if j:
                terms, own, links = spare[:old], current[:old], betas[:old]
                axpy(np.multiply(np.subtract(alphas[:old], alpha, terms), own, terms), new, old, scale)
                axpy(np.multiply(links, current[_DRAWS:size], terms), new, old, scale)
                axpy(np.multiply(links, own, terms), new, old, scale, 0, 1, _DRAWS)
            loss = min(1.0, math.sqrt((ddot(new, new) if size <= PIECE else new.dot(new)) / _DRAWS))
        self._count, self._previous_beta = j + 1, beta

        # The recurrence has three terms, so a loss is only removed by cleaning two vectors in a row.
        advise = self._second_of_pair or loss > self._precision.lost / _ADVICE_MARGIN
        self._second_of_pair = advise and not self._second_of_pair
        if advise and self._guided:
            new[:] = self._precision.eps * self._pool[offset : offset + size]
            loss = self._precision.eps * math.sqrt(j + 1)
        self._gone = loss >= 1.0
        return loss, advise
