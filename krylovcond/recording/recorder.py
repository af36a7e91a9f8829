"""Take a run's measurements: keep the record, log, and tell whoever is listening."""

import math
import os
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..conditioning.arrays import Array
from ..conditioning.exceptions import error_text, pass_on_if_theirs
from ..conditioning.precision import Precision
from ..conditioning.quiet import quietly
from ..diagnosis import needs_excuse, verdicts, vouches_for_inner_solves
from ..diagnosis.inputs import not_monitored
from ..diagnosis.orthogonality import orthogonality_lost
from ..diagnosis.steps import faults_at, step_verdict
from ..diagnosis.verdict import Verdict, as_verdict
from ..records import NON_FINITE, OFFSET, STRIDE, Evidence, Fact, Outcome, Record, Step, Stop
from ..records.text import inert
from .callsite import scope_of
from .guard import Guard
from .history import kind_of
from .logbook import logger
from .observer import Observer
from .outer_iteration import OuterIteration
from .ranks import job_rank
from .sampling import UNWATCHED

nan, inf = math.nan, math.inf
_MOST_COSINES = 2000
_pack = struct.Struct(f"{STRIDE}d").pack


class Recorder(Guard):
    """One run. The last observer's options apply; all of them get the record and hear of each step."""

    def __init__(self, record: Record, observers: Sequence[Observer], *, rank: int = 0) -> None:
        """``rank`` is this process's among those that share the run. Only rank 0 logs and streams it."""
        self._leads = rank == 0
        self.record = record
        self.verify, self.allowance = observers[-1].verify, observers[-1].allowance
        self.orthogonality = observers[-1].orthogonality
        self.cases = next((o.cases for o in reversed(observers) if o.cases is not None), None)
        self.count = self.cycle = self.width = 0
        self.closed = self.calling_back = self._undecided = self._spoilt = False
        self._observers = observers
        self._callbacks = [o.on_step for o in observers if o.on_step is not None]
        self._listeners = [listener for o in observers if self._leads for listener in o.listeners]
        self._delivered = 0
        self.pending: Callable[[], None] | None = None  # see `catch_up`
        self.outer: OuterIteration | None = None  # of an inner solve
        self._logged: set[tuple[str, bool]] = set()  # each code, and whether as a note
        self.defers = False  # a solve that is sure to be closed logs each finding once, when its severity is known
        self._append = record.table.frombytes
        record.process, record.rank = os.getpid(), job_rank()
        record.scope = scope_of(record.origin or record.call_site)
        record.warn_above = observers[-1].warn_above
        if self.verify is True:
            record.describe_call(verified=True)
        self.describe(record.size, record.dtype)
        for observer in observers:
            observer.history.add(record)

    def describe(self, size: int | None, dtype: str) -> None:
        record = self.record
        record.size, record.dtype = size, dtype
        self._alarm = min(record.threshold, record.precision.breakdown)
        # A linear solver's loss is judged when its outcome is known.
        self._lost = inf if record.purpose == "linear" else record.precision.lost

    @property
    def dtype(self) -> str:
        return self.record.dtype

    @property
    def precision(self) -> Precision:
        return self.record.precision

    def step(
        self,
        csc_theta: float,
        condition: float,
        *,
        kappa: float = nan,
        loss: float = nan,
        residual: float = nan,
        alpha: float = nan,
        beta: float = nan,
        flags: int = 0,
        width: int | None = None,
    ) -> None:
        """Record one step. ``width`` counts the vectors before the new one; by default, one more than last time."""
        self.width = self.width + 1 if width is None else width
        self._append(_pack(csc_theta, condition, kappa, loss, residual, alpha, beta, self.cycle, self.width, flags))
        self.count += 1
        if condition >= self._alarm:
            self._undecided = self.record.purpose == "eigen"
            if not self.defers or self.record.warn_above is not None:
                for code, severity in faults_at(self.record, self.count - 1):
                    self._log(step_verdict(self.record, code, severity, [self.count - 1]))
        if loss > self._lost:
            self._log_loss()
        if flags & NON_FINITE and not self._spoilt:
            self._spoilt = True
            if not self.defers or self.record.purpose != "linear":  # the end of a linear solve may show its cause
                self._log_new_verdicts()

    @property
    def may_defer_steps(self) -> bool:
        """Whether nothing needs a step before the run ends or someone reads it."""
        return self.defers and not self._callbacks and not self._listeners and self.record.warn_above is None

    def steps(
        self, csc_theta: Array, loss: Array, residual: Array, alpha: Array, beta: Array, widths: Array, flags: Array
    ) -> None:
        """Many steps on an orthonormal basis at once, for a run that `may_defer_steps`. Nothing is logged."""
        rows = np.empty((len(widths), STRIDE))
        columns: Any = csc_theta, csc_theta, nan, loss, residual, alpha, beta, self.cycle, widths, flags
        for place, column in enumerate(columns):
            rows[:, place] = column
        self._append(rows.tobytes())
        self.count, self.width = self.count + len(rows), int(widths[-1])

    def restart(self, head: Array | None = None) -> None:
        """Begin a new cycle. ``head`` is what the restart kept of the projected matrix."""
        if self.count and self.record.value(self.count - 1, "cycle") == self.cycle:
            self.cycle += 1
            if self._undecided and self.cycle == 2:  # the first cycle is behind us, and can be judged
                self._log_new_verdicts()
        self.width = 0 if head is None else head.shape[1]
        self.record.cosines.clear()
        if head is not None:
            self.record.heads[self.cycle] = head

    def catch_up(self) -> None:
        """Make the reading that a hook has put off until the run ends or is looked at."""
        pending, self.pending = self.pending, None
        if pending is not None:
            self.guard(pending)

    def amend(self, name: str, value: float, back: int = 0) -> None:
        """Fill in a value that came to light late: of the latest step, or of the one ``back`` steps before it."""
        self.record.table[(self.count - 1 - back) * STRIDE + OFFSET[name]] = value
        if name == "orthogonality_loss" and value > self._lost:
            self._log_loss()

    def latest(self, name: str) -> float:
        """A value of the latest step."""
        return self.record.value(self.count - 1, name)

    def use_estimator(self, name: str) -> None:
        """Say how the loss of orthogonality is found."""
        self.record.estimator = name

    def keep_column(self, column: Array) -> None:
        """Keep the Hessenberg column of the step about to be recorded."""
        self.record.hessenberg[self.count] = column

    def found_asymmetry(self, relative: float, step: int | None, operand: str | None) -> None:
        """The symmetry test failed, by this relative mismatch. ``operand`` is the matrix to blame, if that is known."""
        self.record.faulty_operand = self.record.faulty_operand or operand
        self.record_first(Fact.ASYMMETRY, relative, step)

    def found_indefinite(self, value: float, *, inner_product: bool) -> None:
        """A squared norm, or else p^H A p, had the wrong sign."""
        self.record_first(Fact.INDEFINITE_INNER if inner_product else Fact.INDEFINITE_OPERATOR, value)

    def truncate(self, count: int) -> None:
        """Forget the steps after the first ``count``."""
        record, self.count = self.record, count
        del record.table[count * STRIDE :]
        record.hessenberg = {index: column for index, column in record.hessenberg.items() if index < count}

    def keep_cosines(self, cosines: Array) -> None:
        """Keep the next vector's cosines with the earlier ones, if the user asked for the exact loss."""
        kept = self.record.cosines
        if self.orthogonality == "exact" and len(kept) + 1 == len(cosines) <= _MOST_COSINES:
            kept.append(np.abs(cosines).astype(np.float32))

    def record_first(self, fact: Fact, value: float = 0.0, step: int | None = None) -> None:
        """Keep the first evidence of a kind. By default it belongs to the step about to be recorded."""
        if fact not in self.record.evidence:
            self.record.evidence[fact] = Evidence(self.count + 1 if step is None else step, float(value))
            # A linear solve is judged by its outcome, and a thorough check may find a deeper cause.
            judged_now = self.record.purpose != "linear" or fact is Fact.WRONG_PROJECTION
            if judged_now and not (self.defers and self.verify is True):
                self._log_new_verdicts()

    def record_final(self, fact: Fact, value: float = 0.0) -> None:
        """Keep what a check found once the solve was over. The close of the run judges it."""
        self.record.evidence[fact] = Evidence(self.count, float(value))

    def measure(self, action: Callable[..., object], *arguments: Any) -> None:
        """`guard`, then `notify`."""
        self.guard(action, *arguments)
        if self._callbacks or self._listeners:
            self.notify()

    def each_step(self, action: Callable[[], object]) -> Callable[[], None]:
        """`measure` for one action, prepared once: on a small problem every microsecond a step counts."""

        def measure() -> None:
            if self.fault is None:
                try:
                    quietly(action)
                except Exception as error:
                    pass_on_if_theirs(error)
                    self.failed(error)
            if self._callbacks or self._listeners:
                self.notify()

        return measure

    def give_up(self, reason: str) -> None:
        self.fault = reason
        self.record.unmonitored = reason
        self.record.evidence[Fact.MONITOR_FAULT] = Evidence(self.count + 1, 0.0)
        self._log(next(not_monitored(self.record)))

    def missed_by_sampling(self) -> None:
        self.record.unmonitored = UNWATCHED
        self.record_final(Fact.UNWATCHED)

    def notify(self) -> None:
        """Deliver the new steps. What ``on_step`` raises is the user's own, and passes through."""
        while self._delivered < self.count:
            self._delivered += 1
            self._tell("stepped", self._delivered)
            self.calling_back = True
            try:
                for callback in self._callbacks:
                    callback(Step(self.record, self._delivered))
            except Stop:
                self.record.outcome = self.record.outcome or "stopped"
                raise
            finally:
                self.calling_back = False

    def close(self, outcome: Outcome, detail: str | None = None, *, call_back: bool = True) -> None:
        if self.closed:
            return
        self.closed = True
        record = self.record
        if outcome != "finished" or record.outcome is None:
            record.outcome = outcome
        record.detail, record.findings = detail, None
        self.fault = None
        callbacks, self._callbacks = self._callbacks, []
        undelivered = range(self._delivered + 1, self.count + 1)
        for observer in self._observers:
            observer.history.number(record)
        if not self.guard(self._wait_for_outer_iteration):
            self.publish()
        self.calling_back = True
        try:
            for number in undelivered if call_back else ():
                for callback in callbacks:
                    callback(Step(record, number))
        except Stop:
            pass  # the solve is over, so let the caller have its result
        finally:
            self.calling_back = False

    def discard(self) -> None:
        """Forget a run that proved not to be one."""
        self.closed = True
        for observer in self._observers:
            observer.history.remove(self.record)

    def _wait_for_outer_iteration(self) -> bool:
        if self.outer is None or not needs_excuse(self.record, found := verdicts(self.record)):
            return False
        if not self.outer.answers_for():
            return False
        self.notify()
        self.outer.hold(self, kind_of(self.record, found))
        return True

    def publish(self, *, excused: bool = False) -> None:
        """Judge a closed run, log it, and tell the listeners."""
        self.outer, self.record.findings = None, None
        self.record.excused = excused or None
        if excused and self.cases is not None and (self.record.case or self.record.unsaved):
            self.cases.withdraw(self.record)
        self.measure(self._judge)
        self._tell("finished")

    def vouches(self) -> bool:
        """Whether this solve, now closed, shows that its inner solves did no harm."""
        return bool(self.attempt(vouches_for_inner_solves, self.record))

    def _judge(self) -> None:
        found = self._log_new_verdicts()
        for observer in self._observers:
            observer.history.retire(self.record, found)
        for finding in self._observers[-1].history.site_news(self.record):
            self._log(as_verdict(finding))

    def _tell(self, event: str, *arguments: int) -> None:
        for listener in tuple(self._listeners):
            try:
                getattr(listener, event)(self.record, *arguments)
            except Exception as error:  # a full disk must not end the solve
                pass_on_if_theirs(error)
                self._listeners.remove(listener)
                logger.warning("krylovcond: stopped writing this run's steps: %s", inert(error_text(error)))

    def _log(self, verdict: Verdict) -> None:
        self._logged.add((verdict.code, verdict.severity == "info"))
        try:
            if self._leads:
                self._observers[-1].logbook.write(self.record, verdict)
        except Exception as error:  # working out a cause must not end the solve, nor split MPI ranks
            pass_on_if_theirs(error)
            logger.warning("krylovcond: %s at step %d; no cause found", verdict.code, verdict.step, exc_info=True)

    def _log_loss(self) -> None:
        for verdict in orthogonality_lost(self.record):
            self._lost = inf
            if not self.defers:
                self._log(verdict)

    def _log_new_verdicts(self) -> list[Verdict]:
        if self.outer is not None:
            return []  # its outer iteration may yet excuse it
        found, logged = verdicts(self.record), set(self._logged)
        for verdict in found:
            is_note = verdict.severity == "info"
            if not logged & {(verdict.code, False), (verdict.code, is_note)} and (self.closed or not is_note):
                self._log(verdict)
        return found
