"""Every loop hook and `condition`, on the arrays of PyTorch, JAX and the Array API standard."""

import collections
import contextlib
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from other_loops import HOOKS, cg, eps, hermitian, lanczos, lanczos_cscs, watched_lanczos
from support import (
    DTYPES,
    codes,
    dense_csc,
    finding,
    library,
    plain_arnoldi,
    precise_csc,
    random_array,
    svd_estimate,
    true_loss,
)

import krylovcond as kc
from krylovcond.conditioning import device, foreign
from krylovcond.methods import gallery


@pytest.fixture(params=["torch", "jax", "strict", "strict device", "torch device"])
def lib(request, monkeypatch):
    yield from arrays_of(request.param, monkeypatch)


def arrays_of(name, monkeypatch):
    """A "device" is array-api-strict's second one, or else main memory treated as if it were not."""
    scope = contextlib.nullcontext()
    if name in ("torch device", "jax device"):
        monkeypatch.setattr(foreign, "_is_in_main_memory", lambda value, library: False)
    if name.startswith("torch"):
        xp, get = library("array_api_compat.torch"), lambda a: a.detach().resolve_conj().numpy()
        put = xp.asarray
    elif name.startswith("jax"):
        xp, get = library("jax.numpy"), np.asarray
        put, scope = xp.asarray, library("jax").enable_x64(name == "jax")
    else:
        xp = library("array_api_strict")
        place = xp.Device({"strict": "CPU_DEVICE", "strict device": "device1"}.get(name, name))
        put, get = lambda a: xp.asarray(a, device=place), lambda a: np.asarray(a.to_device(xp.Device("CPU_DEVICE")))
    with scope:
        yield SimpleNamespace(xp=xp, put=lambda a: put(np.array(a)), get=get, name=name)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("hook", HOOKS)
def test_each_hook_gives_the_true_angles_and_changes_no_bit(lib, hook, dtype):
    A, start, monitor = hermitian(30, dtype), lib.put(random_array(1, 30, dtype=dtype)), kc.Monitor()
    multiply = lib.put(A).__matmul__
    V = lib.get(lib.xp.stack(watched_lanczos(lib.xp, monitor, hook, multiply, start, 5), axis=1))
    np.testing.assert_array_equal(V, lib.get(lib.xp.stack(lanczos(lib.xp, multiply, start, 5), axis=1)))
    (trace,) = monitor.traces
    assert trace.csc_theta == pytest.approx(lanczos_cscs(A, V, 5), rel=100 * eps(dtype))
    assert (trace.dtype, trace.method, trace.findings) == (np.dtype(dtype).name, "lanczos", [])


@pytest.mark.parametrize("hook", HOOKS)
def test_each_member_of_a_batch_is_a_run(lib, hook):
    A, monitor = np.array([hermitian(30, seed=seed) for seed in range(2)]), kc.Monitor()
    held = lib.put(A)
    with monitor.run(label="probe"):
        V = watched_lanczos(
            lib.xp, monitor, hook, lambda v: (held @ v[..., None])[..., 0], lib.put(random_array(1, 2, 30)), 4
        )
    assert [trace.label for trace in monitor.traces] == ["probe[0]", "probe[1]"]
    for trace, matrix, vectors in zip(monitor.traces, A, lib.get(lib.xp.stack(V, axis=-1)), strict=True):
        assert trace.csc_theta == pytest.approx(lanczos_cscs(matrix, vectors, 4))


def test_a_batch_returns_its_worst_step_and_a_condition_for_each_member(lib):
    basis, vectors = np.array([np.eye(9, 2)] * 3), np.ones((3, 9))
    vectors[1, 2:] = 1e-3
    expected = [dense_csc(basis[0], vector) for vector in vectors]
    step = kc.Monitor().observe(lib.put(basis), lib.put(vectors))
    assert (step.csc_theta, step.reorthogonalize) == (pytest.approx(expected[1]), True)
    assert [each.csc_theta for each in kc.condition(lib.put(basis), lib.put(vectors))] == pytest.approx(expected)
    with pytest.raises(ValueError, match="basis must lead with the batch axes"):
        kc.Monitor().observe(lib.put(basis), lib.put(vectors[:2]))


