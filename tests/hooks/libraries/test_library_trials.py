"""A library whose insides have changed their meaning, but kept their names, runs as ever and is not misreported."""

import inspect
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
from support import library, problems, random_array

import krylovcond as kc
from krylovcond.hooks.libraries import MODULES

A, b = np.diag(np.linspace(1, 9, 30)) + 0.1, random_array(0, 30)


def pyamg_solver(name):
    return lambda module: getattr(module, name)(A, b)[0]


def pymor_operands():
    vectors = library("pymor.vectorarrays.numpy").NumpyVectorSpace.from_numpy
    return library("pymor.operators.numpy").NumpyMatrixOperator(A), vectors(b[:, None]), vectors(A[:, :4])


def tenpy_engine(name, *delta):
    def solve(module):
        matrix, start = map(module.npc.Array.from_ndarray_trivial, (A, b))
        operator = SimpleNamespace(matvec=lambda psi: module.npc.tensordot(matrix, psi, axes=1))
        engine = getattr(module, name)(operator, start, {"N_max": 30})
        engine.run(*delta)
        return engine._h_krylov

    return solve


def lanczos_tridiag(module):
    matrix, start = module.torch.tensor(A), module.torch.tensor(b[:, None])
    return module.lanczos_tridiag(matrix.matmul, 6, matrix.dtype, matrix.device, matrix.shape, init_vecs=start)[1]


# The module in the table of taps, the one to edit, the edits, and a call.
CASES = {
    "pyamg.cg": (
        "pyamg",
        "pyamg.krylov._cg",
        {"alpha = rz/pAp": "alpha = -rz/pAp", "x += alpha": "x -= alpha", "r -= alpha": "r += alpha"},
        pyamg_solver("cg"),
    ),
    "pyamg.gmres_mgs": (
        "pyamg.krylov",
        "pyamg.krylov._gmres_mgs",
        {"normv = norm(v)": "normv = np.linalg.norm(v)"},
        pyamg_solver("gmres_mgs"),
    ),
    "pyamg.gmres_householder": (
        "pyamg.krylov",
        "pyamg.krylov._gmres_householder",
        {"n, 0, inner+1, 1)": "n, 0, inner, 1); amg_core.apply_householders(v, np.ravel(W), n, inner, inner+1, 1)"},
        pyamg_solver("gmres_householder"),
    ),
    "pyamg.fgmres": (
        "pyamg.krylov",
        "pyamg.krylov._fgmres",
        {"g[0] = -beta": "g[0] = -2 * beta", "g[0:(inner+1)])": "g[0:(inner+1)] / 2)"},
        pyamg_solver("fgmres"),
    ),
    "pymor.gram_schmidt": (
        "pymor.algorithms.gram_schmidt",
        "pymor.algorithms.gram_schmidt",
        {"R[i, i] = norm": "R[i, i] = norm**2", "@defaults(": "# "},
        lambda module: module.gram_schmidt(pymor_operands()[2]).to_numpy(),
    ),
    "pymor.arnoldi": (
        "pymor.algorithms.krylov",
        "pymor.algorithms.krylov",
        {"v = A.apply(V[-last_block_len:])": "v = A.apply(V[-last_block_len:]) * 2"},
        lambda module: module.arnoldi(pymor_operands()[0], None, pymor_operands()[1], 4).to_numpy(),
    ),
    "pymor.eigs": (
        "pymor.algorithms.eigs",
        "pymor.algorithms.eigs",
        {"    for i in range(k, k + p):": "    k, p = 0, k + p\n    for i in range(len(V) - 1, p):"},
        lambda module: module.eigs(pymor_operands()[0])[0],
    ),
    **{
        f"tenpy.{name}": (
            "tenpy.linalg.krylov_based",
            "tenpy.linalg.krylov_based",
            {"self._to_cache(w)\n": "self._to_cache(self.psi0); self._cache[-1] = w\n"},
            tenpy_engine(name, *[-0.1j] * name.endswith("Evolution")),
        )
        for name in ("LanczosGroundState", "LanczosEvolution", "Arnoldi", "ArnoldiEvolution")
    },
    "linear_operator.linear_cg": (
        "linear_operator.utils",
        "linear_operator.utils.linear_cg",
        {"        torch.lt(residual_norm, stop": "        alpha.neg_()\n        torch.lt(residual_norm, stop"},
        lambda module: module.linear_cg(module.torch.tensor(A), module.torch.tensor(b)),
    ),
    "linear_operator.lanczos_tridiag": (
        "linear_operator.utils.lanczos",
        "linear_operator.utils.lanczos",
        {"t_mat[k + 1, k].copy_(beta_curr)": "", "beta_prev = t_mat[k, k - 1]": "beta_prev = t_mat[k - 1, k]"},
        lanczos_tridiag,
    ),
}


def edited_copy(original, edits, folder):
    source = inspect.getsource(original)
    for old, new in edits.items():
        assert old in source
        source = source.replace(old, new)
    path = folder / "edited.py"
    path.write_text(source, "utf-8")
    copy = ModuleType(original.__name__)
    copy.__package__, copy.__file__ = original.__package__, str(path)
    exec(compile(source, str(path), "exec"), vars(copy))
    return copy


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_trial_catches_a_change_of_meaning(name, changed, tmp_path, monkeypatch):
    trigger, target, edits, call = CASES[name]
    library(target)
    harmless = {old: new for old, new in edits.items() if old.startswith("@")}  # pyMOR registers a name only once
    taps = library(MODULES[trigger])
    taps.redirections()  # of the real library, before the copy stands in for it
    copy = edited_copy(sys.modules[target], edits if changed else harmless, tmp_path)
    # The copy takes the original's place wherever a tap would look for it.
    monkeypatch.setitem(sys.modules, target, copy)
    package, _, leaf = target.rpartition(".")
    for attribute in (leaf, name.partition(".")[2]):
        if attribute in vars(sys.modules[package]):
            monkeypatch.setattr(sys.modules[package], attribute, vars(copy).get(attribute, copy))
    plain, redirections = call(copy), taps.redirections.__wrapped__()
    with kc.watch() as monitor:
        try:
            for redirection in redirections:
                redirection.arm()
            result = call(copy)
        finally:
            for redirection in redirections:
                redirection.disarm()
    trace = monitor.traces[0]
    assert np.array_equal(result, plain)
    assert (problems(trace), len(trace) > 0) == (["not_monitored"] * changed, not changed)
    assert any("trial" in finding.message for finding in trace.findings) == changed
