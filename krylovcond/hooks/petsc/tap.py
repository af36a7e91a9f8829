"""What the taps of all PETSc and SLEPc solvers have in common."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from ...conditioning.arrays import Array
from ...recording.capture import save_case, wants_case
from ...recording.checks.checker import Checker
from ...recording.lifecycle import Conclusion, Tap, ending
from ...recording.ranks import Ranks
from ...recording.recorder import Recorder
from ...records import NON_FINITE
from ...records.case import CannotSave, Case
from .binding.events import Listeners
from .binding.library import petsc
from .case import petsc_case


class PetscTap(Tap):
    """Listens to one solve. What can fail on one rank alone runs under the ranks' guard; see `Ranks`."""

    TRIED_ON: str | None = None  # the type of solver in the tap's trial

    def __init__(self, solver: Any, recorder: Recorder, ranks: Ranks) -> None:
        super().__init__(recorder, ranks)
        self.calls_back = False  # whether any rank has an on_step; known from the first event on
        self.awaited = False  # whether any rank needs each step as it comes, for that or for a stream or a log
        self.captures = False  # whether any rank saves failing solves
        self.guess: Array | None = None  # for that: this rank's rows of the initial guess
        self.solver, self.ranks = solver, ranks
        self.dtype = petsc().ScalarType
        self.steps = 0  # finished steps; unlike the recorder's count, the same on a rank that has failed
        self.declined = self.transposed = False
        self.preconditions = False  # then it is cut short on purpose, and its answer is not checked
        self._examined: Conclusion | None = None
        self.record = recorder.record
        if prefix := solver.getOptionsPrefix():
            self.record.describe_call(prefix=prefix)

    def begin(self) -> Listeners:
        """Describe the solve that has just begun, and say what to listen to."""
        raise NotImplementedError

    def conclude(self, result: None) -> None:
        record = self.recorder.record
        if not self.declined:
            self.catch_up()
        record.outcome, record.detail = self.status()
        if self.ranks.vote():
            self.examine()
        self._examined = record.outcome, record.detail
        if self.captures:
            self._capture()

    def _capture(self) -> None:
        """Rank 0 decides, and all ranks take part in the saving. Collective."""
        store, record, leads = self.recorder.cases, self.record, not self.ranks.rank

        def wishes() -> list[complex]:
            lacks_guess = self.solver.klass == "KSP" and record.call.start_given and self.guess is None
            return [leads and not self.preconditions and wants_case(store, record), bool(lacks_guess)]

        if (totals := self.ranks.total(2, wishes)) is None or not totals[0]:
            return
        guess = None if totals[1] else self.guess
        make = partial(petsc_case, self.solver, Checker(self.recorder), self.ranks, guess, transposed=self.transposed)
        if leads and store is not None:
            save_case(store, record, make)
        else:
            with suppress(CannotSave, petsc().Error):  # rank 0 reports it
                make()

    def case(self, result: None) -> Case:
        raise CannotSave("PETSc ended it with an error, after which a collective save could hang")

    def catch_up(self) -> None:
        """Record what the solver did after its last event. Collective."""

    def status(self) -> Conclusion:
        """What the solver says of its solve."""
        raise NotImplementedError

    def examine(self) -> None:
        """With that on record, note why it gave up and check its answer. It may correct the outcome. Collective."""

    def outcome(self, result: None) -> Conclusion:
        return self._examined if self._examined and self.ranks.fault is None else self.status()

    def outcome_of(self, error: BaseException | None) -> Conclusion:
        if isinstance(error, petsc().Error):
            return "raised", f"PETSc's error code {error.ierr}"  # its text differs from rank to rank
        return ending(error)

    def halt(self) -> Callable[[], None]:
        """Make the solver end in its ordinary way as soon as it can. Returns what puts its settings back."""
        raise NotImplementedError

    def release(self) -> None:
        """Let go of the solver's parts and of long vectors now: a tap is in a reference cycle, and may linger."""
        for name in vars(self).keys() - {"solver", "declined", "steps"}:
            delattr(self, name)

    def decline(self, reason: str) -> None:
        """Leave the rest of the solve alone. Every rank must come to this decision."""
        self.declined = True
        self.recorder.record.unmonitored = reason

    def decline_unheard(self) -> None:
        self.decline(
            "PETSc did not announce every step. It does not with a custom orthogonalization, or when "
            "-log_exclude or deactivate() has turned off the events of Vec, Mat, KSP, BV or DS."
        )

    def record_non_finite(self) -> None:
        count = self.recorder.count
        if not count or not int(self.recorder.record.value(count - 1, "flags")) & NON_FINITE:
            self.recorder.step(math.nan, math.nan, flags=NON_FINITE)
