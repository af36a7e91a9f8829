"""End a job in its leader: print one summary, write the files that were asked for, and delete temporary ones."""

import os
import sys

from ...hooks.tapped import tapped_modules
from ...storage.header import writer_mark
from ...storage.sinks import Pipe, SharedFile, identity
from .plan import Plan
from .standard_error import say

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .watcher import Watcher

_NOTHING_SEEN = """\
No runs were recorded: the program called no solver that `run` can see.

It sees these, in every thread, worker and MPI rank:
  the iterative solvers of scipy.sparse.linalg (cg, gmres, eigsh, svds, ...)
  every KSP of petsc4py and every EPS of slepc4py{libraries}
It cannot see direct or dense solvers, Krylov code that is compiled into a
library, or a Python that is started with -I, -E, -S or its own PYTHONPATH.

For a Lanczos, Arnoldi or Gram-Schmidt function, add --wrap module:function.
For a loop, make a krylovcond.Monitor(), give it a hook, and print its report():
  monitor.observe(V, w)                  before w is projected on the basis V
  monitor.observe_lanczos(alpha, beta)   if you have only the coefficients
  monitor.operator(A)                    in place of A, if you cannot edit it"""


def end_job(plan: Plan, watcher: "Watcher | None", pipe: Pipe | None) -> None:
    note, whole = "", watcher is None or watcher.stream is None or watcher.stream.flush()
    if plan.counters:
        whole &= _pass_on_counts(plan)
    if whole and plan.spool == plan.output:
        _mark_as_whole(plan, SharedFile(plan.output))
    if plan.election:
        from .rank_election import sign_out

        if not (ended := sign_out(plan.election, int(plan.ranks), ends_the_job=_failed_under_mpi())):
            return
        if ended < int(plan.ranks):
            note = f"\n\nOnly {ended} of {plan.ranks} ranks had ended under `run`, so runs may be missing."
        watcher = None  # every rank has a copy of the collective runs, so read them from the spool alone
    scratch = [plan.election, plan.spool if plan.spool != plan.output else ""]
    try:
        if plan.output and plan.spool not in ("", plan.output):
            try:
                _fill_pipe(plan, pipe)
            except OSError as error:
                say(plan, f"krylovcond: error: {plan.output!a}: {error.strerror}")
        if whole and pipe is not None:
            _mark_as_whole(plan, pipe)
        _flush_program_output()
        say(plan, f"\nkrylovcond summary\n{_summary(plan, watcher)}{note}")
    except Exception as error:
        say(plan, f"krylovcond: error: no summary ({error!a})")
    finally:
        for path in filter(os.path.exists, scratch):
            os.unlink(path)


def _pass_on_counts(plan: Plan) -> bool:
    from ...storage.counters import counted_lines

    try:
        lines = counted_lines(plan.counters)
        os.unlink(plan.counters)
        SharedFile(plan.spool).append(lambda anew: lines)
    except OSError:
        return False
    return True


def _mark_as_whole(plan: Plan, output: SharedFile | Pipe) -> None:
    try:
        if plan.writer:
            output.append(lambda anew: [writer_mark("closed", plan.writer)])
    except OSError:  # then the file rightly reads as unfinished
        pass


def _failed_under_mpi() -> bool:
    return hasattr(sys, "last_value") and not {"mpi4py.MPI", "petsc4py.PETSc"}.isdisjoint(sys.modules)


def _fill_pipe(plan: Plan, pipe: Pipe | None) -> None:
    """Copy the other processes' lines from the spool to the output pipe.

    They do not write there themselves, because a line torn by a killed process cannot be removed from a pipe.
    """
    pipe = pipe or Pipe.begin(plan.output)
    with open(plan.spool, "rb") as file:
        file.readline()
        pipe.append(lambda anew: (line for line in file if line.endswith(b"\n")))


def _flush_program_output() -> None:
    """Flush the program's output ahead of the summary, but standard output only if it goes to the same place.

    A flush that fails here might not fail again at exit, and that would change the exit status.
    """
    for stream in (sys.stderr, sys.stdout) if identity(1) == identity(2) else (sys.stderr,):
        try:  # noqa: SIM105
            stream.flush()
        except Exception:  # it may be closed, or anything that the program put there
            pass


def _summary(plan: Plan, watcher: "Watcher | None") -> str:
    text, labels = None, set[str | None]()
    if plan.html or _holds_runs(plan.spool) or (watcher is not None and watcher.observer.history.latest()):
        text = _report(plan, watcher, labels)
    parts = [text or _nothing_seen(), *(_unused(name, watcher) for name in plan.wrap.split() if name not in labels)]
    if not plan.spool:
        parts.append("Child processes were not watched: there is no folder for temporary files.")
    return "\n\n".join(parts)


def _unused(name: str, watcher: "Watcher | None") -> str:
    if watcher is not None and name in watcher.wrong_names:
        return f"not_monitored: {watcher.wrong_names[name]}"
    module = name.partition(":")[0]
    unknown = module not in sys.modules and (watcher is None or name not in watcher.wrapped)
    return (
        f"not_monitored: --wrap {name} was never called" + f": {module} was not imported. Is it spelt right?" * unknown
    )


def _report(plan: Plan, watcher: "Watcher | None", labels: set[str | None]) -> str | None:
    import threading

    # Only workers may have loaded SciPy. From 1.18 it imports a thread pool, which refuses to load this late.
    shutting_down, vars(threading)["_SHUTTING_DOWN"] = vars(threading).get("_SHUTTING_DOWN"), False
    try:
        from .report import report

        return report(plan, watcher, labels)
    finally:
        vars(threading)["_SHUTTING_DOWN"] = shutting_down


def _holds_runs(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            return bool(file.readline() and file.read(1))
    except OSError:
        return False


def _nothing_seen() -> str:
    others = sorted({module.partition(".")[0] for module in tapped_modules()} - {"scipy"})
    return _NOTHING_SEEN.format(libraries=f"\n  the Krylov code of {', '.join(others)}" if others else "")
