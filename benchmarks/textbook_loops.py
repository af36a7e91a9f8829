"""Right Gram-Schmidt, Arnoldi and Lanczos loops in the styles that people write, for mutations.py to edit."""

import numpy as np


def classical_gram_schmidt(X):
    n, k = X.shape
    Q = np.zeros((n, k), dtype=X.dtype)
    R = np.zeros((k, k), dtype=X.dtype)
    for j in range(k):
        R[:j, j] = Q[:, :j].conj().T @ X[:, j]
        w = X[:, j] - Q[:, :j] @ R[:j, j]
        R[j, j] = np.linalg.norm(w)
        Q[:, j] = w / R[j, j]
    return Q, R


def gram_schmidt_in_place(X):
    Q = X.copy()
    k = X.shape[1]
    R = np.zeros((k, k), dtype=X.dtype)
    for i in range(k):
        R[i, i] = np.sqrt(np.vdot(Q[:, i], Q[:, i]).real)
        Q[:, i] /= R[i, i]
        for j in range(i + 1, k):
            R[i, j] = np.vdot(Q[:, i], Q[:, j])
            Q[:, j] -= R[i, j] * Q[:, i]
    return Q, R


def gram_schmidt_on_a_list(X):
    basis = []
    for j in range(X.shape[1]):
        w = X[:, j].copy()
        for q in basis:
            w = w - (q.conj() @ w) * q
        basis.append(w / np.linalg.norm(w))
    return basis, None


def modified_arnoldi(A, b, k):
    V = np.zeros((len(b), k + 1), dtype=A.dtype)
    H = np.zeros((k + 1, k), dtype=A.dtype)
    V[:, 0] = b / np.linalg.norm(b)
    for j in range(k):
        w = A @ V[:, j]
        for i in range(j + 1):
            H[i, j] = np.vdot(V[:, i], w)
            w = w - H[i, j] * V[:, i]
        H[j + 1, j] = np.linalg.norm(w)
        V[:, j + 1] = w / H[j + 1, j]
    return V, H


def arnoldi_twice_on_rows(A, b, k):
    V = np.zeros((k, len(b)), dtype=A.dtype)
    H = np.zeros((k, k), dtype=A.dtype)
    V[0] = b / np.linalg.norm(b)
    for j in range(k):
        w = A @ V[j]
        for _ in range(2):
            h = V[: j + 1].conj() @ w
            w -= h @ V[: j + 1]
            H[: j + 1, j] += h
        if j + 1 < k:
            beta = np.linalg.norm(w)
            H[j + 1, j] = beta
            V[j + 1] = w / beta
    return V, H


def lanczos_on_lists(A, b, k):
    v = b / np.linalg.norm(b)
    previous = np.zeros_like(v)
    beta = 0
    basis, alphas, betas = [v], [], []
    for _ in range(k):
        w = A @ v - beta * previous
        alpha = np.vdot(v, w).real
        w = w - alpha * v
        beta = np.linalg.norm(w)
        previous = v
        v = w / beta
        alphas.append(alpha)
        betas.append(beta)
        basis.append(v)
    return basis, (alphas, betas)


def lanczos_from_beta_zero(A, b, k):
    V = np.zeros((k, len(b)), dtype=A.dtype)
    alphas = np.zeros(k)
    betas = np.zeros(k)
    w = b.copy()
    for j in range(k):
        betas[j] = np.sqrt(np.vdot(w, w).real)
        V[j] = w / betas[j]
        w = A @ V[j]
        alphas[j] = np.vdot(V[j], w).real
        w -= alphas[j] * V[j]
        if j > 0:
            w -= betas[j] * V[j - 1]
    return V, (alphas, betas)


def reorthogonalized_lanczos(A, b, k):
    V = np.zeros((len(b), k), dtype=A.dtype)
    T = np.zeros((k, k))
    V[:, 0] = b / np.linalg.norm(b)
    for j in range(k):
        w = A @ V[:, j]
        T[j, j] = np.vdot(V[:, j], w).real
        if j == k - 1:
            break
        w = w - T[j, j] * V[:, j]
        if j > 0:
            w = w - T[j - 1, j] * V[:, j - 1]
        w = w - V[:, : j + 1] @ (V[:, : j + 1].conj().T @ w)
        T[j + 1, j] = np.linalg.norm(w)
        T[j, j + 1] = T[j + 1, j]
        V[:, j + 1] = w / T[j + 1, j]
    return V, T


GRAM_SCHMIDT = (classical_gram_schmidt, gram_schmidt_in_place, gram_schmidt_on_a_list)
ARNOLDI = (modified_arnoldi, arnoldi_twice_on_rows)
LANCZOS = (lanczos_on_lists, lanczos_from_beta_zero, reorthogonalized_lanczos)
ON_ROWS = (arnoldi_twice_on_rows, lanczos_from_beta_zero)
