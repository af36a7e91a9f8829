"""monitor.wrap and watch on the loops of real packages, for none of which there is any code."""

import numpy as np
import pytest
from support import codes, dense_csc, library, plain_lanczos, problems, random_array, true_loss
from test_wrap import START, STRAKOS, watched, words

import krylovcond as kc

pytestmark = pytest.mark.filterwarnings("ignore")  # the packages' own, as they are imported
VECTORS = plain_lanczos(STRAKOS, START, 12)[0]
CSCS = [dense_csc(VECTORS[:, max(0, j - 1) : j + 1], STRAKOS @ VECTORS[:, j]) for j in range(12)]


def same_bits(one, other):
    return [np.asarray(each).tobytes() for each in one] == [np.asarray(each).tobytes() for each in other]


def expect_strakos(trace, steps, *, lost=True):
    assert (trace.method, len(trace)) == ("lanczos", steps)
    assert problems(trace) == ["orthogonality_lost"] * lost, trace.report()
    np.testing.assert_allclose(trace.csc_theta[:12], CSCS, rtol=1e-8)


def test_quspin_is_watched_by_itself_and_judged_by_what_it_returns():
    lanczos = library("quspin.tools.lanczos")
    with kc.watch() as monitor:
        full = lanczos.lanczos_full(STRAKOS, START, 28)
        *values, vectors = lanczos.lanczos_iter(STRAKOS, START, 28)
        lanczos.lanczos_full(STRAKOS, START, 40, full_ortho=True)
        assert same_bits([each.copy() for each in vectors], full[2])
    assert same_bits(full, lanczos.lanczos_full(STRAKOS, START, 28))
    assert same_bits(values, full[:2])
    for trace, steps in zip(monitor.traces, (28, 28, 40), strict=True):
        expect_strakos(trace, steps, lost=steps == 28)
    assert codes(monitor.trace) == []
    assert monitor.traces[0].orthogonality_loss[25] == pytest.approx(true_loss(full[2][:26].T, full[2][26]), rel=1e-4)


def test_a_hamiltonian_of_quspin():
    lanczos, bonds = library("quspin.tools.lanczos"), [[1.0 + i, i, i + 1] for i in range(5)]
    unchecked = dict.fromkeys(("check_symm", "check_herm", "check_pcon"), False)
    H = library("quspin.operators").hamiltonian([["xx", bonds], ["zz", bonds]], [], N=6, dtype=np.float64, **unchecked)
    v = random_array(0, 64)
    result, trace = watched(lanczos.lanczos_iter, H, v, 10)
    assert result[2]._A is H
    np.testing.assert_allclose(trace.ritz_values(), result[0], atol=1e-9)


def test_pytenet():
    pytenet = library("pytenet")
    result, trace = watched(pytenet.lanczos_iteration, lambda x: STRAKOS @ x, START, 28)
    expect_strakos(trace, 28)
    assert same_bits(result, pytenet.lanczos_iteration(lambda x: STRAKOS @ x, START, 28))
    assert "basis and H checked" in words(watched(pytenet.arnoldi_iteration, STRAKOS.dot, START, 28)[1])
    expect_strakos(watched(pytenet.eigh_krylov, STRAKOS.dot, START, 28, 3)[1], 28)


def test_quimbs_generator_is_watched_by_itself_as_a_quadrature():
    spectral = library("quimb.linalg.approx_spectral")
    with kc.watch() as monitor:
        *_, last = spectral.construct_lanczos_tridiag(STRAKOS, 28, v0=START)
    assert same_bits(last, [*spectral.construct_lanczos_tridiag(STRAKOS, 28, v0=START)][-1])
    expect_strakos(monitor.trace, 28, lost=False)
    assert codes(monitor.trace) == ["orthogonality_lost"]


