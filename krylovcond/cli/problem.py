"""The matrices and the vector that `check` was given, read and made ready."""

import argparse
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..conditioning.arrays import Array
from ..conditioning.precision import precision_of
from ..matrices.reader import read_file, split_name
from ..matrices.reading import Reading


class Source(NamedTuple):
    """One matrix, and where it came from."""

    path: str
    name: str | None
    format: str | None
    reading: Reading
    matrix: Any
    """The matrix as the run gets it, after any mirroring and cast."""
    mirror: str | None = None
    """The transpose, in Python, with which --symmetric filled the other triangle."""


class Problem(NamedTuple):
    A: Source
    mass: Source | None
    start: Array


def read_problem(options: argparse.Namespace) -> Problem:
    A = _read(options.file, options.name, options.format)
    mass = None if options.mass is None else _read(options.mass, None, options.format)
    if options.symmetric:
        if stored_triangle(A.matrix) is None and not is_hermitian(A.matrix):
            raise ValueError(f"--symmetric is for a square matrix with one triangle empty, and {A.path!a} is not one")
        A, mass = _mirrored(A), mass and _mirrored(mass)
    rows = A.matrix.shape[0]
    start = None if options.start in ("random", "ones") else _read_vector(options.start, rows)

    kinds = [part.dtype for part in (A.matrix, mass and mass.matrix, start) if part is not None]
    natural = np.result_type(*kinds, np.float32, options.sigma or 0, options.subtract or 0)
    dtype = np.dtype(options.dtype or {"g": "d", "G": "D"}.get(natural.char, natural.char))
    if natural.kind == "c" and dtype.kind != "c":
        raise ValueError(f"--dtype {dtype} would drop the imaginary parts; use complex64 or complex128")
    A, mass = A._replace(matrix=_cast(A.matrix, dtype)), mass and mass._replace(matrix=_cast(mass.matrix, dtype))
    if mass is not None and (mass.matrix.shape != (rows, rows) or not is_hermitian(mass.matrix)):
        hint = "; it holds one triangle, which --symmetric mirrors" if stored_triangle(mass.matrix) else ""
        raise ValueError(
            f"--mass {options.mass!a} must be Hermitian and {rows} x {rows}; its shape is {mass.matrix.shape}{hint}"
        )
    if start is None:
        start = np.ones(rows) if options.start == "ones" else random_vector(rows, options.seed)
    return Problem(A, mass, _cast(start, dtype))


def random_vector(length: int, seed: int) -> Array:
    return np.random.default_rng(seed).standard_normal(length)


def asymmetry(matrix: Any, transpose: Any) -> float:
    """The largest entry of ``matrix - transpose``, over the largest entry of the matrix."""
    with np.errstate(over="ignore"):
        return float(abs(matrix - transpose).max()) / (float(abs(matrix).max()) or 1.0)


def negligible(matrix: Any) -> float:
    """The largest asymmetry that rounding alone can explain."""
    return 10 * precision_of(matrix.dtype.name).eps


def is_hermitian(matrix: Any) -> bool:
    return bool(matrix.shape[0] == matrix.shape[1] and asymmetry(matrix, matrix.conj().T) <= negligible(matrix))


def stored_triangle(matrix: Any) -> str | None:
    """Say "lower" or "upper" if the matrix is square and only that one has entries."""
    if matrix.shape[0] != matrix.shape[1]:
        return None
    rows, columns = matrix.nonzero()
    lower, upper = (rows > columns).any(), (rows < columns).any()
    return None if lower == upper else "lower" if lower else "upper"


def _read(argument: str, name: str | None, format: str | None) -> Source:
    path, name = split_name(argument, name)
    reading = read_file(path, name, format)
    return Source(path, name, format, reading, reading.matrix)


def _mirrored(source: Source) -> Source:
    """A complex matrix is taken to be Hermitian unless its diagonal rules that out."""
    matrix = source.matrix
    if stored_triangle(matrix) is None:
        return source
    diagonal = matrix.diagonal()
    conjugate = matrix.dtype.kind == "c" and not diagonal.imag.any()
    strict = matrix - (sparse.diags_array(diagonal) if sparse.issparse(matrix) else np.diag(diagonal))
    whole = matrix + (strict.conj().T if conjugate else strict.T)
    return source._replace(matrix=whole, mirror=".conj().T" if conjugate else ".T")


def _cast(array: Any, dtype: np.dtype[Any]) -> Any:
    with np.errstate(over="ignore"):
        cast = array.astype(dtype, copy=False)
    if not np.isfinite(cast.data if sparse.issparse(cast) else cast).all():
        raise ValueError(f"the entries are too large for {dtype}")
    return cast


def _read_vector(path: str, length: int) -> Array:
    vector = read_file(path).matrix
    if vector.shape not in ((length, 1), (1, length)):
        raise ValueError(f"--start {path!a} must hold one vector of length {length}; its shape is {vector.shape}")
    entries: Array = np.ravel(vector.toarray() if sparse.issparse(vector) else vector)
    return entries
