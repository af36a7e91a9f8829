"""A JAX primitive that hands arrays to the host in order, and is invisible to every transformation.

It compiles to ``jax.debug.callback``. That function alone will not do: it cannot be transposed, which JAX's own
GMRES needs, and under vmap it is called once for each member without saying which.
"""

import importlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np


def call_back(receive: Callable[..., None], arrays: list[Any]) -> None:
    """When the traced code runs, call ``receive(mapped_axes, *arrays)`` with NumPy arrays of its own to keep."""
    jax = importlib.import_module("jax")
    # A callback on the loop's own value stops XLA from fusing it, which changes the loop's rounding. On a value
    # derived from it, XLA fuses both. Negation is exact, and is undone on the host.
    negated = [-(array.astype("int8") if array.dtype == bool else array) for array in map(jax.numpy.asarray, arrays)]
    _primitive().bind(*negated, receive=receive, mapped_axes=0)


@cache
def _primitive() -> Any:
    jax, core, ad, batching, mlir = (
        importlib.import_module(f"jax{name}")
        for name in ("", ".extend.core", ".interpreters.ad", ".interpreters.batching", ".interpreters.mlir")
    )
    primitive = core.Primitive("krylovcond")
    primitive.multiple_results = True

    def send(*arrays: Any, receive: Callable[..., None], mapped_axes: int) -> list[Any]:
        jax.debug.callback(partial(_undo_negation, receive, mapped_axes), *arrays, ordered=True)
        return []

    def describe(*arrays: Any, **parameters: Any) -> tuple[list[Any], Any]:
        return [], jax.make_jaxpr(partial(send, **parameters))().effects

    def differentiate(primals: Any, tangents: Any, **parameters: Any) -> tuple[list[Any], list[Any]]:
        return primitive.bind(*primals, **parameters), []

    def batch(arrays: Any, axes: Any, *, receive: Callable[..., None], mapped_axes: int) -> tuple[list[Any], list[Any]]:
        size = next(array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None)
        whole = [
            jax.lax.broadcast(array, (size,)) if axis is None else jax.numpy.moveaxis(array, axis, 0)
            for array, axis in zip(arrays, axes, strict=True)
        ]
        return primitive.bind(*whole, receive=receive, mapped_axes=mapped_axes + 1), []

    primitive.def_impl(send)
    primitive.def_effectful_abstract_eval(describe)
    mlir.register_lowering(primitive, mlir.lower_fun(send, multiple_results=True))
    ad.primitive_jvps[primitive] = differentiate
    ad.primitive_transposes[primitive] = lambda cotangents, *arrays, **parameters: [None] * len(arrays)
    batching.primitive_batchers[primitive] = batch
    return primitive


def _undo_negation(receive: Callable[..., None], mapped_axes: int, *arrays: Any) -> None:
    receive(mapped_axes, *(np.asarray(-np.asarray(array)) for array in arrays))