@pytest.mark.parametrize("reortho", ["none", "full"])
def test_matfree_eager_and_compiled(reortho):
    jax, decomp = library("jax"), library("matfree.decomp")
    with jax.enable_x64():
        A, v, f = jax.numpy.asarray(STRAKOS), jax.numpy.asarray(START), decomp.tridiag_sym(28, reortho=reortho)
        result, trace = watched(f, lambda x, p: p @ x, v, A)
        expect_strakos(trace, 28, lost=reortho == "none")
        assert "basis and T checked against A" in words(trace)
        assert same_bits(result, f(lambda x, p: p @ x, v, A))
        monitor = kc.Monitor()
        jax.jit(jax.vmap(lambda x: monitor.wrap(f)(lambda y: A @ y, x)))(jax.numpy.stack([v, -v]))
        assert len(monitor.traces) == 2
        expect_strakos(monitor.trace, 28, lost=reortho == "none")


def test_tensornetwork_on_a_grid_and_through_its_cache_of_operators():
    tn = library("tensornetwork")
    backend = tn.backends.backend_factory.get_backend("numpy")

    def product(x, A):
        return (A @ x.ravel()).reshape(x.shape)

    def on_tensors(x):
        return tn.Tensor(STRAKOS @ x.array, backend="numpy")

    result, trace = watched(backend.eigsh_lanczos, product, [STRAKOS], START.reshape(6, 8).copy(), num_krylov_vecs=28)
    expect_strakos(trace, 28)
    assert same_bits(result, backend.eigsh_lanczos(product, [STRAKOS], START.reshape(6, 8).copy(), num_krylov_vecs=28))
    for _ in range(2):
        x0 = tn.Tensor(START.copy(), backend="numpy")
        expect_strakos(
            watched(library("tensornetwork.linalg.krylov").eigsh_lanczos, on_tensors, x0=x0, num_krylov_vecs=28)[1], 28
        )


@pytest.mark.parametrize("algorithm", ["lanczos", "lanczos_fro", "arnoldi"])
def test_qutips_integrator_is_watched_by_itself(algorithm):
    qutip = library("qutip")
    options = {"method": "krylov", "krylov_dim": 28, "algorithm": algorithm, "normalize_output": False}

    def evolve():  # it keeps every vector as long as the state, which here is not 1
        return qutip.sesolve(qutip.Qobj(STRAKOS), qutip.Qobj(START), [0, 0.01], options=options).final_state.full()

    with kc.watch() as monitor:
        state = evolve()
    assert same_bits(state, evolve())
    assert (len(monitor.trace), codes(monitor.trace)) == (28, ["orthogonality_lost"] * (algorithm == "lanczos"))
    assert problems(monitor.trace) == []
    np.testing.assert_allclose(monitor.trace.csc_theta[:12], CSCS, rtol=1e-8)


def test_pyscfs_qr():
    qr, rows = library("pyscf.lib.linalg_helper")._qr, random_array(0, 6, 40)
    result, trace = watched(qr, list(rows), np.dot)
    assert same_bits(result, qr(list(rows), np.dot))
    assert (codes(trace), "basis and R checked" in words(trace)) == ([], True)
    np.testing.assert_allclose(trace.csc_theta[1:], [dense_csc(rows[:j].T, rows[j]) for j in range(1, 6)])
    rows[3] = rows[0] + rows[1]
    assert [(each.code, each.step) for each in watched(qr, list(rows), np.dot)[1].findings] == [("breakdown", 4)]


@pytest.mark.parametrize("first", [0, 1], ids=["audited", "followed"])
def test_tensors_keep_their_bits_and_their_gradients(first):
    torch = library("torch")

    def loop(A, v):
        assert torch.is_tensor(A)
        V, alphas, beta = [0 * v, v / v.norm()], [], 0
        for _ in range(28):
            w = (torch.mv(A, V[-1]) if len(V) % 2 else A @ V[-1]) - beta * V[-2]
            alphas.append(w @ V[-1])
            w = w - alphas[-1] * V[-1]
            V.append(w / (beta := w.norm()))
        return (torch.stack(V[1:], 1), torch.stack(alphas))[first:]

    A, v = torch.tensor(STRAKOS, requires_grad=True), torch.tensor(START)
    result, trace = watched(loop, A, v)
    expect_strakos(trace, 28)
    assert type(result[-1]) is torch.Tensor
    assert torch.equal(*(torch.autograd.grad(each[-1].sum(), A)[0] for each in (result, loop(A, v))))
