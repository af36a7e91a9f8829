"""Get the numbers out of a loop that JAX traces, or that PyTorch differentiates, maps or compiles."""

import os
import sys
import threading
from collections.abc import Callable
from numbers import Number
from typing import Any, TypeVar, cast

import numpy as np

from ....conditioning.foreign import is_array, leaves, library_of, mapped
from ....recording.callsite import locate
from .jax_callback import call_back

F = TypeVar("F", bound=Callable[..., Any])
Site = tuple[str | None, str | None]


class _Callback(threading.local):
    site: Site | None = None  # of the traced call whose numbers this thread is now recording


_callback = _Callback()


def call_site() -> Site:
    """The line that called the hook and the user's line that led there, as `locate` gives them."""
    site, origin = _callback.site or locate()
    # `uncompiled` puts a frame of torch._dynamo between the user's line and ours.
    return (origin, None) if origin and site and f"{os.sep}_dynamo{os.sep}" in site else (site, origin)


def jax_is_tracing() -> bool:
    # JAX has no public way to ask that does not also start a back end.
    is_clean = getattr(sys.modules.get("jax._src.core"), "trace_state_clean", None)
    return is_clean is not None and not is_clean()


def uncompiled(function: F) -> F:
    """Hide a function from torch.compile, which would otherwise compile our NumPy code along with the loop."""
    if "torch._dynamo" in sys.modules:
        return cast(F, sys.modules["torch"].compiler.disable(function))
    return function


def snapshot(tree: Any) -> Any:
    """A copy, outside any autograd graph, of what the caller may write over."""
    return mapped(_copied, tree)


def _copied(leaf: Any) -> Any:
    library = library_of(leaf)
    if library == "torch":
        return leaf.detach().clone()
    if library == "standard":
        return leaf.copy() if hasattr(leaf, "copy") else leaf.__array_namespace__().asarray(leaf, copy=True)
    return np.array(leaf) if isinstance(leaf, np.ndarray) else leaf


class Transforms:
    """Calls ``action(mapped_axes, *trees)`` on concrete arrays: at once, or when a traced loop is run."""

    def __init__(self) -> None:
        self.deferring = False
        self._error: BaseException | None = None

    def deliver(self, action: Callable[..., Any], *trees: Any, check: Callable[..., object] | None = None) -> Any:
        """Return the action's result, or None if the call is traced.

        For a traced call, ``check`` gets zeros of the same shapes, so that it can refuse wrong arguments at once.
        """
        found = leaves(trees)
        libraries = set(map(library_of, found))
        if "jax" in libraries and (jax_is_tracing() or any(map(_is_tracer, found))):
            if check is not None:
                check(0, *mapped(_zeros_like, trees))
            if all(is_array(leaf) or isinstance(leaf, Number) for leaf in found):
                self._defer(action, trees)
            return None
        self.settle()
        if "torch" in libraries and sys.modules["torch"]._C._functorch.peek_interpreter_stack() is not None:
            with sys.modules["torch"]._C._DisableFuncTorch():
                return action(*_unwrapped(trees))
        return action(0, *trees)

    def in_turn(self, action: Callable[[], object]) -> None:
        """Run ``action`` after the steps so far and before any later ones, even in a traced loop."""
        if jax_is_tracing():
            self._defer(lambda mapped_axes: action(), ())
        else:
            self.settle()
            action()

    def settle(self) -> None:
        """Wait for the steps of compiled loops that still run, and raise what ``on_step`` raised in one."""
        if self.deferring and _callback.site is None:
            sys.modules["jax"].effects_barrier()
            error, self._error = self._error, None
            if error is not None:
                raise error

    def _defer(self, action: Callable[..., Any], trees: tuple[Any, ...]) -> None:
        self.deferring = True
        site, skeleton = locate(), mapped(lambda leaf: 0, trees)

        def receive(mapped_axes: int, *arrays: Any) -> None:
            copies = iter(arrays)
            _callback.site = site
            try:
                action(mapped_axes, *mapped(lambda leaf: next(copies), skeleton))
            except Exception as error:  # if it escaped, every later ordered callback in the program would fail
                self._error = self._error or error
            finally:
                _callback.site = None

        call_back(receive, leaves(trees))


def _is_tracer(leaf: Any) -> bool:
    return isinstance(leaf, sys.modules["jax"].core.Tracer)


def _zeros_like(leaf: Any) -> Any:
    return np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape) if is_array(leaf) else leaf


def _unwrapped(trees: tuple[Any, ...]) -> tuple[Any, ...]:
    """The number of axes that torch.func maps over, then the trees of plain tensors, with those axes first."""
    torch = sys.modules["torch"]
    functorch, peeled = torch._C._functorch, []
    sizes: dict[int, int] = {}
    for leaf in leaves(trees):
        tensor = leaf if isinstance(leaf, torch.Tensor) else torch.as_tensor(np.array(leaf))
        levels: list[int | None] = [None] * tensor.ndim
        while functorch.is_functorch_wrapped_tensor(tensor):
            if functorch.is_batchedtensor(tensor):
                levels.insert(functorch.maybe_get_bdim(tensor), functorch.maybe_get_level(tensor))
            tensor = functorch.get_unwrapped(tensor)
        sizes |= {level: size for level, size in zip(levels, tensor.shape, strict=True) if level is not None}
        peeled.append((tensor.detach(), levels))

    def arranged(tensor: Any, levels: list[int | None]) -> Any:
        for level in sizes.keys() - set(levels):
            tensor, levels = tensor.expand(sizes[level], *tensor.shape), [level, *levels]
        return tensor.movedim([levels.index(level) for level in sorted(sizes)], list(range(len(sizes))))

    plain = (arranged(*pair) for pair in peeled)
    return len(sizes), *mapped(lambda leaf: next(plain), trees)
