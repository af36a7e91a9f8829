"""Every number that the rules use stands in thresholds.py, with its reason."""

import ast

import pytest
from support import ROOT

THRESHOLDS = ROOT / "krylovcond/diagnosis/thresholds.py"
RULES = sorted(set(THRESHOLDS.parent.rglob("*.py")) - {THRESHOLDS})


def bare_numbers(source):
    """The lines that hold a number other than 0, 1, and the 2 of a square, a middle index or a parity."""
    nodes = list(ast.walk(ast.parse(source)))
    arithmetic = [n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.Pow | ast.FloorDiv | ast.Mod)]
    twos = {node.right for node in arithmetic if isinstance(node.right, ast.Constant) and node.right.value == 2}
    numbers = [node for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, int | float)]
    return sorted(node.lineno for node in numbers if node.value not in (0, 1) and node not in twos)


def without_reason(source):
    """The lines that define a threshold with no docstring, and no comment on that line or just above it."""
    lines, bare = ["", *source.splitlines()], []
    for node in ast.parse(source).body:
        if isinstance(node, ast.FunctionDef) and not ast.get_docstring(node):
            bare.append(node.lineno)
        if isinstance(node, ast.Assign | ast.AnnAssign):
            bare += [node.lineno] * ("  # " not in lines[node.lineno] and not lines[node.lineno - 1].startswith("#"))
    return bare


@pytest.mark.parametrize("path", RULES, ids=lambda path: path.relative_to(THRESHOLDS.parent).as_posix())
def test_no_rule_holds_a_bare_number(path):
    assert bare_numbers(path.read_text("utf-8")) == [], "name the numbers on these lines in thresholds.py"


@pytest.mark.parametrize(
    "source", ["loss > 1e-2", "_LIMIT = 50", "worst > 2 * first", "eps**0.25", "steps // 4", "f'{x / 10}'", "x < -3"]
)
def test_a_bare_number_is_found(source):
    assert bare_numbers(source) == [1]


def test_plain_arithmetic_is_no_threshold():
    assert bare_numbers("low[0] ** 2 < 1.0 and high[(count - 1) // 2] > 0 and f'{x:.2g}'") == []


def test_each_threshold_has_a_reason():
    assert without_reason(THRESHOLDS.read_text("utf-8")) == []
    assert without_reason("A = 5  # why\nB = 6\n# why\nC = 7\ndef d(): return 8") == [2, 5]


def test_each_threshold_is_used():
    body = ast.parse(THRESHOLDS.read_text("utf-8")).body
    names = {node.name for node in body if isinstance(node, ast.FunctionDef)}
    assignments = (node for node in body if isinstance(node, ast.Assign))
    names |= {each.id for node in assignments for each in ast.walk(node.targets[0]) if isinstance(each, ast.Name)}
    nodes = [node for path in (ROOT / "krylovcond").rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))]
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "thresholds"}
    used |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)} & names
    assert names == used
