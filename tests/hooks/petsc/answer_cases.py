"""Checks of the answer, causes of failure, and each remedy applied as written against a dense reference."""

from functools import partial

import numpy as np
import scipy.linalg
from control_cases import failing
from eps_cases import DIRECT, separated
from ksp_cases import graded
from long_cases import LENGTH, banded
from problems import (
    SIZE,
    WORLD,
    PETSc,
    Spy,
    assert_shared,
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
from scipy import sparse
from support import codes, finding, problems

import krylovcond as kc
from krylovcond.recording.checks.allowance import Allowance
from krylovcond.records import Fact
from krylovcond.verification.missed import Search
from krylovcond.verification.vectors import Vectors

LANCZOS = "lanczos -eps_lanczos_reorthog local"


def seen(trace, sign):
    return trace._record.seen(sign)


def neumann():
    A = laplacian()
    A[0, 0] = A[-1, -1] = 1
    return A


def cured_system(A, options, code, b=None, P=None, **monitor_options):
    """The solve gets this finding first, and its remedy gives a silent solve that meets the tolerance."""

    def make():
        ksp = make_ksp(A, f"-ksp_rtol 1e-8 {options}")
        if P is not None:
            ksp.setOperators(matrix(A), matrix(P))
        return ksp

    b = noise(3, len(A)) if b is None else b
    ksp, trace = watch(make, b, **monitor_options)
    first = next(each for each in trace.findings if each.code != "not_monitored")
    assert first.code == code, trace.findings
    if code == "non_finite":  # a PC remembers that it failed
        prefix, ksp = ksp.getOptionsPrefix(), make()
        ksp.setOptionsPrefix(prefix)
    follow(ksp, first)
    with kc.Monitor(verify=True).attach(ksp) as monitor:
        solve(ksp, b)
    assert (monitor.trace.outcome, problems(monitor.trace)) == ("converged", []), monitor.findings
    span = scipy.linalg.orth(A)
    assert np.linalg.norm(span.conj().T @ (A @ whole(ksp.getSolution()) - b)) < 30 * ksp.rtol * np.linalg.norm(b)
    return first


def case_a_solve_that_runs_out_of_iterations_is_cured():
    for kind in ("cg", "gmres", "bcgs", "minres"):
        first = cured_system(hermitian(), f"-ksp_type {kind} -pc_type jacobi -ksp_max_it 4", "out_of_iterations")
        assert (first.severity, first.retry.solver) == ("info", kind)


def case_the_forecast_is_near_the_steps_that_were_still_needed():
    for kind in ("cg", "gmres", "bcgs"):
        options = f"-ksp_type {kind} -pc_type none -ksp_rtol 1e-12"
        needed = solve(make_ksp(hermitian(), options))[0]
        trace = watch(partial(make_ksp, hermitian(), f"{options} -ksp_max_it {needed // 2}"))[1]
        more = int(finding(trace, "out_of_iterations").message.split("needs about ")[1].split()[0])
        assert needed / 4 < more < needed


def case_a_stalled_or_broken_solve_is_cured():
    cyclic, first = np.roll(np.eye(SIZE), 1, axis=0), np.eye(SIZE)[0]
    cured_system(cyclic, "-ksp_type gmres -pc_type none -ksp_gmres_restart 3 -ksp_max_it 9", "stagnation", first)
    cured_system(cyclic, "-ksp_type bicg -pc_type none", "non_finite", first)
    cured_system(hermitian(), "-ksp_type richardson -pc_type none", "breakdown")
    cured_system(
        hermitian() - np.diag(hermitian().diagonal() * first), "-pc_type redundant -redundant_pc_type ilu", "non_finite"
    )


def case_a_broken_assumption_of_cg_is_cured():
    indefinite = hermitian() - 3 * np.eye(SIZE)
    assert cured_system(indefinite, "-ksp_type cg -pc_type none", "not_positive_definite").retry.solver == "minres"
    cured_system(indefinite, "-ksp_type cg -pc_type sor", "not_positive_definite")
    cured_system(unsymmetric(), "-ksp_type cg -pc_type jacobi -ksp_norm_type natural -ksp_max_it 20", "not_hermitian")
    cured_system(unsymmetric(), "-ksp_type minres -pc_type none -ksp_max_it 100", "not_hermitian")


def case_a_singular_system_is_named_and_solved_by_least_squares():
    for kind in ("cg", "gmres", "minres", "bcgs"):
        options = f"-ksp_type {kind} -pc_type none -ksp_max_it 300"
        first = cured_system(neumann(), options, "singular_system", noise(3) + 1)
        assert first.severity == "error"
        assert problems(watch(partial(make_ksp, neumann(), f"{options}0"), noise(3) - noise(3).mean())[1]) == []


def case_bad_scaling_is_measured_over_all_ranks():
    A = banded(sparse.diags_array(np.logspace(0, 8, LENGTH)))
    trace = watch(partial(make_ksp, A, "-ksp_type cg -pc_type none -ksp_max_it 12"), verify=True)[1]
    assert 3e7 < seen(trace, Fact.SCALING) < 1e9


def case_a_declared_null_space_is_taken_out_of_b():
    def make():
        singular, constants = matrix(neumann()), PETSc.NullSpace().create(constant=True, comm=WORLD)
        singular.setNullSpace(constants), singular.setTransposeNullSpace(constants)
        return make_ksp(singular, "-ksp_type cg -pc_type jacobi -ksp_rtol 1e-9")

    trace = watch(make, noise(3) + 1)[1]
    assert (problems(trace), seen(trace, Fact.TRUE_RESIDUAL) < 1e-7) == ([], True)


def case_a_preconditioner_that_multiplies_by_the_matrix_is_named():
    cured_system(laplacian(), "-ksp_type cg -pc_type mat -ksp_max_it 70", "bad_preconditioner")


def case_a_tolerance_below_rounding_is_named():
    first = cured_system(graded(), "-ksp_type cg -pc_type none -ksp_rtol 1e-15", "false_convergence")
    assert [name.partition("_")[2] for name in first.retry.options] == ["ksp_rtol"]


def case_a_preconditioned_norm_that_hides_the_residual_is_cured():
    lopsided = np.diag([1e-9] + [1.0] * (SIZE - 1))
    for kind in ("cg", "gmres", "bcgs"):
        first = cured_system(hermitian(), f"-ksp_type {kind} -pc_type jacobi", "false_convergence", P=lopsided)
        assert first.severity == "warning"


def case_a_small_error_with_a_larger_residual_is_no_fault():
    A = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(LENGTH, LENGTH))
    ksp = make_ksp(banded(A), "-ksp_type cg -pc_type gamg -ksp_rtol 1e-9")
    with kc.Monitor().attach(ksp) as monitor:
        solve(ksp, np.ones(LENGTH))
    x, index = whole(ksp.getSolution()), np.arange(1, LENGTH + 1)
    exact, residual = index * (LENGTH + 1 - index) / 2, np.linalg.norm(A @ x - 1) / LENGTH**0.5
    assert np.linalg.norm(x - exact) < 1e-7 * np.linalg.norm(exact)
    assert residual > 1e-7
    assert np.isclose(seen(monitor.trace, Fact.TRUE_RESIDUAL), residual, rtol=0.1)
    assert problems(monitor.trace) == []


