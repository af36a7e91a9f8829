"""Arnoldi with thick restarts, in a fixed number of vectors. ARPACK cannot span ranks, and has a seed of its own."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import schur

from ..conditioning.arrays import Array
from .vectors import Apply, Vectors


class KrylovSchur:
    """``operator @ basis[:, :count] = basis[:, :count + 1] @ projected[:count + 1, :count]``, in the 2-norm."""

    def __init__(self, operator: Apply, vectors: Vectors, start: Array, width: int, eps: float) -> None:
        self._operator, self._vectors, self._eps = operator, vectors, eps
        self.basis = np.zeros((vectors.length, width + 1), vectors.dtype, order="F")
        self.projected: Array = np.zeros((width + 1, width), vectors.dtype)
        self.basis[:, 0] = start / vectors.norm(start)
        self.count = 0

    def extend(self, purify: Apply = np.asarray) -> bool:
        """Fill the basis, and say whether there is more to find: after a breakdown there is not."""
        basis, projected = self.basis, self.projected
        for j in range(self.count, projected.shape[1]):
            residual, self.count = self._operator(basis[:, j]), j + 1
            for _ in range(2):
                coefficients = self._vectors.gram(basis[:, : j + 1], residual)
                residual = residual - basis[:, : j + 1] @ coefficients
                projected[: j + 1, j] += coefficients
            residual = purify(residual)
            beta = projected[j + 1, j] = self._vectors.norm(residual)
            if not beta > 100 * self._eps * np.abs(projected[:, j]).max():
                return False
            basis[:, j + 1] = residual / beta
        return True

    def restart(self, merit: Callable[[Array], Array]) -> bool:
        """Keep about the half of more merit; False if no such half stands apart."""
        basis, projected, width = self.basis, self.projected, self.projected.shape[1]
        if width < 4:
            return False
        merits = np.sort(merit(np.linalg.eigvals(projected[:-1])))
        middle = slice(width // 3, 2 * width // 3 + 1)
        split = middle.start + int(np.diff(merits[middle]).argmax())
        cut = (merits[split] + merits[split + 1]) / 2

        def keeps(real: complex, imaginary: float = 0.0) -> bool:
            return bool(merit(np.array(real + 1j * imaginary)) > cut)

        try:
            triangle, rotation, kept = schur(projected[:-1], sort=keeps, check_finite=False)
        except np.linalg.LinAlgError:
            return False
        if not 0 < kept < width:
            return False
        last_row = projected[-1] @ rotation[:, :kept]
        basis[:, :kept], basis[:, kept] = basis[:, :-1] @ rotation[:, :kept], basis[:, -1]
        projected[:] = 0
        projected[:kept, :kept], projected[kept, :kept], self.count = triangle[:kept, :kept], last_row, kept
        return True
