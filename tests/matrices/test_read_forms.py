"""Triplets, edge lists, and the files of PETSc, Octave, Abaqus and MATLAB 7.3."""

import io
import sys

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
from scipy import sparse
from support import random_array, shared_path

from krylovcond import read_matrix

A = np.array([[4.5, -1.25, 0, 0], [10, 3, 0.002, 0], [0, -7, 2500, 1], [0, 0, 0.5, 6]])
Z = A + 1j * A.T * (A != 0)
PATH = np.eye(5, k=1)


@pytest.fixture
def read(tmp_path):
    def read(content, name=None, file="matrix", **options):
        (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(tmp_path / file, name, **options)

    return read


def assert_sparse(found, expected):
    assert type(found) is sparse.csr_array
    np.testing.assert_array_equal(found.toarray(), expected, strict=True)


def assert_dense(found, expected):
    assert type(found) is np.ndarray
    np.testing.assert_array_equal(found, expected, strict=True)


def listing(matrix, line="{i} {j} {v}", base=1):
    places = zip(*np.nonzero(matrix), strict=True)
    values = ((i + base, j + base, matrix[i, j].item()) for i, j in places)
    return "".join(line.format(i=i, j=j, v=v, re=v.real, im=v.imag) + "\n" for i, j, v in values)


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize(
    ("head", "line", "matrix"),
    [
        ("", "{i} {j} {v}", A),
        ("", "{i} {j} {v}", A[:3]),
        ("", "{i} {j} {v}", np.tril(A)),
        ("", "{i} {j} {v}", A[::-1]),
        ("", "{i} {j} {v:g}", 2 * np.eye(4) - np.eye(4, k=1)),
        ("", "{i} {j} {v}", 1.5 * PATH),
        ("", "{i:.7e} {j:.7e} {v:.7e}", A),
        ("", "{i} {j} {re} {im}", Z),
        ("", "{i},{j},{v}", Z),
        ("# a comment\n", "{i}\t{j}\t{v}", A),
        ("row,col,value\n", "{i},{j},{v}", A[:1, :2]),
        ("value,col,row\n", "{v},{j},{i}", A),
        ("i j v\n", "{i} {j} {v}", A[:1, :2]),
        ("5 6 10\n", "{i} {j} {v}", np.pad(A, ((0, 1), (0, 2)))),
        ("4 4 10\n", "{i} {j} {re} {im}", Z),
        ("4 4 10 0 1\n", "{i} {j} {v}", A),
        ("", "{i} {j} {re} {im}", np.tril(Z[:2, :2])),
        ("4 10\n", "{i} {j} {v}", A),
        ("5 5\n", "{i} {j} {v}", np.pad(A, (0, 1))),
        ("", "{i} {j}", PATH),
        ("", "{i} {j}", PATH + PATH.T),
        ("source,target\n", "{i},{j}", np.eye(2, k=1)),
        ("# FromNodeId\tToNodeId\n", "{i}\t{j}", np.eye(9, k=8)),
        ("% asym posweighted\n% 10 5 5\n", "{i} {j} {v} 1300000000", np.pad(A, (0, 1))),
        ("% bip unweighted\n", "{i} {j}", np.ones((2, 3))),
    ],
)
def test_listed_entries_give_the_sparse_matrix(read, head, line, matrix, base):
    assert_sparse(read(head + listing(matrix, line, base)), matrix)


def test_an_undirected_network_is_mirrored_and_repeated_entries_are_added(read):
    assert_sparse(read("% sym unweighted\n" + listing(PATH, "{i} {j}")), PATH + PATH.T)
    assert_sparse(read(listing(A) * 2), 2 * A)


@pytest.mark.parametrize(
    "table",
    [
        [[2, 1, 0], [1, 2, 1], [0, 1, 2]],
        [[3, 3, 2], [1, 1, 5], [2, 2, 7]],
        [[1, 2], [3, 4], [5, 6]],
        [[0, 0, 1, 1], [1, 1, 0, 1], [0, 1, 1, 0]],
        np.arange(1, 13).reshape(4, 3),
        np.vander(np.arange(9), 3, increasing=True),
        np.vander(np.arange(9), 3),
        [[1990 + k // 12, k % 12 + 1, k / 7] for k in range(40)],
        [[k, 1 + k % 5, k / 7] for k in range(1, 40)],
        np.random.default_rng(0).integers(0, 10, (200, 3)),
        np.random.default_rng(0).integers(0, 2, (30, 4)),
        np.random.default_rng(0).integers(0, 1000, (30, 3)),
        random_array(0, 9, 3),
    ],
)
def test_a_table_that_is_no_list_of_entries_stays_dense(read, table):
    text = "".join(" ".join(map(str, row)) + "\n" for row in np.asarray(table, object).tolist())
    assert_dense(read(text), np.array(table, float))


def test_the_format_overrides_the_guess(read):
    assert_dense(read(listing(A), format="table"), np.loadtxt(io.StringIO(listing(A))))
    assert_sparse(read("1 1 2.5\n2 2 3\n", format="triplets"), np.diag([2.5, 3]))
    assert_sparse(read("1 1 2.5\n2 2 3\n", format="triplets0"), np.diag([0, 2.5, 3]))
    assert_sparse(read("1 1 2\n1 2 3\n", format="edges"), np.array([[2.0, 3], [0, 0]]))
    assert_sparse(read("4 4 10\n" + listing(A), file="a.mtx", format="triplets"), A)
    with pytest.raises(ValueError, match="line 1: row index 0 "):
        read(listing(A, base=0), format="triplets1")
    with pytest.raises(ValueError, match=r"format must be one of table, .*'\\x1b'"):
        read("1", format="\x1b")


@pytest.mark.parametrize("n", [2, 3, 4, 9])
@pytest.mark.parametrize("dtype", [float, int])
def test_the_index_of_a_headless_data_frame_is_dropped(read, n, dtype):
    B = (9 * random_array(n, n, n)).astype(dtype)
    text = pandas.DataFrame(B).to_csv(header=False)
    assert_dense(read(text), B * 1.0)
    assert read(text, format="table").shape == (n, n + 1)
    assert read(pandas.DataFrame(np.c_[np.arange(n), B] * 1.0).to_csv(header=False, index=False)).shape == (n, n + 1)


def abaqus(matrix):
    labels = ["-1,1", "2,1", "2,3", "10,1"]
    return "".join(f"{labels[i]}, {labels[j]}, {matrix[i, j]:.15e}\n" for i, j in np.argwhere(matrix)[::-1])


@pytest.mark.parametrize("file", ["job_STIF1.mtx", "stiffness"])
def test_abaqus(read, file):
    assert_sparse(read(abaqus(np.tril(A)), file=file), np.tril(A) + np.tril(A, -1).T)
    assert_sparse(read(abaqus(A), file=file), A)
    assert_sparse(read(listing(A, "{i} {j}  {v:.15e}"), file=file), A)


def petsc_binary(matrix, index=">i4", scalar=">f8", dense=False):
    if matrix.ndim == 1:
        whole, values = [1211214, len(matrix)], matrix
    elif dense:
        whole, values = [1211216, *matrix.shape, -1], matrix
    else:
        S = sparse.csr_array(matrix)
        whole, values = [1211216, *S.shape, S.nnz, *np.diff(S.indptr), *S.indices], S.data
    return np.array(whole, index).tobytes() + values.astype(scalar).tobytes()


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("scalar", [">f4", ">f8", ">c8", ">c16"])
@pytest.mark.parametrize("round_numbers", [False, True])
def test_petsc_binary_of_every_width(read, index, scalar, round_numbers):
    B = random_array(0, 7, 6, dtype=scalar[1:])
    B = np.triu(np.round(4 * B) if round_numbers else B, -1)
    assert_sparse(read(petsc_binary(B, index, scalar)), B)
    system = petsc_binary(B, index, scalar) + petsc_binary(B[0], index, scalar)
    assert_sparse(read(system), B)
    assert_dense(read(system, "vec1"), B[:1].T)
    assert_dense(read(petsc_binary(B, index, scalar, dense=True)), B)


def test_petsc_doubles_are_not_taken_for_pairs_of_singles(read):
    for values in (np.full(40, 0.3), np.arange(1, 41) / 10, random_array(0, 40, dtype="f4"), 2.0**30 + np.arange(40)):
        assert_sparse(read(petsc_binary(np.diag(values))), np.diag(values).astype(float))
    B = np.eye(3, dtype=np.complex64)
    assert_sparse(read(petsc_binary(B, scalar=">c8"), format="petsc-complex64"), B)


def petsc_rows(matrix, entry="{0.real:g}", kind="seqaij"):
    rows = (" ".join(f" ({j}, {entry.format(row[j])})" for j in np.flatnonzero(row)) for row in matrix)
    return f"Mat Object: 1 MPI process\n  type: {kind}\n" + "".join(f"row {i}:{row} \n" for i, row in enumerate(rows))


def petsc_script(matrix, line="{i} {j}  {v:.16e}"):
    size = f"% Size = {len(matrix)} {len(matrix.T)} \nzzz = zeros({np.count_nonzero(matrix)},{len(line.split())});"
    body = f"zzz = [\n{listing(matrix, line)}];\n A = spconvert(zzz);\n"
    return f"%Mat Object: 1 MPI process\n%  type: seqaij\n{size}\n{body}"


def test_petsc_text(read):
    for B in (A, A[:2, :3], A[:, :2] + 1, np.pad(A, (0, 1))):
        assert_sparse(read(petsc_rows(B)), B)
        assert_sparse(read(petsc_script(B)), B)
    assert_sparse(read(petsc_rows(Z, "{0.real:g} + {0.imag:g} i").replace("+ -", "- ")), Z)
    assert_sparse(read(petsc_script(Z, "{i} {j}  {re:.16e} {im:.16e}")), Z)
    assert_sparse(read(petsc_rows(np.triu(A), kind="seqsbaij")), np.triu(A) + np.triu(A, 1).T)
    system = petsc_rows(A) + "Vec Object: b 2 MPI processes\n  type: mpi\nProcess [0]\n1.\nProcess [1]\n2. - 1e-05 i\n"
    assert_sparse(read(system), A)
    assert_dense(read(system, "vec1"), np.array([[1], [2 - 1e-5j]]))
    assert_dense(read("Mat Object: 1 MPI process\n  type: seqdense\n1.0e+00 -2.0e+00 \n"), np.array([[1.0, -2]]))


def octave(name, kind, body, **facts):
    facts = "".join(f"# {key}: {value}\n" for key, value in facts.items())
    return f"# name: {name}\n# type: {kind}\n{facts}{body}\n\n"


OCTAVE = "# Created by Octave 7.3.0, Sun Dec 20 2026 <a@b>\n" + "".join(
    [
        octave("c", "cell", octave("<cell-element>", "matrix", " 1 2\n 3 4\n", rows=2, columns=2), rows=1, columns=1),
        octave("f", "function handle", "@<anonymous>\n@(x) x + K\n# length: 1\n" + octave("K", "scalar", "1\n")),
        octave("K", "sparse matrix", listing(A), nnz=10, rows=4, columns=4),
        octave("title", "sq_string", "a test\n", elements=1, length=6),
        octave("b", "complex matrix", " (1,2)\n (3,-4)\n", rows=2, columns=1),
    ]
)


def test_octave(read):
    assert_sparse(read(OCTAVE), A)
    assert_dense(read(OCTAVE, "b"), np.array([[1 + 2j], [3 - 4j]]))
    field = octave("A", "sparse complex matrix", listing(Z, "{i} {j} ({re},{im})"), nnz=10, rows=4, columns=4)
    assert_sparse(read(octave("Problem", "scalar struct", field, ndims="2\n 1 1", length=1) + OCTAVE), Z)
    assert_dense(read(octave("I", "int32 matrix", " 1\n 2\n 3\n 4\n", ndims="2\n 2 2")), np.array([[1.0, 3], [2, 4]]))
    assert_sparse(read(octave("D", "diagonal matrix", "2\n3\n", rows=2, columns=2)), np.diag([2.0, 3]))
    assert_sparse(read(octave("P", "permutation matrix", "2\n3\n1\n", size=3, orient="c")), np.eye(3)[:, [1, 2, 0]])


def matlab_73(change=None, **variables):
    def numbers(array):
        parts = np.dtype([("real", array.real.dtype), ("imag", array.real.dtype)])
        return np.ascontiguousarray(array).view(parts) if np.iscomplexobj(array) else array

    def write(group, name, value):
        if isinstance(value, dict):
            item = group.create_group(name)
            for field in value:
                write(item, field, value[field])
        elif sparse.issparse(value):
            item, S = group.create_group(name), sparse.csc_array(value)
            item.update(
                jc=S.indptr.astype("u8"), **{"ir": S.indices.astype("u8"), "data": numbers(S.data)} if S.nnz else {}
            )
            item.attrs["MATLAB_sparse"] = np.uint64(S.shape[0])
        else:
            item = group.create_dataset(name, data=numbers(value.T), compression="gzip")
        kind = "struct" if isinstance(value, dict) else "char" if value.dtype == np.uint16 else "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)

    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
        if change:
            change(file)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + stream.getvalue()[128:]


@pytest.mark.parametrize("matrix", [A[:3], Z[:3], 0 * A])
def test_matlab_73(read, matrix):
    assert_dense(read(matlab_73(K=matrix, title=np.ones((2, 9), np.uint16), b=A[:1].T)), matrix)
    problem = matlab_73(Problem={"A": sparse.csc_array(matrix), "b": A[:1].T}, M=A)
    assert_sparse(read(problem), matrix)
    assert_dense(read(problem, "b"), A[:1].T)


def test_matlab_73_reads_no_other_file(read, tmp_path):
    (tmp_path / "other.mat").write_bytes(matlab_73(K=A))

    def link(file):
        file["K"] = h5py.ExternalLink(str(tmp_path / "other.mat"), "K")

    def borrow(file):
        borrowed = file.create_dataset("K", (4, 4), "f8", external=[(str(tmp_path / "other.mat"), 0, 128)])
        borrowed.attrs["MATLAB_class"] = np.bytes_("double")

    for change, message in ((link, "holds no matrix"), (borrow, "in other files")):
        with pytest.raises(ValueError, match=message):
            read(matlab_73(change))


def test_matlab_73_without_h5py_names_the_extra(read, monkeypatch):
    data = matlab_73(K=A)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"krylovcond\[hdf5\]"):
        read(data)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (listing(A).replace("2 2 3.0", "2 2"), "line 4: expected 3 values"),
        (listing(A).replace("2 2 3.0", "2 2 nan"), "line 4: .*not finite"),
        ("4 4 11\n" + listing(A), "cut off.* 10 of the 11"),
        ("4 4 11\n" + listing(Z, "{i} {j} {re} {im}"), "cut off.* 10 of the 11"),
        ("% asym unweighted\n% 5 5 5\n" + listing(PATH, "{i} {j}"), "cut off.* 4 of the 5"),
        (f"row col value\n{10**15} 1 1\n", "GB of memory"),
        (petsc_rows(A).replace("row 2", "row 3"), "line 5: expected row 2"),
        (petsc_rows(A)[:-4], "line 6: .*cut off"),
        (petsc_script(A).partition("4 4  6")[0], "cut off before the closing"),
        (petsc_script(A).replace("= 4 4", "= 3 4"), "line 14: row index 4 "),
        (petsc_binary(A)[:-3], "PETSc binary file is cut off"),
        (petsc_binary(A).replace(b"\0\0\0\3", b"\0\0\0\11", 1), "pointer"),
        (OCTAVE.replace("nnz: 10", "nnz: 11"), "10 of the 11"),
        (OCTAVE.replace("# rows: 4", ""), "'K' .*lacks the line '# rows"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_damaged_form_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=f"matrix': .*{message}"):
        read(content)


@pytest.mark.parametrize("data", [petsc_binary(A), petsc_binary(A, ">i8"), matlab_73(K=A)], ids=["32", "64", "7.3"])
def test_every_cut_of_a_binary_form_is_refused(read, data):
    for length in range(0, len(data), 1 + len(data) // 300):
        with pytest.raises(ValueError, match="matrix': "):
            read(data[:length])


FORMS = {
    "triplets": "4 4 10\n" + listing(A),
    "edges": "% sym unweighted\n% 4 5 5\n" + listing(PATH, "{i} {j}"),
    "abaqus": abaqus(A),
    "octave": OCTAVE,
    "petsc rows": petsc_rows(A),
    "petsc script": petsc_script(A),
    "petsc binary": petsc_binary(A) + petsc_binary(A[0]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_damage_anywhere_gives_a_sound_matrix_or_one_clean_line(read, form):
    data, messages = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form], []
    for position in range(0, len(data), 1 + len(data) // 200):
        wrong = b"\xc8-9\n j"[position // 3 % 6 :][:1]
        for damaged in (data[:position], data[:position] + wrong + data[position + 1 :]):
            try:
                assert np.isfinite(abs(read(damaged)).max())
            except ValueError as error:
                messages.append(str(error))
    assert messages
    assert all(message.isascii() and message.isprintable() and "matrix': " in message for message in messages)


@pytest.mark.parametrize(
    ("file", "shape", "entries"),
    [
        ("bfw62a.petsc", (62, 62), 450),
        ("petsc_ascii.txt", (4, 4), 9),
        ("petsc_matlab.txt", (2, 2), 4),
        ("tiny_system_with_x0.mat", (4, 4), 10),
        ("out.moreno_taro_taro", (22, 22), 78),
        ("west0067.tar.gz", (67, 67), 294),
        ("west0067.tar.gz:west0067", (67, 67), 294),
        ("lp_afiro.rra", (27, 51), 102),
        ("model_STIF1.mtx", (14, 14), 52),
    ],
)
def test_real_samples(file, shape, entries):
    matrix = read_matrix(shared_path("forms") / file)
    assert (matrix.shape, matrix.nnz) == (shape, entries)


def test_real_samples_agree_with_one_another():
    forms = shared_path("forms")
    stiffness = read_matrix(shared_path("bcsstk01.rsa")).toarray()
    assert_sparse(read_matrix(forms / "bcsstk01_triplets"), np.tril(stiffness))
    K = scipy.io.loadmat(forms / "KM.mat", spmatrix=False)["A"].toarray()
    for file in ("KM.mat:A", "oct_sparse_default.mat", "manual_csr.npz"):
        assert_sparse(read_matrix(forms / file), K)
    assert_dense(read_matrix(forms / "Ab.npz"), K)
    assert_dense(read_matrix(forms / "oct_complex.txt"), K + 1j * np.eye(6))


MARKET = "%%MatrixMarket matrix coordinate real {}\n"


@pytest.mark.parametrize("base", [0, 1])
def test_hypres_text(read, base):
    padded = np.pad(A, (0, 1))
    assert_sparse(read(f"{base} {4 + base} {base} {4 + base}\n" + listing(padded, "{i} {j} {v:.14e}", base)), padded)
    with pytest.raises(ValueError, match=r"one rank's rows .* hypre"):
        read(f"{base} {1 + base} {base} {1 + base}\n" + listing(A[1:3], "{i} {j} {v:.14e}", base))


@pytest.mark.parametrize(("flags", "vectors"), [("0 0", 0), ("1 0", 1), ("1 1", 2)])
def test_lis_puts_vectors_after_the_entries(read, flags, vectors):
    text = MARKET.format("general") + f"4 4 10 {flags}\n" + listing(A) + "1 1.5\n2 2.5\n3 0\n4 1\n" * vectors
    assert_sparse(read(text), A)
    with pytest.raises(ValueError, match="cut off"):
        read(text[: text.rindex("\n", 0, -1) + 1])


@pytest.mark.parametrize("base", [0, 1])
def test_the_examples_of_arpack_ng(read, base):
    head = MARKET.format("symmetric") + "4 4\n\n"
    assert_sparse(read(head + listing(A, base=base)), A)
    assert_sparse(read(head + listing(np.tril(A), base=base)), np.tril(A) + np.tril(A, -1).T)
    assert_sparse(read(head + listing(Z, "{i}  {j}  ( {re}, {im})", base)), Z)


@pytest.mark.parametrize(
    ("head", "line"),
    [
        ("row,col,value,note", "{i},{j},{v},from element {i}"),
        ("row,col,value,note", '{i},{j},{v},"a; b, c | d"'),
        ("kind;i;j;value", "spring;{i};{j};{v}"),
        ("source\ttarget\tlabel\tweight", "{i}\t{j}\t3rd kind\t{v}"),
        ("row col value unit", "{i} {j} {v} N/m"),
        ("row,col,value,note", "{i},{j},{v},"),
    ],
)
def test_named_triplets_with_a_column_of_text(read, head, line):
    assert_sparse(read(f"{head}\n{listing(A, line)}"), A)


def test_values_that_are_words_are_not_taken_for_a_column_of_text(read):
    with pytest.raises(ValueError, match=r"line 2: '4\.5 kN' is not a number"):
        read("row,col,value\n" + listing(A, "{i},{j},{v} kN"))


@pytest.mark.parametrize(
    "graph",
    [
        "% a path\n4 3\n2\n1 3\n2 4\n3\n",
        "4 4\n2 4\n1 3\n2 4\n1 3\n",  # a ring, which could pass for a list of edges
        "3 2 001\n2 7\n1 7 3 5\n2 5\n",
        "3 1 010 2\n4 4 2\n5 5 1\n6 6\n",
    ],
)
def test_a_metis_graph_is_refused_by_name(read, graph):
    with pytest.raises(ValueError, match="METIS graph"):
        read(graph)


def test_a_complex_petsc_binary_may_hold_the_double_that_a_quadruple_one_begins_with(read):
    for matrix in (np.array([[1.9375, -1], [0.5, 8]]), np.array([[1.9375, 2], [2j, 3]])):
        header = np.array([1211216, 2, 2, -1], ">i4").tobytes()
        assert_dense(read(header + matrix.astype(">c16").tobytes()), matrix + 0j)


@pytest.mark.parametrize(
    ("name", "shape", "entries", "corner"),
    [
        ("hypre.IJ.00000", (459, 459), None, 1),
        ("lis_testmat.mtx", (100, 100), 460, 4),
        ("arpack_As.mtx", (8, 8), 22, 1),
        ("arpack_Az.mtx", (8, 8), 22, 1),
        ("petsc_complex_dense.txt", (2, 2), 4, 1 - 2j),
        ("oct_v7_with_text.mat", (2, 2), 4, 4),
    ],
)
def test_files_from_other_solvers(name, shape, entries, corner):
    matrix = sparse.csr_array(read_matrix(shared_path(f"forms/{name}")))
    assert (matrix.shape, matrix.nnz, matrix[0, 0]) == (shape, entries or matrix.nnz, corner)


@pytest.mark.parametrize("note", ["", ",a note"])
def test_a_row_of_another_length_is_refused_with_both_lines_and_its_own_cells(note, tmp_path):
    rows = ["row,col,value", "1,1,", "1,2,-1.25", "2,2,4.5"]
    (tmp_path / "t.csv").write_text("".join(f"{row}{note}\n" for row in rows))
    with pytest.raises(ValueError, match=r"line 3: expected 2 values as on line 2, found 3: '1', '2', '-1\.25'$"):
        read_matrix(tmp_path / "t.csv")
