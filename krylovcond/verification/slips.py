"""Say what a loop did at a step that failed a test of `factorization`.

Each function works out what the usual slips would have given, and names the first that matches the loop's numbers.
A match leaves at most ``closeness`` times the error that it explains. Vectors are single columns, in the dtype in
which the loop stored them, and are counted from 0.
"""

import math
from collections.abc import Iterable, Mapping
from itertools import chain

import numpy as np

from ..conditioning.arrays import Array, in_double
from ..conditioning.orthogonalize import orthonormalize, project_out
from ..conditioning.space import Space
from .factorization import direction_error
from .results import Mistake, Slip

Guesses = Iterable[tuple[Mistake, complex]]


def match(value: complex, right: complex, guesses: Guesses, closeness: float) -> Mistake | None:
    gap = abs(value - right)
    return next((mistake for mistake, guess in guesses if abs(value - guess) <= closeness * gap < math.inf), None)


def _miscopied(right: complex) -> Guesses:
    """What becomes of a right coefficient on its way to being used or stored."""
    yield Mistake.LEFT_OUT, 0
    yield Mistake.SIGN, -right
    yield Mistake.CONJUGATE_SIDE, right.conjugate()
    yield Mistake.IMAGINARY_DROPPED, right.real
    yield Mistake.INTEGER, np.trunc(right.real)
    yield Mistake.MODULUS, abs(right)
    yield Mistake.DOUBLED, 2 * right
    yield Mistake.SQUARED, right * right


def _by_dtype(stored: Array, needed: Array | None) -> Mistake | None:
    if stored.dtype.kind in "biu":
        return Mistake.INTEGER
    is_complex = needed is not None and needed.dtype.kind == "c" and needed.imag.any()
    return Mistake.IMAGINARY_DROPPED if is_complex and stored.dtype.kind != "c" else None


def wrong_norm(
    space: Space,
    result: Array,
    index: int,
    closeness: float,
    *,
    vector: Array | None = None,
    beta: float = math.nan,
    previous_beta: float = math.nan,
    cancellation: float = 0.0,
) -> Slip:
    """Basis vector ``index`` is no unit vector. Its step projected ``vector``, whose true residual has norm ``beta``.

    ``cancellation`` is the error that a norm may have if it comes from a difference of squares.
    """
    made = in_double(result)
    norm = float(space.norms(made)[0])
    length = math.nan if vector is None else space.norms(in_double(vector))[0]
    divisors = (
        (Mistake.NOT_DIVIDED, 1.0),
        (Mistake.SQUARED, beta * beta),
        (Mistake.MULTIPLIED, np.divide(1, beta)),
        (Mistake.EARLY_NORM, length),
        (Mistake.INDEX, previous_beta),
    )
    mistake = _by_dtype(result, vector)
    mistake = mistake or match(norm, 1, ((name, np.divide(beta, by)) for name, by in divisors), closeness)
    if mistake is None and norm == 0:
        mistake = Mistake.LEFT_OUT
    if mistake is None and not space.total(np.array([np.isfinite(made).sum()]))[0]:
        mistake = Mistake.DIVIDED_BY_ZERO
    if mistake is None and space.comm is None:  # the norm in which it is a unit vector
        others: Guesses = (
            (Mistake.CONJUGATE_MISSING, abs(space.gram(made.conj(), made)[0, 0]) ** 0.5),
            (Mistake.IMAGINARY_DROPPED, space.norms(made.real)[0]),
            *((Mistake.OTHER_NORM, float(np.linalg.norm(made[:, 0], order))) for order in (1, 2, np.inf)),
        )
        mistake = match(1, norm, others, closeness)
    if mistake is None and abs(norm - 1) <= cancellation:
        mistake = Mistake.CANCELLATION
    return Slip("not_normalized", abs(norm - 1), mistake, index, None, norm, 1.0)


