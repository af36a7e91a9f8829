"""A failing solve is saved, and `krylovcond check` repeats it."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg
from support import ROOT, codes, command

import krylovcond as kc
from krylovcond.cli import main
from krylovcond.records import case as limits
from krylovcond.storage.cases import read_case

pytestmark = pytest.mark.slow

N = 60
ADVECTION = sparse.diags_array([-1.9, 2.0, -0.1], offsets=[-1, 0, 1], shape=(N, N), format="csr")
LAPLACIAN = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csc")
B = np.cos(np.arange(N) ** 2.0)


def opaque(matrix, adjoint=None):
    adjoint = matrix.T if adjoint is None else adjoint
    return linalg.LinearOperator(matrix.shape, lambda x: matrix @ x, lambda x: adjoint @ x, dtype=matrix.dtype)


def captured(folder, work, **options):
    with kc.watch(capture=folder, **options) as monitor:
        work()
    return monitor, sorted(Path(folder).iterdir())


def checked(path, capsys, *flags):
    capsys.readouterr()
    assert main(["check", str(path), "--json", "--seconds", "2", *flags]) == 0
    return json.loads(capsys.readouterr().out)


def eigsh_that_gives_up():
    with pytest.raises(linalg.ArpackNoConvergence):
        linalg.eigsh(LAPLACIAN, 3, which="SA", ncv=7, maxiter=3)


def eigsh_with_a_singular_shift():
    with pytest.raises(RuntimeError):
        linalg.eigsh(sparse.diags_array(np.arange(N * 1.0), format="csc"), 3, sigma=0.0)


def lobpcg_that_overwrites_its_start():
    with pytest.warns(UserWarning):  # noqa: PT030
        linalg.lobpcg(LAPLACIAN, np.column_stack([B, B**2]), largest=False, maxiter=4, tol=np.float64(1e-9))


CALLS = {
    "cg": lambda: linalg.cg(ADVECTION, B, x0=B / 7, maxiter=90),
    "dense single": lambda: linalg.cg(ADVECTION.toarray().astype("f"), B.astype("f"), maxiter=40),
    "callback": lambda: linalg.gmres(LAPLACIAN, list(B), maxiter=7, callback=id, callback_type="legacy"),
    "preconditioned": lambda: linalg.bicgstab(LAPLACIAN * (1 + 1j), B, M=sparse.eye_array(N, format="csr"), maxiter=4),
    "random start": eigsh_that_gives_up,
    "raised": eigsh_with_a_singular_shift,
    "lobpcg": lobpcg_that_overwrites_its_start,
}


@pytest.mark.parametrize("name", CALLS)
def test_check_repeats_the_very_call_and_cures_it(name, tmp_path, capsys):
    monitor, (path,) = captured(tmp_path, CALLS[name])
    assert f"krylovcond check {path}" in monitor.report()
    assert str(path) in monitor._repr_html_()
    output = checked(path, capsys, "-o", str(tmp_path / "again"))
    (again,), trace = kc.load(tmp_path / "again"), monitor.trace
    assert (again.solver, again.outcome, again.call_site) == (trace.solver, trace.outcome, trace.call_site)
    assert set(codes(again)) >= set(output["case"]["codes"]) != set()
    for own in ("alpha", "beta", "residual"):  # the solver's numbers, to the bit
        np.testing.assert_array_equal(again._record.column(own), trace._record.column(own))
    assert output["case"]["trials"][0]["cured"]


def test_only_the_first_failure_of_each_site_is_saved_and_no_result_changes(tmp_path):
    results = []

    def job():
        for matrix, scale in ((LAPLACIAN, 1), (ADVECTION, 2), (ADVECTION, 3)):
            results.append(linalg.cg(matrix, scale * B, maxiter=90)[0])
        linalg.cg(LAPLACIAN, B)

    monitor, (path,) = captured(tmp_path, job)
    case = read_case(str(path))
    np.testing.assert_array_equal(case.operands["b"], 2 * B)
    np.testing.assert_array_equal(case.operands["A"].toarray(), ADVECTION.toarray())
    np.testing.assert_array_equal(case.answer["x"], results[1])
    np.testing.assert_array_equal(results[1], linalg.cg(ADVECTION, 2 * B, maxiter=90)[0])
    assert (case.options, case.call_site) == ({"maxiter": 90}, monitor.traces[0].call_site)
    # A later job leaves the file alone, and a saved trace still names it.
    before = path.read_bytes()
    assert len(captured(tmp_path, job)[1]) == 2
    assert path.read_bytes() == before
    monitor.save(tmp_path / "trace")
    assert str(path) in command("report", tmp_path / "trace").stdout


def flat(monitor):
    return " ".join(monitor.report().split())


def test_an_operator_is_assembled_only_with_verify(tmp_path, capsys):
    monitor, files = captured(tmp_path, lambda: linalg.cg(opaque(ADVECTION), B, maxiter=90))
    assert not files
    assert "could not be saved: A is an operator, not a matrix; pass verify=True" in flat(monitor)
    monitor, (path,) = captured(tmp_path / "M", lambda: linalg.cg(ADVECTION, B, M=opaque(LAPLACIAN), maxiter=90))
    assert "was saved, but M is an operator" in flat(monitor)
    assert checked(path, capsys)["case"]["omitted"]
    wrong = opaque(ADVECTION, adjoint=ADVECTION)
    monitor, (path,) = captured(tmp_path / "verified", lambda: linalg.lsqr(wrong, B), verify=True)
    np.testing.assert_array_equal(read_case(str(path)).operands["A"].toarray(), ADVECTION.toarray())
    assert "not_hermitian" in [finding["code"] for finding in checked(path, capsys)["traces"][0]["findings"]]


def test_an_inner_solve_is_saved_only_if_its_outer_iteration_fails(tmp_path):
    A = ADVECTION + 3 * sparse.eye_array(N)
    M = linalg.LinearOperator(A.shape, lambda r: linalg.cg(A, r, maxiter=5)[0], dtype=float)  # A is not symmetric
    monitor, files = captured(tmp_path / "converged", lambda: linalg.gcrotmk(A, B, M=M))
    assert "not_hermitian" in codes(monitor.traces[1])
    assert not files
    assert "saved" not in monitor.report()
    files = captured(tmp_path / "failed", lambda: linalg.gcrotmk(A, B, M=M, m=1, k=0, maxiter=1, rtol=1e-12))[1]
    assert [path.name.split("-")[0] for path in files] == ["cg", "gcrotmk"]


def test_the_count_and_the_size_are_limited(tmp_path, monkeypatch):
    source = "linalg.cg(ADVECTION, B, maxiter=9)\n" * (limits.MOST_CASES + 2)
    monitor, files = captured(tmp_path / "many", lambda: exec(compile(source, "many.py", "exec"), globals()))
    assert len(files) == limits.MOST_CASES
    assert flat(monitor).count("the limit of 20 cases for one job was reached") == 2
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    monitor, files = captured(tmp_path / "large", CALLS["cg"])
    assert not files
    assert "could not be saved: it takes" in flat(monitor)


JOB = """
import multiprocessing, resource, signal, sys
import numpy as np
from scipy.sparse import diags_array, linalg

