"""NumPy and MATLAB files, compression and archives, and what every format has in common."""

import bz2
import gzip
import io
import lzma
import os
import pickle
import struct
import tarfile
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse
from support import DTYPES, command, random_array

from krylovcond import read_matrix
from krylovcond.matrices import refusals

A = np.triu(random_array(0, 4, 6), -1)
S = sparse.csc_array(A)


def written(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def tar(members):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return stream.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return stream.getvalue()


def mat(variables, **options):
    return written(scipy.io.savemat, variables, **options)


def sparse_npz(**changes):
    parts = {"format": "csc", "shape": S.shape, "data": S.data, "indices": S.indices, "indptr": S.indptr}
    return written(np.savez, **parts | changes)


MARKET = written(scipy.io.mmwrite, S)
ONES = written(scipy.io.mmwrite, np.ones((4, 1)))
BOEING = b"""w
 3 1 1 1
RRA 4 6 2 0
(7I2) (2I2) (2F4.1)
 1 2 2 2 2 2 3
 1 4
 1.5-2.0
"""
CORNERS = sparse.csr_array(([1.5, -2], ([0, 3], [0, 5])))
R = sparse.csr_array(A)
CSR = {"data": R.data, "indices": R.indices, "indptr": R.indptr, "shape": R.shape}
NPY = written(np.save, A)
PROBLEM = {"Problem": {"title": "a test", "A": S, "b": np.ones((4, 1)), "aux": {"M": np.eye(4)}}}


@pytest.fixture
def load(tmp_path):
    def load(data, name=None):
        (tmp_path / "file").write_bytes(data)
        return read_matrix(tmp_path / "file", name)

    return load


def assert_read_as(found, expected):
    assert type(found) is (sparse.csr_array if sparse.issparse(expected) else np.ndarray)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert abs(found - expected).max() == 0


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "save",
    [
        lambda B: written(np.save, B),
        lambda B: written(np.save, np.asfortranarray(B).astype(B.dtype.newbyteorder())),
        lambda B: written(np.savez_compressed, B),
        lambda B: mat({"B": B, "n": 3, "note": "text"}),
        lambda B: mat({"B": B}, do_compression=True),
        lambda B: mat({"B": B}, format="4"),
    ],
)
def test_dense_arrays_keep_their_values_and_precision(load, save, dtype):
    B = random_array(1, 3, 5, dtype=dtype)
    found = load(save(B))
    assert_read_as(found, B)
    assert found.flags.writeable


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_every_sparse_layout(load, layout):
    stored = S.tobsr((2, 3)) if layout == "bsr" else S.asformat(layout)
    assert_read_as(load(written(sparse.save_npz, stored * 1j)), S * 1j)


