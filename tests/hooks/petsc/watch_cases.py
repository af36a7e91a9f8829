"""`watch(petsc=True)`: solvers that nobody attached, and those inside other solvers."""

import re
from contextlib import nullcontext

import numpy as np
import pytest
from problems import (
    MPI,
    SIZE,
    WORLD,
    PETSc,
    SLEPc,
    assert_shared,
    configure,
    hermitian,
    laplacian,
    logged,
    make_eps,
    make_ksp,
    matrix,
    solve,
    unsymmetric,
    vector,
    whole,
)
from support import problems

import krylovcond as kc
from krylovcond.hooks.petsc.solves import dispatcher as overseer


def watched(program, **options):
    """The traces of a program, once it is known that watching changed nothing and that the ranks agree."""
    expected = program()
    with kc.watch(petsc=True, **options) as monitor:
        assert program() == expected
    for trace in monitor.traces:
        assert_shared(trace)
    return monitor.traces, expected


def names(traces):
    return [trace.solver for trace in traces]


def case_every_solver_is_seen_as_if_attached():
    for make in (
        lambda: make_ksp(hermitian(), "-ksp_type cg -pc_type jacobi"),
        lambda: make_ksp(unsymmetric(), "-ksp_type gmres -pc_type jacobi"),
        lambda: make_eps(hermitian(), "-eps_hermitian -eps_tol 1e-4"),
    ):
        (trace,), _ = watched(lambda make=make: solve(make()))
        with kc.Monitor().attach(solver := make()) as monitor:
            solve(solver)
        assert (trace.solver, trace.outcome) == (monitor.trace.solver, "converged")
        assert trace.csc_theta.tolist() == monitor.trace.csc_theta.tolist() != []
        assert trace.call_site == monitor.trace.call_site


def case_an_attached_solver_is_recorded_once_for_each_monitor_and_logged_once():
    ksp, other = make_ksp(unsymmetric(), "-ksp_type cg -pc_type none -ksp_max_it 4"), kc.Monitor()
    with logged() as alone, kc.Monitor().attach(ksp):
        solve(ksp)
    with kc.watch(petsc=True) as outer, kc.watch(petsc=True) as inner:
        with logged() as lines, inner.attach(ksp):
            solve(ksp)
        with other.attach(ksp):
            solve(ksp)
        solve(ksp)
    assert [len(monitor.traces) for monitor in (outer, inner, other)] == [3, 3, 1]
    assert lines == alone
    assert bool(lines) == (WORLD.rank == 0)


def cubic_decay():
    """u' = -A u - u^3."""
    A, J, ts = matrix(hermitian()), matrix(hermitian()), PETSc.TS().create(WORLD)

    def residual(_, __, u, slope, f):
        A.mult(u, f)
        f.axpy(1.0, slope + u * u * u)

    def jacobian(_, __, u, ___, shift, J, ____):
        A.copy(J)
        J.setDiagonal(3 * u * u + shift, addv=True)

    ts.setIFunction(residual, A.createVecLeft())
    ts.setIJacobian(jacobian, J)
    ts.setTimeStep(0.1)
    return configure(ts, "-ts_type beuler -pc_type jacobi -ts_max_steps 2"), vector(A, np.ones(SIZE))


def integrate(block=nullcontext):
    ts, u = cubic_decay()
    with block(ts):
        ts.solve(u)
    return ts.getSNESIterations(), ts.getKSPIterations(), whole(u).tobytes()


def case_the_solves_of_a_nonlinear_ts_are_seen():
    traces, (newton, steps, _) = watched(integrate)
    assert (names(traces), sum(map(len, traces))) == (["ksp.gmres"] * newton, steps)
    assert newton > 2
    assert not any(trace.findings for trace in traces)


def case_the_advice_for_a_ts_or_a_snes_works_on_a_nonlinear_problem():
    for name in ("ts", "snes"):
        monitor = kc.Monitor()

        def as_advised(ts, name=name, monitor=monitor):
            given = ts if name == "ts" else ts.getSNES()
            with pytest.raises(TypeError) as refusal:
                monitor.attach(given)
            return monitor.attach(eval(re.search(r"Pass (\S+)\. ", str(refusal.value))[1], {name: given}))

        assert integrate(as_advised)[0] == len(monitor.traces) > 2


