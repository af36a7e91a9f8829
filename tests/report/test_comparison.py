"""`report NEW --against OLD`."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import cg
from support import relative_residual

import krylovcond as kc
from krylovcond.cli import main
from krylovcond.methods import gallery

PRELUDE = """
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, eigsh, gmres, minres
from krylovcond.methods import gallery
A, b = gallery.laplacian(12, 13), np.arange(156.0)
"""


@pytest.fixture
def compare(tmp_path, capsys):
    """Run each side in a checkout of its own. Returns the text, with single spaces, and the page."""

    def run(old, new, *flags, names=("job.py", "job.py"), status=0):
        for side, lines, name in zip(("old", "new"), (old, new), names, strict=True):
            (tmp_path / side).mkdir(exist_ok=True)
            (tmp_path / side / "pyproject.toml").touch()
            (tmp_path / side / name).write_text(PRELUDE + lines)
            with kc.watch(stream=tmp_path / f"{side}.jsonl"):
                runpy.run_path(str(tmp_path / side / name))
        words = [tmp_path / "new.jsonl", "--against", tmp_path / "old.jsonl", "--html", tmp_path / "page", *flags]
        assert main(["report", *map(str, words)]) == status
        return " ".join(capsys.readouterr().out.split()), (tmp_path / "page").read_text("utf-8")

    return run


def test_the_steps_and_residuals_are_the_solvers_and_the_curves_share_a_scale(compare):
    A, b, steps, residuals = gallery.laplacian(12, 13), np.arange(156.0), [], []
    for rtol in (1e-2, 1e-9):
        x, _ = cg(A, b, rtol=rtol, callback=(taken := []).append)
        steps.append(len(taken))
        residuals.append(relative_residual(A, x, b))
    text, page = compare("cg(A, b, rtol=1e-2)", "\n\ncg(A, b, rtol=1e-9)")
    assert text.startswith("1 of 1 call site changed: a smaller residual (1), more steps (1).")
    assert f"tolerance 0.01 1e-09 usual steps {steps[0]} {steps[1]} usual residual" in text
    shown = re.search(r"<td>usual residual</td><td>(.*?)</td><td>(.*?)</td>", page).groups()
    assert list(map(float, shown)) == pytest.approx(residuals, rel=0.01)
    old, new = (re.search(rf'class="{style}" d="(.*?)"', page)[1] for style in ("kc-old", "kc-curve"))
    assert (new.startswith(old), old.count("L") + 1, new.count("L") + 1) == (True, *steps)
    assert re.search(r"o old, n new, \* both .*\*\*\*.* n+ .*step 1 " + str(steps[1]), text)


def test_findings_are_gained_and_lost_and_a_site_that_is_gone_loses_none(compare):
    old = "def f(): gmres(gallery.grcar(), np.ones(100))\ndef g(): cg(A, b, maxiter=3)\ndef h(): cg(A, b, maxiter=3)\n"
    new = old.replace("gmres", "minres").replace("g(): cg(A, b, maxiter=3)", "g(): cg(A, b)")
    text, page = compare(old + "f(), g(), h()", new + "g(), f()", "--strict", status=1)
    assert text.startswith("3 of 3 call sites changed: faults gained (1), faults lost (1), ")
    for shown in (text, re.sub("<.*?>", "", page)):
        assert shown.index("in f (was gmres): faults gained") < shown.index("gained error not_hermitian")
        assert shown.count("lost warning not_converged") == 1
        assert "in h: only in the old trace" in shown


def test_a_line_added_to_a_function_is_not_taken_for_another(compare):
    text, _ = compare("cg(A, b, maxiter=3)", "cg(gallery.laplacian(9), b[:9])\ncg(A, b, maxiter=3)")
    assert text.startswith("1 of 2 call sites changed: only in the new trace (1).")


def test_two_scripts_with_many_solves_are_compared_solve_by_solve(compare, tmp_path):
    loop = (
        "eigsh(A, 1, v0=b)\nx = 300 + b / 99\nfor _ in range(12): cg(sparse.eye_array(156) + 1e-5 * A, x, x, rtol={})"
    )
    names = "loose.py", "<b>tight.py"
    text, page = compare(loop.format(1e-3), loop.format(1e-12), "--plot", tmp_path / "plot.svg", names=names)
    assert "lost warning frozen_solution" in text
    assert "No change: eigsh at <b>tight.py:7 (was eigsh at loose.py:7)" in text
    assert ("<b>" in page, 'aria-label="steps"' in page) == (False, True)
    assert "old eigsh" in (tmp_path / "plot.svg").read_text()


def test_old_cut_and_empty_traces_compare(compare, tmp_path, capsys):
    assert compare("", "")[0].startswith("Neither trace holds a run.")
    promises = Path(__file__).parents[1] / "promises"
    trace = next(promises.glob("released-*")) / "saved.jsonl"
    (cut := tmp_path / "cut").write_text("".join(trace.read_text().splitlines(keepends=True)[:20]))
    for old, said in ((trace, "No change in the findings"), (cut, "UNFINISHED")):
        assert main(["report", str(trace), "--against", str(old), "--html", str(tmp_path / "page")]) == 0
        assert said in capsys.readouterr().out
    assert main(["report", str(trace), "--against", str(cut), "--html", str(cut)]) == 2
