"""The shortcuts for long vectors: forced on small problems that have an oracle, and on a long one."""

import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import eps_cases
import ksp_cases
import numpy as np
import pytest
from control_cases import failing, raising
from problems import (
    WORLD,
    PETSc,
    Spy,
    arnoldi_cscs,
    assert_close,
    assert_shared,
    hermitian,
    make_eps,
    make_ksp,
    noise,
    solve,
    vector,
    watch,
)
from scipy import sparse
from support import codes, finding, precise_csc, true_loss

import krylovcond as kc
from krylovcond.hooks.petsc.binding.library import Coefficients
from krylovcond.hooks.petsc.ksp.cg import CgTap
from krylovcond.processes import kernels
from krylovcond.processes.basis.reorthogonalized import ReorthogonalizedBasis
from krylovcond.processes.kernels import Kernels
from krylovcond.processes.loss.sweep import Sweep
from krylovcond.recording.ranks import Ranks

LENGTH = 40000


@contextmanager
def as_if_long():
    original, kernels.LONG = kernels.LONG, 0
    try:
        yield
    finally:
        kernels.LONG = original


def banded(whole):
    layout = PETSc.Vec().createMPI(LENGTH, comm=WORLD)
    rows = sparse.csr_array(whole)[slice(*layout.getOwnershipRange())]
    parts = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((layout.getSizes(),) * 2, csr=parts, comm=WORLD)


