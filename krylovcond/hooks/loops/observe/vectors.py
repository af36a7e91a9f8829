"""observe and orthogonalizer: for a loop that shows its basis and its vector."""

import functools
import inspect
import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ....conditioning.arrays import Array, as_basis, as_columns
from ....conditioning.batched_inputs import is_plain, operands
from ....conditioning.foreign import coarsest, is_array, is_tree, library_of, read, shapes
from ....conditioning.precision import working_dtype
from ....conditioning.space import Space
from ....processes.basis.borrowed import Borrowed, TiledSpace, borrowed
from ....recording.recorder import Recorder
from ....records import Step
from ..arrays.batches import Member, step_to_come, worst
from ..arrays.transforms import snapshot, uncompiled
from ..runs import Runs
from ..vector_run import VectorRun


class VectorHook:
    def __init__(self, runs: Runs, member: Member = ()) -> None:
        self._runs, self._member = runs, member
        self._space = self._plain_space = runs.space.for_vectors(None, None)
        self._members: dict[Member, VectorHook] = {}
        self._recorder: Recorder | None = None
        self._length = self._columns = 0
        self._dtype = ""
        self._run: VectorRun

    def observe(self, basis: Any, vector: Any, result: Any, rows: bool, window: int | None) -> Step:
        basis = _tidied(basis, vector)
        if not _is_plain(basis, vector, result):
            return uncompiled(self._observe_any)(basis, vector, result, rows, window)
        self._runs.transforms.settle()
        return self.record(*self.checked(basis, vector, result, rows, window), window)

    def _observe_any(self, basis: Any, vector: Any, result: Any, rows: bool, window: int | None) -> Step:
        """For other libraries' arrays, trees and batches."""

        def check(mapped_axes: int, *trees: Any) -> None:
            self._as_columns(*next(operands(*trees, rows=rows).members())[1][:3], rows, window)

        def record(mapped_axes: int, basis: Any, vector: Any, result: Any) -> Step:
            if self._runs.space.comm is None:  # a rank's share may be zero where the vector is not
                basis = _without_coarser_zeros(basis, vector)
            given, steps = operands(basis, vector, result, rows=rows, mapped_axes=mapped_axes), []
            space = given.space(self._runs.space)
            for member, each in given.members():
                if member and member not in self._members:
                    self._members[member] = VectorHook(self._runs, member)
                hook = self._members[member] if member else self
                steps.append(hook.record(*hook.checked(*each[:3], rows, window), window, given.dtype, space))
            return worst(steps)

        return self._runs.transforms.deliver(record, basis, vector, result, check=check) or step_to_come()

    def _as_columns(
        self, basis: Any, vector: Any, result: Any, rows: bool, window: int | None
    ) -> tuple[Array, Array, Array | None]:
        block = as_columns(vector, "vector", rows=rows)
        if not block.shape[1] or not (len(block) or self._space.comm):
            raise ValueError(f"vector must not be empty, got shape {block.shape}")
        self._space.require_length(len(block))
        if block.shape[1] == 1 and TiledSpace.suits(self._runs.space, block) and _lies_apart(basis, len(block)):
            columns = borrowed([vector.reshape(-1) for vector in basis], len(block))
        else:
            columns = as_basis(basis, len(block), rows=rows)
        outcome = None if result is None else _like(block, result, "result", rows)
        if window is not None and (not isinstance(window, int | np.integer) or window < 1):
            raise ValueError(f"window must be a positive integer or None, got {window!r}")
        return columns, block, outcome

    def checked(
        self, basis: Any, vector: Any, result: Any, rows: bool, window: int | None = None
    ) -> tuple[Array, Array, Array | None]:
        """The basis, the block and the result as columns. Under MPI, one reduction."""
        error, outcome = None, None
        columns = block = np.empty((0, 0))
        try:
            columns, block, outcome = self._as_columns(basis, vector, result, rows, window)
        except (TypeError, ValueError) as wrong:
            error = wrong
        used = _nonzero_columns(columns)
        shape = columns.shape[1], block.shape[1], outcome is not None
        resized, has_zeros = self._runs.ranks.agree(
            error, shape, (len(block) != self._length, len(block) > 0 and not used.all())
        )
        if resized:
            self._runs.close(self._recorder)
        if has_zeros:  # placeholders: loops start with v_0 = 0, or pass a whole preallocated array
            used = self._space.total(used.astype(float)) > 0
            count = int(used.sum())
            columns = columns[:, :count] if used[:count].all() else columns[:, used]
        return columns, block, outcome

    def record(
        self,
        basis: Array,
        block: Array,
        result: Array | None,
        window: int | None = None,
        dtype: str | None = None,
        space: Space | None = None,
    ) -> Step:
        if dtype is None and basis.shape[1]:
            listed = isinstance(basis, Borrowed) and np.result_type(*{vector.dtype for vector in basis.vectors})
            dtype = working_dtype(block.dtype, basis.dtype if listed is False else listed)
        recorder = self._recorder_for(basis, block, dtype or working_dtype(block.dtype), space or self._plain_space)
        if isinstance(self._space, TiledSpace) and block.shape[1] == 1:
            basis, block, result = _left_in_place(basis, block, result)
        before = recorder.count
        recorder.guard(self._run.step, basis, block, result, window)
        if recorder.count == before:  # the monitor is broken, but the caller still needs a step
            recorder.step(math.nan, math.nan)
        self._runs.ranks.notify(recorder)
        return Step(recorder.record, recorder.count)

    def _recorder_for(self, basis: Array, block: Array, dtype: str, space: Space) -> Recorder:
        count, recorder, declared = basis.shape[1], self._recorder, self._runs.declared
        moved = space.device != self._space.device
        started_over = (not count and self._columns > 0) or (dtype != self._dtype and count < self._columns)
        if recorder is None or recorder.closed or moved or (started_over and not declared):
            self._runs.close(recorder)
            method = declared and declared.method
            recorder = self._runs.open(self, method or "gram-schmidt", len(block), dtype, member=self._member)
            space = TiledSpace() if TiledSpace.suits(space, block) else space
            self._run = VectorRun(self._runs, space, recorder, len(block), may_rename=not method and count > 0)
            self._recorder, self._length, self._space = recorder, len(block), space
        self._columns, self._dtype = count, dtype
        return recorder


