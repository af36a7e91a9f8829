"""cg, gmres and fgmres: the numbers and the findings."""

from contextlib import nullcontext
from functools import partial

import numpy as np
from problems import (
    SIZE,
    WORLD,
    PETSc,
    Spy,
    arnoldi_cscs,
    assert_close,
    dense_preconditioner,
    follow,
    hermitian,
    laplacian,
    make_ksp,
    matrix,
    noise,
    solve,
    unsymmetric,
    vector,
    watch,
    whole,
)
from support import codes, finding, precise_csc, problems, svd_estimate, true_loss

import krylovcond as kc


def check_gmres(options, left):
    A, b = unsymmetric(), noise(3)
    options += " -ksp_gmres_restart 4 -ksp_rtol 1e-7"
    ksp, trace = watch(partial(make_ksp, A, options))
    M = dense_preconditioner(ksp)
    operator, residual, expected, residuals = M @ A if left else A @ M, M @ b if left else b, [], []
    while len(expected) < ksp.its:
        expected += list(arnoldi_cscs(operator, residual, 4))
        powers = np.column_stack([np.linalg.matrix_power(operator, k) @ residual for k in range(1, 5)])
        for width in range(1, 5):
            q = np.linalg.qr(powers[:, :width])[0]
            residuals.append(np.linalg.norm(residual - q @ (q.conj().T @ residual)))
        residual = residual - q @ (q.conj().T @ residual)
    assert (trace.method, trace.outcome, trace.findings) == ("arnoldi", "converged", [])
    assert trace.cycle.tolist() == [step // 4 for step in range(ksp.its)]
    assert ksp.its > 4
    assert_close(trace.csc_theta, expected[: ksp.its])
    assert_close(trace.residual, residuals[: ksp.its])
    assert trace.orthogonality_loss.max() < 1e-9


def case_left_gmres_matches_a_serial_projection():
    check_gmres("-ksp_type gmres -pc_type sor", left=True)


def case_right_gmres_matches_a_serial_projection():
    check_gmres("-ksp_type gmres -ksp_pc_side right -pc_type jacobi -ksp_gmres_modifiedgramschmidt", left=False)


def case_fgmres_matches_a_serial_projection():
    check_gmres("-ksp_type fgmres -pc_type bjacobi", left=False)


def check_cg(options, **monitor_options):
    A, b = hermitian(), noise(3)
    ksp, trace = watch(partial(make_ksp, A, f"-ksp_type cg -ksp_rtol 1e-8 -ksp_max_it 30 {options}"), **monitor_options)
    M = dense_preconditioner(ksp)
    known = ksp.its - ("unpreconditioned" in options and "none" not in options)
    assert (trace.solver, trace.method, trace.findings, len(trace.csc_theta)) == ("ksp.cg", "lanczos", [], ksp.its)
    assert_close(trace.csc_theta[:known], arnoldi_cscs(A @ M, b, known, inner=M))
    assert np.isnan(trace.csc_theta[known:]).all()
    assert_close(trace.residual[-1:], [ksp.getResidualNorm()])
    return trace


def case_cg_matches_a_serial_projection_in_every_norm():
    check_cg("-pc_type jacobi")
    check_cg("-pc_type bjacobi -sub_pc_type ilu -ksp_norm_type natural", orthogonality="exact")
    check_cg("-pc_type sor -ksp_norm_type unpreconditioned")
    trace = check_cg("-pc_type none -ksp_norm_type unpreconditioned", orthogonality="off")
    assert np.isnan(trace.orthogonality_loss).all()


def case_the_products_and_solves_inside_multigrid_are_not_steps():
    A = laplacian() + 0.01 * np.eye(SIZE)
    for kind in ("cg", "gmres"):
        options = f"-ksp_type {kind} -pc_type gamg -pc_gamg_coarse_eq_limit 10 -ksp_max_it 3 -ksp_rtol 1e-14"
        ksp = make_ksp(A, options)
        with kc.Monitor().attach(ksp) as monitor:
            result = solve(ksp)
        assert solve(ksp) == result
        M, (trace,) = dense_preconditioner(ksp), monitor.traces
        expected = arnoldi_cscs(A @ M, noise(3), 3, M) if kind == "cg" else arnoldi_cscs(M @ A, M @ noise(3), 3)
        assert_close(trace.csc_theta, expected)


def case_nested_matrices_and_vectors_work_with_fieldsplit():
    def solve_nested(attach):
        ksp = make_ksp(nest, "-ksp_type gmres -pc_type fieldsplit -pc_fieldsplit_type additive -ksp_max_it 3")
        b = PETSc.Vec().createNest([vector(blocks[0][0], noise(seed, half)) for seed in (3, 4)], comm=WORLD)
        x = b.duplicate()
        with attach(ksp):
            ksp.solve(b, x)
        return [whole(part).tobytes() for part in x.getNestSubVecs()]

    half, monitor = SIZE // 2, kc.Monitor()
    diagonal, coupling = np.diag(np.linspace(2, 3, half)), 0.4 * laplacian(half)
    blocks = [[matrix(diagonal), matrix(coupling)], [matrix(-coupling), matrix(diagonal)]]
    nest = PETSc.Mat().createNest(blocks, comm=WORLD)
    assert solve_nested(monitor.attach) == solve_nested(nullcontext)
    M = np.diag(np.tile(1 / diagonal.diagonal(), 2))
    A, b = np.block([[diagonal, coupling], [-coupling, diagonal]]), np.append(noise(3, half), noise(4, half))
    assert_close(monitor.trace.csc_theta, arnoldi_cscs(M @ A, M @ b, 3))


def case_a_preconditioner_that_iterates_leaves_fgmres_silent():
    options = "-ksp_type fgmres -pc_type ksp -ksp_ksp_type gmres -ksp_ksp_max_it 2 -ksp_pc_type jacobi"
    ksp, trace = watch(partial(make_ksp, unsymmetric(), options))
    assert (len(trace.csc_theta), trace.findings) == (ksp.its, [])


def case_a_transposed_solve_is_measured_on_the_transpose():
    A = unsymmetric()
    _, trace = watch(partial(make_ksp, A, "-ksp_type gmres -pc_type none -ksp_max_it 5"), transposed=True)
    assert_close(trace.csc_theta, arnoldi_cscs(A.T, noise(3), 5))
    assert watch(partial(make_ksp, A, "-ksp_type gmres -pc_type none"), transposed=True)[1].findings == []
    A = hermitian()
    _, trace = watch(partial(make_ksp, A, "-ksp_type cg -pc_type none -ksp_max_it 5"), transposed=True)
    assert_close(trace.csc_theta, arnoldi_cscs(A.T, noise(3), 5))


def case_a_null_space_is_part_of_the_operator():
    A = laplacian()
    A[0, 0] = A[-1, -1] = 1
    b, centre = noise(3) - noise(3).mean(), np.eye(SIZE) - 1 / SIZE

    def make():
        singular = matrix(A)
        singular.setNullSpace(PETSc.NullSpace().create(constant=True, comm=WORLD))
        return make_ksp(singular, "-ksp_type gmres -pc_type jacobi -ksp_max_it 6")

    M = centre / A.diagonal()
    assert_close(watch(make, b)[1].csc_theta, arnoldi_cscs(M @ A, M @ b, 6))


def case_a_rank_may_hold_no_rows():
    A = hermitian() + 1e7 * np.eye(SIZE)
    empty = matrix(A, rows=SIZE if WORLD.rank == WORLD.size - 1 else 0)
    for kind in ("cg", "gmres"):
        _, trace = watch(partial(make_ksp, empty, f"-ksp_type {kind} -pc_type none -ksp_rtol 1e-90 -ksp_max_it 2"))
        assert_close(trace.csc_theta, arnoldi_cscs(A, noise(3), 2))


def case_one_pass_gmres_is_right_to_a_percent_at_1e12():
    with Spy(unsymmetric() + 2e12 * np.eye(SIZE)) as spy:
        ksp = make_ksp(spy.shell, "-ksp_type gmres -pc_type none -ksp_rtol 1e-90 -ksp_atol 1e-90 -ksp_max_it 3")
        with kc.Monitor().attach(ksp) as monitor:
            solve(ksp)
    basis = np.column_stack(spy.inputs)
    expected = [precise_csc(basis[:, : j + 1], spy.outputs[j]) for j in range(3)]
    assert min(expected[:2]) > 5e11
    assert_close(monitor.trace.csc_theta[:2], expected[:2], 0.01)
    solvers_own = np.linalg.norm(spy.outputs[1]) / monitor.trace.beta[1]
    assert solvers_own < expected[1] / 100


def case_cg_is_right_to_a_percent_at_1e12():
    A, b = np.diag(np.linspace(1, 2, SIZE)), np.eye(SIZE)[0] + 2e-13 * noise(4)
    _, trace = watch(partial(make_ksp, A, "-ksp_type cg -pc_type none -ksp_rtol 1e-9"), b)
    expected = precise_csc(b[:, None], A @ b)
    assert expected > 5e11
    assert_close(trace.csc_theta, [expected], 0.01)
    assert problems(trace) == []


def graded():
    q = np.linalg.qr(noise(5, 30, 30))[0]
    return q @ np.diag(np.append(np.linspace(1, 2, 25), np.logspace(3, 7, 5))) @ q.conj().T


def case_gmres_is_measured_truly_as_its_basis_decays():
    with Spy(graded()) as spy:
        ksp = make_ksp(spy.shell, "-ksp_type gmres -pc_type none -ksp_rtol 1e-30 -ksp_max_it 16")
        with kc.Monitor().attach(ksp) as monitor:
            solve(ksp)
    basis, trace = np.column_stack(spy.inputs), monitor.trace
    losses = np.array([true_loss(basis[:, :j], basis[:, j]) for j in range(1, 16)])
    assert losses.max() > 0.1
    assert_close(trace.orthogonality_loss[:15][losses > 1e-9], losses[losses > 1e-9], 1e-4)
    for j in range(16):
        expected = precise_csc(basis[:, : j + 1], spy.outputs[j])
        assert_close(trace.csc_theta[j : j + 1], [expected], 1e-6 if expected < 1e8 else 0.01)
    first = int((losses > 1e-4).argmax()) + 1
    assert trace.steps[first].formula == "full"
    assert_close([trace.condition[first]], [svd_estimate(basis[:, : first + 1], spy.outputs[first])], 0.01)


def case_the_remedy_cures_a_gmres_that_loses_orthogonality():
    options = "-ksp_type gmres -pc_type none -ksp_rtol 1e-8"
    # How long one pass takes depends on the rounding, so allow it just what an orthogonal basis needs.
    needed = solve(make_ksp(graded(), f"{options} -ksp_gmres_cgs_refinement_type refine_always"))[0]
    ksp, trace = watch(partial(make_ksp, graded(), f"{options} -ksp_max_it {needed}"))
    lost = finding(trace, "orthogonality_lost")
    assert (trace.outcome, lost.severity) == ("not converged", "warning")
    assert f"-{ksp.getOptionsPrefix()}ksp_gmres_cgs_refinement_type refine_always" in lost.remedy
    follow(ksp, lost)
    with kc.Monitor().attach(ksp) as monitor:
        solve(ksp)
    assert (monitor.trace.outcome, problems(monitor.trace)) == ("converged", [])
    assert monitor.trace.orthogonality_loss.max() < 1e-13
    b = noise(3, 30)
    assert np.linalg.norm(graded() @ whole(ksp.getSolution()) - b) < 2e-8 * np.linalg.norm(b)


def case_the_loss_in_cg_is_that_of_its_residuals():
    index = np.arange(24)
    A = np.diag(0.1 + index / 23 * 99.9 * 0.7 ** (23 - index))
    make = partial(make_ksp, A, "-ksp_type cg -pc_type none -ksp_max_it 14 -ksp_rtol 1e-30")
    with Spy(A) as spy:
        solve(make_ksp(spy.shell, "-ksp_type cg -pc_type none -ksp_max_it 14 -ksp_rtol 1e-30"))
    residuals = [noise(3, 24)]
    for p, image in zip(spy.inputs, spy.outputs, strict=True):
        residuals.append(residuals[-1] - np.vdot(residuals[-1], residuals[-1]) / np.vdot(p, image) * image)
    expected = np.array([true_loss(np.column_stack(residuals[:j]), residuals[j]) for j in range(1, 15)])
    visible = expected > 1e-10
    assert expected.max() > 1e-6
    # The oracle's residuals are not the solver's to the bit, and the loss grows out of those bits.
    for estimator in ("exact", "sketch"):
        ratios = watch(make, orthogonality=estimator)[1].orthogonality_loss[visible] / expected[visible]
        assert np.abs(np.log10(ratios)).max() < 1.5


def case_cg_names_the_broken_assumption():
    def diagnosed(A, options, code):
        _, trace = watch(partial(make_ksp, A, f"-ksp_type cg -ksp_max_it 12 {options}"))
        assert trace.findings[0].code == code, trace.findings
        assert trace.findings[0].severity == "error"
        return trace.findings[0]

    indefinite = hermitian() - 3 * np.eye(SIZE)
    assert "ksp_type minres" in diagnosed(indefinite, "-pc_type none", "not_positive_definite").remedy
    assert "ksp_type gmres" in diagnosed(unsymmetric(), "-pc_type none -ksp_rtol 1e-12", "not_hermitian").remedy
    assert "ksp_type gmres" in diagnosed(laplacian(), "-pc_type sor -pc_sor_local_forward", "not_hermitian").remedy

    def make():
        ksp = make_ksp(hermitian(), "-ksp_type cg -pc_type jacobi")
        ksp.setOperators(matrix(hermitian()), matrix(np.diag(np.where(np.arange(SIZE) % 5, 1.0, -1.0))))
        ksp.setTolerances(max_it=5)
        return ksp

    assert "preconditioner" in finding(watch(make)[1], "not_positive_definite").message


def case_a_negative_definite_system_is_no_fault():
    for pc in ("none", "jacobi"):
        assert watch(partial(make_ksp, -hermitian(), f"-ksp_type cg -pc_type {pc}"))[1].findings == []


def case_nan_is_reported():
    b = noise(3)
    b[7] = np.nan
    for kind in ("cg", "gmres", "fgmres"):
        _, trace = watch(partial(make_ksp, hermitian(), f"-ksp_type {kind} -pc_type jacobi"), b)
        assert problems(trace) == ["non_finite"]


def case_a_short_restart_stagnates():
    cyclic = np.roll(np.eye(SIZE), 1, axis=0)
    options = "-ksp_type gmres -pc_type none -ksp_gmres_restart 3 -ksp_max_it 9"
    _, trace = watch(partial(make_ksp, cyclic, options), np.eye(SIZE)[0])
    assert problems(trace) == ["stagnation"]
    assert "ksp_gmres_restart" in finding(trace, "stagnation").remedy


def case_an_exact_start_or_a_zero_right_hand_side_is_silent():
    for kind in ("cg", "gmres"):
        make = partial(make_ksp, np.diag(np.linspace(1, 2, SIZE)), f"-ksp_type {kind} -pc_type none")
        _, trace = watch(make, np.zeros(SIZE))
        assert (len(trace.csc_theta), trace.findings) == (0, [])
        _, trace = watch(make, np.eye(SIZE)[0])
        assert (trace.csc_theta.tolist(), problems(trace)) == ([np.inf], [])


def case_a_nonzero_guess_and_a_users_products_are_not_steps():
    A, guess = hermitian(), noise(6)
    for kind in ("cg", "gmres"):
        ksp = make_ksp(A, f"-ksp_type {kind} -pc_type none -ksp_max_it 5 -ksp_initial_guess_nonzero")
        real = ksp.getOperators()[0]
        probe, image = vector(real, noise(7)), real.createVecLeft()
        ksp.setMonitor(lambda *_, real=real, p=probe, q=image: (real.mult(p, q), p.dot(q), p.tDot(q)))
        with kc.Monitor().attach(ksp) as monitor:
            for _ in range(2):
                ksp.solve(vector(real, noise(3)), vector(real, guess))
        assert len(monitor.traces) == 2
        for trace in monitor.traces:
            assert_close(trace.csc_theta, arnoldi_cscs(A, noise(3) - A @ guess, 5))


def case_other_types_have_a_note_and_petscs_own_residual_history():
    for options in (
        *("bcgs", "bicg", "cgs", "cr", "fcg", "gcr", "lgmres", "lsqr", "minres", "groppcg", "symmlq"),
        *("richardson -ksp_richardson_self_scale", "cg -ksp_cg_single_reduction"),
    ):
        for guess in ("", "-ksp_initial_guess_nonzero"):
            ksp = make_ksp(hermitian(), f"-ksp_type {options} -pc_type jacobi -ksp_max_it 5 -ksp_rtol 1e-12 {guess}")
            A, history = ksp.getOperators()[0], {}
            ksp.setMonitor(lambda _, count, norm, history=history: history.update({count: norm}))
            with kc.Monitor().attach(ksp) as monitor:
                for _ in range(2):  # the second begins with the first one's numbers in place
                    ksp.solve(vector(A, noise(3)), vector(A, noise(6)))
            for trace in monitor.traces:
                assert trace.residual.tolist() == [history[count] for count in range(1, 6)], (options, guess)
                assert np.isnan(trace.csc_theta).all()
                assert (set(codes(trace)), problems(trace)) == ({"not_monitored", "out_of_iterations"}, []), options
            assert options.split()[0] in finding(trace, "not_monitored").message


def case_a_direct_solve_has_only_a_note():
    _, trace = watch(partial(make_ksp, hermitian(), "-ksp_type preonly -pc_type redundant"))
    assert (len(trace), trace.outcome, codes(trace)) == (0, "finished", ["not_monitored"])
