"""The few public C functions of PETSc and SLEPc that their Python bindings lack."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from ...conditioning.arrays import Array

Handle = int  # the address of a PETSc object, as in petsc4py's ``handle``


def petsc() -> Any:
    return sys.modules["petsc4py.PETSc"]


def slepc() -> Any:
    return sys.modules["slepc4py.SLEPc"]


@cache
def library(binding: Any) -> ctypes.CDLL:
    """A look-up in the extension module reaches the very library that it was linked with."""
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


def _view(address: ctypes.c_void_p, length: int, dtype: Any) -> Array:
    if not length:
        return np.zeros(0, dtype)
    assert address.value is not None
    memory = (ctypes.c_char * (length * np.dtype(dtype).itemsize)).from_address(address.value)
    return np.frombuffer(memoryview(memory).toreadonly(), dtype)


@contextmanager
def rows_of(vector: Handle, length: int) -> Iterator[Array]:
    """Borrow this rank's entries of a Vec. Reading leaves its state, and so its cached norms, alone."""
    binding, handle, address = petsc(), ctypes.c_void_p(vector), ctypes.c_void_p()
    call(binding, "VecGetArrayRead", handle, ctypes.byref(address))
    try:
        yield _view(address, length, binding.ScalarType)
    finally:
        call(binding, "VecRestoreArrayRead", handle, ctypes.byref(address))


def coefficients_of(bv: Any, column: int) -> Array:
    """What orthogonalizing a column of a BV found: the coefficients, those of constraints first, then the norm."""
    constraints = bv.getNumConstraints()
    start = column * (bv.getSizes()[1] + constraints)
    buffer = ask(slepc(), "BVGetBufferVec", bv.handle, ctypes.c_void_p)
    with rows_of(buffer, start + constraints + column + 1) as entries:
        return entries[start:].copy()


def projected_problem(ds: Any, *, compact: bool) -> Array:
    """A copy of a DS's matrix. Of a compact one: its diagonal and its off-diagonal, as columns."""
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
