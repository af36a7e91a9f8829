"""Read a matrix from a file, telling its format from its content."""

import io
import os
import re
import stat
from typing import Any, NamedTuple

from ..conditioning.quiet import quietly
from .assembly import dense_matrix
from .containers import Members, archive_members, choose_member, decompress
from .harwell_boeing import find_header, read_harwell_boeing
from .matlab import is_matlab, is_matlab_4, read_matlab, read_matlab_4
from .matrix_market import find_banner, read_matrix_market, read_matrix_market_quickly
from .numerals import decode
from .numpy_arrays import NPY_MAGIC, is_npz, is_sparse_npz, read_npy, read_npz, read_sparse_npz
from .octave import is_octave, read_octave
from .petsc_binary import index_size, read_petsc_binary
from .petsc_text import is_petsc_text, read_petsc_text
from .reading import Reading
from .refusals import Allowance, BadFile, quoted, require_memory
from .triplets import TABLE_FORMATS, read_bannerless, read_table

FORMATS = (*TABLE_FORMATS, "petsc-complex64")
_MOST_LAYERS = 4
_UNREAD_FORMATS = {
    (b"\x89HDF",): "is an HDF5 file, which is not read; save the matrix as .npz, or as .mat with the option -v7",
    (b"Octave-1-",): "is in Octave's binary format, which is not read; save it without -binary, or with -v7",
    (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"): "is a pickle, which is never loaded; save the matrix as .npy or .npz",
    (b"\xd0\xcf\x11\xe0",): "is a spreadsheet or other office document; export it as CSV",
    (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!", b"\x1f\x9d"): "is packed by a method that is not read; unpack it",
}
_NO_BOEING_HEADER = "the Harwell-Boeing header (the first four lines) is cut off or damaged"


class _Request(NamedTuple):
    label: str
    name: str | None
    format: str | None
    allowance: Allowance


def read_matrix(path: str | os.PathLike[str], name: str | None = None, *, format: str | None = None) -> Any:
    """Read a Matrix Market, Harwell-Boeing, NumPy, MATLAB, Octave, PETSc or Abaqus file, triplets, edges or a table.

    The file may be compressed or in an archive. ``name``, or a path ``FILE:NAME``, picks a variable or member where
    there are several. ``format`` overrides the guess for a file that does not say what it is: "table", "triplets",
    "edges" (each of the last two with an optional 0 or 1 for the first index), "abaqus" or "petsc-complex64".
    Sparse formats give a ``scipy.sparse.csr_array`` and dense ones a 2-D NumPy array, both of floating type.

    Raises ``OSError`` if the file cannot be read, and otherwise ``ValueError`` with one line on what is wrong.
    """
    return read_file(path, name, format).matrix


def read_file(path: str | os.PathLike[str], name: str | None = None, format: str | None = None) -> Reading:
    if format is not None and format not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, got {format!a}")
    label, name = split_name(os.fsdecode(path), name)
    try:
        return quietly(_open, _Request(label, name, format, Allowance()))  # what overflows is refused as not finite
    except ValueError as error:
        raise ValueError(f"{label!a}: {error}") from None
    except MemoryError:
        raise ValueError(f"{label!a}: there is not enough memory to read it") from None
    except OSError as error:
        raise OSError(error.errno, error.strerror, label) from None


def split_name(path: str, name: str | None) -> tuple[str, str | None]:
    """Take ``FILE:NAME`` apart, unless a file has that very name."""
    file, _, member = path.rpartition(":")
    if not member or os.path.lexists(path) or not os.path.isfile(file):
        return path, name
    if name not in (None, member):
        raise ValueError(f"{path!a} names one matrix, and {name!a} another")
    return file, member


def _open(request: _Request) -> Reading:
    status = os.stat(request.label)
    if not stat.S_ISREG(status.st_mode) and not stat.S_ISDIR(status.st_mode):
        raise BadFile("is a pipe or device, which might never end; save the data to a file")
    with open(request.label, "rb") as stream:
        if request.name is None and (reading := read_matrix_market_quickly(stream)):
            return reading
        require_memory(3 * status.st_size, "reading the file")
        stream.seek(0)
        data = stream.read(status.st_size)
    return _read(data, request, 0)


def _read(data: bytes, request: _Request, layers: int) -> Reading:
    name, allowance = request.name, request.allowance
    if layers > _MOST_LAYERS:
        raise BadFile(f"is packed more than {_MOST_LAYERS} layers deep")
    if layers and name is None and (reading := read_matrix_market_quickly(io.BytesIO(data))):
        return reading
    if (unpacked := decompress(data, allowance)) is not None:
        return _read(unpacked, request, layers + 1)
    if (members := archive_members(data, allowance)) is not None:
        return _read_archive(members, request, layers)
    if size := index_size(data):
        return read_petsc_binary(data, size, name, complex64=request.format == "petsc-complex64")
    if is_matlab(data):
        return read_matlab(data, name, allowance)
    if is_matlab_4(data):
        return read_matlab_4(data, name)
    for signatures, cause in _UNREAD_FORMATS.items():
        if data.startswith(signatures):
            raise BadFile(cause)
    if data.startswith(NPY_MAGIC):
        _require_no_name(name)
        return Reading(dense_matrix(read_npy(data)), "NumPy .npy")
    return _read_text(decode(data), request)


def _read_archive(members: Members, request: _Request, layers: int) -> Reading:
    if is_sparse_npz(members) and request.name is None:
        return read_sparse_npz(members)
    if is_npz(members):
        return read_npz(members, request.name)
    member = choose_member(members, request.name)
    try:
        return _read(members[member](), request._replace(label=member, name=None), layers + 1).of("member", member)
    except BadFile as error:
        raise BadFile(f"member {quoted(member)}: {error}") from None


def _require_no_name(name: str | None) -> None:
    if name is not None:
        raise BadFile(f"holds one unnamed matrix, so the name {quoted(name)} does not apply")


def _read_text(text: str, request: _Request) -> Reading:
    if not text or text.isspace():
        raise BadFile("the file is empty")
    banner = find_banner(text)
    if not banner and is_octave(text):
        return read_octave(text, request.name)
    if not banner and is_petsc_text(text):
        return read_petsc_text(text, request.name)
    _require_no_name(request.name)
    if banner:
        return read_matrix_market(text, banner)
    if header := find_header(text):
        return read_harwell_boeing(text, header)
    if request.format in TABLE_FORMATS:
        return read_table(text, request.format)
    # Without its header, such a file could pass for a table.
    suffix = re.sub(r"\.(gz|bz2|xz)$", "", request.label.lower()).rpartition(".")[2] if "." in request.label else ""
    if re.fullmatch(r"hb|rb|[rcp][suhzr]a|[rcp][su]e", suffix):
        raise BadFile(_NO_BOEING_HEADER, 1)
    return read_bannerless(text) if suffix in ("mtx", "mm") else read_table(text, None)
