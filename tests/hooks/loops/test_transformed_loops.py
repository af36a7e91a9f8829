"""Loops that are differentiated, mapped, traced or compiled: the same values, and the same steps."""

import re
import runpy
from functools import partial

import numpy as np
import pytest
from other_loops import HOOKS, hermitian, lanczos, lanczos_cscs, watched_lanczos
from support import ROOT, codes, dense_csc, library, plain_arnoldi, random_array

import krylovcond as kc

A, START = hermitian(24, np.float32), random_array(1, 24, dtype=np.float32)


def expected(start=START, steps=5):
    V = np.column_stack(lanczos(np, A.astype(float).dot, start.astype(float), steps))
    return pytest.approx(lanczos_cscs(A, V, steps), rel=1e-4)


def graph_size(tensor):
    seen, todo = set(), [tensor.grad_fn]
    while todo:
        if (node := todo.pop()) is not None and node not in seen:
            seen.add(node)
            todo += [following for following, _ in node.next_functions]
    return len(seen)


@pytest.mark.parametrize("hook", HOOKS)
def test_autograd_sees_nothing_of_the_monitor(hook):
    xp, monitor, results = library("array_api_compat.torch"), kc.Monitor(), []
    for way in (hook, None):
        matrix, start = (xp.asarray(a.copy()).requires_grad_() for a in (A, START))
        value = watched_lanczos(xp, monitor, way, matrix.__matmul__, start, 5)[-1][0]
        size = graph_size(value)
        value.backward()
        results.append((value.item(), size, matrix.grad.tolist(), start.grad.tolist()))
    assert results[0] == results[1]
    assert monitor.trace.csc_theta == expected()