def case_an_early_end_that_was_asked_for_is_no_fault_unless_it_leaves_no_answer():
    for options in ("-ksp_atol 1e-1", "-ksp_atol 1e-1 -ksp_initial_guess_nonzero", "-ksp_atol 1e3"):
        for kind in ("cg -pc_type jacobi", "gmres -pc_type none", "bcgs -pc_type jacobi"):
            trace = watch(partial(make_ksp, hermitian(), f"-ksp_type {kind} -ksp_rtol 1e-12 {options}"))[1]
            returns_zero = options.endswith("1e3")  # that atol is above ||b||
            assert (trace.outcome, problems(trace)) == ("converged", ["inaccurate_solution"] * returns_zero), options


def case_the_residual_of_a_transposed_solve_is_that_of_the_transpose():
    for options in ("gmres", "bcgs", "gmres -ksp_use_explicittranspose", "bicg"):
        ksp, trace = watch(partial(make_ksp, unsymmetric(), f"-pc_type jacobi -ksp_type {options}"), transposed=True)
        expected = np.linalg.norm(unsymmetric().T @ whole(ksp.getSolution()) - noise(3)) / np.linalg.norm(noise(3))
        assert np.isclose(seen(trace, Fact.TRUE_RESIDUAL), expected, rtol=1e-6)
        assert problems(trace) == []


