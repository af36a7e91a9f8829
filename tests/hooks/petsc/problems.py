"""Small distributed problems, and serial oracles that use none of the product's code."""

import contextlib
import itertools
import logging
import re

import numpy as np
from mpi4py import MPI  # before petsc4py, so that both use one MPI library
from petsc4py import PETSc
from slepc4py import SLEPc
from support import dense_csc, random_array

import krylovcond as kc

WORLD = MPI.COMM_WORLD
SIZE = 60
SCALAR = PETSc.ScalarType
_prefixes = (f"p{number}_" for number in itertools.count())


def noise(seed, *shape):
    return random_array(seed, *(shape or (SIZE,)), dtype=SCALAR)


def hermitian(size=SIZE):
    """Positive definite, with a diagonal that varies so that Jacobi is no multiple of the identity."""
    upper = np.diag(-0.5 + 0.1 * noise(1, size - 1), 1) + np.diag(np.full(size - 7, -0.2), 7)
    return np.diag(np.linspace(2, 9, size)) + upper + upper.conj().T


def unsymmetric():
    return hermitian() + np.diag(0.8 + 0.1 * noise(2, SIZE - 2), 2)


def mass():
    return np.diag(np.linspace(3, 1, SIZE)) + 0.3 * (np.eye(SIZE, k=1) + np.eye(SIZE, k=-1))


def laplacian(size=SIZE):
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


def matrix(dense, rows=None, comm=WORLD):
    layout = (rows, len(dense))
    A = PETSc.Mat().createAIJ((layout, layout), nnz=(len(dense), len(dense)), comm=comm)
    for row in range(*A.getOwnershipRange()):
        columns = np.union1d(np.flatnonzero(dense[row]), [row]).astype(PETSc.IntType)
        A.setValues([row], columns, dense[row, columns])
    A.assemble()
    return A


def vector(A, entries):
    v = A.createVecRight()
    v.setArray(np.asarray(entries, SCALAR)[slice(*v.getOwnershipRange())])
    return v


def whole(v):
    return np.concatenate(v.getComm().tompi4py().allgather(np.array(v.getArray(readonly=True))))


class Spy:
    """The context of a shell matrix that keeps each vector that it multiplies, and the product."""

    def __init__(self, dense):
        self.real, self.inputs, self.outputs = matrix(dense), [], []
        self.shell = PETSc.Mat().createPython(self.real.getSizes(), self, comm=WORLD)
        self.shell.setUp()

    def mult(self, _, x, y):
        self.real.mult(x, y)
        self.inputs.append(whole(x))
        self.outputs.append(whole(y))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.shell.setPythonContext(None)


def configure(solver, options):
    prefix = next(_prefixes)
    solver.setOptionsPrefix(prefix)
    PETSc.Options().insertString(options.replace(" -", f" -{prefix}").replace("-", f"-{prefix}", 1))
    solver.setFromOptions()
    return solver


def make_ksp(A, options):
    A = matrix(A) if isinstance(A, np.ndarray) else A
    ksp = PETSc.KSP().create(A.getComm())
    ksp.setOperators(A)
    return configure(ksp, options)


def make_eps(A, options, B=None):
    eps = SLEPc.EPS().create(WORLD)
    eps.setOperators(matrix(A) if isinstance(A, np.ndarray) else A, None if B is None else matrix(B))
    return configure(eps, options)


def solve(solver, given=None, transposed=False):
    """Solve for the right-hand side, or from the start vector. Returns all that the user gets."""
    A = solver.getOperators()[0]
    given = vector(A, noise(3, A.getSize()[0]) if given is None else given)
    if isinstance(solver, SLEPc.EPS):
        solver.setInitialSpace(given)
        solver.solve()
        values = [solver.getEigenpair(index, given) for index in range(solver.getConverged())]
        return solver.getIterationNumber(), solver.getConvergedReason(), values, whole(given).tobytes()
    x = A.createVecRight()
    (solver.solveTranspose if transposed else solver.solve)(given, x)
    return solver.getIterationNumber(), solver.getConvergedReason(), whole(x).tobytes()


def watch(make, given=None, transposed=False, **options):
    """The trace of a solve, once it is known that the monitor changed nothing and that the ranks agree."""
    expected = solve(make(), given, transposed)
    solver = make()
    with kc.Monitor(**options).attach(solver) as monitor:
        assert solve(solver, given, transposed) == expected
    (trace,) = monitor.traces
    assert_shared(trace)
    return solver, trace


def assert_shared(trace):
    arrays = (trace.csc_theta, trace.condition, trace.orthogonality_loss, trace.cycle, trace.residual)
    own = [array.tobytes() for array in arrays], trace.findings, trace.outcome
    assert WORLD.allgather(own) == [own] * WORLD.size


@contextlib.contextmanager
def logged():
    lines, handler, logger = [], logging.Handler(), logging.getLogger("krylovcond")
    handler.emit = lambda record: lines.append(record.getMessage())
    logger.addHandler(handler)
    try:
        yield lines
    finally:
        logger.removeHandler(handler)


def dense_preconditioner(ksp):
    A = ksp.getOperators()[0]
    image, columns = A.createVecLeft(), []
    for unit in np.eye(A.getSize()[0]):
        ksp.getPC().apply(vector(A, unit), image)
        columns.append(whole(image))
    return np.column_stack(columns)


def arnoldi_cscs(operator, basis, steps, inner=None):
    """Go on from the columns of ``basis`` by Householder QR, in the inner product given."""
    root = np.eye(len(operator)) if inner is None else np.linalg.cholesky(inner).conj().T
    operator = root @ operator @ np.linalg.inv(root)
    basis, cscs = np.linalg.qr(root @ np.reshape(basis, (len(operator), -1)))[0], []
    for _ in range(steps):
        image = operator @ basis[:, -1]
        cscs.append(dense_csc(basis, image))
        basis = np.linalg.qr(np.column_stack([basis, image]))[0]
    return np.array(cscs)


def assert_close(actual, expected, tolerance=1e-6):
    assert len(expected)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=0, equal_nan=False)


def follow(solver, finding):
    """Apply the remedy as its words give it, which must be what its retry holds."""
    words = re.search(r"Run with (.*?)\. [A-Z-]", finding.remedy)[1]
    PETSc.Options().insertString(words)
    database = PETSc.Options().getAll()
    assert len(re.findall(r"(?<!\S)-[a-z]", words)) == len(finding.retry.options)
    assert all(value is True or database[name] == str(value) for name, value in finding.retry.options.items())
    solver.setFromOptions()
    assert solver.getType() == finding.retry.solver
