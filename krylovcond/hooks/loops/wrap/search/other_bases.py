"""Recognize a basis that is orthogonal in another inner product, or is not meant to be orthogonal at all."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .....conditioning.arrays import in_double
from .....conditioning.precision import precision_of, working_dtype
from .....conditioning.space import IndefiniteInnerProduct, Space
from ..values import Block, sines
from .seen import AGREEMENT, Seen, Unsuitable, agree, blocks, departure, used


def space_of(seen: Seen, basis: Block, source: str | None) -> Space:
    """The inner product in which to judge the basis, which the argument ``source`` has made. Raises `Unsuitable`."""
    space, q = seen.space, used(basis.columns)
    first = in_double(q[:, :2])
    is_unit = agree(float(space.norms(first)[0]), 1.0)
    if is_unit and departure(space, q) < precision_of(working_dtype(q.dtype)).lost:
        return space
    require_no_sketch(seen, basis.length, q.shape[1], source)
    _require_no_second_basis(seen, basis)
    if not space.euclidean or (is_unit and seen.begins_well(basis)):
        return space
    for other in _weighted_spaces(seen, basis.length, source):
        try:
            normalizes = not is_unit and agree(float(other.norms(first)[0]), 1.0)
            if normalizes or (first.shape[1] > 1 and departure(other, first) < AGREEMENT):
                return other
        except IndefiniteInnerProduct:
            continue
    functions = [name for name in seen.log.operators if name.removesuffix(".T") not in (source, *seen.matrices)]
    for name in (*seen.log.inner_products, *functions):
        raise Unsuitable(
            f"The basis is not orthonormal, and {name} may define another inner product. "
            "If it does, pass that to the monitor as inner=."
        )
    return space


def _weighted_spaces(seen: Seen, length: int, source: str | None) -> Iterator[Space]:
    yield from (Space(M) for name, M in seen.matrices.items() if M.shape[0] == length and name != source)
    weights = (w for w in seen.given.values() if w.shape == (length,) and w.dtype.kind != "c" and (w > 0).all())
    yield from (Space(partial(lambda w, x: w * x, w)) for w in weights)


def require_one_sequence(seen: Seen) -> None:
    operators = seen.log.operators
    for name, products in operators.items():
        if f"{name}.T" in operators and operators[f"{name}.T"].has_other_inputs_than(products):
            raise Unsuitable(
                f"The loop also applies the transpose of {name}, as for a second basis, so it is neither Lanczos nor "
                f"Arnoldi on {name}. If a basis is meant to be orthogonal, pass it to monitor.audit(basis)."
            )


def require_no_sketch(seen: Seen, length: int, count: int, source: str | None) -> None:
    """A sketching matrix has more rows than the basis has vectors, and is neither the columns nor a workspace."""
    log = seen.log
    wide = [name for name, shape in log.shapes.items() if shape[1:] == (length,) and count < shape[0] < length]
    for name in (*log.sketches, *wide):
        if name != source and name not in log.parameters | seen.overwritten:
            raise Unsuitable(
                f"{name} is a sketching matrix, so the basis is not meant to be orthogonal. If its sketch is, "
                f"pass that to monitor.audit({name} @ basis)."
            )


def _require_no_second_basis(seen: Seen, basis: Block) -> None:
    """Ritz vectors and products are as many, but are neither biorthogonal to the basis nor an orthonormal sketch."""
    own = in_double(basis.columns[:, :3])
    for other in blocks(seen.made):
        if other.name == basis.name or abs(other.number - basis.number) > 1 or other.length <= other.number + 1:
            continue
        theirs = in_double(other.columns[:, :3])
        if other.length != basis.length:
            is_second = departure(Space(), theirs) < AGREEMENT
        elif theirs.shape != own.shape or own.shape[1] < 2 or sines(own, theirs).diagonal().max() < AGREEMENT:
            is_second = False
        else:
            pairings = (np.abs(left @ own) for left in (theirs.T, theirs.conj().T))
            is_second = any((p - np.diag(p.diagonal())).max() < AGREEMENT * p.diagonal().min() for p in pairings)
        if is_second:
            raise Unsuitable(
                f"{other.name} is a second basis, so {basis.name} is not meant to be orthogonal. If it is, pass it "
                "to monitor.audit(basis)."
            )
