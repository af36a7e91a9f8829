"""Lanczos, Arnoldi and Gram-Schmidt, written to be read."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import norm

from ..conditioning.arrays import Array, as_numbers
from ..conditioning.precision import precision_of
from ..monitor import Monitor, require_choice
from ..processes.loss.recurrence import OmegaRecurrence
from ..processes.steps import DGKS_LIMIT
from ..recording.transparent import transparent_block

_MOST_PASSES = 6
_GUIDED_SLACK = 16  # a guided basis stays about this far inside the limit, so a pass may remove that much more


class Factorization(NamedTuple):
    """``A @ basis[:, :k] = basis @ projected`` for a Krylov method, ``A = basis @ projected`` for QR.

    After a breakdown the Krylov space is invariant, and ``projected`` is square.
    """

    basis: Array
    projected: Array
    reorthogonalizations: int
    """The inner products spent on reorthogonalizing."""


def lanczos(
    A: Any,
    start: Any,
    steps: int,
    *,
    reorthogonalize: str = "none",
    inner: Any = None,
    monitor: Monitor | None = None,
) -> Factorization:
    """The three-term recurrence for an ``A`` that is Hermitian in the inner product of the matrix ``inner``.

    ``reorthogonalize`` is none, full, or guided (Simon's partial reorthogonalization).
    """
    space = _InnerProduct(inner)
    V, T = _allocate(A, start, steps, space)
    precision = precision_of(V.dtype.name)
    guide = OmegaRecurrence(precision, guided=True)
    spent = 0
    with _run(monitor, "lanczos", reorthogonalize):
        for j in range(steps):
            product = _apply(A, V[:, j])
            w = product - T[j - 1, j] * V[:, j - 1] if j else product
            alpha = T[j, j] = np.vdot(V[:, j], space.weigh(w)).real
            w = w - alpha * V[:, j]
            advised = reorthogonalize == "guided" and guide.advance(float(alpha), space.norm(w))[1]
            if advised or reorthogonalize == "full":
                w, _, extra = space.refine(V[:, : j + 1], w, _GUIDED_SLACK * precision.lost if advised else 1.0)
                spent += extra
            if monitor is not None:
                monitor.observe(V[:, : j + 1], product, w, window=2)
            if space.is_noise(w, product) or (j + 1 == len(w) and reorthogonalize != "none"):
                return Factorization(V[:, : j + 1], T[: j + 1, : j + 1], spent)
            beta = T[j + 1, j] = T[j, j + 1 : j + 2] = space.norm(w)
            V[:, j + 1] = w / beta
    return Factorization(V, T, spent)


def arnoldi(
    A: Any,
    start: Any,
    steps: int,
    *,
    variant: str = "modified",
    reorthogonalize: str = "none",
    inner: Any = None,
    monitor: Monitor | None = None,
) -> Factorization:
    """Arnoldi's method. The keywords are those of `gram_schmidt`."""
    space = _InnerProduct(inner)
    V, H = _allocate(A, start, steps, space)
    spent = 0
    with _run(monitor, "arnoldi", reorthogonalize):
        for j in range(steps):
            product = _apply(A, V[:, j])
            w, H[: j + 1, j], extra = space.orthogonalize(V[:, : j + 1], product, variant, reorthogonalize)
            spent += extra
            if monitor is not None:
                monitor.observe(V[:, : j + 1], product, w)
            if space.is_noise(w, product) or j + 1 == len(w):
                return Factorization(V[:, : j + 1], H[: j + 1, : j + 1], spent)
            beta = H[j + 1, j] = space.norm(w)
            V[:, j + 1] = w / beta
    return Factorization(V, H, spent)


def gram_schmidt(
    A: Any,
    *,
    variant: str = "modified",
    reorthogonalize: str = "none",
    inner: Any = None,
    monitor: Monitor | None = None,
) -> Factorization:
    """Orthonormalize the columns of ``A``, and skip those that depend on earlier ones.

    ``variant`` is classical, modified or twice (classical, iterated). ``reorthogonalize`` adds further
    passes never (none), always (full) or when the angle calls for it (guided). ``inner`` is the matrix of
    the inner product; give the monitor the same one.
    """
    space, columns = _InnerProduct(inner), as_numbers(A, "A")
    if columns.ndim != 2:
        raise ValueError(f"A must be a matrix, got shape {columns.shape}")
    dtype, most = _floating(columns.dtype), min(columns.shape)
    Q, R = np.zeros((len(columns), most), dtype, order="F"), np.zeros((most, columns.shape[1]), dtype)
    rank = spent = 0
    with _run(monitor, "gram-schmidt", reorthogonalize):
        for j, column in enumerate(columns.astype(dtype).T):
            w, R[:rank, j], extra = space.orthogonalize(Q[:, :rank], column, variant, reorthogonalize)
            spent += extra
            if monitor is not None:
                monitor.observe(Q[:, :rank], column, w)
            if rank < most and not space.is_noise(w, column):
                length = R[rank, j] = space.norm(w)
                Q[:, rank] = w / length
                rank += 1
    return Factorization(Q[:, :rank], R[:rank], spent)


class _InnerProduct(NamedTuple):
    """Norms and orthogonalizers in one inner product, and in the precision of the vectors."""

    inner: Any

    def weigh(self, w: Array) -> Array:
        return w if self.inner is None else _apply(self.inner, w)

    def norm(self, w: Array) -> float:
        if self.inner is None:
            return float(norm(w, check_finite=False))
        return math.sqrt(abs(np.vdot(w, self.weigh(w))))

    def is_noise(self, residual: Array, vector: Array) -> bool:
        """Whether the residual is only rounding error, or is NaN. Either way the method cannot go on from it."""
        return not self.norm(residual) * precision_of(residual.dtype.name).breakdown > self.norm(vector)

    def classical(self, V: Array, w: Array) -> tuple[Array, Array]:
        coefficients = (self.weigh(w).conj() @ V).conj()
        return w - V @ coefficients, coefficients

    def modified(self, V: Array, w: Array) -> tuple[Array, Array]:
        coefficients = np.zeros(V.shape[1], V.dtype)
        for i, v in enumerate(V.T):
            coefficients[i] = np.vdot(v, self.weigh(w))
            w = w - coefficients[i] * v
        return w, coefficients

    def orthogonalize(self, V: Array, vector: Array, variant: str, reorthogonalize: str) -> tuple[Array, Array, int]:
        """The residual, the coefficients, and the inner products that further passes took."""
        require_choice("variant", variant, ("classical", "modified", "twice"))
        w, coefficients = (self.modified if variant == "modified" else self.classical)(V, vector)
        advised = reorthogonalize == "guided" and self.norm(vector) > DGKS_LIMIT * self.norm(w)
        if not (advised or reorthogonalize == "full" or variant == "twice"):
            return w, coefficients, 0
        w, corrections, spent = self.refine(V, w, 1.0)
        return w, coefficients + corrections, spent

    def refine(self, V: Array, w: Array, allowed: float) -> tuple[Array, Array, int]:
        """Repeat classical Gram-Schmidt until a pass removes no more than ``allowed`` times what it leaves.

        A pass leaves behind what it removed, times the basis's own departure from orthogonality. Near a breakdown
        that can be most of ``w``.
        """
        total, spent = np.zeros(V.shape[1], V.dtype), 0
        for _ in range(_MOST_PASSES):
            w, corrections = self.classical(V, w)
            total, spent = total + corrections, spent + V.shape[1]
            if not norm(corrections, check_finite=False) > allowed * self.norm(w):
                return w, total, spent
        return np.zeros_like(w), total, spent  # it lies in the span, to rounding


def _apply(A: Any, vector: Array) -> Array:
    product = np.asarray(A(vector) if callable(A) else A @ vector).ravel()
    if np.iscomplexobj(product) and not np.iscomplexobj(vector):
        raise TypeError("start must be complex, since A gives complex products")
    return product.astype(vector.dtype, copy=False)


def _floating(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.promote_types(dtype, np.float32) if dtype.kind in "fc" else np.dtype(float)


def _allocate(A: Any, start: Any, steps: int, space: _InnerProduct) -> tuple[Array, Array]:
    vector = as_numbers(start, "start")
    if vector.ndim != 1 or getattr(A, "shape", vector.shape * 2) != vector.shape * 2:
        raise ValueError(f"A must be square and start a vector of its order, got {np.shape(A)} and {vector.shape}")
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(f"steps must be a positive integer, got {steps!r}")
    if not vector.any():
        raise ValueError("start must not be zero")
    dtype = _floating(np.promote_types(getattr(A, "dtype", vector.dtype), vector.dtype))
    V = np.zeros((len(vector), steps + 1), dtype, order="F")
    V[:, 0] = vector
    V[:, 0] /= space.norm(V[:, 0])
    return V, np.zeros((steps + 1, steps), dtype)


@transparent_block
def _run(monitor: Monitor | None, method: str, reorthogonalize: str) -> Iterator[None]:
    require_choice("reorthogonalize", reorthogonalize, ("none", "full", "guided"))
    if monitor is None:
        yield
    else:
        with monitor.run(method):
            yield
