"""Find the steps of a loop from its products alone."""

import weakref
from collections.abc import Callable

import numpy as np

from ...conditioning.arrays import Array, in_double, spectral_norm
from ...conditioning.orthogonalize import orthonormalize, project_out
from ...conditioning.precision import working_dtype
from ...conditioning.space import is_safe
from ...recording.callsite import calling_solver
from ...recording.recorder import Recorder
from ...records.catalogue import SOLVERS, Stopping
from ...tracking.basis import Measurement
from ...tracking.columns import Columns
from .runs import Runs
from .vector_run import VectorRun

_PARALLEL = 0.9
# A matrix function's recurrence is a plain loop, whose basis matters as a user's own does.
_HOSTS = {name for name, solver in SOLVERS.items() if solver.stopping is not Stopping.UPDATE}


class ProductChain:
    """Links products into cycles: each input must follow from the product before it.

    Not every product is a step. Loops also compute true residuals and check Ritz vectors, so a product that
    breaks a chain is held back until the next one shows whether it began a new chain.
    """

    def __init__(self, runs: Runs, method: str) -> None:
        self._runs, self._space, self.method = runs, runs.space, method
        self.is_serial = runs.space.comm is None
        self.recorder: Recorder | None = None
        self._callback: weakref.ref[object] | None = None
        self._precondition: Callable[[Array], Array] | None = None
        self._run: VectorRun
        self._held: tuple[Array, Array] | None = None

    def pair(self, callback: object, precondition: Callable[[Array], Array] | None) -> None:
        """For as long as a solver's ``callback`` lives: follow gmres on M A, or with None, record nothing."""
        self._runs.close(self.recorder)
        self._callback, self._precondition = weakref.ref(callback), precondition

    def _is_muted(self) -> bool:
        if self._callback is not None and self._callback() is None:
            self._runs.close(self.recorder)
            self._callback = self._precondition = None
        return self._callback is not None and self._precondition is None

    def confirm_step(self, residual: float) -> None:
        """The latest product was a step, after which the solver had this residual."""
        if self.recorder is not None and self._held is not None:
            held, self._held = self._held, None
            self.recorder.guard(self._begin, *held)
        if self.recorder is not None and self.recorder.count:
            self.recorder.amend("residual", residual)
            self.recorder.notify()

    def product(self, x: Array, y: Array) -> None:
        if (
            self._is_muted()
            or x.ndim not in (1, 2)
            or x.size != y.size
            or x.dtype.kind not in "iufc"
            or y.dtype.kind not in "iufc"
        ):
            return
        x, y = (np.reshape(v, x.shape if x.ndim == 2 else (len(x), 1)) for v in (x, y))
        if self.is_serial and not x.any():
            return  # SciPy applies an operator to zeros to learn its dtype
        if self.recorder is None or self.recorder.closed or len(x) != self._length or self._left_its_host():
            self._runs.close(self.recorder)
            self._open(len(x), working_dtype(x.dtype, y.dtype))
        assert self.recorder is not None
        self.recorder.guard(self._link, in_double(x), y)
        self._runs.ranks.notify(self.recorder)  # linking may have replaced the recorder

    def _open(self, length: int, dtype: str) -> None:
        self._host = calling_solver(_HOSTS)
        self._shown = "every step" if self._host is None else SOLVERS[self._host].products_show
        self._blind = False
        solver = self._host if self._host and self._shown == "every step" else self._precondition and "gmres"
        self.recorder = self._runs.open(self, self.method, length, dtype, solver)
        if self._shown == "nothing":
            self._go_blind(f"The products of {self._host} do not show its basis")
        self._run = VectorRun(self._runs, self.recorder, length, from_operator=True)
        self._length, self._restarts = length, self._runs.restarts
        self._basis, self._width = Columns(), 0
        self._latest: Measurement | None = None
        self._held = None
        self._established = False

    def _left_its_host(self) -> bool:
        return self._host is not None and calling_solver((self._host,)) is None

    def _go_blind(self, cause: str) -> None:
        assert self.recorder is not None
        self._blind = True
        self.recorder.record.unmonitored = f"{cause}. Use monitor.solver({self._host}) instead of monitor.operator."

    def _link(self, x: Array, y: Array) -> None:
        assert self.recorder is not None
        if self._blind:
            return
        y = in_double(y if self._precondition is None else self._precondition(y.copy()))
        held, self._held = self._held, None
        norms, along = self._compare(x)
        if self._restarts != self._runs.restarts or not np.isfinite(norms).all():
            self._begin(x, y)
        elif self._shown == "the first cycle" and held is None and self._restarted_implicitly(along):
            # ARPACK goes on from the same residual, so the restart shows one step late.
            for name in ("csc_theta", "condition", "alpha", "beta"):
                self.recorder.amend(name, np.nan)
            self.recorder.record.hessenberg.pop(self.recorder.count - 1, None)
            self._go_blind(f"After a restart, the products of {self._host} do not show the vectors that it kept")
        elif held is not None and self._follows(x, *held):
            self._begin(*held)
            self._extend(x, y)
        elif held is None and self._latest is not None and self._continues(x, norms, along):
            self._extend(x, y)
        elif self._established or self._leaves_the_units(norms):
            self._held = x, y.copy()
        else:
            if self._was_preamble(norms):
                record = self.recorder.record
                self.recorder.discard()
                self._runs.close(self.recorder)
                self._open(self._length, record.dtype)
            self._begin(x, y)

    def _restarted_implicitly(self, along: float) -> bool:
        assert self.recorder is not None
        precision, latest = self.recorder.record.precision, self._latest
        if not self._established or latest is None:
            return False
        return latest.csc_theta < precision.ill_conditioned and along < 1 - precision.lost

    def _compare(self, x: Array) -> tuple[Array, float]:
        """The input's norms, and its cosine with the latest step's residual; in one reduction where it can."""
        residual = None if self._latest is None else self._latest.residual
        if self._latest is None or residual is None or x.shape != residual.shape:
            return self._space.norms(x), 0.0
        if x.shape[1] == 1:
            (product,), squares = self._space.fused([residual], [x])
            if is_safe(squares.tolist()) and self._latest.csc_theta < np.inf:
                return np.sqrt(squares), float(abs(product[0, 0]) / np.sqrt(squares[0]) * self._latest.csc_theta)
        return self._space.norms(x), self._cosine(x, residual)

    def _was_preamble(self, norms: Array) -> bool:
        """Whether the only product so far was of x0 or a raw start vector, before the unit vectors began."""
        assert self.recorder is not None
        if self.recorder.count != 1 or self._latest is None:
            return False
        return self._are_units(norms) and not self._are_units(np.array(self._latest.column_norms))

    def _leaves_the_units(self, norms: Array) -> bool:
        """A loop that has been multiplying unit vectors is up to something else with this one."""
        latest = self._latest
        return latest is not None and self._are_units(np.array(latest.column_norms)) and not self._are_units(norms)

    def _are_units(self, norms: Array) -> bool:
        assert self.recorder is not None
        return bool((np.abs(norms - 1) <= self.recorder.record.precision.lost).all())

    def _cosine(self, one: Array, other: Array) -> float:
        units = [orthonormalize(self._space, block)[0] for block in (one, other)]
        return spectral_norm(self._space.gram(*units))

    def _follows(self, x: Array, earlier_x: Array, earlier_y: Array) -> bool:
        residual = project_out(self._space, orthonormalize(self._space, earlier_x)[0], earlier_y)[1]
        return x.shape == earlier_x.shape and self._cosine(x, residual) > 0.999

    def _continues(self, x: Array, norms: Array, along: float) -> bool:
        assert self.recorder is not None
        assert self._latest is not None
        residual = self._latest.residual
        if residual is None or x.shape != residual.shape or self._run.tracker is None:
            return False
        precision = self.recorder.record.precision
        if self._was_preamble(norms):
            return along > 1 - precision.lost
        if self._leaves_the_units(norms):
            return False
        if along > _PARALLEL:
            return True
        # Reorthogonalizing takes out parts along vectors that a Lanczos window no longer holds.
        if along > 0.1 and self._cosine(x, self._basis.matrix[:, -self._width :]) < precision.lost:
            return True
        # A faulty orthogonalizer leaves parts along the basis, but what lies outside it is still the residual.
        outside = self._run.tracker.measure(self._basis.matrix, x, keep_residual=True)
        if outside is None or outside.residual is None or outside.csc_theta > precision.ill_conditioned:
            return False
        return self._cosine(outside.residual, residual) > _PARALLEL

    def _begin(self, x: Array, y: Array) -> None:
        self._run.restart()
        self._basis.truncate(0)
        self._restarts, self._latest = self._runs.restarts, None
        self._extend(x, y)

    def _extend(self, x: Array, y: Array) -> None:
        self._width = x.shape[1]
        self._established |= self._latest is not None
        kept = list(self._basis.matrix[:, -self._width :].T.copy()) if self.method == "lanczos" else []
        if kept:
            self._basis.truncate(0)
        for column in (*kept, *x.T):
            self._basis.append(column)
        self._latest = self._run.step(self._basis.matrix, y, None, None)
