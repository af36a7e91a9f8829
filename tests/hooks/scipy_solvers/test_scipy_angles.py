"""csc(theta) inside each SciPy solver, against a dense projection of the solver's own vectors."""

import sys

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.sparse import linalg
from support import DTYPES, codes, dense_csc, finding, precise_csc, random_array, shared_matrix, true_loss

import krylovcond as kc
from krylovcond.methods import gallery


class Spy(linalg.LinearOperator):
    """Keeps a copy of every vector that the solver hands to the operator."""

    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.inputs = A, []

    def _matvec(self, x):
        self.inputs.append(x.copy())
        return self.A @ x

    def _rmatvec(self, x):
        self.inputs.append(x.copy())
        return self.A.conj().T @ x


def monitored(solver, /, *arguments, orthogonality="auto", **keywords):
    monitor = kc.Monitor(orthogonality=orthogonality)
    monitor.solver(solver)(*arguments, **keywords)
    assert "not_monitored" not in codes(monitor.trace)
    return monitor.trace


def arpack_bases(solver, /, *arguments, **keywords):
    """The basis at each step of an unmonitored run, which only ARPACK's workspace shows after a restart."""
    bases = []

    def spy(frame, event, argument):
        if event == "return" and frame.f_code.co_name == "iterate":
            state = frame.f_locals["self"]
            if (state.arpack_dict["ido"] if hasattr(state, "arpack_dict") else state.ido) == 1:
                V = state.v.ravel("K").reshape(-1, state.n).T
                cosines = np.abs(state.resid.conj() @ V) / np.linalg.norm(V, axis=0).clip(1e-30)
                bases.append(V[:, : 1 + (cosines > cosines.max() * (1 - 1e-6)).argmax()].copy())

    previous = sys.getprofile()
    sys.setprofile(spy)
    try:
        solver(*arguments, **keywords)
    finally:
        sys.setprofile(previous)
    return bases


def check_arpack(solver, A, operator, inner=None, tolerance=1e-6, **keywords):
    keywords = {"k": 4, "ncv": 10, "v0": random_array(0, A.shape[0], dtype=A.dtype), **keywords}
    trace, bases = monitored(solver, A, **keywords), arpack_bases(solver, A, **keywords)
    root = None if inner is None else np.linalg.cholesky(inner).conj().T
    window = 2 if trace.method == "lanczos" else None
    expected = [dense_csc(V[:, -window:] if window else V, operator @ V[:, -1], root) for V in bases]
    assert trace.csc_theta == pytest.approx(expected, rel=tolerance)
    assert trace.cycle[-1] > 0
    H, V = trace.projected_matrix()[:-1], bases[-1]
    projected = V.conj().T @ (operator @ V if inner is None else inner @ (operator @ V))
    np.testing.assert_allclose(H, projected, atol=tolerance * np.abs(H).max())
    return trace


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        *((linalg.eigsh, name) for name in ("494_bus", "bcsstk03", "gr_30_30", "lund_a", "mhd1280b", "jagmesh7")),
        *((linalg.eigs, name) for name in ("west0479", "impcol_a", "young1c")),
    ],
)
def test_arpack_on_real_matrices(solver, name):
    A = shared_matrix(f"{name}.mtx")
    check_arpack(solver, A, A, tol=1e-8)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("solver", [linalg.eigsh, linalg.eigs])
def test_arpack_in_every_type(solver, dtype):
    A = random_array(1, 60, 60, dtype=dtype)
    A = A + A.conj().T
    trace = check_arpack(solver, A, A, tolerance=max(1e-6, 200 * float(np.finfo(dtype).eps)))
    assert (trace.dtype, trace.size, trace.solver) == (np.dtype(dtype).name, 60, solver.__name__)
    assert np.nanmax(trace.orthogonality_loss) < 100 * np.finfo(dtype).eps
    assert trace.findings == []


