"""The first screen of check: its facts are those of a dense decomposition, and its Python runs."""

import json

import numpy as np
import pytest
from scipy import sparse
from support import random_array

from krylovcond.cli import main, survey
from krylovcond.methods import gallery

L = gallery.laplacian(12, 11).toarray()
I = np.eye(len(L))  # noqa: E741
SCALES = np.logspace(0, 4, len(L))
MATRICES = {
    "positive definite": (L, "symmetric", "cg"),
    "negative definite": (-L, "symmetric", "cg"),
    "indefinite": (L - I, "symmetric", "minres"),
    "positive semidefinite": (L - np.diag(L.sum(axis=1)), "symmetric", "lsqr"),
    "positive definite, complex": (L + 0.01j * (np.triu(L) - np.tril(L)), "hermitian", "cg"),
    "shifted": (L + 1j * I, "complex symmetric", "gmres"),
    "skew": (np.eye(40, k=1) - np.eye(40, k=-1), "skew-symmetric", "gmres"),
    "grcar": (gallery.grcar().toarray(), "none", "gmres"),
    "tall": (random_array(0, 60, 20), "none", "lsqr"),
    "wide": (random_array(0, 20, 60, dtype=complex), "none", "lsqr"),
}


@pytest.fixture
def check(tmp_path, capsys):
    def run(matrix, *options, file="a.npz"):
        if isinstance(matrix, str):
            (tmp_path / file).write_text(matrix)
        elif sparse.issparse(matrix):
            sparse.save_npz(tmp_path / file, matrix)
        else:
            np.savez(tmp_path / file, A=matrix)
        assert main(["check", str(tmp_path / file), "--steps", "2", *options]) == 0
        printed = capsys.readouterr().out
        return json.loads(printed)["matrix"] if "--json" in options else printed

    return run


def words(printed):
    return " ".join(printed.split())


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("large", [False, True])
def test_the_facts_are_true(name, large, check, monkeypatch):
    A, symmetry, solver = MATRICES[name]
    if large:
        monkeypatch.setattr(survey, "_DENSE_WORK", 0)
    facts, singular = check(sparse.csr_array(A), "--json"), np.linalg.svd(A, compute_uv=False)
    assert (facts["shape"], facts["entries"], facts["symmetry"]) == ([*A.shape], np.count_nonzero(A), symmetry)
    assert (facts["lanczos_steps"] > 0, f"sla.{solver}(" in facts["linear_solver"]) == (large, True)
    assert facts["singular_values"] == pytest.approx(singular[[-1, 0]], rel=1e-6)
    assert facts["condition"] == ("inf" if "semi" in name else pytest.approx(singular[0] / singular[-1], rel=1e-6))
    if symmetry in ("symmetric", "hermitian"):
        assert facts["definiteness"] == name.partition(",")[0]
        assert facts["eigenvalues"] == pytest.approx(np.linalg.eigvalsh(A)[[0, -1]], rel=1e-6)


def test_an_estimate_that_has_not_settled_is_given_as_a_bound(check, monkeypatch):
    monkeypatch.setattr(survey, "_DENSE_WORK", 0)
    monkeypatch.setattr(survey, "_PRODUCT_WORK", 0)
    A = sparse.diags_array(np.logspace(-8, 0, 300)).tocsr()
    assert "Positive definite as far as seen" in words(check(A))
    assert "The condition number is at least" in words(check(A))
    assert 1 < check(A, "--json")["condition"] <= 1e8


def pasted(printed, b):
    names = {"b": b}
    block = printed.split("fit:\n")[1].split("\n\n")[0]
    exec("\n".join(line[2:] for line in block.splitlines() if line[:2] == "  "), names)
    return names


PASTED = {name: A for name, (A, _, _) in MATRICES.items()} | {
    "badly scaled": SCALES[:, None] * L * SCALES,
    "a cycle": np.roll(np.eye(150), 1, axis=0),
    "graded": random_array(0, 60, 40) * np.logspace(0, -9, 40),
    "tiny": np.array([[1.0, 2], [3, 4]]),
    "single": L.astype(np.float32),
}


@pytest.mark.parametrize("name", PASTED)
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.slow
def test_the_python_runs_and_solves_the_system(name, store, check):
    A = PASTED[name]
    b = (A @ random_array(5, A.shape[1])).astype(A.dtype)
    printed = check(store(A))
    assert np.linalg.norm(A @ pasted(printed, b)["x"] - b) < 1e-4 * np.linalg.norm(b)


def test_the_first_screen_is_about_the_matrix(check):
    A = sparse.csr_array(np.pad(SCALES[:, None] * L * SCALES, (0, 2)))
    first, run = check(A).split("\n\nThe monitored run")
    assert len(first.splitlines()) <= 20
    for fact in ("SciPy's sparse .npz", "134 x 134", "singular", "2 empty rows and 2 empty columns", "badly scaled"):
        assert fact in words(first)
    assert "expected to lose orthogonality" in words(run)


@pytest.mark.parametrize("name", ["positive definite", "positive definite, complex", "shifted"])
@pytest.mark.slow
def test_one_triangle_is_noticed_and_mirrored_on_request(name, check):
    A = MATRICES[name][0]
    text = "".join(f"{i},{j},{A[i, j]}\n" for i, j in np.argwhere(np.tril(A)))
    assert "Only the lower triangle is stored" in words(check(text, file="a.csv"))
    assert check(text, "--json", "--format", "table", file="a.csv")["shape"][1] == 3
    printed = check(text, "--symmetric", file="a.csv")
    assert "--symmetric" not in printed
    np.testing.assert_array_equal(pasted(printed, A[0])["A"].toarray(), A)
    assert check(text, "--symmetric", "--json", file="a.csv")["symmetry"] == MATRICES[name][1]


def test_a_file_name_stays_text(check):
    printed = check(gallery.grcar(9), "--method", "lanczos", file="a'\N{RIGHT-TO-LEFT OVERRIDE}\x7f.npz")
    assert printed.isascii()
    assert printed.replace("\n", "").isprintable()
    assert pasted(printed, np.ones(9))["A"].shape == (9, 9)
