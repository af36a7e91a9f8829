"""PyLops's own cg, cgls and lsqr. Each returns the history of its residual."""

import math
import sys
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ...conditioning.arrays import in_double
from ...conditioning.foreign import coarsest, on_host
from ...recording.callsite import callers, module_of
from ...recording.lifecycle import Conclusion
from ...records import NON_FINITE, Fact
from ...records.call import options_among
from ..answers import solution_checks
from ..interception.arguments import is_plain
from ..signatures import Reader

_UNSEEN = "PyLops returns the residuals of its steps, and not their vectors. For the angles, use SciPy's solver."
# These iterations make a few steps of a solver a step of their own, and correct it in the next.
_OUTER = "pylops.optimization.cls_sparsity", "pyproximal."
_LOOSEST = 1e-2  # the root of cgls's default tol
_CONDITION_LIMITS, _ITERATION_LIMITS = (3, 6), (0, 7)  # lsqr's istop


class _Solver(Reader):
    def conclude(self, result: Any) -> None:
        recorder, given, self._costs = self.recorder, self.given, [float(cost) for cost in result[-1]]
        record, (rows, columns) = recorder.record, map(int, given["A"].shape)
        recorder.describe(columns, coarsest(given["b"], result[0], np.empty(0, given["A"].dtype)))
        record.unmonitored = _UNSEEN
        self._b_norm = float(np.linalg.norm(in_double(np.asarray(on_host(given["b"]))).ravel()))
        record.describe_call(**options_among(given, ("maxiter", "damp")), rows=rows, columns=columns)
        record.describe_call(capped="niter" not in self.defaults, start_given=given["x0"] is not None)
        if any(module_of(frame).startswith(_OUTER) for frame in callers()):
            record.describe_call(nested=True, may_stop_early=True)
        for cost in self._costs[1:]:
            recorder.step(math.nan, math.nan, residual=cost, flags=NON_FINITE * (not math.isfinite(cost)))
        if self._b_norm:
            record.describe_call(reference=self._b_norm)
            recorder.record_final(Fact.RELATIVE_RESIDUAL, self._costs[-1] / self._b_norm)
            self._read_tolerance(result)

    def _read_tolerance(self, result: Any) -> None:
        raise NotImplementedError

    def _relative(self) -> float:
        """rtol is of the first residual, and rtol1 of y. Older versions lack them."""
        return float(max(self.given.get("rtol", 0) * self._costs[0] / self._b_norm, self.given.get("rtol1", 0)))

    def _operator(self) -> Any:
        """The matrix of a MatrixMult may be applied whatever ``verify`` says."""
        Op = self.given["A"]
        is_matrix = type(Op) is sys.modules["pylops"].MatrixMult and is_plain(Op.A) and Op.A.shape == Op.shape
        return Op.A if is_matrix else Op


class Cg(_Solver):
    def _read_tolerance(self, result: Any) -> None:
        absolute, relative = math.sqrt(max(self.given["tol"], 0)) / self._b_norm, self._relative()  # tol bounds ||r||^2
        self.recorder.record.describe_call(rtol=max(absolute, relative), absolute=absolute > relative)

    def outcome(self, result: Any) -> Conclusion:
        record = self.recorder.record
        short = result[1] >= self.given["maxiter"] and record.seen(Fact.RELATIVE_RESIDUAL) > (record.call.rtol or 0.0)
        return "not converged" if short or math.isnan(self._costs[-1]) else "converged", None

    def check(self, result: Any) -> None:
        A = Op = self._operator()
        if damp := self.given.get("damp"):
            if is_plain(Op):
                A = Op + damp * (sparse.eye_array if sparse.issparse(Op) else np.eye)(Op.shape[0])
            else:
                A = LinearOperator(Op.shape, lambda x: Op.matvec(x) + damp * x, dtype=Op.dtype)
        solution_checks(self.recorder, A, self.given["b"], result[0].ravel())


class Cgls(_Solver):
    def _read_tolerance(self, result: Any) -> None:
        # tol bounds ||A^H r||^2 itself. Its root is what the caller would get if A and y had norm 1.
        absolute = min(math.sqrt(max(self.given["tol"], 0)), _LOOSEST)
        self.recorder.record.describe_call(atol=absolute, btol=self._relative(), absolute=result[1] == 1)

    def outcome(self, result: Any) -> Conclusion:
        short = result[1] == 2 and self._costs[-1] > (self.recorder.record.call.btol or 0.0) * self._b_norm
        return "not converged" if short or math.isnan(self._costs[-1]) else "converged", f"istop = {result[1]}"

    def check(self, result: Any, start: Any = None) -> None:
        damp = abs(float(self.given["damp"]))
        solution_checks(self.recorder, self._operator(), self.given["b"], result[0].ravel(), damp=damp, start=start)


class Lsqr(Cgls):
    def _read_tolerance(self, result: Any) -> None:
        self.recorder.record.describe_call(**options_among(self.given, ("atol", "btol")))
        residual, size, condition, normal = map(float, result[4:8])
        if size * residual:
            self.recorder.record_final(Fact.NORMAL_RESIDUAL, normal / (size * residual))
        if result[1] in _CONDITION_LIMITS:
            self.recorder.record_final(Fact.CONDITION_LIMIT, condition)

    def outcome(self, result: Any) -> Conclusion:
        short = result[1] in (*_CONDITION_LIMITS, *_ITERATION_LIMITS)
        return "not converged" if short else "converged", f"istop = {result[1]}"

    def check(self, result: Any, start: Any = None) -> None:
        super().check(result, self.given["x0"])  # unlike cgls, it damps the distance from x0
