"""The cell magic, in a real IPython."""

import json
import re
import subprocess
import sys

import pytest
from support import ROOT

import krylovcond as kc

SHELL = """
import json, sys
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output
shell, answers = InteractiveShell.instance(colors="nocolor"), {}
shell.display_formatter.active_types = shell.display_formatter.format_types
for name, cell in json.load(sys.stdin).items():
    with capture_output() as shown:
        result = shell.run_cell(cell, store_history=True)
    error = result.error_before_exec or result.error_in_exec
    displays = [output.data for output in shown.outputs]
    answers[name] = {"error": error and type(error).__name__, "text": shown.stdout + shown.stderr, "shown": displays}
    answers[name]["value"] = repr(result.result)
json.dump(answers, sys.stdout)
"""
CELLS = {
    "load": "%load_ext krylovcond\nimport numpy as np\nA, b = np.diag(np.logspace(-8, 0, 100)), np.ones(100)",
    "fault": "%%krylovcond\nfrom scipy.sparse.linalg import cg, minres\nx, info = minres(A, b)\nx.shape",
    "quiet": "%%krylovcond\nx.shape;",
    "options": "%%krylovcond --verify -o 'my trace' kept\n%time cg(A, b, maxiter=2)\nkept.observe_lanczos(1, 1);",
    "after": "cg(A, b, maxiter=2); print(len(kept.traces), kept._observer.verify)",
    "plain error": "cg(A, b[:3])",
    "watched error": "%%krylovcond\ncg(A, b[:3])",
    "bad syntax": "%%krylovcond\n1 +",
    **{line: f"%%krylovcond {line}\nprint('ran')" for line in ("--fast", "1st", "-o missing/trace", "-o 'open")},
}


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    pytest.importorskip("IPython")
    folder = tmp_path_factory.mktemp("magic")
    manual = re.findall(r"^```ipython\n(.*?)^```", (ROOT / "docs/how-to/run.md").read_text("utf-8"), re.S | re.M)
    cells = CELLS | {f"manual {number}": cell for number, cell in enumerate(manual)}
    script = f"import os; os.environ['IPYTHONDIR'] = {str(folder)!r}{SHELL}"
    done = subprocess.run(
        [sys.executable, "-c", script], input=json.dumps(cells), capture_output=True, text=True, cwd=folder
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) | {"folder": folder}


@pytest.mark.slow
def test_the_report_is_shown_and_then_the_cells_value(session):
    (report,) = session["fault"]["shown"]
    assert ("false_convergence" in report["text/plain"], "<svg" in report["text/html"]) == (True, True)
    assert (session["fault"]["value"], session["quiet"]["value"], session["quiet"]["error"]) == ("(100,)", "None", None)


def test_the_options_apply_to_that_cell_alone(session):
    assert session["after"]["text"] == "2 True\n"
    assert len(kc.load(session["folder"] / "my trace")) == 2


def test_an_error_fails_the_cell_with_the_same_traceback_and_still_a_report(session):
    plain, watched = session["plain error"], session["watched error"]
    frames = [re.findall(r"^File .*scipy.*|^-+> *\d+ .*", each["text"], re.M) for each in (plain, watched)]
    assert (watched["error"], len(watched["shown"])) == ("ValueError", 1)
    assert frames[1][-len(frames[0]) :] == frames[0]
    assert len(frames[0]) >= 5
    assert not re.search(r"krylovcond.(hooks|recording)", watched["text"])
    assert session["bad syntax"]["error"] == "SyntaxError"


@pytest.mark.parametrize("line", ["--fast", "1st", "-o missing/trace", "-o 'open"])
def test_a_bad_line_is_refused_before_the_cell_runs(session, line):
    assert (session[line]["error"], "ran" in session[line]["text"].split()) == ("UsageError", False)


def test_the_manuals_cells_run(session):
    assert [session[f"manual {number}"]["error"] for number in range(2)] == [None, None]
    assert "eigsh" in session["manual 1"]["shown"][0]["text/plain"]
