"""What `Monitor.attach` costs: medians of paired ratios, on a five-point operator with side^2 unknowns.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 mpiexec -n 1 python benchmarks/petsc_overhead.py
"""

import argparse
import logging
import statistics
import time
import tracemalloc
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from slepc4py import SLEPc

import krylovcond as kc

WORLD = MPI.COMM_WORLD
Job = tuple[Any, Callable[[], None]]  # a solver, and one solve of a fixed length


def distributed(whole: Any) -> Any:
    layout = PETSc.Vec().createMPI(whole.shape[0], comm=WORLD)
    rows = sparse.csr_array(whole)[slice(*layout.getOwnershipRange())]
    parts = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((layout.getSizes(),) * 2, csr=parts, comm=WORLD)


def random_vector(A: Any) -> Any:
    vector = A.createVecRight()
    vector.setArray(np.random.default_rng(WORLD.rank).standard_normal(vector.getLocalSize()))
    return vector


def linear(A: Any, kind: str, preconditioner: str, steps: int) -> Job:
    ksp, b, x = PETSc.KSP().create(WORLD), random_vector(A), A.createVecRight()
    ksp.setOperators(A)
    ksp.setType(kind)
    ksp.getPC().setType(preconditioner)
    ksp.setTolerances(rtol=1e-30, max_it=steps)
    return ksp, lambda: ksp.solve(b, x)


def eigen(A: Any) -> Job:
    eps, start = SLEPc.EPS().create(WORLD), random_vector(A)
    eps.setOperators(A)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setDimensions(4, 20)
    eps.setTolerances(1e-14, 6)

    def solve() -> None:
        eps.setInitialSpace(start)
        eps.solve()

    return eps, solve


def seconds(job: Job, monitor: kc.Monitor | None) -> float:
    solver, solve = job
    WORLD.Barrier()
    started = time.perf_counter()
    with nullcontext() if monitor is None else monitor.attach(solver):
        solve()
    return float(WORLD.allreduce(time.perf_counter() - started, op=MPI.MAX))


def measure(name: str, job: Job, orthogonality: str, pairs: int) -> None:
    seconds(job, kc.Monitor())  # the first solve allocates and imports
    monitor = kc.Monitor(orthogonality=orthogonality)
    tracemalloc.start()  # it sees NumPy's arrays, and none of PETSc's
    seconds(job, monitor)
    vectors = tracemalloc.get_traced_memory()[1] / job[0].getOperators()[0].createVecRight().getArray().nbytes
    tracemalloc.stop()
    (trace,) = monitor.traces
    if any(finding.code == "not_monitored" for finding in trace.findings):
        raise SystemExit(trace.report())
    plain, ratios = [], []
    for pair in range(pairs):
        order = (False, True) if pair % 2 else (True, False)
        times = {on: seconds(job, kc.Monitor(orthogonality=orthogonality) if on else None) for on in order}
        plain.append(times[False])
        ratios.append(times[True] / times[False])
    low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    each = 1e3 * statistics.median(plain) / len(trace)
    ratio = f"{middle:.2f} ({low:.2f} to {high:.2f})"
    PETSc.Sys.Print(f"| {name} | {orthogonality} | {len(trace)} | {each:.2f} | {ratio} | {vectors:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=500)
    parser.add_argument("--pairs", type=int, default=11)
    arguments = parser.parse_args()
    logging.getLogger("krylovcond").disabled = True  # the solves are cut short on purpose
    side, size = arguments.side, arguments.side**2
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = sparse.kronsum(line, line)
    A = distributed(laplacian)
    stiff = distributed(laplacian + sparse.diags_array(np.append(np.full(size - 5, 8.0), np.logspace(3, 7, 5))))

    PETSc.Sys.Print(f"n = {size}, {WORLD.size} rank(s), {arguments.pairs} pairs\n")
    PETSc.Sys.Print("| solver | orthogonality | steps | ms a step, alone | ratio (quartiles) | memory, in vectors |")
    PETSc.Sys.Print("|---|---|---|---|---|---|")
    for name, job, choices in (
        ("Krylov-Schur, ncv 20", eigen(A), ("off", "auto")),
        ("CG, Jacobi", linear(A, "cg", "jacobi", 150), ("off", "auto")),
        ("CG, block Jacobi with ILU", linear(A, "cg", "bjacobi", 60), ("off", "auto")),
        ("GMRES(30), block Jacobi with ILU", linear(A, "gmres", "bjacobi", 30), ("auto",)),
        ("GMRES(30) that loses orthogonality", linear(stiff, "gmres", "none", 30), ("auto",)),
    ):
        for orthogonality in choices:
            measure(name, job, orthogonality, arguments.pairs)


if __name__ == "__main__":
    main()
