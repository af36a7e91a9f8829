"""The few public C functions of PETSc and SLEPc that their Python bindings lack."""

import ctypes
import sys
from functools import cache
from typing import Any

import numpy as np

from ....conditioning.arrays import Array, in_double

Handle = int  # the address of a PETSc object, as in petsc4py's ``handle``
ON_THE_HOST = ("seq", "mpi")  # the types of Vec whose entries are one plain array


@cache  # the cache also serves at exit, after the interpreter has emptied sys.modules
def petsc() -> Any:
    return sys.modules["petsc4py.PETSc"]


def slepc() -> Any:
    return sys.modules["slepc4py.SLEPc"]


@cache
def library(binding: Any) -> ctypes.CDLL:
    """Open the binding's extension module, whose symbols resolve to the very library that it was linked with."""
    # PyDLL keeps the GIL, which the bindings' own callbacks expect.
    return ctypes.PyDLL(binding.__file__)


def call(binding: Any, name: str, *arguments: Any) -> None:
    if status := getattr(library(binding), name)(*arguments):
        raise RuntimeError(f"{name} failed with PETSc's error code {status}")


def ask(binding: Any, name: str, handle: Handle, kind: Any = ctypes.c_int) -> int:
    """Call a getter that has one result."""
    result = kind()
    call(binding, name, ctypes.c_void_p(handle), ctypes.byref(result))
    return int(result.value)


@cache
def _c_real() -> Any:
    return np.ctypeslib.as_ctypes_type(petsc().RealType)


def solvers_norm(vector: Handle) -> float:
    """The 2-norm of a Vec. Collective. The Vec caches it, so a solver that asks for it next does no more work."""
    norm = _c_real()()
    call(petsc(), "VecNorm", ctypes.c_void_p(vector), petsc().NormType.NORM_2, ctypes.byref(norm))
    return float(norm.value)


def reference_of_test(ksp: Any) -> str | None:
    """What the default stopping test compares the residual with. None if that is b, or the test is another one."""
    test, context = ctypes.c_void_p(), ctypes.c_void_p()
    call(petsc(), "KSPGetConvergenceTest", ctypes.c_void_p(ksp.handle), ctypes.byref(test), ctypes.byref(context), None)
    if test.value != ctypes.cast(library(petsc()).KSPConvergedDefault, ctypes.c_void_p).value or not context.value:
        return None
    # PETSc has setters for these two flags, but no getters. They are the first fields of the context.
    flag = ctypes.c_bool if petsc().Sys.getVersion() >= (3, 24) else ctypes.c_int
    initial, least = (flag * 2).from_address(context.value)
    return "initial residual" if initial else "least initial residual" if least else None


def alive() -> bool:
    """Whether PETSc may still be called. The program may have finalized it, or MPI beneath it."""
    over = ctypes.c_int(petsc().Sys.isFinalized())
    if not over and hasattr(library(petsc()), "MPI_Finalized"):
        library(petsc()).MPI_Finalized(ctypes.byref(over))
    return not over


def borrowed(kind: str, handle: Handle) -> Any:
    """A new reference to a Vec, KSP or EPS, as an object of its binding. Its ``destroy`` drops only that reference."""
    return _constructor(kind)(handle)


@cache
def _constructor(kind: str) -> Any:
    """The function that wraps a handle, from the C interface that the bindings offer to other extension modules."""
    binding, name = (slepc(), f"PySlepc{kind}_New") if kind == "EPS" else (petsc(), f"PyPetsc{kind}_New")
    capsule, python = binding.__pyx_capi__[name], ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", python))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", python))
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p)(pointer(capsule, signature))


def _view(address: ctypes.c_void_p, length: int, dtype: Any) -> Array:
    if not length:
        return np.zeros(0, dtype)
    assert address.value is not None
    buffer = (ctypes.c_char * (length * np.dtype(dtype).itemsize)).from_address(address.value)
    return np.frombuffer(memoryview(buffer).toreadonly(), dtype)


class Rows:
    """Lends this rank's entries of a Vec to a ``with`` block. Reading leaves its cached norms alone.

    Between two steps the solver evicts our data from the CPU's caches, so all that can be is prepared only once.
    """

    __slots__ = ("_address", "_arguments", "_get", "_length", "_restore", "_view", "_viewed")

    def __init__(self, vector: Handle, length: int) -> None:
        functions = library(petsc())
        self._get, self._restore = functions.VecGetArrayRead, functions.VecRestoreArrayRead
        self._address, self._length = ctypes.c_void_p(), length
        self._arguments = ctypes.c_void_p(vector), ctypes.byref(self._address)
        self._viewed: int | None = -1

    def __enter__(self) -> Array:
        if status := self._get(*self._arguments):
            raise RuntimeError(f"VecGetArrayRead failed with PETSc's error code {status}")
        if self._address.value != self._viewed:
            self._view, self._viewed = _view(self._address, self._length, petsc().ScalarType), self._address.value
        return self._view

    def __exit__(self, *_: object) -> None:
        self._restore(*self._arguments)


class Coefficients:
    """Reads the Gram-Schmidt coefficients that a SLEPc basis (BV) keeps. They are valid until it is resized."""

    def __init__(self, bv: Any) -> None:
        columns, self._constraints = bv.getSizes()[1], bv.getNumConstraints()
        self._stride = columns + self._constraints
        # Hold a reference, since after an error the program may reset its solver before the last steps are read.
        self._vector = borrowed("Vec", ask(slepc(), "BVGetBufferVec", bv.handle, ctypes.c_void_p))
        self._buffer = Rows(self._vector.handle, self._stride * columns)

    def of(self, column: int) -> Array:
        """A column's Gram-Schmidt coefficients, those of the constraints first, followed by its norm."""
        start = column * self._stride
        with self._buffer as entries:
            return in_double(entries[start : start + self._constraints + column + 1].copy())


def projected_problem(ds: Any, *, compact: bool) -> Array:
    """A copy of the projected matrix in SLEPc's DS. A ``compact`` one is two columns: diagonal and off-diagonal."""
    order, names = ds.getLeadingDimension(), slepc().DS.MatType
    suffix, name, dtype, columns = (
        ("Real", names.T, petsc().RealType, 2) if compact else ("", names.A, petsc().ScalarType, order - 1)
    )
    handle, address = ctypes.c_void_p(ds.handle), ctypes.c_void_p()
    call(slepc(), f"DSGetArray{suffix}", handle, name, ctypes.byref(address))
    try:
        return _view(address, order * columns, dtype).reshape(columns, order).T.copy()
    finally:
        call(slepc(), f"DSRestoreArray{suffix}", handle, name, ctypes.byref(address))


def name_of(constants: type, value: int) -> str:
    """The name of a value in one of the bindings' enumerations."""
    names = [name for name, known in vars(constants).items() if name.isupper() and known == value]
    return max(names, key=len, default=str(value))
