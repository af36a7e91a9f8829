"""PETSc's matrices and preconditioners, as the checks of an answer may use them. No vector is gathered."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ...conditioning.arrays import Array, in_double
from ...recording.checks.permit import Permit
from ...recording.guard import pass_on_if_theirs
from ...recording.ranks import Ranks
from ...recording.recorder import Recorder
from ...records import Sign
from ...verification.linear import column_norms
from ...verification.operands import Entries, Operand, OperatorFailed
from ...verification.vectors import Apply, Vectors
from .library import Rows
from .lockstep import Lockstep

Product = Callable[[Any, Any], object]  # from one Vec into another

_ASSEMBLED = ("aij", "dense", "sell", "diagonal")
_ENTRIES_IN_A_ROW = 10  # asking PETSc for the true count would cost a reduction
_MESSAGE = 32  # doubles


def is_assembled(matrix: Any) -> bool:
    """One more product with such a matrix can disturb nothing. A shell may count its calls, or adapt to them."""
    return any(kind in matrix.getType() for kind in _ASSEMBLED)


def python_contexts(*objects: Any) -> list[object]:
    return [each.getPythonContext() for each in objects if each is not None and each.getType() == "python"]


class Bench:
    """Where one solve's checks run. A rank whose arithmetic fails leaves none of the others waiting."""

    def __init__(self, recorder: Recorder, ranks: Ranks, like: Any) -> None:
        """``like`` is a Vec with the layout of the answer."""
        self.permit, self._lockstep = Permit(recorder), Lockstep(ranks)
        self._like, (self._length, self._size) = like, like.getSizes()
        self._work: list[Any] = []
        self.vectors = Vectors(self._length, ranks.dtype.kind == "c", None if ranks.comm is None else self._lockstep)

    def run(self, checks: Callable[[], object], users_objects: list[object]) -> None:
        def permitted() -> None:
            with self.permit.checking(users_objects):
                checks()

        try:
            self._lockstep.run(_MESSAGE, permitted)
        finally:
            for vector in self._work:
                vector.destroy()

    def rows(self, vector: Any) -> Array:
        with Rows(vector.handle, self._length) as rows:
            return np.array(in_double(rows))

    def matrix(self, name: str, matrix: Any, *, transposed: bool = False) -> Operand:
        forth, back = (self.function(name, product) for product in (matrix.mult, matrix.multTranspose))
        apply, transpose = (back, forth) if transposed else (forth, back)
        if not is_assembled(matrix):
            return Operand(name, apply)
        cost = self._size * (self._size if "dense" in matrix.getType() else _ENTRIES_IN_A_ROW)
        operand = Operand(name, apply, lambda vector: transpose(vector.conj()).conj(), plain=True, cost=cost)
        operand.entries = _ProbedEntries(operand, self.vectors)
        return operand

    def function(self, name: str, product: Product) -> Apply:
        def apply(vector: Array) -> Array:
            self._lockstep.check()
            if not self._work:
                self._work = [self._like.duplicate(), self._like.duplicate()]
            given, result = self._work
            with self._failing_together(name):
                given.setArray(vector)
                product(given, result)
            return self.rows(result)

        return apply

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
        if len(ends := (summed := self.vectors.total(ends))[summed > 0]):
            self.permit.recorder.find(Sign.SCALING, ends.max() / ends.min())


class _ProbedEntries(Entries):
    """Estimates from products with random vectors, since the entries may lie on many ranks."""

    def __init__(self, operand: Operand, vectors: Vectors) -> None:
        self._operand, self._vectors = Operand(operand.name, operand.apply, operand.adjoint), vectors

    def absolute_product(self, vector: Array) -> Array:
        """With random signs nothing cancels, so this has the size of ``|A| |x|`` for rows of a few entries."""
        return 2 * np.abs(self._operand.apply(np.sign(self._vectors.random().real) * vector))

    def dense(self) -> Array:
        """Of a small matrix on one rank."""
        units = np.eye(self._vectors.length, dtype=self._vectors.dtype)
        return np.column_stack([self._operand.apply(unit) for unit in units])

    @cached_property
    def column_norms(self) -> Array:
        return column_norms(self._operand, self._vectors)
