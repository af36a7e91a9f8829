"""linear_operator's linear_cg and lanczos_tridiag under watch."""

import warnings

import numpy as np
import pytest
from library_runs import watched
from support import codes, dense_csc, library, plain_arnoldi, problems, random_array, true_loss

import krylovcond as kc

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*torch.jit.script")  # PyTorch's complaint of linear_operator
    torch, linear_operator = library("torch"), library("linear_operator")
linear_cg, lanczos_tridiag = linear_operator.utils.linear_cg, linear_operator.utils.lanczos.lanczos_tridiag
GaveUp = linear_operator.utils.warnings.NumericalWarning


def batch():
    """Two matrices, each with three right-hand sides."""
    noise = random_array(0, 2, 40, 40) / 40
    return np.diag(np.linspace(1, 50, 40)) + noise + noise.transpose(0, 2, 1), random_array(1, 2, 40, 3)


def worst_angles(matrices, starts, steps):
    known = []
    for A, block in zip(matrices, starts, strict=True):
        for start in block.T:
            V, _ = plain_arnoldi(A, start, steps)
            known.append([dense_csc(V[:, : j + 1], A @ V[:, j]) for j in range(steps)])
    return np.max(known, axis=0)


def lanczos(A, steps, start):
    return lanczos_tridiag(A.matmul, steps, A.dtype, A.device, A.shape[-2:], A.shape[:-2], init_vecs=start)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("weights", [None, np.linspace(1, 0.2, 40)[:, None]])
def test_batched_cg_keeps_its_bits_and_shows_the_worst_angle(dtype, weights):
    A, b = batch()
    given = torch.tensor(A, dtype=dtype), torch.tensor(b, dtype=dtype)
    M = None if weights is None else torch.tensor(weights, dtype=dtype).mul
    options = {"preconditioner": M, "tolerance": 1e-3, "n_tridiag": 2, "max_tridiag_iter": 8}
    result, trace = watched(linear_cg, *given, **options)
    assert all(map(torch.equal, result, linear_cg(*given, **options)))
    root = np.ones((40, 1)) if weights is None else np.sqrt(weights)
    known = worst_angles(root * A * root.T, root * b, 8)
    np.testing.assert_allclose(trace.csc_theta[:8], known, rtol=1e3 * torch.finfo(dtype).eps)
    np.testing.assert_allclose(trace.alpha[:8], result[1][0, 0].diagonal(), rtol=1e3 * torch.finfo(dtype).eps)
    assert (trace.outcome, f"torch.{trace.dtype}", trace.size, problems(trace)) == ("converged", str(dtype), 40, [])


@pytest.mark.parametrize("orthogonality", ["exact", "auto"])
def test_the_loss_of_cg_is_the_true_one_and_harmless(orthogonality):
    A, b, seen = torch.tensor(np.diag(np.geomspace(1, 1e4, 40))), torch.tensor(random_array(0, 40, 2)), []

    def spy(residual):
        seen.append(residual.numpy().copy())
        return residual.clone()

    _, trace = watched(linear_cg, A, b, tolerance=1e-3, preconditioner=spy, orthogonality=orthogonality)
    residuals = np.array(seen).T
    known = np.array([max(true_loss(R[:, :j], R[:, j]) for R in residuals) for j in range(1, len(trace) + 1)])
    if orthogonality == "exact":
        np.testing.assert_allclose(trace.orthogonality_loss, known, rtol=1e-6, atol=1e-14)
    else:
        assert np.mean(np.abs(np.log10(trace.orthogonality_loss / known)) < 1) > 0.9
    assert ("orthogonality_lost" in codes(trace), problems(trace)) == (True, [])


def test_a_zero_column_and_one_that_ends_early_spoil_nothing():
    A, b = np.diag(np.linspace(1, 50, 40)), random_array(0, 40, 3)
    b[:, 1], b[:, 2] = 0, np.eye(40)[0]
    _, trace = watched(linear_cg, torch.tensor(A), torch.tensor(b), tolerance=1e-3)
    np.testing.assert_allclose(trace.csc_theta[1:8], worst_angles([A], [b[:, :1]], 8)[1:])
    assert (trace.outcome, problems(trace)) == ("converged", [])


@pytest.mark.parametrize(
    ("A", "code"),
    [
        (np.diag(np.linspace(-5, 20, 40)), "not_positive_definite"),
        (2 * np.eye(40) - 1.9 * np.eye(40, k=1), "not_hermitian"),
    ],
)
def test_cg_names_a_broken_assumption(A, code):
    with pytest.warns(GaveUp) as heard:
        _, trace = watched(linear_cg, torch.tensor(A), torch.tensor(random_array(0, 40)), tolerance=1e-4, max_iter=30)
    assert heard[0].filename == linear_cg.__code__.co_filename
    assert (trace.outcome, problems(trace)[0]) == ("not converged", code)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_batched_lanczos_keeps_its_bits_and_shows_the_worst_angle(dtype):
    A, b = batch()
    given = torch.tensor(A, dtype=dtype), 9, torch.tensor(b, dtype=dtype)
    (Q, T), trace = watched(lanczos, *given)
    assert all(map(torch.equal, (Q, T), lanczos(*given)))
    eps = torch.finfo(dtype).eps
    np.testing.assert_allclose(trace.csc_theta[:8], worst_angles(A, b, 8), rtol=1e3 * eps)
    assert np.array_equal(trace.alpha, T[0, 0].diagonal())
    assert trace.orthogonality_loss[:8].max() < 100 * eps
    assert codes(trace) == []


