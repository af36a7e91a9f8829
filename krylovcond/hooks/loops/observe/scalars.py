"""Steps from a loop's own coefficients, with no access to its vectors."""

import math
from typing import Any

import numpy as np

from ....conditioning.arrays import Array, as_numbers
from ....conditioning.foreign import coarsest, is_array, mapped, on_host
from ....conditioning.precision import working_dtype
from ....conditioning.quiet import quietly
from ....processes.arnoldi import Arnoldi
from ....processes.lanczos import Lanczos
from ....processes.loss.recurrence import OmegaRecurrence
from ....recording.recorder import Recorder
from ....records import REORTHOGONALIZE, Step
from ..arrays.batches import Member, step_to_come, worst
from ..arrays.transforms import uncompiled
from ..runs import Runs

_DOUBLES = (float, np.float64)
_PLAIN = {int, float, complex, np.float32, np.float64, np.complex64, np.complex128}
_NUMBERS = (int, float, complex, np.inexact, np.integer)


class LanczosScalars:
    def __init__(self, runs: Runs, member: Member = ()) -> None:
        self._runs, self._member = runs, member
        self._members: dict[Member, LanczosScalars] = {}
        self._recorder: Recorder | None = None
        self._recurrence: OmegaRecurrence | None = None
        self._restarts = 0

    def observe(self, alpha: Any, beta: Any) -> Step:
        if not self._runs.transforms.deferring:
            if type(alpha) in _DOUBLES and type(beta) in _DOUBLES:
                return self._record(float(alpha), abs(float(beta)), "float64")
            if isinstance(alpha, _NUMBERS) and isinstance(beta, _NUMBERS):
                dtype = working_dtype(getattr(alpha, "dtype", float), getattr(beta, "dtype", float))
                return self._record(float(alpha.real), abs(complex(beta)), dtype)
        step = uncompiled(self._runs.transforms.deliver)(self._record_any, alpha, beta, check=_coefficients)
        return step or step_to_come()

    def _record_any(self, mapped_axes: int, alpha: Any, beta: Any) -> Step:
        (alphas, betas), dtype, steps = _coefficients(mapped_axes, alpha, beta), coarsest(alpha, beta), []
        for member in np.ndindex(alphas.shape):
            if member and member not in self._members:
                self._members[member] = LanczosScalars(self._runs, member)
            hook = self._members[member] if member else self
            steps.append(hook._record(float(alphas[member].real), float(abs(betas[member])), dtype))
        return worst(steps)

    def _record(self, diagonal: float, length: float, dtype: str) -> Step:
        recorder = self._recorder
        if recorder is None or recorder.closed:
            recorder = self._recorder = self._runs.open(self._runs, "lanczos", None, dtype, member=self._member)
            self._begin_cycle(recorder)
        elif self._restarts != self._runs.restarts:
            self._begin_cycle(recorder)
        if self._recurrence is None or not math.isfinite(diagonal + length):
            self._lanczos.step(diagonal, length)
        else:
            loss, advised = quietly(self._recurrence.advance, diagonal, length)
            self._lanczos.step(diagonal, length, loss, flags=REORTHOGONALIZE * advised)
        self._runs.ranks.notify(recorder)
        return Step(recorder.record, recorder.count)

    def _begin_cycle(self, recorder: Recorder) -> None:
        self._lanczos = Lanczos(recorder)
        self._lanczos.restart()
        self._restarts, self._recurrence = self._runs.restarts, None
        guided = self._runs.declared is not None and self._runs.declared.guided
        if guided or recorder.orthogonality != "off":
            self._recurrence = OmegaRecurrence(recorder.record.precision, guided=guided)
            recorder.record.estimator = "recurrence"


class ArnoldiColumns:
    def __init__(self, runs: Runs, member: Member = ()) -> None:
        self._runs, self._member = runs, member
        self._members: dict[Member, ArnoldiColumns] = {}
        self._recorder: Recorder | None = None

    def observe(self, column: Any) -> Step:
        if type(column) is list and set(map(type, column)).issubset(_PLAIN):
            column = np.array(column)
        if type(column) is np.ndarray and column.ndim == 1 and column.dtype.kind in "fc" and len(column) > 1:
            self._runs.transforms.settle()
            return self._record(column, working_dtype(column.dtype))
        return uncompiled(self._runs.transforms.deliver)(self._record_any, column, check=_entries) or step_to_come()

    def _record_any(self, mapped_axes: int, column: Any) -> Step:
        entries, dtype, steps = _entries(mapped_axes, column), coarsest(column), []
        for member in np.ndindex(entries.shape[:-1]):
            if member and member not in self._members:
                self._members[member] = ArnoldiColumns(self._runs, member)
            steps.append((self._members[member] if member else self)._record(entries[member], dtype))
        return worst(steps)

    def _record(self, entries: Array, dtype: str) -> Step:
        recorder = self._recorder
        if recorder is None or recorder.closed:
            recorder = self._recorder = self._runs.open(self._runs, "arnoldi", None, dtype, member=self._member)
        elif len(entries) - 1 < recorder.width or len(entries) == 2:
            recorder.restart()
        quietly(lambda: Arnoldi(recorder).step(entries.astype(complex if entries.dtype.kind == "c" else float)))
        self._runs.ranks.notify(recorder)
        return Step(recorder.record, recorder.count)


def _entries(mapped_axes: int, column: Any) -> Array:
    entries = as_numbers(mapped(on_host, column), "column")
    if mapped_axes and isinstance(column, list | tuple):  # each entry has the batch axes
        entries = np.moveaxis(entries, 0, -1)
    if entries.ndim <= mapped_axes or entries.shape[-1] < 2 or not entries.size:
        raise ValueError(
            "column must be one Hessenberg column with the subdiagonal entry last, such as H[:j + 2, j], "
            f"or a batch of them; got shape {entries.shape}"
        )
    return entries


def _coefficients(mapped_axes: int, alpha: Any, beta: Any) -> tuple[Array, Array]:
    """Two arrays of one shape: that of the batch, less any axes of length 1 at its end."""
    alphas, betas = _numbers(alpha, "alpha"), _numbers(beta, "beta")
    if alphas.shape != betas.shape or not alphas.size:
        name = "beta" if betas.size != 1 == alphas.size else "alpha"
        raise TypeError(
            f"{name} must be one number, or alpha and beta a batch of one shape; got {alphas.shape} and {betas.shape}"
        )
    return alphas, betas


def _numbers(value: Any, name: str) -> Array:
    if is_array(value):
        array: Array = np.asarray(on_host(value))
        while array.shape[-1:] == (1,):
            array = array[..., 0]
        if array.dtype.kind in "biufc":
            return array.astype(complex)
    try:
        if isinstance(value, str):
            raise TypeError
        return np.array(complex(value.item() if hasattr(value, "item") else value))
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be one number, got {type(value).__name__}") from None