def case_the_eigensolvers_inside_svd_and_pep_are_seen():
    def singular_value(options):
        svd = SLEPc.SVD().create(WORLD)
        svd.setOperators(matrix(unsymmetric()))
        configure(svd, f"-svd_tol 1e-4 {options}").solve()
        return svd.getValue(0)

    def quadratic(options):
        pep = SLEPc.PEP().create(WORLD)
        pep.setOperators([matrix(part) for part in (hermitian(), np.diag(1.1 ** np.arange(SIZE)), np.eye(SIZE))])
        configure(pep, f"-pep_tol 1e-4 -pep_ncv 8 {options}").solve()
        return pep.getEigenpair(0)

    for kind in ("cross", "cyclic"):
        (trace,), _ = watched(lambda kind=kind: singular_value(f"-svd_type {kind}"), verify=True)
        assert (trace.solver, trace.outcome, problems(trace)) == ("eps.krylovschur", "converged", [])
        assert len(trace) > 5
    traces, _ = watched(lambda: quadratic("-pep_type linear -st_ksp_type preonly -st_pc_type jacobi"), verify=True)
    assert (names(traces), problems(traces[0])) == (["eps.krylovschur"], [])
    traces, _ = watched(lambda: quadratic("-pep_type toar -st_ksp_type cg -st_pc_type none"))
    assert set(names(traces)) == {"ksp.cg"}


def case_a_preconditioners_solves_are_folded_and_silent():
    for options in (
        "-ksp_type cg -pc_type gamg -pc_gamg_coarse_eq_limit 10",
        "-ksp_type fgmres -pc_type gamg -pc_gamg_coarse_eq_limit 10 -mg_levels_ksp_type gmres",
        "-ksp_type fgmres -pc_type bjacobi -sub_ksp_type gmres -sub_ksp_max_it 2 -sub_pc_type none",
        "-ksp_type fgmres -pc_type ksp -ksp_ksp_type cg -ksp_ksp_max_it 2 -ksp_pc_type jacobi",
        "-ksp_type gmres -pc_type asm",
        "-ksp_type chebyshev -pc_type jacobi -ksp_chebyshev_esteig 1,0,0,1.1 -ksp_rtol 1e-2",
    ):
        with logged() as lines:
            (trace,), _ = watched(lambda options=options: solve(make_ksp(laplacian() + np.eye(SIZE), options)))
        assert (trace.solver, trace.outcome) == (f"ksp.{options.split()[1]}", "converged")
        assert (problems(trace), lines) == ([], [])
        # Chebyshev estimates the spectrum before its own solve begins.
        assert bool(trace._record.inner_solves) == ("chebyshev" not in options)


def case_solves_in_python_callbacks_count_unless_they_precondition():
    class Inverse:
        def __init__(self, options):
            self.ksp = make_ksp(hermitian(), f"-ksp_type cg -pc_type none {options}")

        def mult(self, _, x, y):
            self.ksp.solve(x, y)

        apply = mult

    def program():
        shell = PETSc.Mat().createPython(matrix(hermitian()).getSizes(), Inverse("-ksp_rtol 1e-10"), comm=WORLD)
        ksp = make_ksp(shell.setUp(), "-ksp_type fgmres -pc_type python -ksp_max_it 3")
        ksp.getPC().setPythonContext(Inverse("-ksp_max_it 1"))
        result = solve(ksp)
        ksp.destroy(), shell.destroy()
        return result

    (outer, *inner), _ = watched(program)
    assert (outer.solver, len(outer)) == ("ksp.fgmres", 3)
    assert {trace.outcome for trace in inner} == {"converged"}
    assert len(inner) in (3, 4)  # older versions take a last residual


def case_a_spectral_transformations_solves_count_if_they_iterate():
    inverted = "-eps_hermitian -eps_ncv 3 -eps_max_it 1 -st_type sinvert -eps_target 0"
    for options, expected in (
        (f"{inverted} -st_ksp_type cg -st_pc_type jacobi", ["eps.krylovschur"] + ["ksp.cg"] * 3),
        (f"{inverted} -st_ksp_type preonly -st_pc_type redundant", ["eps.krylovschur"]),
        ("-eps_hermitian -eps_type jd -eps_max_it 3 -st_ksp_type gmres -st_ksp_max_it 2", ["eps.jd"]),
    ):
        assert names(watched(lambda options=options: solve(make_eps(hermitian(), options)))[0]) == expected


