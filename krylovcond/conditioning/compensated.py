"""``b - Vx`` as if computed in twice the precision, which NumPy has no portable type for."""

import numpy as np

from .arrays import Array

_SPLITTER = 2.0**27 + 1


def compensated_residual(vector: Array, basis: Array, coefficients: Array) -> Array:
    if not any(map(np.iscomplexobj, (vector, basis, coefficients))):
        return _real_residual(vector, basis, coefficients)
    parts = np.hstack([basis.real, basis.imag])
    real = _real_residual(vector.real, parts, np.concatenate([coefficients.real, -coefficients.imag]))
    imaginary = _real_residual(vector.imag, parts, np.concatenate([coefficients.imag, coefficients.real]))
    return real + 1j * imaginary


def _real_residual(vector: Array, basis: Array, coefficients: Array) -> Array:
    total, error = vector, np.zeros_like(vector)
    for column, factor in zip(basis.T, -coefficients, strict=True):
        product = column * factor
        (a, a_low), (b, b_low) = _halves(column), _halves(factor)
        product_error = a_low * b_low - (((product - a * b) - a_low * b) - a * b_low)
        updated = total + product
        absorbed = updated - total
        error += (total - (updated - absorbed)) + (product - absorbed) + product_error
        total = updated
    residual: Array = total + error
    return residual


def _halves(value: Array) -> tuple[Array, Array]:
    """Split into two 26-bit numbers, whose products are exact."""
    spread = _SPLITTER * value
    high = spread - (spread - value)
    return high, value - high
