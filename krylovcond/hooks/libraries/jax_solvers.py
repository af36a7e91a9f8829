"""JAX's cg, gmres and bicgstab. Their loops are compiled and return no status, so the true residual decides."""

import math
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from ...conditioning.arrays import in_double
from ...conditioning.foreign import coarsest
from ...recording.blocks import unwatched
from ...recording.recorder import Recorder
from ...records import NON_FINITE, Fact
from ...records.call import options_among
from ..answers import solution_checks
from ..signatures import Reader

jax = import_module("jax")
ravel = import_module("jax.flatten_util").ravel_pytree

_COMPILED = "JAX compiles the loop, so only its answer is seen. For the steps, pass monitor.operator(A) in place of A."
_TRACED = "JAX traced this call, as it does under jit, grad and vmap, so it had no numbers to check. "


class Linear(Reader):
    def conclude(self, result: Any) -> None:
        recorder, given = self.recorder, self.given
        record = recorder.record
        record.describe_call(**options_among(given, ("maxiter", "restart")))
        record.describe_call(capped=given["maxiter"] is not None, preconditioned=given["M"] is not None)
        self._traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result))
        if not self._traced:
            self._x, self._unravel = ravel(result[0])
            self._b = ravel(given["b"])[0]
            _describe(recorder, self._b, given["rtol"], given["atol"])
        elif recorder.verify is not True:
            record.unmonitored = _TRACED + "Pass verify=True, which adds a check of the residual to the traced code."
        elif jax.device_count() > 1:
            record.unmonitored = _TRACED + "On several devices, pass its answer to monitor.check_solution."
        else:
            A, b = given["A"], ravel(given["b"])[0]
            with unwatched():
                residual = b - ravel(A(result[0]) if callable(A) else A @ result[0])[0]
            self.when_run(_read_residual, b, residual, given["rtol"], given["atol"])
            recorder.discard()

    def check(self, result: Any) -> None:
        if not self._traced:
            A, M = (self._on_flat_vectors(self.given[name]) for name in "AM")
            solution_checks(self.recorder, A, self._b, self._x, M=M)

    def _on_flat_vectors(self, given: Any) -> Any:
        if given is None:
            return None
        if getattr(given, "shape", None) == (len(self._x),) * 2 and not callable(given):
            if isinstance(given, np.ndarray | jax.Array):
                return given
            if type(given).__name__ in ("BCOO", "BCSR") and not given.n_batch and not given.n_dense:
                return _scipy_matrix(given.to_bcoo() if hasattr(given, "to_bcoo") else given)
        apply, unravel = given if callable(given) else given.__matmul__, self._unravel
        return partial(_apply, apply, unravel)


def _apply(function: Any, unravel: Any, vector: Any) -> Any:
    return ravel(function(unravel(vector)))[0]


def _scipy_matrix(matrix: Any) -> Any:
    indices = np.asarray(matrix.indices)
    used = (indices < matrix.shape).all(axis=1)  # JAX pads with indices that are out of range
    return sparse.csr_array((np.asarray(matrix.data)[used], tuple(indices[used].T)), shape=matrix.shape)


def _describe(recorder: Recorder, b: Any, rtol: Any, atol: Any) -> float:
    recorder.describe(len(b), coarsest(b))
    recorder.record.unmonitored = _COMPILED
    if norm := float(np.linalg.norm(in_double(np.asarray(b)))):
        absolute = float(atol) / norm
        recorder.record.describe_call(rtol=max(float(rtol), absolute), absolute=absolute > float(rtol), reference=norm)
    return norm


def _read_residual(recorder: Recorder, b: Any, residual: Any, rtol: Any, atol: Any) -> None:
    recorder.record.describe_call(verified=True)
    norm, left = _describe(recorder, b, rtol, atol), float(np.linalg.norm(in_double(residual)))
    if not math.isfinite(left):
        recorder.step(math.nan, math.nan, flags=NON_FINITE, width=0)
    if norm:
        recorder.record_final(Fact.TRUE_RESIDUAL, left / norm)
