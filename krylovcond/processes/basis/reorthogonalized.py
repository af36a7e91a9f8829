"""The true projection on a GMRES basis that has lost orthogonality, for at most one more copy of it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from ...conditioning.arrays import Array, spectral_norm
from ...conditioning.formula import step_condition
from ...conditioning.precision import DOUBLE_EPS, Precision
from ..columns import Triangle
from ..kernels import Kernels
from ..steps import Angle, cosecant
from .growing_norm import NormedTriangle

Handle = int  # names a vector that the solver holds
Borrow = Callable[[Handle], AbstractContextManager[Array]]  # lends this rank's rows of such a vector

_WELL_CONDITIONED = 100.0  # so that the Gram matrix keeps 12 digits
_LITTLE_CANCELS = 1e3  # up to this ratio of lengths, a step's vector tells where its residual lies
_DEPENDENT = 4 * DOUBLE_EPS


class Projected(NamedTuple):
    """Of the unit vector that a step made, on the basis before it."""

    beta: float  # its norm before scaling
    overlaps: Array
    sine: float
    coefficients: Array
    basis_norm: float
    kappa: float
    defect: float  # the largest cosine within the basis
    given: Array  # the basis's inner products with the step's own vector, if that was passed, and its squared norm

    def angle(self, column: Array, length: float, size: int, precision: Precision) -> Angle | None:
        """The true angle of the step's own vector b, whose norm is ``length``; None if the numbers are not finite.

        The solver took ``column`` times the basis out of b, so b = V h + beta v, and its projection follows from v's.
        """
        if not (0 < self.beta < math.inf and length < math.inf):
            return None
        fills_the_space = len(column) >= size and self.kappa < math.inf
        residual = 0.0 if fills_the_space else self.beta * self.sine
        csc = cosecant(length, residual)
        if self.defect <= precision.orthonormal:
            return Angle(csc, csc, 1.0, True)
        leverage = self.basis_norm * spectral_norm(column + self.beta * self.coefficients) * csc / length
        return Angle(csc, step_condition(csc, self.kappa, leverage), self.kappa, False)


class ReorthogonalizedBasis:
    """A well-conditioned W with the span of the basis V. With W^H W = U^H U, Q = W / U is orthonormal and V = Q R.

    A vector of V serves in W as it is, unless it lies close to the earlier ones: only then is it copied and
    orthogonalized. One projection both measures a step and takes its new vector in.
    """

    def __init__(self, dtype: np.dtype[Any], total: Callable[[Array], Array] = np.asarray) -> None:
        """``total`` sums an array over the ranks."""
        self._dtype, self._total = dtype, total
        self.restart()

    def restart(self) -> None:
        self._members: list[Handle | Array] = []
        self._places: list[int] = []  # of the members in V, which may hold dependent vectors too
        self._whitening = Triangle()  # the inverse of U
        self._forward, self._inverse = NormedTriangle(), NormedTriangle()  # R and its inverse
        self._defect, self._close = 0.0, False  # whether the last vector lay close to those before it

    def measure(
        self,
        borrow: Borrow,
        basis: Sequence[Handle],
        new: Handle,
        given: Array | None = None,
        known: Sequence[Array | None] = (),
        beta: float = math.nan,
    ) -> Projected:
        """Project ``new`` on ``basis``, which must extend the last call's. ``given`` is the step's own vector.

        ``known`` may hold each later vector's overlaps with those before it. ``beta`` is the norm of ``new``, if one
        pass of classical Gram-Schmidt made it from ``given``. Collective.
        """
        for index in range(self._forward.count, len(basis)):
            self._take(borrow, basis[index], overlaps=known[index - 1] if index and known else None)
        return self._take(borrow, new, *(() if given is None else (given,)), beta=beta)

    def _take(
        self, borrow: Borrow, handle: Handle, *given: Array, overlaps: Array | None = None, beta: float = math.nan
    ) -> Projected:
        whole = len(self._places) == self._forward.count
        norm = self._forward.norm() if self._forward.count else 1.0
        kappa = max(1.0, norm * self._inverse.norm()) if whole else math.inf
        with self._borrowed(borrow) as members, borrow(handle) as vector:
            as_it_is = overlaps is not None and whole and all(isinstance(each, int) for each in self._members)
            guess = None
            if given and self._close and 0 < beta < math.inf:
                products, squares = self._sums(members, *given)
                others = [self._coordinates(products[0])]
                guess = self._guess(others[0]) if math.sqrt(squares[0].real) < _LITTLE_CANCELS * beta else None
            if guess is None:
                products, squares = (
                    (np.array([overlaps]), np.ones(1)) if as_it_is else self._sums(members, vector, *given)
                )
                beta, squares = math.sqrt(squares[0].real), squares[1:]
                coordinates, *others = map(self._coordinates, products)
            else:
                coordinates = guess
            member: Handle | Array | None = None
            above, sine = coordinates, 0.0
            if 0 < beta < math.inf:
                above, sine, member = self._orthogonalize(
                    members, handle, vector, beta, coordinates / beta, guessed=guess is not None
                )
        adjoint, inverse = self._forward.matrix.conj().T, self._inverse.matrix
        above, self._close = self._spread(above), sine * _WELL_CONDITIONED < 1
        overlaps = adjoint @ above
        extra = np.append(adjoint @ self._spread(others[0]), squares) if given else overlaps[:0]
        seen = Projected(beta, overlaps, sine, inverse @ above, norm, kappa, self._defect, extra)
        self._defect = max(self._defect, float(np.abs(overlaps).max(initial=0.0)))
        if member is not None:
            self._members.append(member)
            self._places.append(len(above))
        self._forward.append(np.append(above, sine))
        self._inverse.append(np.append(-seen.coefficients, 1.0) / (1.0 if member is None else sine))
        return seen

    def _guess(self, given: Array) -> Array:
        """The coordinates of w - V V^H w from those of w. They spare a vector that will be copied its first pass."""
        forward = self._forward.matrix
        return np.asarray(given - (forward @ (forward.conj().T @ self._spread(given)))[self._places])

    def _orthogonalize(
        self, members: list[Array], handle: Handle, vector: Array, length: float, coordinates: Array, *, guessed: bool
    ) -> tuple[Array, float, Handle | Array | None]:
        """The unit vector's coordinates in Q, its sine, and what stands for it in W. A guess is always corrected."""
        above, scale, copy = coordinates, 1.0, None
        while True:
            solved = self._whitening.matrix @ coordinates
            square = 1 - float(np.vdot(coordinates, coordinates).real)
            sine = scale * math.sqrt(max(square, DOUBLE_EPS * _WELL_CONDITIONED**2))
            if not sine > _DEPENDENT:
                return above, sine, None
            if square * _WELL_CONDITIONED**2 > 1 + np.vdot(solved, solved).real and not (guessed and copy is None):
                self._whitening.append(np.append(-solved, 1.0) / math.sqrt(square))
                return above, sine, handle if copy is None else np.multiply(copy, 1 / length, out=copy)
            if copy is None:
                copy = vector.astype(self._dtype)
            (products,), (squared_length,) = self._sums(members, copy, less=length * solved)
            shorter = math.sqrt(squared_length.real)
            if not shorter > 0:
                return above, 0.0, None
            scale, length, coordinates = scale * shorter / length, shorter, self._coordinates(products) / shorter
            above = above + scale * coordinates

    def _sums(self, members: list[Array], *vectors: Array, less: Array | None = None) -> tuple[Array, Array]:
        """Each vector's inner products with the members, and its squared norm."""
        summed = self._total(Kernels(len(vectors[0]), self._dtype).products(members, *vectors, less=less, squares=True))
        return summed[:, :-1], summed[:, -1]

    def _coordinates(self, products: Array) -> Array:
        return np.asarray(self._whitening.matrix.conj().T @ products)

    def _spread(self, coordinates: Array) -> Array:
        spread = np.zeros(self._forward.count, self._dtype)
        spread[self._places] = coordinates
        return spread

    @contextmanager
    def _borrowed(self, borrow: Borrow) -> Iterator[list[Array]]:
        with ExitStack() as stack:
            yield [stack.enter_context(borrow(each)) if isinstance(each, int) else each for each in self._members]
