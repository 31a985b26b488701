"""Imports run one way."""

import ast
from pathlib import Path

import pytest

import te_match

PACKAGE = Path(te_match.__file__).parent
# Each may import only from those before it. What is not listed is a public class, and comes last.
LAYERS = [
    "exceptions",
    "common",
    "data",
    "matching",
    "estimation",
    "inference",
]
FILES = sorted(PACKAGE.rglob("*.py"))


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("te_match"):
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (a.name.split(".")[1] for a in node.names if a.name.startswith("te_match."))


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_earlier_ones(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    files = [path for path in FILES if path.relative_to(PACKAGE).parts[0] in (layer, f"{layer}.py")]
    assert files
    assert [
        (f.name, part) for f in files for part in imported_parts(f) if part not in allowed
    ] == []