def solve(scale):
    A = diags_array([-1.9, 2.0, -0.1], offsets=[-1, 0, 1], shape=(3000, 3000), format="csr")
    return linalg.cg(A, scale * np.ones(3000), maxiter=9)[1]

if __name__ == "__main__":
    if sys.argv[1] == "full":  # no file may grow past this size
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))
        print(solve(1))
    else:
        with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
            print(*pool.map(solve, range(1, 5)))
"""


def test_workers_save_one_case_between_them(tmp_path):
    (tmp_path / "job.py").write_text(JOB)
    done = command("run", "--capture", tmp_path / "my cases", tmp_path / "job.py", "spawn")
    (path,) = (tmp_path / "my cases").iterdir()
    assert done.stdout == "9 9 9 9\n"
    assert f"krylovcond check '{path}'" in done.stderr


def test_a_full_disk_costs_the_case_and_not_the_job(tmp_path):
    (tmp_path / "job.py").write_text(JOB)
    done = command("run", "--capture", tmp_path / "cases", tmp_path / "job.py", "full")
    assert (done.returncode, done.stdout, os.listdir(tmp_path / "cases")) == (0, "9\n", [])
    assert "could not be saved: File too large" in " ".join(done.stderr.split())


def test_a_folder_that_cannot_be_made_is_an_error_before_the_job(tmp_path):
    (tmp_path / "file").write_text("print('ran')")
    done = command("run", "--capture", tmp_path / "file", tmp_path / "file")
    assert (done.returncode, done.stdout) == (2, "")
    assert "Not a directory" in done.stderr
    with pytest.raises(TypeError, match="capture must name a folder, got True"):
        kc.Monitor(capture=True)


def rewritten(path, change):
    members = dict(np.load(path))
    header = json.loads(members["krylovcond_case"].item())
    change(header, members)
    np.savez(path, **members | {"krylovcond_case": np.array(json.dumps(header))})


DAMAGE = {
    "cut off or damaged": lambda path: path.write_bytes(path.read_bytes()[:-200]),
    "version 2": lambda path: rewritten(path, lambda header, _: header.update(version=2)),
    "cannot be repeated": lambda path: rewritten(path, lambda header, _: header.update(solver="spsolve")),
    "refuses the saved call": lambda path: rewritten(path, lambda header, _: header["options"].update(colour=1)),
    "must be <": lambda path: rewritten(path, lambda _, members: members["operands.A.indices"].fill(10**6)),
    "allow_pickle": lambda path: rewritten(path, lambda _, members: members.update({"operands.b": np.array([{}])})),
}


@pytest.mark.parametrize("reason", DAMAGE)
def test_a_damaged_case_gets_one_line(reason, tmp_path, capsys):
    (path,) = captured(tmp_path, CALLS["cg"])[1]
    DAMAGE[reason](path)
    capsys.readouterr()
    assert main(["check", str(path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert reason in line


def test_a_flag_for_a_matrix_is_refused(tmp_path, capsys):
    assert main(["check", str(captured(tmp_path, CALLS["cg"])[1][0]), "--solver", "gmres"]) == 2
    assert "--solver is for a matrix file" in capsys.readouterr().err


def test_a_case_of_version_1_opens_whole(capsys):
    path = ROOT / "tests/promises/case-version-1.npz"
    case = read_case(str(path))
    np.testing.assert_array_equal(case.operands["A"].toarray(), ADVECTION.toarray())
    np.testing.assert_allclose([case.operands["b"], 7 * case.operands["x0"]], [B, B], atol=1e-15)
    assert (case.solver, case.options, case.call_site, case.answer["x"].shape) == (
        "cg",
        {"maxiter": 90},
        "job.py:1",
        (N,),
    )
    assert checked(path, capsys)["traces"][0]["findings"][0]["code"] == case.codes[0] == "not_hermitian"


def test_a_failure_that_sampling_passed_over_is_saved(tmp_path):
    def job():
        for number in range(301):
            linalg.cg(ADVECTION if number == 300 else LAPLACIAN, B, maxiter=90, rtol=0.1)

    monitor, (path,) = captured(tmp_path, job, sample=True)
    assert len(monitor.traces) < 200
    assert (read_case(str(path)).operands["A"] != ADVECTION).nnz == 0
