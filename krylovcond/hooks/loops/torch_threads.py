"""Inner products on PyTorch's threads, which a loop of its tensors has awake anyway."""

import sys
from typing import Any

import numpy as np

from ...conditioning.arrays import Array


def threaded_dots(pairs: list[tuple[Array, Array]], piece: int) -> list[float] | None:
    """Summed by pieces, since one long sum in single precision loses two digits. None if one thread should do it."""
    torch, vectors = sys.modules["torch"], {id(vector): vector for pair in pairs for vector in pair}
    sample = pairs[0][0]
    if torch.get_num_threads() < 2 or not torch.backends.mkl.is_available() or torch.jit.is_tracing():
        return None
    if sample.dtype.kind == "c" or not all(vector.flags.writeable for vector in vectors.values()):
        return None
    if sample.dtype == np.float32 and not _multiplies_in_full_precision(torch):
        return None
    count = len(sample) // piece
    end, parts = count * piece, np.empty((len(pairs), count, 1, 1), sample.dtype)
    rows = {key: torch.from_numpy(vector[:end].reshape(count, 1, piece)) for key, vector in vectors.items()}
    for (left, right), part in zip(pairs, parts, strict=True):
        torch.bmm(rows[id(left)], rows[id(right)].mT, out=torch.from_numpy(part))  # autocast leaves out= alone
    totals = parts.sum(axis=(1, 2, 3), dtype=float).tolist()
    return [total + float(left[end:].dot(right[end:])) for total, (left, right) in zip(totals, pairs, strict=True)]


def _multiplies_in_full_precision(torch: Any) -> bool:
    setting = getattr(getattr(torch.backends.mkldnn, "matmul", None), "fp32_precision", None)
    return (setting or torch.get_float32_matmul_precision()) in ("none", "ieee", "highest")
