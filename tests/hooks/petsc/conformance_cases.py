"""The conformance suite's problems and checks, through KSP and EPS."""

import numpy as np
from conformance.checks import cases
from conformance.driver import Driver, Run
from conformance.problems import PROBLEMS, diagonal
from problems import SCALAR, WORLD, PETSc, assert_shared, make_eps, make_ksp, solve, whole

import krylovcond as kc

DTYPES = "dD" if np.dtype(SCALAR).kind == "c" else "d"


def distributed(A):
    layout = PETSc.Vec().createMPI(A.shape[0], comm=WORLD)
    rows = A[slice(*layout.getOwnershipRange())].sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(SCALAR)
    return PETSc.Mat().createAIJ((layout.getSizes(),) * 2, csr=csr, comm=WORLD)


class Shell:
    """The context of a matrix that hides its entries. It may keep each vector that it multiplies."""

    def __init__(self, A, inputs=None):
        self.A, self.inputs = A, inputs

    def mult(self, _, x, y):
        self.A.mult(x, y)
        if self.inputs is not None:
            self.inputs.append(whole(x))


def shell(A, inputs=None):
    hidden = PETSc.Mat().createPython(A.getSizes(), Shell(A, inputs), comm=WORLD)
    hidden.setUp()
    return hidden


def ksp(options):
    def make(A, M, steps):
        limits = f"-ksp_max_it {steps} -ksp_gmres_restart {steps} -ksp_rtol 1e-30"
        solver = make_ksp(A, f"{options} {limits} -pc_type {'none' if M is None else 'mat'}")
        solver.setOperators(A, M)
        return solver

    return make


def eps(options):
    return lambda A, M, steps: make_eps(A, f"{options} -eps_nev 2 -eps_ncv {steps} -eps_max_it 1 -eps_tol 1e-30")


def attached(make, on="A"):
    """The vectors are the inputs of the operand ``on`` in a twin run, which has no monitor and goes a step further."""

    def run(problem, **options):
        A = distributed(problem.A)
        M = distributed(diagonal(np.ones(len(problem.b))) if problem.M is None else problem.M)
        solver = make(shell(A) if problem.opaque else A, None if problem.M is None else M, problem.steps)
        with kc.Monitor(**options).attach(solver) as monitor:
            solve(solver, problem.b)
        (trace,) = monitor.traces
        assert_shared(trace)
        inputs = []
        twin = make(*((shell(A, inputs), M) if on == "A" else (A, shell(M, inputs))), problem.steps + 1)
        solve(twin, problem.b)
        solver.destroy()
        twin.destroy()
        vectors = inputs if problem.b.dtype.kind == "c" else [v.real for v in inputs]
        return Run(trace, vectors[: problem.steps + 1])

    return run


def conform(name, process, run, preconditioning=None, **promises):
    """Every rank runs every problem before any fails, so that none is left waiting."""
    failures = []
    for case in cases(Driver(name, process, run, preconditioning, dtypes=DTYPES, **promises), PROBLEMS):
        for check in case.checks:
            fault = case.known_fault(check)
            try:
                check(case)
            except AssertionError as error:
                if not fault:
                    failures.append(f"{check.__name__}-{case.name}: {error}")
            else:
                if fault:
                    failures.append(f"{check.__name__}-{case.name} passes, but is listed as a fault: {fault}")
    assert not failures, "\n".join(failures)


def case_cg_conforms():
    conform("petsc_cg", "lanczos", attached(ksp("-ksp_type cg"), on="M"), "split")


def case_gmres_conforms():
    conform("petsc_gmres", "arnoldi", attached(ksp("-ksp_type gmres")), "left", estimator="exact", full_from=1e-2)


def case_modified_gmres_on_the_right_conforms():
    run = attached(ksp("-ksp_type gmres -ksp_gmres_modifiedgramschmidt -ksp_pc_side right"), on="M")
    conform("petsc_modified_gmres", "arnoldi", run, "right", estimator="exact", full_from=1e-2)


def case_hermitian_krylov_schur_conforms():
    conform("slepc_hermitian", "lanczos", attached(eps("-eps_hermitian")), keeps_orthogonality=True)


def case_general_krylov_schur_conforms():
    conform("slepc_general", "arnoldi", attached(eps("-eps_non_hermitian")), keeps_orthogonality=True)


def case_krylov_schur_with_no_refinement_conforms():
    conform("slepc_one_pass", "arnoldi", attached(eps("-eps_non_hermitian -bv_orthog_refine never")), full_from=1e-2)
