"""eigsh and eigs: read ARPACK's workspace each time it returns to Python."""

import math
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence

from ...conditioning.arrays import Array
from ...processes.arnoldi import Arnoldi
from ...processes.kernels import Kernels
from ...processes.lanczos import Lanczos
from ...processes.loss.estimator import LossEstimator
from ...processes.symmetry import SYMMETRY_STEPS
from ...recording.checks.checker import Checker
from ...recording.checks.eigen import check_sizes
from ...recording.lifecycle import Conclusion
from ...records import NON_FINITE, Fact
from ...verification.eigenproblem import Eigenproblem
from ...verification.operands import Operand
from ...verification.vectors import Vectors
from ..interception.arguments import guarded
from ..interception.private_module import PrivateModule
from ..interception.routine import UnexpectedInternals
from .eigen import EigenTap, matched, spectral_transform
from .internals import EIGS, EIGSH, Arpack, says_singular

nan = math.nan
_SAMPLED_ROWS = 16
_LOSS_AT_EVERY_STEP_UP_TO = 200_000  # entries of the basis
_CYCLES_A_LOOK = 4
_CONFIRMED_STEPS = 60
_SMALLEST_PIVOT = 1e-12  # keeps the entries that give the ratio clear of underflow
_PYTHAGORAS_LIMIT = 400.0  # up to this csc(theta), ||w||^2 - ||h||^2 keeps ten digits in double precision


