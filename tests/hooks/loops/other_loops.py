"""Loops as users write them, for any library's arrays."""

import numpy as np
from support import dense_csc, random_array

HOOKS = ["observe", "pair", "orthogonalizer", "operator", "scalars"]


def eps(dtype):
    return float(np.finfo(dtype).eps)


def hermitian(size, dtype=np.float64, seed=0):
    A = random_array(seed, size, size, dtype=dtype)
    return ((A + A.conj().T) / (2 * np.sqrt(size))).astype(dtype)


def lanczos_cscs(A, V, steps, root=None):
    A, V = A.astype(complex), V.astype(complex)
    return [dense_csc(V[:, max(0, j - 1) : j + 1], A @ V[:, j], root) for j in range(steps)]


def lanczos(xp, multiply, v, steps, watch=lambda V, product, w, alpha, beta: None):
    """Returns the vectors in a list. The last axis is the vectors', and any others are a batch."""

    def dot(a, b):
        return xp.sum(xp.conj(a) * b, axis=-1)[..., None]

    V, beta = [v / xp.sqrt(dot(v, v))], None
    for _ in range(steps):
        product = multiply(V[-1])
        w = product if beta is None else product - beta * V[-2]
        alpha = dot(V[-1], w)
        w = w - alpha * V[-1]
        beta = xp.sqrt(dot(w, w))
        watch(V, product, w, alpha, beta)
        V.append(w / beta)
    return V


def watched_lanczos(xp, monitor, hook, multiply, start, steps):
    orthogonalizer = monitor.orthogonalizer(lambda V, product, w: (w, "more"))

    def watch(V, product, w, alpha, beta):
        if hook == "observe":
            monitor.observe(xp.stack(V, axis=-1), product, window=2)
        elif hook == "pair":
            monitor.observe(xp.stack(V[-2:], axis=-2), product, w, rows=True)
        elif hook == "orthogonalizer":
            orthogonalizer([v[..., None] for v in V[-2:]], product[..., None], w[..., None])
        elif hook == "scalars":
            monitor.observe_lanczos(alpha, beta)

    return lanczos(xp, monitor.operator(multiply) if hook == "operator" else multiply, start, steps, watch)


def cg(A, b, steps, M=None, x0=None, *, check=False, unit=False):
    """Returns the solution, and the preconditioned residuals as columns."""
    x, r = (0 * b, b.copy()) if x0 is None else (x0.copy(), b - A @ x0)
    z = r if M is None else M @ r
    p, rho, residuals = z.copy(), np.vdot(r, z), [z.copy()]
    for _ in range(steps):
        q = A @ (p / np.linalg.norm(p)) * np.linalg.norm(p) if unit else A @ p
        a = rho / np.vdot(p, q)
        x += a * p
        r -= a * q
        if check:
            A @ x
        z = r if M is None else M @ r
        rho, before = np.vdot(r, z), rho
        p *= rho / before
        p += z
        residuals.append(z.copy())
    return x, np.column_stack(residuals)
