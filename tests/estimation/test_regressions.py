"""The flexible regression, and a regressor of the user's own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

from te_match import MatchATET, OptionError
from te_match.common.span import standardise
from te_match.estimation import series
from te_match.estimation.flexible import fit as flexible
from te_match.estimation.flexible.basis import build_basis
from te_match.inference.diagnosis import (
    PredictedBias,
)
from te_match.results.internals import estimate_of
from te_match.simulation import HardDesign
from tests.helpers import MODELS, assert_same, fit, ignores_doubts, numbers, simulated
from tests.notes import notes_of

pytestmark = ignores_doubts

CURVED = HardDesign("curved")
DATA = CURVED.sample(0).assign(g=np.arange(1000) % 7, w=np.arange(1000) % 3 + 1)


def flexibly(data, estimand="ATET", **options):
    options = {"n_neighbors": 4, "bias_model": "flexible"} | options
    return MODELS[estimand].from_formula(CURVED.formula, data, **options).fit()


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize(
    "shape",
    [
        "x1**2 + x1 * x3",
        "exp(x1 / 2 + x2 / 2)",
        "abs(x1) + sin(2 * x2) + 9 * g",
        "x1 * x2 * x3",
        "abs(x1 * x2)",
    ],
)
def test_curves_leave_a_fraction_of_the_linear_bias(estimand, shape):
    data = DATA.assign(y=DATA.eval(shape) + 2 * DATA["d"])
    exact = "g" if "g" in shape else None
    linear = flexibly(data, estimand, bias_model="linear", bias_adjust=True, exact=exact)
    left = flexibly(data, estimand, exact=exact).effects - 2
    assert left.abs().mean() < (linear.effects - 2).abs().mean() / 4


def test_a_far_off_code_does_not_hide_the_curve_in_the_real_values():
    is_coded = DATA.index % 40 == 0
    data = DATA.assign(x1=DATA["x1"].mask(is_coded, -9999), y=DATA["x1"] ** 2 * ~is_coded)
    linear = flexibly(data, bias_model="linear", bias_adjust=True)
    assert flexibly(data).effects.abs().mean() < linear.effects.abs().mean() / 4


@pytest.mark.parametrize("in_detail", [True, False])
def test_only_the_detailed_basis_finds_a_curved_chance_of_treatment(in_detail):
    # Treatment follows the distance from the centre, which no term or linear index can see.
    data = HardDesign("radial", 4000).sample(0)
    x = data.filter(like="x").to_numpy()
    y = data["y"].to_numpy()
    d = data["d"].to_numpy()
    basis = build_basis(standardise(x).span, x, y, np.ones(4000), 1 - d, d, in_detail=in_detail)
    correlations = np.corrcoef(np.linalg.norm(x, axis=1), basis(x)[:, 1:].T)[0, 1:]
    assert (correlations.max() > 0.9) == in_detail


@pytest.mark.parametrize("estimand", MODELS)
def test_a_linear_outcome_is_adjusted_exactly(estimand):
    data = DATA.assign(y=DATA.eval("1e6 + 3 * x1 - x4 + 2 * d"))
    assert_allclose(flexibly(data, estimand).effects, 2, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"exact": "g"}, {"estimand": "ATE", "metric": "propensity"}]
)
def test_order_units_signs_and_counts_change_nothing(options):
    res = flexibly(DATA, **options)
    assert res.inference.name == "sandwich"
    assert_same(res, flexibly(DATA.sample(frac=1, random_state=0), **options), 1e-6)
    rescaled = DATA.assign(x1=2000 - 7 * DATA["x1"], x2=DATA["x2"] * 1e-9, y=5 * DATA["y"] - 40)
    assert_allclose(numbers(flexibly(rescaled, **options)), 5 * numbers(res), rtol=1e-6)
    repeated = DATA.loc[DATA.index.repeat(DATA["w"])]
    assert_same(flexibly(DATA, freq_weights="w", **options), flexibly(repeated, **options), 1e-6)


@pytest.mark.parametrize("exact", [None, "g"])
def test_blocks_of_rows_give_the_same_as_all_at_once(monkeypatch, exact):
    data = (
        HardDesign("curved", 5000).sample(0).assign(g=np.arange(5000) % 7, c=np.arange(5000) // 90)
    )
    whole = flexibly(data, exact=exact).model.fit(cluster="c")
    monkeypatch.setattr(series, "_VALUES_KEPT", 0)
    monkeypatch.setattr(series, "_VALUES_AT_ONCE", 0)
    assert_same(whole, flexibly(data, exact=exact).model.fit(cluster="c"), 1e-7)


def test_a_large_sample_is_tuned_on_a_share_that_ignores_row_order(monkeypatch):
    data = HardDesign("curved", 5000).sample(0)
    whole = flexibly(data)
    monkeypatch.setattr(flexible, "TUNING_UNITS", 1000)
    part = flexibly(data)
    assert 0 < abs(part.params - whole.params).item() < whole.bse.item() / 3
    assert_same(part, flexibly(data.sample(frac=1, random_state=0)), 1e-6)


@pytest.mark.parametrize("further", ["", " + C(g)"])
def test_a_term_may_be_constant_in_the_share_that_is_tuned_on(monkeypatch, further):
    data = HardDesign("curved", 5000).sample(0).assign(g=np.arange(5000) % 7)
    monkeypatch.setattr(flexible, "TUNING_UNITS", 1000)
    res = flexibly(data)
    for row in res.matches["match"].unique()[:4]:
        terms = f"x1 + x2 + x3 + x4 + lone{further}"
        with_lone = flexibly(data.assign(lone=data.index == row), bias_adjust=terms)
        assert_allclose(numbers(with_lone), numbers(res), atol=res.bse.item() / 3)


@pytest.mark.parametrize("shape", ["x1**2", "x1 * x2"])
@pytest.mark.parametrize("others", ["C(state)", " + ".join(f"z{n}" for n in range(35))])
def test_terms_without_a_linear_effect_are_found_among_many_with_one(shape, others):
    rng = np.random.default_rng(0)
    z = pd.DataFrame(rng.standard_normal((3000, 35))).add_prefix("z")
    data = HardDesign("curved", 3000).sample(rng).join(z).assign(state=np.arange(3000) % 50)
    confounder = data.eval(shape)
    linear = data["state"] % 7 * 2 if "state" in others else z.sum(axis=1)
    data["d"] = rng.logistic(size=3000) < confounder / 2 - 1
    data["y"] = linear + confounder + rng.standard_normal(3000)
    design = MatchATET.from_formula(f"~ d | {others} + x1 + x2", data, n_neighbors=4)
    assert abs(design.with_outcome("y", bias_model="flexible").fit().tvalues.item()) < 3
    # The linear regression leaves the bias, and the check finds it.
    res = design.with_outcome("y", bias_adjust=True).fit("sandwich")
    assert res.tvalues.item() > 4
    assert notes_of(res, PredictedBias)


@pytest.mark.parametrize("exact", [None, "g"])
def test_the_implied_weights_give_back_the_adjustment(exact):
    res = flexibly(DATA, exact=exact)
    found = estimate_of(res).fits[False]
    gaps = (res.weights * (2 * DATA["d"] - 1)).to_numpy()
    weights = gaps - found.implied_weights(gaps)
    assert_allclose(weights @ DATA["y"] / DATA["d"].sum(), res.params)
    assert_allclose(weights @ DATA[["x1", "x2", "x3", "x4"]], 0, atol=1e-5)


def test_results_pickle_and_rematch():
    res = pickle.loads(pickle.dumps(flexibly(DATA)))
    assert_allclose(
        res.model.fit("m-out-of-n", gamma=0.8, n_resamples=60, rng=0).bse, res.bse, rtol=0.4
    )


def test_a_regressor_is_cross_fitted_and_left_alone():
    # One neighbour reproduces its training outcomes, so without folds every residual would be 0.
    regressor = KNeighborsRegressor(1)
    res = flexibly(DATA, bias_model=regressor)
    controls = (DATA["d"] == 0).to_numpy()
    assert np.abs(estimate_of(res).residuals[False][controls]).min() > 0
    assert not hasattr(regressor, "n_samples_fit_")
    assert res.inference.name == "sandwich"
    assert_same(res, flexibly(DATA.sample(frac=1, random_state=0), bias_model=regressor))
    assert not res.params.equals(flexibly(DATA, bias_model=regressor, rng=1).params)


@pytest.mark.parametrize("estimand", MODELS)
def test_a_linear_regressor_is_close_to_the_whole_arms_regression(estimand):
    data = simulated(2000).assign(y=lambda f: f["y"] + 100 + 9 * f["a"])
    theirs = fit(data, inference="sandwich", estimand=estimand, bias_model=LinearRegression())
    ours = fit(data, inference="sandwich", estimand=estimand, bias_adjust=True, bias_sample="all")
    assert_allclose(numbers(theirs), numbers(ours), atol=0.1 * ours.bse.item())


def test_a_classifier_gives_probabilities():
    res = flexibly(DATA.assign(y=DATA["y"] > 0), bias_model=LogisticRegression())
    assert len(np.unique(estimate_of(res).fits[False].predictions)) > 900


def test_bad_regressors_are_refused():
    class Broken:
        def fit(self, x, y):
            return self

        def predict(self, x):
            return np.full(len(x), np.nan)

    for given, message in (
        (LinearRegression, "an instance"),
        ("spline", "'flexible'"),
        (Broken(), "finite"),
    ):
        with pytest.raises(OptionError, match=message):
            MatchATET.from_formula(CURVED.formula, DATA, bias_model=given)