def test_lanczos_that_exhausts_a_low_rank_is_quiet():
    root = torch.tensor(random_array(0, 40, 3))
    (_, T), trace = watched(lanczos, root @ root.T + torch.eye(40), 20, torch.tensor(random_array(1, 40, 1)))
    assert len(trace) == len(T) == 4
    assert trace.csc_theta[-1] > 1e10
    assert problems(trace) == []


def test_lanczos_from_an_eigenvector_divides_by_zero():
    A = torch.diag(torch.arange(1.0, 11))
    _, trace = watched(lanczos, A, 5, torch.eye(10)[:, :1])
    assert "non_finite" in problems(trace)


def test_gradients_and_random_draws_keep_their_bits_and_the_graph_its_size():
    def likelihood():
        torch.manual_seed(0)
        scale, points = torch.tensor(0.3, requires_grad=True), torch.linspace(0, 1, 60)
        kernel = linear_operator.to_linear_operator(torch.exp(-((points[:, None] - points) ** 2) / scale**2))
        kernel, saved = kernel.add_jitter(0.1), []
        with (
            linear_operator.settings.max_cholesky_size(0),
            torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(1) or tensor, lambda tensor: tensor),
        ):
            value = sum(kernel.inv_quad_logdet(points.sin()[:, None], logdet=True))
            value = value + kernel.root_decomposition().root.to_dense().square().sum()
            lanczos(kernel.to_dense(), 4, points[:, None])  # called directly, it builds a graph of its own
        value.backward()
        return value.item(), scale.grad.item(), torch.rand(1).item(), len(saved)

    with kc.watch() as monitor:
        result = likelihood()
    assert result == likelihood()
    assert {trace.solver.partition(".")[2] for trace in monitor.traces} == {"linear_cg", "lanczos_tridiag"}
    assert problems(monitor) == []


def test_a_wrong_call_gets_the_librarys_error():
    with kc.watch(), pytest.raises(RuntimeError, match="must be a tensor, or a callable"):
        linear_cg(None, torch.ones(3))


@pytest.mark.parametrize("closure", [False, True])
def test_a_residual_that_only_the_recurrence_believes_is_found(closure):
    rotation = np.linalg.qr(random_array(0, 40, 40))[0]
    A = torch.tensor(rotation * np.geomspace(1, 1e6, 40) @ rotation.T, dtype=torch.float32)
    A, b = (A + A.T) / 2, torch.ones(40)
    with kc.watch(verify=closure or "auto") as monitor:
        x = linear_cg(A.matmul if closure else A, b, tolerance=1e-5, eps=1e-30, max_iter=5000)
    assert (b.double() - A.double() @ x.double()).norm() > 1e-3 * b.norm()
    assert problems(monitor) == ["false_convergence"]


def test_a_solve_for_ritz_values_alone_finishes():
    A = linear_operator.to_linear_operator(torch.tensor(np.diag(np.geomspace(1, 1e3, 60))))
    _, trace = watched(linear_operator.utils.contour_integral_quad, A, torch.ones(60, 1, dtype=torch.float64))
    assert (trace.outcome, len(trace), problems(trace)) == ("finished", 20, [])


def test_a_tolerance_that_its_guarded_divisions_cannot_reach_is_blamed_on_them():
    A, b = torch.tensor(np.diag(np.geomspace(1, 1e3, 40))), torch.ones(40, dtype=torch.float64)
    with pytest.warns(GaveUp):
        _, trace = watched(linear_cg, A, b, tolerance=1e-9, max_iter=200)
    assert problems(trace) == ["breakdown"]
    assert "eps" in trace.findings[0].message
    assert watched(linear_cg, A, b, tolerance=1e-9, max_iter=200, eps=1e-30)[1].outcome == "converged"


@pytest.mark.filterwarnings("ignore")  # PyTorch has much to say of tracing this loop
def test_a_jit_trace_holds_nothing_of_ours():
    def operations():
        A = torch.diag(torch.arange(1.0, 11))
        traced = torch.jit.trace(lambda start: lanczos(A, 4, start)[1], torch.ones(10, 1), check_trace=False)
        return [node.kind() for node in traced.graph.nodes()]

    with kc.watch() as monitor:
        watched_operations = operations()
    assert watched_operations == operations()
    assert (codes(monitor), problems(monitor)) == (["not_monitored"], [])


def test_lanczos_on_a_multiple_of_the_identity_returns_noise_and_is_told_so():
    (Q, _), trace = watched(lanczos, 0.7 * torch.eye(40), 5, torch.tensor(random_array(0, 40, 30, dtype=np.float32)))
    assert np.nanmax((Q[..., 0] * Q[..., 1]).sum(-1).abs().numpy()) > 0.01
    assert problems(trace)


@pytest.mark.filterwarnings("ignore")  # PyTorch's own deprecations
def test_a_compiled_caller_still_runs_and_is_watched():
    A, b = torch.diag(torch.arange(1.0, 21)), torch.ones(20)
    x, trace = watched(torch.compile(lambda b: 2 * linear_cg(A, b + 1), backend="eager"), b)
    assert torch.equal(x, 2 * linear_cg(A, b + 1))
    assert (trace.outcome, len(trace), vars(linear_cg)) == ("converged", 11, {})


@pytest.mark.parametrize("guess", [None, (40,), (2, 40, 1)])
def test_a_batched_matrix_with_one_right_hand_side_is_checked(guess):
    A, b = batch()
    start = None if guess is None else torch.ones(guess, dtype=torch.float64)
    x, trace = watched(linear_cg, torch.tensor(A), torch.tensor(b[0, :, 0]), tolerance=1e-3, initial_guess=start)
    residuals = np.linalg.norm((A @ x.numpy().reshape(2, 40, 1))[..., 0] - b[0, :, 0], axis=1)
    assert f"residual {residuals.mean() / np.linalg.norm(b[0, :, 0]):.1e} confirmed" in trace.report()
