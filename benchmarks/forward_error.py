"""Whether a converged linear solve is warned of when its error is large, and only then. No fault is put in.

python benchmarks/forward_error.py [--verbose] [--seed N] [--matrices FOLDER]
"""

import argparse
import logging
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.io
from answers import SHARED, warned
from problems import bilinear_elements, convection, kernel, neumann
from scipy import sparse
from scipy.sparse import linalg

import krylovcond as kc
from krylovcond.methods import gallery
from krylovcond.recording.checks.allowance import Allowance

LARGE, BETWEEN, SMALL = "over 30%", "1% to 30%", "under 1%"
WAYS = ("by default", "under `run`", "with `verify=True`")


def flow(side, rng, permeability, spread):
    """Finite volumes for a flow between two faces, and a mask of the cells on those faces with their pressures."""
    line, eye = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)), sparse.eye_array(side)
    jumps = sparse.vstack([sparse.kron(line, eye), sparse.kron(eye, line)])
    weights = permeability * np.exp(spread * rng.standard_normal(jumps.shape[0]))
    column = np.arange(side**2) % side
    held = 1.0 * ((column == 0) | (column == side - 1))
    return sparse.csr_array(jumps.T @ sparse.diags_array(weights) @ jumps), held, held * np.where(column, 1e5, 2e5)


def systems(rng, folder):
    """Each with its name and its right-hand side."""
    for side, spread in ((15, 0.0), (30, 1.0), (70, 2.0)):
        for permeability in (1e-12, 1e-7, 1e-3, 1.0):
            K, held, pressure = flow(side, rng, permeability, spread)
            fixed, free = sparse.diags_array(held), sparse.diags_array(1 - held)
            yield f"Darcy {side} {permeability:g}", free @ K + fixed, pressure
            yield f"symmetric Darcy {side} {permeability:g}", free @ K @ free + fixed, pressure - free @ K @ pressure
        for penalty in (1e2, 1e5, 1e9, 1e20):
            yield f"penalty {side} {penalty:g}", K + penalty * fixed, penalty * pressure + rng.random(side**2)
        L, one = gallery.laplacian(side, side), sparse.eye_array(side**2)
        for unit in (1e2, 1e5, 1e10):
            pair = sparse.block_array([[unit * L, 1e-3 * one], [1e-3 * one, L]])
            yield (
                f"two fields {side} {unit:g}",
                pair,
                np.r_[np.full(side**2, unit), np.ones(side**2)] + pair @ rng.random(2 * side**2),
            )
        for contrast in (1.0, 1e3, 1e7):
            stiffness, mass = bilinear_elements(side, rng, contrast)
            yield f"elements {side} {contrast:g}, a load", stiffness, mass.sum(axis=1)
            yield f"elements {side} {contrast:g}, a known x", stiffness, stiffness @ rng.random(mass.shape[0])
        yield f"point source {side}", L, np.eye(1, side**2, side**2 // 3)[0]
        yield f"convection {side}", convection(side, 0.5), rng.random(side**2)
        yield f"Neumann {side}", neumann(side), (source := rng.random(side**2)) - source.mean()
    for columns, decades in ((10, 2), (10, 7), (80, 1), (80, 4), (80, 7)):
        X = (rng.standard_normal((400, columns)) + 0.5) * np.logspace(0, decades, columns)
        yield f"ridge {columns} {decades}", X.T @ X + np.eye(columns), X.T @ (X @ rng.random(columns) + rng.random(400))
    for noise in (1e-2, 1e-6):
        K = kernel(200, rng, 0.3, noise)
        yield f"kernel {noise:g}", K, K[0] + noise**0.5 * rng.standard_normal(200)
    for path in sorted(folder.glob("*.mtx")):
        A = sparse.csr_array(scipy.io.mmread(path, spmatrix=False)) * 1.0
        if A.shape[0] == A.shape[1] < 1000 and A.diagonal().all():
            yield f"{path.stem}, a known x", A, A @ rng.random(A.shape[0])
            yield f"{path.stem}, a load", A, np.ones(A.shape[0], A.dtype)


def solves(name, A, b):
    """Each as the solver's name and its keywords."""
    symmetric, jacobi = abs(A - A.conj().T).max() <= 1e-14 * abs(A).max(), sparse.diags_array(1 / A.diagonal())
    yield from (("bicgstab", {}), ("gmres", {"maxiter": 10}), ("bicgstab", {"M": jacobi, "rtol": 1e-8}))
    if symmetric:
        yield from (("cg", {}), ("cg", {"M": jacobi}), ("cg", {"rtol": 1e-10}))
    if "load" in name:
        yield "gmres", {"atol": 2 * np.linalg.norm(b)}


def run(seed, folder):
    for name, A, b in systems(np.random.default_rng(seed), folder):
        A, singular = A if isinstance(A, np.ndarray) else sparse.csr_array(A), "Neumann" in name
        pinned = sparse.csc_array(A + sparse.diags_array(np.eye(1, len(b))[0]) if singular else A)
        rows = sparse.diags_array(1 / pinned.diagonal())
        truth = linalg.spsolve(sparse.csc_array(rows @ pinned), rows @ b)
        for solver, options in solves(name, A, b):
            options = {"maxiter": 1000} | options
            x, status = getattr(linalg, solver)(A, b, **options)
            if status:
                continue
            error = np.std(x - truth) / np.std(truth) if singular else np.linalg.norm(x - truth) / np.linalg.norm(truth)
            monitors = [kc.Monitor(), kc.Monitor(), kc.Monitor(verify=True)]
            monitors[1]._observer.allowance = Allowance()
            for monitor in monitors:
                monitor.solver(getattr(linalg, solver))(A, b, **options)
            yield f"{solver} {list(options)[1:]} on {name}", error, [monitor.trace for monitor in monitors]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--verbose", action="store_true", help="list the solves that count against the monitor")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--matrices", type=Path, default=SHARED, help="a folder of .mtx files, used if present")
    options, counts, ratios = parser.parse_args(), Counter(), []
    logging.getLogger("krylovcond").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    for call, error, traces in run(options.seed, options.matrices):
        kind, found = LARGE if error > 0.3 else SMALL if error < 0.01 else BETWEEN, list(map(warned, traces))
        counts.update([(kind, None), *((kind, way) for way, codes in zip(WAYS, found, strict=True) if codes)])
        ratios += [traces[-1].error_estimate / error] * bool(error > 1e-10)
        if options.verbose and ((kind == LARGE and not all(found)) or (kind == SMALL and any(found))):
            print(f"{call}: error {error:.1g}, estimate {traces[-1].error_estimate:.1g}", *found)
    print(f"\n| the error | solves | warned {' | '.join(WAYS)} |\n" + "|---" * 5 + "|")
    for kind in (LARGE, BETWEEN, SMALL):
        print(f"| {kind} |", *(f"{counts[kind, way]} |" for way in (None, *WAYS)))
    print("\nestimate over error, at 0, 5, 50, 95 and 100%:", np.nanpercentile(ratios, [0, 5, 50, 95, 100]).round(3))


if __name__ == "__main__":
    main()
