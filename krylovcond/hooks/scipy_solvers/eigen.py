"""Describe a finished call of eigsh, eigs, lobpcg or svds to the checks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...conditioning.arrays import Array, in_double
from ...recording.checks.checker import Checker
from ...recording.checks.eigen import check_eigenpairs, check_operands
from ...records import Fact, Record
from ...verification.eigenproblem import Eigenproblem
from ...verification.operands import Operand
from ...verification.vectors import Vectors
from .internals import pairs_of, triplets_of
from .tap import ScipyTap

Transform = Callable[[Array], Array]


class EigenTap(ScipyTap):
    """Under svds, the solver's own operator is A^H A or A A^H, whichever is smaller."""

    _engine_result: Any = None

    def keeping_result(self, engine: Callable[..., Any]) -> Callable[..., Any]:
        """For the eigensolver inside svds, whose vectors svds may not pass on."""

        def call_and_keep(*arguments: Any, **keywords: Any) -> Any:
            self._engine_result = engine(*arguments, **keywords)
            return self._engine_result

        return call_and_keep

    def check(self, result: Any) -> None:
        record, checker = self.recorder.record, Checker(self.recorder)
        if Fact.UNWATCHED in record.evidence and record.entry.hermitian and record.size is not None:
            with checker.checking(self.opaque_arguments):
                checker.check_symmetry(self.operand("A"), Vectors(record.size, "complex" in record.dtype))
        if not record.steps or record.size is None or self.recorder.verify is False:
            return
        vectors = Vectors(record.size, "complex" in record.dtype)
        with checker.checking(self.opaque_arguments):
            problem = self._singular_problem(checker, vectors) if record.entry.adjoint else self.problem(vectors)
            if result is None or record.outcome != "converged":
                check_operands(checker, problem)
            elif record.entry.adjoint:
                self._check_triplets(checker, problem, result)
            else:
                values, returned = pairs_of(result)
                problem.promises_orthogonality = returned is not None
                check_eigenpairs(checker, problem, *self.pairs(in_double(values), returned))

    def problem(self, vectors: Vectors) -> Eigenproblem:
        raise NotImplementedError

    def pairs(self, values: Array, returned: Array | None) -> tuple[Array, Callable[[], Array | None]]:
        """The values, and a way to get their vectors even if the caller did not ask for them."""
        return values, lambda: returned

    def _singular_problem(self, checker: Checker, vectors: Vectors) -> Eigenproblem:
        A, (rows, columns) = self.operand("A", adjoint=True), np.shape(self.arguments["A"])
        if not A.plain:
            is_complex = vectors.dtype.kind == "c"
            checker.check_symmetry(A, Vectors(columns, is_complex), Vectors(rows, is_complex))
        assert A.adjoint is not None
        self._first, self._second = (A.apply, A.adjoint) if rows >= columns else (A.adjoint, A.apply)
        square = Operand("A", lambda x: self._second(self._first(x)), plain=A.plain, cost=2 * A.cost)
        which = "SA" if self.recorder.record.call.which == "SM" else "LA"
        own_basis = self.recorder.record.method != "golub-kahan"
        return Eigenproblem(
            vectors,
            square,
            None,
            True,
            which,
            square,
            shown=lambda x: np.sqrt(np.abs(x)),
            keeps_orthogonality=own_basis,
        )

    def _check_triplets(self, checker: Checker, problem: Eigenproblem, result: Any) -> None:
        left, values, right = triplets_of(result)
        rows, columns = np.shape(self.arguments["A"])
        short = right if rows >= columns else left
        problem.promises_orthogonality = short is not None
        squares = in_double(values) ** 2
        if short is not None:
            check_eigenpairs(checker, problem, squares, lambda: short)
        elif self._engine_result is not None and len((found := pairs_of(self._engine_result))[0]) == len(squares):
            check_eigenpairs(checker, problem, in_double(found[0]), lambda: found[1])
        else:
            check_eigenpairs(checker, problem, squares, lambda: None)


def matched(values: Array, others: Array, columns: Array, record: Record) -> Array | None:
    """The columns, which belong to ``others``, in the order of ``values``; None unless those are the same numbers.

    Where k parts a conjugate pair of a real matrix, two extractions may keep different halves.
    """
    count, free, chosen = len(others), np.ones(len(others), bool), []
    for value in values:
        mirrored = np.abs(others.conj() - value) if "complex" not in record.dtype else np.full(count, np.inf)
        distances = np.where([free, free], [np.abs(others - value), mirrored], np.inf)
        if not distances.min(initial=np.inf) <= record.precision.lost * np.abs(values).max():
            return None
        conjugate, index = divmod(int(distances.argmin()), count)
        free[index] = False
        chosen.append(columns[:, index].conj() if conjugate else columns[:, index])
    return np.column_stack(chosen)


def spectral_transform(sigma: complex, mode: str, part: str | None) -> tuple[Transform, Transform]:
    """From eigenvalues to those of ARPACK's operator, and back. ``part`` is for a real matrix with a complex shift."""
    if part is not None:
        sign, factor = (1, 0.5) if part == "r" else (-1, -0.5j)
        return lambda x: factor * (1 / (x - sigma) + sign / (x - sigma.conjugate())), lambda x: x * np.nan
    if mode == "buckling":
        return lambda x: x / (x - sigma), lambda x: sigma * x / (x - 1)
    if mode == "cayley":
        return lambda x: (x + sigma) / (x - sigma), lambda x: sigma * (x + 1) / (x - 1)
    return lambda x: 1 / (x - sigma), lambda x: sigma + 1 / x