@pytest.mark.parametrize("solver", [linalg.eigsh, linalg.eigs])
def test_arpacks_loss_in_each_mode(solver):
    A = sparse.diags_array(np.arange(1.0, 20001) ** -0.05)
    keywords = {"k": 4, "ncv": 12, "v0": random_array(0, 20000)}
    auto, exact, sketch = (monitored(solver, A, orthogonality=mode, **keywords) for mode in ("auto", "exact", "sketch"))
    measured = [np.isfinite(trace.orthogonality_loss).sum() for trace in (auto, exact, sketch)]
    cycles = auto.cycle[-1] + 1
    assert measured == [len(range(0, cycles, 4)), len(auto) - cycles, len(auto) - cycles]
    assert max(np.nanmax(trace.orthogonality_loss) for trace in (auto, exact, sketch)) < 1e-14
    assert [len(column) for column in exact._record.cosines] == list(range(1, 12))


@pytest.mark.parametrize("size", [1500, 40000])  # each length has its own way to the BLAS
def test_the_sketch_follows_the_exact_loss_in_cg(size):
    A, b = sparse.diags_array(np.r_[np.linspace(1, 100, size - 1), 400]), random_array(0, size)
    exact, sketch = (
        monitored(linalg.cg, A, b, orthogonality=mode).orthogonality_loss[8:] for mode in ("exact", "sketch")
    )
    assert exact.max() > 0.1
    assert np.mean(np.abs(np.log10(sketch / exact)) < 1) >= 0.9


@pytest.fixture(params=["lund", "gallery"])
def pencil(request):
    if request.param == "lund":
        return shared_matrix("lund_a.mtx").tocsc(), shared_matrix("lund_b.mtx").tocsc(), 5e3
    return gallery.laplacian(12, 11).tocsc(), (gallery.laplacian(132) + sparse.eye_array(132)).tocsc(), 0.7


@pytest.mark.parametrize("solver", [linalg.eigsh, linalg.eigs])
@pytest.mark.parametrize("mode", ["generalized", "shift-invert", "with mass", "OPinv"])
def test_generalized_and_shift_invert_modes(solver, mode, pencil):
    A, M, sigma = pencil
    a, m = A.toarray(), np.eye(A.shape[0]) if mode == "shift-invert" else M.toarray()
    inverse = np.linalg.inv(a - sigma * m)
    keywords = {
        "generalized": {"M": M},
        "shift-invert": {"sigma": sigma},
        "with mass": {"M": M, "sigma": sigma},
        "OPinv": {"M": M, "sigma": sigma, "OPinv": linalg.aslinearoperator(inverse)},
    }[mode]
    trace = check_arpack(solver, A, np.linalg.solve(m, a) if mode == "generalized" else inverse @ m, m, **keywords)
    assert np.nanmax(trace.orthogonality_loss) < 1e-12
    assert trace.findings == []


@pytest.mark.parametrize("part", ["r", "i"])
def test_eigs_with_a_complex_shift_of_a_real_matrix(part, pencil):
    A, M, sigma = pencil
    a, m, sigma = A.toarray(), M.toarray(), sigma * (1 + 0.1j)
    operator = np.linalg.solve(a - sigma * m, m)
    check_arpack(linalg.eigs, A, operator.real if part == "r" else operator.imag, m, M=M, sigma=sigma, OPpart=part)


@pytest.mark.parametrize("mode", ["buckling", "cayley"])
def test_buckling_and_cayley(mode, pencil):
    A, M, sigma = pencil
    a, m = A.toarray(), M.toarray()
    applied, inner = (a, a) if mode == "buckling" else (a + sigma * m, m)
    check_arpack(linalg.eigsh, A, np.linalg.solve(a - sigma * m, applied), inner, M=M, sigma=sigma, mode=mode)


