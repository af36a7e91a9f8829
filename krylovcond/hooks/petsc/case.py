"""Save a KSP or an EPS from all of its ranks, through PETSc's own binary viewer. Everything here is collective."""

import ctypes
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ...conditioning.arrays import Array
from ...recording.checks.checker import Checker
from ...recording.ranks import Ranks
from ...records.case import CannotSave, Case, require_assembly, require_room
from .binding.library import call, petsc
from .check_workspace import is_assembled, python_contexts
from .options import eps_options, ksp_options


def petsc_case(solver: Any, checker: Checker, ranks: Ranks, guess: Array | None, *, transposed: bool) -> Case:
    """Only rank 0's case has the operands. ``guess`` holds this rank's rows of a KSP's initial guess.

    Every reason to give up rests on what all ranks know, so that they raise together.
    """
    case = Case(str(checker.record.solver))
    with ExitStack() as stack:

        def own(made: Any) -> Any:
            stack.callback(made.destroy)
            return made

        first, second = solver.getOperators()
        objects = {"A": first}
        if second is not None and second.handle not in (0, first.handle):
            objects["P" if solver.klass == "KSP" else "B"] = second
        for name, matrix in objects.items():
            if not is_assembled(matrix):
                require_assembly(name, matrix.getSize()[0], allowed=checker.thorough)
                with checker.sandbox(python_contexts(matrix)):
                    objects[name] = own(matrix.convert("aij", petsc().Mat()))
                case.assembled.append(name)
        if solver.klass == "KSP":
            case.options = ksp_options(solver, case.omitted) | ({"transposed": True} if transposed else {})
            objects |= {"b": solver.getRhs(), "x": solver.getSolution()}
            if guess is not None:
                objects["x0"] = own(solver.getSolution().duplicate())
                objects["x0"].setArray(guess)
            if (null := first.getNullSpace()).handle:
                case.options |= {"null_constant": True} if null.hasConstant() else {}
                objects |= {f"null_{number}": vector for number, vector in enumerate(null.getVecs())}
        else:
            case.options = eps_options(solver, case.omitted)
            case.omitted += ["the initial space is not saved"] * bool(checker.record.call.start_given)
            case.answer["values"] = np.array([solver.getEigenvalue(index) for index in range(solver.getConverged())])
        case.options["scalars"] = np.dtype(petsc().ScalarType).name
        require_room(sum(map(_size, objects.values())))
        for name, saved in objects.items():
            (case.answer if name == "x" else case.operands)[name] = _viewed(saved, ranks)
    return case


def _size(saved: Any) -> int:
    binding = petsc()
    scalar, index = np.dtype(binding.ScalarType).itemsize, np.dtype(binding.IntType).itemsize
    if saved.klass == "Vec":
        return int(saved.getSize() * scalar)
    return int(saved.getInfo(binding.Mat.InfoType.GLOBAL_SUM)["nz_used"] * (scalar + index))


def _viewed(saved: Any, ranks: Ranks) -> Array:
    """The bytes of a PETSc binary file with this one object. Only rank 0 writes, and the others get none."""
    binding = petsc()
    with _scratch(ranks) as path:
        viewer = binding.Viewer().create(saved.getComm())
        try:
            viewer.setOptionsPrefix("krylovcond_")  # the user's -viewer_binary options are for the user's files
            viewer.setType("binary")
            call(binding, "PetscViewerBinarySetSkipInfo", ctypes.c_void_p(viewer.handle), 1)
            viewer.setFileMode("w")
            viewer.setFileName(path)
            saved.view(viewer)
        finally:
            viewer.destroy()
        return np.zeros(0, np.uint8) if ranks.rank else np.fromfile(path, np.uint8)


@contextmanager
def _scratch(ranks: Ranks) -> Iterator[str]:
    """A file in memory, where the system has such: if rank 0 met a full disk, the others would wait for it forever."""
    with ExitStack() as stack:
        path = "unused"
        try:
            if not ranks.rank and hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
                stack.callback(os.close, descriptor := os.memfd_create("krylovcond"))
                path = f"/proc/self/fd/{descriptor}"
            elif not ranks.rank:
                path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "object")
            os.close(os.open(os.devnull, os.O_RDONLY))  # PETSc needs one more descriptor
        except OSError:
            path = ""
        if (failures := ranks.total(1, lambda: [not path])) is None or failures[0]:
            raise CannotSave("no scratch file could be opened")
        yield path
