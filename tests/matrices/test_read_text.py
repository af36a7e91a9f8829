"""Matrix Market, Harwell-Boeing and delimited text."""

import io
import re

import numpy as np
import pytest
import scipy.io
from scipy import sparse
from support import random_array, shared_path

from krylovcond import read_matrix

A = np.array([[4.5, -1.25, 0], [10, 3, 0.002], [0, -7, 2500]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
MARKET = BANNER + "% café\n3 3 7\n1 1 4.5\n1 2 -1.25\n2 1 10\n2 2 3\n2 3 2e-3\n3 2 -7\n3 3 2500\n"
CSV = "4.5,-1.25,0\n10,3,2e-3\n0,-7,2500\n"


def boeing(kind, shape, pointers, indices, values, form="(3E12.4)", after=()):
    counts = [1, 1, len(values), max(len(after) - 1, 0)]
    lines = [
        f"{'Café':72}KEY",
        "".join(f"{count:14}" for count in (sum(counts), *counts)),
        f"{kind:14}" + "".join(f"{size:14}" for size in (*shape, len(indices), 0)),
        f"{'(16I2)':16}{'(40I1)':16}{form}",
        *after[:1],
        "".join(f"{pointer:2}" for pointer in pointers),
        "".join(map(str, indices)),
        *values,
        *after[1:],
    ]
    return "\n".join(lines) + "\n"


VALUES = ["  4.5000E+00  1.0000E+01 -1.2500E+00", "  3.0000E+00 -7.0000E+00  2.0000E-03", "  2.5000E+03"]
STRUCTURE = (3, 3), [1, 3, 6, 8], [1, 2, 1, 2, 3, 2, 3]
BOEING = boeing("RUA", *STRUCTURE, VALUES)


@pytest.fixture
def read(tmp_path):
    def read(content, file="matrix"):
        (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
        matrix = read_matrix(tmp_path / file)
        assert type(matrix) in (sparse.csr_array, np.ndarray)
        return matrix.toarray() if sparse.issparse(matrix) else matrix

    return read


def same(found, expected):
    return np.array_equal(found, expected)


SAVED_AS = {
    "plain": str.encode,
    "marked": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1": lambda text: text.encode("latin-1"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "upper": str.upper,
    "lower": str.lower,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n\n"),
    "trailing spaces": lambda text: text.replace("\n", "  \n"),
    "no last break": str.rstrip,
    "ctrl-z": lambda text: text + "\x1a",
    "fortran": lambda text: re.sub(r"(?<=\d)[eE]", "D", text),
}


@pytest.mark.parametrize("text", [MARKET, BOEING, CSV, CSV.replace(",", " ")], ids=["mtx", "rua", "csv", "txt"])
@pytest.mark.parametrize("style", SAVED_AS)
def test_the_way_a_text_was_saved_does_not_matter(read, text, style):
    assert same(read(SAVED_AS[style](text)), A)


@pytest.mark.parametrize("store", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("dtype", [int, float, complex])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_every_field_and_symmetry_round_trips(tmp_path, store, dtype, symmetry):
    B = (100 * random_array(0, 5, 5, dtype=complex if dtype is complex else float)).astype(dtype)
    B = {"general": B[:4], "symmetric": B + B.T, "skew-symmetric": B - B.T, "hermitian": B + B.conj().T}[symmetry]
    scipy.io.mmwrite(tmp_path / "a.mtx", store(B), symmetry=symmetry)
    found = read_matrix(tmp_path / "a.mtx")
    assert sparse.issparse(found) == (store is sparse.coo_array)
    assert found.dtype == np.result_type(dtype, float)
    assert same(sparse.csr_array(found).toarray(), B)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n1 1\n1 2\n", [[1, 1], [1, 0]]),
        ("%%MatrixMarket vector coordinate real general\n2 1\n2 5\n", [[0], [5]]),
        ("%%MatrixMarket vector array real general\n2\n1\n5\n", [[1], [5]]),
        (BANNER + "1 2 0\n", [[0, 0]]),
        (BANNER + "1 1 2\n1 1 +1.5 % half\n% the rest\n1 1 .5\n", [[2]]),
        (BANNER + "1 1 1\n1 1 1,5\n", [[1.5]]),
        (BANNER + "1 1 1\n1 1 1.5-100\n", [[1.5e-100]]),
        (boeing("RSA", (2, 2), [1, 3, 3], [1, 2], ["1.02.0"], "(2F3.1)"), [[1, 2], [2, 0]]),
        (boeing("RZA", (2, 2), [1, 2, 2], [2], ["2."], "(2F2.0)"), [[0, -2], [2, 0]]),
        (boeing("CHA", (2, 2), [1, 2, 2], [2], ["2.3."], "(2F2.0)"), [[0, 2 - 3j], [2 + 3j, 0]]),
        (boeing("PSA", (2, 2), [1, 2, 2], [2], [], ""), [[0, 1], [1, 0]]),
        (boeing("ira", (1, 2), [1, 2, 3], [1, 1], ["12-3"], "(2I2)"), [[12, -3]]),
        (boeing("RRA", (1, 2), [1, 2, 3], [1, 1], [" 1.5D 01-2.5-100"], "(1P,2D8.1)"), [[15, -2.5e-100]]),
        (boeing("RRA", (1, 2), [1, 2, 3], [1, 1], ["  15.0 1.5E1"], "(1P2G6.1)"), [[1.5, 15]]),
        (boeing("RUA", *STRUCTURE, VALUES, after=["F  1  0", VALUES[0]]), A),
        (boeing("RUA", *STRUCTURE, VALUES, after=["F  1  0", *VALUES]).rpartition(VALUES[1])[0], A),
        (boeing("RUA", *STRUCTURE, [f"{line:72}CARD{k:04}" for k, line in enumerate(VALUES)]), A),
        ("1\n2\n", [[1], [2]]),
        ("x\n1\n2\n", [[1], [2]]),
        ("1+2i,3\n(4-1j),-2.5i\n", [[1 + 2j, 3], [4 - 1j, -2.5j]]),
        (" (1+2j)  (3+0j)\n", [[1 + 2j, 3]]),
        ("1,250;2\n3;4\n", [[1.25, 2], [3, 4]]),
        ("0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("0,1\n0.5,1.0\n2.0,3.5\n", [[0.5, 1], [2, 3.5]]),
    ],
)
def test_rarer_forms(read, text, expected):
    assert same(read(text), expected)


def labelled(labels, delimiter=","):
    rows = CSV.replace(",", delimiter).splitlines()
    return "".join(f"{label}{delimiter}{row}\n" for label, row in zip(labels, rows, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "a,b,c\n" + CSV,
        "Stiffness; run 7\n\nx 1,x 2,x 3\nm,-,kg\n" + CSV + ",,\n",
        "# a, b, c\n" + CSV.replace(",", " "),
        "My matrix\n" + CSV.replace(",", " "),
        "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t").replace(".", ","),
        CSV.replace(",", " ").replace(".", ","),
        CSV.replace(",", "\t\t"),
        CSV.replace(",", ", "),
        CSV.replace("\n", ",\n"),
        CSV.replace(",", " ").replace("\n", ";\n"),
        CSV.replace("-", "\N{MINUS SIGN}"),
        re.sub(r"[^,\n]+", lambda cell: '"' + cell[0].replace(".", ",") + '"', CSV),
        ",0,1,2\n" + labelled("012"),
        "\ta\tb\tc\n" + labelled("012", "\t"),
        "name,a,b,c\n" + labelled("abc"),
        '"V1" "V2" "V3"\n' + labelled(['"1"', '"2"', '"3"'], " "),
    ],
)
def test_tables_as_people_write_them(read, text):
    assert same(read(text), A)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("% only\n", "no numbers"),
        ("some\nprose\n", "no row of numbers"),
        (CSV.encode("utf-16")[:-1], "utf-16 text that is cut off"),
        (MARKET.replace("2500", "25\0"), "line 10: a NUL"),
        (BANNER, "line 1: .*cut off"),
        (BANNER.replace("real", "\x1b[2J"), r"line 1: unknown field '\\x1b"),
        (BANNER + "3 -3 1\n", "line 2: expected the size"),
        (BANNER + "0 0 0\n", "line 2: .*empty"),
        (BANNER + f"3 3 {10**15}\n", "line 2: .*GB of memory"),
        (BANNER + f"{10**25} 1 1\n1 1 1\n", "line 2: .*GB of memory"),
        (BANNER + f"{2 * 10**7} 1 1\n1 1 1\n", "line 2: .*memory"),
        (MARKET.replace("3 3 7", "3 3 8"), "line 10: .*cut off.* 7 of the 8"),
        (MARKET.replace("3 3 7", "3 3 6"), "line 10: there are 7 entries"),
        (MARKET.replace("2500\n", "2.5e"), "line 10: '2.5e' is not a number"),
        (MARKET.replace("2 2 3", "2 2 nan"), "line 7: 'nan' is not finite"),
        (MARKET.replace("2 2 3", "2 2 1e999"), "line 7: .*not finite"),
        (MARKET.replace("2 2 3", "2 2 3 4"), "line 7: .*has 4"),
        (MARKET.replace("2 2 3", "2 2 3j"), "line 7: .*not a real number"),
        (MARKET.replace("2 2 3", "2 2 1.#INF"), "line 7: .*not a number"),
        (MARKET.replace("2 2 3", "2 2 1_0"), "line 7: .*not a number"),
        (MARKET.replace("2 2 3", "0 2 3"), "line 7: row index 0 "),
        (MARKET.replace("2 2 3", "2 1.5 3"), "line 7: column index 1.5 "),
        (MARKET.replace("real", "integer"), "line 4: .*integer"),
        (MARKET.replace("general", "symmetric"), r"line 5: entry \(1, 2\) and its mirror"),
        (MARKET.replace("general", "skew-symmetric"), "line 4: .*diagonal"),
        (BANNER + "1 1 2\n1 1 1e308\n1 1 1e308\n", "not finite"),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "2 of the 3"),
        ("%%MatrixMarket matrix array real symmetric\n2 3\n", "line 2: .*square"),
        (BOEING.replace("RUA", "RSE"), "line 3: .*finite elements"),
        (BOEING.replace("(3E12.4)", "(A)"), "line 4: .*format 'A'"),
        (BOEING.replace(" 1 3 6 8", " 1 6 3 8"), "line 5: pointer 3 is less"),
        (BOEING.replace(" 1 3 6 8", " 1 3 6 7"), "line 5: .*from 1 to 8"),
        (BOEING.replace("1212323", "1212324"), "line 6: row index 4 "),
        (BOEING.replace("3.0000E+00", "       NaN"), "line 8: .*not finite"),
        (BOEING.replace("3.0000E+00", "         3"), "line 8: .*no decimal point"),
        (BOEING.replace("3.0000E+00", "          "), "line 8: a value is missing"),
        (BOEING + "1.0\n", "line 10: .*more data"),
        (CSV.replace("10,3,", "10,"), "line 2: expected 3 values"),
        (CSV.replace("10,3,", "10,,"), "line 2: a value is missing"),
        ("1\t2\t3\n4\t\t6\n", "line 2: "),
        (CSV.replace("4.5", "oops"), "line 1: 'oops' is not a number"),
        (CSV.replace("4.5", "#DIV/0!"), "line 1: '#DIV/0!' is not a number"),
        (CSV.replace("-7", "(7)"), r"line 3: '\(7\)' is not a number"),
        (",0,1\n3,4,5\n6,7,8\n", "line 1: a value is missing"),
        ("NaN,NaN\n1,2\n", "line 1: .*not finite"),
        ("NA\n1\n2\n", "line 1: 'NA' is not a number"),
        ("1.234,5;2\n3;4\n", "line 1: .*thousands"),
        ("1,250\t2\n3\t4\n", "line 1: .*decimals or thousands"),
        ("0,1\n5,6\n7,8\n", "line 1: .*column numbers or data"),
        ("a,b,c\n1,2,\n3,4,\n", "line 2: the header names 3"),
        ("# name: A\n# type: sparse matrix\n1 1 2\n", "Octave"),
    ],
)
def test_a_bad_text_is_refused_with_its_line_and_cause(read, text, message):
    with pytest.raises(ValueError, match=f"matrix': .*{message}") as caught:
        read(text)
    assert str(caught.value).isprintable()


