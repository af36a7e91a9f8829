"""Read what one call of pyMOR's gram_schmidt did to each vector. The vectors stay in pyMOR's own arrays."""

import math
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from ...conditioning.arrays import Array, in_double, spectral_norm
from ...conditioning.precision import working_dtype
from ...conditioning.space import Space
from ...processes.arnoldi import Arnoldi
from ...processes.basis.tracker import BasisTracker
from ...processes.gram_schmidt import GramSchmidt, doubtful_loss
from ...recording.recorder import Recorder
from ..interception.private_module import PrivateModule
from ..interception.routine import Routine

nan = math.nan
_ROUTINE = Routine(
    "gram_schmidt", "getLogger", step="i initial_norm norm atol", end="A product R remove offset error_matrix"
)


class Column(NamedTuple):
    entries: Array  # the coefficients on the vectors kept so far, and then the norm of what was left
    kept: bool


class Overheard:
    """Stands in for gram_schmidt's logger. A removal is logged, and only then is the vector's last norm to be had."""

    def __init__(self, recorder: Recorder, module: PrivateModule) -> None:
        _ROUTINE.check(module)
        self._recorder, self._get_logger = recorder, module.names["getLogger"]
        self._frame: FrameType | None = None
        module.names["getLogger"] = self._begin

    def _begin(self, *args: Any, **keywords: Any) -> "Overheard":
        self._frame, self._logger = sys._getframe(1), self._get_logger(*args, **keywords)
        self._norms: dict[int, float] = {}
        return self

    def __getattr__(self, name: str) -> Any:
        self._recorder.guard(self._note_norm)
        return getattr(self._logger, name)  # with no frame of ours between, a log record names the same line

    def _note_norm(self) -> None:
        assert self._frame is not None
        index, initial, norm, atol = _ROUTINE.step(self._frame)
        # A vector that is dropped for being short was never projected, so its angle is not known.
        self._norms[index] = float(norm) if initial > atol else nan if initial else 0.0

    def record(self, *, hessenberg: bool, skip: int = 0) -> float:
        """Make a step of each vector of the call that has just ended, but ``skip``. Return the largest loss."""
        frame, self._frame = self._frame, None
        recorder, record = self._recorder, self._recorder.record
        if frame is None:
            return nan
        basis, product, R, removed, offset, overlaps = _ROUTINE.end(frame)
        if R is None or len(R) + len(removed) != R.shape[1] or offset >= R.shape[1]:
            return nan  # it raised before it was through, or had nothing to do
        dtype = np.asarray(_ROUTINE.step(frame)[1]).dtype
        recorder.describe(int(basis.dim), working_dtype(dtype, R.dtype))
        if overlaps is None and recorder.orthogonality != "off":
            overlaps = basis[offset:].inner(basis, product)
        losses = [nan] * len(R)
        if overlaps is not None and recorder.orthogonality != "off":
            record.estimator = "exact"
            losses[offset:] = [spectral_norm(row[:width]) for width, row in enumerate(overlaps, offset)]
        worst = max(losses[offset:], default=0.0)
        geometry = _Geometry(basis.gramian(product), recorder) if worst > doubtful_loss(record.precision) else None
        process = Arnoldi(recorder) if hessenberg else GramSchmidt(recorder)
        for entries, kept in list(self._columns(R, removed, offset))[skip:]:
            width = len(entries) - 1
            if kept:
                process.step(entries, losses[width], true=geometry.measure(entries) if geometry and width else None)
            elif np.isnan(entries[-1]):
                recorder.step(nan, nan, width=width)
            else:
                process.step(entries)
        return worst

    def _columns(self, R: Array, removed: list[int], offset: int) -> Iterator[Column]:
        """R has lost the rows of the removed vectors, but not their columns."""
        width = offset
        for index in range(offset, R.shape[1]):
            if index in removed:
                yield Column(np.append(R[:width, index], self._norms[index]), False)
            else:
                width += 1
                yield Column(R[:width, index].copy(), True)


class _Geometry:
    """A basis that is not orthonormal, as short vectors with the same inner products."""

    def __init__(self, gram: Array, recorder: Recorder) -> None:
        finite = int(np.argmin([*np.isfinite(gram.diagonal()), False]))
        values, vectors = np.linalg.eigh(in_double(gram[:finite, :finite]))
        self._root = np.asarray(np.linalg.qr(np.sqrt(values.clip(0))[:, None] * vectors.conj().T, mode="r"))
        self._tracker = BasisTracker(Space(), finite, recorder.record.precision.orthonormal)

    def measure(self, entries: Array) -> Any:
        if (count := len(entries)) > len(self._root):
            return None
        return self._tracker.measure(self._root[:, : count - 1], self._root[:, :count] @ entries[:, None])
