"""PETSc's matrices and preconditioners, as the checks of an answer may use them. No vector is gathered."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ...conditioning.arrays import Array, in_double
from ...conditioning.exceptions import pass_on_if_theirs
from ...recording.checks.checker import Checker
from ...recording.ranks import Ranks
from ...recording.recorder import Recorder
from ...verification.linear import column_norms
from ...verification.operands import Entries, Operand, OperatorFailed, probed_row_sizes
from ...verification.operators import scaling
from ...verification.vectors import Apply, Vectors
from .binding.library import ON_THE_HOST, Rows, call, petsc
from .lockstep import Lockstep

Product = Callable[[Any, Any], object]  # from one Vec into another

_ASSEMBLED = ("aij", "dense", "sell", "diagonal")
DIRECT = ("lu", "cholesky", "redundant")  # the types of PC that solve exactly
_WHOLE = ("seqaij", "seqdense")  # on many ranks, PETSc would gather the norms of the columns
_SAFE_NORMS = (1e-15, 1e15)  # their squares fit in any precision
_ENTRIES_IN_A_ROW = 10  # asking PETSc for the true count would cost a reduction
_MESSAGE = 32  # doubles


def is_assembled(matrix: Any) -> bool:
    """One more product with such a matrix can disturb nothing. A shell may count its calls, or adapt to them."""
    return any(kind in matrix.getType() for kind in _ASSEMBLED)


def python_contexts(*objects: Any) -> list[object]:
    return [each.getPythonContext() for each in objects if each is not None and each.getType() == "python"]


class CheckWorkspace:
    """Where one solve's checks run. A rank whose arithmetic fails leaves none of the others waiting."""

    def __init__(self, recorder: Recorder, ranks: Ranks, like: Any) -> None:
        """``like`` is a Vec with the layout of the answer."""
        self.checker, self._lockstep = Checker(recorder), Lockstep(ranks)
        self._like, (self._length, self._size) = like, like.getSizes()
        self._work: list[Any] = []
        self._views = ExitStack()
        self._hollow: list[Any] = []  # these have no entries of their own
        self._dtype = np.dtype(petsc().ScalarType)
        self.vectors = Vectors(self._length, ranks.dtype.kind == "c", None if ranks.comm is None else self._lockstep)

    def run(self, checks: Callable[[], object], users_objects: list[object]) -> None:
        def permitted() -> None:
            with self.checker.checking(users_objects):
                checks()

        try:
            self._lockstep.run(_MESSAGE, permitted)
        finally:
            self._views.close()
            for vector in (*self._work, *self._hollow):
                vector.destroy()

    def rows(self, vector: Any, out: Array | None = None) -> Array:
        copy = np.empty(self._length, self.vectors.dtype) if out is None else out
        with Rows(vector.handle, self._length) as rows:
            np.copyto(copy, rows)
        return copy

    def view(self, vector: Any) -> Array:
        """`rows` with no copy, until the checks end."""
        return in_double(self._views.enter_context(Rows(vector.handle, self._length)))

    def matrix(self, name: str, matrix: Any, *, transposed: bool = False) -> Operand:
        lends = is_assembled(matrix) and self._like.getType() in ON_THE_HOST and self._dtype == self.vectors.dtype
        forth, back = (self.function(name, product, lends=lends) for product in (matrix.mult, matrix.multTranspose))
        apply, transpose = (back, forth) if transposed else (forth, back)
        if not is_assembled(matrix):
            return Operand(name, apply)
        cost = self._size * (self._size if "dense" in matrix.getType() else _ENTRIES_IN_A_ROW)
        operand = Operand(name, apply, lambda vector: transpose(vector.conj()).conj(), plain=True, cost=cost)
        diagonal = self.function(name, lambda _, result: matrix.getDiagonal(result))
        operand.entries = _ProbedEntries(operand, self.vectors, None if transposed else matrix, diagonal)
        return operand

    def function(self, name: str, product: Product, *, lends: bool = False) -> Apply:
        """``lends`` has it work on our own arrays, with no copy. That is only for PETSc's own code."""

        def apply(vector: Array) -> Array:
            self._lockstep.check()
            if lends:
                return self._on_arrays(name, product, vector)
            if not self._work:
                self._work = [self._like.duplicate(), self._like.duplicate()]
            given, result = self._work
            with self._failing_together(name):
                given.setArray(vector)
                product(given, result)
            return self.rows(result)

        return apply

    def _on_arrays(self, name: str, product: Product, vector: Array) -> Array:
        given, image = np.ascontiguousarray(vector, self._dtype), np.empty(self._length, self._dtype)
        if given.shape != image.shape:
            raise ValueError(f"a vector of shape {given.shape} does not fit {self._length} rows")
        if not self._hollow:
            layout = {"size": (self._length, self._size), "bsize": self._like.getBlockSize()}
            self._hollow = [petsc().Vec().createWithArray(image, comm=self._like.getComm(), **layout) for _ in "xy"]
        with self._failing_together(name), ExitStack() as stack:
            for hollow, array in zip(self._hollow, (given, image), strict=True):
                handle = ctypes.c_void_p(hollow.handle)  # petsc4py would not take an array that is read-only
                call(petsc(), "VecPlaceArray", handle, ctypes.c_void_p(array.ctypes.data))
                stack.callback(call, petsc(), "VecResetArray", handle)
            product(*self._hollow)
        return image

    @contextmanager
    def _failing_together(self, name: str) -> Iterator[None]:
        kind = None
        try:
            yield
        except Exception as error:
            pass_on_if_theirs(error)
            kind = type(error).__name__
        if failures := self.vectors.total(float(kind is not None)):
            everywhere = failures == self._lockstep.Get_size()
            raise OperatorFailed(f"a product with {name} raised {kind if everywhere else 'on some ranks'}.")

    def share_scaling(self, A: Operand) -> None:
        """The checks compare the columns of one rank only."""
        if not isinstance(A.entries, _ProbedEntries) or "column_norms" not in vars(A.entries):
            return
        used = A.entries.column_norms[A.entries.column_norms > 0]
        ends = np.zeros((2, self._lockstep.Get_size()))
        if len(used):
            ends[:, self._lockstep.Get_rank()] = used.min(), used.max()
        self.checker.keep(scaling(self.vectors.total(ends)))


