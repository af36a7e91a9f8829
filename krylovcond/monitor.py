"""The public face of the hooks."""

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from numbers import Real
from typing import Any, Literal, NoReturn, ParamSpec, TypeVar, cast, overload
from weakref import WeakValueDictionary

from .conditioning.precision import dtype_name, working_dtype
from .conditioning.space import Space
from .hooks.loops.hook_set import LoopHooks
from .hooks.loops.observe.vectors import VectorHook, orthogonalizer
from .hooks.loops.operator.stand_in import MonitoredOperator, refuse_to_pickle
from .hooks.loops.operator.watcher import ProductWatcher
from .hooks.loops.runs import Declaration
from .recording.history import History
from .recording.observer import Observer
from .recording.ranks import Ranks
from .records import Finding, Record, Step
from .report.progress import Progress
from .report.text import report_runs
from .storage.case_names import prepare_folder
from .storage.cases import CaseFolder
from .storage.writer import TraceStream, write_traces
from .trace import Trace

P = ParamSpec("P")
R = TypeVar("R")
_PURPOSES = ("eigen", "solve", "function")


class Monitor:
    """Measures each step of the runs that it is shown, and keeps one `Trace` a run.

    Args:
        on_step: called with each `Step`; it may raise `Stop`.
        warn_above: the condition at which a step is logged. By default, where half the digits are lost.
        orthogonality: how to measure the loss: ``"auto"``, ``"exact"``, ``"sketch"`` or ``"off"``.
        inner: the inner product of your own loop, as for `condition`. Solvers' are found for you.
        comm: an mpi4py communicator; each rank then passes its own rows of every vector.
        stream: a file to which each step is written as it happens, for `load`.
        progress: show the latest step on standard error.
        verify: how far to check a library solver's answer. ``"auto"`` never calls your code; ``True`` also applies
            your operators after the solve, and searches for missed eigenvalues; ``False`` checks nothing.
        sample: watch each call site of a library's solver in full at first, and then ever more rarely.
        capture: a folder in which to save the first failing solve of each call site, for ``krylovcond check``.
    """

    def __init__(
        self,
        on_step: Callable[[Step], object] | None = None,
        warn_above: float | None = None,
        orthogonality: str = "auto",
        inner: Any = None,
        *,
        comm: Any = None,
        stream: str | os.PathLike[str] | None = None,
        progress: bool = False,
        verify: bool | Literal["auto"] = "auto",
        capture: str | os.PathLike[str] | None = None,
        sample: bool = False,
    ) -> None:
        if on_step is not None and not callable(on_step):
            raise TypeError(f"on_step must be a function of one Step, got {type(on_step).__name__}")
        if warn_above is not None and not isinstance(warn_above, Real):
            raise TypeError(f"warn_above must be a number or None, got {type(warn_above).__name__}")
        if warn_above is not None and (warn_above <= 0 or math.isnan(warn_above)):
            raise ValueError(f"warn_above must be a positive condition number, got {warn_above!r}")
        require_choice("orthogonality", orthogonality, ("auto", "exact", "sketch", "off"))
        if comm is not None and not hasattr(comm, "Allreduce"):
            raise TypeError(f"comm must be an mpi4py communicator, got {type(comm).__name__}")
        if not isinstance(verify, bool) and not (isinstance(verify, str) and verify == "auto"):
            raise ValueError(f"verify must be 'auto', True or False, got {verify!r}")
        if not isinstance(sample, bool):
            raise TypeError(f"sample must be True or False, got {sample!r}")
        self._space = Space(inner, comm)
        leads = comm is None or Ranks(comm).rank == 0
        threshold = None if warn_above is None else float(warn_above)
        self._observer = Observer(on_step, threshold, orthogonality, verify, sample=sample, saves=leads)
        if capture is not None:
            self._observer.cases = CaseFolder(prepare_folder(capture))
        self._stream = TraceStream(stream, self._observer.history) if stream is not None and leads else None
        if self._stream is not None:
            self._observer.listeners.append(self._stream)
        if progress and leads:
            self._observer.listeners.append(Progress())
        self._traces: WeakValueDictionary[int, Trace] = WeakValueDictionary()
        self._loop_hooks: list[LoopHooks] = []  # a list, so that copies and racing threads all take its first

    @property
    def _loops(self) -> LoopHooks:
        """Made on first use: a monitor of one small solve would pay for them and never use them."""
        if not self._loop_hooks:
            self._loop_hooks.append(LoopHooks(self._observer, self._space))
        return self._loop_hooks[0]

    def observe(
        self, basis: Any, vector: Any, result: Any = None, *, rows: bool = False, window: int | None = None
    ) -> Step:
        """Record the projection of ``vector`` (or a block) on ``basis``. Call it with the vector unchanged.

        ``basis`` holds columns (rows with ``rows=True``) or is a list of vectors. ``result`` is what your
        loop made of the vector; without it, the loss is filled in when the next call shows the new column.
        ``window=2`` projects on the last two vectors only, as Lanczos does, and measures the loss on all.
        Arrays may be PyTorch's, JAX's or the Array API standard's, and may lead with batch axes.
        """
        return self._loops.vectors.observe(basis, vector, result, rows, window)

    def observe_lanczos(self, alpha: Any, beta: Any) -> Step:
        """Record a Lanczos step from its diagonal entry and the norm of its residual."""
        return self._loops.lanczos.observe(alpha, beta)

    def observe_arnoldi(self, column: Any) -> Step:
        """Record an Arnoldi step from its Hessenberg column, the subdiagonal entry last."""
        return self._loops.arnoldi.observe(column)

    @overload
    def orthogonalizer(self, f: Callable[P, R], *, rows: bool = False) -> Callable[P, R]: ...
    @overload
    def orthogonalizer(self, *, rows: bool = False) -> Callable[[Callable[P, R]], Callable[P, R]]: ...
    def orthogonalizer(self, f: Any = None, *, rows: bool = False) -> Any:
        """Decorate ``f(basis, vector, ...)``, which returns the residual or a tuple led by it."""
        if f is None:
            return lambda function: self.orthogonalizer(function, rows=rows)
        return orthogonalizer(VectorHook(self._loops.runs), f, rows)

    def operator(self, A: Any, method: str = "lanczos", *, M: Any = None, rows: bool = False) -> Any:
        """Stand in for ``A`` in a Lanczos, CG or Arnoldi loop that you cannot edit.

        ``M`` is the loop's preconditioner, which the monitor applies once more for each product.
        ``rows=True`` says that a block holds its vectors as rows, and makes ``X @ A`` a product too.
        """
        require_choice("method", method, ("lanczos", "arnoldi"))
        watcher = ProductWatcher(self._loops.runs, A, method, M, rows)
        stand_in = self._loops.runs.operators[id(A)] = MonitoredOperator(A, watcher)
        return stand_in

    def audit(
        self,
        basis: Any,
        projected: Any = None,
        *,
        A: Any = None,
        columns: Any = None,
        method: str | None = None,
        rows: bool = False,
    ) -> Trace:
        """Test a finished Lanczos, Arnoldi or Gram-Schmidt factorization, and tell its rounding from its slips.

        ``projected`` is H, T or R, or a pair (alphas, betas). ``A`` is a matrix, an operator or a function, and
        ``columns`` is what Gram-Schmidt was given. Whatever is left out limits what is checked, as the report says.
        ``method``, and ``rows=True`` for vectors held as rows, are needed only where the data do not show them.
        """
        from .hooks.loops.audit import audit

        if method is not None:
            require_choice("method", method, ("lanczos", "arnoldi", "gram-schmidt"))
        return self._trace(audit(self._loops.runs, basis, projected, A=A, columns=columns, method=method, rows=rows))

    @overload
    def wrap(self, f: Callable[P, R], method: str | None = None, *, purpose: str | None = None) -> Callable[P, R]: ...
    @overload
    def wrap(
        self, *, method: str | None = None, purpose: str | None = None
    ) -> Callable[[Callable[P, R]], Callable[P, R]]: ...
    def wrap(self, f: Any = None, method: str | None = None, *, purpose: str | None = None) -> Any:
        """The same Lanczos, Arnoldi or Gram-Schmidt function, watched. It is also a decorator.

        A basis that comes back is audited. If none does, the steps are found from the operator's products.
        ``method`` and ``purpose`` are as for `run`; the numbers usually show the method, unless it is Davidson's.
        """
        from .hooks.loops.wrap.wrapper import wrap

        if method is not None:
            require_choice("method", method, ("lanczos", "arnoldi", "gram-schmidt", "davidson"))
        if purpose is not None:
            require_choice("purpose", purpose, _PURPOSES)
        if f is None:
            return lambda function: wrap(self._loops.runs, function, method, purpose)
        return wrap(self._loops.runs, f, method, purpose)

    def solver(self, f: Callable[P, R]) -> Callable[P, R]:
        """The same SciPy solver, with the same signature and results, monitored. Nothing global is patched."""
        from .hooks.scipy_solvers.ways_in import monitored

        return cast("Callable[P, R]", monitored(f, self._observer))

    def callback(
        self, A: Any, b: Any, method: str = "cg", M: Any = None, *, x0: Any = None, shift: float = 0.0
    ) -> Callable[[Any], None]:
        """A function for the ``callback=`` argument of one call to SciPy's cg, minres or gmres.

        Pass the ``M``, ``x0`` and ``shift`` that the solver gets. For gmres, pass the same
        ``monitor.operator(A, "arnoldi")`` here and to the solver. `solver` is cheaper and sees more.
        """
        from .hooks.loops.callback import make_callback

        require_choice("method", method, ("cg", "minres", "gmres"))
        return make_callback(self._loops.runs, A, b, method, M, x0, shift)

    def attach(self, solver: Any) -> AbstractContextManager["Monitor"]:
        """Monitor a petsc4py KSP or a slepc4py EPS during the block. Collective on its communicator."""
        from .hooks.petsc import attached

        return attached(solver, self._observer, self)

    def run(
        self,
        method: str | None = None,
        *,
        label: str | None = None,
        dtype: Any = None,
        guided: bool = False,
        purpose: str | None = None,
    ) -> AbstractContextManager[None]:
        """Mark the block as one run of your own loop, and say what the monitor cannot see.

        ``dtype`` is the working precision, where the numbers passed do not carry it. ``guided=True``
        promises that the loop reorthogonalizes whenever ``step.reorthogonalize`` is true.
        ``purpose`` is ``"eigen"``, ``"solve"`` or ``"function"`` (exp(A) b, quadrature). The last two need no
        orthogonal basis, so a loss that rounding explains, and its ghosts, are then only notes.
        """
        if purpose is not None:
            require_choice("purpose", purpose, _PURPOSES)
        if method is not None:
            require_choice("method", method, ("lanczos", "arnoldi", "gram-schmidt", "davidson"))
        if dtype is not None and not dtype_name(dtype).startswith(("float", "bfloat", "complex")):
            raise ValueError(f"dtype must be a floating type, got {dtype!r}")
        name = None if dtype is None else working_dtype(dtype_name(dtype))
        label = None if label is None else str(label)
        return self._loops.runs.declare(Declaration(method, label, name, guided, purpose))

    def check_solution(self, A: Any, b: Any, x: Any, *, rtol: float | None = None) -> Trace:
        """Check a solution of ``A x = b`` from any solver: its true residual against ``rtol``, and its error.

        ``A`` is a matrix, an operator or a function, and is applied whatever ``verify`` says. If it is not square,
        x is checked as a least squares solution.
        """
        from .hooks.answers import check_solution

        return self._trace(check_solution(self._observer, self._space.comm, A, b, x, rtol))

    def check_eigenpairs(
        self,
        A: Any,
        values: Any,
        vectors: Any = None,
        *,
        which: str = "LM",
        M: Any = None,
        sigma: complex | None = None,
        tol: float | None = None,
    ) -> Trace:
        """Check eigenpairs from any solver, and search for an eigenvalue that it missed.

        ``vectors`` holds columns, and the keywords mean what they do for SciPy's eigs and eigsh. ``A`` and ``M`` are
        matrices, operators or functions, and are applied whatever ``verify`` says.
        """
        from .hooks.answers import check_eigenpairs

        return self._trace(check_eigenpairs(self._observer, self._space.comm, A, values, vectors, which, M, sigma, tol))

    def restart(self) -> None:
        """Say that your loop's next step begins a new cycle. `observe_lanczos` cannot tell by itself."""
        self._loops.runs.transforms.in_turn(self._loops.runs.restart)

    @property
    def traces(self) -> list[Trace]:
        """One trace a run, in the order in which they began."""
        return [self._trace(record) for record in self._history().records()]

    @property
    def trace(self) -> Trace | None:
        """The latest trace, or None before the first run."""
        record = self._history().latest()
        return None if record is None else self._trace(record)

    @property
    def findings(self) -> list[Finding]:
        """The findings of every trace."""
        return [finding for trace in self.traces for finding in trace.findings]

    def _history(self) -> History:
        self._loops.runs.catch_up()
        self._observer.catch_up()
        if self._stream is not None:
            self._stream.flush()
        return self._observer.history

    def _trace(self, record: Record) -> Trace:
        return self._traces.setdefault(id(record), Trace(record))

    def report(self) -> str:
        """A summary of all runs, grouped by call site, the worst first. Of a single run, its full report."""
        return report_runs(*self._history().summary())

    def _repr_html_(self) -> str:
        from .report.page import html_runs

        return html_runs(*self._history().summary())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all traces to one file, for `load`. Under MPI only rank 0 writes."""
        if self._observer.saves:
            write_traces(path, *self._history().summary())

    def __reduce__(self) -> NoReturn:
        refuse_to_pickle("A Monitor")

    def __copy__(self) -> "Monitor":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