def wrong_direction(
    space: Space,
    basis: Array,
    vector: Array,
    result: Array,
    closeness: float,
    *,
    first: int = 0,
    nearby: Iterable[complex] = (),
    others: Iterable[tuple[Mistake, Array]] = (),
) -> Slip:
    """``result``, of any length, is not along the residual of ``vector`` on ``basis``, which begins at ``first``.

    ``nearby`` are the coefficients of the step before, and ``others`` are vectors that the loop may have projected.
    """
    basis, given, made = in_double(basis), in_double(vector), in_double(result)
    index, length = first + basis.shape[1], float(space.norms(made)[0])
    q, triangle = orthonormalize(space, basis)
    parts, rests, rest_norms = project_out(space, q, np.hstack([given, made]))
    residual, rest = np.hsplit(rests, 2)
    error = direction_error(space, residual, made)
    cosines = np.abs(space.gram(basis, made)[:, 0]) / (length * space.norms(basis))
    cosines = np.where(np.isfinite(cosines), cosines, 0.0)
    worst = int(cosines.argmax()) if cosines.max(initial=0.0) > closeness * error else None
    slip = Slip("wrong_projection", error, _by_dtype(result, vector), index)
    if worst is not None:
        slip = slip._replace(other=first + worst, cosine=float(cosines[worst]))
    if rest_norms[1] <= closeness * length and cosines.max(initial=0.0) > 1 - closeness**2:
        return slip._replace(mistake=slip.mistake or Mistake.COPY)
    if worst is None or direction_error(space, residual, rest) > closeness * error:
        # No choice of coefficients gives this result.
        conjugates = ((Mistake.CONJUGATED, each.conj()) for each in (residual, given))
        real_parts = ((Mistake.IMAGINARY_DROPPED, each.real) for each in (residual, given))
        for mistake, source in chain(conjugates, real_parts, others):
            if direction_error(space, project_out(space, q, in_double(source))[1], rest) <= closeness * error:
                return slip._replace(mistake=slip.mistake or mistake)
        return slip
    # The result is a multiple of b - V y. Its part outside the span gives the multiple, and the rest gives y.
    right, kept = np.linalg.lstsq(triangle, parts, rcond=None)[0].T
    used = right - kept * space.gram(rest / rest_norms[1], residual)[0, 0] / rest_norms[1]
    unconjugated = basis[:, [worst]].conj()
    so_far = given - basis[:, :worst] @ used[:worst, None]  # what modified Gram-Schmidt takes its product with
    products = [space.gram(unconjugated, each)[0, 0] for each in (given, so_far)]
    guesses = (
        *((Mistake.INDEX, right[worst] - excess) for excess in (used - right)[max(0, worst - 1) : worst + 2]),
        *_miscopied(complex(right[worst])),
        *((Mistake.CONJUGATE_MISSING, value) for value in (*products, *np.real(products))),
        *((Mistake.INDEX, value) for value in (*right[max(0, worst - 1) : worst + 2], *nearby)),
    )
    named = match(used[worst], right[worst], guesses, closeness) or slip.mistake
    return slip._replace(mistake=named, value=complex(used[worst]), right=complex(right[worst]))


def wrong_entry(
    stored: Array,
    right: Array,
    column: int,
    error: float,
    closeness: float,
    guesses: Mapping[Mistake, Array] | None = None,
) -> Slip:
    """A ``column`` of the ``stored`` coefficients differs from the ``right`` ones. ``guesses`` are other columns."""
    gaps = np.abs(stored[:, column] - right[:, column])
    row = int(np.where(np.isnan(gaps), np.inf, gaps).argmax())
    value, wanted = complex(stored[row, column]), complex(right[row, column])

    def at(matrix: Array, places: Iterable[tuple[Mistake, int, int]]) -> Guesses:
        return ((name, matrix[i, j]) for name, i, j in places if 0 <= i < len(matrix) and 0 <= j < matrix.shape[1])

    near = [(Mistake.INDEX, row + i, column + j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]
    near.insert(0, (Mistake.TRANSPOSED, column, row))
    mistake = Mistake.INTEGER if stored.dtype.kind in "biu" else None
    if mistake is None and value == 0:  # the right value may have gone to a place where it does not belong
        pairs = zip(at(stored, near), at(right, near), strict=True)
        strays = ((name, there) for (name, there), (_, due) in pairs if abs(there - due) > closeness * abs(wanted))
        mistake = match(wanted, 0, strays, closeness)
    others = ((name, guess[row]) for name, guess in (guesses or {}).items())
    mistake = mistake or match(value, wanted, (*_miscopied(wanted), *others, *at(right, near)), closeness)
    return Slip("wrong_coefficient", error, mistake, column, row, value, wanted)
