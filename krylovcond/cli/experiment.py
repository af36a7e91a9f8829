"""One monitored run on a matrix, as `check` makes it."""

import contextlib
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..conditioning.arrays import Array
from ..matrices.refusals import memory_size
from ..methods import arnoldi, gram_schmidt, lanczos
from ..monitor import Monitor
from ..records import Step, Stop
from ..records.catalogue import Stopping
from ..records.catalogue.scipy import SOLVERS
from ..report.progress import Progress
from ..trace import Trace
from .quiet import quiet

_OFFERED = [solver for solver in SOLVERS if solver.method != "none" and solver.stopping is not Stopping.UPDATE]
EIGENSOLVERS = tuple(solver.name for solver in _OFFERED if solver.purpose == "eigen")
LINEAR_SOLVERS = tuple(solver.name for solver in _OFFERED if solver.purpose == "linear")
_DEFAULT_STEPS = 100
_WANTED = 6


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
    solver_options: dict[str, Any] = field(default_factory=dict)
    goal: float | None = None  # the residual to judge the run by, where the solver is asked for more

    def run(self) -> Trace:
        monitor = quiet(Monitor(self._stop_at_limit, inner=None if self.solver else self.mass))
        monitor._observer.listeners.append(Progress(long_runs_only=True))
        # What SciPy and NumPy would warn of is in the trace's findings and outcome.
        with warnings.catch_warnings(), np.errstate(all="ignore"), contextlib.suppress(Stop):
            warnings.simplefilter("ignore")
            if self.solver is None:
                self._run_reference(monitor)
            else:
                self._run_solver(monitor, self.solver)
        trace = monitor.trace
        assert trace is not None
        if self.goal is not None:
            trace._record.settings.rtol = self.goal
        return trace

    def _stop_at_limit(self, step: Step) -> None:
        if self.solver is not None and step.number == self.steps:
            raise Stop

    def _run_reference(self, monitor: Monitor) -> None:
        options = {"reorthogonalize": self.reorthogonalize, "inner": self.mass, "monitor": monitor}
        steps = self.steps or min(_DEFAULT_STEPS, *self.matrix.shape)
        if self.method != "lanczos":  # only the three-term recurrence can run past the dimension
            steps = min(steps, self.matrix.shape[1])
        needed = 3 * steps * (len(self.start) + steps) * self.start.itemsize
        if needed > memory_size():
            raise ValueError(f"{steps} steps need {needed / 2**30:.3g} GiB, more than this machine has; lower --steps")
        if self.method == "gram-schmidt":
            gram_schmidt(self.matrix[:, :steps], **options)
        elif self.method == "lanczos":
            lanczos(self._operator(), self.start, steps, **options)
        else:
            arnoldi(self._operator(), self.start, steps, **options)

    def _operator(self) -> Any:
        """A, or what an eigensolver would iterate with: inv(M) A, or inv(A - sigma M) M."""
        if self.sigma is None and self.mass is None:
            return self.matrix
        mass = sparse.eye_array(len(self.start), dtype=self.start.dtype) if self.mass is None else self.mass
        inverted, applied = (mass, self.matrix) if self.sigma is None else (self.matrix - self.sigma * mass, mass)
        try:
            factors = linalg.splu(sparse.csc_array(inverted, dtype=self.start.dtype))
        except RuntimeError:
            culprit = "the --mass matrix" if self.sigma is None else "A - sigma M"
            raise ValueError(f"{culprit} is exactly singular, so it cannot be inverted") from None
        return lambda vector: factors.solve(applied @ vector)

    def _run_solver(self, monitor: Monitor, name: str) -> None:
        solver, size = monitor.solver(getattr(linalg, name)), min(self.matrix.shape)
        wanted, options = max(1, min(_WANTED, size // 5)), self.solver_options
        try:
            if name == "lobpcg":
                block = np.random.default_rng([self.seed, 1]).standard_normal((size, wanted)).astype(self.start.dtype)
                block[:, 0] = self.start
                solver(self.matrix, block, B=self.mass, **{"maxiter": 200, **options})
            elif name == "svds":
                solver(self.matrix, wanted, v0=self.start[:size].copy(), **options)
            elif name in EIGENSOLVERS:
                solver(self.matrix, wanted, self.mass, self.sigma, v0=self.start.copy(), **options)
            else:
                solver(self.matrix, self.start.copy(), **options)
        except (ValueError, TypeError, RuntimeError) as error:
            trace = monitor.trace
            if trace is None or not (len(trace) or trace.findings):
                raise ValueError(f"{name} could not run on this matrix: {error}") from None
