"""A joint result's printed call builds each model once, even if its values are shown as ``...``."""

import numpy as np
import pandas as pd
import pytest

from te_match import Effects, MatchATET, joint
from te_match.exceptions import OptionError

pytestmark = pytest.mark.filterwarnings("ignore::te_match.exceptions.MatchWarning")


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(200, 3)), columns=["x", "y", "z"])
    return frame.assign(d=rng.random(200) < 0.3)


def n_models_built(**models):
    results = joint({label: model.fit("sandwich") for label, model in models.items()})
    return results.describe().count("MatchATET.from_formula(")


def test_models_that_differ_only_in_an_array_are_each_built(data):
    by_two = MatchATET.from_formula("y ~ d | x", data, exact=np.arange(200) % 2)
    by_three = MatchATET.from_formula("y ~ d | x", data, exact=np.arange(200) % 3)
    assert n_models_built(a=by_two, b=by_three) == 2


def test_models_of_different_frames_are_each_built(data):
    frames = {"all": data, "first": data[:100], "last": data[100:]}
    models = {label: MatchATET.from_formula("y ~ d | x", frame) for label, frame in frames.items()}
    assert n_models_built(**models) == 3


def test_one_design_is_built_once_for_two_outcomes(data):
    whole = MatchATET.from_formula("y ~ d | x", data)
    design = MatchATET.from_formula("~ d | x", data[:100], exact=np.arange(100) % 2)
    assert n_models_built(a=whole, y=design.with_outcome("y"), z=design.with_outcome("z")) == 2


@pytest.mark.parametrize("given", [None, [], [1.0], "ATET"])
def test_effects_are_not_built_from_anything_but_fits(given):
    with pytest.raises(OptionError, match="made by an analysis"):
        Effects(given)