class _ProbedEntries(Entries):
    """Estimates from products with random vectors, since the entries may lie on many ranks."""

    def __init__(self, operand: Operand, vectors: Vectors, matrix: Any, diagonal: Apply) -> None:
        """``matrix`` is the operand's Mat, or None. ``diagonal`` gives its diagonal for any vector."""
        self._mat, self._diagonal = matrix, diagonal
        self._operand, self._vectors = Operand(operand.name, operand.apply, operand.adjoint), vectors

    def absolute_product(self, vector: Array) -> Array:
        """With random signs nothing cancels, so twice the product is about ``|A| |x|`` for rows of a few entries."""
        generator = np.random.default_rng([173205, 0 if self._vectors.comm is None else self._vectors.comm.Get_rank()])
        bits = np.unpackbits(generator.integers(256, size=len(vector) // 8 + 1, dtype=np.uint8), count=len(vector))
        return np.abs(self._operand.apply((4 * bits.view(np.int8) - 2) * vector))

    @cached_property
    def row_sizes(self) -> Array:
        return probed_row_sizes(self._operand.apply, self._vectors)

    @cached_property
    def diagonal(self) -> Array:
        return self._diagonal(np.zeros(self._vectors.length))

    def dense(self) -> Array:
        """Of a small matrix on one rank."""
        units = np.eye(self._vectors.length, dtype=self._vectors.dtype)
        return np.column_stack([self._operand.apply(unit) for unit in units])

    @cached_property
    def column_norms(self) -> Array:
        if self._mat is not None and self._mat.getType() in _WHOLE:
            binding = petsc()
            norms = np.empty(self._vectors.length, binding.RealType)
            handle, kind = ctypes.c_void_p(self._mat.handle), binding.NormType.NORM_2
            call(binding, "MatGetColumnNorms", handle, kind, ctypes.c_void_p(norms.ctypes.data))
            if _SAFE_NORMS[0] < norms.min() and norms.max() < _SAFE_NORMS[1]:
                return in_double(norms)
        return column_norms(self._operand, self._vectors)
