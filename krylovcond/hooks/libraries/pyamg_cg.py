"""PyAMG's cg: the Lanczos process that it implies, preconditioner included."""

import math
from functools import cache
from types import FrameType
from typing import Any

import numpy as np
from scipy.sparse import issparse

from ...conditioning.arrays import Array
from ...recording.feeds import ThreeTermFeed
from ...records import NON_FINITE, Fact
from ..interception.private_module import PrivateModule
from ..interception.redirection import Redirection
from ..interception.routine import Routine
from ..interception.self_test import expect
from .operands import is_plain
from .pyamg_tap import SCALES, PyamgTap
from .tap import KNOWN, START, Attempt, expect_known, redirect


class CgTap(PyamgTap):
    """The residuals, over sqrt(r^H M r), are the Lanczos vectors. At the callback, a step is whole."""

    solver = "pyamg.cg"
    routine = Routine("cg", "norm", step="alpha rz rz_old r z normr", end="pAp rz rtol normr normb")
    _carried = 0.0

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        super().install(module, keywords)
        theirs, measure = keywords.get("callback"), self.recorder.each_step(self._read)

        def callback(x: Array) -> None:
            measure()
            if theirs is not None:
                theirs(x)

        keywords["callback"] = callback

    def begin(self, frame: FrameType, x: Array) -> None:
        _, rho, _, _, start, self._first_residual = self.routine.step(frame)
        self._residual = self._first_residual
        self._feed = ThreeTermFeed(self.recorder, self._suspect, len(x))
        self._feed.start(start, float(abs(rho)) ** -0.5 if rho else 0.0)

    def _read(self) -> None:
        assert self.frame is not None
        step_length, rho, previous, dual, vector, self._residual = self.routine.step(self.frame)
        # PyAMG's p^H A p is the conjugate of the usual one, which changes nothing that we use.
        inverse, ratio, residual = complex(1 / step_length), float(rho.real / previous.real), float(self._residual)
        if previous.real < 0:
            self.recorder.record_first(Fact.INDEFINITE_INNER, previous.real)
        elif np.isinf(step_length):
            self.recorder.record_first(Fact.INDEFINITE_OPERATOR)
        if 0 <= ratio < math.inf and 0 < abs(inverse) < math.inf:
            diagonal, self._carried = inverse + self._carried, ratio * inverse.real
            scale = float(abs(rho)) ** -0.5 if rho else 0.0
            self._feed.step(diagonal, math.sqrt(ratio) * abs(inverse), vector, dual, scale, residual)
        else:
            self.recorder.step(math.nan, math.nan, residual=residual, flags=NON_FINITE * (not residual < math.inf))

    def _suspect(self, relative: float, step: int) -> None:
        """cg computes its second residual afresh, and rounding there can pass for a lack of symmetry."""
        assert self.frame is not None
        precision = self.recorder.record.precision
        if not precision.lost < relative < math.inf or Fact.ASYMMETRY in self.recorder.record.evidence:
            return
        given = [operand for name in ("A", "M") if (operand := self.arguments[name]) is not None]
        explicit = [operand for operand in given if is_plain(operand)]
        clear = self._residual > precision.lost * max(self._first_residual, self.routine.end(self.frame)[-1])
        if (len(explicit) < len(given) and clear and relative > precision.eps**0.25) or any(
            _asymmetry(matrix) > precision.orthonormal for matrix in explicit
        ):
            self.recorder.record_first(Fact.ASYMMETRY, relative, step)

    def conclude(self, result: Any) -> None:
        if self.frame is None:
            return
        recorder, record = self.recorder, self.recorder.record
        curvature, rho, threshold, tested, b_norm = (
            None if value is None else float(value.real) for value in self.routine.end(self.frame)
        )
        record.describe_call(reference=b_norm)
        relative = float(self._residual) / (b_norm or 1.0)
        recorder.record_final(Fact.RELATIVE_RESIDUAL, relative)
        if self.arguments["criteria"] != "rr" and tested and threshold is not None:
            record.describe_call(
                rtol=relative * threshold / tested
            )  # what its test comes to, in terms of ||r|| / ||b||
        if result[1] == -1 and curvature is not None and rho is not None:
            recorder.record_first(
                *(Fact.INDEFINITE_OPERATOR, curvature) if curvature < 0 else (Fact.INDEFINITE_INNER, rho)
            )
            recorder.record_final(Fact.SOLVER_BREAKDOWN)

    def iterate(self) -> Array | None:
        return None if self.frame is None else np.array(self.frame.f_locals["x"])

    @classmethod
    def trial(cls, attempt: Attempt) -> None:
        A, b, residuals = KNOWN * np.outer(SCALES, SCALES), SCALES * START, [0.0]
        record, (x, _) = attempt(A, b, tol=1e-14, maxiter=4, M=np.diag(SCALES**-2), residuals=residuals)
        expect_known(record, 4)
        expect("the residual", record.column("residual")[-1], np.linalg.norm(b - A @ x))


def _asymmetry(matrix: Any) -> float:
    matrix = (matrix.tocsr(copy=True) if issparse(matrix) else np.asarray(matrix)) * 1.0
    return float(abs(matrix - matrix.conj().T).max() / abs(matrix).max())


@cache
def redirections() -> list[Redirection]:
    return redirect("pyamg.krylov", {"cg": CgTap})
