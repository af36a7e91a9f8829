"""Davidson's method, from what it gives to the operator and gets from the preconditioner.

A step is one iteration: it projects the corrections on the basis, and the worst of them sets its angle. The operator's
next inputs show what the solver made of them, and whether it has restarted, so a step is recorded only then.
"""

from collections.abc import Callable
from math import nan

import numpy as np

from ..conditioning.arrays import Array, in_double, spectral_norm
from ..conditioning.space import Space
from .basis.tracker import BasisTracker
from .gram_schmidt import doubtful_loss
from .steps import NON_FINITE, StepSink, record_from_norms

_INSIDE = 0.9999  # a vector whose cosine with the basis is larger adds nothing to it

# From the basis, the projected matrix and the new vectors to the residuals and their corrections, if it can tell.
Inference = Callable[[Array, Array, Array], tuple[Array, Array] | None]


def olsen(ritz: Array, corrections: Array, preconditioned: Array) -> Array:
    """Make each correction orthogonal to its Ritz vector, by a multiple of the ``preconditioned`` Ritz vector."""
    along, own = ((ritz.conj() * each).sum(axis=0) for each in (corrections, preconditioned))
    return np.asarray(corrections - preconditioned * (along / own))


class Davidson:
    """Vectors come as columns. It keeps a copy of the basis."""

    def __init__(self, sink: StepSink, length: int, *, residuals: bool = True, infer: Inference | None = None) -> None:
        """``residuals`` says that the preconditioner gets only the residuals of the wanted pairs."""
        self._sink, self._shows_residuals, self._infer = sink, residuals, infer
        self.unseen = 0  # steps whose corrections are not known
        self._basis: Array = np.zeros((length, 0))
        self._projected: Array = np.zeros((0, 0))
        self._ritz: tuple[Array, Array] | None = None  # vectors in the span that were multiplied again, and products
        self._pending: list[tuple[Array, Array]] = []  # the preconditioner's inputs and outputs
        self._tracker = BasisTracker(Space(), length, sink.precision.orthonormal)
        self._doubtful = doubtful_loss(sink.precision)
        sink.use_estimator("none" if sink.orthogonality == "off" else "exact")

    @property
    def nbytes(self) -> int:
        return self._basis.nbytes + sum(2 * given.nbytes for given, _ in self._pending)

    def preconditioned(self, given: Array, image: Array) -> None:
        """Both are kept, and so must be copies."""
        self._pending += [pair for pair in zip(given.T, image.T, strict=True) if pair[0].any()]

    def multiplied(self, vectors: Array, products: Array) -> None:
        norms = np.linalg.norm(vectors, axis=0)
        if not norms.any():
            return
        vectors, products = (in_double(each[:, norms != 0] / norms[norms != 0]) for each in (vectors, products))
        if not np.isfinite(products.sum() + vectors.sum()):
            self._pending.clear()
            self._sink.step(nan, nan, flags=NON_FINITE)
            return
        new = self._cosines(vectors) < _INSIDE
        if not new.all():
            self._ritz = vectors[:, ~new], products[:, ~new]
        if not new.any():
            self.finish()
            return
        vectors, products = vectors[:, new], products[:, new]
        if self._basis.size:
            loss = spectral_norm(self._basis.conj().T @ vectors)
            if loss > self._doubtful and self._restarted(vectors, loss):
                loss = spectral_norm(self._basis.conj().T @ vectors)
            if not self._pending and self._infer and (found := self._infer(self._basis, self._projected, vectors)):
                self.preconditioned(*found)
            self._step(nan if self._sink.orthogonality == "off" else loss)
        self._ritz, self._pending = None, []
        self._basis = np.hstack([self._basis, vectors])
        kept, columns = len(self._projected), self._basis.conj().T @ products
        self._projected = np.block([[self._projected, columns[:kept]], [columns.conj().T]])

    def finish(self) -> None:
        """Record corrections that led to no new vector."""
        if self._pending and self._basis.size:
            self._step(nan)
        self._pending = []

    def _cosines(self, vectors: Array) -> Array:
        cosines: Array = np.linalg.norm(self._basis.conj().T @ vectors, axis=0) / np.linalg.norm(vectors, axis=0)
        return cosines

    def _restarted(self, vectors: Array, loss: float) -> bool:
        """A restart keeps some Ritz vectors, so the new vectors are orthogonal to those and not to the rest."""
        if (worst := self._worst()) is not None and loss * worst[1] < 100 * self._sink.precision.eps:
            return False  # the angle explains the loss
        level = max(1e-4 * loss, self._sink.precision.orthonormal)
        if self._ritz is not None and spectral_norm(self._ritz[0].conj().T @ vectors) < level:
            self._basis, self._projected = self._ritz[0], self._ritz[0].conj().T @ self._ritz[1]
        else:
            values, rotation = np.linalg.eigh(self._projected)
            kept = np.linalg.norm(rotation.conj().T @ (self._basis.conj().T @ vectors), axis=1) < level
            if not kept.any():
                return False
            self._basis, self._projected = self._basis @ rotation[:, kept], np.diag(values[kept])
        self._sink.restart()
        return True

    def _corrections(self) -> tuple[Array, Array] | None:
        """The residuals and their corrections. If Ritz vectors were preconditioned too, those are Olsen's."""
        if not self._pending:
            return None
        distinct = {given.tobytes(): (given, image) for given, image in self._pending}.values()
        given, images = (in_double(np.column_stack(each)) for each in zip(*distinct, strict=True))
        # A residual at the level of rounding may lie anywhere, but it is not of unit length.
        ritz = (self._cosines(given) > _INSIDE) & (abs(np.linalg.norm(given, axis=0) - 1) < 1 - _INSIDE)
        if not ritz.any():
            return given, images
        if 2 * ritz.sum() != len(ritz):
            return None
        return given[:, ~ritz], olsen(given[:, ritz], images[:, ~ritz], images[:, ritz])

    def _worst(self) -> tuple[Array, float, float] | None:
        """The correction that is nearest to the span, the sine of its angle, and the largest residual norm."""
        if (found := self._corrections()) is None:
            return None
        residuals, corrections = found
        outside = corrections - self._basis @ (self._basis.conj().T @ corrections)
        sines = np.linalg.norm(outside, axis=0) / np.linalg.norm(corrections, axis=0)
        return corrections[:, [sines.argmin()]], float(sines.min()), float(np.linalg.norm(residuals, axis=0).max())

    def _step(self, loss: float) -> None:
        width, worst = self._basis.shape[1], self._worst()
        if worst is None:
            self.unseen += 1
            self._sink.step(nan, nan, loss=loss, width=width)
        elif (seen := self._tracker.measure(self._basis, worst[0])) is None:
            self._sink.step(nan, nan, flags=NON_FINITE, width=width)
        else:
            known = {"loss": loss, "residual": worst[2] if self._shows_residuals else nan, "width": width}
            record_from_norms(self._sink, seen.vector_norm, seen.residual_norm, seen, **known)
