"""The docs' code, the examples, the published studies and the installed package all run."""

import importlib
import os
import re
import runpy
import shutil
import site
import subprocess
import sys

import pytest
from support import ROOT, command

import krylovcond as kc
from krylovcond import diagnosis
from krylovcond.processes.loss import thinning

MANUAL = sorted(ROOT.glob("docs/**/*.md"))
# The pages for MPI and PETSc need mpiexec. They and the tutorials have tests of their own.
PAGES = [
    ROOT / "README.md",
    *(page for page in MANUAL if page.stem not in ("mpi", "petsc") and page.parent.name != "tutorials"),
]


def python(*arguments, cwd, **environment):
    environment = {**os.environ, "MPLBACKEND": "Agg", **environment}
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=cwd, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


def code_blocks(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page.read_text("utf-8"))], ids=lambda p: p.name)
@pytest.mark.slow
def test_the_code_in_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(code_blocks(page.read_text("utf-8"))), "utf-8")
    python("page.py", cwd=tmp_path)


@pytest.mark.slow
def test_the_readme_shows_what_its_examples_print(tmp_path):
    page = (ROOT / "README.md").read_text("utf-8")
    for name, code in zip(("wrapped.py", "solve.py"), code_blocks(page), strict=True):
        (tmp_path / name).write_text(code, "utf-8")
    printed = python("wrapped.py", cwd=tmp_path), command("run", tmp_path / "solve.py").stderr
    for shown, output in zip(re.findall(r"^```text\n(.*?)^```", page, re.DOTALL | re.MULTILINE), printed, strict=True):
        for part in shown.split("...\n"):  # where minres stops depends on how the machine rounds
            assert re.sub(r"Step \d\d| 0\.\d+", "", part) in re.sub(r"Step \d\d| 0\.\d+", "", output)


@pytest.mark.filterwarnings("ignore")
def test_each_finding_has_a_section_whose_example_raises_it():
    sections = re.split(r"^## `(\w+)`$", (ROOT / "docs/reference/findings.md").read_text("utf-8"), flags=re.MULTILINE)
    names, codes = {}, sections[1::2]
    exec(code_blocks(sections[0])[0], names)
    for code, text in zip(codes, sections[2::2], strict=True):
        exec(code_blocks(text)[0], names)
        assert code in [finding.code for finding in names["monitor"].findings]
    rules = {rule.__name__ for rule in diagnosis._RULES} - {"ill_conditioned_steps", "solver_breakdown"}
    assert set(codes) == rules | set(diagnosis.sites.SITE_CODES) | {"small_angle", "breakdown", "ill_conditioned_basis"}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_between_pages_resolve():
    for page in [ROOT / "README.md", *MANUAL]:
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / (file or page.name)
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {file}#{anchor}"


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    classes = (kc.Monitor, kc.Trace, kc.Step, kc.Condition, kc.Finding)
    members = [name for kind in classes for name in (*vars(kind), *getattr(kind, "__annotations__", ()))]
    public = [name for name in (*kc.__all__, *kc.methods.__all__, *members) if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"\b{name}\b", page)] == []


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_an_example_runs(example, tmp_path):
    assert python(example, cwd=tmp_path) or list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def corpus():
    run = runpy.run_path(str(ROOT / "benchmarks/corpus.py"))["run"]
    return run, run()


@pytest.mark.slow
def test_the_corpus_has_no_false_alarm_and_misses_no_seeded_fault(corpus):
    judged = [row for row in corpus[1] if row[0] in ("healthy", "seeded fault")]
    assert len(judged) >= 400
    assert [row for row in judged if not row[1]] == []


@pytest.mark.slow
def test_the_corpus_loses_no_finding_when_every_sketch_is_thinned(corpus, monkeypatch):
    monkeypatch.setattr(thinning, "is_long", lambda length: True)
    run, rows = corpus
    # ARPACK's loss is not sketched, and it draws a random vector of its own after a breakdown.
    pairs = [(row, thin) for row, thin in zip(rows, run(), strict=True) if not re.search("eigs|arpack", row[2])]
    assert sum("orthogonality_lost" in thin[4] for _, thin in pairs) > 50
    assert [(row, thin) for row, thin in pairs if not (row[3] <= thin[3] and row[4] <= thin[4])] == []


@pytest.mark.slow
def test_on_ordinary_solves_a_warning_means_a_wrong_answer_and_its_retry_cures_it(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    answers = importlib.import_module("answers")
    rows = answers.run(every=11)
    right, wrong, gave_up = (
        [row for row in rows if row.truth == kind] for kind in (answers.RIGHT, answers.WRONG, answers.GAVE_UP)
    )
    assert min(map(len, (right, wrong, gave_up))) >= 5
    assert [row for row in right if row.by_default or row.verified] == []
    assert all(row.explained for row in gave_up)
    assert sum(bool(row.verified) for row in wrong) >= 0.8 * len(wrong)
    assert sum(row.cured for row in gave_up) >= 0.8 * len(gave_up)


@pytest.mark.slow
def test_eps_times_the_condition_is_the_size_of_the_true_error():
    table, _ = runpy.run_path(str(ROOT / "benchmarks/error_bounds.py"))["ratios"]()
    ours = sorted(table["krylovcond (Grcar)"])
    assert ours[0] > 0.2
    assert ours[len(ours) // 2] < 5


def test_importing_loads_nothing_heavy(tmp_path):
    code = (
        "import sys, krylovcond as kc; print('numpy' in sys.modules); kc.Monitor(); print('matplotlib' in sys.modules)"
    )
    assert python("-c", code, cwd=tmp_path).split() == ["False", "False"]


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_an_installed_copy_runs_the_demo_outside_the_checkout(source, tmp_path):
    pytest.importorskip("hatchling")
    if source == "wheel":
        python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT, cwd=tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists() and shutil.which("git"):
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("needs git and a clone")
    target = tmp_path / "site"
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--target", target]
    python("-m", "pip", "install", *options, requirement, cwd=tmp_path)
    # -S keeps the editable install, which is a .pth file, out of the way.
    path = os.pathsep.join([str(target), *site.getsitepackages()])
    assert "orthogonality_lost" in python("-S", target / "bin/krylovcond", "demo", cwd=tmp_path, PYTHONPATH=path)
    assert (target / "krylovcond/py.typed").exists()
