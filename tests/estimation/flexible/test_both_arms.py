"""The flexible regression that learns from both arms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from te_match import MatchATET, OptionError
from te_match.results.internals import estimate_of
from te_match.simulation import FermanDesign, HardDesign
from tests.helpers import MODELS, assert_same, ignores_doubts, numbers

pytestmark = ignores_doubts

CURVED = HardDesign("curved", 600)
DATA = CURVED.sample(0).assign(g=np.arange(600) % 3, w=np.arange(600) % 4 + 1)


def both(data, estimand="ATET", formula=CURVED.formula, **options):
    options = {"n_neighbors": 4, "bias_model": "flexible", "bias_sample": "both"} | options
    return MODELS[estimand].from_formula(formula, data, **options).fit("sandwich")


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("exact", [None, "g"])
def test_linear_outcomes_with_linear_effects_are_adjusted_exactly(estimand, exact):
    effects = DATA.eval("2 + x1 - 3 * x2")
    data = DATA.assign(y=DATA.eval("1e4 + 3 * x1 - x4") + effects * DATA["d"])
    found = both(data, estimand, exact=exact).effects
    assert_allclose(found, effects[found.index], atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"exact": "g"}, {"estimand": "ATE"}])
@pytest.mark.slow
def test_order_units_counts_and_a_constant_effect_change_nothing(options):
    res = both(DATA, **options)
    assert_same(res, both(DATA.sample(frac=1, random_state=0), **options), 1e-6)
    rescaled = DATA.assign(x1=2000 - 7 * DATA["x1"], y=5 * DATA["y"] - 40)
    assert_allclose(numbers(both(rescaled, **options)), 5 * numbers(res), rtol=1e-5)
    shifted = both(DATA.assign(y=DATA["y"] + 30 * DATA["d"]), **options)
    assert_allclose([shifted.params - 30, shifted.bse], [res.params, res.bse], atol=1e-6)
    repeated = DATA.loc[DATA.index.repeat(DATA["w"])]
    assert_same(both(DATA, freq_weights="w", **options), both(repeated, **options), 1e-6)


def test_the_atc_is_the_atet_of_the_opposite_treatment():
    res = both(DATA, "ATC")
    mirrored = both(DATA.assign(d=1 - DATA["d"]))
    assert_allclose([res.params.item(), res.bse.item()], np.r_[-mirrored.params, mirrored.bse])


@pytest.mark.parametrize(("no", "yes"), [(1, 2), (100, 0)])
def test_any_two_codes_give_the_same_estimate_rescaled(no, yes):
    is_high = DATA["y"] > 2
    plain, coded = (both(DATA.assign(y=y)) for y in (is_high, np.where(is_high, yes, no)))
    assert_allclose(coded.effects, (yes - no) * plain.effects, atol=1e-6 * abs(yes - no))


@pytest.mark.slow
def test_the_treated_show_a_zone_in_which_controls_are_thin():
    errors = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = HardDesign("radial", 800).sample(rng)
        zone = np.hypot(data["x1"], data["x2"]) < 1
        data["d"] = rng.random(800) < np.where(zone, 0.7, 0.2)
        data["y"] = 3 * zone + rng.standard_normal(800) / 2
        errors.append([both(data, bias_sample=name).params.item() for name in ("matched", "both")])
    alone, together = np.mean(errors, axis=0)
    assert abs(together) < 0.75 * alone


def test_the_standard_error_allows_for_the_two_arm_fits_correction():
    res = both(DATA)
    fit = estimate_of(res).fits[False]
    gaps = (res.weights * (2 * DATA["d"] - 1)).to_numpy() / DATA["d"].sum()
    uncorrected = gaps @ (DATA["y"] - fit.one_arm.fitted(DATA["y"].to_numpy()))
    assert res.inference.allowance > abs(res.params.item() - uncorrected) > 1e-6


def test_the_prior_variance_is_the_mean_squared_bias_over_coefficients_drawn_from_the_prior():
    res = both(DATA)
    fit = estimate_of(res).fits[False].one_arm
    gaps = (res.weights * (2 * DATA["d"] - 1)).to_numpy()
    live = np.flatnonzero(np.diag(fit.smoother.inverse))
    pairs = np.ix_(live, live)
    penalties = np.diag(np.linalg.inv(fit.smoother.inverse[pairs]) - fit.gram[pairs])
    columns = fit.basis(fit.smoother.series.terms)[:, live]
    # Independent coefficients add their squared biases. The linear terms have no penalty or bias.
    biases = np.array([gaps @ (column - fit.fitted(column)) for column in columns.T])
    curved = live >= fit.basis.n_linear
    expected = np.sum(biases[curved] ** 2 / penalties[curved])
    assert_allclose(fit.prior_variance(gaps, np.ones(len(DATA))), expected, rtol=1e-4)


def test_five_treated_units_get_an_interval_much_like_the_first_fits():
    design = FermanDesign(5, 500, True)
    found = [
        [
            numbers(both(data, formula=design.formula, bias_sample=s))[:2]
            for s in ("matched", "both")
        ]
        for data in map(design.sample, range(20))
    ]
    alone, together = np.sqrt(np.mean(np.square(found), axis=0))
    assert_allclose(together, alone, rtol=0.15)


def test_it_is_named_carried_over_and_pickled():
    res = pickle.loads(pickle.dumps(both(DATA, sampling_weights="w")))
    assert "both arms" in str(res.summary())
    assert_same(res.model.with_outcome("y").fit("sandwich"), res)
    alone = both(DATA, sampling_weights="w", bias_sample="matched")
    assert_same(res.model.with_outcome("y", bias_sample="matched").fit("sandwich"), alone)


@pytest.mark.parametrize("options", [{}, {"bias_adjust": True}, {"bias_model": LinearRegression()}])
def test_other_regressions_are_refused(options):
    with pytest.raises(OptionError, match="needs bias_model='flexible'"):
        MatchATET.from_formula(CURVED.formula, DATA, bias_sample="both", **options)


def test_with_clusters_the_noise_of_each_stratums_level_counts_once():
    """One treated unit and four controls in each of 400 strata make 400 independent effects."""
    rows = np.arange(2000)
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2, 2000))
    data = pd.DataFrame({"d": rows % 5 == 0, "g": rows // 5, "x": x, "y": y, "id": rows})
    res = both(data, formula="y ~ d | x", exact="g", cluster="id")
    assert_allclose(res.bse.item() ** 2, res.effects.var() / 400, rtol=0.03)
