"""What all of the solver hooks have in common."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from types import FrameType
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...conditioning.precision import working_dtype
from ...processes.symmetry import SymmetryTest
from ...recording.callsite import callers, is_applying, is_ours
from ...recording.checks.checker import Checker
from ...recording.lifecycle import Conclusion, Tap, ending
from ...records.call import options_among
from ...records.case import Case
from ...records.catalogue import Stopping
from ...verification.operands import Operand
from ..interception.arguments import NAMES, is_plain, operand, plain_matrix, symmetry_test
from ..interception.driver import FunctionTap
from ..outer_iterations import note_outer_iteration
from .case import scipy_case
from .internals import SOLUTION, pairs_of, solution_of, status_of, triplets_of

_SETTINGS = (
    "k",
    "ncv",
    "which",
    "sigma",
    "mode",
    "restart",
    "inner_m",
    "m",
    "maxiter",
    "iter_lim",
    "shift",
    "damp",
    "rtol",
    "tol",
    "solver",
    "max_restarts",
)


class ScipyTap(FunctionTap):
    """Listens to one call of one of SciPy's solvers."""

    frame: FrameType | None = None
    given: dict[str, Any]  # for a case: the arguments that are not defaults, as they were before the solve

    def without_steps(self) -> Tap:
        """The solver's public status can be read whatever its internals are."""
        return self

    def conclude(self, result: Any) -> None:
        self.catch_up(result)
        if self.recorder.record.size is None:
            self.describe_from_arguments()

    def catch_up(self, result: Any) -> None:
        """Record what the solver did after it last called a hook."""

    def outcome(self, result: Any) -> Conclusion:
        return "converged" if (info := status_of(result)) == 0 else "not converged", f"info = {info}"

    def salvage(self, error: BaseException | None) -> None:
        traceback = None if error is None else error.__traceback__
        while traceback is not None and is_ours(traceback.tb_frame):
            traceback = traceback.tb_next
        if error is not None and traceback is not None:
            self.failed_with(error, traceback.tb_frame)

    def failed_with(self, error: BaseException, frame: FrameType) -> None:
        """Record what can be learnt from the solver's exception and its frame."""

    def outcome_of(self, error: BaseException | None) -> Conclusion:
        outcome, detail = ending(error)
        return "not converged" if error is not None and self.gave_up(error) else outcome, detail

    def gave_up(self, error: BaseException) -> bool:
        """Whether this exception is the solver's way of saying that it did not converge."""
        return False

    def iterate(self) -> Array | None:
        linear = self.recorder.record.purpose == "linear"
        return np.array(SOLUTION(self.frame)[0]) if linear and self.frame is not None else None

    def keep_settings(self) -> None:
        self.recorder.record.describe_call(**options_among(self.arguments, _SETTINGS))

    def note_call(self, defaults: dict[str, Any]) -> None:
        record, arguments = self.recorder.record, self.arguments
        if self.recorder.cases is not None:
            self._keep_given(defaults)
        limit = str(record.entry.limit)
        record.describe_call(capped=record.call.limit is not None and arguments.get(limit) != defaults.get(limit))
        named = note_outer_iteration(self.recorder, next(callers(), None))
        self.may_stop_early = named or bool(record.call.nested and record.call.capped)
        record.describe_call(
            opaque=bool(self.opaque_arguments),
            start_given=any(arguments.get(name) is not None for name in ("x0", "v0")),
        )
        if record.purpose == "linear":
            given = any(arguments.get(name) is not None for name in ("M", "M1", "M2"))
            record.describe_call(preconditioned=given or hasattr(arguments.get("A"), "psolve"))
            if "callback_type" in arguments and arguments.get("callback") is not None:
                record.describe_call(limit_counts_steps=arguments["callback_type"] in (None, "legacy"))
        else:
            record.describe_call(generalized=arguments.get("B" if "B" in arguments else "M") is not None)
            matrices = [arguments[name] for name in ("A", "M") if arguments.get(name) is not None]
            record.describe_call(
                factorable=all(plain_matrix(given) is given for given in matrices) if record.entry.shift else None,
                inverse=next((name for name in ("OPinv", "Minv") if arguments.get(name) is not None), None),
                constrained=arguments.get("Y") is not None or None,
            )

    def _keep_given(self, defaults: dict[str, Any]) -> None:
        self.given = {name: value for name, value in self.arguments.items() if value is not defaults.get(name)}
        for name in self.given.keys() & {"X", "CU", "outer_v"}:  # the solver writes over these
            self.given[name] = copy(self.given[name])

    def case(self, result: Any) -> Case:
        record, answer = self.recorder.record, {}
        if result is not None and record.purpose == "linear":
            answer = {"x": solution_of(result)}
        elif result is not None and record.entry.adjoint:
            answer = dict(zip(("left", "values", "right"), triplets_of(result), strict=True))
        elif result is not None and record.purpose == "eigen":
            answer = dict(zip(("values", "vectors"), pairs_of(result), strict=True))
        # A start vector makes the generator needless, so it goes first.
        return scipy_case(Checker(self.recorder), dict(sorted(self.given.items(), key=lambda a: a[0] != "v0")), answer)

    def is_preconditioning(self) -> bool:
        is_mass = self.recorder.record.entry.family == "arpack"  # there M is part of the problem
        names = ("OPinv", "Minv") if is_mass else ("M", "M1", "M2")
        return is_applying([given for name in names if (given := self.arguments.get(name)) is not None])

    @cached_property
    def opaque_arguments(self) -> list[Any]:
        given = (self.arguments.get(name) for name in NAMES)
        return [value for value in given if value is not None and not is_plain(value)]

    def operand(self, name: str, *, adjoint: bool = False) -> Operand:
        record = self.recorder.record
        by_blocks = record.entry.stopping is Stopping.ABSOLUTE_RESIDUAL
        return operand(name, self.arguments[name], record.dtype, adjoint=adjoint, by_blocks=by_blocks)

    def describe(self, size: int, dtype: np.dtype[Any]) -> None:
        self.recorder.describe(int(size), working_dtype(dtype))

    def describe_from_arguments(self) -> None:
        """For a solve that took no step that we could see."""
        operands = [self.arguments.get(name) for name in ("A", "b", "X")]
        dtypes = [dtype for operand in operands if isinstance(dtype := getattr(operand, "dtype", None), np.dtype)]
        shape = getattr(operands[0], "shape", None)
        if shape and all(dtype.kind in "biufc" for dtype in dtypes):
            self.describe(min(shape), np.result_type(*dtypes) if dtypes else np.dtype(float))

    @cached_property
    def symmetry(self) -> SymmetryTest:
        """Ask for it only once the run's dtype is known."""
        operands = {name: self.arguments.get(name) for name in NAMES}
        return symmetry_test(self.recorder, operands, inexact=self.arguments.get("sigma") is not None)


class Relay:
    """Stands in for a LinearOperator, with some of its methods replaced."""

    def __init__(self, operator: Any, **methods: Callable[[Array], Array]) -> None:
        self._operator = operator
        vars(self).update(methods)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._operator, name)

    def __matmul__(self, other: Any) -> Any:
        is_vector = isinstance(other, np.ndarray) and other.ndim == 1
        return self.matvec(other) if is_vector else self._operator @ other

    __mul__ = __call__ = dot = __matmul__
