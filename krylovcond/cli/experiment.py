"""One monitored run on a matrix, as `check` makes it."""

import math
import shlex
import warnings
from dataclasses import dataclass, field, replace
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..conditioning.arrays import Array
from ..diagnosis.progress import progress
from ..matrices.refusals import memory_size
from ..methods import arnoldi, gram_schmidt, lanczos
from ..monitor import Monitor
from ..records import Finding, Step, Stop
from ..records.catalogue import Stopping
from ..records.catalogue.scipy import SOLVERS
from ..records.projected import cycles
from ..report.progress import Progress
from ..trace import Trace
from .fitting import wanted_values
from .quiet import quiet

_OFFERED = [solver for solver in SOLVERS if solver.stopping is not Stopping.UPDATE]
EIGENSOLVERS = tuple(solver.name for solver in _OFFERED if solver.purpose == "eigen")
LINEAR_SOLVERS = tuple(solver.name for solver in _OFFERED if solver.purpose == "linear")
_DEFAULT_STEPS = 100
_HEAT_MAP_ORDER = 2000
_EXACT_WORK = 1e10  # entries read to measure every loss against all earlier vectors
_FIRST_SHARE, _MOST_SHARE = 0.25, 0.6  # of the time, for the first run; the rest is for the remedies
_NEARLY_THERE = 3  # a solve is nearly done if it needs fewer than this many times the steps taken


class Result(NamedTuple):
    trace: Trace
    timed_out: bool = False
    interrupted: bool = False


