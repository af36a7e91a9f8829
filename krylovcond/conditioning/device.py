"""Columns that stay on another library's device, with as much of NumPy's interface as the measurements use.

A NumPy operand is small, or made once, and goes to the device. Nothing comes back except through `to_host`.
"""

import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .precision import dtype_name


class Device:
    """One device of one library, through the Array API standard."""

    def __init__(self, sample: Any) -> None:
        try:
            import array_api_compat
        except ImportError:
            raise ImportError(
                'arrays that are not in main memory need array-api-compat: pip install "krylovcond[arrays]"'
            ) from None
        self.xp = array_api_compat.array_namespace(sample)
        self._name = array_api_compat.device(sample)
        self._move = array_api_compat.to_device
        self._jax = sys.modules["jax"] if array_api_compat.is_jax_array(sample) else None
        if self._jax is not None and not isinstance(self._name, self._jax.Device):
            self._name = None  # spread over several, where JAX places each operand by itself

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Device) and self.xp is other.xp and bool(self._name == other._name)

    def in_double(self) -> AbstractContextManager[Any]:
        """JAX rounds to single precision unless told not to. The setting is this thread's, for the block only."""
        if self._jax is None:
            return nullcontext()
        enable = getattr(self._jax, "enable_x64", None) or self._jax.experimental.enable_x64
        scope: AbstractContextManager[Any] = enable(True)
        return scope

    def hold(self, array: Any) -> Any:
        """``array`` as a `DeviceArray`, wherever it was."""
        if isinstance(array, DeviceArray):
            return array
        with self.in_double():
            if isinstance(array, np.ndarray | np.generic):
                double = np.array(array, complex if array.dtype.kind == "c" else float, order="C")
                return DeviceArray(self.xp.asarray(double, device=self._name), self)
            wide = self.xp.complex128 if dtype_name(array.dtype).startswith("complex") else self.xp.float64
            return DeviceArray(self.xp.astype(array, wide, copy=False), self)

    def to_host(self, array: Any) -> Any:
        if self._jax is not None:
            return np.asarray(array)
        if hasattr(array, "resolve_conj"):  # PyTorch's, whose conjugates are lazy
            return np.from_dlpack(array.resolve_conj().resolve_neg().cpu())
        if hasattr(array, "__cuda_array_interface__"):
            return np.asarray(self._move(array, "cpu"))
        return np.asarray(self._move(array, self.xp.__array_namespace_info__().default_device()))


