"""Read the arrays of PyTorch, JAX and the Array API standard, and trees of them, without importing their library."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .device import Device, DeviceArray
from .precision import dtype_name, working_dtype

_NUMBERS = (int, float, complex, np.generic)
_LIBRARIES: dict[type, str | None] = {}  # torch.compile warns of a functools cache
_NO_NUMBERS = "an array under jit, scan or vmap has no numbers of its own yet: use monitor.observe there, which waits"


def _library(kind: type) -> str | None:
    if issubclass(kind, np.ndarray | np.generic):
        return None
    packages = {base.__module__.partition(".")[0] for base in kind.__mro__}
    if "torch" in packages:
        return "torch" if issubclass(kind, sys.modules["torch"].Tensor) else None
    if hasattr(kind, "__array_namespace__") or hasattr(kind, "__cuda_array_interface__"):
        return "jax" if packages & {"jax", "jaxlib"} else "standard"
    return None


def library_of(value: Any) -> str | None:
    """``"torch"``, ``"jax"`` or ``"standard"`` for an array that is not NumPy's, and None for anything else."""
    kind = type(value)
    if kind not in _LIBRARIES:
        _LIBRARIES[kind] = _library(kind)
    return _LIBRARIES[kind]


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | DeviceArray) or library_of(value) is not None


def read(value: Any) -> Any:
    """A NumPy view of an array in main memory, or else a `DeviceArray`. Neither belongs to any autograd graph."""
    library = library_of(value)
    if library == "jax" and isinstance(value, sys.modules["jax"].core.Tracer):
        value = value.to_concrete_value()  # which grad alone has
        if value is None:
            raise TypeError(_NO_NUMBERS)
    if library == "torch" and (torch := sys.modules["torch"])._C._functorch.is_functorch_wrapped_tensor(value):
        if torch._C._functorch.is_batchedtensor(value):
            raise TypeError(_NO_NUMBERS)
        with torch._C._DisableFuncTorch():
            return read(torch._C._functorch.get_unwrapped(value))
    if library == "torch":
        value = value.detach()
        if value.layout is not sys.modules["torch"].strided:
            value = value.to_dense()
        value = value.resolve_conj().resolve_neg()
    if library is None or _is_in_main_memory(value, library):
        return _viewed(value, library)
    device = Device(value)
    try:
        return device.hold(value)
    except (TypeError, ValueError):  # a device with no double precision cannot measure to the digits we need
        return _viewed(value.cpu(), library) if library == "torch" else device.to_host(value)


def _is_in_main_memory(value: Any, library: str) -> bool:
    if library == "torch":
        return bool(value.device.type == "cpu")
    if library == "jax":
        return all(device.platform == "cpu" for device in value.devices())
    try:
        return np.asarray(value).dtype.kind != "O"
    except (TypeError, ValueError, RuntimeError):
        return False


def _viewed(value: Any, library: str | None) -> Any:
    if library == "torch":
        if (name := dtype_name(value.dtype)) in ("bfloat16", "complex32"):
            value = value.float() if name == "bfloat16" else value.cfloat()
        return np.from_dlpack(value)  # Tensor.numpy would forbid the caller to resize it ever after
    if library is None and not isinstance(value, np.ndarray):
        return value
    array = np.asarray(value)
    return array.astype(np.float32) if array.dtype.kind == "V" and array.dtype.name == "bfloat16" else array


def on_host(value: Any) -> Any:
    """For coefficients, which are few."""
    array = read(value)
    return array.to_host() if isinstance(array, DeviceArray) else array


def leaves(tree: Any) -> list[Any]:
    if type(tree) is tuple and all(part is None or is_array(part) for part in tree):  # a hook's usual arguments
        return [part for part in tree if part is not None]
    found: list[Any] = []
    mapped(found.append, tree)
    return found


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    """The same tree of other leaves. Mappings go by sorted key, as in JAX, whatever order they were built in."""
    if tree is None:
        return None
    if is_array(tree):
        return function(tree)
    if isinstance(tree, Mapping):
        items = {key: mapped(function, tree[key]) for key in sorted(tree, key=str)}
        return {key: items[key] for key in tree}
    if isinstance(tree, list | tuple):
        parts = [mapped(function, part) for part in tree]
        return getattr(tree, "_make", list if isinstance(tree, list) else tuple)(parts)
    if not isinstance(tree, _NUMBERS) and (jax := sys.modules.get("jax")) is not None:
        return jax.tree_util.tree_map(function, tree)  # a class that was registered as a tree, or else a leaf
    return function(tree)


