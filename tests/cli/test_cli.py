"""The demo and check commands."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from scipy import sparse
from support import (
    MATRICES,
    codes,
    command,
    dense_csc,
    interruptible,
    neumann,
    random_array,
    shared_matrix,
    shared_path,
    true_loss,
)

import krylovcond as kc
from krylovcond.cli import main
from krylovcond.methods import gallery

SOLVERS = "eigsh eigs svds lobpcg cg minres gmres lgmres gcrotmk lsqr lsmr bicg bicgstab cgs qmr tfqmr"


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


def test_demo_fits_one_screen_and_shows_four_kinds_of_run():
    done = command("demo")
    lines = done.stdout.splitlines()
    assert (done.returncode, done.stderr, done.stdout.isascii()) == (0, "", True)
    assert len(lines) <= 24
    assert max(map(len, lines)) < 80
    healthy, small, lost, slip = (" ".join(part.split()) for part in done.stdout.split("\n\n")[:4])
    assert ("wrong_projection: Step 2" in slip, "The sign is wrong" in slip) == (True, True)
    assert ("warning" in healthy, "small_angle" in small, "orthogonality_lost" in lost) == (False, True, True)


@pytest.mark.parametrize("name", [path.name for path in sorted(MATRICES.glob("*.[mr]??"))] or ["absent"])
@pytest.mark.slow
def test_check_runs_on_every_real_matrix(name, check):
    output = check(shared_path(name))
    A = kc.read_matrix(shared_path(name)).toarray()
    square = A.shape[0] == A.shape[1]
    (trace,) = output["traces"]
    assert trace["method"] == ("gram-schmidt" if not square else "lanczos" if (A.conj().T == A).all() else "arnoldi")
    steps, limit = len(trace["csc_theta"]), min(100, *A.shape)
    # Only a residual that is all rounding error ends a run early, and whether one comes depends on the BLAS.
    assert steps == limit or (steps < limit and trace["csc_theta"][-1] > np.finfo(float).eps ** (-5 / 6))
    assert len(trace["condition"]) == steps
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


@pytest.mark.parametrize("solver", SOLVERS.split())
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
        (np.diag(np.logspace(-8, 0, 100)), ["--solver", "minres"], "false_convergence", "cg"),
    ],
)
@pytest.mark.slow
def test_check_reruns_with_its_remedy(matrix, options, code, change, saved, check):
    rerun = check(saved(matrix), *options, "--seconds", 30)["rerun"]
    assert (rerun["code"], change in rerun["change"], rerun["cured"]) == (code, True, True)
    if change != "dropped":
        assert check(*shlex.split(rerun["command"])[2:], "--strict")["rerun"] is None


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (gallery.strakos(), []),
        (gallery.laplacian(200) - 1.2345e9 * sparse.eye_array(200), []),
        (np.diag(np.logspace(-8, 0, 100)), ["--solver", "minres"]),
    ],
)
def test_a_remedy_names_flags_that_work(matrix, options, saved, check):
    remedy = check(saved(matrix), *options)["traces"][0]["findings"][0]["remedy"]
    flags = re.match(r"Run with (.*?)\.( |$)", remedy)[1]
    assert check(saved(matrix), *options, *shlex.split(flags), "--strict")["rerun"] is None


def test_flags_replace_only_the_call_in_a_remedy(saved, check):
    remedy = check(saved(neumann(8)), "--solver", "cg")["traces"][0]["findings"][0]["remedy"]
    assert remedy.index("boundary condition") < remedy.index("Run with --solver lsqr")
    assert "lsqr(" not in remedy


@pytest.mark.parametrize("shape", [(40, 40), (60, 40)])
@pytest.mark.parametrize("decades", [4, 7, 12])
@pytest.mark.slow
def test_cured_means_that_the_true_residual_is_the_least_possible(shape, decades, saved, check):
    U, V = (np.linalg.qr(random_array(size, size, 40))[0] for size in shape)
    A, b = U * np.logspace(0, -decades, 40) @ V.T, random_array(1, shape[0], 1)
    rerun = check(saved(A), "--solver", "lsqr", "--start", saved(b, "b"), "--seconds", "inf")["rerun"]
    least = np.linalg.norm(b - U @ (U.T @ b)) / np.linalg.norm(b)
    assert rerun["cured"] or decades == 12
    assert not rerun["cured"] or rerun["residual"] == pytest.approx(least, abs=1e-4)


def test_lsqr_on_bcsstk01_is_called_cured_only_once_it_is_solved(check):
    rerun = check(shared_path("bcsstk01.rsa"), "--solver", "lsqr", "--seconds", "inf")["rerun"]
    assert (rerun["cured"], rerun["residual"] < 1e-4) == (True, True)


def test_an_inconsistent_system_is_cured_by_least_squares(saved, check):
    L = gallery.laplacian(6, 5).toarray()
    rerun = check(saved(L - np.diag(L.sum(axis=1))), "--solver", "cg")["rerun"]
    b = np.random.default_rng(0).standard_normal(30)
    assert (rerun["code"], rerun["cured"]) == ("singular_system", True)
    assert rerun["residual"] == pytest.approx(abs(b.sum()) / 30**0.5 / np.linalg.norm(b))


def test_check_always_searches_for_missed_eigenvalues(saved, check):
    A = sparse.diags_array(np.r_[np.linspace(0, 0.9, 196), np.ones(4)])
    output = check(saved(A), "--solver", "eigsh", "--start", "ones", "--option", "k=4", "--option", "tol=1e-6")
    assert output["traces"][0]["findings"][0]["code"] == "missed_eigenvalue"


@pytest.mark.parametrize("name", ["can_61.mat", "shaw_100.mat", "model_STIF1.mtx"])
def test_reorthogonalization_cures_a_singular_matrix(name, check):
    output = check(shared_path(f"forms/{name}"))
    assert (output["matrix"]["singular"], output["rerun"]["cured"]) == (True, True)


ENDLESS = ["--solver", "gmres", "--option", "maxiter=1000000000"]


@pytest.mark.slow
def test_a_hopeless_solve_is_cut_short_and_gets_advice(saved, check):
    output = check(
        saved(np.roll(np.eye(90), 1, axis=0)), *ENDLESS, "--start", saved(np.eye(90, 1), "b"), "--seconds", 4
    )
    (trace,) = output["traces"]
    assert (trace["timed_out"], trace["outcome"]) == (True, "not converged")
    assert "--option restart=90" in trace["findings"][0]["remedy"]


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.slow
def test_ctrl_c_prints_the_report_so_far_and_saves_the_trace(saved, tmp_path):
    files = [saved(np.roll(np.eye(90), 1, axis=0)), "--start", saved(np.eye(90, 1), "b"), "-o", tmp_path / "trace"]
    words = [sys.executable, "-m", "krylovcond", "check", *files, *ENDLESS, "--seconds", "100"]
    with interruptible(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert "step" in process.stderr.readline()  # the line of progress
        process.send_signal(signal.SIGINT)
        printed, errors = process.communicate(timeout=60)
    (trace,) = kc.load(tmp_path / "trace")
    assert (process.returncode, "Traceback" in errors, trace.outcome) == (130, False, "stopped")
    assert len(trace) > 0
    assert f"{len(trace)} steps" in printed


@pytest.mark.parametrize(
    "options",
    [[], ["--method", "arnoldi"], ["--method", "gram-schmidt"], ["--solver", "cg"], ["--solver", "gmres"]],
)
def test_a_saved_trace_draws_the_heat_map(options, saved, check, tmp_path):
    from matplotlib.figure import Figure

    path = saved(gallery.strakos())
    assert check(path, *options, "-o", tmp_path / "trace")["rerun"] == check(path, *options)["rerun"]
    (trace,) = kc.load(tmp_path / "trace")
    (image,) = trace.plot(Figure().subplots(), kind="orthogonality").images
    assert len(image.get_array()) > 1
    assert "not_monitored" not in codes(trace)


def test_one_file_can_hold_the_matrix_the_mass_and_the_start(saved, check, tmp_path):
    parts = {"K": gallery.laplacian(9).toarray(), "M": np.diag(np.arange(1.0, 10)), "b": random_array(0, 9, 1)}
    scipy.io.savemat(tmp_path / "a.mat", parts)
    np.savez(tmp_path / "a.npz", **parts)
    K, M, b = (saved(part, name) for name, part in parts.items())
    expected = check(K, "--mass", M, "--start", b, "--steps", 4)["traces"][0]["alpha"]
    for file in (tmp_path / "a.mat", tmp_path / "a.npz"):
        (trace,) = check(f"{file}:K", "--mass", f"{file}:M", "--start", f"{file}:b", "--steps", 4)["traces"]
        assert trace["alpha"] == pytest.approx(expected)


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
        ((3, 2), ["--symmetric"], "--symmetric is for a square matrix"),
        ((3, 3), ["--option", "k=1"], "--option is for a --solver"),
        ((3, 3), ["--solver", "cg", "--option", "restart=1"], "restart"),
        ((3, 3), ["--solver", "cg", "--option", "rtol=\x1b[2J"], "cg could not run with these options"),
        ((3, 3), ["--solver", "cg", "--reorthogonalize", "full"], "--reorthogonalize is for a --method"),
        ((3, 3), ["--name", "\x1b[2J"], r"\x1b[2J"),
        ((3, 3), ["--mass", "a\n\x1b[2J:M"], r"a\n\x1b[2J"),
        ((1, 1), ["--solver", "svds"], "svds could not run"),
    ],
)
def test_bad_input_is_one_line_and_status_2(shape, options, text, saved, capsys):
    assert main(["check", str(saved(np.eye(*shape))), *options]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert text in line
    assert line.isprintable()


def test_a_file_of_the_other_command_is_sent_there(tmp_path, capsys):
    trace = str(tmp_path / "job.jsonl")
    with kc.watch(stream=trace, capture=tmp_path):
        sparse.linalg.cg(gallery.laplacian(100), np.ones(100), maxiter=3)
    (case,) = map(str, tmp_path.glob("*.npz"))
    for words, right in [
        (["check", trace], "krylovcond report"),
        (["report", case], "krylovcond check"),
        (["report", trace, "--against", case], "krylovcond check"),
    ]:
        assert main(words) == 2
        assert right in capsys.readouterr().err


def test_an_unknown_argument_is_echoed_as_text():
    done = command("check", "a", "\x1b[2J")
    assert (done.returncode, "\x1b" in done.stderr, "\\x1b[2J" in done.stderr) == (2, False, True)
