"""Textbook loops, for NumPy arrays and PyTorch tensors alike. Each returns its vectors."""


def dot(u, v):
    return u.conj() @ v


def norm(v):
    return abs(dot(v, v)) ** 0.5


def ignore(*_):
    pass


def lanczos(apply, b, steps, slip=0.0, second_pass=False, show=ignore):
    """``show`` gets the vectors so far, the product, alpha and beta."""
    V, beta = [b / norm(b)], 0.0
    for _ in range(steps):
        product = apply(V[-1])
        w = product - beta * V[-2] if len(V) > 1 else product
        alpha = dot(V[-1], w).real
        w = w - alpha * V[-1]
        if second_pass:
            w = w - dot(V[-1], w) * V[-1]
        if slip:
            w = w + slip * norm(w) * V[-1]
        beta = norm(w)
        show(V, product, alpha, beta)
        V.append(w / beta)
    return V


def modified_gram_schmidt(V, w):
    coefficients = []
    for v in V:
        coefficients.append(dot(v, w))
        w = w - coefficients[-1] * v
    return w, coefficients


def arnoldi(apply, b, steps, show=ignore, orthogonalize=modified_gram_schmidt):
    """``show`` gets the vectors so far, the product and the Hessenberg column."""
    V = [b / norm(b)]
    for _ in range(steps):
        product = apply(V[-1])
        w, coefficients = orthogonalize(V, product)
        beta = norm(w)
        show(V, product, [*coefficients, beta])
        V.append(w / beta)
    return V


def cg(apply, b, steps, M=None):
    """Its vectors are the residuals."""
    residuals, p, rho = [b], 0 * b, 1.0
    for _ in range(steps):
        r = residuals[-1]
        z = r if M is None else M @ r
        rho, previous = dot(r, z).real, rho
        p = z + rho / previous * p
        product = apply(p)
        residuals.append(r - rho / dot(p, product).real * product)
    return residuals