def case_only_verify_true_applies_a_shell_and_false_applies_nothing():
    event = PETSc.Log.Event("MatMult")
    PETSc.Log.begin()
    for make in (lambda A: make_ksp(A, "-ksp_type cg -pc_type none"), lambda A: make_eps(A, "-eps_hermitian")):
        calls, counts = {}, {}
        for verify in (None, False, "auto", True):
            with Spy(separated()) as spy:
                for A in (spy.shell, spy.real):
                    solver, before = make(A), event.getPerfInfo()["count"]
                    with kc.Monitor(verify=bool(verify) and verify).attach(solver if verify is not None else make(A)):
                        solve(solver)
                calls[verify], counts[verify] = len(spy.inputs), event.getPerfInfo()["count"] - before
        assert calls[None] == calls[False] == calls["auto"] < calls[True]
        assert counts[None] == counts[False] < counts["auto"]


class Shell:
    def __init__(self, after):
        self.real, self.after, self.calls = matrix(hermitian()), after, 0
        self.generator = np.random.default_rng(WORLD.rank)
        self.shell = PETSc.Mat().createPython(self.real.getSizes(), self, comm=WORLD).setUp()

    def mult(self, _, x, y):
        self.calls += 1
        self.real.mult(x, y)
        self.after(self, y)


def case_an_operator_that_draws_random_numbers_is_named_and_keeps_its_state():
    def jitter(shell, y):
        y.array[:] *= 1 + 0.1 * shell.generator.random(y.getLocalSize())

    draws = []
    for verify in (False, True):
        shell = Shell(jitter)
        with kc.Monitor(verify=verify).attach(ksp := make_ksp(shell.shell, "-pc_type none -ksp_max_it 9")) as monitor:
            solve(ksp)
        draws.append(shell.generator.random())
        shell.shell.setPythonContext(None)
    assert (draws[0], problems(monitor.trace)) == (draws[1], ["inconsistent_operator"])
    assert_shared(monitor.trace)


def case_an_exception_from_the_operator_in_a_check_becomes_a_note():
    def tire(shell, _):
        if shell.calls > 3 and WORLD.rank == 0:
            raise ZeroDivisionError

    shell = Shell(tire)
    with kc.Monitor(verify=True).attach(ksp := make_ksp(shell.shell, "-pc_type none -ksp_max_it 3")) as monitor:
        solve(ksp)
    shell.shell.setPythonContext(None)
    assert (problems(monitor.trace), "cut short" in finding(monitor.trace, "not_monitored").message) == ([], True)
    assert_shared(monitor.trace)


def case_a_check_that_fails_on_one_rank_leaves_no_other_waiting():
    for solver, fault in (
        (make_ksp(hermitian(), "-ksp_type cg"), (Vectors, "norm", 1)),
        (make_eps(separated(), "-eps_hermitian"), (Search, "_outside", 5)),
    ):
        with failing(*fault), kc.Monitor(verify=True).attach(solver) as monitor:
            solve(solver)
        assert (monitor.trace.outcome, problems(monitor.trace)) == ("converged", ["not_monitored"])
        assert_shared(monitor.trace)


def wanted(eps, count, key):
    return np.sort(key(np.array([eps.getEigenvalue(index) for index in range(count)])))


def cured_spectrum(A, options, code, key, count, B=None, start=None):
    """``key`` is least for the most wanted value. The remedy goes to a new solver with the same options."""
    make = partial(make_eps, A, f"-eps_nev {count} {options}", B)
    expected = np.sort(key(scipy.linalg.eigvals(A, B)))[:count]
    eps, trace = watch(make, start, verify=True)
    first = trace.findings[0]
    assert first.code == code, trace.findings
    assert eps.getConverged() < count or np.abs(wanted(eps, count, key) - expected).max() > 1e-5
    again = make()
    again.setOptionsPrefix(eps.getOptionsPrefix())
    follow(again, first)
    with kc.Monitor(verify=True).attach(again) as monitor:
        solve(again, start)
    assert (monitor.trace.outcome, problems(monitor.trace)) == ("converged", []), monitor.findings
    assert np.abs(wanted(again, count, key) - expected).max() < 1e-6
    return first


def highest(values):
    return -values.real