@pytest.mark.parametrize("solver", [linalg.eigsh, linalg.eigs])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("ncv", [4, 20])  # with 4, the step is the last of its cycle
def test_arpack_sees_a_breakdown_that_its_random_restart_hides(solver, weighted, ncv):
    A = np.diag(np.repeat([1.0, 2, 3, 4], 50))
    M = 2 * np.eye(200) if weighted else None
    trace = monitored(solver, A, k=3 if ncv > 4 else 2, M=M, ncv=ncv, v0=np.ones(200))
    assert trace.csc_theta[:3].max() < 10
    assert finding(trace, "breakdown").step == 4


@pytest.mark.parametrize("seed", range(8))
def test_eigs_may_round_a_negligible_residual_to_zero(seed):
    trace = monitored(linalg.eigs, np.eye(25, dtype=np.float32), 2, v0=random_array(seed, 25, dtype=np.float32))
    assert finding(trace, "breakdown").step == 1


def nearly_invariant_start(size=200):
    start = 1e-12 * random_array(0, size)
    start[[60, 120, 180]] = 1
    return np.diag(np.arange(1.0, size + 1)), start


@pytest.mark.parametrize("solver", [linalg.eigsh, linalg.eigs])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("ncv", [3, 10])
def test_a_huge_angle_inside_arpack(solver, weighted, ncv):
    A, start = nearly_invariant_start()
    keywords = {"k": 1, "ncv": ncv, "v0": start, "tol": 1e-6, "M": np.eye(200) if weighted else None}
    V = arpack_bases(solver, A, **keywords)[2]
    assert monitored(solver, A, **keywords).csc_theta[2] == pytest.approx(precise_csc(V, A @ V[:, 2]), rel=0.01)


def system(name):
    if name in DTYPES:
        A = random_array(0, 90, 90, dtype=name)
        A = (A @ A.conj().T / 90 + np.diag(np.linspace(1, 9, 90))).astype(name)
    else:
        A = shared_matrix(f"{name}.mtx").toarray()
    weights = 1 / (np.abs(A.diagonal()) + np.abs(A).mean()).astype(A.real.dtype)
    return A, random_array(1, len(A), dtype=A.dtype), weights, max(1e-6, 1e3 * float(np.finfo(A.dtype).eps))


@pytest.mark.parametrize("name", [*DTYPES, "494_bus", "bcsstk03", "gr_30_30", "lund_a", "mhd1280b"])
@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("solver", [linalg.cg, linalg.minres])
@pytest.mark.slow
def test_cg_and_minres_follow_their_lanczos_process(solver, name, preconditioned):
    A, b, weights, tolerance = system(name)
    if solver is linalg.minres and A.dtype.kind == "c" and scipy.__version__ < "1.18":
        pytest.skip("minres is real before SciPy 1.18")
    weights = weights if preconditioned else np.ones_like(weights)
    keywords = {
        "x0": random_array(2, len(b), dtype=A.dtype) * 1e-9,
        "rtol": 1e-30,
        "maxiter": 10 if name in DTYPES else 40,
    }
    keywords |= {"shift": 0.5} if solver is linalg.minres else {}
    spy = Spy(np.diag(weights))
    solver(A, b, M=spy, **keywords)
    trace = monitored(solver, A, b, M=spy.A if preconditioned else None, orthogonality="exact", **keywords)
    # With M = W^2, this is Lanczos on W A W, whose vectors are W times the residuals.
    root = np.sqrt(weights.astype(float))
    V = np.column_stack([root * x for x in spy.inputs])
    operator = root[:, None] * (A - keywords.get("shift", 0) * np.eye(len(b))) * root
    steps = V.shape[1] - 1
    expected = [dense_csc(V[:, max(0, j - 1) : j + 1], operator @ V[:, j]) for j in range(steps)]
    assert trace.csc_theta[:steps] == pytest.approx(expected, rel=tolerance)
    losses = [true_loss(V[:, : j + 1], V[:, j + 1]) for j in range(steps)]
    assert trace.orthogonality_loss[:steps] == pytest.approx(losses, rel=1e-3, abs=20 * float(np.finfo(A.dtype).eps))
    assert "not_hermitian" not in codes(trace)