def member_of(tree: Any, index: tuple[int, ...]) -> Any:
    """Index the leading axes of every array."""
    return mapped(lambda leaf: leaf[(*index, ...)] if is_array(leaf) else leaf, tree)


def shapes(tree: Any) -> list[tuple[int, ...]]:
    return [tuple(getattr(leaf, "shape", ())) for leaf in leaves(tree)]


def is_tree(value: Any) -> bool:
    """Whether this is one vector in pieces. Lists that NumPy reads as one array are read that way."""
    if is_array(value):
        return False
    if isinstance(value, list | tuple) and (not value or isinstance(value[0], _NUMBERS)):
        return False
    parts = leaves(value)
    if not parts or not all(is_array(part) or isinstance(part, _NUMBERS) for part in parts):
        return False
    if not isinstance(value, list | tuple) or any(map(library_of, parts)):
        return True
    return all(map(is_array, parts)) and (len(set(shapes(value))) > 1 or not all(map(is_array, value)))


def flattened(tree: Any, leading: int = 0, trailing: int = 0) -> Any:
    """Join the leaves into one axis, between any axes that they all lead or end with."""
    parts = [part if is_array(part) else np.asarray(part) for part in map(read, leaves(tree))]
    for index, part in enumerate(parts):
        own = part.shape[leading : part.ndim - trailing]
        parts[index] = part.reshape((*part.shape[:leading], math.prod(own), *part.shape[part.ndim - trailing :]))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, leading)


def coarsest(*trees: Any) -> str:
    """The working precision of all these arrays, before `read` widened any."""
    # By type first, since one library's dtype may warn when compared with another's.
    distinct = {(type(leaf.dtype), leaf.dtype) for leaf in leaves(trees) if hasattr(leaf, "dtype")}
    return working_dtype(*(dtype for _, dtype in distinct))


class Form:
    """How the caller holds a vector, so that the caller's own functions can be given one. It keeps no data."""

    def __init__(self, vector: Any, *, whole: bool = True) -> None:
        """Unless ``whole``, the array holds several vectors, and one alone is flat."""
        self._tree = mapped(lambda leaf: _Leaf(leaf, whole), vector)

    def restore(self, vector: Any, *, rounded: bool = True) -> Any:
        """A copy of a flat vector in this form; unless ``rounded``, in double precision if the library allows."""
        pieces = self._pieces(vector)
        return mapped(lambda leaf: leaf.restore(next(pieces), rounded), self._tree)

    def restore_array(self, array: Any) -> Any:
        """Any array, as this library's."""
        return leaves(self._tree)[0].convert(array, rounded=False)

    def _pieces(self, vector: Any) -> Iterator[Any]:
        start = 0
        for leaf in leaves(self._tree):
            stop = len(vector) if leaf.shape is None else start + math.prod(leaf.shape)
            yield vector[start:stop]
            start = stop


class _Leaf:
    def __init__(self, sample: Any, whole: bool) -> None:
        sample = sample if is_array(sample) else np.asarray(sample)
        self.shape = tuple(sample.shape) if whole else None
        self._library, self._dtype = library_of(sample), sample.dtype
        self._device = None if self._library in (None, "jax") else sample.device
        self._xp: Any = sys.modules.get({"torch": "torch", "jax": "jax.numpy"}.get(self._library or "", "numpy"))
        if self._library == "standard":
            self._xp = sample.__array_namespace__() if hasattr(sample, "__array_namespace__") else Device(sample).xp

    def restore(self, piece: Any, rounded: bool) -> Any:
        return self.convert(piece if self.shape is None else piece.reshape(self.shape), rounded)

    def convert(self, array: Any, rounded: bool) -> Any:
        name = dtype_name(self._dtype)
        fits = name.startswith("complex") or (array.dtype.kind != "c" and "float" in name)
        dtype = self._dtype if rounded and fits else None
        data = array.copy().data if isinstance(array, DeviceArray) else np.array(array)
        placed = {} if self._device is None else {"device": self._device}
        if self._library == "standard" and isinstance(array, DeviceArray):
            return data if dtype is None else array.device.xp.astype(data, dtype)
        return self._xp.asarray(data, dtype=dtype, **placed)
