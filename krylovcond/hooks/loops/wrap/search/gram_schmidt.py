"""Pair a result that may be Q with an argument that may be its columns."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ..values import Block
from .coefficients import triangular_factor
from .other_bases import space_of
from .seen import Factorization, Seen, blocks, in_span, is_part, parallel


class Candidate(NamedTuple):
    basis: Block
    columns: Block
    is_certain: bool  # or else a Krylov basis takes precedence
    merits: tuple[bool, ...]


def candidates(seen: Seen) -> Iterator[Candidate]:
    operators = seen.log.operators
    lengths = [products.length for products in operators.values()]
    given = [b for b in blocks(seen.given) if b.name not in operators and (not lengths or b.length in lengths)]
    for basis, columns in product(blocks(seen.made), given if seen.method in (None, "gram-schmidt") else ()):
        if basis.length != columns.length or columns.number < basis.number < basis.length:
            continue
        columns = _pivoted(seen, columns, basis)
        q, x = basis.columns, columns.columns[:, np.flatnonzero(columns.columns.any(axis=0))[:2]]
        if not x.size or seen.start_of(basis, outside=columns.name) is not None:
            continue
        leads, alike = (
            parallel(x[:, 0], q[:, 0]) or parallel(columns.columns[:, 0], q[:, 0]),
            basis.rows == columns.rows,
        )
        others = [array for name, array in seen.given.items() if not is_part(name, columns.name)]
        has_start = any(array.size == basis.length for array in others)
        is_alone = not (has_start or seen.log.operators or seen.matrices.keys() - {columns.name})
        is_alone &= all(array.ndim < 2 for array in others)
        same_shape = q.shape == columns.columns.shape and (alike or basis.number < basis.length)
        if leads or (is_alone and same_shape and _is_garbage(seen, basis, columns)):
            goes_on = min(basis.number, x.shape[1]) > 1 and in_span(q[:, 1], *x.T)
            is_new = not np.array_equal(q, columns.columns)
            merits = leads, goes_on, seen.begins_well(basis), is_new, basis.number <= basis.length, alike
            may_be_operator = has_start and columns.number == columns.length
            if not may_be_operator or seen.begins_well(basis):  # it may be a copy of the operator
                yield Candidate(basis, columns, leads and (goes_on or is_alone) and not may_be_operator, merits)


def _pivoted(seen: Seen, columns: Block, basis: Block) -> Block:
    for order in seen.beside(basis):
        is_index = order.dtype.kind in "iu" and order.shape == (columns.number,)
        if is_index and (np.sort(order) == np.arange(len(order))).all():
            return columns._replace(columns=columns.columns[:, order])
    return columns


def _is_garbage(seen: Seen, basis: Block, columns: Block) -> bool:
    """Whether this was meant for Q, though its first vector is not the first column."""
    q, x = basis.columns, columns.columns
    if seen.method or q.dtype.kind in "iu" or not q[:, 0].any() or not np.isfinite(q[:, 0]).all():
        return True
    is_off_by_one = basis.number > 2 and parallel(x[:, -1], q[:, 0]) and in_span(q[:, 1], x[:, -1], x[:, 0])
    return is_off_by_one or triangular_factor(seen.beside(basis), basis, columns) is not None


def factorization(seen: Seen, found: Candidate) -> Factorization:
    basis, columns = found.basis, found.columns
    basis = basis._replace(columns=basis.columns[:, : columns.number])  # a full QR goes on past the columns
    factor = triangular_factor(seen.beside(basis), basis, columns)
    return Factorization(space_of(seen, basis, columns.name), basis.columns, factor, {"columns": columns.columns})
