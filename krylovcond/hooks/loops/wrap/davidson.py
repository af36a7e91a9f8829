"""The steps of a wrapped Davidson function, from the products of its operator and of its preconditioner."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ....conditioning.arrays import Array, in_double
from ....conditioning.linear_map import matrix_in_main_memory
from ....processes.davidson import Davidson, olsen
from ....records import Record
from ..runs import Runs
from .product_log import ProductLog

_NO_ANGLES = (
    "The corrections were not seen, so some steps have no angle. Pass the preconditioner to the function as an "
    'argument, or call monitor.observe(V, t) in the loop, inside monitor.run("davidson").'
)
_TOO_MANY = "The products took too much memory to keep, so the later steps are missing."


def follow_davidson(log: ProductLog, runs: Runs, matrices: dict[str, Any]) -> Record | None:
    """``matrices`` are the call's plain ones, by name. The first operator is A, and any other its preconditioner."""
    if not log.in_order or not runs.space.euclidean:
        return None
    name = min((each for each, *_ in log.in_order), key=lambda each: (each.endswith(".T"), log.place(each)))
    first = next(x for each, x, _ in log.in_order if each == name)
    length = log.shapes[name][0] if name in log.shapes else max(first.shape)
    recorder = runs.open(log, "davidson", length, log.operators[name].dtype)
    A = matrix_in_main_memory(matrices.get(name))
    steps = Davidson(recorder, length, infer=None if A is None else partial(_inferred, A, recorder.precision.eps))
    for each, x, y in log.in_order:
        if x.size % length == 0:
            columns = (v.reshape(length, -1) if len(v) == length else v.reshape(-1, length).T for v in (x, y))
            if each == name:
                steps.multiplied(*columns)
            elif not each.endswith(".T"):
                steps.preconditioned(*columns)
    steps.finish()
    record = recorder.record
    if sum(each.count for each in log.operators.values()) > len(log.in_order):
        record.unmonitored = _TOO_MANY
    elif steps.unseen or not record.steps:
        record.unmonitored = _NO_ANGLES
    runs.close(recorder)
    return record


def _inferred(A: Any, eps: float, basis: Array, projected: Array, new: Array) -> tuple[Array, Array] | None:
    """The residuals and the corrections of a textbook loop, if they give the very vectors that this loop made."""
    for residuals, corrections, noise in _textbook(A, basis, projected, new.shape[1]):
        outside = corrections - basis @ (basis.conj().T @ corrections)
        outside -= basis @ (basis.conj().T @ outside)
        if np.isfinite(csc := (np.linalg.norm(corrections, axis=0) / np.linalg.norm(outside, axis=0)).max()):
            span = np.linalg.qr(outside)[0]
            if np.linalg.norm(new - span @ (span.conj().T @ new)) < min(0.1, 100 * eps * noise * csc):
                return residuals, corrections
    return None


def _textbook(A: Any, basis: Array, projected: Array, count: int) -> Iterator[tuple[Array, Array, float]]:
    """With no preconditioner, Olsen's correction or the diagonal; and the residuals' rounding errors over eps."""
    values, rotation = np.linalg.eigh(projected)
    for wanted in (slice(count), slice(-count, None)):
        ritz = basis @ rotation[:, wanted]
        residuals = in_double(np.asarray(A @ ritz)) - ritz * values[wanted]
        noise = 1 + float(np.abs(values).max() / np.linalg.norm(residuals, axis=0).min())
        shifted = np.ravel(A.diagonal())[:, None] - values[wanted]
        plain = residuals / shifted
        for corrections in (residuals, olsen(ritz, plain, ritz / shifted), plain):
            yield residuals, corrections, noise
