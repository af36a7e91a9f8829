"""Each remedy for a library, followed as written: the warning goes, and the answer is right."""

import warnings

import numpy as np
import pytest
from library_runs import watched
from scipy import sparse
from scipy.linalg import expm
from support import codes, library, problems, random_array, relative_residual

import krylovcond as kc
from krylovcond.diagnosis.remedies.libraries import LIBRARY_HINTS
from krylovcond.methods import gallery

pytestmark = pytest.mark.filterwarnings("ignore")  # the libraries' own complaints of the calls that fail


def assert_advised(trace, cause, key, *words):
    """The first problem has this remedy, which names what the test goes on to change."""
    remedy = next(finding.remedy for finding in trace.findings if finding.severity != "info")
    assert LIBRARY_HINTS[cause][key] in remedy
    assert [word for word in words if word not in remedy] == []


def pyamg(name, A, b, **options):
    (x, _), trace = watched(getattr(library("pyamg").krylov, name), A, b, tol=1e-6, **options)
    return relative_residual(A, x, b), trace


def assert_cured(error, trace, bound=1e-5):
    assert (error < bound, problems(trace)) == (True, [])


@pytest.mark.parametrize("options", [{}, {"restart": 20}])
@pytest.mark.parametrize("name", ["gmres", "fgmres"])
def test_pyamgs_gmres_needs_more_steps(name, options):
    problem = name, sparse.csr_array(gallery.laplacian(30, 29)), random_array(0, 870)
    trace = pyamg(*problem, **options)[1]
    assert_advised(trace, "out_of_iterations", f"pyamg.{name}", "maxiter", "40 steps", "one cycle")
    assert len(trace) == options.get("restart", 40)
    assert_cured(*pyamg(*problem, maxiter=200, **options))


@pytest.mark.parametrize("cause", ["indefinite_operator", "not_hermitian"])
def test_pyamgs_cg_gives_way_to_a_longer_gmres(cause):
    diagonals = [-1.0, 1.5, -1.0] if cause == "indefinite_operator" else [-1.9, 2.0, -0.1]
    A, b = sparse.diags_array(diagonals, offsets=[-1, 0, 1], shape=(90, 90)).tocsr(), random_array(0, 90)
    assert_advised(pyamg("cg", A, b)[1], cause, "pyamg.cg", "gmres", "maxiter")
    assert pyamg("gmres", A, b)[0] > 1e-3
    assert_cured(*pyamg("gmres", A, b, maxiter=90))


@pytest.mark.parametrize("smallest", [1e-7, 1e-15])
def test_pyamgs_gmres_is_fooled_by_its_preconditioner(smallest):
    A, b = np.diag(np.linspace(1, 30, 40)) + random_array(1, 40, 40) / 40, random_array(2, 40)
    M = np.diag(np.r_[np.ones(30), np.full(10, smallest)])
    assert_advised(pyamg("gmres", A, b, M=M)[1], "false_convergence", "pyamg.gmres", "fgmres", "replacing")
    error, trace = pyamg("fgmres", A, b, M=M)
    if smallest < 1e-10:
        assert trace.outcome == "not converged"
        error, trace = pyamg("fgmres", A, b, M=np.diag(1 / A.diagonal()))
    assert_cured(error, trace)


def evolve(name, A, start, time, steps=1, **options):
    """The error after so many equal time steps, and the monitor."""
    npc, krylov = library("tenpy.linalg.np_conserved"), library("tenpy.linalg.krylov_based")
    matrix, psi = npc.Array.from_ndarray_trivial(A), npc.Array.from_ndarray_trivial(start / np.linalg.norm(start))
    matrix.matvec = lambda vector: npc.tensordot(matrix, vector, axes=1)
    with kc.watch() as monitor:
        for _ in range(steps):
            psi = getattr(krylov, name)(matrix, psi, dict(options)).run(-1j * time / steps, normalize=True)[0]
    exact = expm(-1j * time * A) @ start
    return np.linalg.norm(psi.to_ndarray() - exact / np.linalg.norm(exact)), monitor


