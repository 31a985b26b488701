"""Slopes that differ by stratum, slopes that cannot be estimated, and curves that a fit follows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from te_match import AssumptionWarning, MatchATET
from te_match.common.span import TermsLeftOut
from te_match.estimation.adjustment import WeakBiasRegression
from te_match.inference.diagnosis import (
    PredictedBias,
)
from te_match.results.internals import estimate_of
from te_match.simulation import HardDesign
from tests.helpers import MODELS, assert_same, ignores_doubts, numbers, words
from tests.notes import note_of, notes_of

FORMULA = "y ~ d | x0 + x1 + x2"


def stratified(n_levels, slope, seed=0, n=1500, noise=1.0):
    """No effect. The outcome is ``slope(g)`` times s, and odd levels select against s."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 3))).add_prefix("x")
    s = data.sum(axis=1)
    g = rng.integers(n_levels, size=n)
    treated = rng.random(n) < expit(0.6 * s * (-1) ** g - 1)
    y = slope(g) * s + noise * rng.standard_normal(n)
    return data.assign(y=y, d=1 * treated, g=g, h=rng.integers(8, size=n), w=1 + np.arange(n) % 3)


def opposite(g):
    return (-1) ** g


def flexibly(data, estimand="ATET", formula=FORMULA, **options):
    options = {"n_neighbors": 4, "bias_model": "flexible"} | options
    return MODELS[estimand].from_formula(formula, data, **options).fit("sandwich")


def gap_in_slopes(data):
    """How much the fitted rise from x = 0 to x = 1 differs between the first three strata."""
    probes = pd.DataFrame({"g": np.repeat([0, 1, 2], 2), "x0": [0.0, 1.0] * 3, "y": 0.0, "d": 1})
    probes = probes.assign(x1=probes["x0"], x2=probes["x0"])
    res = flexibly(pd.concat([probes, data[probes.columns]], ignore_index=True), exact="g")
    predictions = estimate_of(res).fits[False].predictions
    return np.ptp(predictions[1:6:2] - predictions[0:6:2])


@ignores_doubts
@pytest.mark.parametrize(
    ("n_levels", "slope", "options"),
    [
        (2, lambda g: 0.5 + g, {"exact": "g"}),
        (2, opposite, {"exact": "g", "estimand": "ATE"}),
        (2, opposite, {"exact": "g", "bias_adjust": "x0 + x1 + x2 + C(h)"}),
        (2, opposite, {"exact": "g", "bias_sample": "all"}),
        (2, opposite, {"exact": ["h", "g"]}),
        (12, lambda g: g / 6, {"exact": "g"}),
        (40, np.sin, {"exact": "g"}),
    ],
)
def test_without_noise_every_units_effect_is_recovered(n_levels, slope, options):
    res = flexibly(stratified(n_levels, slope, noise=0), **options)
    assert res.effects.abs().mean() < 0.01


@ignores_doubts
@pytest.mark.slow
def test_subgroups_and_the_whole_estimate_are_centred_on_the_truth():
    t_values = []
    for seed in range(25):
        res = flexibly(stratified(2, opposite, seed, n=800), exact="g")
        groups = res.subgroups("g")
        t_values.append([*res.tvalues, *(groups.params / groups.bse)])
    # Three standard errors of a mean of 25. With common slopes, these means are 1.5 or more.
    assert np.abs(np.mean(t_values, axis=0)).max() < 0.6


@ignores_doubts
def test_hundreds_of_strata_lose_most_of_the_bias_that_common_slopes_leave():
    data = stratified(300, opposite, n=6000, noise=0.1)
    common = flexibly(data, exact="g", bias_model="linear", bias_adjust=True)
    res = flexibly(data, exact="g")
    assert abs(res.params.item()) < common.params.item() / 20
    # The weights that the standard error rests on are those of the estimate.
    gaps = (res.weights * (2 * data["d"] - 1)).to_numpy()
    weights = gaps - estimate_of(res).fits[False].implied_weights(gaps)
    assert_allclose(weights @ data["y"] / len(res.effects), res.params, atol=1e-8)


