"""Apply the caller's inner product or preconditioner to our flat vectors, whichever library it expects."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .arrays import Array, in_double
from .device import Device, DeviceArray
from .foreign import Form, flattened, library_of, on_host, read


def matrix_in_main_memory(matrix: Any) -> Any:
    """Another library's matrix as NumPy's or SciPy's if that moves nothing, since these multiply in double."""
    library = library_of(matrix)
    if library == "torch" and matrix.layout is not sys.modules["torch"].strided:
        if matrix.device.type != "cpu" or matrix.ndim != 2:
            return matrix
        entries = matrix.detach().to_sparse().coalesce()
        return sparse.csr_array((read(entries.values()), tuple(read(entries.indices()))), shape=tuple(matrix.shape))
    if library is not None and isinstance(array := read(matrix), np.ndarray):
        return array
    return matrix


def number(value: Any) -> Any:
    return np.asarray(on_host(value)).item()


class LinearMap:
    """A matrix, an operator or a function of one vector."""

    def __init__(self, given: Any) -> None:
        self._given = matrix_in_main_memory(given)

    def on(self, form: Form | None, device: Device | None) -> Callable[[Array], Array]:
        """As a function of flat vectors, which the caller holds in this form and on this device."""
        given = self._given
        apply = getattr(given, "matvec", None) or (given.__matmul__ if hasattr(given, "shape") else given)
        is_sparse_tensor = library_of(given) == "torch" and given.layout is not sys.modules["torch"].strided
        if device is not None and (isinstance(given, np.ndarray) or (library_of(given) and not is_sparse_tensor)):
            matrix = device.hold(read(given))
            return lambda vector: matrix @ vector
        if library_of(given):
            form = Form(given, whole=False)
        elif sparse.issparse(given) or isinstance(given, np.ndarray) or _is_scipys(given):
            form = None

        def applied(vector: Any) -> Any:
            if form is not None:
                image = flattened(apply(form.restore(vector)))
            else:  # copies, because the function may write to its argument or reuse its output
                image = np.asarray(apply(np.array(vector.to_host() if isinstance(vector, DeviceArray) else vector)))
            if device is not None:
                return device.hold(image).reshape((-1,)).copy()
            return in_double(image.to_host() if isinstance(image, DeviceArray) else image).flatten()

        return applied


def _is_scipys(operator: Any) -> bool:
    return any(base.__module__.startswith("scipy.") for base in type(operator).__mro__)
