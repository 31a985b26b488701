"""A long tail is warned of in the samples that miss."""

import numpy as np
import pytest
from scipy import stats

from docs.replication.failures import LongTail
from te_match import AssumptionWarning, MatchATC, MatchATE, MatchATET
from te_match.simulation import FermanDesign, monte_carlo
from tests.helpers import ignores_doubts

PRESET = {"preset": "recommended"}
TAIL = LongTail(n_treated=40, z_is_seen=False)


@pytest.mark.parametrize(("sign", "side"), [(1, "low"), (-1, "high")])
@pytest.mark.parametrize("model", [MatchATET, MatchATE, MatchATC])
@ignores_doubts
def test_the_warning_names_the_side_on_which_the_interval_misses(model, sign, side):
    data = TAIL.sample(np.random.default_rng(0))
    data["y"] *= sign
    if model is MatchATC:
        data = data.assign(d=~data["d"], y=-data["y"])
    with pytest.warns(AssumptionWarning, match=f"long tail, so the interval lies too {side}"):
        model.from_formula(TAIL.formula, data, **PRESET).fit()


@ignores_doubts
@pytest.mark.parametrize(("n_pairs", "warns"), [(50, True), (500, False)])
def test_the_same_tail_does_no_harm_in_a_larger_sample(n_pairs, warns):
    """Exponential effects shift the t statistic by 1.45 * 2 / √n, which is 0.2 for 210 pairs."""
    effects = stats.expon.ppf((np.arange(n_pairs) + 0.5) / n_pairs)
    outcome = np.r_[effects, np.zeros(n_pairs)]
    treated = np.arange(2 * n_pairs) < n_pairs
    res = MatchATET(outcome, treated, np.tile(np.arange(n_pairs), 2)).fit("sandwich")
    assert any("long tail" in note for note in res.inference.notes) is warns


def test_both_remedies_end_the_warning_and_cover_their_own_estimand():
    data = TAIL.sample(np.random.default_rng(0))
    with pytest.warns(AssumptionWarning, match=r"Cap the outcome.*quantiles\(\)"):
        res = MatchATET.from_formula(TAIL.formula, data, **PRESET).fit()
    lower, upper = res.quantiles([0.5]).conf_int().iloc[0]
    assert lower < TAIL.difference_in(np.median) < upper
    capped = res.model.with_outcome(data["y"].clip(upper=5)).fit()
    lower, upper = capped.conf_int().iloc[0]
    assert lower < LongTail(40, False, cap=5).true_effect("ATET") < upper


@pytest.mark.slow
def test_few_intervals_miss_in_silence():
    found = monte_carlo(TAIL, MatchATET, "auto", 300, model_options=PRESET, rng=0).iloc[0]
    assert found["coverage"] < 0.88
    assert found["silent_miss_rate"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("n_treated", [5, 15, 40])
def test_normal_noise_is_not_taken_for_a_tail(n_treated):
    design = FermanDesign(n_treated, 300)
    found = monte_carlo(design, MatchATET, "sandwich", 200, model_options=PRESET, rng=0).iloc[0]
    assert found["warning_rate"] <= 0.05


def test_a_lone_outlier_is_not_a_tail():
    effects = np.r_[stats.norm.ppf((np.arange(30) + 0.5) / 30), 12]
    treated = np.arange(62) < 31
    res = MatchATET(np.r_[effects, np.zeros(31)], treated, np.tile(np.arange(31), 2))
    lower, upper = res.fit("sandwich").conf_int().iloc[0]
    assert lower < 0 < upper


def test_a_tail_that_a_covariate_explains_is_no_error_in_the_samples_own_effect():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=400)
    treated = np.arange(400) < 60
    model = MatchATET(10 * treated * x + rng.standard_normal(400), treated, x, **PRESET)
    with pytest.warns(AssumptionWarning, match="long tail"):
        model.fit("sandwich")
    lower, upper = model.fit("sandwich", conditional=True).conf_int().iloc[0]
    assert lower < 10 * x[treated].mean() < upper