def test_arnoldi_columns_alone_listed_and_in_a_batch(lib):
    A = random_array(0, 20, 20)
    (V, H), monitor = plain_arnoldi(A, np.ones(20), 4), kc.Monitor()
    for form in (lib.put, lambda h: [lib.put(entry) for entry in h], lambda h: lib.put([h, 2 * h])):
        with monitor.run():
            for j in range(4):
                monitor.observe_arnoldi(form(H[: j + 2, j]))
    expected = [dense_csc(V[:, : j + 1], A @ V[:, j]) for j in range(4)]
    np.testing.assert_allclose([trace.csc_theta for trace in monitor.traces], [expected] * 4)


def as_tree(lib, flat):
    """Any further axes of ``flat`` end each leaf. The keys are out of order on purpose."""
    more = flat.shape[1:]
    return {"w": [lib.put(flat[6:18].reshape(3, 4, *more)), lib.put(flat[18])], "b": lib.put(flat[:6])}


@pytest.mark.parametrize("way", ["list of trees", "stacked", "flat", "lists", "orthogonalizer", "condition"])
def test_a_vector_may_be_a_tree(lib, way):
    basis, vector, monitor = random_array(0, 19, 3), random_array(1, 19), kc.Monitor()
    trees, tree = [as_tree(lib, column) for column in basis.T], as_tree(lib, vector)
    if way == "lists":  # of equal shapes, which NumPy would read as a block
        basis, vector = basis[:18], vector[:18]
        *trees, tree = [tuple(map(lib.put, column.reshape(2, 9))) for column in (*basis.T, vector)]
        monitor.orthogonalizer(lambda V, w: w)(trees, tree)
    elif way == "orthogonalizer":
        monitor.orthogonalizer(lambda V, w: (w, None))(trees, tree)
    elif way != "condition":
        monitor.observe({"stacked": as_tree(lib, basis), "flat": lib.put(basis)}.get(way, trees), tree)
    found = kc.condition(trees, tree).estimate if way == "condition" else monitor.trace.condition[0]
    assert found == pytest.approx(svd_estimate(basis, vector))


def test_the_operator_takes_trees_and_a_wrong_tree_is_refused(lib):
    A, monitor = hermitian(19), kc.Monitor()

    def flat(tree):
        return np.concatenate([lib.get(leaf).ravel() for leaf in (tree["b"], *tree["w"])])

    stand_in = monitor.operator(lambda tree: as_tree(lib, A @ flat(tree)))
    V = np.column_stack(lanczos(np, lambda v: flat(stand_in(as_tree(lib, v))), np.ones(19), 5))
    assert monitor.trace.csc_theta == pytest.approx(lanczos_cscs(A, V, 5))
    with pytest.raises(ValueError, match="basis must be a list of trees like vector"):
        monitor.observe([{"b": lib.put(np.ones(19))}], as_tree(lib, np.ones(19)))


def test_numpy_trees_and_batches_need_no_other_package():
    code = """
import sys, numpy as np, krylovcond as kc
monitor = kc.Monitor()
print(monitor.observe([[np.ones(1), np.zeros((2, 2))]], [3 * np.ones(1), 2 * np.ones((2, 2))]).csc_theta)
print(monitor.observe(np.ones((2, 1, 1)) * np.eye(2, 1), np.array([[3.0, 4.0], [0.0, 1.0]])).csc_theta)
monitor.operator(np.eye(3)) @ np.ones(3), monitor.observe_lanczos(np.float32(1), 1), monitor.restart()
kc.condition(np.eye(3, 1), np.ones(3)), monitor.report()
print({"torch", "jax", "array_api_compat", "array_api_strict", "ml_dtypes"} & set(sys.modules))
"""
    *cscs, loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split()
    assert (list(map(float, cscs)), loaded) == (pytest.approx([1.25, 1.25]), "set()")


