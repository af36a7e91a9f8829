"""What `Monitor.attach` costs: medians of paired ratios, on a five-point operator with side^2 unknowns.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 mpiexec -n 1 python benchmarks/petsc_overhead.py
"""

import argparse
import logging
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from pairs import LEAST_PAIRS, paired_ratios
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


def eigen(A: Any, cycles: int) -> Job:
    eps, start = SLEPc.EPS().create(WORLD), random_vector(A)
    eps.setOperators(A)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setDimensions(4, 20)
    eps.setTolerances(1e-8, cycles)

    def solve() -> None:
        eps.setInitialSpace(start)
        eps.solve()

    return eps, solve


def jobs(side: int, longer: int = 1) -> dict[str, Callable[[], Job]]:
    size = side**2
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = sparse.kronsum(line, line)
    A = distributed(laplacian)
    stiff = distributed(laplacian + sparse.diags_array(np.append(np.full(size - 5, 8.0), np.logspace(3, 7, 5))))
    bumps = np.zeros(size)
    bumps[(np.arange(1, 5) * side // 5) * (side + 1)] = 2.2, 2.4, 2.6, 2.8
    separated = distributed(laplacian + sparse.diags_array(bumps))
    return {
        "Krylov-Schur, ncv 20, cut short": partial(eigen, A, 6 * longer),
        "Krylov-Schur, ncv 20, converged": partial(eigen, separated, 40),
        "CG, Jacobi": partial(linear, A, "cg", "jacobi", 150 * longer),
        "CG, block Jacobi with ILU": partial(linear, A, "cg", "bjacobi", 60 * longer),
        "GMRES(30), block Jacobi with ILU": partial(linear, A, "gmres", "bjacobi", 30 * longer),
        "GMRES(30) that loses orthogonality": partial(linear, stiff, "gmres", "none", 30 * longer),
    }


def slowest(work: Callable[[], None], clock: Callable[[], float]) -> float:
    WORLD.Barrier()
    started = clock()
    work()
    return float(WORLD.allreduce(clock() - started, op=MPI.MAX))


def monitored(job: Job, **options: Any) -> Callable[[], Any]:
    def work() -> kc.Monitor:
        solver, solve = job
        with kc.Monitor(**options).attach(solver) as monitor:
            solve()
        return monitor

    return work


def measure(name: str, job: Job, arguments: argparse.Namespace) -> None:
    solver, bare = job
    columns = [bare, monitored(job), monitored(job, verify=False), monitored(job, verify=True)]
    for work in columns:
        work()  # the first solve allocates and imports
    tracemalloc.start()  # it sees NumPy's arrays, and none of PETSc's
    (trace,) = monitored(job, verify=False)().traces
    vectors = tracemalloc.get_traced_memory()[1] / solver.getOperators()[0].createVecRight().getArray().nbytes
    tracemalloc.stop()
    if any(finding.code == "not_monitored" for finding in trace.findings):
        raise SystemExit(trace.report())
    clock = partial(slowest, clock=time.process_time if arguments.cpu else time.perf_counter)
    patience = arguments.seconds * np.array([0.5, 1, 0.2, 0.2])
    ratios = paired_ratios(
        bare, columns, within=arguments.within, patience=patience, least=arguments.pairs, clock=clock
    )
    cells = [name, len(trace), f"{1e3 * clock(bare) / len(trace):.2f}", *ratios, f"{vectors:.1f}"]
    PETSc.Sys.Print(f"| {' | '.join(map(str, cells))} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=500)
    parser.add_argument("--longer", type=int, default=1, help="multiply each solve's steps by this")
    parser.add_argument("--pairs", type=int, default=LEAST_PAIRS, help="the fewest pairs for a ratio")
    parser.add_argument("--within", type=float, default=0.02, help="add pairs until the 95%% interval is this narrow")
    parser.add_argument("--seconds", type=float, default=60, help="or until the default's pairs have taken this long")
    parser.add_argument("--only", default="", help="keep the rows whose names hold this")
    parser.add_argument("--cpu", action="store_true", help="count processor time, for one rank on a busy machine")
    arguments = parser.parse_args()
    logging.getLogger("krylovcond").disabled = True  # the solves are cut short on purpose
    size = arguments.side**2

    PETSc.Sys.Print(f"n = {size}, {WORLD.size} rank(s). Medians of paired ratios, with their 95% intervals.\n")
    titles = ("bare again", "default", "verify=False", "verify=True", "memory, in vectors")
    PETSc.Sys.Print(f"| solver | steps | ms a step, alone | {' | '.join(titles)} |\n{'|---' * 8}|")
    for name, make in jobs(arguments.side, arguments.longer).items():
        if arguments.only in name:
            measure(name, make(), arguments)


if __name__ == "__main__":
    main()
