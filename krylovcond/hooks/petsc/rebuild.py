"""Make a new KSP or EPS from a saved case, and solve with it."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...records.case import Case
from .binding.library import petsc, slepc
from .options import is_harmless

_PREFIX = "krylovcond_case_"  # so that no option of the environment's applies


def require_petsc(case: Case) -> None:
    try:
        from petsc4py import PETSc  # noqa: F401

        if case.solver.startswith("eps"):
            from slepc4py import SLEPc  # noqa: F401
    except ImportError as error:
        raise ImportError(f"this case replays on PETSc, and {error.name} is not installed") from None
    if case.options.get("scalars") != (here := np.dtype(petsc().ScalarType).name):
        raise ValueError(f"this case needs a PETSc with {case.options.get('scalars')!a} scalars, and this has {here}")


def solve_case(case: Case, changes: dict[str, Any], watch: Callable[[Any], Any]) -> dict[str, Array]:
    """Return x, or values and vectors. ``watch`` takes the solver, and gives a block to solve in. On one rank."""
    binding, is_linear = petsc(), case.solver.startswith("ksp")
    with ExitStack() as stack:

        def own(made: Any) -> Any:
            stack.callback(made.destroy)
            return made

        loaded = {name: own(_loaded(name, data)) for name, data in case.operands.items()}
        solver = own((binding.KSP if is_linear else slepc().EPS)().create(binding.COMM_SELF))
        solver.setOptionsPrefix(_PREFIX)
        solver.setOperators(loaded["A"], loaded.get("P" if is_linear else "B"))
        database = binding.Options(_PREFIX)
        options = dict(case.options)
        if changes.get("ksp_type", options.get("ksp_type")) != options.get("ksp_type"):
            options = {name: each for name, each in options.items() if name not in ("ksp_norm_type", "ksp_pc_side")}
        if changes.get("pc_type", options.get("pc_type")) != options.get("pc_type"):
            options.pop("pc_factor_mat_solver_type", None)
        for name, value in (options | changes).items():
            if is_harmless(name, value):
                database[name] = value if value != "" else None
                stack.callback(database.delValue, name)
        solver.setFromOptions()
        if not is_linear:
            with watch(solver):
                solver.solve()
            return _pairs(solver, own(loaded["A"].createVecRight()), own(loaded["A"].createVecRight()))
        null = [vector for name, vector in loaded.items() if name.startswith("null_")]
        if null or case.options.get("null_constant"):
            space = binding.NullSpace().create(bool(case.options.get("null_constant")), null, binding.COMM_SELF)
            loaded["A"].setNullSpace(own(space))
        x = loaded["x0"] if "x0" in loaded else own(loaded["A"].createVecRight())
        with watch(solver):
            (solver.solveTranspose if case.options.get("transposed") else solver.solve)(loaded["b"], x)
        return {"x": np.array(x.getArray(readonly=True))}


def _loaded(name: str, data: Array) -> Any:
    binding = petsc()
    with tempfile.NamedTemporaryFile() as file:
        data.tofile(file)
        file.flush()
        viewer = binding.Viewer().createBinary(file.name, "r", comm=binding.COMM_SELF)
        try:
            return (binding.Mat if name in ("A", "B", "P") else binding.Vec)().create(binding.COMM_SELF).load(viewer)
        finally:
            viewer.destroy()


def _pairs(eps: Any, real: Any, imaginary: Any) -> dict[str, Array]:
    values, vectors = [], np.zeros((real.getSize(), min(eps.getConverged(), eps.getDimensions()[0])), complex)
    for index in range(vectors.shape[1]):
        values.append(eps.getEigenpair(index, real, imaginary))
        vectors[:, index] = real.getArray(readonly=True) + 1j * imaginary.getArray(readonly=True)
    return {"values": np.real_if_close(values, 1e-300), "vectors": np.real_if_close(vectors, 1e-300)}
