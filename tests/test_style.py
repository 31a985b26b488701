"""Habits that keep the package readable, and that ruff has no rule for."""

import ast
from pathlib import Path

import pytest

import te_match

PACKAGE = Path(te_match.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))
TEXT_OR_LIST = (ast.JoinedStr, ast.List, ast.Tuple, ast.ListComp)
CONDITIONS = (ast.Compare, ast.BoolOp)
every_file = pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(PACKAGE)))


def assigns_several(node):
    if not isinstance(node, ast.Assign):
        return False
    is_paired = isinstance(node.targets[0], ast.Tuple | ast.List)
    return len(node.targets) > 1 or (is_paired and isinstance(node.value, ast.Tuple | ast.List))


def is_condition(node):
    """Whether an expression is a truth value, as far as its form or its name shows."""
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in ("bool", "any", "all", "isinstance") or is_condition(
            node.func
        )
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not)
    name = getattr(node, "attr", getattr(node, "id", "")).lstrip("_")
    return isinstance(node, CONDITIONS) or name.startswith(("is_", "has_", "are_", "can_"))


def repeats_by_condition(node):
    """Text or a list times a truth value. Words are never repeated by a count."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    for one, other in ((node.left, node.right), (node.right, node.left)):
        is_text = isinstance(one, ast.Constant) and isinstance(one.value, str)
        if isinstance(one, ast.JoinedStr) or (is_text and len(one.value) > 1):
            return True
        if (is_text or isinstance(one, TEXT_OR_LIST)) and is_condition(other):
            return True
    return False


def lacks_docstring(node):
    """Every class needs one, and every function that is too long to take in at a glance."""
    if isinstance(node, ast.FunctionDef):
        is_long = node.end_lineno - node.lineno + 1 >= 10 and not node.name.startswith("__")
        return is_long and ast.get_docstring(node) is None and node.name not in WORDING
    return isinstance(node, ast.ClassDef) and ast.get_docstring(node) is None


# The properties of a note that hold its wording, which `Note` explains.
WORDING = ("finding", "advice", "consequence")


def lines_where(is_fault, source):
    return [node.lineno for node in ast.walk(ast.parse(source)) if is_fault(node)]


@every_file
@pytest.mark.parametrize("is_fault", [assigns_several, repeats_by_condition, lacks_docstring])
def test_the_package_keeps_the_habit(path, is_fault):
    assert lines_where(is_fault, path.read_text("utf-8")) == []


@pytest.mark.parametrize(
    ("is_fault", "faulty", "sound"),
    [
        (assigns_several, "a, b = 1, 2", "a, b = divmod(7, 2)"),
        (assigns_several, "a = b = 1", "a = 1, 2"),
        (repeats_by_condition, "['x'] * (not a)", "['x'] * size"),
        (repeats_by_condition, "' and more' * self.flag", "'-' * width"),
        (repeats_by_condition, "'s' * (n > 1)", "weights * (n > 1)"),
        (lacks_docstring, "class A: pass", "class A: 'A thing.'"),
        (lacks_docstring, "def f():" + "\n a = 1" * 9, "def f():" + "\n a = 1" * 8),
    ],
)
def test_each_check_tells_a_fault_from_sound_code(is_fault, faulty, sound):
    assert lines_where(is_fault, faulty) == [1]
    assert lines_where(is_fault, sound) == []
