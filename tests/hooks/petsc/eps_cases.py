"""Krylov-Schur, Arnoldi and Lanczos: the numbers and the findings."""

from functools import partial

import numpy as np
import pytest
from problems import (
    SIZE,
    PETSc,
    Spy,
    arnoldi_cscs,
    assert_close,
    follow,
    hermitian,
    laplacian,
    make_eps,
    mass,
    noise,
    solve,
    unsymmetric,
    vector,
    watch,
    whole,
)
from support import codes, dense_csc, finding, precise_csc, problems, true_loss

import krylovcond as kc

WIDTH, TARGET = 7, 0.4
# A direct solver that every build of PETSc has, on any number of ranks.
DIRECT = "-st_ksp_type preonly -st_pc_type redundant"
TYPES = {"krylovschur": "", "arnoldi": "", "lanczos": "-eps_lanczos_reorthog local"}


def columns_of(eps):
    bv, columns = eps.getBV(), []
    for index in range(WIDTH + 1):
        column = bv.getColumn(index)
        columns.append(whole(column))
        bv.restoreColumn(index, column)
    return np.column_stack(columns)


def check(kind, A, B=None, inverted=False, extra="", **monitor_options):
    """Three cycles, each against the solver's own basis, and a serial run from the vectors that the restart left."""
    definite = np.array_equal(A, A.conj().T)
    problem = f"-eps_{'gen_' * (B is not None)}{'non_' * (not definite)}hermitian"
    options = (
        f"-eps_type {kind} {TYPES[kind]} {problem} -eps_nev 4 -eps_ncv {WIDTH} -eps_max_it 3 -eps_tol 1e-7 {extra}"
    )
    options += f" -st_type sinvert -eps_target {TARGET}" * inverted + f" {DIRECT}" * (inverted or B is not None)
    _, trace = watch(partial(make_eps, A, options, B), **monitor_options)

    M = np.eye(SIZE) if B is None else B
    operator = np.linalg.solve(A - TARGET * M, M) if inverted else np.linalg.solve(M, A)
    weighted = definite and B is not None
    starts = [(operator @ noise(3) if weighted else noise(3))[:, None]]

    def keep(eps, _, locked, *__):
        V = columns_of(eps)
        kept = eps.getDS().getDimensions()[0] if kind == "krylovschur" else locked
        starts.append(np.column_stack([V[:, :kept], V[:, WIDTH if kind == "lanczos" else kept]]))

    def keep_basis(eps, cycle, limit, locked, wanted):
        bases.append(columns_of(eps))
        return int(locked >= wanted) or -int(cycle >= limit)

    twin, bases = make_eps(A, options, B), []
    twin.setMonitor(keep)
    twin.setStoppingTest(keep_basis)
    solve(twin)
    cycles = [arnoldi_cscs(operator, V, WIDTH + 1 - V.shape[1], M if weighted else None) for V in starts[:3]]
    assert trace.cycle.tolist() == [index for index, cycle in enumerate(cycles) for _ in cycle]
    if kind != "arnoldi":  # it overwrites its basis before the stopping test
        root = np.linalg.cholesky(M).conj().T if weighted else np.eye(SIZE)
        on_own_basis = [
            dense_csc(root @ V[:, : j + 1], root @ operator @ V[:, j])
            for V, cycle in zip(bases, cycles, strict=True)
            for j in range(WIDTH - len(cycle), WIDTH)
        ]
        assert_close(trace.csc_theta, on_own_basis)
    short = kind == "lanczos" and "full" not in extra
    # After the short recurrence restarts, a second run can magnify rounding 1,000-fold a step.
    serial = np.concatenate(cycles[:1] if short else cycles)
    assert_close(trace.csc_theta[: len(serial)], serial)
    assert trace.solver == f"eps.{kind}"
    if not short:  # the short recurrence does lose orthogonality as values converge
        assert codes(trace) == ["out_of_iterations"]
        assert not trace.orthogonality_loss.max() > 1e-9
    return trace


def check_all_transformations(kind):
    for B in (None, mass()):
        for inverted in (False, True):
            # What local Lanczos does with a B once it has locked a vector is a case of its own.
            trace = check(kind, hermitian(), B, inverted, "-eps_tol 1e-17" * (kind == "lanczos" and B is not None))
            assert trace.method == ("arnoldi" if kind == "arnoldi" else "lanczos")


