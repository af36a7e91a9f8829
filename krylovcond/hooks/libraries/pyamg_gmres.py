"""PyAMG's gmres, with either orthogonalization, and its fgmres."""

from functools import cache
from types import FrameType, SimpleNamespace
from typing import Any

import numpy as np

from ...conditioning.arrays import Array, in_double, spectral_norm
from ...processes.arnoldi import Arnoldi, ArnoldiWithVectors
from ...processes.kernels import Kernels
from ...processes.loss.estimator import LossEstimator
from ...records import Fact
from ..interception.private_module import PrivateModule
from ..interception.redirection import Redirection
from ..interception.routine import Routine
from ..interception.self_test import expect
from .pyamg_tap import SCALES, PyamgTap
from .tap import KNOWN, START, Attempt, LibraryTap, expect_known, redirect


class _GmresTap(PyamgTap):
    """A callback would make gmres form an iterate at every step, so none is passed."""

    flexible = False
    _left: Array  # the unit vector that is orthogonal to the Hessenberg matrix's columns
    _start_norm: float

    def residual(self, column: Array, right_side: Array) -> float:
        """What the solver's next Givens rotation is about to give."""
        if len(column) == 2:
            self._left, self._start_norm = np.ones(1), float(abs(right_side[0]))
        left = np.append(column[-1] * self._left, -(self._left @ column[:-1]))
        self._left = left / length if (length := spectral_norm(left)) else np.append(self._left, 0.0)
        return float(self._start_norm * abs(self._left[0]))

    def conclude(self, result: Any) -> None:
        if self.frame is None:
            return
        recorder, variables, record = self.recorder, self.frame.f_locals, self.recorder.record
        record.describe_call(reference=float(variables["normb" if self.flexible else "normMb"]))
        # It has just computed the residual afresh: the true one, unless M stands on its left.
        tests_preconditioned = bool(record.call.preconditioned) and not self.flexible
        record.describe_call(tests_preconditioned=tests_preconditioned or None)
        self._reached = float(variables["normr"] / variables["normb" if self.flexible else "normMb"])
        recorder.record_final(Fact.RELATIVE_RESIDUAL if tests_preconditioned else Fact.TRUE_RESIDUAL, self._reached)

    def met(self, info: int) -> bool:
        """A last update too small to change x gives info = -1, even where the residual passes."""
        return self.frame is None or bool(self._reached < self.arguments["tol"])

    @classmethod
    def trial(cls, attempt: Attempt) -> None:
        A, b = (KNOWN * SCALES, START) if cls.flexible else (SCALES[:, None] * KNOWN, SCALES * START)
        record, (x, _) = attempt(A, b, tol=1e-14, maxiter=5, M=np.diag(1 / SCALES))
        expect_known(record, 4)
        residual = (b - A @ x) / (1 if cls.flexible else SCALES)
        expect("the residual", record.column("residual")[-1], np.linalg.norm(residual))


class GramSchmidtTap(_GmresTap):
    """A step takes its vector's norm twice: before the one pass of Gram-Schmidt, and after it."""

    solver = "pyamg.gmres"
    routine = Routine("gmres_mgs", "norm", step="inner v normv_old H V g")
    _projecting: Array | None = None

    def begin(self, frame: FrameType, x: Array) -> None:
        self.recorder.record.describe_call(solver="mgs")
        self._arnoldi, self._norm = ArnoldiWithVectors(self.recorder, len(x)), Kernels(len(x), x.dtype).norm

    def took_norm(self, vector: Array) -> None:
        if vector is self._projecting:
            self.recorder.measure(self._read, vector)
        self._projecting = None if vector is self._projecting else vector

    def _read(self, measured: Array) -> None:
        assert self.frame is not None
        j, vector, length, columns, rows, right_side = self.routine.step(self.frame)
        if measured is not vector:
            return
        if j == 0:
            self._arnoldi.start(rows[:1])
        beta = self._norm(vector)
        column = in_double(np.append(columns[j, : j + 1], beta))
        unit, residual = vector / beta if beta else None, self.residual(column, right_side)
        self._arnoldi.extend(column, unit, lambda: rows[: j + 1], length=float(length), residual=residual)

    def conclude(self, result: Any) -> None:
        if self.frame is not None:
            self._arnoldi.read_last()
        super().conclude(result)


class HouseholderTap(_GmresTap):
    """A step applies the reflections backward to form its basis vector, and then forward to the product."""

    solver = "pyamg.gmres"
    routine = Routine("gmres_householder", "norm amg_core apply_householders", step="g")

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        super().install(module, keywords)
        core = module.names["amg_core"]

        def reflect_and_tell(vector: Array, reflectors: Array, size: int, first: int, last: int, stride: int) -> None:
            core.apply_householders(vector, reflectors, size, first, last, stride)
            if stride > 0:
                self.recorder.measure(self._read, vector, last)
            else:
                self.recorder.guard(self._formed, vector, first + 1)

        module.names["amg_core"] = SimpleNamespace(**{**vars(core), "apply_householders": reflect_and_tell})

    def begin(self, frame: FrameType, x: Array) -> None:
        self.recorder.record.describe_call(solver="householder")
        self._arnoldi, self._loss = Arnoldi(self.recorder), LossEstimator(self.recorder, len(x))

    def _formed(self, vector: Array, earlier: int) -> None:
        if earlier:
            self.recorder.amend("orthogonality_loss", self._loss.push(vector, vector, 1.0))
        else:
            self.recorder.restart()
            self._loss.restart([vector])

    def _read(self, reflected: Array, width: int) -> None:
        assert self.frame is not None
        rest = reflected[width:]
        below = Kernels(len(rest), rest.dtype).norm(rest)
        if below:  # with the sign that the next reflection will give it
            below *= -rest[0] / abs(rest[0]) if rest[0] else -1
        column = in_double(np.append(reflected[:width], below))
        self._arnoldi.step(column, residual=self.residual(column, *self.routine.step(self.frame)))


class FlexibleTap(HouseholderTap):
    solver, flexible = "pyamg.fgmres", True
    routine = Routine("fgmres", "norm amg_core apply_householders", step="g")


@cache
def redirections() -> list[Redirection]:
    taps: dict[str, type[LibraryTap]] = {
        "gmres_mgs": GramSchmidtTap,
        "gmres_householder": HouseholderTap,
        "fgmres": FlexibleTap,
    }
    return redirect("pyamg.krylov", taps)
