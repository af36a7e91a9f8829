"""The cheap way through a step of a three-term solver on real vectors."""

from collections.abc import Callable
from operator import itemgetter
from types import FrameType
from typing import Any

from ...conditioning.exceptions import pass_on_if_theirs
from ...processes.kernels import is_long
from ...processes.lanczos import Lanczos, LanczosWithVectors
from ...processes.symmetry import SYMMETRY_STEPS
from ...recording.backlog import Backlog
from ...recording.lifecycle import Conclusion
from ..interception.routine import Variables, drop_snapshot
from .linear import LinearTap

# A step's alpha, beta, loss and residual; or None, with nothing changed, if the step needs care.
RawStep = tuple[float, ...] | None


class DeferringTap(LinearTap):
    """At each step its hook tries `quickly`, and if that declines it reads the step under the guard."""

    _backlog: Backlog | None = None
    quickly: Callable[[], bool] = staticmethod(lambda: False)

    def raw_step(self, variables: tuple[Any, ...]) -> RawStep:
        """It runs outside the guard, so it must keep to Python's floats and `pushes`, which give no NumPy warning."""
        raise NotImplementedError

    def after_careful_step(
        self, process: LanczosWithVectors, variables: Variables, length: int, *, sound: bool = True
    ) -> None:
        """``length`` is that of the longest vector. ``sound`` says that `raw_step` can go on from this step."""
        assert self.frame is not None
        if is_long(length):
            drop_snapshot(self.frame.f_locals)
        may_begin = sound and self.recorder.count == SYMMETRY_STEPS and self.recorder.may_defer_steps
        if may_begin and (pushes := process.raw_pushes()) is not None:
            self.pushes = pushes
            self._begin_to_defer(process, self.frame, variables, drops=is_long(length))

    def _begin_to_defer(self, process: Lanczos, frame: FrameType, variables: Variables, *, drops: bool) -> None:
        self._backlog = Backlog(self.recorder, process)
        read, raw_step, keep = itemgetter(*variables.names), self.raw_step, self._backlog.raw.extend

        def quickly() -> bool:
            try:
                if step := raw_step(read(values := frame.f_locals)):
                    keep(step)
                    if drops:
                        drop_snapshot(values)
                    return True
            except Exception as error:  # the careful way meets it again, under the guard
                pass_on_if_theirs(error)
            return False

        self.quickly = quickly

    def stop_deferring(self) -> None:
        """Call this before recording a step in any other way."""
        backlog, self._backlog = self._backlog, None
        if backlog is not None:
            vars(self).pop("quickly", None)  # a signal may have come before it was set
            backlog.close()

    def conclude(self, result: Any) -> None:
        self.stop_deferring()
        super().conclude(result)

    def salvage(self, error: BaseException | None) -> None:
        self.stop_deferring()
        super().salvage(error)

    def outcome_of(self, error: BaseException | None) -> Conclusion:
        self.recorder.attempt(self.stop_deferring)
        return super().outcome_of(error)