def long_operator(below=-1.0, outlier=0.0):
    diagonal = np.linspace(2.1, 4, LENGTH)
    diagonal[LENGTH // 3] += outlier
    return sparse.diags_array([below, diagonal, -1.0], offsets=[-1, 0, 1], shape=(LENGTH, LENGTH)).tocsr()


def serial_arnoldi(A, start, steps):
    basis, hessenberg = [start / np.linalg.norm(start)], np.zeros((steps + 1, steps), start.dtype)
    for step in range(steps):
        image, V = A @ basis[-1], np.column_stack(basis)
        for _ in range(2):
            hessenberg[: step + 1, step] += (taken := V.conj().T @ image)
            image = image - V @ taken
        hessenberg[step + 1, step] = np.linalg.norm(image)
        basis.append(image / hessenberg[step + 1, step])
    return hessenberg


def case_long_solves_match_a_serial_run_wherever_their_vectors_live():
    point = np.zeros(LENGTH, PETSc.ScalarType)
    point[LENGTH // 2] = 1
    for options, A in (
        ("cg", long_operator()),
        ("gmres", long_operator(-0.5)),
        ("fgmres -ksp_gmres_modifiedgramschmidt", long_operator(-0.5)),
        ("gmres -ksp_gmres_cgs_refinement_type refine_always", long_operator(-0.5)),
    ):
        make = partial(make_ksp, banded(A), f"-ksp_type {options} -pc_type none -ksp_max_it 10 -ksp_rtol 1e-30")
        for start in (noise(3, LENGTH), point, point + 1e-9 * noise(3, LENGTH)):
            _, trace = watch(make, start, verify=False)
            expected = serial_arnoldi(A, start, 10)
            assert np.abs(trace.projected_matrix() - expected).max() < 1e-9
            assert_close(trace.csc_theta, np.linalg.norm(expected, axis=0) / expected.diagonal(-1).real, 1e-9)
            assert np.nanmax(trace.orthogonality_loss) < 1e-9


def case_long_solves_skip_most_passes_unless_asked():
    original, passes = Kernels.products, []
    Kernels.products = lambda *given, **more: passes.append(len(given[2])) or original(*given, **more)
    try:
        for make in (
            partial(make_ksp, banded(long_operator()), "-ksp_type cg -pc_type none -ksp_max_it 28 -ksp_rtol 1e-30"),
            partial(make_ksp, banded(long_operator(-0.5)), "-pc_type none -ksp_max_it 28 -ksp_rtol 1e-30"),
            partial(make_eps, banded(long_operator()), "-eps_hermitian -eps_ncv 28 -eps_max_it 1"),
        ):
            every = watch(make, orthogonality="sketch", verify=False)[1]
            passes.clear()
            thinned = watch(make, verify=False, on_step=id)[1]  # or an EPS would make one sweep of them
            assert np.isfinite(every.orthogonality_loss).sum() == 28
            assert 2 < np.isfinite(thinned.orthogonality_loss).sum() <= passes.count(max(passes)) < 20
            assert_close(thinned.csc_theta, every.csc_theta, 1e-9)
    finally:
        Kernels.products = original


def case_a_long_cg_is_right_where_one_entry_sets_the_step_length():
    """The outlier's Ritz value comes back every few steps, and then no other entry of r changes much."""
    options = "-ksp_type cg -pc_type none -ksp_max_it 20 -ksp_rtol 1e-30 -ksp_divtol 1e30"
    make = partial(make_ksp, banded(long_operator(outlier=1e13)), options)
    every, thinned = (watch(make, orthogonality=choice, verify=False)[1] for choice in ("sketch", "auto"))
    assert every.alpha[8:].max() > 1e12
    assert_close(thinned.alpha, every.alpha, 1e-10)
    assert_close(thinned.beta, every.beta, 1e-10)


def case_a_long_cg_sees_a_late_change_of_sign():
    A = hermitian() - (np.linalg.eigvalsh(hermitian())[0] + 1e-3) * np.eye(60)
    make = partial(make_ksp, A, "-ksp_type cg -pc_type none -ksp_rtol 1e-12")
    expected = finding(watch(make)[1], "not_positive_definite")
    with as_if_long():
        trace = watch(make)[1]
    assert finding(trace, "not_positive_definite").step == expected.step > 8
    assert_close(trace.csc_theta[:12], arnoldi_cscs(A, noise(3), 12))


def case_a_long_gmres_is_measured_truly_as_its_basis_decays():
    with as_if_long(), Spy(ksp_cases.graded()) as spy:
        ksp = make_ksp(spy.shell, "-ksp_type gmres -pc_type none -ksp_rtol 1e-30 -ksp_max_it 16")
        with kc.Monitor().attach(ksp) as monitor:
            solve(ksp)
    basis, trace = np.column_stack(spy.inputs), monitor.trace
    losses = np.array([true_loss(basis[:, :j], basis[:, j]) for j in range(1, 16)])
    assert finding(trace, "orthogonality_lost").step == (losses > 2**-26).argmax() + 1
    for j in range(16):
        expected = precise_csc(basis[:, : j + 1], spy.outputs[j])
        assert_close(trace.csc_theta[j : j + 1], [expected], 1e-6 if expected < 1e8 else 0.01)


def case_thinning_loses_no_finding():
    index = np.arange(48)
    strakos = np.diag(0.1 + index / 47 * 99.9 * 0.9 ** (47 - index))
    lanczos = "-eps_type lanczos -eps_lanczos_reorthog local -eps_hermitian -eps_ncv 40 -eps_max_it 1"
    for make in (
        partial(make_ksp, strakos, "-ksp_type cg -pc_type none -ksp_max_it 45 -ksp_rtol 1e-14"),
        partial(make_ksp, strakos, "-ksp_type gmres -pc_type none -ksp_gmres_restart 48 -ksp_rtol 1e-14"),
        partial(make_eps, eps_cases.separated(), lanczos),
    ):
        every = watch(make)[1]
        with as_if_long():
            thinned = watch(make)[1]
        assert codes(thinned) == codes(every)
        assert abs(finding(thinned, "orthogonality_lost").step - finding(every, "orthogonality_lost").step) <= 8


@contextmanager
def counting(owner, name):
    original, calls = getattr(owner, name), []
    setattr(owner, name, lambda *given, **more: calls.append(None) or original(*given, **more))
    try:
        yield calls
    finally:
        setattr(owner, name, original)


def case_a_long_cg_takes_no_inner_product_and_is_right_in_every_norm():
    A, b = long_operator(), noise(3, LENGTH)
    root = sparse.diags_array(A.diagonal() ** -0.5)
    expected = serial_arnoldi(root @ A @ root, root @ b, 40)
    for norm in ("preconditioned", "unpreconditioned", "natural", "none"):
        ksp = make_ksp(banded(A), f"-ksp_type cg -pc_type jacobi -ksp_norm_type {norm} -ksp_max_it 40 -ksp_rtol 1e-30")
        ksp.setConvergenceHistory()
        with kc.Monitor(verify=False).attach(ksp) as monitor, counting(Kernels, "dot") as dots:
            solve(ksp, b)
        assert len(dots) < 25  # those of the first steps, which check the symmetry
        assert_close(monitor.trace.alpha, expected.diagonal().real, 1e-12)
        assert_close(monitor.trace.beta, expected.diagonal(-1).real, 1e-12)
        assert_shared(monitor.trace)
        if norm != "none":
            assert_close(monitor.trace.residual, ksp.getConvergenceHistory()[1:], 1e-13)


def case_a_long_cg_is_right_where_few_ranks_or_none_see_its_vectors():
    A = long_operator()
    make = partial(make_ksp, banded(A), "-ksp_type cg -pc_type none -ksp_max_it 20 -ksp_rtol 1e-30")
    for rows in (slice(0, LENGTH // 5), slice(1234, 1235)):
        b = np.zeros(LENGTH, PETSc.ScalarType)
        b[rows] = noise(3, LENGTH)[rows]
        assert np.abs(watch(make, b, verify=False)[1].projected_matrix() - serial_arnoldi(A, b, 20)).max() < 1e-12


def case_a_long_cg_stops_at_the_very_step():
    ksp = make_ksp(banded(long_operator()), "-ksp_type cg -pc_type none -ksp_rtol 1e-30")
    with pytest.raises(kc.Stop), kc.Monitor(on_step=raising(kc.Stop(), 12)).attach(ksp) as monitor:
        solve(ksp)
    assert ksp.getIterationNumber() == len(monitor.trace) == 12


def case_gmres_takes_no_more_norms_than_it_would_alone():
    PETSc.Log.begin()
    event = PETSc.Log.Event("VecNorm")
    for options in ("gmres", "fgmres", "gmres -ksp_gmres_cgs_refinement_type refine_ifneeded"):
        make = partial(make_ksp, ksp_cases.graded(), f"-ksp_type {options} -pc_type none -ksp_max_it 25")
        counts = [event.getPerfInfo()["count"]]
        expected = solve(make())
        counts.append(event.getPerfInfo()["count"])
        with kc.Monitor(verify=False).attach(ksp := make()):
            assert solve(ksp) == expected
        assert event.getPerfInfo()["count"] - counts[1] == counts[1] - counts[0] > 0


def case_a_sweep_reads_the_loss_and_more_often_near_the_threshold():
    """Each column leans on the first alone, so that the sketch is exact."""
    basis, losses = np.linalg.qr(noise(1, 20000, 61))[0], np.logspace(-14, -5, 60)
    basis[:, 1:] += basis[:, :1] * losses
    own = np.asfortranarray(np.array_split(basis, WORLD.size)[WORLD.rank])
    sweep = Sweep(Ranks(WORLD, basis.dtype).total, 2**-26, lambda column: own[:, column])
    found = np.array(sweep.losses(range(1), [2.0] * 60))
    read = np.flatnonzero(np.isfinite(found))
    assert np.allclose(found[read], losses[read], rtol=1e-3, atol=2e-15)
    assert np.diff(read).max() == 8
    assert (found > 2**-26).argmax() - (losses > 2**-26).argmax() in (0, 1)


def case_a_swept_cycle_is_that_of_its_steps():
    for options in (
        "-eps_hermitian",
        "-eps_non_hermitian -bv_type vecs",
        "-eps_non_hermitian -eps_type arnoldi -bv_type contiguous",
        "-eps_hermitian -eps_type lanczos -eps_lanczos_reorthog full",
        "-eps_hermitian -st_type sinvert -eps_target 30 -st_pc_type redundant",
    ):

        def make(options=options):
            eps = make_eps(eps_cases.separated(), f"{options} -eps_nev 3 -eps_ncv 20 -eps_tol 1e-12")
            eps.setDeflationSpace(vector(eps.getOperators()[0], np.linalg.eigh(eps_cases.separated())[1][:, 0]))
            return eps

        with as_if_long(), counting(Sweep, "losses") as sweeps:
            stepwise = watch(make, on_step=id)[1]
            sweeps.clear()
            swept = watch(make)[1]
        assert len(sweeps) == swept.cycle[-1] + 1
        assert swept.csc_theta.tolist() == stepwise.csc_theta.tolist()
        assert np.isnan(swept.orthogonality_loss).tolist() == np.isnan(stepwise.orthogonality_loss).tolist()
        assert 0 < np.nanmax(swept.orthogonality_loss) < 1e-13
        assert (swept.findings, swept.estimator) == (stepwise.findings, "sketch")


def case_a_stream_on_one_rank_gets_each_step_before_the_cycle_ends():
    with as_if_long(), tempfile.TemporaryDirectory() as folder, Spy(hermitian()) as spy:
        eps, path, sizes = make_eps(spy.shell, "-eps_hermitian -eps_ncv 20 -eps_max_it 1"), Path(folder, "run"), []
        with kc.Monitor(stream=path).attach(eps) as monitor:
            spy.mult = lambda _, x, y: (sizes.append(len(monitor.trace)), spy.real.mult(x, y))
            solve(eps)
    assert sizes[:20] == list(range(20))


def case_an_error_in_a_swept_cycle_keeps_its_steps():
    def mult(*arguments):
        if len(spy.inputs) == 9:
            raise ZeroDivisionError
        Spy.mult(spy, *arguments)

    for choice in ("auto", "off"):
        # In its stage, PETSc's log stops counting an event that never ended.
        with as_if_long(), Spy(hermitian()) as spy, PETSc.Log.Stage("broken"):
            eps, spy.mult = make_eps(spy.shell, "-eps_hermitian -eps_ncv 20"), mult
            with (
                kc.Monitor(orthogonality=choice).attach(eps) as monitor,
                pytest.raises((ZeroDivisionError, PETSc.Error, SystemError)),
            ):
                solve(eps)
            eps.incRef()  # it is in no state to be destroyed
        assert_close(monitor.trace.csc_theta, arnoldi_cscs(hermitian(), noise(3), 9))


def case_a_fault_on_one_rank_leaves_a_long_solve_alone():
    eigen = partial(make_eps, eps_cases.separated(), "-eps_hermitian -eps_nev 4 -eps_ncv 12")
    linear = partial(make_ksp, hermitian(), "-ksp_type cg -pc_type jacobi -ksp_rtol 1e-12")
    decaying = partial(make_ksp, ksp_cases.graded(), "-pc_type none -ksp_rtol 1e-30 -ksp_max_it 25")
    for make, fault in (
        (eigen, (Sweep, "_products", 1)),
        (eigen, (Coefficients, "of", 15)),
        (linear, (CgTap, "_read_ratio", 2)),
        (decaying, (ReorthogonalizedBasis, "_guess", 1)),
    ):
        with as_if_long():
            watch(make)  # so that the tap has had its trial
            expected = solve(make())
            with failing(*fault), kc.Monitor().attach(solver := make()) as monitor:
                assert solve(solver) == expected
        assert "no room" in finding(monitor.trace, "not_monitored").message
        assert_shared(monitor.trace)