@pytest.mark.parametrize("form", ["matrix", "numpy", "function", "pair"])
def test_the_inner_product_gets_the_librarys_own_arrays(lib, form):
    weights = np.linspace(1, 50, 12, dtype=np.float32)
    basis, vector, M = random_array(0, 12, 3, dtype="f"), random_array(1, 12, dtype="f"), lib.put(np.diag(weights))
    inner = {"matrix": M, "numpy": np.diag(weights), "function": M.__matmul__, "pair": lambda x, y: x @ (M @ y)}[form]
    expected = pytest.approx(dense_csc(basis, vector, np.diag(weights**0.5)), rel=1e-5)
    assert kc.Monitor(inner=inner).observe(lib.put(basis), lib.put(vector)).csc_theta == expected
    assert kc.condition(lib.put(basis), lib.put(vector), inner).csc_theta == expected


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_extreme_angles_scales_and_bases(lib, scale, dtype):
    basis = random_array(0, 20, 4, dtype=dtype)
    basis[:, 3] = basis[:, 0] + 1e-6 * basis[:, 3]
    vector = basis @ np.ones(4) + 1e-11 * random_array(2, 20)
    given = lib.put(basis * scale), lib.put(vector * scale)
    expected, found = precise_csc(basis * scale, vector * scale), kc.condition(*given)
    assert (found.csc_theta, found.kappa) == pytest.approx((expected, np.linalg.cond(basis)), rel=1e-6)
    step = kc.Monitor().observe(*given)
    assert (step.csc_theta, step.condition) == pytest.approx((expected, svd_estimate(basis, vector)), rel=1e-2)


def test_the_worst_perturbation_is_the_librarys_array_and_attains_the_bound(lib):
    basis, vector = random_array(0, 9, 3), random_array(1, 9)
    found = kc.condition(lib.put(basis), lib.put(vector), scale="absolute")
    worst = found.worst_perturbation()
    assert (type(worst), worst.device) == (type(lib.put(basis)), lib.put(basis).device)
    r, moved = (vector - V @ np.linalg.lstsq(V, vector)[0] for V in (basis, basis + 1e-7 * lib.get(worst)))
    assert np.linalg.norm(moved - r) / 1e-7 == pytest.approx(found.exact, rel=1e-5)
    with pytest.raises(ValueError, match="vector must be finite"):
        kc.condition(lib.put(basis), lib.put(np.r_[vector[1:], np.nan]))


def test_a_block_of_rows_placeholders_and_nan(lib):
    basis, block, monitor = np.linalg.qr(random_array(0, 20, 4))[0], random_array(1, 20, 3), kc.Monitor()
    unit = np.linalg.qr(block)[0]
    sine = np.linalg.svd(unit - basis @ (basis.T @ unit), compute_uv=False)[-1]
    padded = lib.put(np.insert(basis, [0, 4], 0, axis=1).T)
    assert monitor.observe(padded, lib.put(block.T), rows=True).csc_theta == pytest.approx(1 / sine)
    monitor.observe(padded, lib.put(np.full(20, np.nan)), rows=True)
    assert codes(monitor.trace) == ["non_finite"]


@pytest.mark.parametrize("dtype", DTYPES)
def test_only_small_factors_leave_a_device_that_refuses_conversion(dtype, monkeypatch):
    lib, size, sizes = next(arrays_of("strict device", monkeypatch)), 400, []
    with pytest.raises(RuntimeError):
        np.asarray(lib.put([1.0]))
    move = type(lib.put([1.0])).to_device
    monkeypatch.setattr(type(lib.put([1.0])), "to_device", lambda a, *to, **more: sizes.append(a.size) or move(a, *to))
    for way_out in ("__dlpack__", "__buffer__"):
        monkeypatch.setattr(type(lib.put([1.0])), way_out, lambda *_, **__: pytest.fail("left"), raising=False)
    diagonal, monitor = lib.put(np.r_[np.linspace(0.1, 1, size - 1), 30].astype(dtype)), kc.Monitor()
    start = lib.put(random_array(0, size, dtype=dtype))
    for hook in HOOKS:
        with monitor.run():
            V = watched_lanczos(lib.xp, monitor, hook, diagonal.__mul__, start, 9)
    kc.condition(V[:3], V[3] + V[0]).worst_perturbation()
    assert 0 < max(sizes) < size / 4
    V = lib.get(lib.xp.stack(V, axis=1)).astype(complex)
    losses = np.array([true_loss(V[:, : j + 1], V[:, j + 1]) for j in range(8)])
    assert monitor.traces[0].orthogonality_loss[2:8] == pytest.approx(losses[2:], rel=0.01)
    for trace in monitor.traces:
        assert abs(finding(trace, "orthogonality_lost").step - 1 - (losses > eps(dtype) ** 0.5).argmax()) <= 1


