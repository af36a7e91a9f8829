"""A callback inside eigsh: read the Lanczos coefficients as they appear, and stop early."""

import numpy as np
from scipy.sparse.linalg import eigsh

import krylovcond as kc
from krylovcond.methods import gallery


def on_step(step):
    if step.number % 10 == 0:
        print(f"step {step.number}, restart {step.cycle}: alpha = {step.alpha:.4f}, beta = {step.beta:.4f}")
    if step.number == 50:
        raise kc.Stop


monitor = kc.Monitor(on_step)
try:
    monitor.solver(eigsh)(gallery.laplacian(60, 50), k=3, v0=np.random.default_rng(0).standard_normal(3000))
except kc.Stop:
    print("Largest Ritz values so far:", np.linalg.eigvalsh(monitor.trace.projected_matrix()[:-1])[-3:])