def case_krylov_schur_matches_a_serial_projection():
    check_all_transformations("krylovschur")


def case_arnoldi_matches_a_serial_projection():
    check_all_transformations("arnoldi")


def case_lanczos_matches_a_serial_projection():
    check_all_transformations("lanczos")


def case_unsymmetric_problems_match_a_serial_projection():
    assert check("krylovschur", unsymmetric(), orthogonality="exact").method == "arnoldi"
    check("krylovschur", unsymmetric(), mass(), inverted=True)
    assert np.isnan(check("arnoldi", unsymmetric(), orthogonality="off").orthogonality_loss).all()


def case_the_angles_are_the_same_without_the_loss():
    options = f"-eps_hermitian -eps_nev 3 -eps_ncv {WIDTH}"
    with_loss, without = (watch(partial(make_eps, separated(), options), orthogonality=o)[1] for o in ("auto", "off"))
    assert with_loss.cycle[-1] > 0
    assert with_loss.csc_theta.tolist() == without.csc_theta.tolist()
    assert with_loss.projected_matrix().tolist() == without.projected_matrix().tolist()


def case_other_orthogonalizations_match_a_serial_projection():
    check("krylovschur", hermitian(), extra="-bv_orthog_type mgs -bv_type vecs")
    check("krylovschur", hermitian(), mass(), extra="-bv_orthog_refine never", orthogonality="off")
    check("krylovschur", unsymmetric(), extra="-eps_harmonic -eps_target 12")
    for reorthogonalization in ("full", "partial", "selective"):
        check("lanczos", hermitian(), extra=f"-eps_lanczos_reorthog {reorthogonalization}")


def separated():
    return hermitian() + np.diag([80.0, 40, 20] + [0] * (SIZE - 3))


def case_healthy_solves_that_lock_values_are_silent():
    for kind, options in TYPES.items():
        options = f"-eps_type {kind} {options} -eps_hermitian -eps_nev 3 -eps_ncv {WIDTH}"
        eps, trace = watch(partial(make_eps, separated(), options))
        assert (trace.outcome, problems(trace)) == ("converged", [])
        assert trace.cycle[-1] + 1 == eps.getIterationNumber() > 1


def case_the_record_holds_the_projected_matrix_across_restarts():
    for A, problem in ((hermitian(), "hermitian"), (unsymmetric(), "non_hermitian")):
        eps, ritz = make_eps(A, f"-eps_{problem} -eps_nev 3 -eps_ncv {WIDTH} -eps_max_it 3"), []
        eps.setMonitor(lambda _, __, ___, values, ____, ritz=ritz: ritz.append(values))
        with kc.Monitor().attach(eps) as monitor:
            solve(eps)
        values = np.linalg.eigvals(monitor.trace.projected_matrix()[:-1])
        assert_close(np.sort(np.abs(values)), np.sort(np.abs(ritz[-1])), 1e-10)


def case_the_ritz_values_include_those_that_are_locked():
    for kind, problem in (("krylovschur", "hermitian"), ("krylovschur", "non_hermitian"), ("arnoldi", "non_hermitian")):
        eps, seen = make_eps(separated(), f"-eps_type {kind} -eps_{problem} -eps_nev 4 -eps_ncv {WIDTH}"), []
        eps.setMonitor(lambda _, __, converged, values, ___, seen=seen: seen.append((converged, values)))
        with kc.Monitor().attach(eps) as monitor:
            solve(eps)
        assert seen[-2][0] >= 3
        for cycle, (_, values) in enumerate(seen):
            assert_close(np.sort(np.abs(monitor.trace.ritz_values(cycle))), np.sort(np.abs(values)), 1e-8)
        assert_close(monitor.trace.ritz_values()[-4:], np.linalg.eigvalsh(separated())[-4:], 1e-7)


def case_a_deflation_space_is_part_of_the_basis():
    A, deflated = hermitian(), noise(8)

    def make():
        eps = make_eps(A, f"-eps_hermitian -eps_ncv {WIDTH} -eps_max_it 1")
        eps.setDeflationSpace(vector(eps.getOperators()[0], deflated))
        return eps

    assert_close(watch(make)[1].csc_theta, arnoldi_cscs(A, np.column_stack([deflated, noise(3)]), WIDTH))


