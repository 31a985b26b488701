"""What a difference in differences must not depend on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

from tests.analyses.panel.plain_loop import build, random_panel
from tests.helpers import ignores_doubts

pytestmark = ignores_doubts

DATA = random_panel(5, n_units=90, holes=0.02, switch_off=0.2).eval("region = unit % 2")
ANALYSES = [
    {"n_neighbors": 4},
    {"bias_adjust": True},
    {"n_neighbors": 4, "bias_adjust": True, "exact": "region", "history": 2},
    {"n_neighbors": 4, "bias_adjust": "x + time", "bias_sample": "all"},
    {"n_neighbors": 4, "bias_model": "flexible"},
    {"preset": "recommended"},
    {"n_neighbors": 4, "bias_model": KNeighborsRegressor()},
    {"metric": "propensity", "bias_adjust": True},
    {"metric": "prognostic"},
    {"preset": "recommended", "balanced": False},
    {"metric": "prognostic", "bias_adjust": True, "balanced": False, "anticipation": 2},
]


def estimates_and_errors(data, options):
    effects = build(data, "y ~ d | x + z", **options).fit()
    average = effects.average()
    return np.r_[effects.params, effects.cov_params().values.flat, average.params, average.bse]


@pytest.mark.parametrize("options", ANALYSES, ids=str)
def test_shocks_to_periods_and_constants_for_units_change_nothing(options):
    rng = np.random.default_rng(0)
    shocks = 100 * rng.normal(size=10)[DATA["time"]] + 100 * rng.normal(size=90)[DATA["unit"]]
    shocked = estimates_and_errors(DATA.assign(y=DATA["y"] + shocks), options)
    assert_allclose(shocked, estimates_and_errors(DATA, options), rtol=1e-7)


@pytest.mark.parametrize("model", ["linear", "flexible", LinearRegression()], ids=str)
def test_a_regression_finds_the_slope_although_the_covariate_drifts(model):
    """The change at lead 0 is exactly a shock, plus twice the covariate, plus an effect of 1."""
    data = random_panel(6, n_units=90).sort_values(["unit", "time"]).eval("x = x + time")
    changes = 2 * data.groupby("unit")["x"].shift(fill_value=0) + 30 * np.cos(data["time"])
    data["y"] = changes.groupby(data["unit"]).cumsum() + data["d"]
    effects = build(data, leads=[0], n_neighbors=4, bias_adjust=True, bias_model=model).fit()
    assert effects.params[0] == pytest.approx(1)
