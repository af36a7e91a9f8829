"""Read a factorization in whichever form its loop left it, or say what does not fit."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from ....conditioning.arrays import Array, as_numbers, in_double
from ....conditioning.foreign import Form, coarsest, flattened, is_array, is_tree, mapped, on_host
from ....conditioning.linear_map import LinearMap, matrix_in_main_memory
from ....conditioning.precision import precision_of, working_dtype
from ....conditioning.space import Space


class Factorization(NamedTuple):
    space: Space
    dtype: str
    method: str | None  # None for Lanczos or Arnoldi, where the numbers must tell which
    basis: Array  # as columns, in the loop's own dtype
    matrix: Array | None  # H, T or R
    pair: tuple[Array, Array] | None  # or alphas and betas
    vectors: Array | None  # the columns, or the products that the loop saw
    apply: Callable[[Array], Array] | None  # A, for a block of columns
    entries: Any  # A, if it is a matrix


def read_factorization(
    space: Space, basis: Any, projected: Any, A: Any, columns: Any, products: Any, method: str | None, rows: bool
) -> Factorization:
    is_krylov = A is not None or products is not None or method in ("lanczos", "arnoldi")
    if is_krylov and (columns is not None or method == "gram-schmidt"):
        raise ValueError("pass A for Lanczos or Arnoldi, or columns for Gram-Schmidt, and a method that agrees")
    A = matrix_in_main_memory(A)
    entries = A if issparse(A) else as_numbers(A, "A") if isinstance(A, list | tuple | np.ndarray) else None
    shape = getattr(A if entries is None else entries, "shape", None)
    if shape is not None and (len(shape) != 2 or shape[0] != shape[1]):
        raise ValueError(f"A must be square, got shape {tuple(shape)}; for Gram-Schmidt, pass it as columns=")
    matrix, pair = _coefficients(projected, may_be_pair=columns is None and method != "gram-schmidt")

    held, form, listed = _vectors(basis, "basis", rows)
    name, source = ("products", products) if columns is None else ("columns", columns)
    vectors, _, vectors_listed = (None, None, False) if source is None else _vectors(source, name, rows)
    order = len(pair[0]) if pair else None if matrix is None else len(matrix)
    if not listed and space.comm is None:
        lengths = shape or (() if vectors is None else vectors.shape[: 2 - vectors_listed])
        if _lies_across(held, lengths, order, rows):
            held, rows = held.T, not rows
    if not held.shape[1] or not (len(held) or space.comm):
        raise ValueError(f"basis must not be empty, got shape {held.shape}")
    if shape is not None and shape[0] != len(held):
        raise ValueError(f"basis must hold vectors of length {shape[0]} to match A, got shape {held.shape}")
    if vectors is not None and len(vectors) != len(held):
        if vectors.shape[1] != len(held):
            raise ValueError(f"{name} must hold vectors of length {len(held)} like basis, got shape {vectors.shape}")
        vectors = vectors.T
    space.require_length(len(held))

    if matrix is not None:
        is_lower = np.tril(matrix, -2 if is_krylov else -1).any() and not np.triu(matrix, 2 if is_krylov else 1).any()
        if (rows and is_lower) or (is_krylov and matrix.shape[1] == len(matrix) + 1):
            matrix = matrix.T  # the equation transposed, as a loop on rows may write it
        is_krylov |= columns is None and method is None and bool(np.tril(matrix, -1).any())
    method = method or ("lanczos" if pair else None if is_krylov else "gram-schmidt")
    dtypes = [coarsest(_as_list(each)) for each in (basis, projected, source) if each is not None]
    space = space.for_vectors(form, None)
    if entries is not None and abs(space.norms(in_double(held[:, :1]))[0] - 1) > precision_of("float64").orthonormal:
        dtypes.append(entries.dtype.name)  # the start vector may have been normalized in A's coarser precision
    apply = None if A is None or products is not None else _operator(A, entries, form)
    return Factorization(space, working_dtype(*dtypes), method, held, matrix, pair, vectors, apply, entries)


def _as_list(value: Any) -> Any:
    return list(value) if isinstance(value, deque) else value


def _numbers(value: Any, name: str) -> Array:
    return as_numbers(mapped(on_host, _as_list(value)), name)


def _vectors(given: Any, name: str, rows: bool) -> tuple[Array, Form, bool]:
    """As columns; the form of one vector; and whether they came one by one, so that none can be a row."""
    given = _as_list(given)
    if is_array(given) and given.ndim > 2:
        given = [given[index, ...] for index in range(given.shape[0])]
    if isinstance(given, list | tuple) and given and all(is_array(item) or is_tree(item) for item in given):
        vectors = [as_numbers(flattened(mapped(_plain, item)), name) for item in given]
        if len(lengths := {len(vector) for vector in vectors}) > 1:
            raise ValueError(f"{name} must hold vectors of one length, got {min(lengths)} and {max(lengths)}")
        return np.array(vectors).T, Form(given[-1]), True
    array = _numbers(given, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must be a 2-D array or a list of vectors, got shape {array.shape}")
    columns = array[:, None] if array.ndim == 1 else array.T if rows else array
    return columns, Form(given if is_array(given) else array, whole=False), array.ndim == 1


def _plain(leaf: Any) -> Array:
    return np.asarray(on_host(leaf))


def _lies_across(basis: Array, lengths: tuple[int, ...], order: int | None, rows: bool) -> bool:
    """Whether the vectors are the rows of ``basis``, by the lengths that they may have or the coefficients' order."""
    length, count = basis.shape
    if (length in lengths) != (count in lengths):
        return count in lengths
    if order is not None and (abs(count - order) <= 1) != (abs(length - order) <= 1):
        return bool(abs(length - order) <= 1)
    return not rows and count > length + 1 and order is None