def _elementwise(operation: Callable[[Any, Any], Any], *, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def apply(self: "DeviceArray", other: Any) -> "DeviceArray":
        operands = [self, np.asarray(other) if isinstance(other, int | float | complex) else other]
        return self.apply(operation, *(operands[::-1] if reflected else operands))

    return apply


class DeviceArray:
    """In double precision, and never changed in place: the data may be the caller's own."""

    __array_ufunc__ = None  # so that NumPy's operators defer to ours

    def __init__(self, data: Any, device: Device) -> None:
        self.data, self.device = data, device
        self.shape: tuple[int, ...] = tuple(data.shape)
        self.ndim = len(self.shape)
        self.dtype = np.dtype(dtype_name(data.dtype))

    def apply(self, function: Callable[..., Any], *operands: Any) -> "DeviceArray":
        """Call the library's ``function`` on operands of one dtype, which PyTorch's matmul insists on."""
        device, xp = self.device, self.device.xp
        with device.in_double():
            held = [device.hold(operand) for operand in operands]
            data = [operand.data for operand in held]
            if any(operand.dtype.kind == "c" for operand in held):
                data = [xp.astype(part, xp.complex128, copy=False) for part in data]
            return DeviceArray(function(*data), device)

    def to_host(self) -> Any:
        return self.device.to_host(self.data)

    def largest(self) -> Any:
        """Of each column's real and imaginary parts, by size, on the host."""
        xp = self.device.xp
        if not self.size:
            return np.zeros(self.shape[1:])
        parts = (self.real, self.imag) if self.dtype.kind == "c" else (self,)
        return np.max([part.apply(lambda a: xp.max(xp.abs(a), axis=0), part).to_host() for part in parts], axis=0)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def T(self) -> "DeviceArray":
        return self if self.ndim < 2 else self.apply(self.device.xp.matrix_transpose, self)

    @property
    def real(self) -> "DeviceArray":
        return self.apply(self.device.xp.real, self) if self.dtype.kind == "c" else self

    @property
    def imag(self) -> "DeviceArray":
        return self.apply(self.device.xp.imag if self.dtype.kind == "c" else self.device.xp.zeros_like, self)

    def conj(self) -> "DeviceArray":
        return self.apply(self.device.xp.conj, self) if self.dtype.kind == "c" else self

    def copy(self) -> "DeviceArray":
        return self.apply(lambda data: self.device.xp.asarray(data, copy=True), self)

    def astype(self, dtype: Any, copy: bool = True) -> "DeviceArray":
        """Only real or complex can be chosen."""
        if np.dtype(dtype).kind == "c" != self.dtype.kind:
            return self.apply(lambda data: self.device.xp.astype(data, self.device.xp.complex128), self)
        return self.copy() if copy else self

    def reshape(self, shape: tuple[int, ...]) -> "DeviceArray":
        return self.apply(lambda data: self.device.xp.reshape(data, shape), self)

    def any(self, axis: int | None = None) -> Any:
        return self.apply(lambda data: self.device.xp.any(data != 0, axis=axis), self).to_host()

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["DeviceArray"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: Any) -> "DeviceArray":
        key = key if isinstance(key, tuple) else (key,)
        if isinstance(key[-1], list | np.ndarray):  # the standard has no list of columns
            chosen = np.arange(self.shape[-1])[key[-1]].tolist()
            return _joined([self[..., j : j + 1] for j in chosen], -1) if chosen else self[..., :0]
        return self.apply(lambda data: data[_in_bounds(key, self.shape)], self)

    def __setitem__(self, key: tuple[slice, int], column: Any) -> None:
        j = key[1]
        self.data = _joined([self[:, :j], np.zeros_like(self[:, :1]) + _as_column(column), self[:, j + 1 :]], 1).data

    __add__, __radd__ = _elementwise(operator.add), _elementwise(operator.add, reflected=True)
    __sub__, __rsub__ = _elementwise(operator.sub), _elementwise(operator.sub, reflected=True)
    __mul__, __rmul__ = _elementwise(operator.mul), _elementwise(operator.mul, reflected=True)
    __matmul__, __rmatmul__ = _elementwise(operator.matmul), _elementwise(operator.matmul, reflected=True)

    def __truediv__(self, divisor: Any) -> "DeviceArray":
        """By real numbers. Some libraries square a complex divisor, which overflows."""
        if self.dtype.kind == "c":
            quotient: DeviceArray = self.real / divisor + self.imag / divisor * 1j
            return quotient
        return self.apply(operator.truediv, self, np.asarray(divisor))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        raise TypeError("a vector must not leave its device")

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function not in _FUNCTIONS:
            return NotImplemented
        return _FUNCTIONS[function](*arguments, **keywords)


def _in_bounds(key: tuple[Any, ...], shape: tuple[int, ...]) -> tuple[Any, ...]:
    """The standard wants an index for every axis, and leaves a slice that overshoots undefined."""
    key = key[:-1] if len(key) > 1 and key[-1] is ... else key
    missing = (slice(None),) * (len(shape) - sum(part is not None and part is not ... for part in key))
    full = (*missing, *key[1:]) if key[0] is ... else (*key, *missing)
    sizes, bounded = iter(shape), []
    for part in full:
        size = 0 if part is None else next(sizes)
        if isinstance(part, slice):
            start, stop, step = part.indices(size)
            part = slice(start, stop, step) if start < stop else slice(0, 0) if size else slice(None)
        bounded.append(int(part) if isinstance(part, np.integer) else part)
    return tuple(bounded)


def _as_column(vector: Any) -> Any:
    return vector[:, None] if getattr(vector, "ndim", 0) == 1 else vector


def _joined(parts: Sequence[Any], axis: int = 0) -> DeviceArray:
    first = next(part for part in parts if isinstance(part, DeviceArray))
    return first.apply(lambda *data: first.device.xp.concat(data, axis=axis), *parts)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.concatenate: _joined,
    np.hstack: lambda parts: _joined(parts, -1),
    np.hsplit: lambda array, _: [array[:, j : j + 1] for j in range(array.shape[1])],  # into single columns
    np.column_stack: lambda parts: _joined(list(map(_as_column, parts)), 1),
    np.outer: lambda left, right: left[:, None] * right[None, :],
    np.zeros_like: lambda array: array.apply(array.device.xp.zeros_like, array),
    np.iscomplexobj: lambda array: array.dtype.kind == "c",
    np.shape: lambda array: array.shape,
}
