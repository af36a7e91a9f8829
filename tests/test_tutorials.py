"""Each tutorial runs as typed, and prints what its page shows.

A `text` block shows the output of the block before it, with `...` for what is left out. A Python block that begins
with `# name.py` is saved under that name. A shell line must succeed, unless it ends in `# exits with 1`.
To renew the pictures, run these tests with `--basetemp=FOLDER` and copy the PNG files from there to docs/images.
"""

import logging
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

pytestmark = pytest.mark.slow

TUTORIALS = ["find-a-mistake", "condition-number", "wrong-eigenvalues", "healthy-in-ci"]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = r"(\d+(?:\.\d+)?(?:e[-+]\d+)?)"


def agrees(shown, printed, before, after):
    """Rounding moves a small error by a factor, and a count of steps by a few. Other figures hold to a percent."""
    if "e-" in shown:
        return float(shown) / 30 <= float(printed) <= 30 * float(shown)
    is_a_count = re.search(r"(?i)(steps?|up from)\s*$", before) or re.match(r"\s*(steps|cycles|to \d+ steps)", after)
    return float(printed) == pytest.approx(float(shown), rel=0.15 if is_a_count else 0.01)


def shows(shown, printed):
    """Whether the page's text is that output, but for spaces, line breaks, omissions and rounding."""
    parts = re.split(NUMBER, shown)
    words, figures = parts[::2], parts[1::2]
    patterns = [".*?".join(re.escape("".join(piece.split())) for piece in text.split("...")) for text in words]
    # A space between two figures must survive, or they would run together.
    printed = "".join(re.sub(r"(?<=[\d.])\s+(?=\d)", "|", printed).split())
    found = re.fullmatch(rf"\|?{NUMBER}(?!\d)".join(patterns), printed)
    return bool(found) and all(map(agrees, figures, found.groups(), words, words[1:]))


def shell(line):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, "PYTHONUNBUFFERED": "1"}
    done = subprocess.run(
        line, shell=True, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    assert done.returncode == int(line.endswith("# exits with 1")), f"{line}\n{done.stdout}"
    return done.stdout


@pytest.fixture
def session(tmp_path, monkeypatch):
    """The variables of a Python session in an empty folder. What a tutorial changes in this process is put back."""
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    logger = logging.getLogger("krylovcond")
    level = logger.level
    yield {"__name__": "__main__"}
    logger.setLevel(level)
    pyplot.close("all")
    for script in tmp_path.glob("*.py"):
        sys.modules.pop(script.stem, None)


@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_prints_what_it_shows_and_draws_its_picture(name, session, capsys):
    page = (ROOT / f"docs/tutorials/{name}.md").read_text("utf-8")
    for language, code, shown in BLOCK.findall(page):
        assert language in ("python", "sh"), f"this block would go unchecked:\n{code}"
        if language == "sh":
            printed = "".join(map(shell, code.splitlines()))
        elif script := re.match(r"# (\w+\.py)\n", code):
            Path(script[1]).write_text(code, "utf-8")
            printed = ""
        else:
            exec(code, session)
            printed = capsys.readouterr().out
        assert shows(shown, printed), f"{code}\nprinted:\n{printed}\nbut the page shows:\n{shown}"
    assert f"](../images/{name}.png)" in page
    assert Path(f"{name}.png").is_file()
    assert (ROOT / f"docs/images/{name}.png").is_file()


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("Step 20: loss\n  2e-08 and more. [0.1112  88.097]", True),
        ("Step 30: loss 6e-08. [0.1112 88.097]", False),
        ("Step 19: loss 6e-05. [0.1112 88.097]", False),
        ("Step 19: gain 6e-08. [0.1112 88.097]", False),
        ("Step 19: loss 6e-08. [0.1777 88.097]", False),
        ("Step 19: loss 6e-08. [0.1112 88.097] and more", False),
    ],
)
def test_the_comparison_forgives_only_rounding_and_omissions(printed, same):
    assert shows("Step 19: loss 6e-08 ... [0.1112 88.097]", printed) == same
