"""krylovschur, arnoldi and lanczos: read the coefficients that SLEPc's BV keeps of each orthogonalization."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.linalg import hessenberg

from ....conditioning.arrays import Array, in_double
from ....processes.arnoldi import Arnoldi
from ....processes.basis.tracker import Measurement
from ....processes.loss.estimator import LossEstimator
from ....processes.loss.sweep import Sweep
from ....processes.loss.thinning import thins
from ....processes.steps import record_from_norms
from ....processes.symmetry import SymmetryTest
from ....recording.lifecycle import Conclusion
from ....records import Fact
from ..binding.events import Listeners
from ..binding.library import ON_THE_HOST, Coefficients, Handle, Rows, name_of, petsc, projected_problem, slepc
from ..check_workspace import CheckWorkspace
from ..tap import PetscTap
from .answer import Pairs
from .call import describe, unsupported
from .gathered_basis import GatheredBasis

nan = math.nan


class EpsTap(PetscTap):
    """The BV sees the transformed operator and the B-norm, so a shift or a mass matrix needs nothing more.

    A step begins with the BV's product. It ends at the next one, or when the projected problem is solved:
    only then is the new vector in its final form.
    """

    TRIED_ON = "krylovschur"
    _work: Sequence[Any] = ()  # vectors for products with B

    def begin(self) -> Listeners:
        eps = self.solver
        self._bv, self._ds = eps.getBV(), eps.getDS()
        self._restarts = 0  # SLEPc's iteration number
        self._column = 0  # the one that was last multiplied
        self._open = self._doubted = self._by_cycle = False
        self._coefficients: Array | None = None
        self._kept: Array | None = None
        self._projection: GatheredBasis | None = None
        self._first_columns: list[Array] = []
        self._limit_given, self._drew_start = eps.getTolerances()[1] or 0, False
        return {
            ("begin", "BVSetRandom"): self._draws,
            ("begin", "BVMatMultVec"): self._product_begins,
            ("end", "BVMatMultVec"): self._product_ends,
            ("end", "BVOrthogonalizeV"): self._orthogonalized,
            ("begin", "DSSolve"): self._cycle_ends,
            ("begin", "BVMultInPlace"): self._basis_shrinks,
        }

    def _draws(self, bv: Handle, *_: Handle) -> None:
        self._drew_start = self._drew_start or bv == self._bv.handle

    def _describe(self) -> None:
        """Only after the set-up, which is part of the solve, are the type and the defaults known."""
        self._type = self.solver.getType()
        self.record.describe_call(start_given=not self._drew_start)
        describe(self.solver, self.recorder, self._limit_given)
        if (reason := unsupported(self.solver, self.recorder.record)) is not None:
            self.recorder.record.method = "none"
            self.decline(reason)

    def _prepare(self) -> None:
        self._describe()
        bv = self._bv
        self._length, self._constraints = bv.getSizes()[0][0], bv.getNumConstraints()
        self._three_term = self.record.call.reorthog not in (None, "full")
        self._transformed = self.solver.isGeneralized() or self.record.call.st != "shift"
        self.record.describe_call(refinement=name_of(slepc().BV.RefineType, bv.getOrthogonalization()[1]).lower())
        self._one_pass = self.record.call.refinement == "never" and not self._three_term
        # This variant scales the vectors that it locks in the 2-norm, and then uses them as if B-orthonormal.
        self._misscales = self.record.call.reorthog == "local" and self._weight is not None
        swept = self._may_sweep()
        self._loss = LossEstimator(
            self.recorder, self._length, size=self.record.size, needed=self._one_pass, swept=swept
        )
        self._sweep = Sweep(self.ranks.total, self.recorder.record.precision.lost, self._entries) if swept else None
        if self._one_pass or self._misscales:
            weigh = None if self._weight is None else self._weigh
            self._projection = GatheredBasis(self.recorder, self.ranks, self._length, weigh)
        # The BV keeps a whole cycle's coefficients, and reading them together is cheaper.
        self._by_cycle = not (self._loss.active or self._three_term or self.calls_back)

    def _may_sweep(self) -> bool:
        """Whether the loss can wait for the end of the cycle."""
        if self.recorder.orthogonality != "auto" or not thins("auto", self.record.size) or self.awaited:
            return False
        if self._three_term or self._one_pass or self._weight is not None:
            return False
        with self._vector(0) as vector:
            return vector.getType() in ON_THE_HOST

    def _product_begins(self, bv: Handle, *_: Handle) -> None:
        if bv != self._bv.handle:
            return
        if not self._restarts:
            self._weight: Any = self._bv.getMatrix()[0] or None
            if self._weight is not None:
                self._work = list(self._weight.createVecs())
            self.ranks.guard(self._prepare)
            if not self.ranks.vote() or self.declined:
                return
        restarts = self.solver.getIterationNumber()
        if restarts == self._restarts:
            if not self._by_cycle:
                self._finish_step()
            self._column += 1
        elif self._open:
            self.decline_unheard()
        else:
            _, locked, kept, _ = self._ds.getDimensions()
            self._restarts, self._locked = restarts, locked
            self._first = self._column = kept if self._type == "krylovschur" else locked
            # A short recurrence loses orthogonality to the very vectors that it has locked.
            self.ranks.guard(self._restart, self._loss.plan_restart(self._basis(), every=self._three_term))
        self._open, self._coefficients = True, None

    def _product_ends(self, bv: Handle, *_: Handle) -> None:
        if bv == self._bv.handle and self._projection is not None:
            self.ranks.guard(self._keep_vector, self._projection)

    def _keep_vector(self, projection: GatheredBasis) -> None:
        with self._rows(self._column + 1) as rows:
            projection.keep(rows)

    def _orthogonalized(self, bv: Handle, *_: Handle) -> None:
        # A partial reorthogonalization may follow, and would overwrite the step's own coefficients.
        if not self._by_cycle and bv == self._bv.handle and self._open and self._coefficients is None:
            self.ranks.guard(self._read_coefficients)

    def _read_coefficients(self) -> None:
        self._coefficients = self._buffer.of(self._column + 1)

    def _cycle_ends(self, ds: Handle, *_: Handle) -> None:
        if ds == self._ds.handle and self._open:
            if self._by_cycle:
                self._finish_cycle()
            else:
                self._finish_step()
            if self._restarts == 1 and self.solver.isHermitian():
                self.ranks.guard(self._check_symmetry)

    def _basis_shrinks(self, bv: Handle, *_: Handle) -> None:
        """By the next product, the solver has locked the DS's matrix."""
        if bv == self._bv.handle and self._restarts and self._type != "lanczos":
            self.ranks.guard(self._read_kept)

    def _read_kept(self) -> None:
        self._kept = in_double(projected_problem(self._ds, compact=self.recorder.record.method == "lanczos"))

    def _restart(self, sketched: list[tuple[int, float]]) -> None:
        self.recorder.restart(self._head())
        self._buffer = Coefficients(self._bv)
        if self._projection is not None:
            self._projection.restart()
        if self._loss.active:
            self._loss.clear()
            for column, weight in sketched:
                with self._rows(column) as rows:
                    self._loss.add(rows, weight)

    def _head(self) -> Array | None:
        """What the restart kept of the projected matrix."""
        kept, locked, count = self._kept, self._locked, self._column
        if kept is None or not count:
            return None
        if self.recorder.record.method == "arnoldi":
            head = kept[: count + 1, :count].copy()
            head[locked:, :locked] = 0
            return head
        # Where orthogonality may be lost, the rules that explain it need a recurrence with no zero in it.
        values = kept[: 0 if self._one_pass else locked, 0]
        head = np.hstack([[values, np.zeros_like(values)], _tridiagonal(*kept[locked:count].T)])
        return head if head.size else None

    def _basis(self) -> range:
        return range(-self._constraints, self._column + 1)

    @contextmanager
    def _vector(self, column: int) -> Iterator[Any]:
        vector = self._bv.getColumn(column)
        try:
            yield vector
        finally:
            self._bv.restoreColumn(column, vector)

    @contextmanager
    def _rows(self, column: int) -> Iterator[Array]:
        with self._vector(column) as vector, Rows(vector.handle, self._length) as rows:
            yield rows

    def _entries(self, column: int) -> Array:
        """A BV lends only two columns at a time. On the host, their entries stay in place once they are returned."""
        with self._rows(column) as rows:
            return rows

    def _weigh(self, rows: Array) -> Array:
        given, result = self._work
        given.setArray(rows)
        self._weight.mult(given, result)
        return np.array(result.getArray(readonly=True))

    def _finish_step(self) -> None:
        self._open = False
        self.steps += 1
        loss, seen = nan, None
        if self._loss.active:
            # A product with B is collective, so it cannot depend on what one rank may have failed to read.
            due = self._loss.next(_csc_theta(self._coefficients) if self._weight is None else 1.0)
            length = self._loss.product_count(len(self._basis()))
            totals = self._overlaps(length) if due else self.ranks.total(length, lambda: [0.0] * length)
            if totals is None:
                return
            loss = self._loss.from_products(totals.tolist())
            self.ranks.guard(self._loss.keep_cosines, totals)
        if self._projection is not None:
            seen = self._project(self._projection, loss)
        self.ranks.guard(self._record, loss, seen)

    def _finish_cycle(self) -> None:
        count = self._column + 1 - self._first
        self._open, self.steps = False, self.steps + count
        columns = self.ranks.guard(self._read_cycle, count) or [None] * count
        losses: list[float] | None = [nan] * count
        if self._sweep is not None:
            losses = self._sweep.losses(range(-self._constraints, self._first + 1), list(map(_csc_theta, columns)))
        if losses is not None:
            self.ranks.guard(self._record_cycle, columns, losses)

    def _read_cycle(self, count: int) -> list[Array | None]:
        return [self._buffer.of(self._first + number) for number in range(1, count + 1)]

    def _record_cycle(self, columns: list[Array | None], losses: list[float]) -> None:
        for column, (coefficients, loss) in enumerate(zip(columns, losses, strict=True), self._first):
            self._column, self._coefficients = column, coefficients
            self._record(loss, None)

    def _project(self, projection: GatheredBasis, loss: float) -> Measurement | None:
        if self._one_pass:
            # The solver's coefficients miss the vector's norm by about the loss of the basis.
            self._doubted = self._doubted or loss > self.recorder.record.precision.lost
            return projection.measure(self._basis(), self._rows) if self._doubted else None
        if not self._locked:
            return None
        projection.restart()
        columns = [column for column in self._basis() if not self._locked <= column < self._column - 1]
        return projection.measure(columns, self._rows)

    def _overlaps(self, length: int) -> Array | None:
        with self._vector(self._column + 1) as vector:
            dual = vector
            if self._weight is not None:
                dual = self._work[1]
                self._weight.mult(vector, dual)

            def products() -> list[complex]:
                with Rows(dual.handle, self._length) as rows:
                    shares = self._loss.products(rows)
                with Rows(vector.handle, self._length) as rows:
                    self._loss.add(rows)
                return shares

            return self.ranks.total(length, products)

    def _record(self, loss: float, seen: Measurement | None) -> None:
        recorder, width, coefficients = self.recorder, self._column + 1, self._coefficients
        if coefficients is None:
            raise RuntimeError("SLEPc announced no orthogonalization after a product")
        column = coefficients[self._constraints :]
        if self._three_term:
            column[self._locked : max(self._locked, width - 2)] = 0  # left over from earlier steps
        elif width == recorder.record.size:
            column[-1] = 0  # SLEPc takes no norm once the basis fills the space
        beta, length = float(column[-1].real), math.hypot(*map(abs, coefficients.tolist()))
        loss = loss if beta and self._loss.wanted else nan
        if self._restarts == 1:
            self._first_columns.append(column)
        if recorder.record.method == "arnoldi":
            Arnoldi(recorder).step(column, loss, length=length, true=seen)
        else:
            record_from_norms(recorder, length, beta, seen, loss=loss, alpha=float(column[-2].real), width=width)

    def _check_symmetry(self) -> None:
        SymmetryTest(self.recorder, inexact=self._transformed).compare_cycle(self._first_columns)

    def catch_up(self) -> None:
        if not self._restarts:
            self._describe()
        if not self.declined and (self._open or (self.solver.getIterationNumber() and not self.steps)):
            self.decline_unheard()

    def salvage(self, error: BaseException | None) -> None:
        """SLEPc raises when a squared norm is negative or NaN, and says which only in words."""
        if not self._restarts and self.solver.getType():
            self.recorder.record.solver = f"eps.{self.solver.getType()}"
        if self._by_cycle and self._open and not self.declined:
            count = self._column - self._first
            self._record_cycle(self._read_cycle(count), [nan] * count)
        text = str(error).lower() if isinstance(error, petsc().Error) else ""
        complaint = next((line for line in text.splitlines() if "inner product" in line), "")
        if complaint.rstrip(". ").endswith(("nan", "inf")):
            self.record_non_finite()
        elif "indefinite matrix" in complaint:
            self.recorder.record_first(Fact.INDEFINITE_INNER, -1.0)

    def examine(self) -> None:
        eps, record = self.solver, self.recorder.record
        if record.outcome == "not converged":
            self.recorder.record_final(Fact.CONVERGED_PAIRS, eps.getConverged())
            if eps.getConvergedReason() != eps.ConvergedReason.DIVERGED_ITS:
                self.recorder.record_final(Fact.SOLVER_BREAKDOWN)
        if self.record.call.test == "matrix norm":  # SLEPc has just taken this norm, so the matrix has it
            self.record.describe_call(reference=float(eps.getOperators()[0].norm(petsc().NormType.NORM_INFINITY)))
        if self.recorder.verify and record.outcome != "finished" and not self.preconditions:
            self._work = [*self._work, like := eps.getOperators()[0].createVecRight()]
            Pairs(CheckWorkspace(self.recorder, self.ranks, like), eps).check()

    def status(self) -> Conclusion:
        reasons, reason = slepc().EPS.ConvergedReason, self.solver.getConvergedReason()
        untested = reason == reasons.CONVERGED_USER
        return "finished" if untested else "converged" if reason > 0 else "not converged", name_of(reasons, reason)

    def halt(self) -> Callable[[], None]:
        """SLEPc asks whether to stop only at the end of a cycle."""
        eps = self.solver
        tolerance, most = eps.getTolerances()
        theirs = eps.getAttr("__stopping__")  # slepc4py keeps the user's test here; it may ignore max_it
        eps.setTolerances(tolerance, 1)
        if theirs is not None:
            eps.setAttr("__stopping__", (lambda *_: eps.ConvergedReason.DIVERGED_ITS, (), {}))

        def undo() -> None:
            eps.setTolerances(tolerance, most)
            eps.setAttr("__stopping__", theirs)
            # An EPS that counts as solved does nothing at the next solve, until one of its settings changes.
            purify = eps.getPurify()
            eps.setPurify(not purify)
            eps.setPurify(purify)

        return undo

    def release(self) -> None:
        for vector in self._work:
            vector.destroy()
        super().release()


def _csc_theta(coefficients: Array | None) -> float:
    sizes = [1.0] if coefficients is None else list(map(abs, coefficients.tolist()))
    return math.hypot(*sizes) / sizes[-1] if sizes[-1] else math.inf


def _tridiagonal(values: Array, couplings: Array) -> Array:
    """Rows alpha and beta of the Lanczos run that is equivalent to a thick restart's arrow matrix."""
    arrow = np.diag(np.append(0.0, values))
    arrow[0, 1:] = arrow[1:, 0] = couplings
    reduced = hessenberg(arrow, check_finite=False)
    return np.array([reduced.diagonal()[:0:-1], np.abs(reduced.diagonal(-1))[::-1]])
