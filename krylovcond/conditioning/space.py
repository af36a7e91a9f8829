"""The inner product: Euclidean or weighted, on one process or across MPI ranks."""

import copy
import inspect
import math
import os
from collections.abc import Callable
from itertools import chain
from typing import Any, cast

import numpy as np

from .arrays import Array, as_numbers, in_double, largest_parts, times_power_of_two
from .device import Device
from .foreign import Form, library_of
from .linear_map import LinearMap, matrix_in_main_memory, number

_SAFE_SQUARES = (1e-250, 1e250)
_PACKING_SHOWS_FROM = 100_000
# A tile is too small for BLAS to share among threads, so tiles pay only where it has one.
_ONE_THREAD = os.environ.get("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS")) == "1"
_TILES_PAY_FROM = 800_000 if _ONE_THREAD else math.inf
_TILE_WIDTH, _TILE_BYTES = 4, 320_000


class IndefiniteInnerProduct(ValueError):
    def __init__(self) -> None:
        super().__init__("inner must be positive definite, but it gave a vector a negative squared norm")


class Space:
    """Inner products of columns. With ``comm``, each method that returns numbers is collective."""

    def __init__(self, inner: Any = None, comm: Any = None) -> None:
        self.comm = comm
        self.euclidean = inner is None
        self._weigh: Callable[[Array], Any] | None = None
        self._pair: Callable[[Array, Array], Any] | None = None
        self._order: int | None = None
        self.device: Device | None = None
        self._inner = inner = matrix_in_main_memory(inner)
        if inner is None:
            return
        if isinstance(inner, list | np.ndarray):
            inner = as_numbers(inner, "inner")
        if hasattr(inner, "shape"):
            if len(inner.shape) != 2 or inner.shape[0] != inner.shape[1]:
                raise ValueError(f"inner must be a square matrix or operator, got shape {inner.shape}")
            self._order = inner.shape[0]
            self._weigh = inner.matvec if hasattr(inner, "matvec") else inner.__matmul__
        elif not callable(inner):
            raise TypeError(
                "inner must be a matrix, an operator, a function x -> Mx or a function (x, y) -> x^H M y, "
                f"got {type(inner).__name__}"
            )
        elif _takes_two_vectors(inner):
            self._pair = inner
        else:
            self._weigh = inner

    def for_vectors(self, form: Form | None, device: Device | None) -> "Space":
        """The same inner product, for vectors that the caller holds in this form and on this device."""
        if device is None and (self.euclidean or (form is None and not library_of(self._inner))):
            return self
        space = copy.copy(self)
        space.device = device
        if self._weigh is not None:
            space._weigh = LinearMap(self._inner).on(form, device)
        elif (pair := self._pair) is not None and form is not None:
            space._pair = lambda left, right: number(pair(form.restore(left), form.restore(right)))
        return space

    def held(self, array: Array) -> Array:
        """In double precision, where this space's vectors are."""
        return in_double(array) if self.device is None else cast(Array, self.device.hold(array))

    def require_length(self, length: int) -> None:
        if self._order not in (None, length):
            raise ValueError(f"inner must be {length} x {length} to match vector, got order {self._order}")

    def total(self, local: Array) -> Array:
        """Sum over the ranks: one reduction."""
        if self.comm is None:
            return local
        summed = np.empty(local.shape, local.dtype)
        self.comm.Allreduce(np.ascontiguousarray(local), summed)
        return summed

    def gram(self, left: Array, right: Array) -> Array:
        """``left^H M right``. Pass the wide block as ``left``: it is neither copied nor weighted."""
        if self._pair is not None:
            return self.total(_pairwise(self._pair, left, right))
        if self.device is not None:
            return self.total((self.device.hold(self._weighted(right)).conj().T @ left).to_host().conj().T)
        return self.total(_product(self._weighted(right).conj().T, left).conj().T)

    def fused(self, lefts: list[Array], rights: list[Array]) -> tuple[list[Array], Array]:
        """`gram` of each of ``lefts`` with the blocks ``rights`` side by side, and their squared column norms.

        One reduction serves for all. Nothing is scaled, so check the result with `is_safe`.
        """
        if self._pair is not None:
            right = np.hstack(rights)
            return [self.gram(left, right) for left in lefts], self._squares(right)
        if self.device is not None:
            right = np.hstack([self.held(right) for right in rights])
            adjoint: Any = self._weighted(right).conj().T
            products = (adjoint @ np.hstack([*lefts, right])).to_host().conj().T
            *parts, last = np.split(products, np.cumsum([left.shape[1] for left in lefts]))
            squares = last.diagonal().real
        else:
            adjoints = [self._weighted(right).conj().T for right in rights]
            parts = [_products(adjoints, left).conj().T for left in lefts]
            pairs = (zip(adjoint, right.T, strict=True) for adjoint, right in zip(adjoints, rights, strict=True))
            squares = np.array([row.dot(column).real for row, column in chain(*pairs)])
        if self.comm is None:
            return parts, squares
        *parts, last = np.split(self.total(np.vstack([*parts, squares])), np.cumsum([len(part) for part in parts]))
        return parts, last[0].real

    def norms(self, block: Array) -> Array:
        """The norm of each column, free of overflow and underflow."""
        squares = self._squares(block)
        if is_safe(squares.tolist()):
            return np.sqrt(squares)
        exponents = np.frexp(self.total(largest_parts(block)))[1]
        squares = self._squares(times_power_of_two(block, -exponents))
        if (squares < 0).any():
            raise IndefiniteInnerProduct
        return times_power_of_two(np.sqrt(squares), exponents)

    def _squares(self, block: Array) -> Array:
        if self._pair is not None:
            squares = [self._pair(column.copy(), column.copy()) for column in block.T]
        elif self.device is not None:
            held, xp = self.device.hold(block), self.device.xp
            squares = held.apply(lambda a, b: xp.sum(a * b, axis=0), held.conj(), self._weighted(held)).to_host()
        else:
            squares = list(map(np.vdot, block.T, self._weighted(block).T))
        return self.total(np.real(squares).astype(float))

    def _weighted(self, block: Array) -> Array:
        if self._weigh is None or not block.shape[1]:
            return block
        if self.device is not None:
            return np.column_stack([self._weigh(column) for column in self.held(block).T])
        # Copies, because the user's function may write to its argument or reuse its output.
        return np.array([np.array(self._weigh(column.copy())).ravel() for column in block.T]).T


