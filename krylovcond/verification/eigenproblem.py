"""An eigenproblem, as a hook describes it to the checks."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ..conditioning.arrays import Array
from .operands import Operand
from .vectors import Vectors


def _unchanged(values: Array) -> Array:
    return values


@dataclass
class Eigenproblem:
    """``A x = value M x``, and the operator that the solver iterated with."""

    vectors: Vectors
    A: Operand
    M: Operand | None
    hermitian: bool
    which: str  # in ARPACK's words, and of the operator's eigenvalues
    operator: Operand | None  # None if there is none to search with
    inner: Operand | None = None  # in whose inner product the operator is Hermitian
    forward: Callable[[Array], Array] = _unchanged  # from the problem's eigenvalues to the operator's
    back: Callable[[Array], Array] = _unchanged  # NaN where that cannot be undone
    shown: Callable[[Array], Array] = _unchanged  # as the user gets them: for an SVD, the square root
    others: list[Operand] = field(default_factory=list)  # such as the user's own inverse
    constraints: Array | None = None  # columns to which the answer was kept orthogonal
    hermitian_mass: bool = True  # the solver takes M for Hermitian
    threshold: float | None = None  # if given, every value that outranks it was wanted, and no other
    promises_orthogonality: bool = True
    keeps_orthogonality: bool = True  # by construction, so that only a thorough check looks
