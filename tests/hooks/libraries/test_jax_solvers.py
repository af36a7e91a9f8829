"""JAX's cg, gmres and bicgstab under watch."""

import numpy as np
import pytest
from support import codes, finding, library, problems

import krylovcond as kc
from krylovcond.methods import gallery

jax, jnp, linalg = library("jax"), library("jax.numpy"), library("jax.scipy.sparse.linalg")
N = 40
A = (gallery.laplacian(N).toarray() + 0.3 * np.eye(N)).astype("float32")
B = np.random.default_rng(0).standard_normal(N).astype("float32")


def both(call, **options):
    """The result, which must not change under watch, and the traces."""
    plain = call()
    with kc.watch(**options) as monitor:
        result = call()
    for one, other in zip(jax.tree.leaves(plain), jax.tree.leaves(result), strict=True):
        assert np.asarray(one).tobytes() == np.asarray(other).tobytes()
    return result, monitor.traces


def residual(x, b=B):
    return np.linalg.norm(b - A.astype(float) @ np.asarray(x, float)) / np.linalg.norm(b)


@pytest.mark.parametrize("name", ["cg", "bicgstab"])
def test_the_true_residual_is_the_status(name):
    _, (trace,) = both(lambda: getattr(linalg, name)(jnp.asarray(A), B))
    assert (trace.solver, trace.outcome, trace.dtype, problems(trace)) == (f"jax.{name}", "converged", "float32", [])


def test_the_callers_limit_is_a_note():
    with kc.watch() as monitor:
        x, _ = linalg.cg(A, B, maxiter=2)
    assert (monitor.trace.outcome, problems(monitor.trace)) == ("not converged", [])
    assert f"residual of {residual(x):.2g} where 1e-05" in finding(monitor.trace, "out_of_iterations").message


def test_a_silent_failure_is_a_warning():
    shift = np.roll(np.eye(N, dtype="float32"), 1, axis=0)  # no cycle shorter than N gains anything
    (_, info), (trace,) = both(lambda: linalg.gmres(shift, np.eye(N, dtype="float32")[0], restart=5))
    assert (info, trace.outcome, problems(trace)) == (0, "not converged", ["out_of_iterations"])
    with kc.watch() as monitor:
        linalg.cg(A + 0.5 * (shift - shift.T), B)
    assert problems(monitor.trace) == ["not_hermitian"]


def test_a_function_of_a_tree_is_applied_only_with_verify():
    def solve():
        return linalg.cg(lambda v: [A @ v[0], {"w": 2 * v[1]["w"]}], [jnp.asarray(B), {"w": jnp.ones((2, 3))}])

    _, (trace,) = both(solve)
    assert trace.outcome == "finished"
    assert "true residual not checked: pass verify=True" in trace.report()
    _, (trace,) = both(solve, verify=True)
    assert (trace.outcome, trace.size, problems(trace)) == ("converged", N + 6, [])


def test_a_sparse_matrix_is_checked_by_default():
    entries = np.append(A[A != 0], np.float32(7)), np.vstack([np.argwhere(A), [N, N]])  # the last is padding
    with kc.watch() as monitor:
        linalg.cg(library("jax.experimental.sparse").BCOO(entries, shape=A.shape), B)
    assert (monitor.trace.outcome, problems(monitor.trace)) == ("converged", [])


def test_by_default_traced_code_is_left_as_it_is_with_a_note():
    def trace_it():
        return str(jax.make_jaxpr(lambda b: linalg.cg(A, b)[0])(B))

    plain = trace_it()
    with kc.watch() as monitor:
        assert trace_it() == plain
    assert (codes(monitor.trace), problems(monitor.trace)) == (["not_monitored"], [])
    assert "verify=True" in monitor.trace.findings[0].remedy


def test_with_verify_each_run_of_traced_code_is_checked():
    def compiled():
        solve = jax.jit(lambda b, limit: linalg.cg(lambda v: A @ v, 3 * b, maxiter=limit)[0])
        return solve(B, 100), solve(B, 2)

    (_, x), (right, short) = both(compiled, verify=True)
    assert (right.outcome, short.outcome, problems(right)) == ("converged", "not converged", [])
    assert f"residual of {residual(x, 3 * B):.2g}" in finding(short, "out_of_iterations").message
    assert __file__ in short.call_site
    _, traces = both(lambda: jax.vmap(lambda b: linalg.cg(A, b)[0])(np.stack([B, B * np.nan])), verify=True)
    assert [problems(trace) for trace in traces] == [[], ["non_finite"]]
    _, (trace,) = both(lambda: jax.grad(lambda b: linalg.cg(A, b)[0].sum())(B), verify=True)
    assert trace.outcome == "converged"


def test_a_wrong_call_gets_jaxs_own_error():
    with kc.watch() as monitor, pytest.raises(ValueError, match="must be a square matrix"):
        linalg.cg(A[:3], B)
    assert monitor.trace.outcome == "raised"
