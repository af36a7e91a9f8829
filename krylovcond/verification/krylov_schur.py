"""Arnoldi with thick restarts, in a fixed number of vectors. ARPACK cannot span ranks, and has a seed of its own."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import schur

from ..conditioning.arrays import Array
from .vectors import Apply, Vectors

# A pass that leaves more than it removes has left the residual orthogonal to rounding. What `purify` removes counts
# too: where the operator has no rank left, one pass lets that part grow back from step to step.
_ONE_PASS = math.sqrt(0.5)


class KrylovSchur:
    """``operator @ basis[:, :count] = basis[:, :count + 1] @ projected[:count + 1, :count]``, in the 2-norm."""

    def __init__(self, operator: Apply, vectors: Vectors, start: Array, width: int, eps: float) -> None:
        self._operator, self._vectors, self._eps = operator, vectors, eps
        self.basis = np.zeros((vectors.length, width + 1), vectors.dtype, order="F")
        self.projected: Array = np.zeros((width + 1, width), vectors.dtype)
        self.basis[:, 0] = start / vectors.norm(start)
        self.count = 0
        self._values: Array | None = None

    def extend(self, purify: Apply = np.asarray) -> bool:
        """Fill the basis, and say whether there is more to find: after a breakdown there is not."""
        basis, projected, vectors = self.basis, self.projected, self._vectors
        self._values = None
        for j in range(self.count, projected.shape[1]):
            residual, self.count = self._operator(basis[:, j]), j + 1
            length = vectors.norm(residual)
            for _ in range(2):
                coefficients = vectors.gram(basis[:, : j + 1], residual)
                residual = purify(residual - basis[:, : j + 1] @ coefficients)
                projected[: j + 1, j] += coefficients
                if (beta := vectors.norm(residual)) > _ONE_PASS * length:
                    break
            projected[j + 1, j] = beta
            if not beta > 100 * self._eps * np.abs(projected[:, j]).max():
                return False
            np.multiply(residual, 1 / beta, out=basis[:, j + 1])
        return True

    @property
    def values(self) -> Array:
        if self._values is None:
            self._values = np.linalg.eigvals(self.projected[: self.count, : self.count])
        return self._values

    def restart(self, merit: Callable[[Array], Array]) -> bool:
        """Keep about the half of more merit; False if no such half stands apart."""
        basis, projected, width = self.basis, self.projected, self.projected.shape[1]
        if width < 4:
            return False
        merits = np.sort(merit(self.values))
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
        basis[:, :kept], basis[:, kept] = (rotation[:, :kept].T @ basis[:, :-1].T).T, basis[:, -1]
        projected[:] = 0
        projected[:kept, :kept], projected[kept, :kept], self.count = triangle[:kept, :kept], last_row, kept
        self._values = None
        return True
