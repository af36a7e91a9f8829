"""Turn a call of a SciPy solver into a case that can be saved."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack
from scipy.sparse.linalg import aslinearoperator

from ...recording.checks.checker import Checker
from ...records.case import CannotSave, Case, require_assembly
from ...verification.operands import OperatorFailed
from ..interception.arguments import NAMES, applied, plain_matrix

_ALSO_TRANSPOSE = ("bicg", "qmr")
_BLOCK = 256  # columns, so that a sparse operator never needs the memory of a dense one


def scipy_case(checker: Checker, arguments: dict[str, Any], answer: dict[str, Any]) -> Case:
    """``arguments`` are those that the caller gave, as they were before the solve."""
    record = checker.record
    case = Case(str(record.solver), answer={name: part for name, part in answer.items() if part is not None})
    # Without one of these it would be another problem, and not only another way to solve it.
    essential = {"A", "B", "b", "X", "Y", "f", *(["M"] if record.entry.family == "arpack" else [])}
    for name, value in arguments.items():
        try:
            _add(case, checker, name, value)
        except (CannotSave, OperatorFailed) as error:
            if name in essential:
                raise CannotSave(str(error)) from None
            case.omitted.append(str(error))
    return case


def _add(case: Case, checker: Checker, name: str, value: Any) -> None:
    if value is None or type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value)):
        case.options[name] = value
    elif name == "callback":
        case.options[name] = True  # it is not saved, but gmres counts its limit in another way when it has one
    elif (matrix := plain_matrix(value)) is not None:
        case.operands[name] = matrix
        case.assembled += [name] * (matrix is not value)
    elif name in NAMES:
        _assemble(case, checker, name, value)
    elif isinstance(value, list | tuple) and name in ("CU", "outer_v"):
        if value:
            raise CannotSave(f"the recycled vectors in {name} are not saved")
    elif isinstance(value, list | tuple | complex | float | np.number | np.bool_ | np.ndarray):
        case.operands[name] = np.asarray(value)
    elif name not in ("rng", "random_state") or "v0" not in case.operands:
        raise CannotSave(f"{name} is a {type(value).__name__}, which is not saved")


def _assemble(case: Case, checker: Checker, name: str, given: Any) -> None:
    record = checker.record
    is_function = callable(given) and not hasattr(given, "matvec")  # lobpcg's, of a block
    rows, columns = (record.size or 0,) * 2 if is_function else given.shape
    require_assembly(name, max(rows, columns), allowed=checker.thorough)
    with checker.sandbox([given]):
        operator = None if is_function else aslinearoperator(given)
        product = (lambda x: given(x[:, None])) if operator is None else operator.matvec
        case.operands[name] = _matrix(name, product, columns, record.dtype)
        if operator is not None and (record.entry.adjoint or record.solver in _ALSO_TRANSPOSE):
            adjoint = _matrix(name, operator.rmatvec, rows, record.dtype)
            if (adjoint != case.operands[name].conj().T).nnz:
                case.operands[f"{name}_adjoint"] = adjoint
    case.assembled.append(name)


def _matrix(name: str, product: Callable[[Any], Any], count: int, dtype: str) -> Any:
    def column(index: int) -> Any:
        return np.array(applied(name, product, np.eye(1, count, index, dtype)[0])).ravel()

    blocks = (range(start, min(start + _BLOCK, count)) for start in range(0, count, _BLOCK))
    return hstack([csr_array(np.column_stack([column(index) for index in block])) for block in blocks], format="csr")