@ignores_doubts
def test_the_bias_check_sees_slopes_that_differ():
    data = stratified(2, opposite)
    res = flexibly(data, exact="g", bias_model="linear", bias_adjust=True)
    assert notes_of(res, PredictedBias)


@ignores_doubts
@pytest.mark.parametrize("n_levels", [6, 100])
@pytest.mark.slow
def test_equal_slopes_are_seldom_split(n_levels):
    samples = (stratified(n_levels, np.ones_like, seed, n=600) for seed in range(30))
    assert sum(gap_in_slopes(data) > 1e-8 for data in samples) <= 4
    # Opposite slopes make the rises 3 and -3.
    assert gap_in_slopes(stratified(n_levels, opposite)) > 3


@ignores_doubts
@pytest.mark.parametrize(("n_levels", "exact"), [(4, ["g", "h"]), (100, "g")])
def test_order_names_of_levels_and_counts_change_nothing(n_levels, exact):
    data = stratified(n_levels, opposite)
    options = {"exact": exact}
    res = flexibly(data, **options)
    renamed = data.assign(g=(data["g"] * 37 % 101).astype(str)).sample(frac=1, random_state=0)
    assert_allclose(numbers(flexibly(renamed, **options)), numbers(res), atol=1e-6)
    repeated = data.loc[data.index.repeat(data["w"])]
    assert_same(flexibly(data, freq_weights="w", **options), flexibly(repeated, **options), 1e-6)


@ignores_doubts
@pytest.mark.parametrize("name", ["rare", "binary"])
@pytest.mark.parametrize(("no", "yes"), [(1, 2), (0, 100), (1, 0), (7.5, -3)])
def test_any_two_codes_give_the_same_estimate_rescaled(name, no, yes):
    design = HardDesign(name)
    data = design.sample(0)
    coded = data.assign(y=np.where(data["y"] == 1, yes, no))
    plain, recoded = (flexibly(frame, formula=design.formula) for frame in (data, coded))
    assert_allclose(recoded.effects, (yes - no) * plain.effects, atol=1e-7 * abs(yes - no))


def with_rare_dummy(n_flagged, slope):
    """Only treated units have the flag, so no regression among the controls can know its slope."""
    data = stratified(1, np.ones_like)
    flag = data.index.isin(data.index[data["d"] == 1][:n_flagged])
    data = data.assign(flag=flag, y=data["y"] + slope * flag)
    return MatchATET.from_formula(FORMULA, data, n_neighbors=4, bias_adjust="x0 + x1 + x2 + flag")


def test_a_missing_slope_that_changes_nothing_is_only_a_note():
    summary = with_rare_dummy(3, 0.0).fit("sandwich").summary()
    note = note_of(summary, TermsLeftOut)
    assert "flag" in note.finding
    assert note.finding in words(summary)


@pytest.mark.parametrize(("n_flagged", "slope"), [(3, 10.0), (20, 1.5), (100, 0.0)])
def test_a_missing_slope_that_can_matter_is_a_warning(n_flagged, slope):
    with pytest.warns(AssumptionWarning):
        res = with_rare_dummy(n_flagged, slope).fit("sandwich")
    assert note_of(res, WeakBiasRegression).left_out


@ignores_doubts
@pytest.mark.parametrize("mean", ["x0 - x2", "x0 + x1**2", "x1 + x0 * x2", "x0 + 4 * (x2 > 0.3)"])
def test_predictions_follow_a_line_a_curve_a_product_and_a_jump(mean):
    data = stratified(1, np.zeros_like)
    truth = data.eval(mean, engine="python")
    estimate = estimate_of(flexibly(data.assign(y=data["y"] + truth)))
    errors = estimate.level + estimate.fits[False].predictions - truth
    # A straight line misses each of the last three by 1 or more, in root mean square.
    assert np.sqrt(np.mean(errors[data["d"] == 1] ** 2)) < 0.3
