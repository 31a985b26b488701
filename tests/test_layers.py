"""Imports run one way, and the public docstrings' examples run."""

import ast
import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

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
    "followup",
    "outcomes",
    "report",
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


@pytest.mark.parametrize(
    "name",
    [
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for path in FILES
        if ">>> " in path.read_text("utf-8")
    ],
)
def test_docstring_examples_run(name):
    found = doctest.testmod(importlib.import_module(name), optionflags=doctest.NORMALIZE_WHITESPACE)
    pyplot.close("all")
    assert found.attempted and not found.failed


@pytest.mark.parametrize("maker", [te_match.MatchATE, te_match.MatchATET.from_formula])
def test_help_lists_every_option(maker):
    documented = re.findall(r"(?m)^(\w+) : ", inspect.getdoc(maker).partition("See Also")[0])
    assert set(documented) == set(inspect.signature(maker).parameters) >= {"caliper", "preset"}
