"""Read TeNPy's block-sparse tensors as flat vectors.

TeNPy's own inner products sort their operands' blocks in place, which could change the order of its later sums.
So the blocks are only copied out.
"""

from typing import Any

import numpy as np

from ...conditioning.arrays import Array


class Sector:
    """The entries that a tensor's total charge allows, in one order. A vector may also be a list of tensors."""

    def __init__(self, psi: Any) -> None:
        self.size = 0
        self._starts: list[Array] = []  # of each block, by its index on each leg
        for tensor in _tensors(psi):
            charges, sizes = -tensor.qtotal, np.ones((), int)
            for leg in tensor.legs:
                charges = charges[..., None, :] + leg.qconj * leg.charges
                sizes = sizes[..., None] * np.diff(leg.slices)
            moduli = tensor.chinfo.mod
            sizes = sizes * ~np.where(moduli > 1, charges % moduli, charges).any(axis=-1)
            self._starts.append(self.size + sizes.cumsum().reshape(sizes.shape) - sizes)
            self.size += int(sizes.sum())

    def flat(self, psi: Any) -> Array:
        tensors = _tensors(psi)
        vector = np.zeros(self.size, np.result_type(np.float32, *(tensor.dtype for tensor in tensors)))
        for tensor, starts in zip(tensors, self._starts, strict=True):
            for start, block in zip(starts[tuple(tensor._qdata.T)].tolist(), tensor._data, strict=True):
                vector[start : start + block.size] = block.ravel()
        return vector


def _tensors(psi: Any) -> list[Any]:
    return psi if isinstance(psi, list) else [psi]
