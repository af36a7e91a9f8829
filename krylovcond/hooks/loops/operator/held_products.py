"""Keep the products that were not the next step, and recognize the harmless ones among them."""

from collections import deque

import numpy as np

from ....conditioning.arrays import Array
from ....conditioning.precision import Precision
from ....conditioning.space import Space
from .products import PARALLEL, Product, cosine, outside, repeats


class HeldProducts:
    """The last two products since the latest step. Either may yet prove to be the first of a new cycle."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.products: deque[Product] = deque(maxlen=2)
        self._gain: Array | None = None  # ||A x|| / ||x|| for the latest repeated input
        self._ritz_residual: Array | None = None  # A x less its part along x, for the latest likely Ritz vector

    def hold(self, product: Product) -> None:
        self.products.append(product.kept())
        self._gain = None

    def clear(self) -> None:
        self.products.clear()
        self._gain = self._ritz_residual = None

    def is_repeat(self, x: Array, last_input: Array | None, precision: Precision) -> bool:
        """Whether ``x`` is a multiple of a held input, or of the latest step's."""
        recent = [*(held.x for held in self.products), *([] if last_input is None else [last_input])]
        return any(repeats(self._space, x, earlier, precision) for earlier in recent)

    def gain_changed(self, gain: Array, precision: Precision) -> bool:
        """Keep ||A x|| / ||x|| for a repeated input, and say whether it differs from that of the repeat before."""
        before, self._gain = self._gain, gain
        return before is not None and not np.allclose(before, gain, precision.lost, 0)

    def checks_a_ritz_pair(self, product: Product, precision: Precision) -> bool:
        """The residuals of Ritz pairs are small, or else all lie along the next vector of the basis."""
        space, residual = self._space, outside(self._space, product.x, product.y)
        if (space.norms(residual) <= precision.lost**0.5 * space.norms(product.y)).all():
            return True
        earlier, self._ritz_residual = self._ritz_residual, residual
        return earlier is not None and cosine(space, earlier, residual) > PARALLEL
