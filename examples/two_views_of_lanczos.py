"""Grcar's two views of a Lanczos step: the same new vector from two very different projections."""

import numpy as np

import krylovcond as kc
from krylovcond.methods import gallery, lanczos

A = gallery.laplacian(100)
start = np.random.default_rng(0).standard_normal(100)
V = lanczos(A, start, 12).basis
powers = [V[:, 0]]

print("step   A v_j on [v_(j-1), v_j]   A^j v_1 on the power basis   with its columns equilibrated")
for j in range(12):
    two_vectors = kc.condition(V[:, max(0, j - 1) : j + 1], A @ V[:, j])
    power_basis = kc.condition(powers, A @ powers[-1])
    powers.append(A @ powers[-1])
    row = two_vectors.estimate, power_basis.estimate, power_basis.equilibrated().estimate
    print("{:4}   {:23.3g}   {:26.3g}   {:29.3g}".format(j + 1, *row))