class ArpackTap(EigenTap):
    """A step's residual norm shows at the next product.

    The last step of a cycle has no next product: the implicit restart overwrites its results before ARPACK
    returns. That one step is finished here, from ARPACK's own vectors.
    """

    _arpack: Arpack | None = None
    _extract: Callable[[], tuple[Array, Array]] | None = None

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        for routine in (EIGSH, EIGS):  # eigsh hands complex matrices to eigs
            routine.check(module)
            module.intercept(routine.helper, lambda make, r=routine: self._relay_state(make, r is EIGSH))  # type: ignore[misc]

    def _relay_state(self, make_state: Any, symmetric: bool) -> Any:
        def make_and_attach(*arguments: Any, **keywords: Any) -> Any:
            state = make_state(*arguments, **keywords)
            self.recorder.measure(self._attach, state, symmetric)
            return state

        return make_and_attach

    def _attach(self, state: Any, symmetric: bool) -> None:
        arpack = self._arpack = Arpack(state, symmetric)
        record = self.recorder.record
        record.method = "lanczos" if symmetric else "arnoldi"
        record.describe_call(ncv=arpack.width)
        self.describe(arpack.size, arpack.dtype)
        self._kernels = Kernels(arpack.size, arpack.dtype)
        self._gemv = self._kernels.gemv  # ARPACK's BLAS, whose threads are awake
        mode = self.recorder.orthogonality
        self._sketch = LossEstimator(self.recorder, arpack.size) if mode == "sketch" else None
        # ARPACK reorthogonalizes every vector, so on a large problem one look every few cycles is enough.
        sparing = self._sparing = mode == "auto" and arpack.size * arpack.width > _LOSS_AT_EVERY_STEP_UP_TO
        self._first_measured = arpack.width if mode in ("off", "sketch") else arpack.width - 1 if sparing else 0
        if self._first_measured < arpack.width:
            record.estimator = "exact"
        self._open: int | None = None  # the column whose step is under way
        self._beta = self._mismatch = 0.0
        self._lanczos, self._arnoldi = Lanczos(self.recorder), Arnoldi(self.recorder)
        self._pivot = self._weighings = 0
        self._random_start = self._hopeless = False
        self._previous_dual: Array | None = None
        arpack.call_after_each_request(self.recorder.each_step(partial(self._read, arpack)))

    def _read(self, arpack: Arpack) -> None:
        request = arpack.request()
        if self._hopeless:
            return
        if request == "product":
            self._product(arpack)
        elif request == "start":
            # ARPACK draws a random vector only when it finds a residual of zero.
            self._random_start = True
            if self.recorder.cases is not None and not self.recorder.count and "v0" not in self.given:
                self.given["v0"] = arpack.residual.copy()  # so that a saved case repeats this very solve
            if self._open is not None:
                self._record(arpack, arpack.column(self._open), 0.0)
        elif request == "done":
            if not self.arguments.get("return_eigenvectors", True):
                self._extract = arpack.spare_extraction()
        elif request == "weigh" and self._open == arpack.width - 1:
            self._weighings += 1
            if self._weighings == arpack.weighings_to_residual:
                self._finish_weighted(arpack)

    def _product(self, arpack: Arpack) -> None:
        recorder, basis = self.recorder, arpack.basis
        j = recorder.width + (self._open is not None)
        continues = 0 < j < arpack.width
        if not continues:
            j = self._find_newest(basis, arpack.residual) if recorder.count else 0
        beta = nan if j < 0 else 0.0 if self._random_start else self._ratio(arpack.residual, basis[j])
        if not math.isfinite(beta):
            recorder.step(nan, nan, flags=NON_FINITE)
            self._hopeless = True
            return
        vector = dual = basis[j]
        if arpack.weighted:
            dual = arpack.slot("weighted input")
            if self._kernels.dot(vector, dual).real < -0.5:
                recorder.record_first(Fact.INDEFINITE_INNER, -1.0)
                self._hopeless = True  # without a norm there are no angles
                return
        if self._open is not None:
            if recorder.count < _CONFIRMED_STEPS:
                self._confirm(arpack, j - 2)
            self._record(arpack, arpack.column(j - 1), beta, self._loss(basis, j, dual))
        elif continues:
            self._loss(basis, j, dual)  # a random vector is no step's, but later ones are measured against it
        else:
            self._restart(arpack, j, beta)
        self._open, self._random_start, self._weighings = j, False, 0

        if arpack.symmetric and not recorder.cycle and j < SYMMETRY_STEPS:
            if self._previous_dual is not None:
                self._mismatch = abs(self._kernels.dot(self._previous_dual, arpack.slot("output")) - beta)
            self._previous_dual = dual.copy() if j + 1 < SYMMETRY_STEPS else None
        if j == arpack.width - 1 and not arpack.weighted:
            self._finish_standard(arpack)

    def _restart(self, arpack: Arpack, j: int, beta: float) -> None:
        self._lanczos.restart(arpack.kept(j, beta) if j else None)
        self._beta = beta if j else 0.0
        if self._sketch is not None:
            self._sketch.restart(arpack.basis[: j + 1])
        elif self.recorder.orthogonality == "exact" and not arpack.weighted:
            for kept in range(1, j + 1):  # for the heat map
                self._loss(arpack.basis, kept, arpack.basis[kept])

    def _loss(self, basis: Array, j: int, dual: Array) -> float:
        if j < self._first_measured or (self._sparing and self.recorder.cycle % _CYCLES_A_LOOK):
            return nan if self._sketch is None else self._sketch.push(basis[j], dual, 1.0)
        cosines = self._gemv(1.0, basis[:j].T, dual, 0.0, None, 0, 1, 0, 1, 2)  # trans=2; keywords are slow
        if self.recorder.orthogonality == "exact":
            self.recorder.keep_cosines(cosines)
        return float(self._kernels.nrm2(cosines))

    def _ratio(self, residual: Array, vector: Array) -> float:
        """The vector is the residual over its norm, in whichever inner product; one entry tells the norm."""
        entry = abs(vector.item(self._pivot))
        if not entry > _SMALLEST_PIVOT:
            self._pivot = int(np.abs(vector).argmax())
            entry = abs(vector.item(self._pivot))
        return float(abs(residual.item(self._pivot)) / entry) if entry else nan

    def _confirm(self, arpack: Arpack, j: int) -> None:
        """Hold the norm that we deduced a step ago against the one that ARPACK has since written down."""
        slack = self.recorder.record.precision.lost * max(self._beta, 1e-30)
        stored = arpack.subdiagonal(j) if j >= 0 else 0.0
        if stored and abs(stored - self._beta) > slack:  # eigs rounds a negligible entry to zero
            raise UnexpectedInternals("ARPACK's projected matrix is not where it is expected")

    def _find_newest(self, basis: Array, residual: Array) -> int:
        """After a restart, which row is the normalized residual; -1 if the data are not finite."""
        stride, slack = len(residual) // _SAMPLED_ROWS + 1, self.recorder.record.precision.orthonormal
        sampled, sample = basis[:, ::stride], residual[::stride]
        pivot = np.abs(sample).argmax()
        misfits = np.abs(sampled / sampled[:, pivot, None] - sample / sample[pivot]).max(axis=1)
        (matches,) = np.nonzero(misfits <= slack)
        if len(matches) == 1 and np.count_nonzero(sample) > 1:
            return int(matches[0])
        if not (np.isfinite(residual).all() and np.isfinite(basis).all()):
            return -1
        cosines = np.abs(basis @ (residual / np.abs(residual).max()).conj()) / np.linalg.norm(basis, axis=1)
        return int((cosines >= np.nanmax(cosines) * (1 - slack)).argmax())  # later rows may be stale copies

    def _finish_standard(self, arpack: Arpack) -> None:
        basis, kernels, image = arpack.basis, self._kernels, arpack.slot("output")
        if arpack.symmetric:
            residual = image.copy()
            kernels.add(residual, -self._beta, basis[-2])
            alpha = kernels.dot(basis[-1], residual)
            kernels.add(residual, -alpha, basis[-1])
            self._record(arpack, np.array([alpha]), kernels.norm(residual))
            return
        column = self._gemv(1.0, basis.T, image, trans=2)
        length, fitted = kernels.norm(image), float(kernels.nrm2(column))
        beta = math.sqrt(max(0.0, length - fitted)) * math.sqrt(length + fitted)
        if beta * _PYTHAGORAS_LIMIT < length or self.recorder.record.precision.eps > 1e-15:
            beta = kernels.norm(self._gemv(-1.0, basis.T, column, 1.0, image))
        self._record(arpack, column, beta)

    def _finish_weighted(self, arpack: Arpack) -> None:
        """ARPACK has made one pass and asked for B r. Take out what a second pass would."""
        residual, dual = arpack.slot("input"), arpack.slot("output")
        correction = self._gemv(1.0, arpack.basis.T, dual, trans=2)
        square = abs(self._kernels.dot(residual, dual)) - float(np.vdot(correction, correction).real)
        column = arpack.column(arpack.width - 1)
        self._record(arpack, column + correction[-len(column) :], math.sqrt(max(square, 0.0)))

    def _record(self, arpack: Arpack, column: Array, beta: float, loss: float = nan) -> None:
        recorder = self.recorder
        if recorder.count < SYMMETRY_STEPS and not recorder.cycle:
            gain = max(float(np.abs(column).max()), beta)
            if arpack.symmetric:
                self.symmetry.compare(self._mismatch, gain)
            elif recorder.record.entry.hermitian or recorder.record.entry.adjoint:
                self.symmetry.compare_column(column, self._beta, gain)
        if arpack.symmetric:
            self._lanczos.step(column.item(0), beta, loss)
        else:
            entries = np.empty(len(column) + 1, column.dtype)
            entries[:-1], entries[-1] = column, beta
            self._arnoldi.step(entries, loss)
        self._open, self._beta = None, beta

    def failed_with(self, error: BaseException, frame: FrameType) -> None:
        arpack, recorder = self._arpack, self.recorder
        if arpack is None:
            if says_singular(error) and self.arguments.get("sigma") is not None:
                self.describe_from_arguments()
                recorder.record_final(Fact.SINGULAR_SHIFT)
                if not self.opaque_arguments:
                    vectors = Vectors(recorder.record.size or 0, "complex" in recorder.record.dtype)
                    check_sizes(Checker(recorder), vectors, self.operand("A"), self._mass())
        elif isinstance(error, ArpackNoConvergence):
            recorder.record_final(Fact.CONVERGED_PAIRS, len(error.eigenvalues))
        elif not isinstance(error, ArpackError):
            return
        elif recorder.count:
            recorder.record_final(Fact.SOLVER_BREAKDOWN)
        elif not np.isfinite(arpack.residual).all():
            recorder.step(nan, nan, flags=NON_FINITE)
        elif not arpack.residual.any():
            self._record(arpack, np.zeros(1), 0.0)

    def _mass(self) -> Operand | None:
        return None if self.arguments.get("M") is None else self.operand("M")

    def problem(self, vectors: Vectors) -> Eigenproblem:
        assert self._arpack is not None
        record, arguments, A = self.recorder.record, self.arguments, self.operand("A")
        operator, inner = (
            Operand(name, guarded(name, function, record.dtype), plain=not record.call.opaque, cost=A.cost)
            for name, function in zip(("the solver's operator", "M"), self._arpack.operators, strict=True)
        )
        problem = Eigenproblem(vectors, A, self._mass(), record.entry.hermitian, str(record.call.which), operator)
        problem.inner = inner if self._arpack.weighted else None
        problem.others = [self.operand(name) for name in ("Minv", "OPinv") if arguments.get(name) is not None]
        problem.keeps_orthogonality = self._arpack.symmetric
        if (sigma := arguments.get("sigma")) is not None:
            sigma = complex(sigma) if np.imag(sigma) else float(np.real(sigma))
            part = str(arguments.get("OPpart") or "r").lower() if np.imag(sigma) and vectors.dtype.kind == "f" else None
            problem.forward, problem.back = spectral_transform(sigma, arguments.get("mode", "normal"), part)
        return problem

    def pairs(self, values: Array, returned: Array | None) -> tuple[Array, Callable[[], Array | None]]:
        def extract() -> Array | None:
            if self._extract is None or self._hopeless:
                return None
            others, columns = self._extract()
            return matched(values, others if np.iscomplexobj(values) else others.real, columns, self.recorder.record)

        return values, extract if returned is None else lambda: returned

    def gave_up(self, error: BaseException) -> bool:
        return isinstance(error, ArpackNoConvergence)

    def outcome(self, result: Any) -> Conclusion:
        if self._arpack is None:
            self.recorder.record.unmonitored = "k is so near the order of A that SciPy used a dense solver instead."
        return "converged", None

    def release(self) -> None:
        if self._arpack is not None:
            self._arpack.release()
        super().release()