def orthogonalizer(hook: VectorHook, function: Callable[..., Any], rows: bool) -> Callable[..., Any]:
    if not callable(function):
        raise TypeError(f"f must be a function f(basis, vector, ...), got {type(function).__name__}")

    def watch_any(basis: Any, vector: Any, orthogonalize: Callable[[], Any]) -> Any:
        basis, before = list(basis) if isinstance(basis, list) else basis, uncompiled(snapshot)(vector)
        residual = returned = orthogonalize()
        if isinstance(returned, tuple) and not (is_tree(vector) and shapes(returned) == shapes(vector)):
            residual = returned[0]
        hook.observe(basis, before, vector if residual is None else residual, rows, None)
        return returned

    @functools.wraps(function)
    def monitored(*arguments: Any, **keywords: Any) -> Any:
        given = arguments
        if len(given) < 2:
            given = tuple(inspect.signature(function).bind(*arguments, **keywords).arguments.values())
        if len(given) < 2:
            raise TypeError("f must take the basis and the vector as its first two arguments")
        basis = _tidied(given[0], given[1])
        if not _is_plain(basis, given[1]):
            return watch_any(basis, given[1], functools.partial(function, *arguments, **keywords))
        basis, block, _ = hook.checked(basis, given[1], None, rows)
        before = block.copy()  # many orthogonalizers work in place
        basis = np.array(basis) if isinstance(basis, Borrowed) else basis  # and some reuse a listed vector
        returned = function(*arguments, **keywords)
        residual = returned[0] if isinstance(returned, tuple) else returned
        result = block if residual is None else _like(block, residual, "the residual that f returns", rows)
        hook.record(basis, before, result)
        return returned

    return monitored


def _tidied(basis: Any, vector: Any) -> Any:
    """A deque is a list, and a plain 0 among its arrays is a placeholder."""
    if not isinstance(basis, list | tuple | deque):
        return basis
    if is_array(vector) and len(basis) > 1 and is_array(basis[-1]) and basis[-1].ndim:
        return [item for item in basis if type(item) not in (int, float) or item]
    return list(basis) if isinstance(basis, deque) else basis


def _is_plain(basis: Any, vector: Any, result: Any = None) -> bool:
    return is_plain(basis, vector, result) and not (isinstance(basis, list) and any(map(library_of, basis)))


def _without_coarser_zeros(basis: Any, vector: Any) -> Any:
    """A placeholder in the library's default dtype says nothing of the loop's precision."""
    if not isinstance(basis, list) or not is_array(vector) or not all(map(is_array, basis)):
        return basis
    if len({type(item.dtype) for item in (*basis, vector)}) == 1 and all(item.dtype == vector.dtype for item in basis):
        return basis
    return [item for item in basis if coarsest(item, vector) == coarsest(vector) or read(item).any()]


def _lies_apart(basis: Any, length: int) -> bool:
    """Whether this is a list of single vectors in main memory."""
    return isinstance(basis, list | tuple) and all(
        type(item) is np.ndarray and item.dtype.kind in "fc" and item.shape in ((length,), (length, 1))
        for item in basis
    )


def _left_in_place(basis: Array, block: Array, result: Array | None) -> tuple[Array, Array, Array | None]:
    """A matrix in double precision needs no copy, and one whose columns are interleaved is best widened whole."""
    length = len(block)
    if isinstance(basis, np.ndarray) and basis.dtype.char in "efF" and basis.strides[0] == basis.itemsize:
        basis = borrowed(list(basis.T), length)
    if not isinstance(basis, Borrowed):
        return basis, block, result
    return basis, borrowed([block[:, 0]], length), None if result is None else borrowed([result[:, 0]], length)


def _like(block: Array, value: Any, name: str, rows: bool) -> Array:
    columns = as_columns(value, name, rows=rows)
    if columns.shape != block.shape:
        shape = tuple(size for size in block.shape if size != 1)
        raise ValueError(f"{name} must have the shape of vector, {shape}, got {np.shape(value)}")
    return columns


def _nonzero_columns(basis: Array) -> Array:
    if not isinstance(basis, np.ndarray):
        return np.array(basis.any(axis=0))
    used = np.asarray(basis[:: len(basis) // 3 + 1].any(axis=0))  # a few rows settle most columns
    for j in np.flatnonzero(~used):
        used[j] = basis[:, j].any()
    return used
