"""A long tail is warned of in the samples that miss."""

import numpy as np
import pytest
from scipy import stats

from te_match import MatchATC, MatchATE, MatchATET
from te_match.inference.tails import SkewedOutcome
from te_match.simulation import FermanDesign, monte_carlo
from tests.designs.failures import LongTail
from tests.designs.skewed_noise import RandomSkewedNoise
from tests.helpers import ignores_doubts
from tests.notes import notes_of, warns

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
    with warns(SkewedOutcome, is_too_high=side == "high"):
        model.from_formula(TAIL.formula, data, **PRESET).fit()


@ignores_doubts
@pytest.mark.parametrize(("n_pairs", "is_skewed"), [(50, True), (500, False)])
def test_the_same_tail_does_no_harm_in_a_larger_sample(n_pairs, is_skewed):
    """Exponential effects shift the t statistic by 1.45 * 2 / √n, which is 0.2 for 210 pairs."""
    effects = stats.expon.ppf((np.arange(n_pairs) + 0.5) / n_pairs)
    outcome = np.r_[effects, np.zeros(n_pairs)]
    treated = np.arange(2 * n_pairs) < n_pairs
    res = MatchATET(outcome, treated, np.tile(np.arange(n_pairs), 2)).fit("sandwich")
    assert bool(notes_of(res, SkewedOutcome)) is is_skewed


def test_both_remedies_end_the_warning_and_cover_their_own_estimand():
    data = TAIL.sample(np.random.default_rng(0))
    with warns(SkewedOutcome, arm=True, is_panel=False):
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
    with warns(SkewedOutcome):
        model.fit("sandwich")
    lower, upper = model.fit("sandwich", conditional=True).conf_int().iloc[0]
    assert lower < 10 * x[treated].mean() < upper


@ignores_doubts
@pytest.mark.parametrize("model", [MatchATET, MatchATC])
@pytest.mark.parametrize(("spread", "is_skewed"), [(4, True), (1, False)])
def test_a_tail_in_both_arms_cancels_in_pairs_only_at_a_like_scale(model, spread, is_skewed):
    noise = stats.lognorm.ppf((np.arange(50) + 0.5) / 50, 0.8)
    outcome = np.r_[spread * noise, np.random.default_rng(0).permutation(noise)]
    is_focal = np.arange(100) < 50
    treated = is_focal if model is MatchATET else ~is_focal
    res = model(outcome, treated, np.tile(np.arange(50), 2)).fit("sandwich")
    sides = [note.is_too_high for note in notes_of(res, SkewedOutcome)]
    assert sides == ([model is MatchATC] if is_skewed else [])


@pytest.mark.slow
def test_few_intervals_miss_in_silence_when_the_treated_have_more_of_both_arms_tail():
    family = RandomSkewedNoise()
    found = monte_carlo(family, MatchATET, "auto", 600, model_options=PRESET, rng=0).iloc[0]
    assert found["coverage"] < 0.9
    assert found["silent_miss_rate"] < 0.1