@pytest.mark.parametrize(("file", "message"), [("a.mtx", "banner is missing"), ("a.RSA", "Harwell-Boeing header")])
def test_a_lost_header_does_not_make_a_dense_table(read, file, message):
    with pytest.raises(ValueError, match=message):
        read("2 2 1\n1 1 5\n", file)


@pytest.mark.parametrize("kind", ["market", "boeing", "scipy's boeing"])
def test_no_cut_of_a_file_in_a_fixed_format_passes(read, tmp_path, kind):
    text = BOEING
    if kind == "market":
        text = "%%MatrixMarket matrix array real general\n3 3\n" + "".join(f"{value:.6e}\n" for value in A.T.flat)
    elif kind == "scipy's boeing":
        scipy.io.hb_write(tmp_path / "a.rua", sparse.csc_array(A))
        text = (tmp_path / "a.rua").read_text()
    assert same(read(text), A)
    assert same(read(text[:-1]), A)
    file = "a.mtx" if kind == "market" else "a.rua"
    for length in range(len(text) - 1):
        with pytest.raises(ValueError, match=file):
            read(text[:length], file)


def test_a_last_number_far_shorter_than_the_rest_is_taken_for_a_cut(read):
    text = "\n".join(",".join(map(repr, row)) for row in random_array(1, 5, 5).tolist())
    assert read(text).shape == (5, 5)
    with pytest.raises(ValueError, match=r"line 5: .*cut off inside its last number"):
        read(text[:-10])