@pytest.mark.parametrize(("cause", "time"), [("out_of_iterations", 5), ("stagnation", 60)])
@pytest.mark.parametrize("name", ["LanczosEvolution", "ArnoldiEvolution"])
def test_tenpys_evolution_needs_more_vectors_or_a_shorter_step(name, cause, time):
    problem = name, np.diag(np.linspace(1, 8, 300)), random_array(1, 300), time
    error, monitor = evolve(*problem, N_max=20 if time == 5 else 100)
    assert error > 1e-3
    assert_advised(monitor, cause, "evolution", "N_max", "shorter time step")
    assert_cured(*evolve(*problem, N_max=50 if time == 5 else 290, N_min=2 if time == 5 else 200), 1e-9)
    assert_cured(*evolve(*problem, steps=2 * time), 1e-9)


def test_tenpys_evolution_under_an_operator_that_is_not_hermitian():
    problem = random_array(0, 48, 48) / 7, random_array(1, 48), 2
    error, monitor = evolve("LanczosEvolution", *problem)
    assert error > 1e-2
    assert_advised(monitor, "not_hermitian", "evolution", "ArnoldiEvolution")
    assert_cured(*evolve("ArnoldiEvolution", *problem), 1e-10)


def test_tdvp_under_an_operator_that_is_not_hermitian():
    tenpy = library("tenpy")
    chain = tenpy.Chain(4, tenpy.SpinHalfSite("Sz"), bc="open", bc_MPS="finite")
    terms = tenpy.CouplingModel(chain)
    terms.add_coupling(1.0, 0, "Sp", 0, "Sm", 1)
    terms.add_coupling(0.5, 0, "Sm", 0, "Sp", 1)
    model = tenpy.MPOModel(chain, terms.calc_H_MPO())
    dense = tenpy.algorithms.exact_diag.ExactDiag(model)
    dense.build_full_H_from_mpo()

    def tdvp(**lanczos_params):
        psi = tenpy.MPS.from_lat_product_state(chain, [["up"], ["down"]])
        exact = expm(-0.4j * dense.full_H.to_ndarray()) @ dense.mps_to_full(psi).to_ndarray()
        options = {"dt": 0.05, "N_steps": 8, "trunc_params": {"chi_max": 16}, "lanczos_params": lanczos_params}
        with kc.watch() as monitor:
            tenpy.TwoSiteTDVPEngine(psi, model, options).run()
        found = dense.mps_to_full(psi).to_ndarray()
        return np.linalg.norm(found / np.linalg.norm(found) - exact / np.linalg.norm(exact)), monitor

    error, monitor = tdvp()  # the recurrence holds with no symmetry, so a step that converges is right
    assert_cured(error, monitor)
    assert any("hermitian=False in lanczos_params" in finding.remedy for finding in monitor.findings)
    error, monitor = tdvp(hermitian=False)
    assert_cured(error, monitor)
    assert "not_hermitian" not in codes(monitor)


def test_tenpys_arnoldi_waits_for_one_eigenvalue_only():
    npc, krylov = library("tenpy.linalg.np_conserved"), library("tenpy.linalg.krylov_based")
    matrix = npc.Array.from_ndarray_trivial(np.diag([1000.0, 60, *range(46)]))
    matrix.matvec = lambda vector: npc.tensordot(matrix, vector, axes=1)

    def arnoldi(**options):
        engine = krylov.Arnoldi(matrix, npc.Array.from_ndarray_trivial(np.ones(48)), {"num_ev": 2, **options})
        (values, *_), trace = watched(engine.run, verify=True)
        return abs(values[1] - 60), trace

    error, trace = arnoldi()
    assert error > 1e-3
    assert_advised(trace, "wrong_pair", "tenpy.Arnoldi", "N_min", "N_max")
    assert_cured(*arnoldi(N_min=25, N_max=25))


def test_pymors_eigs_from_a_symmetric_start():
    A = library("pyamg").gallery.load_example("recirc_flow")["A"].tocsr()
    vectors = library("pymor.vectorarrays.numpy").NumpyVectorSpace.from_numpy
    operator = library("pymor.operators.numpy").NumpyMatrixOperator(A)

    def eigs(b):
        (values, V), trace = watched(library("pymor.algorithms.eigs").eigs, operator, b=b)
        return np.linalg.norm(A @ V.to_numpy() - V.to_numpy() * values), trace

    error, trace = eigs(vectors(np.ones((A.shape[0], 1))))
    assert error > 1e-7
    assert_advised(trace, "wrong_pair", "pymor.eigs", "random b")
    assert_cured(*eigs(vectors(random_array(0, A.shape[0], 1))), 1e-8)
    assert_cured(*eigs(None), 1e-8)


