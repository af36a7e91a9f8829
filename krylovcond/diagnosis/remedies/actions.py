"""A remedy as plain data, in terms that belong to no library."""

from dataclasses import dataclass
from enum import Enum
from typing import Literal, NamedTuple

Preconditioner = Literal["none", "jacobi"]


class Hint(NamedTuple):
    """Advice in words, for a cause that a retry may answer. A plain string is advice that holds either way."""

    cure: str  # the likeliest one. A retry takes its place.
    further: str = ""  # what else to do, or to know


Hints = dict[str, dict[str, Hint | str]]  # by the solvers that they are for, then by cause


def wording(hint: Hint | str, *, after_retry: bool) -> str:
    if isinstance(hint, str):
        return hint
    return hint.further if after_retry else f"{hint.cure} {hint.further}".strip()


class Change(Enum):
    """The kinds of action."""

    MORE_ITERATIONS = "allow more iterations"
    LONGER_CYCLE = "restart a linear solver less often"
    WIDER_BASIS = "give an eigensolver a wider basis, or a tighter tolerance, or both"
    REORTHOGONALIZE = "orthogonalize twice, against the whole basis"
    TOLERANCE = "set another tolerance"
    INNER_TOLERANCE = "set the tolerance of the solves that apply the operator"
    TEST_TRUE_RESIDUAL = "stop by the residual itself, and not the preconditioned one"
    NO_CONDITION_LIMIT = "let a least squares solver go on, whatever the condition number"
    PRECONDITIONER = "replace or drop the preconditioner"
    RANDOM_START = "start from a random vector"
    ZERO_START = "start from x = 0"
    SHIFT_AND_INVERT = "find the eigenvalues nearest to a shift"
    MOVE_SHIFT = "move the shift off an eigenvalue"
    GMRES = "use GMRES with a long cycle, an orthogonal basis and a test of the true residual"
    FLEXIBLE_GMRES = "use such a GMRES in the form that lets the preconditioner vary"
    CG = "use conjugate gradients"
    MINRES = "use MINRES, with no preconditioner"
    LEAST_SQUARES = "solve the least squares problem, with no preconditioner"
    ARNOLDI = "use an eigensolver that needs no symmetry"
    RESTARTED_LANCZOS = "find the singular values by restarted, fully reorthogonalized Lanczos"
    SUBSPACE_ITERATION = "iterate on a block of vectors, for the values of largest modulus"
    LOBPCG = "iterate on a block of vectors, for the lowest or the highest values"


@dataclass(frozen=True)
class Action:
    """One change to a call, with the settings that go with it. None leaves a setting as it is."""

    change: Change
    basis_size: int | None = None  # the length of a cycle, or the width of a basis or a block
    # The limit on the iterations. A restarted linear solver gets it in both units, since libraries count either.
    steps: int | None = None
    cycles: int | None = None
    tolerance: float | None = None
    shift: float | None = None
    preconditioner: Preconditioner | None = None
    random_start: bool = False