def case_missed_copies_are_found_and_cured():
    A = np.diag(np.append(np.linspace(0.1, 0.8, SIZE - 4), [1.0] * 4))
    for options, B, key in (
        ("-eps_hermitian", None, highest),
        ("-eps_non_hermitian", None, highest),
        ("-eps_hermitian -eps_largest_real", None, highest),
        (f"-eps_gen_hermitian {DIRECT}", np.diag(np.linspace(1, 2, SIZE)), highest),
        (f"-eps_hermitian -st_type sinvert -eps_target 3 {DIRECT}", None, lambda values: abs(values - 3)),
    ):
        cured_spectrum(A if B is None else A @ B, f"{options} -eps_tol 1e-7", "missed_eigenvalue", key, 4, B)


def case_a_symmetric_start_misses_a_value():
    path = 2 * np.eye(SIZE) - laplacian()
    first = cured_spectrum(path, "-eps_hermitian -eps_largest_real", "missed_eigenvalue", highest, 2, start=path.sum(0))
    assert "setInitialSpace" in first.remedy


def case_an_eigensolver_that_gives_up_is_cured():
    limited = "-eps_hermitian -eps_ncv 5 -eps_max_it 3"
    first = cured_spectrum(laplacian(), limited, "out_of_iterations", highest, 3)
    assert "0 of 3 pairs" in first.message
    for A in (laplacian(), neumann()):
        first = cured_spectrum(A, f"{limited} -eps_smallest_magnitude", "out_of_iterations", abs, 3)
        assert "st_type sinvert" in first.remedy
    cured_spectrum(separated(), "-eps_hermitian -eps_type subspace -eps_max_it 1", "out_of_iterations", highest, 3)


def case_a_broken_assumption_of_an_eigensolver_is_cured():
    skewed = separated() + np.diag(np.full(SIZE - 1, 3.0), 1)
    cured_spectrum(skewed, "-eps_hermitian", "not_hermitian", highest, 2)
    cured_spectrum(skewed, f"-eps_hermitian -eps_type {LANCZOS} -eps_max_it 5", "not_hermitian", highest, 2)


def case_an_inexact_inverse_is_caught_and_cured():
    options = "-eps_non_hermitian -st_type sinvert -eps_target 0 -st_ksp_type gmres -st_pc_type none -st_ksp_rtol 1e-2"
    cured_spectrum(separated(), f"{options} -st_ksp_gmres_restart 60", "false_convergence", abs, 2)


def case_a_target_on_an_eigenvalue_spoils_the_other_pairs_and_is_moved():
    A = np.triu(separated(), -1)
    target = float(np.sort(np.linalg.eigvals(A).real)[-2]) + 1e-13
    eps, trace = watch(partial(make_eps, A, f"-eps_nev 3 -st_type sinvert -eps_target {target!r} {DIRECT}"))
    assert max(eps.computeError(index) for index in range(3)) > 1e-5
    follow(eps, finding(trace, "false_convergence"))
    solve(eps)
    assert max(eps.computeError(index) for index in range(3)) < 1e-7


def case_a_sensitive_eigenvalue_is_reported_by_default():
    A = np.diag(np.full(149, 0.9), -1) + np.diag(np.full(149, 0.096), 1)
    eps, trace = watch(partial(make_eps, A, "-eps_nev 10 -eps_ncv 30 -eps_largest_real -eps_tol 1e-13"))
    assert eps.getEigenvalue(0).real > 2 * (0.9 * 0.096) ** 0.5 + 0.05
    assert problems(trace) == ["sensitive_eigenvalue"]


def case_right_eigenpairs_are_checked_and_get_no_warning():
    inverted, singular = f"-st_type sinvert -eps_target 0.4 {DIRECT}", np.diag(np.arange(SIZE) % 5 > 0) * 1.0
    rotating = separated() + 30 * (np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)) * (np.arange(SIZE) < 4)
    for A, B, options in (
        *((separated(), None, f"-eps_hermitian -eps_type {kind}") for kind in (LANCZOS, "subspace", "lapack")),
        *(
            (hermitian(), mass(), f"-eps_gen_hermitian -eps_smallest_real -eps_type {kind}")
            for kind in ("lobpcg", "gd")
        ),
        (separated(), None, "-eps_hermitian -st_shift 3"),
        (separated(), None, "-eps_hermitian -eps_target 30"),
        (separated(), mass(), f"-eps_gen_hermitian {DIRECT}"),
        (hermitian(), mass(), f"-eps_gen_hermitian {inverted}"),
        (hermitian(), singular, f"-eps_gen_hermitian {inverted}"),
        (rotating, None, "-eps_non_hermitian"),
        (rotating, mass(), f"-eps_gen_non_hermitian {inverted}"),
    ):
        for verify in ("auto", True)[WORLD.size > 2 :]:  # ranks that outnumber the cores are slow
            trace = watch(partial(make_eps, A, f"-eps_nev 3 {options}", B), verify=verify)[1]
            assert (trace.outcome, problems(trace)) == ("converged", []), (options, trace.findings)
            assert seen(trace, Fact.PAIR_RESIDUAL) < 1e-7, options
            assert (seen(trace, Fact.SEARCH_STEPS) > 0) == (verify is True), options


