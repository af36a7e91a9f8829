"""Monitor(comm=...) in a user's own mpi4py loop, on 1, 2 and 4 ranks."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, dense_csc, plain_lanczos, precise_csc, random_array, svd_estimate, true_loss

from krylovcond.methods import gallery

BASIS = random_array(0, 48, 5) * np.logspace(0, -4, 5)
VECTOR = BASIS @ random_array(1, 5) + 1e-12 * random_array(2, 48)


def on_ranks(count, *arguments):
    mpiexec = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    if mpiexec is None or importlib.util.find_spec("mpi4py") is None:
        (pytest.fail if os.environ.get("KRYLOVCOND_REQUIRE_PETSC") else pytest.skip)("needs mpi4py and mpiexec")
    words = [mpiexec, "-n", str(count), sys.executable, "-m", "mpi4py", *arguments]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "55"}
    done = subprocess.run(words, capture_output=True, text=True, timeout=60, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_manuals_example(tmp_path):
    (tmp_path / "page.py").write_text(
        (ROOT / "docs/how-to/mpi.md").read_text("utf-8").split("```")[1].removeprefix("python")
    )
    assert on_ranks(2, tmp_path / "page.py").count("converged Ritz value 10") == 1


@pytest.fixture(scope="module", params=[1, 2, 4])
def launch(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    np.savez(folder / "extreme.npz", basis=BASIS, vector=VECTOR)
    ranks = json.loads(on_ranks(request.param, ROOT / "tests/hooks/loops/mpi_job.py", folder))
    assert len(ranks) == request.param
    return ranks, folder


@pytest.mark.parametrize("way", ["whole", "window", "pair", "operator"])
def test_every_rank_has_the_serial_numbers_for_two_reductions_a_step(launch, way):
    seen = [rank[way] for rank in launch[0]]
    V, A = np.vstack([np.reshape(rank["rows"], (-1, 25)) for rank in seen]), gallery.strakos()
    shared = [{key: value for key, value in rank.items() if key != "rows"} for rank in seen]
    first = shared[0]
    assert all(rank == first for rank in shared)
    bases = [V[:, 0 if way == "whole" else max(0, j - 1) : j + 1] for j in range(24)]
    assert first["csc"] == pytest.approx([dense_csc(basis, A @ basis[:, -1]) for basis in bases], rel=1e-6)
    ratios = np.divide(first["loss"][12:23], [true_loss(V[:, : j + 1], V[:, j + 1]) for j in range(12, 23)])
    assert np.abs(np.log10(ratios)).max() < (0.01 if way in ("whole", "window") else 1)
    assert (first["unchanged"], first["size"], first["codes"]) == (True, 48, ["orthogonality_lost"])
    assert first["reductions"] == 2


@pytest.mark.parametrize("way", ["cg", "pcg"])
def test_cg_with_other_products_between_its_steps(launch, way):
    root = np.sqrt(np.linspace(1, 3 if way == "pcg" else 1, 48))
    A = np.diag(root * gallery.strakos().diagonal() * root)
    V = plain_lanczos(A, root, 8)[0]
    expected = [dense_csc(V[:, max(0, j - 1) : j + 1], A @ V[:, j]) for j in range(8)]
    assert [rank[way] for rank in launch[0]] == [pytest.approx(expected)] * len(launch[0])


def test_a_huge_angle_at_a_huge_scale(launch):
    expected = [precise_csc(BASIS, VECTOR), svd_estimate(BASIS, VECTOR)]
    for rank in launch[0]:
        assert rank["extreme"] == [pytest.approx(expected, rel=0.01)] * 2


def test_only_rank_zero_logs_and_writes(launch):
    ranks, folder = launch
    assert [rank["logged"] > 0 for rank in ranks] == [True] + [False] * (len(ranks) - 1)
    assert sorted(path.name for path in folder.glob("s*")) == ["saved0", "stream0"]


def test_an_exception_on_one_rank_reaches_all(launch):
    ranks, others = launch[0], len(launch[0]) - 1
    assert [rank["stop"] for rank in ranks] == [["Stop", 3]] * len(ranks)
    assert [rank["error"] for rank in ranks] == [["RuntimeError", 3]] * others + [["KeyError", 3]]
    assert [rank["wrong call"] for rank in ranks] == ["ValueError"] * len(ranks)
