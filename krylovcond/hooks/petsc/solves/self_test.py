"""Each tap's first use is on a tiny problem of our own, whose Lanczos coefficients are known in closed form."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from ....conditioning.arrays import Array
from ....recording.observer import Observer
from ....records import Fact
from ...interception.self_test import expect, objection, recorded
from ..binding.events import in_private
from ..binding.library import call, library, petsc, slepc

Watch = Callable[[Any, Observer], AbstractContextManager[None]]

_SIZE, _STEPS = 12, 4
_VALUES = np.arange(1.0, _SIZE + 1)
_WEIGHTS = 1 + _VALUES % 3  # the preconditioner's diagonal
_COUNTERS: dict[Any, list[str]] = {
    ctypes.c_double: [f"petsc_{name}{kind}" for name in ("TotalFlops", "allreduce_ct") for kind in ("", "_th")],
    ctypes.c_bool: ["PetscLogPrintInfo"],
}


def objection_to(solver_type: str | None, watch: Watch) -> str | None:
    """Why the tap for this type cannot be trusted, or None. Call it during an event. It sends no message."""
    return None if solver_type is None else objection(("petsc", solver_type), partial(_try, solver_type, watch))


def _try(solver_type: str, watch: Watch, observer: Observer) -> None:
    with in_private(), _leaving_no_mark(), ExitStack() as owned:

        def own(made: Any) -> Any:
            owned.callback(made.destroy)
            return made

        solver, solve = (_eigenproblem if solver_type == "krylovschur" else _system)(solver_type, own)
        with watch(solver, observer):
            solve()
    record = observer.history.latest()
    if record is None or (record.unmonitored and Fact.MONITOR_FAULT not in record.evidence):
        return  # events are turned off, and the tap notices that by itself
    # From equal weights on 1, ..., n, the recurrence is that of the discrete Chebyshev polynomials.
    record, steps = recorded(observer), np.arange(1, _STEPS + 1)
    betas = steps / 2 * np.sqrt((_SIZE**2 - steps**2) / (4 * steps**2 - 1))
    lengths = np.sqrt(np.append(0, betas[:-1]) ** 2 + _VALUES.mean() ** 2 + betas**2)
    tolerance = record.precision.lost
    expect("beta", record.column("beta"), betas, tolerance)
    expect("csc theta", record.column("csc_theta"), lengths / betas, tolerance)
    expect("the loss of orthogonality", 1 + record.column("orthogonality_loss"), np.ones(_STEPS), tolerance)


@contextmanager
def _leaving_no_mark() -> Iterator[None]:
    """Hide the user's options, which could print or change our solve, and put PETSc's counters back afterwards."""
    binding, options = petsc(), ctypes.c_void_p()
    functions = library(binding)
    counters = [
        kind.in_dll(functions, name) for kind, names in _COUNTERS.items() for name in names if hasattr(functions, name)
    ]
    values = [counter.value for counter in counters]
    call(binding, "PetscOptionsCreate", ctypes.byref(options))
    call(binding, "PetscOptionsPush", options)
    try:
        for counter in counters:
            counter.value = False
        yield
    finally:
        call(binding, "PetscOptionsPop")
        call(binding, "PetscOptionsDestroy", ctypes.byref(options))
        for counter, value in zip(counters, values, strict=True):
            counter.value = value


def _diagonal(entries: Array, own: Callable[[Any], Any]) -> Any:
    matrix = own(petsc().Mat().createAIJ((_SIZE, _SIZE), nnz=1, comm=petsc().COMM_SELF))
    for index, entry in enumerate(entries.tolist()):
        matrix.setValue(index, index, entry)
    matrix.assemble()
    return matrix


def _system(solver_type: str, own: Callable[[Any], Any]) -> tuple[Any, Callable[[], None]]:
    ksp, matrix = own(petsc().KSP().create(petsc().COMM_SELF)), _diagonal(_VALUES * _WEIGHTS, own)
    ksp.setOperators(matrix, _diagonal(_WEIGHTS, own))
    ksp.setType(solver_type)
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(max_it=_STEPS)
    x, b = map(own, matrix.createVecs())
    b.setArray(np.sqrt(_WEIGHTS) if solver_type == "cg" else _WEIGHTS)
    return ksp, partial(ksp.solve, b, x)


def _eigenproblem(solver_type: str, own: Callable[[Any], Any]) -> tuple[Any, Callable[[], None]]:
    eps, matrix = own(slepc().EPS().create(petsc().COMM_SELF)), _diagonal(_VALUES, own)
    eps.setOperators(matrix)
    eps.setType(solver_type)
    eps.setProblemType(slepc().EPS.ProblemType.HEP)
    eps.setDimensions(1, _STEPS)
    eps.setTolerances(None, 1)
    start = own(matrix.createVecRight())
    start.set(1.0)
    eps.setInitialSpace(start)
    return eps, eps.solve
