"""The fast parser accepts every well-formed line, and no other."""

import io
import itertools
import re

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from krylovcond import read_matrix
from krylovcond.matrices.fast_mmread import quick_entries, quick_rows
from krylovcond.matrices.matrix_market import read_matrix_market_quickly

NUMBER = r"-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"


@pytest.mark.slow
def test_every_short_word_is_taken_just_if_it_is_a_number():
    for length in range(1, 6):
        for word in map("".join, itertools.product("1.e-+", repeat=length)):
            rows = quick_rows([f"{word}\n".encode()], 1, 1)
            assert (None if rows is None else rows.item()) == (float(word) if re.fullmatch(NUMBER, word) else None)


def test_a_changed_character_is_seen_wherever_it_falls_in_a_word_of_bits():
    rng, taken = np.random.default_rng(0), 0
    lines = [f"{k % 9 + 1}  {k % 7 + 1}\t{value:.{k % 17}E}" for k, value in enumerate(rng.standard_normal(30))]
    text = "\n".join(lines) + "\n"
    for position in range(len(text)):
        changed = text[:position] + rng.choice(list("7 .E-+\nD,\xe9\r")) + text[position + 1 :]
        filled = [line for line in changed.split("\n") if line]
        sound = changed.endswith("\n") and all(re.fullmatch(rf" *\d+[ \t]+\d+[ \t]+{NUMBER} *", x) for x in filled)
        entries = quick_entries([changed.encode("latin-1")], len(filled), (999, 999), 1)
        assert (entries is not None) == sound, changed
        if sound:
            taken += 1
            assert entries.data.tolist() == [float(line.split()[2]) for line in filled]
    assert taken > 20


@pytest.mark.parametrize("ending", [b"\n", b"\r\n"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.slow
def test_a_file_of_many_blocks_goes_the_quick_way_and_a_late_fault_is_still_named(tmp_path, dtype, ending):
    A, stream = sparse.random_array((900, 700), density=0.1, dtype=dtype, rng=0), io.BytesIO()
    scipy.io.mmwrite(stream, A)
    lines = stream.getvalue().splitlines()
    for end in (b"", ending):
        assert (read_matrix_market_quickly(io.BytesIO(ending.join(lines) + end)).matrix != A).nnz == 0
    for value, cause in ((b"901 1 1", "row index 901"), (b"1 1 1e999", "not finite"), (b"1 1 1e", "not a number")):
        lines[-9] = value + b" 0" * (dtype is complex)
        (tmp_path / "a.mtx").write_bytes(ending.join(lines) + ending)
        with pytest.raises(ValueError, match=f"line {len(lines) - 8}: .*{cause}"):
            read_matrix(tmp_path / "a.mtx")


def test_a_number_longer_than_a_word_of_bits_is_read_with_care(tmp_path):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix array real general\n2 1\n0.{'3' * 200}\n2\n")
    assert read_matrix(tmp_path / "a.mtx").tolist() == [[1 / 3], [2]]
