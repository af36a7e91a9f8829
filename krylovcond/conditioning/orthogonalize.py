"""Iterated Gram-Schmidt, for the inner products that LAPACK's QR does not serve."""

import numpy as np

from .arrays import Array
from .precision import DOUBLE_EPS
from .space import Space

_MOST_PASSES = 4


def project_out(space: Space, orthonormal: Array, block: Array) -> tuple[Array, Array, Array]:
    """Return the block's coordinates in the basis, its residual, and the residual's column norms."""
    coordinates = np.zeros((orthonormal.shape[1], block.shape[1]), np.result_type(orthonormal.dtype, block.dtype))
    for _ in range(_MOST_PASSES):
        correction = space.gram(orthonormal, block)
        coordinates = coordinates + correction
        block = block - orthonormal @ correction
        norms = space.norms(block)
        # A pass that leaves more than it removes has left the residual orthogonal to rounding.
        if (np.linalg.norm(correction, axis=0) <= norms).all():
            break
    return coordinates, block, norms


def dependence_floor(length: int) -> float:
    """The distance from a span below which a unit vector's residual is the rounding of the projection."""
    return DOUBLE_EPS * max(4.0, float(np.sqrt(length)))


def orthonormalize(space: Space, block: Array) -> tuple[Array, Array]:
    """Factor ``block = QR``. A dependent column gets a zero column of Q and a zero pivot."""
    norms = space.norms(block)
    count = block.shape[1]
    q = block / np.where(norms > 0, norms, 1.0)
    if space.device is None:
        q = np.asfortranarray(q)
    triangle = np.diag((norms > 0).astype(q.dtype))
    for j in range(1, count):
        coordinates, residual, (pivot,) = project_out(space, q[:, :j], q[:, j : j + 1])
        independent = pivot > 4 * DOUBLE_EPS
        triangle[:j, j] = coordinates[:, 0]
        triangle[j, j] = pivot if independent else 0.0
        q[:, j] = residual[:, 0] / pivot if independent else 0.0
    return q, triangle * norms
