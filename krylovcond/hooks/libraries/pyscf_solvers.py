"""PySCF's Davidson solvers. Each multiplies a list of vectors at a time, and returns (converged, values, vectors)."""

import math
import sys
from typing import Any

import numpy as np

from ...conditioning.arrays import Array, in_double
from ...conditioning.exceptions import pass_on_if_theirs
from ...conditioning.foreign import coarsest
from ...processes.davidson import Davidson
from ...recording.callsite import callers, module_of
from ...recording.checks.checker import Checker
from ...recording.checks.eigen import check_eigenpairs
from ...recording.lifecycle import Conclusion
from ...records import NON_FINITE, Fact
from ...records.call import options_among
from ...verification.eigenproblem import Eigenproblem
from ...verification.operands import Operand
from ...verification.operators import asymmetry
from ...verification.results import SearchResult
from ...verification.vectors import Vectors
from ..interception.arguments import guarded
from ..signatures import Reader

_USUAL_LIMIT = 50  # the solvers' default max_cycle; PySCF's methods pass their own, and a lower one is deliberate
_SEARCH_PRODUCTS = 400  # the search has no preconditioner, so the solve's few steps are no guide
_MOST_KEPT = 2**27  # bytes of vectors; a job with more may have no room for our copies
_NO_STEPS = "The basis of this solver is not orthonormal in the usual inner product, so only its answer is seen."
_TOO_LARGE = "The basis is too large to copy, so the later steps are missing."


def _columns(vectors: Any) -> Array:
    return np.array(vectors, ndmin=2).reshape(len(vectors), -1).T


class Eig(Reader):
    """For complex orbitals. The search for a missed value cannot rank the two signs as the solver does."""

    _products = 0
    _steps: Davidson | None = None
    _follows = _searches = False

    def _tolerance(self) -> float:
        """On the norm of each residual."""
        return float(self.given["tol_residual"])

    def prepare(self) -> dict[str, Any]:
        record, multiply, asked = self.recorder.record, self.given["A"], self._tolerance()
        record.describe_call(**options_among(self.given, ("k", "maxiter")), which="SA", tol=asked, reference=asked)
        record.describe_call(block=record.call.k, capped=(record.call.maxiter or 0) < _USUAL_LIMIT)
        record.describe_call(opaque=True, start_given=True)
        if record.call.capped and any(module_of(frame).startswith("pyscf.mcscf.") for frame in callers()):
            record.describe_call(nested=True, may_stop_early=True)  # CASSCF's response of the CI vector
        record.unmonitored = None if self._follows else _NO_STEPS

        def aop(vectors: Any) -> Any:
            self._products += 1
            given = self.recorder.guard(self._copied, vectors)
            products = multiply(vectors)
            if given is not None:
                self.recorder.measure(self._multiplied, given, products)
            return products

        return {"A": aop}

    def _copied(self, vectors: Any) -> Array | None:
        kept = 0 if self._steps is None else self._steps.nbytes
        if self._follows and kept + sum(np.asarray(vector).nbytes for vector in vectors) > _MOST_KEPT:
            self._follows, self._steps, self.recorder.record.unmonitored = False, None, _TOO_LARGE
        return _columns(vectors) if self._follows and len(vectors) else None

    def _multiplied(self, vectors: Array, products: Any) -> None:
        images = _columns(products)
        if self._steps is None:
            self.recorder.describe(len(vectors), coarsest(vectors, images))
            self._steps = Davidson(self.recorder, len(vectors), residuals=isinstance(self, Davidson1))
        self._steps.multiplied(vectors, images)

    def conclude(self, result: Any) -> None:
        recorder, (converged, values, vectors) = self.recorder, result
        if self._steps is not None:
            self._steps.finish()
        recorder.describe(vectors[0].size, coarsest(vectors[0]))
        recorder.record_final(Fact.CONVERGED_PAIRS, np.sum(converged))
        if not np.isfinite(values).all():
            recorder.step(math.nan, math.nan, flags=NON_FINITE)
        elif largest := np.abs(values).max():
            recorder.record_final(Fact.TOLERANCE_SCALE, 1 / largest)
        if not np.all(converged) and self._products < self.given["maxiter"]:
            recorder.record_final(Fact.SOLVER_BREAKDOWN)

    def outcome(self, result: Any) -> Conclusion:
        stuck = Fact.SOLVER_BREAKDOWN in self.recorder.record.evidence
        return "converged" if np.all(result[0]) else "not converged", "lindep dropped every correction" * stuck or None

    def check(self, result: Any) -> None:
        record, checker, multiply = self.recorder.record, Checker(self.recorder), self.given["A"]
        if record.outcome != "converged" or not checker.thorough:
            return
        values, columns = np.asarray(result[1]), in_double(_columns(result[2]))
        space = Vectors(len(columns), np.iscomplexobj(columns))
        A = Operand("aop", guarded("aop", lambda x: multiply(self._as_block(x))[0], record.dtype))
        products = min(_SEARCH_PRODUCTS, 2 * space.length)
        with checker.checking([multiply]):
            problem, values, columns = self._problem(A, space, values, columns)
            check_eigenpairs(checker, problem, values, lambda: columns, products)
            missed = record.seen(Fact.MISSED)
            if not math.isnan(missed) and not self._is_wanted(missed):
                for name in SearchResult._fields:
                    record.evidence.pop(Fact[name.upper()], None)
                record.unchecked = (
                    f"the search found an eigenvalue of at most {missed:.3g} that the solver leaves out on purpose, "
                    "and could not look past it"
                )

    def _as_block(self, vector: Array) -> Any:
        return vector[None]

    def _problem(self, A: Operand, space: Vectors, values: Array, columns: Array) -> tuple[Eigenproblem, Array, Array]:
        if not self._searches:
            return Eigenproblem(space, A, None, False, "SR", None), values, columns
        space, A, columns = _within_symmetry(space, A, columns)
        # The operator of a singlet FCI is Hermitian only on vectors of the right symmetry.
        hermitian = asymmetry(A.apply, A.apply, space, space) < self.recorder.precision.orthonormal
        return Eigenproblem(space, A, None, hermitian, "SA" if hermitian else "SR", A), values, columns

    def _is_wanted(self, value: float) -> bool:
        """TDA's ``pick`` passes over the values that are not positive."""
        if (pick := self.given["pick"]) is None:
            return not math.isnan(value)
        try:
            return len(pick(np.array([value]), np.eye(1), 1, {})[0]) > 0
        except Exception as error:  # it chooses by the vectors
            pass_on_if_theirs(error)
            return False


