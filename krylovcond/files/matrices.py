"""Read a matrix from a file."""

import os
from typing import Any

from scipy.io import mmread
from scipy.sparse import csr_array, issparse


def read_matrix(path: str | os.PathLike[str], name: str | None = None) -> Any:
    """Read a Matrix Market file as a sparse CSR array, or as a NumPy array if it is stored dense."""
    try:
        matrix = mmread(path)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)!a}: {error}") from None
    return csr_array(matrix) if issparse(matrix) else matrix
