"""Sharp jumps in the outcome, which the flexible regression finds without being told."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATET
from te_match.estimation.flexible import jumps, tuning
from te_match.estimation.flexible.basis import Jump
from te_match.estimation.flexible.residuals import RidgeResiduals
from te_match.inference.diagnosis import (
    PredictedBias,
)
from te_match.results.internals import estimate_of
from te_match.simulation import HardDesign
from tests.helpers import MODELS, assert_same, ignores_doubts, numbers
from tests.notes import notes_of

pytestmark = ignores_doubts

FORMULA = "y ~ d | age + income + a + b"
RULES = [
    "a > 0.5",
    "age >= 65 and income < 1.3",
    "age > 55 and a < 0.5 and b > -0.3",
]
SLANTED = "a + b + age / 15 > 5"


def eligible(rule, seed=0, n=1500, noise=1.0):
    """Those who meet the rule are treated more often and fare better, but the effect is 0."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 3)), columns=["a", "b", "income"])
    data = data.assign(age=rng.integers(40, 90, n), income=np.exp(data["income"]))
    meets = data.eval(rule)
    return data.assign(
        meets=meets,
        d=rng.random(n) < 0.2 + 0.4 * meets,
        y=4 * meets + data["b"] + noise * rng.standard_normal(n),
        g=np.arange(n) % 7,
        w=np.arange(n) % 3 + 1,
    )


def flexibly(data, estimand="ATET", formula=FORMULA, **options):
    options = {"n_neighbors": 4, "bias_model": "flexible"} | options
    return MODELS[estimand].from_formula(formula, data, **options).fit()


def knowing_the_rule(data, estimand="ATET"):
    return flexibly(data, estimand, bias_model="linear", bias_adjust="age + income + a + b + meets")


def n_jumps(res):
    basis = estimate_of(res).fits[False].smoother.series.features
    return sum(isinstance(group, Jump) for group in basis.groups)


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("rule", RULES)
def test_an_unknown_rule_is_adjusted_for_about_as_well_as_a_known_one(estimand, rule):
    data = eligible(rule)
    found = flexibly(data, estimand)
    told = knowing_the_rule(data, estimand)
    assert_allclose(numbers(found), numbers(told), atol=told.bse.item())
    # Unit by unit too: a blurred edge would misplace every unit near it.
    assert ((found.effects - told.effects).abs() > 1).mean() < 0.04


@pytest.mark.slow
def test_a_slanted_rule_leaves_a_fraction_of_the_smooth_fits_bias(monkeypatch):
    # Its edge has several slopes to estimate, so some units always fall on the wrong side.
    samples = [eligible(SLANTED, seed) for seed in range(10)]

    def bias():
        return np.mean([flexibly(data).params - knowing_the_rule(data).params for data in samples])

    left = bias()
    monkeypatch.setattr(jumps, "MOST_JUMPS", 0)
    assert abs(left) < bias() / 3


@pytest.mark.parametrize("options", [{}, {"exact": "g"}, {"estimand": "ATE"}])
@pytest.mark.parametrize("rule", [RULES[1], SLANTED])
@pytest.mark.slow
def test_order_units_signs_and_counts_change_nothing(rule, options):
    data = eligible(rule, n=800)
    res = flexibly(data, **options)
    assert n_jumps(res)
    assert_same(res, flexibly(data.sample(frac=1, random_state=0), **options), 1e-6)
    rescaled = data.assign(age=2020 - data["age"], a=data["a"] * 1e-9, y=5 * data["y"] - 40)
    assert_allclose(numbers(flexibly(rescaled, **options)), 5 * numbers(res), rtol=1e-6)
    repeated = data.loc[data.index.repeat(data["w"])]
    assert_same(flexibly(data, freq_weights="w", **options), flexibly(repeated, **options), 1e-6)


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("rule", ["a > 0.5", SLANTED])
def test_row_order_does_not_choose_among_rules_that_fit_equally_well(estimand, rule):
    # With few units and little noise, many edges part them alike.
    for seed in range(4):
        data = eligible(rule, seed, n=200, noise=0.1)
        shuffled = data.sample(frac=1, random_state=0)
        assert_same(flexibly(data, estimand), flexibly(shuffled, estimand), 1e-5)


def test_an_outcome_without_noise_is_adjusted_exactly():
    data = eligible("age >= 65", noise=0)
    assert flexibly(data).effects.abs().max() < 1e-3


def test_a_large_sample_is_searched_on_a_share_that_ignores_row_order(monkeypatch):
    data = eligible(RULES[1], n=4000)
    monkeypatch.setattr(tuning, "SEARCHED_UNITS", 800)
    res = flexibly(data)
    assert n_jumps(res)
    assert_same(res, flexibly(data.sample(frac=1, random_state=0)), 1e-6)


@pytest.mark.parametrize("name", ["kang-schafer", "skewed", "binary", "kang-schafer-warped"])
@pytest.mark.slow
def test_smooth_outcomes_seldom_get_jumps(name):
    design = HardDesign(name)
    fits = (flexibly(design.sample(seed), formula=design.formula) for seed in range(20))
    assert sum(n_jumps(res) > 0 for res in fits) <= 2


@pytest.mark.parametrize("options", [{}, {"metric": "propensity"}])
def test_other_models_warn_of_the_bias_that_a_jump_leaves(options):
    design = HardDesign("threshold")
    n_warned = 0
    for seed in range(20):
        res = MatchATET.from_formula(design.formula, design.sample(seed), **options).fit()
        n_warned += bool(notes_of(res, PredictedBias))
    assert n_warned >= 18


def test_a_splits_gain_is_that_of_refitting_with_its_dummy():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 2))
    y = rng.normal(size=80)
    weights = rng.uniform(1, 2, 80)
    ones = np.ones(80)
    everyone = np.arange(80)
    left = RidgeResiduals.of(x, np.zeros(2), y, weights, ones)

    def squares(*columns):
        z = np.column_stack([ones, x, *columns]) * np.sqrt(weights)[:, None]
        return np.linalg.lstsq(z, y * np.sqrt(weights), rcond=None)[1].item()

    rows = rng.permutation(80)[:50]
    gains = left.split_gains(rows, np.array([8, 9, 30, 40]))
    for end, pair in zip((9, 30), gains.T[1:3], strict=True):
        dummies = [np.isin(everyone, part) for part in np.split(rows, [end + 1])]
        falls = np.array([squares() - squares(dummy) for dummy in dummies])
        assert_allclose(pair, falls / (squares() / weights.sum()))
        assert_allclose(
            left.adding(1.0 * dummies[0])[0].variance * weights.sum(), squares(dummies[0])
        )
    # Nine units on a side are too few.
    assert not gains[:, [0, 3]].any()
