"""Pair a result that may be a Lanczos or Arnoldi basis with the operator that may have made it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .....conditioning.arrays import Array, in_double
from .....conditioning.linear_map import matrix_in_main_memory
from .....conditioning.precision import precision_of, working_dtype
from .....conditioning.space import Space
from ..product_log import Products
from ..values import Block, sines
from .coefficients import krylov_coefficients, scale_and_shift
from .other_bases import require_one_sequence, space_of
from .seen import AGREEMENT, Factorization, Seen, blocks, departure, in_span, used

_PREAMBLE = 3  # products that may come before the first step's: of x0, of zeros, of an unscaled start vector
_SAME = 100  # times eps: a vector that differs by less from an input is that input, scaled
_NEAR = 0.1  # the sine up to which an input is an earlier form of a vector
_SEMI_ORTHOGONAL = 10  # times sqrt(eps): what partial reorthogonalization leaves


class _Operator(NamedTuple):
    name: str
    images: Callable[[int], Array]  # of at most so many of the leading vectors
    matched: int = 0  # how many of the vectors it was seen to multiply
    repaired: bool = False  # they were changed after that
    did_more: bool = False  # it also multiplied many others


class Candidate(NamedTuple):
    basis: Block
    operator: _Operator | None
    follows: bool  # the second vector comes from the operator's product with the first
    merits: tuple[int, ...]


def candidates(seen: Seen) -> Iterator[Candidate]:
    watched = seen.log.operators
    for basis in blocks(seen.made) if seen.method != "gram-schmidt" else ():
        if watched and all(products.length != basis.length for products in watched.values()):
            continue
        q, starts, orthogonal = basis.columns, seen.start_of(basis) is not None, seen.begins_well(basis)
        projected = krylov_coefficients(seen.beside(basis), basis, None)
        has_coefficients = projected is not None
        if basis.number < 2:
            if starts and has_coefficients and not watched:  # the start vector was an eigenvector
                yield Candidate(basis, None, False, ())
            continue
        for operator in _seen_operators(seen, basis) if watched else (*_matrices(seen, basis), None):
            images = q[:, :0] if operator is None else operator.images(1)
            follows = bool(images.size) and in_span(q[:, 1], q[:, 0], images[:, 0])
            matched = 0 if operator is None else operator.matched
            if matched:  # Ritz vectors may be multiplied too, and a sequence of states begins with the start vector
                is_basis = has_coefficients or ((follows or starts) and (matched > 1 or orthogonal))
            elif starts:
                is_basis = follows or orthogonal or has_coefficients
            else:  # Ritz vectors come with as many values, and as many residuals
                is_pair = isinstance(projected, tuple) and all(len(part) == basis.number for part in projected)
                is_basis = (
                    orthogonal and basis.number <= basis.length and (follows or (has_coefficients and not is_pair))
                )
            if is_basis:
                yield Candidate(basis, operator, follows, (orthogonal, matched, follows, starts))


def _seen_operators(seen: Seen, basis: Block) -> Iterator[_Operator]:
    for name, products in seen.log.operators.items():
        if products.length != basis.length or products.are_conjugate():
            continue
        inputs = products.inputs()
        q = used(basis.columns) if inputs[:, -1].any() else basis.columns  # it went on with zeros
        apart = sines(seen.log.fingerprints.of(q), inputs)
        same = apart <= _SAME * precision_of(working_dtype(products.dtype, q.dtype)).eps
        matched, others = int(same.any(axis=1).sum()), ~same.any(axis=0)
        drifted = bool((apart[:, others] < _NEAR).any())
        # After a restart, or with several runs in one call, the basis holds only some of the steps.
        most = _PREAMBLE + (basis.number if drifted or matched < q.shape[1] - 1 else basis.number // 2)
        if (apart[:2, :_PREAMBLE] < AGREEMENT).any() and others.sum() <= most:
            repaired = drifted and departure(seen.space, q) < _SEMI_ORTHOGONAL * products.precision.lost
            places = np.where(same.any(axis=1), apart.argmin(axis=1), len(products.pairs))
            images = partial(_seen_images, products, q, places)
            yield _Operator(name, images, max(1, matched), repaired, bool(others.sum() > _PREAMBLE))


def _seen_images(products: Products, q: Array, places: Array, most: int) -> Array:
    """Up to the first vector whose product was not made, or not kept."""
    count, images = int(np.append(places[:most] >= len(products.pairs), True).argmax()), []
    for vector, (x, y) in zip(q.T, (products.pairs[place] for place in places[:count]), strict=False):
        is_input = np.array_equal(x.ravel(), vector, equal_nan=True)
        images.append(y.ravel() if is_input else y.ravel() * (np.vdot(x, vector) / np.vdot(x, x)))
    return np.array(images).reshape(count, len(q)).T


def _matrices(seen: Seen, basis: Block) -> Iterator[_Operator]:
    """For a loop that has converted its matrix, or passed it to compiled code."""
    for name, matrix in seen.matrices.items():
        if matrix.shape[0] == basis.length:
            yield _Operator(name, partial(_own_images, matrix_in_main_memory(matrix), basis.columns))


def _own_images(matrix: Any, q: Array, most: int) -> Array:
    return np.asarray(matrix @ in_double(q[:, :most]))


def factorization(seen: Seen, found: Candidate) -> Factorization | None:
    """None if following the products would show more."""
    basis, operator = found.basis, found.operator
    require_one_sequence(seen)
    space, q = space_of(seen, basis, operator and operator.name), basis.columns
    if operator is None:
        return _on_trust(seen, space, basis)
    if not found.follows and departure(space, q[:, :2]) < AGREEMENT and _may_be_one_term(seen, basis, operator):
        unseen = (
            f"The second vector does not come from {operator.name} alone, so no slip was looked for. "
            "Pass the loop's whole operator to monitor.audit(Q, H, A=...)."
        )
        return _on_trust(seen, space, basis)._replace(unseen=unseen)
    matrix, count = matrix_in_main_memory(seen.matrices.get(operator.name)), max(used(q).shape[1], operator.matched)
    images, unseen_from = operator.images(count), None
    is_own = matrix is not None and (not operator.matched or operator.repaired or images.shape[1] < count - 1)
    if is_own:
        images = _own_images(matrix, q, count)
    elif images.shape[1] < count - 1:
        trusted = _on_trust(seen, space, basis)
        if operator.matched >= count - 1 and trusted.projected is None and not operator.repaired:
            return None  # the products were too many to keep, and have been followed
        if operator.matched >= count - 1 or operator.repaired or not images.size:
            return trusted
        unseen_from = f"Vector {images.shape[1] + 1} is not one that {operator.name} was applied to."
    q, images = _in_units(seen, space, basis, images)
    true = space.gram(in_double(q[:, :4]), in_double(images[:, :3]))
    projected = krylov_coefficients(seen.beside(basis), basis, true)
    scale, shift = scale_and_shift(projected, true, seen.numbers, any_numbers=not operator.matched)
    if (scale, shift) != (1, 0):
        images, matrix, is_own = scale * images + shift * q[:, : images.shape[1]], None, False
    # The audit must allow for the rounding of products that the loop did not see, so it makes those itself.
    operands = {
        "A": matrix,
        "products": None if is_own and not operator.repaired else images,
        "repaired": operator.repaired,
    }
    if operator.repaired:  # the basis no longer shows it
        operands["method"] = seen.method or seen.log.operators[operator.name].method_shown()
    return Factorization(space, q, projected, operands, unseen_from)


def _may_be_one_term(seen: Seen, basis: Block, operator: _Operator) -> bool:
    """Whether the loop may have built its operator from this one: converted, applied twice, or with another operand.

    With no Hessenberg matrix it may also be another method, such as Davidson's.
    """
    others = (shape for name, shape in seen.log.shapes.items() if name not in (operator.name, seen.start_of(basis)))
    has_other = len(seen.log.operators) > 1 or any(basis.length in shape for shape in others)
    has_no_h = krylov_coefficients(seen.beside(basis), basis, None) is None
    return has_other or has_no_h or operator.did_more or not operator.matched


def _on_trust(seen: Seen, space: Space, basis: Block) -> Factorization:
    """Without the operator."""
    projected = krylov_coefficients(seen.beside(basis), basis, None)
    method = seen.method or ("arnoldi" if projected is None else None)
    q, _ = _in_units(seen, space, basis, basis.columns[:, :0])
    return Factorization(space, q, projected, {"method": method})


def _in_units(seen: Seen, space: Space, basis: Block, images: Array) -> tuple[Array, Array]:
    """The basis and its images, without what the start vector has done to their scale or their precision."""
    q, name = basis.columns, seen.start_of(basis)
    if name is None:
        return q, images
    start, own = seen.given[name], precision_of(working_dtype(q.dtype))
    length, norms = space.norms(in_double(start.reshape(-1, 1)))[0], space.norms(in_double(used(q)))
    if start.dtype.char in "fF" and own.orthonormal < abs(norms[0] - 1) < precision_of("float32").orthonormal:
        return q.astype("F" if q.dtype.kind == "c" else "f"), images  # it was normalized in single precision
    # A loop may keep every vector as long as the start vector. The equation holds all the same.
    is_scaled = len(norms) > 1 and np.abs(norms / length - 1).max() < own.lost and abs(length - 1) > 30 * own.eps
    return (q / float(length), images / float(length)) if is_scaled else (q, images)
