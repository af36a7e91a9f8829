"""Follow CG, which multiplies search directions, as the Lanczos process that they imply."""

from collections.abc import Callable

import numpy as np

from .....conditioning.arrays import Array
from .....conditioning.orthogonalize import orthonormalize, project_out
from .....conditioning.space import Space
from ..products import Follower, Product


class Directions:
    """A direction is p' = z + b p, where z is a multiple of the Lanczos vector. So A z is A p' - b A p.

    Each b comes from the last directions alone. Redoing CG's recurrence would drift from the loop's residual.
    """

    def __init__(self, space: Space, first: Product, follow: Callable[[Product], Follower]) -> None:
        self._space, self._last = space, first.held(space).kept()
        self._before: list[Array] = []
        self._lanczos = follow(self._scaled(self._last))

    def extend(self, product: Product, *, adjacent: bool) -> bool:
        if product.x.shape != self._last.x.shape:
            return False
        product, last = product.held(self._space), self._last
        share = self._share_of_the_last(product.x)
        image = None if product.image is None or last.image is None else product.image - last.image * share
        implied = Product(product.x - last.x * share, product.y - last.y * share, image)
        if not np.isfinite(share) or not self._lanczos.extend(self._scaled(implied), adjacent=adjacent):
            return False
        self._before, self._last = [] if image is None else [last.x], product.kept()
        return True

    def _share_of_the_last(self, direction: Array) -> complex:
        last, space = self._last, self._space
        if last.image is None:  # the residual is orthogonal to the last direction
            unit, triangle = orthonormalize(space, last.x)
            share: complex = space.gram(unit, direction)[0, 0] / triangle[0, 0]
            return share
        # Only in the inner product of M's inverse, which we lack. But p' - p = b p - b_before p_before - a M A p.
        q, triangle = orthonormalize(space, np.hstack([*self._before, last.image, last.x]))
        share = project_out(space, q, direction - last.x)[0][-1, 0] / triangle[-1, -1]
        return share if triangle[-1, -1] else 0.0

    def _scaled(self, product: Product) -> Product:
        norm = self._space.norms(product.x)[0] or 1.0
        return Product(product.x / norm, product.y / norm, None if product.image is None else product.image / norm)
