"""What users call has an example, and every example runs."""

import doctest
import importlib
import inspect
import re

import pytest
from matplotlib import pyplot

import te_match
from te_match import MatchATE, MatchATET, MatchPanel
from te_match.analyses.arms.effects import ArmEffects
from te_match.analyses.arms.survival import ArmSurvival
from te_match.analyses.panel.effects import PanelEffects
from te_match.analyses.panel.groups import GroupEffects
from te_match.analyses.quantiles import QuantileEffects
from te_match.analyses.subgroups.effects import SubgroupEffects
from te_match.analyses.survival.analysis import Survival
from tests.test_layers import FILES, PACKAGE

# Users never import these classes, but methods return them.
RETURNED = [
    ArmEffects,
    ArmSurvival,
    GroupEffects,
    PanelEffects,
    QuantileEffects,
    SubgroupEffects,
    Survival,
]
EXPORTED = [
    value
    for module in (te_match, te_match.inference, te_match.simulation, te_match.r)
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name))
]
CALLED = [
    value
    for value in EXPORTED + RETURNED
    if not (inspect.isclass(value) and issubclass(value, Exception))
]


@pytest.mark.parametrize("value", CALLED, ids=lambda value: value.__name__)
def test_what_users_call_has_an_example(value):
    assert ">>> " in value.__doc__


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
