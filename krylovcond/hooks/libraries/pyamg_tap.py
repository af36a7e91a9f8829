"""What the taps of PyAMG's Krylov solvers share. They serve ``solve(accel=)`` and the smoothers too."""

import sys
from types import FrameType
from typing import Any

import numpy as np

from ...conditioning.arrays import Array, in_double
from ...conditioning.precision import working_dtype
from ...recording.callsite import callers, is_applying, module_of
from ...recording.checks.checker import Checker
from ...recording.checks.linear import check_linear
from ...recording.lifecycle import Conclusion
from ...records import Fact
from ...verification.vectors import Vectors
from ..interception.arguments import is_plain, operand
from ..interception.private_module import PrivateModule
from ..interception.routine import Routine
from ..outer_iterations import note_outer_iteration
from .tap import KNOWN, LibraryTap

SCALES = np.linspace(1.0, 2.0, len(KNOWN))  # the trials' preconditioner


_FRONT_ENDS = {"pyamg.multilevel": 100, "pyamg.blackbox": 400}  # they pass on the user's maxiter, or these


class PyamgTap(LibraryTap):
    """Each solver takes a norm as soon as it has its first residual, which shows us its frame."""

    routine: Routine
    frame: FrameType | None = None
    sampled = True

    @classmethod
    def failed(cls, keywords: dict[str, Any], result: Any) -> bool:
        return bool(result[1])

    def begin_late(self, result: Any) -> None:
        self._note_call()
        limit, b = self.arguments["maxiter"], np.asarray(self.arguments["b"] if result is None else result[0])
        self.recorder.describe(b.size, working_dtype(b.dtype))
        self.recorder.record.describe_call(rtol=float(self.arguments["tol"]), maxiter=limit and int(limit))

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        self.routine.check(module)
        self._note_call()
        norm = module.names["norm"]

        def norm_and_tell(vector: Array) -> Any:
            value = norm(vector)
            if self.frame is None:
                self.frame = sys._getframe(1)
                self.recorder.measure(self._begin)
            else:
                self.took_norm(vector)
            return value

        module.names["norm"] = norm_and_tell

    def _note_call(self) -> None:
        limit, record = self.arguments["maxiter"], self.recorder.record
        outside = (frame for frame in callers() if not module_of(frame).startswith("pyamg.krylov._"))
        caller = next(outside)
        named = note_outer_iteration(self.recorder, caller)
        default = None
        while module_of(caller) in _FRONT_ENDS:
            default, caller = _FRONT_ENDS[module_of(caller)], next(outside)
        record.describe_call(capped=limit is not None and bool(limit != default))
        self.may_stop_early = named or bool(record.call.nested and record.call.capped)
        record.describe_call(
            may_stop_early=self.may_stop_early or None,
            preconditioned=self.arguments["M"] is not None,
            start_given=self.arguments["x0"] is not None,
            opaque=bool(self._opaque()),
        )

    def is_preconditioning(self) -> bool:
        return self.arguments["M"] is not None and is_applying([self.arguments["M"]])

    def _opaque(self) -> list[Any]:
        return [given for name in "AM" if (given := self.arguments[name]) is not None and not is_plain(given)]

    def _begin(self) -> None:
        assert self.frame is not None
        variables, record = self.frame.f_locals, self.recorder.record
        x = variables["x"]
        self.recorder.describe(len(x), working_dtype(x.dtype))
        record.describe_call(
            rtol=float(variables["tol"]),
            restart=int(restart) if (restart := variables.get("restart")) else None,
            maxiter=int(variables["maxiter"] or 1),
        )
        self.begin(self.frame, x)

    def begin(self, frame: FrameType, x: Array) -> None:
        """The solver has its first residual."""

    def took_norm(self, vector: Array) -> None:
        """Of any later vector. Not under the guard."""

    def outcome(self, result: Any) -> Conclusion:
        info = int(result[1])
        return "converged" if self.met(info) else "not converged", f"info = {info}"

    def met(self, info: int) -> bool:
        """Whether the residual passed the solver's own test."""
        return info == 0

    def _converted(self) -> dict[str, Any]:
        """The operands as the solver holds them, for a solve whose frame we never saw."""
        return {**self.arguments, "b": np.ravel(self.arguments["b"])}

    def check(self, result: Any) -> None:
        record, checker = self.recorder.record, Checker(self.recorder)
        if (self.frame is None and Fact.UNWATCHED not in record.evidence) or self.may_stop_early:
            return
        variables = self._converted() if self.frame is None else self.frame.f_locals
        A, M = (
            operand(name, given if is_plain(given := self.arguments[name]) else variables[name], record.dtype)
            for name in "AM"
        )
        x = in_double(np.ravel(result[0]))
        vectors, b = Vectors(len(x), np.iscomplexobj(x)), variables["b"].astype(x.dtype, copy=False)
        with checker.checking(self._opaque()):
            check_linear(checker, vectors, A, b, x, M if record.call.preconditioned else None)
