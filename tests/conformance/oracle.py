"""The right numbers for each step, from the vectors that the solver used. It shares no code with the product."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from support import dense_csc, svd_estimate, true_loss


class Truth(NamedTuple):
    """One entry a step."""

    csc_theta: np.ndarray
    condition: np.ndarray
    kappa: np.ndarray
    loss: np.ndarray
    cosines: np.ndarray  # a row for each step: the sizes of the entries of V^H v, padded with zeros
    residual: np.ndarray  # the least ||b - Ax|| / ||b|| over the vectors so far
    width: np.ndarray  # of the basis on which the step projects
    defect: np.ndarray  # ||V^H V - I|| of that basis
    new_defect: np.ndarray  # the same, with the vector that the step made


def euclidean_form(problem, driver, vectors):
    """The operator of the process and its vectors, in coordinates where the inner product is the usual one."""
    A, M = problem.A, problem.M
    if driver.squared:
        return A.conj().T @ A, vectors
    if driver.process == "golub-kahan":  # Lanczos on [[0, A], [A^H, 0]], from [b, 0]
        zero = np.zeros_like(problem.b)
        padded = [np.concatenate([zero, v] if j % 2 else [v, zero]) for j, v in enumerate(vectors)]
        return sparse.block_array([[None, A], [A.conj().T, None]], format="csr"), padded
    if M is None:
        return A, vectors
    if driver.preconditioning == "split":
        root = M.sqrt()
        return root @ A @ root, [root @ v for v in vectors]
    return (M @ A if driver.preconditioning == "left" else A @ M), vectors


def defect(basis):
    return np.linalg.norm(basis.conj().T @ basis - np.eye(basis.shape[1]), 2)


def truth(problem, driver, vectors, projected=None):
    """Step j projects the operator times ``vectors[j]``, or else ``projected[j]``, and makes ``vectors[j + 1]``."""
    operator, vectors = euclidean_form(problem, driver, vectors)
    double = np.promote_types(problem.b.dtype, np.float64)
    vectors = [v.astype(double) / np.linalg.norm(v.astype(double)) for v in vectors]
    projected = [operator @ v for v in vectors[:-1]] if projected is None else projected
    # Householder's triangle has the inner products of the long columns, so one factorization serves all steps.
    stacked = np.array([*vectors, *projected]).T
    triangle = scipy.linalg.qr(stacked, mode="raw", overwrite_a=True, check_finite=False)[1]
    V, images = np.hsplit(triangle, [len(vectors)])
    rows = []
    for j, image in enumerate(images.T):
        first = max(0, j + 1 - driver.window) if driver.window else 0
        basis = V[:, first : j + 1]
        measures = dense_csc(basis, image), svd_estimate(basis, image), np.linalg.cond(basis)
        loss = true_loss(V[:, : j + 1], V[:, j + 1])
        residual = 1 / dense_csc(images[:, : j + 1], V[:, 0])
        cosines = abs(V.conj().T @ V[:, j + 1]) * (np.arange(len(vectors)) <= j)
        rows.append((*measures, loss, cosines, residual, basis.shape[1], defect(basis), defect(V[:, first : j + 2])))
    return Truth(*map(np.array, zip(*rows, strict=True)))