LINEAR_CG = "linear_operator.linear_cg"
KERNEL, EYE = np.exp(-(np.subtract.outer(*[np.linspace(0, 1, 200)] * 2) ** 2) / 0.02), np.eye(200)


def linear_cg(A, tolerance=1e-4, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tensor, solve = library("torch").tensor, library("linear_operator").utils.linear_cg
    b = random_array(0, 200).astype(A.dtype)
    x, trace = watched(solve, tensor(A), tensor(b)[:, None], tolerance=tolerance, max_iter=500, **options)
    return relative_residual(A, x[:, 0].numpy(), b), trace


def test_jitter_cures_an_indefinite_kernel():
    A = KERNEL - 0.01 * EYE
    assert_advised(linear_cg(A)[1], "indefinite_operator", LINEAR_CG, "jitter", "most negative eigenvalue")
    assert_cured(*linear_cg(A - 2 * np.linalg.eigvalsh(A)[0] * EYE), 1e-3)


def test_only_symmetry_cures_a_kernel_that_lacks_it():
    A = KERNEL + 0.2 * EYE + 0.01 * np.triu(random_array(0, 200, 200))
    assert_advised(linear_cg(A)[1], "not_hermitian", LINEAR_CG, "(A + A.mT) / 2")
    assert linear_cg(A + 1e-3 * EYE)[0] > 1e-2
    assert_cured(*linear_cg((A + A.T) / 2), 1e-3)


def test_a_residual_that_single_precision_cannot_reach():
    A = (KERNEL + 1e-4 * EYE).astype("f")
    assert_advised(linear_cg(A)[1], "false_convergence", LINEAR_CG, "float64", "jitter")
    assert_cured(*linear_cg(A.astype(float)), 1e-3)
    assert_cured(*linear_cg(A + 0.1 * EYE.astype("f")), 1e-3)
    inverse = library("torch").tensor(np.linalg.inv(KERNEL + 1e-3 * EYE).astype("f"))
    assert linear_cg(A, preconditioner=inverse.matmul)[0] > 1e-3


@pytest.mark.parametrize(("dtype", "tolerance"), [("d", 1e-9), ("d", 1e-12), ("f", 1e-6)])
def test_a_tolerance_below_the_guards_of_linear_cg(dtype, tolerance):
    A = np.diag(np.linspace(1, 50, 200)).astype(dtype)
    trace = linear_cg(A, tolerance)[1]
    assert_advised(trace, "solver_breakdown", LINEAR_CG, "eps=1e-30", "stop_updating_after", "loosen tolerance")
    assert_cured(*linear_cg(A, tolerance, eps=1e-30, stop_updating_after=tolerance / 10), 10 * tolerance)
    assert_cured(*linear_cg(A, 1e-4), 1e-3)


@pytest.mark.parametrize("way", ["one pass", "threshold", "offset"])
def test_pymors_gram_schmidt_loses_orthogonality(way):
    function = library("pymor.algorithms.gram_schmidt").gram_schmidt
    vectors = library("pymor.vectorarrays.numpy").NumpyVectorSpace.from_numpy
    weights = np.linspace(1, 3, 40)
    product = library("pymor.operators.numpy").NumpyMatrixOperator(np.diag(weights))

    def gram_schmidt(columns, **options):
        Q, trace = watched(function, vectors(columns), product, atol=0, rtol=0, check=False, **options)
        return np.abs(Q.to_numpy().T * weights @ Q.to_numpy() - np.eye(len(Q))).max(), trace

    columns = random_array(0, 40, 8) if way == "offset" else 1 / np.add.outer(np.arange(40), np.arange(1, 14))
    options = {"one pass": {"reiterate": False}, "threshold": {"reiteration_threshold": 1e-16}}.get(way, {"offset": 3})
    error, trace = gram_schmidt(columns, **options)
    assert error > 1e-4
    cause = "unexplained_loss" if way == "offset" else "lost"
    assert_advised(trace, cause, "pymor.gram_schmidt", "reiterate=True", "reiteration_threshold", "offset")
    columns[:, :3] = np.linalg.qr(columns[:, :3] * weights[:, None] ** 0.5)[0] / weights[:, None] ** 0.5
    assert_cured(*gram_schmidt(columns, reiterate=True, offset=3 * (way == "offset")), 1e-13)