@pytest.mark.parametrize("name", [*DTYPES, "west0479", "impcol_a", "young1c", "jagmesh7"])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_gmres_across_restarts(name, preconditioned):
    A, b, weights, tolerance = system(name)
    M = np.diag(weights if preconditioned else np.ones_like(weights))
    spy, history = Spy(A), []
    keywords = {"restart": 6, "maxiter": 3, "rtol": 1e-30, "callback": history.append, "callback_type": "pr_norm"}
    trace = monitored(linalg.gmres, spy, b, b * 1e-9, M=M if preconditioned else None, **keywords)
    bases = [np.column_stack(spy.inputs[1 + 7 * cycle : 7 + 7 * cycle]) for cycle in range(3)]
    expected = [dense_csc(V[:, : j + 1], M @ (A @ V[:, j])) for V in bases for j in range(6)]
    assert trace.csc_theta == pytest.approx(expected, rel=tolerance)
    assert list(trace.cycle) == [0] * 6 + [1] * 6 + [2] * 6
    assert trace.residual / np.linalg.norm(b) == pytest.approx(history, rel=tolerance)
    # H is V^H M A V only up to the loss of orthogonality. What modified Gram-Schmidt does compute is
    # h_ij = v_i^H (M A v_j - sum of h_kj v_k over k < i): the upper triangle of tril(V^H V) H = V^H M A V.
    H, V = trace.projected_matrix()[:-1], bases[-1].astype(complex)
    defect = np.triu(np.tril(V.conj().T @ V) @ H - V.conj().T @ (M @ (A @ V)))
    # In unit roundoffs of || |M| |A| |v_j| ||: n + 1 for the two products, n for the inner product, 2 for each
    # of 6 updates, and 6 for each of 5 rotations, done and undone. Complex arithmetic has sqrt(2) more.
    roundoffs = (2 * len(A) + 1 + 2 * 6 + 2 * 6 * 5) * (2**0.5 if A.dtype.kind == "c" else 1)
    bound = roundoffs * np.finfo(A.dtype).eps / 2 * np.linalg.norm(np.abs(M) @ np.abs(A) @ np.abs(V), axis=0)
    assert (np.abs(defect) <= bound).all()


def test_gmres_stays_right_after_its_basis_loses_orthogonality():
    spy = Spy(gallery.laplacian(12, 11) + 3 * sparse.eye_array(132))
    trace = monitored(linalg.gmres, spy, random_array(0, 132), restart=40, maxiter=1, rtol=1e-30)
    V = np.column_stack(spy.inputs[:40])
    assert trace.orthogonality_loss.max() > 0.3
    assert trace.csc_theta == pytest.approx([dense_csc(V[:, : j + 1], spy.A @ V[:, j]) for j in range(40)], rel=1e-6)
    assert trace.kappa[-1] == pytest.approx(np.linalg.cond(V), rel=0.02)


@pytest.mark.parametrize("name", [*DTYPES, "west0479", "young1c"])
@pytest.mark.parametrize("solver", [linalg.lgmres, linalg.gcrotmk])
def test_augmented_and_recycled_cycles(solver, name):
    A, b, weights, tolerance = system(name)
    spy, preconditioner, kept, cycles = Spy(A), Spy(np.diag(weights)), [], []

    def note_cycle(x):
        cycles.append((len(spy.inputs), len(preconditioner.inputs), [(p.copy(), q.copy()) for p, q in kept]))

    options = {"inner_m": 4, "outer_v": kept} if solver is linalg.lgmres else {"m": 4, "k": 1, "CU": kept}
    trace = monitored(solver, spy, b, M=preconditioner, rtol=1e-30, maxiter=2, callback=note_cycle, **options)
    expected = []
    for products, solves, pairs in cycles:
        if solver is linalg.lgmres:
            V = np.column_stack(spy.inputs[products : products + 4])
            images = [weights * (A @ v) for v in V.T] + [image for _, image in pairs]
            V = np.column_stack([V, images[3]])
            expected += [dense_csc(V[:, : j + 1], image) for j, image in enumerate(images)]
        else:
            vectors = preconditioner.inputs[solves : solves + 5 - len(pairs)]
            for j, v in enumerate(vectors):
                basis = np.column_stack([c for c, _ in pairs] + vectors[: j + 1])
                expected.append(dense_csc(basis, A @ (weights * v)))
    assert trace.csc_theta == pytest.approx(expected, rel=tolerance)