@pytest.mark.parametrize(
    ("data", "name", "expected"),
    [
        (written(np.save, np.arange(3)), None, np.array([[0.0], [1], [2]])),
        (written(np.save, A > 0), None, (A > 0) * 1.0),
        (written(sparse.save_npz, sparse.csr_array(A[1])), None, sparse.csr_array(A[1:2].T)),
        (written(sparse.save_npz, sparse.coo_array(A[1])), None, sparse.csr_array(A[1:2].T)),
        (written(np.savez, K=A, M=2 * A), "M", 2 * A),
        (written(np.savez, K=A, M=2 * A), "M.npy", 2 * A),
        (written(np.savez, b=A[0], K=A, n=3, title="a test", notes=np.array([{}, {}])), None, A),
        (written(np.savez, **CSR), None, S),
        (written(np.savez, **CSR, b=np.ones(4)), None, S),
        (written(np.savez, **CSR, b=np.ones(4)), "b", np.ones((4, 1))),
        (written(np.savez, data=R.data, indices=R.indices, indptr=R.indptr), None, S),
        (written(np.savez, data=S.data, indices=S.indices, indptr=S.indptr, shape=S.shape), None, S),
        (written(np.savez, data=R.data, row=R.tocoo().row, col=R.indices), None, S),
        (written(np.savez, M=A, **{f"K_{part}": array for part, array in CSR.items()}), "K", S),
        (mat(PROBLEM), None, S),
        (mat(PROBLEM, do_compression=True), "Problem", S),
        (mat(PROBLEM), "b", np.ones((4, 1))),
        (mat(PROBLEM), "Problem.aux.M", np.eye(4)),
        (mat({"K": S * 1j, "M": A}), "K", S * 1j),
        (mat({"K": S > 0}), None, (S > 0) * 1.0),
        (mat({"K": S}, format="4"), None, S),
        (gzip.compress(MARKET), None, S),
        (bz2.compress(MARKET), None, S),
        (lzma.compress(NPY), None, A),
        (gzip.compress(tar({"w/w_b.mtx": ONES, "w/._w.mtx": b"\0", "w/w.mtx": MARKET})), None, S),
        (tar({"w/w_b.mtx": ONES, "w/w.mtx": MARKET}), "w_b", np.ones((4, 1))),
        (tar({"w/w_b.mtx": ONES, "w/w.mtx": MARKET}), "b", np.ones((4, 1))),
        (tar({"w/w.txt": b"% about w", "w/w_b.mtx": ONES, "w/w.rb": BOEING}), None, CORNERS),
        (tar({"w/w.txt": b"% about w", "w/w_b.mtx": ONES, "w/w.rb": BOEING}), "w", CORNERS),
        (zipped({"README.txt": "notes", "k.mtx.gz": gzip.compress(MARKET)}), None, S),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_intended_matrix_is_found(load, data, name, expected):
    assert_read_as(load(data, name), expected)


def test_files_written_by_matlab_itself_agree_with_scipy():
    folder = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
    kinds = ("double", "complex", "matrix", "minus", "sparse", "sparsecomplex", "sparsefloat")
    samples = [(path, f"test{kind}") for kind in kinds for path in folder.glob(f"test{kind}_*.mat")]
    if not samples:
        pytest.skip("SciPy was installed without its test data")
    for path, name in samples:
        assert abs(read_matrix(path) - scipy.io.loadmat(path, spmatrix=False)[name]).max() == 0


@pytest.mark.parametrize(
    ("data", "name", "message"),
    [
        (written(np.save, np.ones((2, 2, 2))), None, "3 dimensions"),
        (written(np.save, 1.0), None, "0 dimensions"),
        (written(np.save, np.ones((0, 3))), None, "empty"),
        (written(np.save, ["a"]), None, "not a number"),
        (written(np.save, [[1, np.inf]]), None, "row 1, column 2 .*not finite"),
        (NPY.replace(b"(4, 6), }" + b" " * 12, b"(4000000, 6000000), }"), None, "cut off"),
        (NPY + NPY, None, "more than one array"),
        (NPY, "K", "'K' does not apply"),
        (written(np.savez, K=A, M=A), None, "'K', 'M'; choose one with --name"),
        (written(np.savez, K=A), "M", "no matrix named 'M'; it holds 'K'"),
        (written(np.savez, K=S, b=A[0]), None, "never unpickled.*save_npz"),
        (written(np.savez, **CSR | {"indices": R.indices + 1}), None, "column index 6 "),
        (b"Octave-1-L\0\1\0\0\0A", None, "Octave's binary format"),
        (sparse_npz(indices=S.indices + 1), None, "row index 4 "),
        (sparse_npz(indptr=S.indptr[::-1]), None, "pointer 2 is less"),
        (sparse_npz(data=S.data * np.nan), None, "not finite"),
        (sparse_npz(shape=(10**15, 6)), None, "GB of memory"),
        (sparse_npz(format="lil"), None, "'lil' is not known"),
        (mat({"K": A, "M": S}), None, "'K', 'M'; choose one"),
        (mat({"note": "text", "cell": np.array([A, "text"], object)}), None, "holds no matrix"),
        (mat({"K": np.ones((2, 2, 2))}), None, "3 dimensions"),
        (mat({"K": np.ones((0, 0))}), None, "empty"),
        (mat({"K": A}).replace(struct.pack("=2i", 4, 6), struct.pack("=2i", 10**9, 10**9)), None, "has 24 values"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", None, "version 7.3"),
        (b"\x89HDF\r\n\x1a\n", None, "HDF5"),
        (zipped({"[Content_Types].xml": ""}), None, "export it as CSV"),
        (zipped({"a.mtx": MARKET}, zipfile.ZIP_BZIP2), None, "other than deflate"),
        (tar({"w/w_b.mtx": ONES, "w/w.mtx": MARKET})[:1024], None, "cut off"),
        (tar({"\x1b[2J.mtx": MARKET[:-60]}), None, r"member '\\x1b\[2J.mtx': line \d+"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(gzip.compress(MARKET))))), None, "layers deep"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_cause(load, data, name, message):
    with pytest.raises(ValueError, match=f"file': .*{message}"):
        load(data, name)


def test_nothing_is_unpickled_or_extracted(load, tmp_path, monkeypatch):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    monkeypatch.chdir(tmp_path)
    objects = np.array([Marker()])
    for data in (pickle.dumps(objects), written(np.save, objects), sparse_npz(data=objects)):
        with pytest.raises(ValueError, match="pickle"):
            load(data)
    assert_read_as(load(tar({"w/w.mtx": MARKET})), S)
    assert os.listdir(tmp_path) == ["file"]


def compressed_variable(data):
    packed = zlib.compress(data)
    return mat({}) + struct.pack("=2I", 15, len(packed)) + packed


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"a": data}), compressed_variable]
)
def test_unpacking_is_limited_by_memory_and_not_by_the_ratio(load, monkeypatch, pack):
    zeros = np.zeros((1000, 1000))
    packed = pack(mat({"K": zeros})[128:] if pack is compressed_variable else written(np.save, zeros))
    monkeypatch.setattr(refusals, "memory_size", lambda: 40 << 20)
    assert_read_as(load(packed), zeros)
    monkeypatch.setattr(refusals, "memory_size", lambda: 20 << 20)
    with pytest.raises(ValueError, match="unpacks to more than 5 MiB"):
        load(packed)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a": data}), compressed_variable])
