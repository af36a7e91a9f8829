"""A call's matrices and operators, as the checks take them."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import aslinearoperator

from ...conditioning.arrays import Array, in_double
from ...conditioning.exceptions import error_text, pass_on_if_theirs
from ...processes.symmetry import SymmetryTest
from ...recording.recorder import Recorder
from ...verification.operands import Entries, Operand, OperatorFailed
from ...verification.vectors import Apply
from ..scipy_solvers.internals import wrapped_matrix

T = TypeVar("T")
NAMES = ("A", "M", "B", "Minv", "OPinv", "M1", "M2")


def plain_matrix(given: Any) -> Any:
    """The array or sparse matrix, if applying ``given`` runs only NumPy's or SciPy's code; or else None."""
    matrix = wrapped_matrix(given)
    is_plain = type(matrix) in (np.ndarray, np.matrix, np.memmap) or (
        issparse(matrix) and type(matrix).__module__.startswith("scipy.")
    )
    return matrix if is_plain and matrix.dtype.kind in "biufc" else None


def is_plain(given: Any) -> bool:
    return plain_matrix(given) is not None


def applied(name: str, function: Callable[[Any], T], vector: Any) -> T:
    """The user's own code may fail on a product that only a check asked for."""
    try:
        return function(vector)
    except Exception as error:
        pass_on_if_theirs(error)
        raise OperatorFailed(f"{name} raised {error_text(error)}") from error


def guarded(name: str, function: Callable[[Array], Any], dtype: str) -> Apply:
    """The user's function, given a fresh vector of the dtype that the solver gave it."""

    def apply(vector: Array) -> Array:
        product = applied(name, lambda given: in_double(np.array(function(given)).ravel()), vector.astype(dtype))
        if np.iscomplexobj(product) and "complex" not in dtype:
            raise OperatorFailed(f"{name} gives complex products, where the solver works in {dtype}")
        return product

    return apply


def symmetry_test(recorder: Recorder, operands: dict[str, Any], *, inexact: bool) -> SymmetryTest:
    """The test for a call with these operands, by name. Those that are None were not given."""
    given = {name: plain_matrix(value) for name, value in operands.items() if value is not None}
    readable = {name: matrix for name, matrix in given.items() if matrix is not None}
    hermitian = {} if recorder.record.entry.adjoint else readable
    return SymmetryTest(
        recorder, inexact=inexact or len(given) > 1, matrices=hermitian, opaque=len(readable) < len(given)
    )


def operand(name: str, given: Any, dtype: str, *, adjoint: bool = False, by_blocks: bool = False) -> Operand:
    """It calls nothing yet. An operator's ``adjoint`` is used only if the solver used it, since it may have none."""
    if (matrix := plain_matrix(given)) is not None:
        exact = Entries(matrix).operand(name)
        if matrix.dtype.kind == "c" and "complex" not in dtype:
            exact.apply = guarded(name, exact.apply, dtype)
        return exact

    def product(vector: Array) -> Any:
        if by_blocks:
            return given(vector[:, None]) if callable(given) else given @ vector[:, None]
        return (given if hasattr(given, "matvec") else aslinearoperator(given)).matvec(vector)

    def transposed(vector: Array) -> Any:
        return (given if hasattr(given, "rmatvec") else aslinearoperator(given)).rmatvec(vector)

    return Operand(name, guarded(name, product, dtype), guarded(name, transposed, dtype) if adjoint else None)
