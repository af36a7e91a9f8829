"""A Lanczos loop of your own that reorthogonalizes only when the monitor says so."""

import numpy as np

import krylovcond as kc
from krylovcond.methods import gallery

A = gallery.strakos(200, rho=0.95)
steps = 120
V = np.zeros((200, steps + 1))
V[:, 0] = 1 / np.sqrt(200)
beta, passes = 0.0, 0

monitor = kc.Monitor()
with monitor.run(guided=True):
    for j in range(steps):
        w = A @ V[:, j] - beta * V[:, j - 1]
        alpha = V[:, j] @ w
        w -= alpha * V[:, j]
        if monitor.observe_lanczos(alpha, np.linalg.norm(w)).reorthogonalize:
            w -= V[:, : j + 1] @ (V[:, : j + 1].T @ w)
            passes += 1
        beta = np.linalg.norm(w)
        V[:, j + 1] = w / beta

print(f"Reorthogonalized at {passes} of {steps} steps; |V^T V - I| <= {np.abs(V.T @ V - np.eye(steps + 1)).max():.1e}")