@dataclass(frozen=True)
class Experiment:
    matrix: Any
    start: Array
    method: str
    seed: int
    steps: int | None = None
    solver: str | None = None
    mass: Any = None
    sigma: complex | None = None
    reorthogonalize: str = "none"
    subtract: complex = 0.0
    solver_options: dict[str, Any] = field(default_factory=dict)
    start_replaced: bool = False  # whether a remedy has replaced the start by a random vector

    def flags(self) -> list[str]:
        """The command-line flags that a remedy can change, each with its value."""
        flags = [f"--solver {self.solver}" if self.solver else f"--method {self.method}"]
        flags += [f"--reorthogonalize {self.reorthogonalize}"] * (self.reorthogonalize != "none")
        flags += [f"--subtract={str(self.subtract).strip('()')}"] * bool(self.subtract)
        flags += ["--start random"] * self.start_replaced + [f"--steps {self.steps}"] * bool(self.steps)
        return flags + [f"--option {shlex.quote(f'{name}={value}')}" for name, value in self.solver_options.items()]

    def run_in_time(self, seconds: float, *, for_heat_map: bool) -> Result:
        """Run within a time limit.

        A solver that is stopped gives no answer to check, so one that runs out of time is rerun with an iteration
        limit.
        """
        began, experiment = monotonic(), self
        if self.solver is None:
            return self.run(began + seconds, exact=for_heat_map)
        result = self.run(began + _MOST_SHARE * seconds, review=began + _FIRST_SHARE * seconds)
        record, timed_out = result.trace._record, result.timed_out
        if result.interrupted or not record.steps:
            return result
        every = cycles(record)
        limit = (len(every) if record.entry.restart else record.steps // (1 + record.entry.adjoint)) // 2
        if timed_out and limit:
            experiment = replace(self, solver_options={**self.solver_options, str(record.entry.limit): limit})
        work = record.steps * max(map(len, every)) * max(self.matrix.shape)
        exact = for_heat_map and work <= _EXACT_WORK and not record.cosines
        if experiment is self and (timed_out or not exact):
            return result
        again = experiment.run(monotonic() + seconds, exact=exact)
        if again.interrupted or again.timed_out:
            return result._replace(interrupted=again.interrupted)
        record = again.trace._record
        if timed_out and not progress(record).more < _NEARLY_THERE * record.steps:
            _mark_limit_as_ours(again.trace)
        return again._replace(timed_out=timed_out)

    def run(self, deadline: float = math.inf, *, review: float = math.inf, exact: bool = False) -> Result:
        """At the time of the ``review``, go on only if the rate so far would see the solve done by the deadline."""
        began, timed_out, interrupted = monotonic(), False, False

        def stop_when_due(step: Step) -> None:
            nonlocal timed_out, review
            timed_out = (now := monotonic()) > deadline
            if now > review and monitor.trace is not None:
                needed = progress(monitor.trace._record).more * (now - began) / step.number
                timed_out, review = not now + needed < deadline, math.inf
            if timed_out or (self.solver is not None and step.number == self.steps):
                raise Stop

        orthogonality = "exact" if exact else "auto"
        monitor = quiet(Monitor(stop_when_due, None, orthogonality, None if self.solver else self.mass, verify=True))
        monitor._observer.listeners.append(Progress(long_runs_only=True))
        # What SciPy and NumPy would warn of is in the trace's findings and outcome.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                if self.solver is None:
                    self._run_reference(monitor)
                else:
                    self._run_solver(monitor)
            except Stop:
                pass
            except KeyboardInterrupt:
                if monitor.trace is None:
                    raise
                interrupted = True
        trace = monitor.trace
        assert trace is not None
        if interrupted and trace.outcome in (None, "raised"):  # the solver did not fail
            trace._record.outcome, trace._record.detail, trace._record.findings = "stopped", "interrupted", None
        if self.solver == "lobpcg" and "maxiter" not in self.solver_options:
            _mark_limit_as_ours(trace)
        return Result(trace, timed_out and trace.outcome == "stopped", interrupted)

    def _identity_or_mass(self) -> Any:
        return sparse.eye_array(len(self.start), dtype=self.start.dtype) if self.mass is None else self.mass

    def _shifted(self) -> Any:
        return self.matrix - self.subtract * self._identity_or_mass() if self.subtract else self.matrix

    def _run_reference(self, monitor: Monitor) -> None:
        options = {"reorthogonalize": self.reorthogonalize, "inner": self.mass, "monitor": monitor}
        steps = self.steps or min(_DEFAULT_STEPS, *self.matrix.shape)
        if self.method != "lanczos":  # only the three-term recurrence can run past the dimension
            steps = min(steps, self.matrix.shape[1])
        needed = 3 * steps * (len(self.start) + steps) * self.start.itemsize
        if needed > memory_size():
            raise ValueError(f"{steps} steps need {needed / 2**30:.3g} GiB, more than this machine has; lower --steps")
        if self.method == "gram-schmidt":
            basis = gram_schmidt(self.matrix[:, :steps], **options).basis[:, :_HEAT_MAP_ORDER]
            cosines = abs(basis.conj().T @ (basis if self.mass is None else self.mass @ basis)).astype(np.float32)
            monitor.traces[0]._record.cosines = [cosines[:j, j] for j in range(1, len(cosines))]
        elif self.method == "lanczos":
            lanczos(self._operator(), self.start, steps, **options)
        else:
            arnoldi(self._operator(), self.start, steps, **options)

    def _operator(self) -> Any:
        """A, or what an eigensolver would iterate with: inv(M) A, or inv(A - sigma M) M."""
        matrix, mass = self._shifted(), self._identity_or_mass()
        if self.sigma is None and self.mass is None:
            return matrix
        inverted, applied = (mass, matrix) if self.sigma is None else (matrix - self.sigma * mass, mass)
        try:
            factors = linalg.splu(sparse.csc_array(inverted, dtype=self.start.dtype))
        except RuntimeError:
            culprit = "the --mass matrix" if self.sigma is None else "A - sigma M"
            raise ValueError(f"{culprit} is exactly singular, so it cannot be inverted") from None
        return lambda vector: factors.solve(applied @ vector)

    def solver_call(self) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
        """SciPy's function, with its arguments and its keywords."""
        name, size, options = str(self.solver), min(self.matrix.shape), dict(self.solver_options)
        solver = getattr(linalg, name)
        if name in LINEAR_SOLVERS:
            return solver, (self.matrix, self.start.copy()), options
        wanted = options.pop("k", wanted_values(size))
        if name == "lobpcg":
            block = np.random.default_rng([self.seed, 1]).standard_normal((size, wanted)).astype(self.start.dtype)
            block[:, 0] = self.start
            return solver, (self._shifted(), block), {"B": self.mass, "maxiter": 200, **options}
        if name == "svds":
            return solver, (self.matrix, wanted), {"v0": self.start[:size].copy(), "rng": self.seed, **options}
        defaults = {"M": self.mass, "sigma": self.sigma, "v0": self.start.copy()}
        return solver, (self._shifted(), wanted), defaults | options

    def _run_solver(self, monitor: Monitor) -> None:
        try:
            solver, arguments, options = self.solver_call()
            monitor.solver(solver)(*arguments, **options)
        except (ValueError, TypeError, RuntimeError, LookupError, AttributeError, ArithmeticError) as error:
            trace = monitor.trace
            if trace is None or not (len(trace) or problems(trace)):
                what = "with these options" if self.solver_options else "on this matrix"
                raise ValueError(f"{self.solver} could not run {what}: {error}") from None


def _mark_limit_as_ours(trace: Trace) -> None:
    """Record that the iteration limit was ours. Reaching it is then a fault, as it is not for a user's own limit."""
    trace._record.describe_call(capped=False)
    trace._record.findings = None


def problems(trace: Trace) -> list[Finding]:
    return [finding for finding in trace.findings if finding.severity != "info"]
