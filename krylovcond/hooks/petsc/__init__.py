"""PETSc's KSP and SLEPc's EPS. All knowledge of their internals stays in this package.

Nothing is installed in the solver. PETSc announces each product, inner product and orthogonalization to its
log handlers, along with the objects involved, and the taps read those objects as the events go by. The events
carry no values, so the taps recompute the coefficients. The length of a reduction that they add depends on neither the
size of the problem nor the number of ranks.
"""

import sys
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from ...recording.observer import Observer
from .solves.attachment import attachment, watching_all

__all__ = ["attached", "watching_all", "world_rank"]

M = TypeVar("M")

# A TS has a getKSP too, which refuses a nonlinear problem.
_HOLDERS = {"SNES": "snes.getKSP()", "TS": "ts.getSNES().getKSP()"}


def attached(solver: Any, observer: Observer, monitor: M) -> AbstractContextManager[M]:
    if not _is_a(solver, "petsc4py.PETSc", "KSP") and not _is_a(solver, "slepc4py.SLEPc", "EPS"):
        ways = [f"Pass {way}. " for name, way in _HOLDERS.items() if _is_a(solver, "petsc4py.PETSc", name)]
        raise TypeError(
            f"solver must be a petsc4py KSP or a slepc4py EPS, got {type(solver).__name__}. {''.join(ways)}"
            "kc.watch(petsc=True) finds those inside any other solver; for SciPy's solvers use monitor.solver."
        )
    if not solver.handle:
        raise ValueError("solver holds no PETSc object: call its create() first")
    return attachment(solver, observer, monitor)


def world_rank() -> int:
    """This process's rank, for a program that must have started PETSc itself: we would not know its options."""
    binding = sys.modules.get("petsc4py.PETSc")
    if binding is None or not binding.Sys.isInitialized() or binding.Sys.isFinalized():
        raise RuntimeError("petsc=True needs a running PETSc: put `from petsc4py import PETSc` before the block")
    return int(binding.COMM_WORLD.getRank())


def _is_a(value: object, module: str, name: str) -> bool:
    """Whoever holds such an object has imported its module. Importing it here would start MPI."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
