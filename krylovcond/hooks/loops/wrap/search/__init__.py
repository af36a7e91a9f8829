"""Find the factorization that a call has made, from its numbers alone.

A basis is known by its first vectors: they are what the operator was first applied to, or the start vector, or the
first column. That holds for a loop with a slip too, and not for Ritz vectors, iterates or states.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .....conditioning.arrays import Array
from .....conditioning.linear_map import matrix_in_main_memory
from ..product_log import Products
from . import gram_schmidt, krylov
from .other_bases import require_no_sketch, require_one_sequence
from .seen import Factorization, Seen, Unsuitable, in_span, parallel

__all__ = ["Seen", "Unsuitable", "find_factorization", "find_products"]


def find_factorization(seen: Seen) -> Factorization | None:
    """None if no basis came back. Raises `Unsuitable`."""
    of_columns = max(gram_schmidt.candidates(seen), key=lambda each: each.merits, default=None)
    if of_columns is not None and of_columns.is_certain:
        return gram_schmidt.factorization(seen, of_columns)
    if (of_operator := max(krylov.candidates(seen), key=lambda each: each.merits, default=None)) is not None:
        return krylov.factorization(seen, of_operator)
    if of_columns is not None and all(name == f"{of_columns.columns.name}.T" for name in seen.log.operators):
        return gram_schmidt.factorization(seen, of_columns)
    return None


def find_products(seen: Seen) -> tuple[Products, Callable[[Array], Array] | None] | None:
    """The operator to follow, and any preconditioner that may be applied again. Raises `Unsuitable`."""
    operators = seen.log.operators
    if not operators:
        return None
    name = min(operators, key=lambda each: (not _leads(operators[each]), each.endswith(".T"), seen.log.place(each)))
    require_one_sequence(seen)
    require_no_sketch(seen, operators[name].length, 1, name)
    others = [seen.matrices[each] for each in operators if each != name and each in seen.matrices]
    M = matrix_in_main_memory(others[0]) if len(others) == 1 and seen.space.euclidean else None
    return operators[name], None if M is None else lambda y: np.asarray(M @ y).reshape(y.shape)


def _leads(products: Products) -> bool:
    """Whether an input came from the product before it, as it does for a loop's operator and not for a callback."""
    steps = pairwise(products.opening())
    return any(y.any() and in_span(later, x, y) and not parallel(later, x) for (x, y), (later, _) in steps)