def test_a_file_of_several_blocks_keeps_its_values_and_line_numbers(read):
    values, stream = random_array(2, 200_000, 1) * np.logspace(-320, 300, 200_000)[:, None], io.BytesIO()
    scipy.io.mmwrite(stream, values)
    assert same(read(stream.getvalue()), values)
    lines = stream.getvalue().splitlines()
    lines[-2] = b"1e"
    with pytest.raises(ValueError, match=f"line {len(lines) - 1}: '1e'"):
        read(b"\n".join(lines))


@pytest.mark.parametrize("name", ["494_bus", "gr_30_30", "jagmesh7", "lp_e226", "lund_a", "mhd1280b", "young1c"])
def test_real_market_files_agree_with_scipy(name):
    path = shared_path(f"{name}.mtx")
    assert (read_matrix(path) != scipy.io.mmread(path, spmatrix=False)).nnz == 0


@pytest.mark.parametrize("name", ["bcsstk01.rsa", "fs_183_6.rua", "illc1033.rra", "west0479.rua"])
def test_real_boeing_files_agree_with_a_reading_that_ignores_their_formats(name):
    lines = shared_path(name).read_text().splitlines()
    kind, *sizes = lines[2].split()
    rows, columns, entries, _ = map(int, sizes)
    body = " ".join(lines[4 + (lines[1].split()[4] != "0") :])
    whole = np.array(body.split()[: columns + 1 + entries], int) - 1
    reals = re.findall(r"(-?\d?\.\d*)(?:[DE]([ +-]\d\d))?", body)[:entries]
    values = [float(f"{digits}e{int(exponent or 0)}") for digits, exponent in reals]
    expected = sparse.csc_array((values, whole[columns + 1 :], whole[: columns + 1]), (rows, columns)).toarray()
    if kind == "RSA":
        expected += np.tril(expected, -1).T
    assert same(read_matrix(shared_path(name)).toarray(), expected)


def test_known_facts_of_the_real_boeing_files():
    west = scipy.io.mmread(shared_path("west0479.mtx"), spmatrix=False)
    assert (read_matrix(shared_path("west0479.rua")) != west).nnz == 0
    assert read_matrix(shared_path("bcsstk01.rsa")).nnz == 400
