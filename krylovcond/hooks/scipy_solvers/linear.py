"""What the taps of SciPy's linear solvers share: the checks, and the solvers that build no basis."""

import math
import sys
from functools import cached_property
from types import FrameType
from typing import Any

import numpy as np

from ...conditioning.arrays import Array, in_double
from ...processes.kernels import is_long
from ...recording.callsite import callers
from ...recording.checks.checker import Checker
from ...recording.checks.linear import check_linear
from ...records import NON_FINITE, Fact
from ...verification.operands import Operand
from ...verification.vectors import Vectors
from ..interception.private_module import PrivateModule
from ..interception.routine import drop_snapshot
from .internals import UNORTHOGONAL, applies_a_shift, products_held, solution_of, status_of
from .tap import ScipyTap

nan = math.nan


class LinearTap(ScipyTap):
    def check(self, result: Any) -> None:
        if self.may_stop_early:
            self.recorder.record.describe_call(may_stop_early=True)
        if self.recorder.record.outcome != "converged" and any(map(applies_a_shift, callers())):
            self.recorder.record.describe_call(inverts_shift=True)
        checker = Checker(self.recorder)
        with checker.checking(self.opaque_arguments):
            self.check_solution(
                checker, in_double(np.ravel(self.arguments["b"])), in_double(np.ravel(solution_of(result)))
            )

    def check_solution(self, checker: Checker, b: Array, x: Array) -> None:
        record = self.recorder.record
        vectors = Vectors(len(b), np.iscomplexobj(x))
        if (atol := self.arguments.get("atol")) and (size := vectors.norm(b)):
            record.describe_call(rtol=max(record.call.rtol or 0.0, float(atol) / size))
            record.describe_call(absolute=bool(atol / size > (self.arguments.get("rtol") or 0.0)))
        M = None if self.arguments.get("M") is None else self.operand("M")
        check_linear(checker, vectors, self.matrix, b.astype(vectors.dtype, copy=False), x, M, self.sample)

    @cached_property
    def matrix(self) -> Operand:
        """That of the system which was solved."""
        return self.operand("A")

    def compare_products(self, one: Any, other: Any) -> None:
        """Two that the solver holds at once. If they are one array, an operator has overwritten the first."""
        if isinstance(one, np.ndarray) and isinstance(other, np.ndarray) and np.may_share_memory(one, other):
            self.recorder.record_first(Fact.REUSED_OUTPUT, 0.0)

    def sample(self) -> tuple[Array, Array] | None:
        """A vector, and the product of the preconditioner with it, which the solver made anyway."""
        return None


class UnorthogonalTap(LinearTap):
    """bicg and its kin. Their steps hold only the residual, which is read at their callback."""

    _vectors: Vectors | None = None

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        record = self.recorder.record
        self._routine = UNORTHOGONAL[str(record.solver)]
        self._routine.check(module)
        record.unmonitored = (
            f"{record.solver} builds no orthogonal basis, so it has no angle and no loss of orthogonality to "
            "measure. Run gmres on the same system to see them."
        )
        theirs, measure = keywords.get("callback"), self.recorder.each_step(self._read)

        def callback(x: Array) -> None:
            measure()
            if theirs is not None:
                theirs(x)

        if theirs is None or theirs:  # some of them take a false callback for none, and some do not
            keywords["callback"] = callback
        module.intercept(self._routine.helper, self._keep_frame)

    def _keep_frame(self, make_system: Any) -> Any:
        def make_and_keep(*arguments: Any, **keywords: Any) -> Any:
            self.frame = sys._getframe(1)
            return make_system(*arguments, **keywords)

        return make_and_keep

    def _residual(self, frame: FrameType) -> float:
        first, *count = self._routine.step(frame)
        if count:  # tfqmr has only a bound
            return float(abs(first)) * math.sqrt((count[0] or 0) + 1)
        if self._vectors is None:
            self._vectors = Vectors(len(first), np.iscomplexobj(first))
        return self._vectors.norm(first)

    def _read(self) -> None:
        assert self.frame is not None
        if not self.recorder.count:
            x, size, _ = self._routine.end(self.frame)
            self.describe(len(x), x.dtype)
            self.recorder.record.describe_call(reference=float(abs(size)))
            for pair in products_held(self._routine, self.frame):
                self.compare_products(*pair)
        residual = self._residual(self.frame)
        self.recorder.step(nan, nan, residual=residual, flags=0 if residual < math.inf else NON_FINITE, width=0)
        if is_long(self.recorder.record.size or 0):
            drop_snapshot(self.frame.f_locals)

    def catch_up(self, result: Any) -> None:
        recorder, record = self.recorder, self.recorder.record
        if self.frame is None or None in (ends := self._routine.end(self.frame))[1:]:
            return
        b_norm = np.linalg.norm(self.arguments["b"])
        # bicgstab can end half way through an iteration.
        if recorder.count and self._residual(self.frame) < record.value(recorder.count - 1, "residual"):
            self._read()
        record.describe_call(rtol=float(abs(ends[2]) / b_norm) if b_norm else record.call.rtol, reference=float(b_norm))
        if recorder.count:
            recorder.record_final(Fact.RELATIVE_RESIDUAL, record.value(recorder.count - 1, "residual") / b_norm)
        if status_of(result) < 0:
            recorder.record_final(Fact.SOLVER_BREAKDOWN)
