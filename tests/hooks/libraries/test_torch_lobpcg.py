"""torch.lobpcg under watch."""

import numpy as np
import pytest
from support import finding, library, problems

import krylovcond as kc

torch = library("torch")
N = 60
Q = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))[0]
SPECTRUM = np.linspace(1, 10, N) ** 2
A = torch.tensor(Q * SPECTRUM @ Q.T)


def both(*args, verify="auto", **options):
    def call():
        torch.manual_seed(0)
        return *torch.lobpcg(*args, **options), torch.rand(1)

    plain = call()
    with kc.watch(verify=verify) as monitor:
        result = call()
    assert all(map(torch.equal, plain, result))
    return result[0], monitor.traces


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (A, {}),
        (A.float(), {}),
        (A.to_sparse(), {"largest": False, "n": 5}),
        (A, {"B": torch.diag(torch.linspace(1e-3, 2e-3, N, dtype=A.dtype))}),
    ],
)
def test_a_right_answer_passes(matrix, options):
    _, (trace,) = both(matrix, k=2, verify=True, **options)
    assert (trace.solver, trace.outcome, problems(trace)) == ("torch.lobpcg", "converged", [])
    assert "no missed eigenvalue found" in trace.report()


def test_the_users_tracker_is_called_and_may_stop_it():
    def tracker(worker):
        seen.append(float((A @ worker.X - worker.X * worker.E).norm()))
        worker.bvars["force_stop"] = len(seen) % 4 == 0

    seen = []
    _, (trace,) = both(A, tracker=tracker, verify=True)
    np.testing.assert_allclose(trace.residual, seen[:4])
    assert (trace.outcome, problems(trace)) == ("not converged", [])


def test_each_matrix_of_a_batch_is_a_run_and_gradients_flow():
    batch = torch.stack([A, 2 * A, 3 * A]).requires_grad_()
    values, traces = both(batch, k=1, verify=True)
    assert [(trace.label, trace.outcome) for trace in traces] == [(f"batch[{i}]", "converged") for i in range(3)]
    values.sum().backward()
    np.testing.assert_allclose(batch.grad[1], np.outer(Q[:, -1], Q[:, -1]), atol=1e-4)


def test_a_start_block_that_shares_a_symmetry_misses_a_value():
    matrix, start = torch.block_diag(A[:30, :30], 2 * A[30:, 30:]), torch.zeros(N, 1, dtype=A.dtype)
    start[:30] = 1
    values, (trace,) = both(matrix, X=start, verify=True)
    assert values[0] < 0.9 * torch.linalg.eigvalsh(matrix)[-1]
    assert problems(trace) == ["missed_eigenvalue"]


def test_a_tolerance_relative_to_the_matrix_is_too_loose_for_its_smallest_value():
    matrix = torch.tensor(Q * np.append([1e-4, 1e-2], SPECTRUM[2:] / 100 + 0.5) @ Q.T)
    matrix = matrix + 1e3 * torch.tensor(np.outer(Q[:, -1], Q[:, -1]))
    values, (trace,) = both(matrix, largest=False, tol=3e-3)
    assert values[0] > 2e-4
    assert "smaller tol" in finding(trace, "false_convergence").remedy
    values, (trace,) = both(matrix, largest=False, tol=1e-10)
    assert (float(values[0]), problems(trace)) == (pytest.approx(1e-4), [])
