"""What PETSc's and SLEPc's options make legal, and which stopping test they put in force."""

import ast
import re
from functools import partial

import numpy as np
import scipy.linalg
from answer_cases import neumann
from eps_cases import DIRECT
from problems import (
    SCALAR,
    SIZE,
    WORLD,
    PETSc,
    configure,
    follow,
    hermitian,
    laplacian,
    make_eps,
    make_ksp,
    mass,
    matrix,
    noise,
    solve,
    unsymmetric,
    vector,
    watch,
    whole,
)
from scipy.sparse import linalg
from support import codes, finding, problems

import krylovcond as kc
from krylovcond.diagnosis.answer import tolerance

COMPLEX = np.dtype(SCALAR).kind == "c"


def values_of(eps):
    return np.array([eps.getEigenvalue(index) for index in range(eps.getConverged())])


def newton(A, options, inside=None):
    """Solve A x + x^3 = b under watch. Gives the SNES's reason, and the monitor."""
    b, snes, J = noise(3).real, PETSc.SNES().create(WORLD), matrix(A)

    def residual(_, x, f):
        if inside is not None:
            inside()
        f.setArray((A @ whole(x) + whole(x) ** 3 - b)[slice(*f.getOwnershipRange())])

    snes.setFunction(residual, J.createVecLeft())
    snes.setJacobian(lambda _, x, J, __: matrix(A + np.diag(3 * whole(x) ** 2)).copy(J), J)
    configure(snes, options)
    with kc.watch(petsc=True) as monitor:
        snes.solve(None, J.createVecRight())
    return snes.getConvergedReason(), monitor


def case_a_snes_excuses_its_steps_only_if_it_converges():
    cg = "-ksp_type cg -pc_type jacobi -ksp_rtol 1e-2 -ksp_max_it 3 -snes_max_linear_solve_fail 99"
    reason, monitor = newton(unsymmetric(), f"{cg} -snes_rtol 1e-10")
    assert reason > 0
    assert "not_hermitian" in codes(monitor.traces[0], "info")
    assert monitor.report().startswith("No fault seen"), monitor.report()
    for failing in ("-snes_max_it 1", "-snes_type ksponly"):
        assert problems(newton(unsymmetric(), f"{cg} {failing}")[1].traces[0]) == ["not_hermitian"]


def case_a_loose_preconditioned_tolerance_under_a_snes_that_converges():
    scales = np.logspace(0, 2.5, SIZE)[np.random.default_rng(0).permutation(SIZE)]
    A, loose = scales[:, None] * hermitian().real * scales, "-ksp_type gmres -pc_type jacobi -ksp_rtol 1e-2"
    reason, monitor = newton(A, f"{loose} -snes_rtol 1e-12 -snes_linesearch_type basic")
    assert reason > 0
    assert any("false_convergence" in codes(trace) for trace in monitor.traces)
    assert not any(map(problems, monitor.traces))


def case_a_solve_in_a_snes_function_is_no_step():
    def fail():
        solve(make_ksp(unsymmetric(), "-ksp_type cg -pc_type none -ksp_max_it 4"))

    reason, monitor = newton(hermitian(), "-ksp_type gmres", inside=fail)
    assert reason > 0
    assert {tuple(problems(trace)) for trace in monitor.traces if trace.solver == "ksp.cg"} == {("not_hermitian",)}


def case_a_scipy_solve_in_a_shell_preconditioner_waits_for_the_ksp():
    class Inner:
        def apply(self, _, x, y):
            y.setArray(linalg.cg(unsymmetric(), whole(x), maxiter=4)[0][slice(*y.getOwnershipRange())])

    for limit, faulty in ((100, False), (1, True)):
        ksp = make_ksp(unsymmetric(), f"-ksp_type fgmres -pc_type python -ksp_max_it {limit}")
        ksp.getPC().setPythonContext(Inner())
        with kc.watch(petsc=True) as monitor:
            solve(ksp)
        assert {bool(problems(trace)) for trace in monitor.traces if trace.solver == "cg"} == {faulty}


def case_a_direct_solve_is_checked_by_one_product():
    direct = "-ksp_type preonly -pc_type redundant"
    _, trace = watch(partial(make_ksp, hermitian(), direct))
    assert (trace.outcome, problems(trace)) == ("finished", [])
    assert "confirmed" in trace.report()
    scales = np.linspace(1, 3, SIZE - 1)  # so that the last pivot is rounding error, and not zero
    difference = np.diff(np.eye(SIZE), axis=0)
    ksp, trace = watch(
        partial(make_ksp, difference.T @ (scales[:, None] * difference), f"{direct} -redundant_pc_factor_zeropivot 0")
    )
    assert problems(trace) == ["singular_system" if ksp.getConvergedReason() > 0 else "non_finite"]
    _, trace = watch(partial(make_ksp, neumann(), "-ksp_type preonly -pc_type jacobi"))
    assert not problems(trace)
    assert "Checks: true residual" in trace.report()


