"""What all of the solver hooks have in common."""

import math
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np
from scipy.sparse import issparse

from ...conditioning.arrays import Array
from ...conditioning.precision import working_dtype
from ...recorder import Recorder
from ...records import Outcome, Purpose
from .copying import PrivateModule
from .internals import SOLUTION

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
)

LONG_VECTOR = 32768


class Tap:
    """Listens to one call of one solver. ``arguments`` are the call's, by name."""

    method = "none"
    purpose: Purpose = "linear"

    def __init__(self, recorder: Recorder, arguments: dict[str, Any]) -> None:
        self.recorder, self.arguments = recorder, arguments
        self.frame: FrameType | None = None
        self._symmetry_settled = False

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        """Put the hooks in place, in the private module or among the call's keywords."""

    def run(self, solver: Callable[[], Any]) -> Any:
        return solver()

    def failed_with(self, error: BaseException, frame: FrameType) -> None:
        """Record what can be learnt from the solver's exception and its frame."""

    def conclude(self, result: Any) -> tuple[Outcome, str | None]:
        """Record what the solver did after it last called a hook, and say how it ended."""
        return "converged" if result[1] == 0 else "not converged", f"info = {result[1]}"

    def gave_up(self, error: BaseException) -> bool:
        """Whether this exception is the solver's way of saying that it did not converge."""
        return False

    def iterate(self) -> Array | None:
        """The current approximate solution."""
        return None if self.frame is None or self.purpose != "linear" else np.array(SOLUTION(self.frame)[0])

    def release(self) -> None:
        """Let go of the solver's vectors now: the tap is in a reference cycle, and may linger."""
        vars(self).clear()

    def keep_settings(self) -> None:
        for name in _SETTINGS:
            if (value := self.arguments.get(name)) is None:
                continue
            if isinstance(value, int | np.integer):
                self.recorder.record.settings[name] = int(value)
            elif isinstance(value, float | np.floating):
                self.recorder.record.settings[name] = float(value)
            elif isinstance(value, str | complex | np.complexfloating):
                self.recorder.record.settings[name] = str(value)

    def describe(self, size: int, dtype: np.dtype[Any]) -> None:
        self.recorder.describe(int(size), working_dtype(dtype))

    def describe_from_arguments(self) -> None:
        """For a solve that took no step that we could see."""
        operands = [self.arguments.get(name) for name in ("A", "b", "X")]
        dtypes = [dtype for operand in operands if isinstance(dtype := getattr(operand, "dtype", None), np.dtype)]
        shape = getattr(operands[0], "shape", None)
        if shape and all(dtype.kind in "biufc" for dtype in dtypes):
            self.describe(min(shape), np.result_type(*dtypes) if dtypes else np.dtype(float))

    def suspect_asymmetry(self, relative: float, step: int) -> None:
        """Report a lack of symmetry, unless the rounding of a solve or a preconditioner can explain it."""
        precision = self.recorder.record.precision
        if self._symmetry_settled or not precision.lost < relative < math.inf:
            return
        operands = [self.arguments.get(name) for name in ("A", "M", "B", "Minv", "OPinv")]
        given = [operand for operand in operands if operand is not None]
        explicit = [operand for operand in given if isinstance(operand, np.ndarray) or issparse(operand)]
        transformed = len(given) > 1 or self.arguments.get("sigma") is not None
        if len(explicit) < len(given) and relative > (precision.eps**0.25 if transformed else precision.lost):
            confirmed = True
        else:
            rectangular = self.recorder.record.solver in ("svds", "lsqr", "lsmr")
            confirmed = not rectangular and any(_asymmetry(matrix) > precision.orthonormal for matrix in explicit)
        self._symmetry_settled = confirmed or len(explicit) == len(given)
        if confirmed:
            self.recorder.note("asymmetry", relative, step)


def _asymmetry(matrix: Any) -> float:
    matrix = (matrix.tocsr(copy=True) if issparse(matrix) else np.asarray(matrix)) * 1.0
    return float(abs(matrix - matrix.conj().T).max() / abs(matrix).max())


class Relay:
    """Stands in for a LinearOperator, with some of its methods replaced."""

    def __init__(self, operator: Any, **methods: Callable[[Array], Array]) -> None:
        self._operator = operator
        vars(self).update(methods)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._operator, name)
