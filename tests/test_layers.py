"""Imports point only toward the top of the architecture page's table, and rules know no solver by name."""

import ast
import importlib.util
import re

import pytest
from support import ROOT

from krylovcond.records.catalogue import SOLVERS

PACKAGE = ROOT / "krylovcond"


def layers():
    rows = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs/background/architecture.md").read_text("utf-8").split("\n## ")[0], re.M
    )
    return {name: depth for depth, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}


def imports():
    """Pairs of the importing module and the imported one, as lists of names below the package."""
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
            if isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(own[:-1]))
                names = [f"{module}.{name}" for name in names]
            for name in names:
                if name.startswith("krylovcond.") and not own[1].startswith("__") and "__version__" not in name:
                    yield list(own[1:]), name.split(".")[1:]


def test_imports_point_one_way():
    depth, pairs = layers(), list(imports())
    assert len(pairs) > 300
    assert [(own, other) for own, other in pairs if depth[other[0]] > depth[own[0]]] == []


@pytest.mark.parametrize(
    ("layer", "forbidden"), [("hooks", {"diagnosis"}), ("verification", {"records", "diagnosis", "recording"})]
)
def test_hooks_and_checks_only_measure(layer, forbidden):
    pairs = [(own, other) for own, other in imports() if own[0] == layer]
    assert pairs
    assert [(own, other) for own, other in pairs if other[0] in forbidden] == []


def test_one_way_in_knows_nothing_of_another():
    ways = {"loops", "scipy_solvers", "petsc", "libraries"}
    pairs = [(own, other) for own, other in imports() if own[0] == other[0] == "hooks"]
    assert [(own, other) for own, other in pairs if own[1] in ways and other[1] in ways - {own[1]}] == []


def test_no_rule_or_report_compares_a_solvers_name():
    names = set(SOLVERS) - {solver.method for solver in SOLVERS.values()} - {s.family for s in SOLVERS.values()}
    for path in [*PACKAGE.glob("diagnosis/**/*.py"), *PACKAGE.glob("report/*.py"), *PACKAGE.glob("recording/*.py")]:
        comparisons = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Compare)]
        compared = {node.value for each in comparisons for node in ast.walk(each) if isinstance(node, ast.Constant)}
        assert not compared & names, path
