"""Bring a basis and its vectors, however a library holds them, to the arrays that the measurements take."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .device import DeviceArray
from .foreign import Form, coarsest, flattened, is_array, is_tree, leaves, library_of, member_of, read, shapes
from .space import Space


class Operands(NamedTuple):
    """NumPy arrays or arrays on one device; the basis may be a list of them. All lead with any batch axes."""

    basis: Any
    vector: Any
    result: Any
    batch: tuple[int, ...]
    dtype: str
    form: Form | None

    def members(self) -> Iterator[tuple[tuple[int, ...], "Operands"]]:
        for index in np.ndindex(self.batch):
            basis, vector, result = member_of(self[:3], index) if index else self[:3]
            yield index, Operands(basis, vector, result, (), self.dtype, self.form)

    def space(self, space: Space) -> Space:
        """The caller's inner product, for vectors held as these are."""
        return space.for_vectors(self.form, self.vector.device if isinstance(self.vector, DeviceArray) else None)


def is_plain(basis: Any, vector: Any, result: Any = None) -> bool:
    """Whether NumPy reads these as they are, with no batch axis."""
    if type(vector) is type(basis) is np.ndarray and (result is None or type(result) is np.ndarray):
        return basis.ndim < 3 and vector.dtype.kind != "V" != basis.dtype.kind
    if is_tree(vector):
        return False
    if isinstance(basis, list | tuple) and basis and is_array(basis[-1]):
        if getattr(vector, "ndim", 0) > 2:
            return False
        basis = basis[-1]
    if getattr(basis, "ndim", 0) > 2:
        return False
    return not any(library_of(part) or _is_narrow(part) for part in (basis, vector, result))


def _is_narrow(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.name == "bfloat16"


def operands(basis: Any, vector: Any, result: Any = None, *, rows: bool = False, mapped_axes: int = 0) -> Operands:
    """``mapped_axes`` counts the leading axes that a library's vmap has put on every array."""
    listed = isinstance(basis, list | tuple)
    dtype = coarsest(vector, basis if all(0 not in shape for shape in shapes(basis)) else None)
    if is_tree(vector):
        axes = mapped_axes
        form: Form | None = Form(member_of(vector, (0,) * axes) if axes else vector)
        if result is not None and is_tree(result) and shapes(result) != shapes(vector):
            raise ValueError(f"result must have the shapes of vector, {shapes(vector)}, got {shapes(result)}")
        basis = _flat_basis(basis, shapes(vector), rows, axes)
        vector, result = flattened(vector, axes), None if result is None else flattened(result, axes)
    else:
        sample = vector if is_array(vector) else next(filter(is_array, leaves(basis)), None)
        form = Form(sample, whole=False) if library_of(sample) else None
        basis = [_read(item) for item in basis] if listed else _read(basis)
        vector, result = _read(vector), _read(result)
        axes = max(mapped_axes, getattr(vector if listed or basis is None else basis, "ndim", 0) - 2)
    batch = tuple(getattr(vector, "shape", ())[:axes])
    if axes:
        _require_batch(batch, axes, basis, vector, result)
    held = [array for array in leaves((vector, basis, result)) if isinstance(array, DeviceArray)]
    if held and isinstance(vector, np.ndarray):
        vector = held[0].device.hold(vector)
    return Operands(basis, vector, result, batch, dtype, form)


def _read(value: Any) -> Any:
    return flattened(value) if is_tree(value) else read(value)


def _flat_basis(basis: Any, wanted: list[tuple[int, ...]], rows: bool, axes: int) -> Any:
    """For a vector that is a tree: a list of such trees, one tree of stacked leaves, or flat arrays."""
    if basis is None or is_array(basis):
        return read(basis)
    listed = isinstance(basis, list | tuple)
    if listed and all(shapes(item) == wanted for item in basis):
        return [flattened(item, axes) for item in basis]
    given = shapes(basis)
    if [(*shape[:axes], *shape[axes + 1 :]) if rows else shape[:-1] for shape in given] == wanted:
        return flattened(basis, axes + rows, not rows)
    if listed and all(map(is_array, basis)) and len(set(given)) == 1:
        return list(map(read, basis))
    raise ValueError(
        f"basis must be a list of trees like vector, whose leaves have the shapes {wanted}, or one such tree with "
        f"the vectors along each leaf's {'first' if rows else 'last'} axis; got leaves of shapes {given[:8]}"
    )


def _require_batch(batch: tuple[int, ...], axes: int, basis: Any, vector: Any, result: Any) -> None:
    if len(getattr(vector, "shape", ())) <= axes or not all(batch):
        raise ValueError(f"vector must lead with the batch axes of basis, got shape {np.shape(vector)}")
    for name, arrays in (("basis", basis), ("result", result)):
        for shape in shapes(arrays):
            if shape[:axes] != batch:
                raise ValueError(f"{name} must lead with the batch axes of vector, {batch}, got shape {shape}")