def case_a_solve_that_raised_does_not_hide_the_next_from_the_same_line():
    singular = hermitian()
    singular[0] = 0
    strict = "-ksp_type cg -ksp_error_if_not_converged"
    solvers = [
        make_ksp(hermitian() - 3 * np.eye(SIZE), f"{strict} -pc_type none"),
        make_ksp(hermitian(), f"{strict} -pc_type none"),
        make_ksp(matrix(singular, comm=MPI.COMM_SELF), f"{strict} -pc_type lu"),
        make_ksp(hermitian(), f"{strict} -pc_type none"),
    ]
    with kc.watch(petsc=True) as monitor:
        for ksp in solvers:
            try:
                solve(ksp)
            except PETSc.Error:
                continue
    assert [trace.outcome for trace in monitor.traces] == ["raised", "converged", "converged"]


def case_each_rank_may_have_solvers_of_its_own():
    own = make_ksp(matrix(hermitian(), comm=MPI.COMM_SELF), "-ksp_type cg -pc_type none")
    with kc.watch(petsc=True) as monitor:
        for _ in range(WORLD.rank):
            solve(own)
        solve(make_ksp(hermitian(), "-ksp_type gmres"))
    assert names(monitor.traces) == ["ksp.cg"] * WORLD.rank + ["ksp.gmres"]


def case_the_monitor_keeps_no_solver_or_matrix_alive():
    with kc.watch(petsc=True):
        for solver in (make_ksp(hermitian(), "-ksp_type cg"), make_eps(hermitian(), "-eps_hermitian")):
            A = solver.getOperators()[0]
            solve(solver)
            solver.destroy()
            assert A.getRefCount() == 1


def case_a_stop_in_an_inner_solve_comes_out_of_the_outer():
    def stop(step):
        if WORLD.rank == 0 and step.number == 4:
            raise kc.Stop

    options = "-eps_hermitian -eps_ncv 3 -st_type sinvert -eps_target 0 -st_ksp_type cg -st_pc_type jacobi"
    eps = make_eps(hermitian(), options)
    with kc.watch(petsc=True, on_step=stop) as monitor:
        with pytest.raises(kc.Stop):
            solve(eps)
        solve(make_ksp(np.eye(SIZE), "-ksp_type cg"))
    assert [trace.outcome for trace in monitor.traces] == ["stopped", "stopped", "converged"]
    assert solve(eps) == solve(make_eps(hermitian(), options))


def case_ranks_with_unlike_options_solve_unwatched():
    options = {"verify": WORLD.rank == 0}
    (trace,), _ = watched(lambda: solve(make_ksp(hermitian(), "-ksp_type cg")), **options)
    assert problems(trace) == ["not_monitored"] * (WORLD.size > 1)


def case_where_the_c_stack_is_hidden_nested_solves_are_folded():
    original, overseer.place_of_solve = overseer.place_of_solve, lambda: None
    try:
        traces, _ = watched(lambda: solve(make_ksp(hermitian(), "-ksp_type gmres -pc_type bjacobi")))
    finally:
        overseer.place_of_solve = original
    assert names(traces) == ["ksp.gmres"]


def case_sampling_counts_every_solve_and_checks_the_one_that_fails():
    def job(ksp):
        results = []
        for number in range(1, 21):
            ksp.setTolerances(max_it=2 if number == 14 else 500)
            results.append(solve(ksp))
        return results

    for kind in ("cg", "gmres", "bcgs"):
        expected = job(make_ksp(laplacian(), f"-ksp_type {kind} -pc_type none"))
        with kc.watch(petsc=True, sample=True) as monitor:
            assert job(make_ksp(laplacian(), f"-ksp_type {kind} -pc_type none")) == expected
        (failed,) = [trace for trace in monitor.traces if trace.outcome != "converged"]
        assert (len(failed), failed.findings[0].code) == (0, "out_of_iterations")
        assert "Checks: true residual" in failed.report()
        assert "16 of 20 solves were watched in full" in monitor.report()
        assert "first bad solve: number 14" in monitor.report()


def case_ranks_that_count_differently_agree_on_which_solves_to_watch():
    ksp = make_ksp(hermitian(), "-ksp_type cg -pc_type none")
    with kc.watch(petsc=True, sample=WORLD.rank == 0) as monitor:
        for _ in range(14):
            solve(ksp)
    assert len(monitor.traces) == (10 if WORLD.size == 1 else 14)


def case_a_frozen_solution():
    A = matrix(hermitian())
    ksp, x = make_ksp(A, "-ksp_type cg -pc_type none -ksp_initial_guess_nonzero"), vector(A, np.ones(SIZE))
    b = vector(A, hermitian() @ np.full(SIZE, 1 + 1e-7))
    with kc.watch(petsc=True) as monitor:
        for _ in range(10):
            ksp.solve(b, x)
    assert [(finding.code, finding.severity) for finding in monitor.findings] == [("frozen_solution", "warning")]
