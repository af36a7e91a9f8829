"""The work that the benchmarks time. Each solve takes the solver, bare or monitored, as its argument."""

import contextlib
import math
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import krylovcond as kc
from krylovcond.methods import gallery

SOLVERS = ("eigsh", "eigs", "gmres", "cg", "minres", "lsqr")


@cache
def laplacian_problem(size):
    side = math.isqrt(size)
    A = gallery.laplacian(side, size // side)
    return A, np.random.default_rng(0).standard_normal(A.shape[0])


def solver_of(name, options):
    """Bare, or under a new monitor with these options."""
    return getattr(linalg, name) if options is None else kc.Monitor(**options).solver(getattr(linalg, name))


def solve(name, size, steps, options=None):
    """About ``steps`` iterations on a 2-D Laplacian, with tolerances that never end the solve sooner."""
    A, b = laplacian_problem(size)
    solver = solver_of(name, options)
    if name in ("eigsh", "eigs"):
        with contextlib.suppress(linalg.ArpackNoConvergence):
            solver(A, 6, v0=b, maxiter=max(1, steps // 14), return_eigenvectors=False)
    elif name == "gmres":
        solver(A, b, rtol=1e-14, maxiter=max(1, steps // 20))
    elif name == "lsqr":
        solver(A, b, atol=0, btol=0, conlim=0, iter_lim=steps)
    else:
        solver(A, b, rtol=1e-30, maxiter=steps)


def solve_to_convergence(name, size, options=None):
    """For small problems, which converge within a few hundred steps."""
    A, b = laplacian_problem(size)
    solver = solver_of(name, options)
    if name in ("eigsh", "eigs"):
        solver(A, 6, v0=b)
    else:
        solver(A, b, **({} if name == "lsqr" else {"rtol": 1e-10 if name == "minres" else 1e-8}))


EIGENSOLVERS = ("eigsh", "eigs", "svds", "lobpcg")


@cache
def well_potential(size):
    """A Laplacian with a few values that stand apart, so that a long problem converges in a hundred steps or so."""
    A, b = laplacian_problem(size)
    wells = np.zeros(len(b))
    wells[np.linspace(len(b) // 9, 8 * len(b) // 9, 7).astype(int) + 17] = np.linspace(3, 4, 7)
    return (A + sparse.diags_array(wells)).tocsr(), b


def converged_eigensolve(name, size, options=None):
    """Only an answer has anything to search."""
    (A, b), solver = well_potential(size), solver_of(name, options)
    if name == "lobpcg":
        solver(A, np.random.default_rng(0).standard_normal((len(b), 3)), tol=1e-4, maxiter=200)
    else:
        solver(A, 6, v0=b)


@cache
def growing_basis(rows, columns, kappa):
    """Columns with the given condition number, and as many vectors to project."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((n, columns)))[0] for n in (rows, columns))
    return np.asfortranarray(left * np.geomspace(1, 1 / kappa, columns) @ right), rng.standard_normal((columns, rows))


def observe_each(basis, vectors):
    monitor = kc.Monitor()
    for j, vector in enumerate(vectors, 1):
        monitor.observe(basis[:, :j], vector)


def lstsq_each(basis, vectors):
    for j, vector in enumerate(vectors, 1):
        np.linalg.lstsq(basis[:, :j], vector, rcond=None)


def gram_schmidt_twice(basis, vectors):
    Q = np.empty_like(basis)
    for j, w in enumerate(basis.T):
        for _ in range(2):
            w = w - Q[:, :j] @ (Q[:, :j].T @ w)
        Q[:, j] = w / np.linalg.norm(w)


def observe_scalars(steps, orthogonality):
    observe = kc.Monitor(orthogonality=orthogonality).observe_lanczos
    for _ in range(steps):
        observe(2.0, 1.0)
