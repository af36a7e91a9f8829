"""Whether the eigenvalues that were asked for look like those that were meant."""

import math

import numpy as np

from ..conditioning.arrays import Array
from .eigenpairs import joined
from .eigenproblem import Eigenproblem
from .error import share_below
from .ranking import merit
from .results import QuestionResult
from .vectors import Vectors

_TIE = 1e-9  # values that agree this well are taken for equal; a mere cluster is seldom as tight
_NEGLIGIBLE = 1e-3  # of a vector's norm
_SPARSE = 0.3  # the share of rows in which a vector must be negligible to be worth a product


def unreturned(problem: Eigenproblem, values: Array, ritz: Array) -> Array:
    """The Ritz values of the solver's last cycle, less one for each returned value."""
    for value in problem.forward(values)[: len(ritz)]:
        ritz = np.delete(ritz, np.abs(ritz - value).argmin())
    return ritz


def placement(problem: Eigenproblem, values: Array, others: Array, seen: Array, eps: float) -> QuestionResult:
    """Place the returned values among ``others``, which are Ritz values of the operator that belong to none of them.

    ``seen`` are any further ones.
    """
    shown, real = problem.shown(values.real), problem.vectors.dtype.kind == "f"
    every = problem.shown(problem.back(np.concatenate([others, seen])).real)
    every = np.append(shown, every[np.isfinite(every)])
    result = QuestionResult(shown.min(), shown.max(), every.min(), every.max())
    if problem.which == "BE" or problem.which[1] == "I" or problem.threshold is not None:
        return result
    transformed = problem.forward(values)
    last = transformed[merit(problem.which, transformed, real=real).argmin()]
    size, width = abs(last), np.abs(np.concatenate([others, seen]) - last).max()
    level = _TIE * min(size, width) + 20 * eps * max(size, np.abs(others).max())
    tied = np.abs(merit(problem.which, others, real=real) - merit(problem.which, last, real=real)) <= level
    if real and abs(last.imag) > level:  # its own conjugate is no news
        tied &= np.abs(others - last.conjugate()) > level
    if not tied.any():
        return result
    inside, outside = problem.shown(problem.back(np.array([last, others[tied][0]])).real)
    return result._replace(tied_value=inside, tied_rival=outside) if math.isfinite(inside + outside) else result


def decoupled_vectors(problem: Eigenproblem, values: Array, returned: Array, eps: float) -> QuestionResult:
    """Count the vectors that live only on rows with nothing off the diagonal, in a matrix that has other rows too.

    Such a vector stays an eigenvector whatever its entries are changed to. Collective.
    """
    space, found = problem.vectors, []
    whole = Vectors(space.length, np.iscomplexobj(returned) or space.dtype.kind == "c", space.comm)

    def images(vector: Array) -> tuple[Array, Array]:
        weighted = vector if problem.M is None else joined(problem.M.apply, vector, space)
        return joined(problem.A.apply, vector, space), weighted

    for value, vector in zip(values, returned.T, strict=True):
        level = _NEGLIGIBLE * whole.norm(vector := vector.astype(whole.dtype, copy=False))
        if share_below(vector, level, whole) < _SPARSE:
            continue
        support = np.abs(vector) > level
        image, weighted = images(space.random() * support)
        if whole.norm(vector * ~support) < 10 * level and (
            not space.norm(image) or space.sine(weighted, image) < 100 * eps
        ):
            found.append(value)
    if not found:
        return QuestionResult()
    u, v = space.random(), space.random()
    commutator = u * images(v)[0] - v * images(u)[0]  # it is zero on just those rows
    coupled = space.total(float((np.abs(commutator) > 100 * eps * np.abs(u * images(v)[0])).sum()))
    value = float(np.real(found[0]))
    return QuestionResult(decoupled_vectors=len(found), decoupled_value=value) if coupled else QuestionResult()
