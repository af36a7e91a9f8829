"""PETSc's GMRES makes one pass of classical Gram-Schmidt. Here that stalls it, and the remedy cures it.

mpiexec -n 2 python gmres_loses_orthogonality.py
"""

import logging

import numpy as np
from mpi4py import MPI  # before petsc4py, so that both use one MPI library
from petsc4py import PETSc

import krylovcond as kc

logging.getLogger("krylovcond").setLevel(logging.ERROR)  # the findings are printed below

# A well-conditioned tridiagonal matrix, but for five stiff unknowns.
size = 1000
diagonal = np.append(np.linspace(3, 4, size - 5), np.logspace(3, 7, 5))
A = PETSc.Mat().createAIJ((size, size), nnz=(3, 2), comm=MPI.COMM_WORLD)
for row in range(*A.getOwnershipRange()):
    for column, value in ((row - 1, -0.7), (row, diagonal[row]), (row + 1, -0.3)):
        if 0 <= column < size:
            A[row, column] = value
A.assemble()
x, b = A.createVecs()
b.set(1.0)

ksp = PETSc.KSP().create(MPI.COMM_WORLD)
ksp.setOperators(A)
ksp.setType("gmres")
ksp.getPC().setType("none")
ksp.setTolerances(rtol=1e-8, max_it=30)


def solve(title: str) -> None:
    with kc.Monitor().attach(ksp) as monitor:
        ksp.solve(b, x)
    trace = monitor.traces[0]
    PETSc.Sys.Print(f"{title}: {trace.outcome} after {len(trace)} steps, residual {trace.residual[-1]:.1e}")
    for finding in trace.findings:
        PETSc.Sys.Print(f"  {finding}")


solve("By default")
PETSc.Options()["ksp_gmres_cgs_refinement_type"] = "refine_always"
ksp.setFromOptions()
solve("With the remedy")
