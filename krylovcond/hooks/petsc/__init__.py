"""PETSc's KSP and SLEPc's EPS. All knowledge of their insides stays in this package.

Nothing is installed in the solver. PETSc announces each product, inner product and orthogonalization to its
log handlers, along with the objects involved, and the taps read those objects as the events go by.
"""

import sys
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from ...recording.observer import Observer
from .attachment import attachment
from .cg import CgTap
from .eps import EpsTap
from .gmres import GmresTap
from .ksp import KspTap
from .tap import PetscTap

M = TypeVar("M")

_KSP_TAPS: dict[str, type[PetscTap]] = {"cg": CgTap, "gmres": GmresTap, "fgmres": GmresTap}


def attached(solver: Any, observer: Observer, monitor: M) -> AbstractContextManager[M]:
    is_ksp = _is_a(solver, "petsc4py.PETSc", "KSP")
    if not is_ksp and not _is_a(solver, "slepc4py.SLEPc", "EPS"):
        raise TypeError(
            f"solver must be a petsc4py KSP or a slepc4py EPS, got {type(solver).__name__}. "
            "For a SNES or a TS pass its getKSP(); for SciPy's solvers use monitor.solver."
        )
    if not solver.handle:
        raise ValueError("solver holds no PETSc object: call its create() first")
    if is_ksp:
        return attachment(solver, observer, monitor, KspTap.SOLVES, lambda: _KSP_TAPS.get(solver.getType(), KspTap))
    return attachment(solver, observer, monitor, EpsTap.SOLVES, lambda: EpsTap)


def _is_a(value: object, module: str, name: str) -> bool:
    """Whoever holds such an object has imported its module. Importing it here would start MPI."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