def rectangular(name):
    return random_array(0, 70, 40, dtype=name) if name in DTYPES else shared_matrix(f"{name}.mtx").toarray()


def half_step_cscs(A, vectors):
    images = [A @ v if j % 2 else A.conj().T @ v for j, v in enumerate(vectors)]
    return [1, *(dense_csc(vectors[j - 1], images[j]) for j in range(1, len(vectors)))]


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")  # lsmr's own, in single precision
@pytest.mark.parametrize("name", [*DTYPES, "lp_e226", "young1c"])
@pytest.mark.parametrize("solver", [linalg.lsqr, linalg.lsmr])
def test_least_squares_half_steps(solver, name):
    A = rectangular(name)
    spy, b = Spy(A), random_array(1, len(A), dtype=A.dtype)
    trace = monitored(solver, spy, b, 0.1, 0, 0, 1e30, 12, x0=np.ones(A.shape[1], A.dtype))
    assert len(trace) == 25
    tolerance = max(1e-6, 100 * float(np.finfo(A.dtype).eps))
    assert trace.csc_theta == pytest.approx(half_step_cscs(A, spy.inputs[1:]), rel=tolerance)


@pytest.mark.parametrize("name", [*DTYPES, "lp_e226"])
def test_svds_with_propack(name):
    A = rectangular(name)
    spy, start = Spy(A), random_array(1, len(A), dtype=A.dtype)
    trace = monitored(linalg.svds, spy, 2, solver="propack", v0=start, maxiter=40, rng=0)
    first = next(j for j, x in enumerate(spy.inputs) if len(x) == len(A) and dense_csc(start, x + 1e-9) > 1e4)
    tolerance = max(1e-6, 100 * float(np.finfo(A.dtype).eps))
    assert trace.csc_theta == pytest.approx(half_step_cscs(A, spy.inputs[first:]), rel=tolerance)


@pytest.mark.parametrize("name", [np.float64, np.complex128, "lp_e226"])
def test_svds_with_arpack(name):
    A = rectangular(name)
    normal = A.conj().T @ A if len(A) > A.shape[1] else A @ A.conj().T
    keywords = {"k": 3, "ncv": 8, "v0": random_array(1, len(normal), dtype=A.dtype)}
    trace = monitored(linalg.svds, A, **keywords)
    expected = [dense_csc(V, normal @ V[:, -1]) for V in arpack_bases(linalg.svds, A, **keywords)]
    assert (trace.solver, trace.csc_theta) == ("svds", pytest.approx(expected, rel=1e-6))


@pytest.mark.filterwarnings("ignore:Exited")
@pytest.mark.parametrize("way", ["lobpcg", "svds"])
def test_lobpcg_by_principal_angles(way, pencil):
    A, B, _ = pencil
    size, blocks = A.shape[0], []
    if way == "svds":  # its residuals are orthogonal to X, as it has no preconditioner
        trace = monitored(linalg.svds, A, 3, solver="lobpcg", maxiter=6, rng=0)
        assert (trace.method, trace.csc_theta) == ("lobpcg", pytest.approx(np.ones(8)))
        return

    def precondition(residuals):
        frame = sys._getframe()
        while "blockVectorX" not in frame.f_locals:
            frame = frame.f_back
        blocks.append((frame.f_locals["blockVectorX"].copy(), linalg.spsolve(A, residuals)))
        return blocks[-1][1].copy()

    trace = monitored(linalg.lobpcg, A, random_array(0, size, 3), B, precondition, largest=False, maxiter=4, tol=1e-30)
    root = np.linalg.cholesky(B.toarray()).T
    expected = [1 / np.sin(scipy.linalg.subspace_angles(root @ X, root @ W).min()) for X, W in blocks]
    assert trace.csc_theta == pytest.approx([1, *expected], rel=1e-6)


