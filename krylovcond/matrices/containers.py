"""Compressed files and archives, unpacked in memory only."""

import io
import tarfile
import zipfile
from collections.abc import Callable, Collection
from functools import partial
from importlib import import_module
from pathlib import PurePosixPath

from .refusals import Allowance, BadFile, decoding, no_single_matrix, quoted

Members = dict[str, Callable[[], bytes]]
"""An archive's files by name, each unpacked only when called for."""

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_MOST_MEMBERS = 10_000
_NOTES = ("readme", "license", "licence", "copying")


class _ShortReads(io.BytesIO):
    """Returns few bytes at a time, so that its position tracks the decompressor's progress even in a small file."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._most = max(16, len(data) // 256)

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size if size is None or size < 0 else min(size, self._most))


def decompress(data: bytes, allowance: Allowance) -> bytes | None:
    """Decompress gzip, bz2 or xz data. Return None if the data is not compressed."""
    module = next((name for magic, name in _COMPRESSIONS.items() if data.startswith(magic)), None)
    if module is None:
        return None
    opener = import_module(module).open  # late, since Python can be built without bz2 or lzma
    packed, unpacked = _ShortReads(data), io.BytesIO()
    with decoding(f"{module} data"), opener(packed) as stream:
        while chunk := stream.read(1 << 20):
            allowance.spend(len(chunk))
            unpacked.write(chunk)
            if unpacked.tell() > allowance.limit // 8:  # these formats declare no size, so forecast it
                allowance.require(unpacked.tell() * (len(data) - packed.tell()) / packed.tell())
    return unpacked.getvalue()


def archive_members(data: bytes, allowance: Allowance) -> Members | None:
    """List a zip or tar archive. Return None if the data is neither."""
    if data.startswith((b"PK\3\4", b"PK\5\6")):
        return _zip_members(data, allowance)
    return _tar_members(data) if data[257:263] in (b"ustar\0", b"ustar ") and 0 in data[:512] else None


def _tar_members(data: bytes) -> Members:
    members: Members = {}
    with decoding("tar archive"), tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        for count, member in enumerate(archive):
            if member.size < 0 or count >= _MOST_MEMBERS:
                raise BadFile(f"the tar archive is damaged, or has more than {_MOST_MEMBERS} members")
            if member.isfile() and not member.issparse():
                members[member.name] = partial(_slice, data, member.offset_data, member.size)
        # tarfile takes a missing or damaged header for the end, which would hide the members after it.
        if data[archive.offset : archive.offset + tarfile.BLOCKSIZE] != bytes(tarfile.BLOCKSIZE):
            raise BadFile("the tar archive is cut off or damaged")
    return members


def _slice(data: bytes, start: int, size: int) -> bytes:
    return data[start : start + size]


def _zip_members(data: bytes, allowance: Allowance) -> Members:
    with decoding("zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        files = [member for member in archive.infolist() if not member.is_dir()]
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise BadFile("is a spreadsheet or other office document; export it as CSV")

    def unpack(member: zipfile.ZipInfo) -> bytes:
        # zipfile can bound the output of no other method.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
            raise BadFile(f"{quoted(member.filename)} is encrypted or packed by a method other than deflate")
        allowance.spend(member.file_size)
        with decoding("zip archive"), archive.open(member) as stream:
            return stream.read(member.file_size + 1)

    return {member.filename: partial(unpack, member) for member in files}


def choose_member(names: Collection[str], name: str | None) -> str:
    paths = {member: PurePosixPath(member) for member in names}
    visible = {member: path for member, path in paths.items() if path.name[:1] not in ("", ".")}
    if name is not None:
        if name in names:
            return name
        chosen = [
            member for member, path in visible.items() if name in (path.name, path.stem, str(path.with_suffix("")))
        ]
        chosen = chosen or [member for member, path in visible.items() if path.stem == f"{path.parent.name}_{name}"]
    else:
        visible = {member: path for member, path in visible.items() if path.stem.lower() not in _NOTES}
        # SuiteSparse keeps the matrix in NAME/NAME.mtx, beside companions such as NAME/NAME_b.mtx.
        chosen = [member for member, path in visible.items() if path.stem == path.parent.name] or list(visible)
    # It also keeps a description in NAME/NAME.txt.
    stems = {paths[member].with_suffix("") for member in chosen if paths[member].suffix != ".txt"}
    chosen = [m for m in chosen if paths[m].suffix != ".txt" or paths[m].with_suffix("") not in stems]
    if len(chosen) > 1:
        raise no_single_matrix(None, chosen)
    if not chosen:
        raise no_single_matrix(name, [member.removesuffix(".npy") for member in visible])
    return chosen[0]