def case_every_type_is_right_to_a_percent_at_1e12():
    A = hermitian() + 2e12 * np.eye(SIZE)
    for kind, options in (*TYPES.items(), ("arnoldi", "-bv_orthog_refine never")):
        with Spy(A) as spy:
            eps = make_eps(spy.shell, f"-eps_type {kind} {options} -eps_hermitian -eps_ncv 3 -eps_max_it 1")
            with kc.Monitor().attach(eps) as monitor:
                solve(eps)
        expected = [precise_csc(np.column_stack(spy.inputs[: j + 1]), spy.outputs[j]) for j in range(2)]
        assert min(expected) > 5e11
        assert_close(monitor.trace.csc_theta[:2], expected, 0.01)
        assert "small_angle" in problems(monitor.trace)
        assert "never" in options or "Take the shift out" in finding(monitor.trace, "small_angle").remedy


def case_one_pass_in_a_mass_matrix_is_measured_truly():
    B = mass()
    A, bases = hermitian() + 1e7 * B, []
    eps = make_eps(A, f"-eps_gen_hermitian -eps_ncv {WIDTH} -eps_max_it 1 -bv_orthog_refine never {DIRECT}", B)
    eps.setStoppingTest(lambda eps, *_: bases.append(columns_of(eps)) or True)
    with kc.Monitor(orthogonality="off").attach(eps) as monitor:
        solve(eps)
    root = np.linalg.cholesky(B).T
    expected = precise_csc(root @ bases[0][:, :2], root @ np.linalg.solve(B, A @ bases[0][:, 1]))
    assert_close(monitor.trace.csc_theta[1:2], [expected])


def case_local_lanczos_is_measured_truly_on_locked_vectors_of_any_length():
    A, B, locked = separated() + np.diag([900.0] + [0] * (SIZE - 1)), mass(), []
    options = f"-eps_type lanczos {TYPES['lanczos']} -eps_gen_hermitian -eps_nev 3 -eps_ncv {WIDTH} -eps_max_it 2"
    with Spy(A) as spy:
        eps = make_eps(spy.shell, f"{options} -eps_tol 1e-3 {DIRECT}", B)
        eps.setMonitor(lambda eps, _, count, *__: locked.append((columns_of(eps)[:, :count], len(spy.inputs))))
        with kc.Monitor().attach(eps) as monitor:
            solve(eps)
    (vectors, first), root = locked[0], np.linalg.cholesky(B).T
    assert vectors.size
    expected = [
        dense_csc(
            np.column_stack([vectors, *spy.inputs[max(first, j - 1) : j + 1]]), np.linalg.solve(B, spy.outputs[j]), root
        )
        for j in range(first, first + 3)
    ]
    assert_close(monitor.trace.csc_theta[WIDTH : WIDTH + 3], expected)
    assert "orthogonality_lost" in problems(monitor.trace)


def case_local_lanczos_loses_orthogonality_and_the_remedy_cures_it():
    options = "-eps_type lanczos -eps_lanczos_reorthog local -eps_hermitian -eps_ncv 24 -eps_max_it 1"
    with Spy(separated()) as spy:
        eps = make_eps(spy.shell, options)
        with kc.Monitor(orthogonality="exact").attach(eps) as monitor:
            solve(eps)
    basis, trace = np.column_stack(spy.inputs), monitor.trace
    expected = np.array([true_loss(basis[:, :j], basis[:, j]) for j in range(1, 24)])
    assert len(spy.inputs) > len(trace.csc_theta) == 24  # the products that check converged vectors are no steps
    assert_close(trace.orthogonality_loss[:23][expected > 1e-9], expected[expected > 1e-9], 1e-5)
    assert {"orthogonality_lost", "ghost_eigenvalues"} <= set(codes(trace))

    eps, trace = watch(partial(make_eps, separated(), options))
    lost = finding(trace, "orthogonality_lost")
    assert "converged Ritz value" in lost.message
    follow(eps, next(each for each in trace.findings if each.retry))
    with kc.Monitor().attach(eps) as monitor:
        solve(eps)
    assert monitor.trace.findings == []


