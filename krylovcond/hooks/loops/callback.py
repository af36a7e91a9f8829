"""Functions for SciPy's own ``callback=``, which use nothing private.

A callback sees only the iterates. The Lanczos vectors are recovered from their residuals, and each
projection is redone, at two more products and two more applications of M a step.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ...conditioning.arrays import Array, as_numbers, in_double
from ...conditioning.precision import working_dtype
from ...processes.loss.estimator import LossEstimator
from ...processes.symmetry import SYMMETRY_STEPS, SymmetryTest
from ...recording.recorder import Recorder
from ...records import NON_FINITE
from .operator.chain import ProductChain
from .operator.stand_in import MonitoredOperator
from .runs import Runs

nan = math.nan
_TRUSTED_ERROR = 1e-2  # past this relative error in a recovered vector, its step is reported as not known


def make_callback(runs: Runs, A: Any, b: Any, method: str, M: Any, x0: Any, shift: float) -> Callable[[Any], None]:
    chain = A._chain if isinstance(A, MonitoredOperator) else None
    operator = _operator(A._wrapped if chain is not None else A, "A")
    size = operator.shape[0]
    preconditioner = None if M is None else _operator(M, "M")
    if preconditioner is not None and preconditioner.shape != operator.shape:
        raise ValueError(f"M must have the shape of A, {operator.shape}, got {preconditioner.shape}")
    right_side = _vector(b, "b", size)
    if shift and method != "minres":
        raise ValueError(f"shift is for method='minres', got method={method!r}")

    def precondition(vector: Array) -> Array:
        return vector if preconditioner is None else np.array(preconditioner.dot(vector.ravel())).reshape(vector.shape)

    dtype = working_dtype(np.result_type(operator.dtype, right_side))

    def begin(owner: object) -> Recorder:
        return runs.open(owner, "arnoldi" if method == "gmres" else "lanczos", size, dtype, solver=method)

    callback: Callable[[Any], None]
    if method == "gmres":
        if chain is None and id(A) in runs.operators and runs.operators[id(A)]._chain.method == "arnoldi":
            chain = runs.operators[id(A)]._chain
        if chain is not None and chain.method != "arnoldi":
            raise ValueError("A must be monitor.operator(A, 'arnoldi') for method='gmres', got one for 'lanczos'")
        callback = _Gmres(begin, chain)
    else:
        start = np.zeros(size) if x0 is None else _vector(x0, "x0", size)
        callback = _FromIterates(begin, operator, precondition, right_side, start, shift, minimal=method == "minres")
    if chain is not None:  # cg and minres multiply search directions, which are no Lanczos vectors
        chain.pair(callback, precondition if method == "gmres" else None)
    return callback


def _operator(matrix: Any, name: str) -> Any:
    try:
        operator = aslinearoperator(matrix)
    except TypeError:
        raise TypeError(f"{name} must be a matrix or a LinearOperator, got {type(matrix).__name__}") from None
    if operator.shape[0] != operator.shape[1]:
        raise ValueError(f"{name} must be square, got shape {operator.shape}")
    return operator


def _vector(value: Any, name: str, size: int) -> Array:
    vector = as_numbers(value, name)
    if vector.shape not in ((size,), (size, 1)):
        raise ValueError(f"{name} must be a vector of length {size} to match A, got shape {vector.shape}")
    return vector.flatten()


class _Gmres:
    """Adds the residual to the steps that a monitored operator finds. Without one, the residual is all there is."""

    def __init__(self, begin: Callable[[object], Recorder], chain: ProductChain | None) -> None:
        self._begin, self._chain = begin, chain
        self._recorder: Recorder | None = None

    def __call__(self, value: Any) -> None:
        is_residual = np.ndim(value) == 0  # and not the iterate, as with callback_type="x"
        if self._chain is not None and self._chain.recorder is not None and not self._chain.recorder.closed:
            if is_residual:
                self._chain.confirm_step(float(value))
            return
        if self._recorder is None:
            self._recorder = self._begin(self)
            self._recorder.record.unmonitored = (
                "A gmres callback sees only the residual norm. For the angles, pass monitor.operator(A, 'arnoldi') "
                "as A to both gmres and monitor.callback, or use monitor.solver(gmres)."
            )
        if is_residual:
            self._recorder.step(nan, nan, residual=float(value))
            self._recorder.notify()


class _FromIterates:
    """CG's residuals are multiples of the Lanczos vectors. MINRES's are r_k = s^2 r_(k-1) + a multiple."""

    def __init__(
        self,
        begin: Callable[[object], Recorder],
        operator: Any,
        precondition: Callable[[Array], Array],
        right_side: Array,
        start: Array,
        shift: float,
        *,
        minimal: bool,
    ) -> None:
        self._recorder = recorder = begin(self)
        self._operator, self._precondition, self._shift, self._minimal = (
            operator,
            precondition,
            shift,
            minimal,
        )
        self._dtype = np.dtype(recorder.record.dtype)
        self._right_side, self._start = right_side.astype(self._dtype), start
        self._loss = LossEstimator(
            recorder, len(right_side), needed=recorder.orthogonality != "off"
        )  # it is a small part of a step
        self._pairs: list[tuple[Array, Array]] = []  # the last two Lanczos vectors, and M times each
        self._residual: tuple[Array, Array] | None = None
        self._operator_norm = self._error = 0.0
        self._symmetry = SymmetryTest(recorder)
        self._last_product: Array | None = None

    def __call__(self, x: Any) -> None:
        self._recorder.measure(self._step, np.array(x).ravel())

    def _apply(self, vector: Array) -> Array:
        vector = vector.astype(self._dtype)
        return in_double(np.asarray(self._operator.matvec(vector.copy())) - self._shift * vector)

    def _with_image(self, vector: Array) -> tuple[Array, Array]:
        return vector, in_double(self._precondition(vector.astype(self._dtype)))

    def _begin(self, x: Array) -> bool:
        # minres leaves the shift out of its first residual, and so solves for a right-hand side moved by it.
        self._right_side = self._right_side - self._shift * self._start
        start = self._right_side - (self._apply(self._start) if self._start.any() else 0.0)
        self._residual = dual, vector = self._with_image(in_double(start))
        # The first move is along the first Lanczos vector, unless the solver had another x0, b or M.
        move = in_double(x) - self._start
        across = move - vector * (np.vdot(vector, move) / np.vdot(vector, vector))
        if np.linalg.norm(across) > self._recorder.record.precision.lost * (np.linalg.norm(x) + np.linalg.norm(move)):
            self._recorder.give_up(
                "The iterates do not match the callback's arguments. Give monitor.callback the same b, M and x0 "
                "as the solver, and make a new callback for each solve."
            )
            return False
        norm = _norm(dual, vector)
        self._pairs = [(dual / norm, vector / norm)]
        self._loss.add(vector.astype(self._dtype), 1 / norm)
        return True

    def _test_symmetry(self, product: Array, coefficients: list[Any]) -> None:
        """<u, A v> = <A u, v> holds for any two vectors, so the errors of the recovered ones do not matter."""
        mismatch = abs(coefficients[-1].imag)
        if self._last_product is not None:
            mismatch = max(mismatch, abs(coefficients[0] - np.vdot(self._last_product, self._pairs[-1][1])))
        self._symmetry.compare(float(mismatch), math.hypot(*map(abs, coefficients)))
        self._last_product = product if self._recorder.count + 1 < SYMMETRY_STEPS else None

    def _step(self, x: Array) -> None:
        recorder = self._recorder
        if not np.isfinite(x).all():
            recorder.step(nan, nan, flags=NON_FINITE)
            return
        if self._residual is None and not self._begin(x):
            return
        assert self._residual is not None
        product = self._apply(self._pairs[-1][1])
        self._operator_norm = max(
            self._operator_norm, float(np.linalg.norm(product) / np.linalg.norm(self._pairs[-1][1]))
        )
        coefficients = [np.vdot(vector, product) for _, vector in self._pairs]
        if recorder.count < SYMMETRY_STEPS:
            self._test_symmetry(product, coefficients)
        remainder = product - sum(c * dual for c, (dual, _) in zip(coefficients, self._pairs, strict=True))
        beta = _norm(*self._with_image(remainder))
        csc = math.hypot(*map(abs, coefficients), beta) / beta if beta else math.inf
        known = self._error < _TRUSTED_ERROR

        previous, self._residual = self._residual, self._with_image(self._right_side - self._apply(x))
        dual, vector = self._residual
        residual = _norm(dual, vector)
        if self._minimal:
            kept = np.divide(residual, _norm(*previous)) ** 2
            dual, vector = dual - kept * previous[0], vector - kept * previous[1]
        norm = _norm(dual, vector)
        rounding = recorder.record.precision.eps * (
            self._operator_norm * np.linalg.norm(x) + np.linalg.norm(self._right_side)
        )
        self._error = rounding / np.linalg.norm(dual)
        self._pairs = [self._pairs[-1], (dual / norm, vector / norm)]
        loss = self._loss.push(vector.astype(self._dtype), dual.astype(self._dtype), 1 / norm) if norm > 0 else nan
        if not loss > 100 * self._error and self._error > recorder.record.precision.lost / 100:
            loss = nan  # what was measured is the error of the recovery
        if known:
            recorder.step(csc, csc, loss=loss, residual=residual, alpha=float(coefficients[-1].real), beta=beta)
        else:
            recorder.step(nan, nan, residual=residual)


def _norm(dual: Array, vector: Array) -> float:
    return float(np.sqrt(np.vdot(dual, vector).real))