def case_a_tolerance_that_is_relative_to_the_first_residual():
    b = noise(3)
    exact = np.linalg.solve(hermitian(), b)

    def judged(options, guess):
        ksp = make_ksp(hermitian(), f"-ksp_type gmres -ksp_initial_guess_nonzero -ksp_rtol 1e-5 {options}")
        A = ksp.getOperators()[0]
        with kc.Monitor().attach(ksp) as monitor:
            ksp.solve(vector(A, b), vector(A, guess))
        assert (monitor.trace.outcome == "converged") == (ksp.getConvergedReason() > 0)
        return monitor.trace

    for pc in ("none", "jacobi"):
        assert "false_convergence" not in codes(
            judged(f"-pc_type {pc} -ksp_converged_use_initial_residual_norm", 1e4 * noise(4))
        )
        for option in ("use_initial_residual_norm", "use_min_initial_residual_norm"):
            trace = judged(f"-pc_type {pc} -ksp_converged_{option} -ksp_max_it 2", exact + 1e-7 * noise(4))
            assert option in finding(trace, "out_of_iterations").message


def case_an_early_end_is_put_in_terms_of_the_first_residual():
    b = noise(3)
    exact = np.linalg.solve(hermitian(), b)
    options = "-ksp_type gmres -pc_type none -ksp_initial_guess_nonzero -ksp_converged_use_initial_residual_norm"
    for distance, atol in ((1e-4, 1e-5), (1e4, 1e-3)):
        ksp = make_ksp(hermitian(), f"{options} -ksp_rtol 1e-12 -ksp_atol {atol}")
        A = ksp.getOperators()[0]
        with kc.Monitor().attach(ksp) as monitor:
            ksp.solve(vector(A, b), vector(A, exact + distance * noise(4)))
        assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ATOL
        assert np.isclose(tolerance(monitor.trace._record), ksp.getResidualNorm() / np.linalg.norm(b), atol=0)
        assert "false_convergence" not in codes(monitor.trace)


def case_cg_may_take_a_complex_symmetric_matrix():
    A = hermitian().real + (0.05j * np.diag(np.linspace(0, 1, SIZE)) if COMPLEX else 0)
    options = "-ksp_type cg -ksp_cg_type symmetric -pc_type jacobi"
    for limit in (2, 4):
        assert not problems(
            watch(partial(make_ksp, A, f"{options} -ksp_max_it {limit}"), np.ones(SIZE), verify=True)[1]
        )
    skewed = watch(partial(make_ksp, A + np.eye(SIZE, k=1), f"{options} -ksp_max_it 3"), np.ones(SIZE), verify=True)[1]
    assert problems(skewed) == ["not_hermitian"]


def case_b_need_not_be_hermitian_in_a_general_problem():
    B = mass() + 0.2 * np.eye(SIZE, k=2)
    spectrum = scipy.linalg.eigvals(unsymmetric(), B)
    for limit in ("", "-eps_max_it 1 -eps_ncv 4"):
        eps, trace = watch(
            partial(make_eps, unsymmetric(), f"-eps_gen_non_hermitian -eps_nev 2 {DIRECT} {limit}", B), verify=True
        )
        assert "not_hermitian" not in codes(trace)
        assert limit or (not problems(trace) and np.isclose(abs(values_of(eps)[0]), abs(spectrum).max()))
    for kind in ("gen_hermitian", "pos_gen_non_hermitian")[: 2 * (not COMPLEX)]:  # with complex scalars SLEPc raises
        trace = watch(partial(make_eps, hermitian(), f"-eps_{kind} -eps_nev 2 {DIRECT}", B), verify=True)[1]
        assert "not_hermitian" in codes(trace)


def case_a_threshold_says_which_values_are_wanted():
    spectrum = np.r_[np.linspace(1, 4, SIZE - 6), 6, 7, 8, 9, 10, 11]
    blind = np.where((spectrum == 7) | (spectrum == 9), 0.0, 1.0)
    for values, options in (
        (spectrum, "-eps_threshold_absolute 5"),
        (spectrum, "-eps_threshold_relative 0.5"),
        (20 - spectrum, "-eps_smallest_real -eps_threshold_absolute 15"),
        (1 / spectrum, f"-st_type sinvert -eps_target 0 {DIRECT} -eps_threshold_absolute 0.2"),
    ):
        make = partial(make_eps, np.diag(values), f"-eps_hermitian {options}")
        trace = watch(make, np.ones(SIZE), verify=True)[1]
        assert not problems(trace), options
        assert "no missed eigenvalue" in trace.report()
        eps, trace = watch(make, blind, verify=True)
        assert not np.isclose(values_of(eps), values[-3]).any()
        assert "threshold" in finding(trace, "missed_eigenvalue").message, options
    # With nev as well, whichever comes first ends the solve.
    make = partial(make_eps, np.diag(spectrum), "-eps_hermitian -eps_threshold_absolute 2 -eps_nev 2")
    assert not problems(watch(make, np.ones(SIZE), verify=True)[1])