def case_an_invariant_start_is_a_breakdown():
    _, trace = watch(partial(make_eps, np.diag(np.arange(1.0, SIZE + 1)), "-eps_hermitian"), np.eye(SIZE)[5])
    assert trace.csc_theta.tolist() == [np.inf]
    assert codes(trace) == ["breakdown"]
    _, trace = watch(
        partial(make_eps, np.diag(np.arange(1.0, SIZE + 1)), "-eps_hermitian"), np.eye(SIZE)[5], verify=True
    )
    assert "setInitialSpace" in finding(trace, "missed_eigenvalue").remedy


def case_a_basis_that_fills_the_space_is_no_fault():
    _, trace = watch(partial(make_eps, laplacian(6), "-eps_hermitian -eps_nev 2"))
    assert (trace.csc_theta[-1], len(trace.csc_theta), problems(trace)) == (np.inf, 6, [])


def wrong_pair(eps):
    """With complex scalars, a shift this close spoils the pair itself, as SLEPc's own residual shows."""
    return ["false_convergence"] * (eps.computeError(0, eps.ErrorType.ABSOLUTE) > 2e-6)


def case_a_shift_on_an_eigenvalue_is_no_fault():
    target = np.linalg.eigvalsh(hermitian())[20] + 1e-13
    options = f"-eps_hermitian -st_type sinvert -eps_target {target:.17g} -eps_ncv {WIDTH} {DIRECT}"
    eps, trace = watch(partial(make_eps, hermitian(), options))
    assert problems(trace) == wrong_pair(eps)
    assert "eps_target" in finding(trace, "small_angle").remedy


def case_a_shift_on_a_multiple_eigenvalue_is_not_taken_for_asymmetry():
    q = np.linalg.qr(noise(9, 20, 20))[0]
    A = q @ np.diag(np.append([2e-13] * 3, np.linspace(1, 2, 17))) @ q.conj().T
    options = f"-eps_hermitian -st_type sinvert -eps_target 0 -eps_ncv {WIDTH} -eps_max_it 1 {DIRECT}"
    eps, trace = watch(partial(make_eps, (A + A.conj().T) / 2, options))
    assert trace.csc_theta.max() > 1e3
    assert problems(trace) == wrong_pair(eps)


def case_a_matrix_that_is_not_hermitian_is_reported():
    for kind, options in (*TYPES.items(), ("krylovschur", f"-st_type sinvert -eps_target {TARGET} {DIRECT}")):
        options = f"-eps_type {kind} {options} -eps_hermitian -eps_ncv {WIDTH} -eps_max_it 1"
        first = watch(partial(make_eps, unsymmetric(), options))[1].findings[0]
        assert (first.code, first.severity, first.step) in (("not_hermitian", "error", step) for step in (1, 2))
        assert "eps_non_hermitian" in first.remedy


def case_slepcs_own_errors_pass_through_and_are_explained():
    poisoned = hermitian()
    poisoned[3, 3] = np.nan
    for code, eps in (
        ("non_finite", make_eps(poisoned, "-eps_hermitian")),
        ("not_positive_definite", make_eps(hermitian(), f"-eps_gen_hermitian {DIRECT}", -mass())),
    ):
        eps.incRef()  # SLEPc cannot destroy an EPS after such an error
        monitor = kc.Monitor()
        # Some builds of slepc4py wrap the error, with or without a monitor.
        with pytest.raises((PETSc.Error, SystemError)), monitor.attach(eps):
            solve(eps)
        assert (monitor.trace.outcome, codes(monitor.trace)) == ("raised", [code])


def case_other_solvers_run_untouched_with_a_note():
    for words, options in {
        "subspace": "-eps_type subspace",
        "lapack": "-eps_type lapack",
        "power": "-eps_type power -eps_max_it 1",
        "delayed": "-eps_type arnoldi -eps_arnoldi_delayed",
        "two-sided": "-eps_two_sided",
    }.items():
        _, trace = watch(partial(make_eps, np.triu(separated(), -1), f"{options} -eps_tol 1e-2 -eps_ncv {WIDTH}"))
        assert (problems(trace), "out_of_iterations" in codes(trace)) == ([], words == "power")
        assert words in finding(trace, "not_monitored").message
