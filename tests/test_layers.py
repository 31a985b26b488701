"""Imports run one way through the whole package, even those that are only for types."""

import ast
import graphlib
from pathlib import Path

import te_match

PACKAGE = Path(te_match.__file__).parent
# Each may import only from itself and those before it.
LAYERS = [
    "exceptions",
    "common",
    "data",
    "matching",
    "estimation",
    "inference",
    "report",
    "results",
    "analyses",
    "model",
    "simulation",
    "r",
]
FILES = sorted(PACKAGE.rglob("*.py"))


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in FILES}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


IMPORTS = {name: set(imported_by(path)) & set(MODULES) for name, path in MODULES.items()}


def layer(name):
    """The package's own front page comes last."""
    return len(LAYERS) if name == "te_match" else LAYERS.index(name.split(".")[1])


def test_a_layer_imports_only_from_earlier_ones():
    upwards = [(a, b) for a, others in IMPORTS.items() for b in others if layer(b) > layer(a)]
    assert upwards == []
    assert {layer(name) for name in MODULES} == set(range(len(LAYERS) + 1))


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def test_nothing_asks_which_statistic_it_has():
    """A statistic answers for itself, so no code tests for its class."""
    statistics = set()
    kinds = te_match.results.statistic.Statistic.__subclasses__()
    while kinds:
        statistics.add(kind := kinds.pop())
        kinds += kind.__subclasses__()
    names = {kind.__name__ for kind in statistics}
    assert len(names) > 4
    asked = [
        (module, ast.unparse(node))
        for module, path in MODULES.items()
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
        if names & set(ast.unparse(node.args[1]).replace(".", " ").replace("|", " ").split())
    ]
    assert asked == []