def _products(blocks: list[Array], matrix: Array) -> Array:
    """Of each block of rows with the matrix, stacked."""
    length, count = matrix.shape
    if matrix.size < _TILES_PAY_FROM or matrix.strides[0] != matrix.itemsize or not 1 < sum(map(len, blocks)) < 5:
        return np.concatenate([_product(rows, matrix) for rows in blocks])
    # In tiles that stay in the core's own cache while each row passes over them; matmul's loop makes the calls.
    rows, pieces = np.concatenate(blocks), -(-length * matrix.itemsize * _TILE_WIDTH // _TILE_BYTES)
    height, groups = length // pieces, count // _TILE_WIDTH
    tall, wide = pieces * height, groups * _TILE_WIDTH
    tiles = matrix[:tall, :wide].T.reshape(groups, _TILE_WIDTH, pieces, height).transpose(2, 0, 3, 1)
    parts = rows[:, :tall].reshape(len(rows), pieces, height).transpose(1, 0, 2)
    products = np.matmul(parts[:, None, :, None], tiles[:, :, None], order="C").sum(axis=0)[:, :, 0]
    products = products.transpose(1, 0, 2).reshape(len(rows), wide) + rows[:, tall:] @ matrix[tall:, :wide]
    return np.concatenate([products, (rows[:, None] @ matrix[:, wide:])[:, 0]], axis=1)


def _product(rows: Array, matrix: Array) -> Array:
    # BLAS packs the matrix for a matrix product, which pays only from about five rows on.
    if 1 < len(rows) < 5 and matrix.size > _PACKING_SHOWS_FROM:
        return np.array([row @ matrix for row in rows])
    return rows @ matrix


def is_safe(squares: list[float]) -> bool:
    """Whether vectors with these squared norms can be multiplied with no overflow or underflow."""
    return all(_SAFE_SQUARES[0] < square < _SAFE_SQUARES[1] for square in squares)


def _takes_two_vectors(function: Callable[..., Any]) -> bool:
    if function in (np.vdot, np.dot, np.inner):
        return True
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


def _pairwise(pair: Callable[[Array, Array], Any], left: Array, right: Array) -> Array:
    products = np.array([[pair(u.copy(), v.copy()) for v in right.T] for u in left.T])
    if products.dtype.kind == "c":
        # Mathematicians conjugate the second argument and physicists the first; accept both.
        sample = np.ones(len(left), complex)
        if np.imag(pair(1j * sample, sample)) > 0:
            products = products.conj()
    return products.reshape(left.shape[1], right.shape[1])