def _within_symmetry(space: Vectors, A: Operand, columns: Array) -> tuple[Vectors, Operand, Array]:
    """PySCF selects a symmetry by zeroing the other rows. Their eigenvalues 0 are no part of the problem."""
    used = A.apply(space.random()) != 0
    if used.all() or np.abs(columns[~used]).max() > 1e-3:
        return space, A, columns

    def apply(vector: Array) -> Array:
        whole = np.zeros(len(used), vector.dtype)
        whole[used] = vector
        return np.compress(used, A.apply(whole))

    return Vectors(int(used.sum()), space.dtype.kind == "c"), Operand(A.name, apply), columns[used]


class Eigh(Eig):
    """For TDA, and for TDDFT with no exact exchange, whose eigenvalues are the squares of the energies."""

    _follows = _searches = True

    def prepare(self) -> dict[str, Any]:
        replaced, precondition = super().prepare(), self.given["M"]
        if not self._follows:
            return replaced
        if not callable(precondition):
            precondition = sys.modules["pyscf.lib.linalg_helper"].make_diag_precond(precondition)

        def precond(residual: Any, *others: Any) -> Any:
            given = self.recorder.guard(self._copied, [residual])  # it may be overwritten
            correction = precondition(residual, *others)
            if given is not None and (steps := self._steps) is not None:
                self.recorder.guard(lambda: steps.preconditioned(given, _columns([correction])))
            return correction

        return {**replaced, "M": precond}


class Davidson1(Eigh):
    def _tolerance(self) -> float:
        asked = self.given.get("tol_residual")
        return math.sqrt(self.given["tol"]) if asked is None else float(asked)

    def prepare(self) -> dict[str, Any]:
        self._follows = self.given["dot"] is np.dot  # CISD has an inner product of its own
        self._searches = self._follows and self.given["pick"] is None  # pick may follow any root
        return super().prepare()

    def _as_block(self, vector: Array) -> Any:
        return [vector]


class RealEig(Eig):
    """For TDHF and TDDFT. The operator takes (X, Y) to (A X + B Y, -B X - A Y), and has each value with both signs."""

    def _problem(self, A: Operand, space: Vectors, values: Array, columns: Array) -> tuple[Eigenproblem, Array, Array]:
        """The squares are the eigenvalues of (A - B)(A + B), which is Hermitian in the inner product of A + B."""
        space, pair, columns = _within_symmetry(space, A, columns)
        half = space.length // 2

        def combined(sign: int, vector: Array) -> Array:
            image = pair.apply(np.concatenate([vector, np.zeros(half)]))
            return np.asarray(image[:half] - sign * image[half:])

        product = Operand(A.name, lambda x: combined(-1, combined(1, x)))
        inner = Operand(A.name, lambda x: combined(1, x))
        problem = Eigenproblem(Vectors(half, False), product, None, True, "SA", product, inner, shown=np.sqrt)
        problem.promises_orthogonality = False
        return problem, values**2, columns[:half] + columns[half:]
