"""Saved cases: one .npz file for one solve, with no pickle. These are its members, in version 1:

krylovcond_case, which comes first
    JSON with `version`, `solver`, `options`, `call_site`, `origin`, `outcome`, the findings' `codes`, the operands that
    were `assembled` or `omitted`, and each `sparse` matrix's format and shape.
operands.NAME, answer.NAME
    An array, by the solver's name for it. For PETSc, the bytes of a binary file with that object.
operands.NAME.data, .indices, .indptr
    The parts of a CSR or CSC matrix.
operands.NAME_adjoint
    An assembled operator's adjoint, if that is not its conjugate transpose.
"""

import json
import os
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..records import Record
from ..records.case import MOST_CASES, CannotSave, Case, require_room
from .case_names import digest, job_mark

VERSION = 1
_HEADER = "krylovcond_case"
_TEXT, _LISTS = ("call_site", "origin", "outcome"), ("assembled", "omitted", "codes")
_GROUPS = ("operands", "answer")
_PARTS = ("data", "indices", "indptr")
_SPARSE = {"csr": sparse.csr_array, "csc": sparse.csc_array}


def write_case(path: str, case: Case) -> None:
    members: dict[str, Any] = {}
    shapes = {}
    for group in _GROUPS:
        for name, value in getattr(case, group).items():
            key = f"{group}.{name}"
            if sparse.issparse(value):
                matrix = value if value.format in _SPARSE else value.tocsr(copy=True)
                shapes[key] = [matrix.format, *map(int, matrix.shape)]
                members |= {f"{key}.{part}": getattr(matrix, part) for part in _PARTS}
            else:
                members[key] = np.asarray(value)
    require_room(sum(member.nbytes for member in members.values()))
    header = {name: getattr(case, name) for name in ("solver", "options", *_TEXT, *_LISTS)}
    text = json.dumps({"version": VERSION, "sparse": shapes, **header}, allow_nan=False)
    members = {_HEADER: np.array(text), **members}  # the header goes first, for `is_case`
    if any(member.dtype.hasobject for member in members.values()):
        raise CannotSave("an argument does not hold plain numbers")
    with open(path, "xb") as file:
        np.savez(file, **members)


def is_case(path: str) -> bool:
    """Whether the file begins as a case does, even if the rest is damaged."""
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(30 + len(_HEADER))[30:] == _HEADER.encode()
    return False


def read_case(path: str) -> Case:
    try:
        with warnings.catch_warnings(action="error"), open(path, "rb") as file, np.load(file) as archive:
            header = json.loads(archive[_HEADER].item())
            if (version := header["version"]) == VERSION:
                return _case(header, {name: archive[name] for name in archive.files if name != _HEADER})
    except Exception as error:  # zipfile, zlib, NumPy and SciPy each have their own
        raise ValueError(f"{path!a}: the case is cut off or damaged ({type(error).__name__}: {error})") from None
    raise ValueError(f"{path!a} is a case of version {version!a}, and this krylovcond reads {VERSION}; upgrade it")


def _case(header: dict[str, Any], members: dict[str, Any]) -> Case:
    if any(member.dtype.kind not in "biufc" for member in members.values()):
        raise ValueError("an array does not hold numbers")
    for key, (form, *shape) in header["sparse"].items():
        members[key] = _SPARSE[form](tuple(members.pop(f"{key}.{part}") for part in _PARTS), shape=tuple(shape))
        members[key].check_format()  # an index out of range would crash compiled code
    case = Case(str(header["solver"]), dict(header["options"]))
    for key, member in members.items():
        group, _, name = key.partition(".")
        {"operands": case.operands, "answer": case.answer}[group][name] = member
    for name in _TEXT:
        setattr(case, name, None if header[name] is None else str(header[name]))
    for name in _LISTS:
        setattr(case, name, list(map(str, header[name])))
    return case


class CaseFolder:
    """The cases of one job. Its processes agree through the names of the files."""

    def __init__(self, folder: str | os.PathLike[str], mark: str | None = None) -> None:
        self._folder, self._ending = os.path.abspath(folder), f"-{mark or job_mark()}.npz"
        self._firsts: dict[str, _First] = {}  # by path

    def _path(self, record: Record) -> str:
        place = record.origin or record.call_site or ""
        words = re.sub(r"[^A-Za-z0-9_]+", "-", f"{record.solver}-{os.path.basename(place).replace('.py:', '-')}")
        return os.path.join(self._folder, f"{words[:80]}-{digest(f'{place} {record.solver}')}{self._ending}")

    def claim(self, record: Record) -> bool:
        path, mine = self._path(record), _First()
        first = self._firsts.setdefault(path, mine)  # atomic, so one of several threads wins
        if first is mine and os.path.exists(path):
            first.case = path
        elif first is mine and self._count() >= MOST_CASES:
            first.unsaved = f"the limit of {MOST_CASES} cases for one job was reached"
        elif first is mine:
            first.author = id(record)
            return True
        record.case, record.unsaved = first.case, first.unsaved
        return False

    def _count(self) -> int:
        with suppress(OSError):
            return sum(name.endswith(self._ending) for name in os.listdir(self._folder))
        return 0

    def keep(self, record: Record, case: Case | str) -> None:
        path = self._path(record)
        first, draft = self._firsts[path], f"{path}.{os.getpid()}.part"
        try:
            if isinstance(case, str):
                raise CannotSave(case)
            os.makedirs(self._folder, exist_ok=True)
            write_case(draft, case)
            if os.path.exists(path):  # another process was faster
                first.author = None
            else:
                os.replace(draft, path)
            first.case, first.unsaved = path, "; ".join(case.omitted) or None
        except (OSError, MemoryError, CannotSave) as error:
            first.unsaved = getattr(error, "strerror", None) or str(error) or "there was not enough memory"
        finally:
            with suppress(OSError):
                os.unlink(draft)
        record.case, record.unsaved = first.case, first.unsaved

    def withdraw(self, record: Record) -> None:
        path = self._path(record)
        if (first := self._firsts.get(path)) is not None and first.author == id(record):
            del self._firsts[path]
            with suppress(OSError):
                os.unlink(path)
        record.case = record.unsaved = None


@dataclass
class _First:
    """What became of the first failure at a call site."""

    case: str | None = None
    unsaved: str | None = None
    author: int | None = None  # the identity of its record, while this process may still withdraw it
