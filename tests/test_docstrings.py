"""Every public name explains itself, with an example that runs."""

import doctest
import importlib
import inspect
import re

import pytest
from matplotlib import pyplot

import te_match
from te_match import MatchATE, MatchATET, MatchPanel
from te_match.analyses.panel.effects import PanelEffects
from te_match.effects import SubgroupResults
from te_match.pooled import PooledEffects, PooledResults
from te_match.quantiles import QuantileEffects
from te_match.survival import Survival
from tests.test_layers import FILES, PACKAGE

# Users never import these classes, but methods return them.
RETURNED = [PanelEffects, PooledEffects, PooledResults, QuantileEffects, SubgroupResults, Survival]
EXPORTED = [
    value
    for module in (te_match, te_match.inference, te_match.simulation, te_match.r)
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name))
]
# The members that every design has are documented once, on `Design`.
OF_EVERY_DESIGN = ("sample", "true_effect")


def functions_of(value):
    if not inspect.isclass(value):
        return [value]
    return [
        member
        for name, member in inspect.getmembers(value, inspect.isroutine)
        if not name.startswith("_") and name not in OF_EVERY_DESIGN
        if getattr(member, "__module__", "").startswith("te_match")
    ]


@pytest.mark.parametrize("value", EXPORTED + RETURNED, ids=lambda value: value.__name__)
def test_a_public_name_has_an_example_and_says_what_it_returns(value):
    assert ">>> " in value.__doc__
    for function in functions_of(value):
        assert ">>> " in function.__doc__, function
        assert "Returns\n" in function.__doc__, function


@pytest.mark.parametrize(
    "name",
    [
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for path in FILES
        if ">>> " in path.read_text("utf-8")
    ],
)
def test_docstring_examples_run(name, request):
    if name == "te_match.r.check":
        request.getfixturevalue("live_r")
    found = doctest.testmod(importlib.import_module(name), optionflags=doctest.NORMALIZE_WHITESPACE)
    pyplot.close("all")
    assert found.attempted and not found.failed


@pytest.mark.parametrize("maker", [MatchATE, MatchATET.from_formula, MatchPanel.from_formula])
def test_help_lists_every_option(maker):
    entries = re.findall(r"(?m)^([\w, ]+) : ", inspect.getdoc(maker).partition("See Also")[0])
    documented = ", ".join(entries).split(", ")
    assert set(documented) == set(inspect.signature(maker).parameters) >= {"caliper", "preset"}
