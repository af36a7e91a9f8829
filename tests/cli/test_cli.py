"""The demo and check commands."""

import json

import numpy as np
import pytest
import scipy.io
from scipy import sparse
from support import MATRICES, command, dense_csc, random_array, shared_matrix, shared_path, true_loss

import krylovcond as kc
from krylovcond.cli import main
from krylovcond.methods import gallery


@pytest.fixture
def saved(tmp_path):
    def save(matrix, name="matrix"):
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", matrix, precision=17)
        return tmp_path / f"{name}.mtx"

    return save


@pytest.fixture
def check(capsys):
    def run(*arguments, status=0):
        assert main(["check", *map(str, arguments), "--json"]) == status
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


def test_demo_fits_one_screen_and_shows_three_kinds_of_run():
    done = command("demo")
    lines = done.stdout.splitlines()
    assert (done.returncode, done.stderr, done.stdout.isascii()) == (0, "", True)
    assert len(lines) <= 24
    assert max(map(len, lines)) < 80
    healthy, small, lost = done.stdout.split("\n\n")[:3]
    assert ("warning" in healthy, "small_angle" in small, "orthogonality_lost" in lost) == (False, True, True)


@pytest.mark.parametrize("name", [path.name for path in sorted(MATRICES.glob("*.[mr]??"))] or ["absent"])
def test_check_runs_on_every_real_matrix(name, check):
    output = check(shared_path(name))
    A = kc.read_matrix(shared_path(name)).toarray()
    square = A.shape[0] == A.shape[1]
    (trace,) = output["traces"]
    assert trace["method"] == ("gram-schmidt" if not square else "lanczos" if (A.conj().T == A).all() else "arnoldi")
    assert len(trace["csc_theta"]) == len(trace["condition"]) == min(100, *A.shape)
    if trace["method"] == "lanczos" and output["rerun"]:
        assert output["rerun"]["cured"]


def test_check_from_ones_on_494_bus(check):
    (trace,) = check(shared_path("494_bus.mtx"), "--start", "ones", "--strict", status=1)["traces"]
    # The step at which rounding errors pass the limit depends on the processor, so take it from the same basis.
    V = kc.methods.lanczos(kc.read_matrix(shared_path("494_bus.mtx")), np.ones(494), 20).basis
    crossing = next(j for j in range(1, 21) if true_loss(V[:, :j], V[:, j]) > np.finfo(float).eps ** 0.5)
    assert (round(max(trace["csc_theta"])), trace["findings"][0]["step"]) == (164, crossing)


def test_check_is_seeded_and_strict_is_quiet_when_healthy(saved, check):
    path = saved(gallery.laplacian(20, 19))
    first, again, other = (check(path, "--steps", 9, "--strict", "--seed", seed) for seed in (0, 0, 1))
    assert first == again != other
    assert (len(first["traces"][0]["csc_theta"]), first["traces"][0]["findings"]) == (9, [])


def test_json_spells_infinite_and_unknown(saved, check):
    (trace,) = check(saved(np.array([[1.0, 0], [2, 0], [3, 0]])))["traces"]
    assert (trace["csc_theta"], trace["orthogonality_loss"]) == ([1, "inf"], [0, None])


@pytest.mark.parametrize("sigma", [None, 5e3])
def test_mass_sigma_and_start_set_the_operator_and_the_inner_product(sigma, saved, check):
    A, M, start = shared_matrix("lund_a.mtx").toarray(), shared_matrix("lund_b.mtx").toarray(), random_array(0, 147, 1)
    options = ["--mass", shared_path("lund_b.mtx"), "--start", saved(start), *(["--sigma", sigma] if sigma else [])]
    (trace,) = check(shared_path("lund_a.mtx"), "--steps", 3, *options)["traces"]
    image = np.linalg.solve(A - sigma * M, M @ start) if sigma else np.linalg.solve(M, A @ start)
    assert trace["csc_theta"][0] == pytest.approx(dense_csc(start, image, np.linalg.cholesky(M).T), rel=1e-8)


@pytest.mark.parametrize("solver", "eigsh eigs svds lobpcg cg minres gmres lgmres gcrotmk lsqr lsmr".split())  # noqa: SIM905
def test_check_runs_a_scipy_solver(solver, saved, check):
    output = check(saved(gallery.laplacian(9, 8)), "--solver", solver, "--dtype", "float32", "--steps", 3)
    (trace,) = output["traces"]
    assert (trace["solver"], trace["dtype"], len(trace["condition"])) == (solver, "float32", 3)


@pytest.mark.parametrize(
    ("matrix", "options", "code", "change"),
    [
        (gallery.strakos(), [], "orthogonality_lost", "guided"),
        (gallery.laplacian(200) + 1e9 * sparse.eye_array(200), [], "small_angle", "shift 1e+09"),
        (gallery.grcar(150), ["--method", "lanczos"], "not_hermitian", "Arnoldi"),
        (gallery.lauchli(), [], "small_angle", "dropped"),
        (gallery.laplacian(30), ["--start", "ones", "--steps", 20], "breakdown", "random start"),
        (np.diag(np.repeat([1.0, -1], 8)), ["--solver", "cg", "--start", "ones"], "not_positive_definite", "minres"),
        (np.roll(np.eye(45), 1, axis=0), ["--solver", "gmres"], "stagnation", "restart=45"),
        (np.diag(np.logspace(-8, 0, 100)), ["--solver", "minres"], "false_convergence", "rtol"),
    ],
)
def test_check_reruns_with_its_remedy(matrix, options, code, change, saved, check):
    rerun = check(saved(matrix), *options)["rerun"]
    assert (rerun["code"], change in rerun["change"], rerun["cured"]) == (code, True, True)


def test_check_says_when_its_remedy_did_not_cure(saved, capsys):
    assert main(["check", str(saved(np.eye(9))), "--start", "ones"]) == 0
    assert "a random start vector: not cured (breakdown)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("shape", "options", "text"),
    [
        ((3, 2), ["--method", "lanczos"], "needs a square matrix"),
        ((3, 3), ["--solver", "cg", "--sigma", "1"], "--sigma is for"),
        ((3, 3), ["--sigma", "1"], "exactly singular"),
        ((3, 3), ["--sigma", "1j", "--dtype", "float64"], "imaginary"),
        ((3, 3), ["--start", "missing.mtx"], "missing.mtx"),
        ((3, 3), ["--steps", "1000000000000"], "--steps"),
        ((1, 1), ["--solver", "svds"], "svds could not run"),
    ],
)
def test_bad_input_is_one_line_and_status_2(shape, options, text, saved, capsys):
    assert main(["check", str(saved(np.eye(*shape))), *options]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert text in line
