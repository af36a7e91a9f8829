"""What the taps of PyAMG's Krylov solvers share. They serve ``solve(accel=)`` and the smoothers too."""

import sys
from types import FrameType
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...conditioning.precision import working_dtype
from ...recording.lifecycle import Conclusion
from ..insides.copying import PrivateModule
from ..insides.routine import Routine
from .tap import KNOWN, LibraryTap, callers, module_of

SCALES = np.linspace(1.0, 2.0, len(KNOWN))  # the trials' preconditioner


class PyamgTap(LibraryTap):
    """Each solver takes a norm as soon as it has its first residual, which shows us its frame."""

    routine: Routine
    frame: FrameType | None = None

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        self.routine.check(module)
        caller = next((frame for frame in callers() if not module_of(frame).startswith("pyamg.krylov")), None)
        # Smoothers and coarse solves are cut short on purpose: the outer iteration answers for the result.
        self.inner = caller is not None and (
            module_of(caller).startswith(("pyamg.relaxation.smoothing", "pyamg.aggregation.adaptive"))
            or caller.f_code.co_qualname.startswith("coarse_grid_solver.")
        )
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

    def _begin(self) -> None:
        assert self.frame is not None
        variables, settings = self.frame.f_locals, self.recorder.record.settings
        x = variables["x"]
        self.recorder.describe(len(x), working_dtype(x.dtype))
        settings.rtol = float(variables["tol"])
        settings.restart = int(restart) if (restart := variables.get("restart")) else None
        settings.maxiter = int(variables["maxiter"] or 1)
        self.begin(self.frame, x)

    def begin(self, frame: FrameType, x: Array) -> None:
        """The solver has its first residual."""

    def took_norm(self, vector: Array) -> None:
        """Of any later vector. Not under the guard."""

    def outcome(self, result: Any) -> Conclusion:
        info = int(result[1])
        return "converged" if info == 0 else "finished" if self.inner else "not converged", f"info = {info}"
