"""Follow a loop whose inputs are z = M v, for a basis v that the products do not show.

M A z is a combination of the inputs up to the next one, and the weights are the loop's own coefficients.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from .....conditioning.arrays import Array
from .....conditioning.orthogonalize import orthonormalize, project_out
from .....conditioning.space import Space
from .....processes.arnoldi import Arnoldi
from .....processes.columns import Triangle, columns_in
from .....processes.lanczos import Lanczos
from .....processes.loss.recurrence import OmegaRecurrence
from .....recording.recorder import Recorder
from .....records import Fact
from ..products import CLOSE, Product


def _weights(
    space: Space, q: Array, triangle: Array, image: Array, z: Array, floor: float
) -> tuple[Array, Array, Array] | None:
    """Of ``image`` in the inputs QR and ``z``; with z's new columns of Q and R. None if it is no such combination."""
    fitted, residual, (size,) = project_out(space, q, image)
    above, new, (pivot,) = project_out(space, q, z)
    if not (size > 0 and pivot > floor * np.linalg.norm(above) and triangle.diagonal().all()):
        return None
    new = new / pivot
    along = space.gram(new, residual)[0, 0]
    if not abs(along) > CLOSE * size:
        return None
    earlier = solve_triangular(triangle, (fitted - above * (along / pivot))[:, 0], check_finite=False)
    return np.append(earlier, along / pivot), new, np.append(above, pivot)


class RightArnoldi:
    """The weights are the Hessenberg column, so a step is known once the next input comes. The loss is not."""

    def __init__(self, space: Space, recorder: Recorder, first: Product) -> None:
        self._space, self._recorder = space, recorder
        self._q, self._triangle = columns_in(space), Triangle()
        first = first.held(space)
        unit, norm = orthonormalize(space, first.x)
        self._q.append(unit[:, 0])
        self._triangle.append(norm[0])
        self._image = first.preconditioned.copy()
        recorder.restart()

    def extend(self, product: Product, *, adjacent: bool) -> bool:
        # A restart's first input is a combination too, and only the true residual before it tells.
        if not adjacent or product.x.shape != self._image.shape:
            return False
        product, floor = product.held(self._space), 10 * self._recorder.record.precision.eps
        found = _weights(self._space, self._q.matrix, self._triangle.matrix, self._image, product.x, floor)
        if found is None:
            return False
        Arnoldi(self._recorder).step(found[0])
        self._q.append(found[1][:, 0])
        self._triangle.append(found[2])
        self._image = product.preconditioned.copy()
        return True


@dataclass
class _Vector:
    """What is known of one Lanczos vector. Norms are in the inner product of M's inverse."""

    curvature: float  # z^H A z
    product_square: float  # the squared norm of M A z
    square: float = math.nan
    share: float = 0.0  # of a product's squared norm, in the term that gave ``square``; its error is eps / share
    alpha: float = math.nan
    next_weight: float = math.nan


class PreconditionedLanczos:
    """A weight c of z in M A u gives z's squared norm, z^H A u / c. The loss is modelled from the coefficients."""

    def __init__(self, space: Space, recorder: Recorder, first: Product) -> None:
        self._space, self._recorder, self._precision = space, recorder, recorder.record.precision
        self._inputs: list[Array] = []
        self._known: list[_Vector] = []  # the last few, and any whose step is still to be recorded
        self._waiting, self._beta = 0, 0.0
        self._recurrence = None
        if recorder.orthogonality != "off":
            self._recurrence = OmegaRecurrence(self._precision, guided=False)
            recorder.record.estimator = "recurrence"
        self._lanczos = Lanczos(recorder)
        self._lanczos.restart()
        self._take(first.held(space))

    def extend(self, product: Product, *, adjacent: bool) -> bool:
        last, space = self._last, self._space
        if product.x.shape != last.x.shape:
            return False
        product, window = product.held(space), np.hstack(self._inputs)
        q, triangle = orthonormalize(space, window)
        found = _weights(space, q, triangle, last.preconditioned, product.x, 10 * self._precision.eps)
        if found is None:
            return False
        weights, products = found[0], space.gram(np.hstack([window, product.x]), last.y)[:, 0]
        known, step = self._known[-len(self._inputs) :], self._known[-1]
        for vector, weight, inner in zip(known, weights, products, strict=False):
            # Other methods have such weights too, but only orthogonal vectors give one norm from every product.
            size = math.sqrt(abs(vector.square * step.product_square))
            if vector.share > 1e3 * self._precision.eps and abs(inner - weight * vector.square) > 0.1 * size:
                return False
        step.alpha, step.next_weight = float(weights[-2].real), float(abs(weights[-1]))
        self._take(product)
        for vector, weight, inner in zip(self._known[-len(weights) :], weights, products, strict=True):
            if (share := abs(weight * inner / step.product_square)) > vector.share:
                vector.square, vector.share = float((inner / weight).real), float(share)
        self._record_what_is_known()
        return True

    def _take(self, product: Product) -> None:
        self._last, self._inputs = product.kept(), [*self._inputs[-1:], product.x]
        curvature, square = self._space.gram(np.hstack([product.x, product.preconditioned]), product.y)[:, 0].real
        self._known = [*self._known[-max(2, self._waiting) :], _Vector(float(curvature), float(square))]
        self._waiting += 1

    def _record_what_is_known(self) -> None:
        while self._waiting:
            vector, *later = self._known[-self._waiting :]
            # Three products can give a norm, and then no better one will come.
            if vector.share < self._precision.lost and len(later) < 2:
                return
            if vector.square < 0:
                self._recorder.record_first(Fact.INDEFINITE_INNER, vector.square)
            if not later:  # by Pythagoras, so that a loop's last step is not left out; but only at a wide angle
                alpha, total = vector.curvature / vector.square, vector.product_square / vector.square
                rest = total - alpha * alpha - self._beta * self._beta
                if not rest * vector.share > self._precision.lost * total > 0:
                    return
            elif later[0].share < self._precision.lost and len(later) < 3:
                return
            else:
                alpha, rest = vector.alpha, vector.next_weight**2 * np.divide(later[0].square, vector.square)
            self._waiting -= 1
            if not rest >= 0:
                self._recorder.step(math.nan, math.nan)
                continue
            self._beta = math.sqrt(rest)
            loss = math.nan if self._recurrence is None else self._recurrence.advance(alpha, self._beta)[0]
            self._lanczos.step(alpha, self._beta, loss)
