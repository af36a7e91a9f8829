"""Steps from a loop that shows its basis and its vector."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..conditioning.arrays import Array, as_basis, as_columns, in_double
from ..conditioning.precision import working_dtype
from ..conditioning.space import IndefiniteInnerProduct
from ..recorder import DGKS_LIMIT, Recorder
from ..records import FULL_FORMULA, NON_FINITE, REORTHOGONALIZE, Step
from ..tracking.basis import BasisTracker, Change, Measurement
from ..tracking.recurrence import OmegaRecurrence
from .feeds import SYMMETRY_STEPS
from .loop_loss import LoopLoss
from .runs import Declaration, Runs

nan = math.nan


class VectorHook:
    def __init__(self, runs: Runs) -> None:
        self._runs, self._space = runs, runs.space
        self._recorder: Recorder | None = None
        self._length = self._columns = 0
        self._dtype = ""
        self._run: VectorRun

    def checked(self, basis: Any, vector: Any, rows: bool) -> tuple[Array, Array]:
        block = as_columns(vector, "vector", rows=rows)
        if not block.shape[1] or not (len(block) or self._space.comm):
            raise ValueError(f"vector must not be empty, got shape {block.shape}")
        self._space.require_length(len(block))
        return as_basis(basis, len(block), rows=rows), block

    def observe(self, basis: Any, vector: Any, result: Any, rows: bool, window: int | None) -> Step:
        columns, block = self.checked(basis, vector, rows)
        if window is not None and (not isinstance(window, int | np.integer) or window < 1):
            raise ValueError(f"window must be a positive integer or None, got {window!r}")
        return self.record(columns, block, None if result is None else _like(block, result, "result", rows), window)

    def record(self, basis: Array, block: Array, result: Array | None, window: int | None = None) -> Step:
        recorder = self._recorder_for(basis, block)
        before = recorder.count
        recorder.measure(self._run.step, basis, block, result, window)
        if recorder.count == before:  # the monitor is broken, but the caller still needs a step
            recorder.step(nan, nan)
            recorder.notify()
        return Step(recorder.record, recorder.count)

    def _recorder_for(self, basis: Array, block: Array) -> Recorder:
        count, recorder, declared = basis.shape[1], self._recorder, self._runs.declared
        dtype = working_dtype(block.dtype, *([basis.dtype] if count else []))
        started_over = (not count and self._columns > 0) or (dtype != self._dtype and count < self._columns)
        if recorder is None or recorder.closed or len(block) != self._length or (started_over and not declared):
            self._runs.close(recorder)
            method = declared and declared.method
            recorder = self._recorder = self._runs.open(self, method or "gram-schmidt", len(block), dtype)
            self._run = VectorRun(self._runs, recorder, len(block), may_rename=not method and count > 0)
            self._length = len(block)
        self._columns, self._dtype = count, dtype
        return recorder


class VectorRun:
    """One run's measurements. The operator hook drives one too."""

    def __init__(
        self,
        runs: Runs,
        recorder: Recorder,
        length: int,
        *,
        may_rename: bool = False,
        from_operator: bool = False,
    ) -> None:
        self._runs, self._space, self._recorder = runs, runs.space, recorder
        self._length, self._may_rename, self._from_operator = length, may_rename, from_operator
        self._guided = (runs.declared or Declaration()).guided
        self._restarts = runs.restarts
        self._columns, self._operator_norm = 0, 0.0
        self.tracker: BasisTracker | None = None
        self._begin_cycle()

    def _begin_cycle(self) -> None:
        recorder = self._recorder
        recorder.restart()
        self._restarts, self._columns = self._runs.restarts, 0
        self._loss = None
        self._previous: Measurement | None = None
        if recorder.orthogonality != "off":
            self._loss = LoopLoss(self._space, recorder, trust_columns=self._from_operator)
        self._recurrence = OmegaRecurrence(recorder.record.precision, guided=True) if self._guided else None

    def restart(self) -> None:
        self.tracker = None
        self._begin_cycle()

    def step(self, basis: Array, block: Array, result: Array | None, window: int | None) -> Measurement | None:
        recorder, record = self._recorder, self._recorder.record
        basis, block = in_double(self._without_placeholders(basis)), in_double(block)
        result = None if result is None else in_double(result)
        if self._restarts != self._runs.restarts:
            self.restart()
        early = recorder.count < SYMMETRY_STEPS
        try:
            if self.tracker is None:
                self.tracker = BasisTracker(self._space, self._length, record.precision.orthonormal)
                record.size = self.tracker.size
            local = basis if window is None else basis[:, -window:]
            seen = self.tracker.measure(local, block, result, keep_residual=self._from_operator or early)
        except IndefiniteInnerProduct:
            recorder.note("indefinite_inner")
            recorder.step(nan, nan)
            self.tracker = None
            return None
        if seen is None:
            recorder.step(nan, nan, flags=NON_FINITE)
            return None

        count, width = basis.shape[1], block.shape[1]
        slid = seen.change is Change.SLID
        if count < self._columns or (seen.change is Change.RESTARTED and count == self._columns):
            self._begin_cycle()
        if not recorder.count:
            record.settings.update({"block": width} if width > 1 else {"given_columns": count} if count else {})
        self._columns = count
        if self._may_rename and width == 1 and len(seen.column_norms) == 2 and (slid or self._is_symmetric(seen)):
            record.method = "lanczos"

        if early and width == 1 and record.method == "lanczos":
            self._check_symmetry(local, seen)
        self._previous = seen
        loss = nan if self._loss is None else self._loss.measure(basis, seen, result, width)
        alpha, beta = self._coefficients(seen) if width == 1 and count else (nan, nan)
        advised = self._advice(seen, alpha, beta, loss)
        recorder.step(
            seen.csc_theta,
            seen.condition,
            kappa=seen.kappa,
            loss=nan if advised and self._guided else loss,  # a guided loop is about to replace its result
            alpha=alpha,
            beta=beta,
            flags=FULL_FORMULA * (not seen.orthonormal) | REORTHOGONALIZE * advised,
            width=recorder.width + len(seen.fresh) if slid and window is None else count,
        )
        return seen

    def _without_placeholders(self, basis: Array) -> Array:
        """Drop zero columns: loops start with v_0 = 0, or pass a whole preallocated array."""
        used: Array = np.asarray(basis[:: len(basis) // 3 + 1].any(axis=0))
        for j in np.flatnonzero(~used):
            used[j] = basis[:, j].any()
        used = self._space.total(used.astype(float)) > 0
        count = int(used.sum())
        return basis[:, :count] if used[:count].all() else basis[:, used]

    def _is_symmetric(self, seen: Measurement) -> bool:
        """Whether the second step's first coefficient repeats the first step's residual norm."""
        record = self._recorder.record
        if record.steps != 1 or not seen.orthonormal:
            return False
        mismatch = abs(abs(seen.inner_products[0]) - record.value(0, "beta"))
        return bool(mismatch <= record.precision.orthonormal * seen.vector_norm)

    def _check_symmetry(self, basis: Array, seen: Measurement) -> None:
        """For a Hermitian operator, a step's first coefficient repeats the last step's residual norm."""
        previous, lost = self._previous, self._recorder.record.precision.lost
        if not seen.orthonormal or len(seen.fresh) != 1:
            return
        self._operator_norm = max(self._operator_norm, seen.vector_norm)
        newest = seen.fresh[0]
        mismatch = abs(seen.inner_products[newest].imag)
        if previous is not None and previous.residual is not None and previous.orthonormal and basis.shape[1] > 1:
            above = seen.inner_products[newest - 1]
            below = self._space.gram(basis[:, [newest]], previous.residual)[0, 0] * previous.vector_norm
            # A loop of the user's own may have subtracted that term before it showed the vector.
            if self._from_operator or abs(above) > lost * seen.vector_norm:
                mismatch = max(mismatch, abs(above - below.conjugate()))
        if mismatch > lost * self._operator_norm:
            self._recorder.note("asymmetry", mismatch / self._operator_norm)

    def _coefficients(self, seen: Measurement) -> tuple[float, float]:
        record = self._recorder.record
        if record.method == "gram-schmidt" and (record.steps or not self._may_rename):
            return nan, seen.residual_norm
        newest = seen.fresh[-1] if seen.fresh else -1
        alpha, beta = seen.coefficients[newest].real, seen.residual_norm / seen.column_norms[newest]
        if record.method == "arnoldi":
            column = np.append(seen.coefficients * seen.column_norms, seen.residual_norm)
            record.hessenberg[self._recorder.count] = column / seen.column_norms[newest]
        elif len(seen.column_norms) > 2 and not seen.orthonormal:
            # The loop's recurrence uses two vectors, and no longer agrees with the projection on them all.
            cosine_squared = np.sum(np.abs(seen.inner_products[-2:] / seen.vector_norm) ** 2)
            if cosine_squared < 1 - 1e-4:
                alpha, beta = seen.inner_products[-1].real, seen.vector_norm * math.sqrt(1 - cosine_squared)
        return float(alpha), float(beta)

    def _advice(self, seen: Measurement, alpha: float, beta: float, loss: float) -> bool:
        record = self._recorder.record
        if record.method != "lanczos":
            if self._recurrence is not None and self._may_rename and not record.steps:
                self._recurrence.advance(alpha, beta)  # it may yet prove Lanczos
            return seen.csc_theta > DGKS_LIMIT
        if self._recurrence is not None and not math.isnan(alpha):
            return self._recurrence.advance(alpha, beta)[1]
        if math.isnan(loss) and record.steps:
            loss = record.value(record.steps - 1, "orthogonality_loss")
        return loss > record.precision.lost


def orthogonalizer(hook: VectorHook, function: Callable[..., Any], rows: bool) -> Callable[..., Any]:
    if not callable(function):
        raise TypeError(f"f must be a function f(basis, vector, ...), got {type(function).__name__}")

    @functools.wraps(function)
    def monitored(*arguments: Any, **keywords: Any) -> Any:
        given = arguments
        if len(given) < 2:
            given = tuple(inspect.signature(function).bind(*arguments, **keywords).arguments.values())
        if len(given) < 2:
            raise TypeError("f must take the basis and the vector as its first two arguments")
        basis, block = hook.checked(given[0], given[1], rows)
        before = block.copy()  # many orthogonalizers work in place
        returned = function(*arguments, **keywords)
        residual = returned[0] if isinstance(returned, tuple) else returned
        if residual is None:
            result = None if np.array_equal(block, before) else block
        else:
            result = _like(block, residual, "the residual that f returns", rows)
        hook.record(basis, before, result)
        return returned

    return monitored


def _like(block: Array, value: Any, name: str, rows: bool) -> Array:
    columns = as_columns(value, name, rows=rows)
    if columns.shape != block.shape:
        raise ValueError(f"{name} must have the shape of vector, {block.squeeze().shape}, got {np.shape(value)}")
    return columns
