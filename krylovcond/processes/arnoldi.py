"""The Arnoldi process: Gram-Schmidt on A v_j, whose coefficients make the Hessenberg matrix."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from ..conditioning.arrays import Array, in_double, spectral_norm
from .basis.reorthogonalized import ReorthogonalizedBasis
from .gram_schmidt import GramSchmidt, doubtful_loss
from .loss.estimator import LossEstimator
from .steps import StepSink


class Arnoldi(GramSchmidt):
    """Steps from the Hessenberg columns, which the record keeps."""

    def _diagonal(self, column: Array, entries: list[complex]) -> float:
        self._sink.keep_column(column)
        return entries[-2].real


class ArnoldiWithVectors(Arnoldi):
    """For a solver that makes one pass of Gram-Schmidt. It measures the loss, and past a limit the true projection."""

    def __init__(self, sink: StepSink, length: int) -> None:
        super().__init__(sink)
        self._length, self._loss, self._doubtful = length, LossEstimator(sink, length), doubtful_loss(sink.precision)
        self._true_basis: ReorthogonalizedBasis | None = None
        self._has_vector = False

    def read_last(self) -> None:
        """See `LossEstimator.read_last`."""
        if self._has_vector:
            self._loss.read_last()

    def start(self, vectors: Iterable[Array]) -> None:
        """A cycle begins, with these unit vectors as its basis."""
        self.read_last()
        self._sink.restart()
        self._loss.restart(vectors)
        self._true_basis = None

    def extend(
        self,
        column: Array,
        vector: Array | None,
        basis: Callable[[], Sequence[Array] | Array],
        *,
        length: float | None = None,
        residual: float = math.nan,
        deflated: Array | tuple[()] = (),
    ) -> None:
        """``vector`` is the new unit vector, if any, and ``basis`` gives the earlier ones, as a list or as rows.

        ``deflated`` holds the coefficients on any recycled vectors, which lead the basis.
        """
        beta, loss, true = float(abs(column[-1])), math.nan, None
        self._has_vector = vector is not None
        if vector is not None:
            loss = self._loss.push(vector, vector, 1.0, (length or abs(column[-2])) / beta if beta else math.inf)
            if loss > self._doubtful and self._true_basis is None:
                self._true_basis = ReorthogonalizedBasis(np.result_type(vector, float))
        if vector is not None and self._true_basis is not None:
            vectors = [*basis(), vector]

            def borrow(index: int) -> AbstractContextManager[Array]:
                return nullcontext(in_double(vectors[index]))

            seen = self._true_basis.measure(borrow, range(len(vectors) - 1), len(vectors) - 1)
            true = seen._replace(beta=beta * seen.beta).angle(
                np.concatenate([deflated, column[:-1]]),
                spectral_norm(column) if length is None else length,
                self._length,
                self._sink.precision,
            )
        self.step(column, loss, residual, length, true)