@pytest.mark.parametrize("way", ["cg", "pcg", "arnoldi", "right", "exact"])
def test_the_operator_follows_every_method_on_a_device_as_on_the_host(way, monkeypatch):
    lib, traces = next(arrays_of("strict device", monkeypatch)), []
    A, M, b = gallery.strakos(30).toarray(), np.diag(np.linspace(1, 3, 30)), random_array(0, 30)
    for put, get in ((np.array, np.array), (lib.put, lib.get)):
        monitor = kc.Monitor(orthogonality="exact" if way == "exact" else "auto")
        method = "arnoldi" if way in ("arnoldi", "right") else "lanczos"
        stand_in = monitor.operator(put(A), method, M=put(M) if way in ("pcg", "right") else None)

        class Operator:
            def __matmul__(self, v, stand_in=stand_in, put=put, get=get):
                return get(stand_in @ put(M @ v if way == "right" else v))

        plain_arnoldi(Operator(), b, 7) if method == "arnoldi" else cg(Operator(), b, 7, M if way == "pcg" else None)
        traces.append(monitor.trace)
    assert traces[1].csc_theta == pytest.approx(traces[0].csc_theta)
    assert (len(traces[1]) >= 6, traces[1].findings) == (True, [])


@pytest.mark.parametrize("name", ["jax device", "no_float64"])
def test_a_device_in_single_precision_is_still_measured_in_double(name, monkeypatch):
    basis = random_array(0, 20, 3, dtype="f")
    vector = basis @ np.ones(3, "f")
    for lib in arrays_of(name, monkeypatch):
        step = kc.Monitor().observe(lib.put(basis), lib.put(vector))
        assert step.csc_theta == pytest.approx(precise_csc(basis, vector), rel=1e-6)
        assert kc.condition(lib.put(basis), lib.put(vector)).csc_theta == pytest.approx(step.csc_theta)
        assert lib.xp.ones(1, device=lib.put(vector).device).dtype == lib.xp.float32


def test_without_the_extra_a_device_array_gets_an_error_that_names_it(monkeypatch):
    lib, monitor = next(arrays_of("strict device", monkeypatch)), kc.Monitor()
    monkeypatch.setitem(sys.modules, "array_api_compat", None)
    with pytest.raises(ImportError, match=r"krylovcond\[arrays\]"):
        device.Device(lib.put([1.0]))
    lanczos(lib.xp, monitor.operator(lib.put(hermitian(9))), lib.put(np.ones(9)), 4)
    assert "krylovcond[arrays]" in finding(monitor.trace, "not_monitored").remedy


@pytest.mark.parametrize("hook", HOOKS)
@pytest.mark.parametrize("name", ["bfloat16", "float16"])
@pytest.mark.parametrize("module", ["array_api_compat.torch", "jax.numpy"])
def test_half_precisions_have_their_own_thresholds(module, name, hook, tmp_path):
    xp, monitor, values = library(module), kc.Monitor(), np.r_[np.linspace(-1, 1, 199), 2]
    diagonal, start = (xp.asarray(a, dtype=getattr(xp, name)) for a in (values, np.ones(200)))
    V = watched_lanczos(xp, monitor, hook, diagonal.__mul__, start, 14)
    V = np.asarray(xp.astype(xp.stack(V, axis=1), xp.float32), float)
    losses = np.array([true_loss(V[:, : j + 1], V[:, j + 1]) for j in range(14)])
    crossing = 1 + (losses > float(xp.finfo(diagonal.dtype).eps) ** 0.5).argmax()
    monitor.save(tmp_path / "trace")
    (trace,) = kc.load(tmp_path / "trace")
    assert (trace.dtype, len(trace), losses.max() > 0.5) == (name, 14, True)
    assert -3 <= finding(trace, "orthogonality_lost").step - crossing <= 1
    assert "not_hermitian" not in codes(trace)


@pytest.mark.parametrize("way", ["deque", "plain 0", "coarser zeros", "NumPy last"])
def test_a_window_as_loops_begin_it(lib, way):
    A, monitor = hermitian(30), kc.Monitor()
    first = {"plain 0": 0.0, "coarser zeros": lib.put(np.zeros(30, "f"))}.get(way, lib.put(np.zeros(30)))

    def watch(V, product, *_):
        window = [first, *V][-2:]
        if way == "NumPy last":
            window[-1], product = lib.get(window[-1]), lib.get(product)
        monitor.observe(collections.deque(window) if way == "deque" else window, product)

    V = lanczos(lib.xp, lib.put(A).__matmul__, lib.put(np.ones(30)), 5, watch)
    assert monitor.trace.csc_theta == pytest.approx(lanczos_cscs(A, lib.get(lib.xp.stack(V, axis=1)), 5))
    assert (len(monitor.traces), monitor.trace.dtype) == (1, "float64")
