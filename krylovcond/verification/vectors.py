"""Vectors in double precision, whole or spread over MPI ranks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..conditioning.arrays import Array
from ..processes.kernels import Kernels

Apply = Callable[[Array], Array]
_SAFE_SQUARES = (1e-250, 1e250)


class Vectors:
    """This rank's ``length`` rows of each vector. With ``comm``, what returns a number is collective."""

    def __init__(self, length: int, is_complex: bool, comm: Any = None) -> None:
        self.length, self.comm = length, comm
        self.dtype = np.dtype(complex if is_complex else float)
        self._zero = 0j if is_complex else 0.0  # a rank with no rows must send the same type
        self._kernels = Kernels(length, self.dtype)
        self._generator: np.random.Generator | None = None

    def total(self, local: Any) -> Any:
        if self.comm is None:
            return local
        share = np.array(local, ndmin=1)
        summed = np.empty_like(share)
        self.comm.Allreduce(share, summed)
        return summed if np.ndim(local) else summed.item()

    def dot(self, left: Array, right: Array) -> complex:
        """``left^H right``."""
        product: complex = self.total(self._zero + self._kernels.dot(left, right))
        return product

    def norm(self, vector: Array) -> float:
        square = self.dot(vector, vector).real
        if _SAFE_SQUARES[0] < square < _SAFE_SQUARES[1]:
            return math.sqrt(square)
        scale = float(self.total(float(np.abs(vector).max(initial=0.0))))
        return scale * math.sqrt(self.dot(vector / scale, vector / scale).real) if 0 < scale < math.inf else scale

    def sine(self, one: Array, other: Array) -> float:
        """Of the angle between two lines."""
        one, other = one / self.norm(one), other / self.norm(other)
        return self.norm(other - self.dot(one, other) * one)

    def gram(self, left: Array, right: Array) -> Array:
        """``left^H right``, for columns or a single vector on the right."""
        is_real = left.dtype.kind == "f"
        products: Array = self.total(left.T @ right if is_real else (right.conj().T @ left).conj().T)
        return products

    def random(self) -> Array:
        """From a private generator, with a seed that no user's start vector is likely to share."""
        if self._generator is None:
            self._generator = np.random.default_rng([577215664, 0 if self.comm is None else self.comm.Get_rank()])
        parts = self._generator.uniform(-1.0, 1.0, self.length * self.dtype.itemsize // 8)
        return parts.view(self.dtype)
