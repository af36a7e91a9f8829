"""The shortcuts for long vectors: forced on small problems that have an oracle, and on a long one."""

from contextlib import contextmanager
from functools import partial

import eps_cases
import ksp_cases
import numpy as np
from problems import WORLD, PETSc, Spy, arnoldi_cscs, assert_close, hermitian, make_eps, make_ksp, noise, solve, watch
from scipy import sparse
from support import codes, finding, precise_csc, true_loss

import krylovcond as kc
from krylovcond.hooks.petsc.panel import Panel
from krylovcond.tracking import thinning

LENGTH = 40000


@contextmanager
def as_if_long():
    original, thinning.LONG = thinning.LONG, 0
    try:
        yield
    finally:
        thinning.LONG = original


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
    original, passes = Panel.products, []
    Panel.products = lambda *given, **more: passes.append(len(given[1])) or original(*given, **more)
    try:
        for make in (
            partial(make_ksp, banded(long_operator()), "-ksp_type cg -pc_type none -ksp_max_it 28 -ksp_rtol 1e-30"),
            partial(make_ksp, banded(long_operator(-0.5)), "-pc_type none -ksp_max_it 28 -ksp_rtol 1e-30"),
            partial(make_eps, banded(long_operator()), "-eps_hermitian -eps_ncv 28 -eps_max_it 1"),
        ):
            every = watch(make, orthogonality="sketch", verify=False)[1]
            passes.clear()
            thinned = watch(make, verify=False)[1]
            assert np.isfinite(every.orthogonality_loss).sum() == 28
            assert 2 < np.isfinite(thinned.orthogonality_loss).sum() <= passes.count(max(passes)) < 20
            assert_close(thinned.csc_theta, every.csc_theta, 1e-9)
    finally:
        Panel.products = original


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