def case_values_outside_a_deflation_space_or_a_region_are_not_missed():
    def deflated(by):
        eps = make_eps(separated(), "-eps_hermitian -eps_nev 2")
        eps.setDeflationSpace(vector(eps.getOperators()[0], by))
        return eps

    top = np.linalg.eigh(separated())[1][:, -1]
    assert seen(trace := watch(partial(deflated, top), verify=True)[1], Fact.SEARCH_STEPS) > 0
    assert problems(trace) == problems(watch(partial(deflated, noise(8)), verify=True)[1]) == []

    def bounded():
        eps = make_eps(separated(), "-eps_hermitian -rg_type interval")
        eps.getRG().setIntervalEndpoints(15, 60, 0, 0)
        return eps

    def selective():
        eps = make_eps(separated(), "-eps_hermitian")
        eps.setArbitrarySelection(lambda value, *_: 1 / (0.1 + abs(value - 42)))
        return eps

    for make in (bounded, selective):
        eps, trace = watch(make, verify=True)
        assert (round(eps.getEigenvalue(0).real), problems(trace)) == (42, [])


def case_the_checks_leave_the_invariant_subspace_to_be_had():
    found = []
    for verify in (False, True):
        with kc.Monitor(verify=verify).attach(eps := make_eps(np.triu(separated(), -1), "-eps_nev 3")) as monitor:
            eps.solve()
        found.append([whole(column).tobytes() for column in eps.getInvariantSubspace()])
    assert found[0] == found[1] != []
    assert (codes(monitor.trace), seen(monitor.trace, Fact.PAIRS_CHECKED)) == ([], 3)


def case_error_checks_take_each_ranks_rows():
    A, b = hermitian(), noise(3)
    mine = np.array_split(np.arange(SIZE), WORLD.size)[WORLD.rank]
    x, (values, vectors), monitor = np.linalg.solve(A, b), np.linalg.eigh(A), kc.Monitor(comm=WORLD)

    def product(rows):
        return A[mine] @ np.concatenate(WORLD.allgather(rows))

    assert np.isclose(monitor.check_solution(product, b[mine], x[mine] / 2).error_estimate, 0.5, rtol=0.05)
    for chosen, expected in (([-1, -2], []), ([-1, -3], ["missed_eigenvalue"])):
        assert problems(monitor.check_eigenpairs(product, values[chosen], vectors[mine][:, chosen])) == expected


def case_a_job_finds_an_error_though_its_ranks_have_different_allowances():
    eps, monitor = (
        make_eps(np.diag(np.r_[np.linspace(0, 0.5, SIZE - 3), 1, 1, 1]), "-eps_hermitian -eps_nev 3"),
        kc.Monitor(),
    )
    allowance = monitor._observer.allowance = Allowance()
    allowance.charge(allowance.offer(None, first_only=False) * (WORLD.rank > 0))
    eps.setTolerances(1e-4)
    with monitor.attach(eps):
        eps.solve()
    assert (eps.getEigenvalue(2).real < 0.9, problems(monitor.trace)) == (True, ["missed_eigenvalue"])


def case_a_penalty_hides_the_error_from_the_residual():
    A = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
    A[-1, -1] = 1e9
    b = np.r_[np.zeros(SIZE - 1), 1e9]
    _, trace = watch(partial(make_ksp, A, "-ksp_type cg -pc_type none"), b)
    assert problems(trace) == ["inaccurate_solution"]
    assert trace.error_estimate > 0.8
    assert f"in 1 of the {SIZE} rows (row {SIZE - 1}," in trace.findings[0].message
