"""PyAMG's cg: the Lanczos process that it implies, preconditioner included."""

from functools import cache
from types import FrameType
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...processes.conjugate_gradient import ConjugateGradient, pivot_from
from ...records import Fact
from ..interception.arguments import symmetry_test
from ..interception.private_module import PrivateModule
from ..interception.redirection import Redirection
from ..interception.routine import Routine
from ..interception.self_test import expect
from .pyamg_tap import SCALES, PyamgTap
from .tap import KNOWN, START, Attempt, expect_known, redirect


class CgTap(PyamgTap):
    """The residuals, over sqrt(r^H M r), are the Lanczos vectors. At the callback, a step is whole."""

    solver = "pyamg.cg"
    routine = Routine("cg", "norm", step="alpha rz r z normr", end="pAp rz rtol normr normb")

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        super().install(module, keywords)
        theirs, measure = keywords.get("callback"), self.recorder.each_step(self._read)

        def callback(x: Array) -> None:
            measure()
            if theirs is not None:
                theirs(x)

        keywords["callback"] = callback

    def begin(self, frame: FrameType, x: Array) -> None:
        _, rho, _, start, self._residual = self.routine.step(frame)
        # cg computes its second residual afresh, and rounding there can pass for a lack of symmetry.
        symmetry = symmetry_test(self.recorder, {name: self.arguments[name] for name in "AM"}, inexact=True)
        self._noise = self.recorder.precision.lost * max(self._residual, self.routine.end(frame)[-1] or 0.0)
        self._cg = ConjugateGradient(self.recorder, symmetry, len(x))
        self._cg.begin(float(rho.real), start)

    def _read(self) -> None:
        assert self.frame is not None
        step_length, rho, r, z, self._residual = self.routine.step(self.frame)
        self._cg.symmetry.opaque &= bool(self._residual > self._noise)  # below that, only a matrix's entries can tell
        # PyAMG's p^H A p is the conjugate of the usual one, which changes nothing that we use.
        self._cg.iterate(pivot_from(complex(step_length)), float(rho.real), z, r, float(self._residual))

    def conclude(self, result: Any) -> None:
        if self.frame is None:
            return
        self._cg.read_last()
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


@cache
def redirections() -> list[Redirection]:
    return redirect("pyamg.krylov", {"cg": CgTap})
