"""Read a matrix from a file, telling its format from its content."""

import os
import re
import stat
from typing import Any

import numpy as np

from .assembly import dense_matrix
from .containers import Members, archive_members, choose_member, decompress
from .delimited import read_delimited
from .harwell_boeing import find_header, read_harwell_boeing
from .matlab import is_matlab, is_matlab_4, read_matlab, read_matlab_4
from .matrix_market import find_banner, read_matrix_market
from .numerals import decode
from .numpy_arrays import NPY_MAGIC, is_sparse_npz, read_npy, read_sparse_npz
from .refusals import Allowance, BadFile, quoted, require_memory

_MOST_LAYERS = 4
_UNREAD_FORMATS = {
    (b"\x89HDF",): "is an HDF5 file, which is not read; save the matrix as .npz, or as .mat with the option -v7",
    (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"): "is a pickle, which is never loaded; save the matrix as .npy or .npz",
    (b"\xd0\xcf\x11\xe0",): "is a spreadsheet or other office document; export it as CSV",
    (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!", b"\x1f\x9d"): "is packed by a method that is not read; unpack it",
}
# Without its header, such a file could pass for a dense table.
_REQUIRED_HEADERS = {
    r"mtx|mm": "the banner is missing; it looks like '%%MatrixMarket matrix coordinate real general'",
    r"hb|rb|[rcp][suhzr]a|[rcp][su]e": "the Harwell-Boeing header (the first four lines) is cut off or damaged",
}


def read_matrix(path: str | os.PathLike[str], name: str | None = None) -> Any:
    """Read a Matrix Market, Harwell-Boeing, Rutherford-Boeing, .npy, .npz, .mat, CSV or text file.

    The file may be compressed or in an archive. ``name`` picks a variable or member where there are several.
    Sparse formats give a ``scipy.sparse.csr_array`` and dense ones a 2-D NumPy array, both of floating type.

    Raises ``OSError`` if the file cannot be read, and otherwise ``ValueError`` with one line on what is wrong.
    """
    label = os.fsdecode(path)
    try:
        data = _read_bytes(label)
        with np.errstate(all="ignore"):  # what overflows is refused as not finite
            return _read(data, label, name, Allowance(len(data)), 0)
    except ValueError as error:
        raise ValueError(f"{label!a}: {error}") from None
    except MemoryError:
        raise ValueError(f"{label!a}: there is not enough memory to read it") from None
    except OSError as error:
        raise OSError(error.errno, error.strerror, label) from None


def _read_bytes(path: str) -> bytes:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode) and not stat.S_ISDIR(status.st_mode):
        raise BadFile("is a pipe or device, which might never end; save the data to a file")
    require_memory(3 * status.st_size, "reading the file")
    with open(path, "rb") as stream:
        return stream.read()


def _read(data: bytes, label: str, name: str | None, allowance: Allowance, layers: int) -> Any:
    if layers > _MOST_LAYERS:
        raise BadFile(f"is packed more than {_MOST_LAYERS} layers deep")
    if (unpacked := decompress(data, allowance)) is not None:
        return _read(unpacked, label, name, allowance, layers + 1)
    if (members := archive_members(data, allowance)) is not None:
        return _read_archive(members, name, allowance, layers)
    if is_matlab(data):
        return read_matlab(data, name, allowance)
    if is_matlab_4(data):
        return read_matlab_4(data, name)
    for signatures, cause in _UNREAD_FORMATS.items():
        if data.startswith(signatures):
            raise BadFile(cause)
    _require_no_name(name)
    return dense_matrix(read_npy(data)) if data.startswith(NPY_MAGIC) else _read_text(decode(data), label)


def _read_archive(members: Members, name: str | None, allowance: Allowance, layers: int) -> Any:
    if is_sparse_npz(members):
        _require_no_name(name)
        return read_sparse_npz(members)
    member = choose_member(members, name)
    try:
        return _read(members[member](), member, None, allowance, layers + 1)
    except BadFile as error:
        raise BadFile(f"member {quoted(member)}: {error}") from None


def _require_no_name(name: str | None) -> None:
    if name is not None:
        raise BadFile(f"holds one unnamed matrix, so the name {quoted(name)} does not apply")


def _read_text(text: str, label: str) -> Any:
    if not text or text.isspace():
        raise BadFile("the file is empty")
    if banner := find_banner(text):
        return read_matrix_market(text, banner)
    if header := find_header(text):
        return read_harwell_boeing(text, header)
    for suffixes, cause in _REQUIRED_HEADERS.items():
        if re.search(rf"\.({suffixes})(\.(gz|bz2|xz))?$", label, re.IGNORECASE):
            raise BadFile(cause, 1)
    return read_delimited(text)
