"""Steps from a loop's own coefficients, with no access to its vectors."""

import math
from typing import Any

import numpy as np

from ...conditioning.arrays import as_numbers
from ...conditioning.precision import working_dtype
from ...recording.recorder import Recorder
from ...records import REORTHOGONALIZE, Step
from ...tracking.recurrence import OmegaRecurrence
from .runs import Runs


class LanczosScalars:
    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        self._recorder: Recorder | None = None
        self._recurrence: OmegaRecurrence | None = None
        self._restarts = 0

    def observe(self, alpha: Any, beta: Any) -> Step:
        diagonal = alpha if type(alpha) is float else _number(alpha, "alpha").real
        length = abs(beta if type(beta) is float else _number(beta, "beta"))
        recorder = self._recorder
        if recorder is None or recorder.closed:
            recorder = self._recorder = self._runs.open(self._runs, "lanczos", None, _dtype_of(alpha, beta))
            self._begin_cycle(recorder)
        elif self._restarts != self._runs.restarts:
            self._begin_cycle(recorder)
        if self._recurrence is None or not math.isfinite(diagonal + length):
            recorder.lanczos(diagonal, length)
        else:
            with np.errstate(all="ignore"):
                loss, advised = self._recurrence.advance(diagonal, length)
            recorder.lanczos(diagonal, length, loss, flags=REORTHOGONALIZE * advised)
        self._runs.ranks.notify(recorder)
        return Step(recorder.record, recorder.count)

    def _begin_cycle(self, recorder: Recorder) -> None:
        recorder.restart()
        self._restarts, self._recurrence = self._runs.restarts, None
        guided = self._runs.declared is not None and self._runs.declared.guided
        if guided or recorder.orthogonality != "off":
            self._recurrence = OmegaRecurrence(recorder.record.precision, guided=guided)
            recorder.record.estimator = "recurrence"


class ArnoldiColumns:
    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        self._recorder: Recorder | None = None

    def observe(self, column: Any) -> Step:
        entries = as_numbers(column, "column")
        if entries.ndim != 1 or len(entries) < 2:
            raise ValueError(
                "column must be one Hessenberg column with the subdiagonal entry last, such as H[:j + 2, j], "
                f"got shape {entries.shape}"
            )
        recorder = self._recorder
        if recorder is None or recorder.closed:
            recorder = self._recorder = self._runs.open(self._runs, "arnoldi", None, working_dtype(entries.dtype))
        elif len(entries) - 1 < recorder.width or len(entries) == 2:
            recorder.restart()
        with np.errstate(all="ignore"):
            recorder.arnoldi(entries.astype(complex if entries.dtype.kind == "c" else float))
        self._runs.ranks.notify(recorder)
        return Step(recorder.record, recorder.count)


def _number(value: Any, name: str) -> complex:
    if isinstance(value, float):
        return float(value)
    try:
        if isinstance(value, str):
            raise TypeError
        return complex(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be one number, got {type(value).__name__}") from None


def _dtype_of(*scalars: Any) -> str:
    return working_dtype(*(scalar.dtype for scalar in scalars if hasattr(scalar, "dtype")))