def case_a_complex_target_on_a_hermitian_problem():
    target = "5+0.3i" if COMPLEX else "5"
    for st in ("-st_type shift -eps_ncv 50", "-eps_type lapack -st_type shift"):
        options = f"-eps_hermitian -eps_nev 3 -eps_target {target} -eps_target_magnitude {st}"
        eps, trace = watch(partial(make_eps, hermitian(), options), verify=True)
        nearest = np.sort(abs(np.linalg.eigvalsh(hermitian()) - 5))[:3]
        assert np.allclose(abs(values_of(eps)[:3] - 5), nearest), st
        assert not problems(trace), trace.findings


def case_a_transformation_that_works_in_place():
    for problem, B in (("hermitian", None), ("gen_hermitian", mass()), ("non_hermitian", None)):
        for st in ("sinvert", "cayley", "shift"):
            options = f"-eps_{problem} -eps_nev 3 -eps_target 1 -st_type {st} -st_matmode inplace {DIRECT}"
            for verify in ("auto", True):
                _, trace = watch(partial(make_eps, hermitian(), options, B), verify=verify)
                assert not problems(trace), (options, trace.findings)
                assert len(trace) > 10
                assert "confirmed" in trace.report(), (options, trace.report()[:400])


def case_an_absolute_tolerance_is_judged_as_one():
    def solved(scale, options):
        return watch(partial(make_eps, scale * laplacian(), f"-eps_hermitian -eps_nev 2 {options}"), verify=True)

    top = np.linalg.eigvalsh(laplacian())[-1]
    for scale, options in (
        (1e-4, "-eps_conv_abs -eps_tol 1e-8"),
        (1e9, "-eps_conv_abs -eps_tol 1"),
        (1e-9, "-eps_conv_norm"),
    ):
        eps, trace = solved(scale, options)
        assert np.isclose(values_of(eps)[0], scale * top, rtol=1e-5, atol=0)
        assert not problems(trace), trace.findings
    eps, trace = solved(1e-10, "-eps_conv_abs -eps_ncv 4")
    assert not np.isclose(values_of(eps)[0], 1e-10 * top, rtol=1e-2, atol=0)
    first = finding(trace, "false_convergence")
    assert "eps_conv_abs" in first.message
    follow(eps, first)
    eps.setTolerances(max_it=10_000)
    solve(eps)
    assert np.isclose(values_of(eps)[0], 1e-10 * top, rtol=1e-6, atol=0)
    assert "eps_conv_abs" in finding(solved(1e9, "-eps_conv_abs -eps_max_it 2")[1], "out_of_iterations").message


def case_a_stale_guess_for_a_tiny_right_hand_side_is_dropped():
    ksp, b = make_ksp(hermitian(), "-ksp_type cg -pc_type jacobi -ksp_initial_guess_nonzero"), 1e-12 * noise(1)
    A = ksp.getOperators()[0]
    x = vector(A, noise(2))
    with kc.Monitor().attach(ksp) as monitor:
        ksp.solve(vector(A, b), x)
    follow(ksp, monitor.trace.findings[0])
    ksp.solve(vector(A, b), x)
    assert np.linalg.norm(hermitian() @ whole(x) - b) < 1e-4 * np.linalg.norm(b)


def case_a_wild_preconditioner_is_dropped_and_no_option_is_broken_across_lines():
    A, b = np.eye(SIZE) + 3 * (np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)), noise(3)
    ksp, trace = watch(partial(make_ksp, A, "-ksp_type gmres -pc_type sor"), b)
    first, report = finding(trace, "false_convergence"), trace.report()
    plain = ast.literal_eval(re.search(r"\{.*\}", first.remedy)[0])
    assert {ksp.getOptionsPrefix() + name: value for name, value in plain.items()} == first.retry.options
    assert plain["pc_type"] == "none"
    assert all(f"-{name} {value}" in report for name, value in first.retry.options.items())
    follow(ksp, first)
    x = np.frombuffer(solve(ksp, b)[2], SCALAR)
    assert np.linalg.norm(A @ x - b) < 1e-4 * np.linalg.norm(b)


def case_the_factors_of_block_jacobi_take_the_prefix_sub():
    A = np.roll(np.eye(SIZE), 1, axis=0) + np.ones((SIZE, SIZE)) - np.eye(SIZE)  # the first pivot is 0
    ksp, trace = watch(partial(make_ksp, A, "-ksp_type gmres -pc_type bjacobi -sub_pc_factor_shift_type none"))
    assert f"-{ksp.getOptionsPrefix()}sub_pc_factor_shift_type nonzero" in finding(trace, "non_finite").remedy