def _coefficients(projected: Any, *, may_be_pair: bool) -> tuple[Array | None, tuple[Array, Array] | None]:
    if projected is None:
        return None, None
    if isinstance(projected, list | tuple) and projected:
        parts = [_numbers(part, "projected") for part in projected]
        sizes = [part.size for part in parts]
        if may_be_pair and len(parts) == 2 and (isinstance(projected, tuple) or sizes not in ([1, 1], [2, 2])):
            if not sizes[0]:
                raise ValueError("projected is a pair (alphas, betas) with no alpha")
            return None, (parts[0].ravel(), parts[1].ravel())
        if len(set(sizes)) > 1:  # the columns, each as long as it was at its step
            return np.column_stack([np.pad(part.ravel(), (0, max(sizes) - part.size)) for part in parts]), None
    matrix = _numbers(projected, "projected")
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"projected must be a matrix H, T or R, or a pair (alphas, betas), got shape {matrix.shape}")
    if may_be_pair and len(matrix) == 2 and matrix.shape[1] > 3:
        return None, (matrix[0], matrix[1])
    return matrix, None


def _operator(A: Any, entries: Any, form: Form) -> Callable[[Array], Array]:
    if entries is not None:
        return lambda block: np.asarray(entries @ in_double(block))
    if not hasattr(A, "matvec") and not (hasattr(A, "shape") and hasattr(A, "__matmul__")):
        function = A.dot if hasattr(A, "dot") else A
        if not callable(function):
            raise TypeError(f"A must be a matrix, an operator or a function of one vector, got {type(A).__name__}")
        A = function.__call__
    product = LinearMap(A).on(form, None)

    def apply(block: Array) -> Array:
        # The user's function may refuse NaN, or iterate on it for ever.
        images = [product(column) if np.isfinite(column).all() else column for column in in_double(block).T]
        if wrong := {len(image) for image in images} - {len(block)}:
            raise ValueError(f"A must give vectors of length {len(block)} like those of basis, got {wrong.pop()}")
        return np.array(images).T

    return apply
