"""Find the factorization that a call has made, from its numbers alone.

A basis is known by its first vectors: they are what the operator was first applied to, or the start vector, or the
first column. That holds for a loop with a slip too, and not for Ritz vectors, iterates or states.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ....conditioning.arrays import Array, in_double
from ....conditioning.linear_map import matrix_in_main_memory
from ....conditioning.precision import precision_of, working_dtype
from ....conditioning.space import IndefiniteInnerProduct, Space
from .coefficients import AGREEMENT, krylov_coefficients, scale_and_shift, triangular_factor
from .product_log import ProductLog, Products
from .values import Block, blocks_of, sines

_PREAMBLE = 3  # products that may come before the first step's: of x0, of zeros, of an unscaled start vector
_SAME = 100  # times eps: a vector that differs by less from an input is that input, scaled
_NEAR = 0.1  # the sine up to which an input is an earlier form of a vector
_SEMI_ORTHOGONAL = 10  # times sqrt(eps): what partial reorthogonalization leaves
_OWN_INNER = "Pass the loop's inner product to the monitor as inner=, if the basis is orthogonal in one."


class Seen(NamedTuple):
    """One call. Arrays go by the expression that reaches them."""

    given: dict[str, Array]  # the arguments, as they were
    matrices: dict[str, Any]  # the square ones that can be applied without running the user's code
    numbers: list[Any]
    made: dict[str, Array]  # what it returned or changed
    overwritten: set[str]  # among the arguments
    log: ProductLog


class Factorization(NamedTuple):
    """The arguments of `audit`."""

    space: Space
    basis: Array
    projected: Any
    operands: dict[str, Any]


class Unsuitable(Exception):
    """The call shows that its basis cannot be judged. A second sentence says what to do."""


class _Operator(NamedTuple):
    """What may have made a basis."""

    name: str
    images: Callable[[int], Array]  # of at most so many of the leading vectors
    matched: int = 0  # how many of the vectors it was seen to multiply
    repaired: bool = False  # they were changed after that


def _in_span(vector: Array, *spanning: Array) -> bool:
    """Zero and NaN show nothing to the contrary."""
    block = in_double(np.column_stack([*spanning, vector]))
    block = block / np.linalg.norm(block, axis=0)
    return (
        not np.isfinite(block).all()
        or not abs(np.asarray(np.linalg.qr(block, mode="r"))[-1, -1]) > AGREEMENT
        or len(block) < 3
    )


def _departure(space: Space, columns: Array) -> float:
    """From orthonormality, a common scale aside."""
    gram = space.gram(in_double(columns), in_double(columns))
    return float(np.nan_to_num(np.abs(gram / gram[0, 0] - np.eye(len(gram))).max(), nan=np.inf))


def _used(columns: Array) -> Array:
    """Without the zero vectors at the end, unless all are zero."""
    return columns[:, : int(np.flatnonzero(columns.any(axis=0)).max(initial=-1)) + 1 or None]


def _parallel(one: Array, other: Array) -> bool:
    return one.size == other.size and bool(sines(in_double(one.reshape(-1, 1)), other.reshape(-1, 1))[0, 0] < AGREEMENT)


class Search:
    def __init__(self, seen: Seen, space: Space, method: str | None) -> None:
        self._seen, self._space, self._method, self._log = seen, space, method, seen.log

    def factorization(self) -> Factorization | None:
        """None if no basis came back. Raises `Unsuitable`."""
        of_columns = max(self._gram_schmidt_candidates(), key=lambda each: each[0], default=None)
        if of_columns is not None and all(of_columns[0][:2]):
            return self._gram_schmidt(*of_columns[1:])
        if (of_operator := max(self._krylov_candidates(), key=lambda each: each[0], default=None)) is not None:
            return self._krylov(*of_operator[1:])
        if of_columns is not None and all(
            name.removesuffix(".T") == of_columns[2].name for name in self._log.operators
        ):
            return self._gram_schmidt(*of_columns[1:])
        return None

    def products(self) -> tuple[Products, Callable[[Array], Array] | None] | None:
        """The operator to follow, and any preconditioner that may be applied again. Raises `Unsuitable`."""
        operators = self._log.operators
        if not operators:
            return None
        name = min(operators, key=lambda each: (each.endswith(".T"), self._log.place(each)))
        self._require_one_sequence()
        self._require_no_sketch(operators[name].length, 1, name)
        others = [self._seen.matrices[each] for each in operators if each != name and each in self._seen.matrices]
        M = matrix_in_main_memory(others[0]) if len(others) == 1 and self._space.euclidean else None
        return operators[name], None if M is None else lambda y: np.asarray(M @ y).reshape(y.shape)

    def _blocks(self, arrays: dict[str, Array]) -> Iterator[Block]:
        for name, array in arrays.items():
            yield from blocks_of(name, array)

    def _others(self, basis: Block) -> list[Array]:
        arrays = self._seen.made
        return [array for name, array in arrays.items() if not name.startswith(basis.name + "[") and name != basis.name]

    def _start(self, basis: Block) -> Array | None:
        return next((v for v in self._seen.given.values() if _parallel(v, basis.columns[:, 0])), None)

    def _begins_well(self, basis: Block) -> bool:
        return _departure(self._space, basis.columns[:, :2]) < AGREEMENT

    # Gram-Schmidt

    def _gram_schmidt_candidates(self) -> Iterator[tuple[tuple[bool, ...], Block, Block]]:
        if self._method not in (None, "gram-schmidt"):
            return
        lengths = [products.length for products in self._log.operators.values()]
        given = [block for block in self._blocks(self._seen.given) if not lengths or block.length in lengths]
        for basis in self._blocks(self._seen.made):
            for columns in given:
                if basis.length != columns.length or columns.number < basis.number < basis.length:
                    continue
                columns = self._pivoted(columns, basis)
                q, x = basis.columns, columns.columns[:, np.flatnonzero(columns.columns.any(axis=0))[:2]]
                if not x.size or self._start(basis) is not None:
                    continue
                leads = _parallel(x[:, 0], q[:, 0]) or _parallel(columns.columns[:, 0], q[:, 0])
                alike = basis.rows == columns.rows
                if leads or (alike and q.shape == columns.columns.shape and self._is_garbage(basis, columns)):
                    goes_on = min(basis.number, x.shape[1]) > 1 and _in_span(q[:, 1], *x.T)
                    is_new = not np.array_equal(q, columns.columns)
                    merits = leads, goes_on, self._begins_well(basis), is_new, basis.number <= basis.length, alike
                    yield merits, basis, columns

    def _pivoted(self, columns: Block, basis: Block) -> Block:
        for order in self._others(basis):
            is_index = order.dtype.kind in "iu" and order.shape == (columns.number,)
            if is_index and (np.sort(order) == np.arange(len(order))).all():
                return columns._replace(columns=columns.columns[:, order])
        return columns

    def _is_garbage(self, basis: Block, columns: Block) -> bool:
        """Whether this was meant for Q, though its first vector is not the first column."""
        first = basis.columns[:, 0]
        if any(a.ndim > 1 and not name.startswith(columns.name) for name, a in self._seen.given.items()):
            return False
        if any(
            a.shape == (basis.length,) and not name.startswith(columns.name) for name, a in self._seen.given.items()
        ):
            return False
        is_void = first.dtype.kind in "iu" or not first.any() or not np.isfinite(first).all()
        return is_void or bool(self._method) or triangular_factor(self._others(basis), basis, columns) is not None

    def _gram_schmidt(self, basis: Block, columns: Block) -> Factorization:
        basis = basis._replace(columns=basis.columns[:, : columns.number])  # a full QR goes on past the columns
        space = self._space_of(basis, columns.name)
        factor = triangular_factor(self._others(basis), basis, columns)
        return Factorization(space, basis.columns, factor, {"columns": columns.columns})

    # Lanczos and Arnoldi

    def _krylov_candidates(self) -> Iterator[tuple[tuple[int, ...], Block, _Operator | None]]:
        watched = self._log.operators
        for basis in self._blocks(self._seen.made) if self._method != "gram-schmidt" else ():
            if watched and all(products.length != basis.length for products in watched.values()):
                continue
            starts, orthogonal, q = self._start(basis) is not None, self._begins_well(basis), basis.columns
            projected = krylov_coefficients(self._others(basis), basis, None)
            if basis.number < 2:
                if starts and not watched and projected is not None:  # the start vector was an eigenvector
                    yield (0,), basis, None
                continue
            for operator in (*self._seen_operators(basis), *self._matrices(basis), None):
                images = q[:, :0] if operator is None else operator.images(1)
                made_it = bool(images.size) and _in_span(q[:, 1], q[:, 0], images[:, 0])
                if operator is not None and operator.matched:
                    is_basis = made_it or operator.matched > 1 or orthogonal or projected is not None
                    is_basis &= made_it or starts or projected is not None  # Ritz vectors are multiplied too
                    is_basis &= operator.matched > 1 or orthogonal or projected is not None
                elif watched:
                    is_basis = False
                elif starts:
                    is_basis = made_it or orthogonal or projected is not None
                else:
                    is_basis = basis.number <= basis.length and (
                        (made_it and orthogonal) or (isinstance(projected, np.ndarray) and orthogonal)
                    )
                if is_basis:
                    matched = 0 if operator is None else operator.matched
                    yield (orthogonal, matched, made_it, starts), basis, operator if made_it or not orthogonal else None

    def _seen_operators(self, basis: Block) -> Iterator[_Operator]:
        q = _used(basis.columns)
        prints = self._log.fingerprints.of(q) if self._log.operators else q
        for name, products in self._log.operators.items():
            if products.length != basis.length:
                continue
            apart = sines(prints, np.array(products.inputs).T)
            same = apart <= _SAME * precision_of(working_dtype(products.dtype, q.dtype)).eps
            unexplained = ~same.any(axis=0)
            # After a restart, the basis that comes back is not the one that the loop began with.
            if not (apart[:2, :_PREAMBLE] < AGREEMENT).any() or unexplained.sum() > basis.number + _PREAMBLE:
                continue
            drifted = (apart[:, unexplained] < _NEAR).any()
            repaired = bool(drifted) and _departure(self._space, q) < _SEMI_ORTHOGONAL * products.precision.lost
            found = np.where(same.any(axis=1), apart.argmin(axis=1), len(products.pairs))

            def images(most: int, products: Products = products, found: Array = found) -> Array:
                count = int(np.append(found[:most] >= len(products.pairs), True).argmax())
                made = []
                for vector, (x, y) in zip(q.T, (products.pairs[index] for index in found[:count]), strict=False):
                    is_input = np.array_equal(x.ravel(), vector, equal_nan=True)
                    made.append(y.ravel() if is_input else y.ravel() * (np.vdot(x, vector) / np.vdot(x, x)))
                return np.array(made).reshape(count, basis.length).T

            yield _Operator(name, images, max(1, int(same.any(axis=1).sum())), repaired)

    def _matrices(self, basis: Block) -> Iterator[_Operator]:
        """For a loop that has converted its matrix, or passed it to compiled code."""
        for name, given in self._seen.matrices.items():
            if not self._log.operators and name != basis.name and given.shape[0] == basis.length:
                matrix = matrix_in_main_memory(given)
                yield _Operator(name, lambda most, A=matrix: np.asarray(A @ in_double(basis.columns[:, :most])))  # type: ignore[misc]

    def _krylov(self, basis: Block, operator: _Operator | None) -> Factorization | None:
        self._require_one_sequence()
        space = self._space_of(basis, operator and operator.name)
        q, start = basis.columns, self._start(basis)
        count = _used(q).shape[1]
        images = q[:, :0] if operator is None else operator.images(count)
        matrix = None if operator is None else matrix_in_main_memory(self._seen.matrices.get(operator.name))
        if matrix is not None and images.shape[1] < count - 1:
            images = np.asarray(matrix @ in_double(q[:, :count]))
        elif (
            operator is not None
            and images.shape[1] < count - 1
            and (operator.repaired or operator.matched >= count - 1)
        ):
            if not operator.repaired and krylov_coefficients(self._others(basis), basis, None) is None:
                return None  # the products were too many to keep, but were followed, which shows more than V alone
            images = q[:, :0]
        norms = space.norms(in_double(q[:, :count]))
        if (
            start is not None
            and count > 1
            and np.ptp(norms) < AGREEMENT * norms[0]
            and abs(norms[0] - 1) > AGREEMENT**2
        ):
            # A loop may keep every vector as long as the start vector. The equation holds all the same.
            length = float(space.norms(in_double(start.reshape(-1, 1)))[0])
            if abs(length - 1) > precision_of(working_dtype(q.dtype)).orthonormal and _agrees(length, norms[0]):
                q, images = q / length, images / length
        true = space.gram(in_double(q[:, :4]), in_double(images[:, :3])) if images.size else None
        projected = krylov_coefficients(self._others(basis), basis, true)
        if true is None or operator is None:
            return Factorization(
                space, q, projected, {"method": self._method or ("arnoldi" if projected is None else None)}
            )
        scale, shift = (1, 0) if projected is None else scale_and_shift(projected, true, self._seen.numbers)
        if (scale, shift) != (1, 0):
            images, matrix = scale * images + shift * q[:, : images.shape[1]], None
        operands = {"A": matrix, "products": images, "repaired": operator.repaired}
        if not operator.matched and matrix is not None:
            del operands["products"]  # they are ours, and the audit must allow for their rounding
        return Factorization(space, q, projected, operands)

    # Bases that are not meant to be orthogonal

    def _space_of(self, basis: Block, source: str | None) -> Space:
        """The inner product in which to judge the basis, which the argument ``source`` has made."""
        used = _used(basis.columns)
        first = in_double(used[:, :2])
        is_unit = _agrees(float(self._space.norms(first)[0]), 1.0)
        if is_unit and _departure(self._space, used) < precision_of(working_dtype(used.dtype)).lost:
            return self._space
        self._require_no_sketch(basis.length, used.shape[1], source, basis.name)
        self._require_no_second_basis(basis)
        if not self._space.euclidean or (is_unit and self._begins_well(basis)):
            return self._space
        weights = (np.real(a) for a in self._seen.given.values() if a.shape == (basis.length,))
        matrices = (M for M in self._seen.matrices.values() if M.shape[0] == basis.length)
        for space in (*map(Space, matrices), *(Space(lambda x, w=w: w * x) for w in weights)):
            try:
                normalizes = not is_unit and _agrees(float(space.norms(first)[0]), 1.0)
                if normalizes or (first.shape[1] > 1 and _departure(space, first) < AGREEMENT):
                    return space
            except IndefiniteInnerProduct:
                continue
        functions = [n for n in self._log.operators if n.removesuffix(".T") not in (source, *self._seen.matrices)]
        for name in (*self._log.inner_products, *functions):
            raise Unsuitable(f"The basis is not orthonormal, and {name} may define another inner product. {_OWN_INNER}")
        return self._space

    def _require_one_sequence(self) -> None:
        operators = self._log.operators
        for name, products in operators.items():
            if f"{name}.T" in operators and operators[f"{name}.T"].has_other_inputs_than(products):
                raise Unsuitable(
                    f"The loop also applies the transpose of {name}, to a second basis, so it is neither Lanczos nor "
                    "Arnoldi. If one of the bases is meant to be orthogonal, pass it to monitor.audit(basis)."
                )

    def _require_no_sketch(self, length: int, count: int, *others: str | None) -> None:
        """A sketching matrix has more rows than the basis has vectors, and is neither the columns nor a workspace."""
        sketches = self._log.sketches + [
            name
            for name, shape in self._log.shapes.items()
            if len(shape) == 2
            and shape[1] == length
            and count < shape[0] < length
            and name not in self._seen.overwritten
        ]
        for name in sketches:
            if name not in others and name not in self._log.parameters:
                raise Unsuitable(
                    f"{name} is a sketching matrix, so the basis is not meant to be orthogonal. If its sketch is, "
                    f"pass that to monitor.audit({name} @ basis)."
                )

    def _require_no_second_basis(self, basis: Block) -> None:
        own = in_double(basis.columns[:, :3])
        for other in self._blocks(self._seen.made):
            if other.name == basis.name or abs(other.number - basis.number) > 1 or other.length <= other.number + 1:
                continue
            theirs = in_double(other.columns[:, :3])
            if other.length != basis.length:
                is_second = self._begins_well_alone(theirs)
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

    @staticmethod
    def _begins_well_alone(columns: Array) -> bool:
        return _departure(Space(), columns) < AGREEMENT


def _agrees(one: float, other: float) -> bool:
    return abs(one - other) < AGREEMENT * other