def test_lazy_conjugates_and_a_tensor_that_is_resized_afterwards():
    torch = library("torch")
    basis, vector = random_array(0, 3, 9, dtype=complex), random_array(1, 9, dtype=complex)
    held = torch.tensor(vector)
    step = kc.Monitor().observe(torch.tensor(basis).mH, held)
    assert step.csc_theta == pytest.approx(dense_csc(basis.conj().T, vector))
    assert kc.condition(torch.tensor(basis).mH, held.conj().imag).csc_theta == pytest.approx(
        dense_csc(basis.conj().T, -vector.imag)
    )
    held.resize_(1000)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "way", ["matmul", "mv", "mm", "out", "method", "sparse", "function", "rows", "module", "named", "linear"]
)
def test_pytorchs_ways_to_multiply(way):
    torch, monitor = library("torch"), kc.Monitor()
    matrix, out, layer = torch.tensor(A), torch.empty(24), torch.nn.Linear(24, 24, bias=False)
    layer.weight.data = matrix
    given = {"sparse": matrix.to_sparse_csr(), "function": matrix.mv, "module": layer}.get(way, matrix)
    op = monitor.operator(given, rows=way == "rows")
    apply = {
        "mv": lambda v: torch.mv(op, v),
        "mm": lambda v: torch.mm(op, v[:, None])[:, 0],
        "out": lambda v: torch.matmul(op, v, out=out).clone(),
        "method": lambda v: op.mv(v),
        "sparse": lambda v: torch.sparse.mm(op, v[:, None])[:, 0],
        "rows": lambda v: v @ op,
        "module": op,
        "named": lambda v: torch.mv(input=op, vec=v),
        "linear": lambda v: torch.nn.functional.linear(v, op),
    }.get(way, lambda v: torch.matmul(op, v))
    lanczos(library("array_api_compat.torch"), apply, torch.tensor(START), 5)
    assert monitor.trace.csc_theta == expected()
    assert given is not matrix or torch.equal(torch.cat([op, op]), torch.cat([matrix, matrix]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("hook", HOOKS)
@pytest.mark.parametrize("transform", ["grad", "vmap", "vmap of grad"])
def test_torch_func(transform, hook):
    torch, xp, monitor = library("torch"), library("array_api_compat.torch"), kc.Monitor()
    starts = np.array([START, START[::-1]]) if "vmap" in transform else START

    def transformed(way):
        def value(start):
            return watched_lanczos(xp, monitor, way, torch.tensor(A).mv, start, 5)[-1][0]

        function = torch.func.grad(value) if "grad" in transform else value
        return (torch.func.vmap(function) if "vmap" in transform else function)(torch.tensor(starts))

    assert torch.equal(transformed(hook), transformed(None))
    assert [trace.csc_theta for trace in monitor.traces] == list(map(expected, np.atleast_2d(starts)))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torch_compile_leaves_the_monitor_out():
    torch, monitor = library("torch"), kc.Monitor()
    op = monitor.operator(torch.tensor(A))
    lanczos(library("array_api_compat.torch"), torch.compile(lambda v: op @ v, backend="eager"), torch.tensor(START), 5)
    assert (monitor.trace.csc_theta, monitor.trace.call_site.rpartition(":")[0]) == (expected(), __file__)


def test_the_hessian_example_finds_ghosts_and_cures_them():
    torch = library("torch")
    names = runpy.run_path(str(ROOT / "examples/libraries/hessian_spectrum.py"))
    haunted, cured = names["monitor"].traces
    flat = torch.cat([part.ravel() for part in names["gradient"]])
    rows = [torch.autograd.grad(entry, names["parameters"], retain_graph=True) for entry in flat]
    hessian = np.array([torch.cat([part.ravel() for part in row]).tolist() for row in rows])
    largest = np.linalg.eigvalsh(hessian)[::-1][:6]
    assert ("ghost_eigenvalues" in codes(haunted), cured.findings, cured.size) == (True, [], len(flat))
    assert names["largest"]["three-term"][:2].tolist() == pytest.approx([largest[0]] * 2, rel=1e-4)
    assert names["largest"]["reorthogonalized"].tolist() == pytest.approx(largest, rel=1e-4)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_the_code_in_the_manual_runs(name):
    library(name)
    blocks = re.findall(
        r"^```py\n(.*?)^```", (ROOT / "docs/how-to/arrays.md").read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    (code,), names = [block for block in blocks if f"import {name}" in block], {}
    exec(code, names)
    assert "orthogonality_lost" in codes(names["monitor"].trace)


def jax_lanczos(monitor, hook, loop, steps=5):
    """With a basis of fixed size, whose unused rows are zero."""
    jax = library("jax")
    jnp = jax.numpy
    multiply = monitor.operator(jnp.asarray(A)) if hook == "operator" else jnp.asarray(A).__matmul__

    def three_term(V, product, j, beta):
        w = product - beta * V[j - 1]
        return w - (V[j] @ w) * V[j], V[j] @ w

    orthogonalize = monitor.orthogonalizer(three_term, rows=True) if hook == "orthogonalizer" else three_term

    def step(state):
        V, beta, j = state
        product = multiply(V[j])
        w, alpha = orthogonalize(V, product, j, beta)
        beta = jnp.linalg.norm(w)
        if hook == "observe":
            monitor.observe(V, product, rows=True, window=2)
        elif hook == "scalars":
            monitor.observe_lanczos(alpha, beta)
        return V.at[j + 1].set(w / beta), beta, j + 1

    def run(start):
        state = jnp.zeros((steps + 2, 24)).at[0].set(start / jnp.linalg.norm(start)), jnp.float32(0), jnp.int32(0)
        if loop == "scan":
            state = jax.lax.scan(lambda state, _: (step(state), None), state, length=steps)[0]
        elif loop == "while":
            state = jax.lax.while_loop(lambda state: state[2] < steps, step, state)
        else:
            for _ in range(steps):
                state = step(state)
        return state[0][steps, 0]

    return run


@pytest.mark.parametrize(
    ("way", "hook"),
    [
        *(("jit grad scan", hook) for hook in ("observe", "operator", "scalars")),
        *(("vmap scan", hook) for hook in ("orthogonalizer", "operator", "scalars")),
        ("jit python", "observe"),
        ("grad python", "observe"),
        ("while", "operator"),
    ],
)
def test_jax_delivers_the_steps_in_order_and_changes_no_bit(way, hook):
    jax, monitor, (*transforms, loop) = library("jax"), kc.Monitor(), way.split()
    starts = np.array([START, START[::-1]]) if "vmap" in way else START

    def result(hook):
        function = jax_lanczos(monitor, hook, loop)
        for name in reversed(transforms):
            function = getattr(jax, name)(function)
        return np.asarray(function(jax.numpy.asarray(starts)))

    np.testing.assert_array_equal(result(hook), result(None))
    assert [trace.csc_theta for trace in monitor.traces] == list(map(expected, np.atleast_2d(starts)))
    assert ({trace.call_site.rpartition(":")[0] for trace in monitor.traces}, monitor.findings) == ({__file__}, [])


@pytest.mark.parametrize("hook", ["pair", "operator"])
def test_a_callback_does_not_change_how_xla_fuses_the_loop(hook):
    jax, monitor = library("jax"), kc.Monitor()
    diagonal, start = jax.numpy.linspace(-1, 2, 3000), random_array(0, 3000, dtype="f")
    watched, bare = (
        jax.jit(lambda v, way=way: watched_lanczos(jax.numpy, monitor, way, diagonal.__mul__, v, 4)[-1])(start)
        for way in (hook, None)
    )
    np.testing.assert_array_equal(watched, bare)
    assert len(monitor.trace) == 4


def test_the_operator_as_an_argument_of_jit_and_in_jaxs_gmres_which_transposes_it():
    jax, monitor = library("jax"), kc.Monitor()
    B = jax.numpy.asarray(A + 3 * np.eye(24, dtype="f"))
    solve = jax.jit(lambda given: jax.scipy.sparse.linalg.gmres(lambda v: given @ v, START, restart=4, maxiter=1)[0])
    np.testing.assert_array_equal(solve(monitor.operator(B, "arnoldi")), solve(B))
    V, _ = plain_arnoldi(np.asarray(B, float), START.astype(float), 4)
    assert monitor.trace.csc_theta == pytest.approx(lanczos_cscs(np.asarray(B), V, 4), rel=1e-4)


def test_runs_and_restarts_inside_and_around_a_compiled_function():
    jax, monitor = library("jax"), kc.Monitor()
    loop = jax_lanczos(monitor, "scalars", "scan", 3)

    @jax.jit
    def twice(start):
        with monitor.run(label="inside"):
            loop(start)
            monitor.restart()
            return loop(start)

    twice(START), twice(START)
    with monitor.run(label="around"):
        jax.jit(loop)(START)
    assert [(t.label, list(t.cycle), t.outcome) for t in monitor.traces] == [
        *[("inside", [0, 0, 0, 1, 1, 1], "finished")] * 2,
        ("around", [0, 0, 0], "finished"),
    ]


def test_a_traced_call_returns_a_step_with_no_numbers_and_refuses_wrong_shapes_at_once():
    jax, monitor, steps = library("jax"), kc.Monitor(), []
    jax.make_jaxpr(lambda v: steps.append(monitor.observe(jax.numpy.eye(24, 2), v)))(START)
    assert (steps[0].number, np.isnan(steps[0].csc_theta), steps[0].reorthogonalize) == (0, True, True)
    with pytest.raises(ValueError, match="basis must hold vectors of length 24"):
        jax.jit(lambda v: monitor.observe(jax.numpy.eye(9, 2), v))(START)
    assert monitor.traces == []


def test_what_on_step_raises_in_a_compiled_loop_comes_out_after_it():
    jax, monitor = library("jax"), kc.Monitor(lambda step: (monitor.traces, 1 / (step.number - 2)))
    with pytest.raises(ZeroDivisionError), monitor.run():
        jax.jit(jax_lanczos(monitor, "scalars", "scan"))(START)
    assert (len(monitor.trace), monitor.trace.outcome) == (5, "raised")


@pytest.mark.parametrize("preconditioned", [False, True])
def test_jaxs_own_cg_on_a_tree(preconditioned):
    jax, monitor = library("jax"), kc.Monitor()
    B = A + np.diag(np.linspace(2, 30, 24, dtype="f"))
    weights = 1 / B.diagonal() if preconditioned else np.ones(24, "f")

    def on_trees(matrix):
        def apply(tree):
            product = jax.numpy.asarray(matrix) @ jax.numpy.concatenate([tree["a"], tree["b"].ravel()])
            return {"a": product[:4], "b": product[4:].reshape(4, 5)}

        return apply

    M, b = on_trees(np.diag(weights)) if preconditioned else None, {"a": START[:4], "b": START[4:].reshape(4, 5)}
    x, bare = (
        jax.scipy.sparse.linalg.cg(given, b, M=M, tol=0, maxiter=5)[0]
        for given in (monitor.operator(on_trees(B), M=M), on_trees(B))
    )
    np.testing.assert_equal(jax.tree.map(np.asarray, x), jax.tree.map(np.asarray, bare))
    root = weights.astype(float) ** 0.5
    V = np.column_stack(lanczos(np, lambda v: root * (B @ (root * v)), root * START, 4))
    assert monitor.trace.csc_theta[:4] == pytest.approx(lanczos_cscs(root[:, None] * B * root, V, 4), rel=1e-3)
    assert codes(monitor.trace, "warning", "error") == []


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_condition_works_under_grad_and_says_why_not_under_vmap(name):
    transforms = library("torch").func if name == "torch" else library("jax")
    put = library("torch").tensor if name == "torch" else library("jax").numpy.asarray

    def scaled(vector):
        return kc.condition(put(A[:, :3]), vector).csc_theta * vector[0]

    assert float(transforms.grad(scaled)(put(START))[0]) == pytest.approx(dense_csc(A[:, :3], START))
    with pytest.raises(TypeError, match=r"monitor\.observe"):
        transforms.vmap(scaled)(put(A))


@pytest.mark.parametrize("way", ["einsum", "addmv", "bias", "v @ A"])
def test_pytorchs_unclear_products_are_counted(way):
    torch, monitor, matrix = library("torch"), kc.Monitor(), library("torch").tensor(A)
    apply = {
        "einsum": lambda op, v: torch.einsum("ij,j->i", [op, v]),
        "addmv": lambda op, v: torch.addmv(v, op, v),
        "bias": lambda op, v: torch.nn.functional.linear(v, op, bias=v),
        "v @ A": lambda op, v: v @ op,
    }[way]
    watched, bare = (
        lanczos(library("array_api_compat.torch"), partial(apply, op), torch.tensor(START), 5)[-1]
        for op in (monitor.operator(matrix), matrix)
    )
    assert (torch.equal(watched, bare), codes(monitor)) == (True, ["not_monitored"])