@pytest.mark.skipif(not hasattr(linalg, "funm_multiply_krylov"), reason="this SciPy has no funm_multiply_krylov")
@pytest.mark.parametrize("name", [*DTYPES, "gr_30_30"])
@pytest.mark.parametrize("kind", ["hermitian", "general"])
def test_funm_multiply_krylov(kind, name):
    A, b, _, tolerance = system(name)
    spy, options = Spy(A), {"restart_every_m": 5, "max_restarts": 2, "rtol": 1e-30}
    trace = monitored(linalg.funm_multiply_krylov, np.exp, spy, b, assume_a=kind, t=0.1, **options)
    bases = [np.column_stack(spy.inputs[5 * cycle : 5 * cycle + 5]) for cycle in range(2)]
    expected = [dense_csc(V[:, : j + 1], A @ V[:, j]) for V in bases for j in range(5)]
    assert trace.csc_theta == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("name", [np.float64, "494_bus", "lund_a", "gr_30_30"])
@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("method", ["cg", "minres", "gmres"])
def test_callback_form_agrees_with_the_solver_form(method, name, preconditioned):
    A, b, weights, _ = system(name)
    solver, monitor = getattr(linalg, method), kc.Monitor()
    shared = {"M": np.diag(weights) if preconditioned else None, "x0": 1e-9 * b}
    shared |= {"shift": 0.5} if method == "minres" else {}
    options = {"maxiter": 3, "restart": 4, "callback_type": "pr_norm"} if method == "gmres" else {"maxiter": 12}
    reference = monitored(solver, A, b, rtol=1e-14, **shared, **options)
    given = monitor.operator(A, "arnoldi") if method == "gmres" else A
    x, _ = solver(given, b, rtol=1e-14, callback=monitor.callback(given, b, method, **shared), **shared, **options)
    (trace,) = monitor.traces
    np.testing.assert_array_equal(x, solver(A, b, rtol=1e-14, **shared, **options)[0])
    assert (len(trace), list(trace.cycle), trace.solver) == (12, list(reference.cycle), method)
    assert trace.csc_theta[:11] == pytest.approx(reference.csc_theta[:11], rel=1e-6)


def test_a_gmres_callback_finds_the_operator_for_its_matrix_and_lets_it_go_afterwards():
    A, b, weights, _ = system(np.float64)
    monitor, options = kc.Monitor(), {"M": np.diag(weights), "callback_type": "pr_norm"}
    stand_in = monitor.operator(A, "arnoldi")
    linalg.gmres(stand_in, b, callback=monitor.callback(A, b, "gmres", options["M"]), **options)
    linalg.gmres(stand_in, b)
    references = monitored(linalg.gmres, A, b, **options), monitored(linalg.gmres, A, b)
    for trace, reference in zip(monitor.traces, references, strict=True):
        assert trace.csc_theta == pytest.approx(reference.csc_theta, rel=1e-6)


def test_callback_form_says_what_it_cannot_see():
    A, b, monitor = gallery.laplacian(10, 9), random_array(0, 90), kc.Monitor()
    linalg.gmres(A, b, callback=monitor.callback(A, b, "gmres"), callback_type="pr_norm")
    assert "monitor.operator" in finding(monitor.trace, "not_monitored").remedy
    assert np.isfinite(monitor.trace.residual).all()
    linalg.cg(A, b, x0=b[::-1], callback=monitor.callback(A, b))
    assert "x0" in finding(monitor.trace, "not_monitored").message
    linalg.cg(A, b, rtol=1e-20, callback=monitor.callback(A, b))
    assert np.isnan(monitor.trace.csc_theta[-1])
    assert codes(monitor.trace, "warning", "error") == []