@pytest.mark.slow
def test_what_is_too_large_is_refused_before_it_is_unpacked(load, monkeypatch, pack):
    packed = pack(struct.pack("=2I", 14, 80 << 20) + bytes(80 << 20))
    monkeypatch.setattr(refusals, "memory_size", lambda: 256 << 20)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="unpacks to more than 64 MiB"):
            load(packed)
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()


def test_a_name_may_follow_the_path(tmp_path):
    (tmp_path / "a.mat").write_bytes(mat({"K": A, "M": 2 * A}))
    assert_read_as(read_matrix(f"{tmp_path}/a.mat:M"), 2 * A)
    with pytest.raises(ValueError, match="names one matrix, and 'K' another"):
        read_matrix(f"{tmp_path}/a.mat:M", "K")
    if os.name == "posix":
        (tmp_path / "a.mat:M").write_bytes(NPY)
        assert_read_as(read_matrix(f"{tmp_path}/a.mat:M"), A)


SAMPLES = {
    "npy": NPY,
    "npz": written(sparse.save_npz, S),
    "mat": mat({"K": S * 1j}),
    "packed mat": mat(PROBLEM, do_compression=True),
    "mat 4": mat({"K": S}, format="4"),
    "tar.gz": gzip.compress(tar({"w/w.mtx": MARKET})),
    "bz2": bz2.compress(MARKET),
}


@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.slow
def test_every_cut_is_refused(load, kind):
    for length in range(0, len(SAMPLES[kind]), 3):
        with pytest.raises(ValueError, match="file': "):
            load(SAMPLES[kind][:length])


@pytest.mark.parametrize("data", [*SAMPLES.values(), mat(PROBLEM), MARKET], ids=[*SAMPLES, "struct", "mtx"])
@pytest.mark.slow
def test_a_wrong_byte_gives_a_sound_matrix_or_one_clean_line(load, data):
    messages = []
    for position in range(0, len(data), 2):
        try:
            matrix = load(data[:position] + b"\xc8" + data[position + 1 :])
        except ValueError as error:
            messages.append(str(error))
        else:
            assert np.isfinite(abs(matrix).max())
    assert messages
    assert all(message.isascii() and message.isprintable() and "file': " in message for message in messages)


def test_what_cannot_be_opened_is_an_os_error(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        read_matrix(tmp_path / "absent")
    with pytest.raises((IsADirectoryError, PermissionError), match=tmp_path.name):
        read_matrix(tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes")
def test_a_pipe_is_refused_instead_of_awaited(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="pipe or device"):
        read_matrix(tmp_path / "pipe")


@pytest.mark.skipif(os.name != "posix", reason="needs control characters in a file's name")
@pytest.mark.slow
def test_the_command_line_gives_status_2_and_one_escaped_line(tmp_path):
    path = tmp_path / "a\x1b[2J\n.mtx"
    path.write_bytes(b"%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 1.5e")
    result = command("check", path)
    assert result.returncode == 2
    assert result.stderr.removesuffix("\n").isprintable()
    assert r"a\x1b[2J\n.mtx': line 3" in result.stderr
