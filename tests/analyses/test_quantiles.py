import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.stats import norm

from te_match import Effects, MatchATET, NotApplicableError, OptionError
from te_match.analyses.quantiles import FewBeyondQuantile
from tests.analyses.survival.plain import patients
from tests.helpers import MODELS, ignores_doubts, words
from tests.notes import note_of, warns

FORMULA = "y ~ d | a + b"
PROBABILITIES = [0.25, 0.5, 0.75]


def fit(data, **options):
    return MatchATET.from_formula(FORMULA, data, **{"preset": "recommended"} | options).fit()


@ignores_doubts
@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("options", [{}, {"freq_weights": "k", "sampling_weights": "w"}])
def test_each_arm_has_its_weighted_quantiles(estimand, options):
    data = patients(400)
    res = MODELS[estimand].from_formula(FORMULA, data, n_neighbors=2, **options).fit()
    effects = res.quantiles(PROBABILITIES)
    assert isinstance(effects, Effects)
    for name, arm in (("treated", 1), ("control", 0)):
        rows = data.assign(weight=res.weights).query(f"d == {arm}").sort_values("y")
        shares = (rows["weight"].cumsum() / rows["weight"].sum()).round(10)
        assert_allclose(effects.arms[name], [rows["y"][shares >= p].iloc[0] for p in PROBABILITIES])
    assert_allclose(effects.params, effects.arms["treated"] - effects.arms["control"])


@ignores_doubts
def test_the_covariance_is_that_of_normal_quantiles():
    """For n independent pairs it is 2 (min(p, q) - p q) / (n f(p) f(q))."""
    data = patients(30_000).assign(y=np.random.default_rng(1).standard_normal(30_000))
    res = MatchATET.from_formula("y ~ d | a", data, replace=False, assignment="greedy").fit()
    p = np.array(PROBABILITIES)
    density = norm.pdf(norm.ppf(p))
    expected = 2 * (np.minimum.outer(p, p) - np.outer(p, p)) / np.outer(density, density)
    assert_allclose(res.quantiles(p).cov_params(), expected / data["d"].sum(), rtol=0.15)


@ignores_doubts
def test_adjustment_removes_the_bias_of_a_covariate_that_was_not_matched_on():
    data = patients(8000)
    model = MatchATET.from_formula("~ d | b", data, n_neighbors=2)
    plain = model.with_outcome("y").fit("sandwich").quantiles(PROBABILITIES)
    adjusted = model.with_outcome("y", bias_adjust="a + b").fit("sandwich").quantiles(PROBABILITIES)
    assert ((plain.params - 1) / plain.bse > 3).all()
    assert ((adjusted.params - 1).abs() / adjusted.bse < 3).all()


def test_they_follow_the_fit_and_the_unit_of_the_outcome():
    data = patients(500).assign(clinic=np.arange(500) % 25)
    effects = fit(data, cluster="clinic").quantiles(PROBABILITIES)
    scaled = fit(data.assign(y=1000 * data["y"] + 7), cluster="clinic").quantiles(PROBABILITIES)
    assert_allclose(scaled.conf_int(), 1000 * effects.conf_int(), rtol=1e-6)
    assert "clustered" in words(effects.summary())
    gap = effects.params[0.75] - effects.params[0.25]
    assert effects.t_test("quantile[0.75] - quantile[0.25]").effect == pytest.approx(gap)


def test_the_plot_draws_the_simultaneous_band_against_the_probabilities():
    effects = fit(patients(500)).quantiles([0.75, 0.25, 0.5])
    ax, band = effects.plot(), effects.conf_int(simultaneous=True)
    assert_allclose(ax.lines[-1].get_xydata(), effects.params.sort_index().reset_index())
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(heights), np.sort(band.to_numpy().ravel()))
    assert (band[0] < effects.conf_int()[0]).all()
    pyplot.close("all")


def test_a_mass_point_is_refused_and_does_not_disturb_the_quantiles_beyond_it():
    data = patients(1000)
    floored = fit(data.assign(y=np.maximum(data["y"], 0)))
    with pytest.raises(NotApplicableError, match="quantile is at or near a mass point: y is"):
        floored.quantiles(PROBABILITIES)
    assert_allclose(floored.quantiles(0.8).conf_int(), fit(data).quantiles(0.8).conf_int())
    with pytest.raises(NotApplicableError, match="mass point"):
        fit(data.assign(y=data["y"] > 0)).quantiles(0.5)


def test_bad_requests_are_refused_and_far_tails_are_warned_of():
    res = fit(patients(400))
    for given in (0, 1, 50, np.nan, "0.5", [], [0.5, 0.5], [[0.2, 0.5]], None):
        with pytest.raises(OptionError, match="probabilit"):
            res.quantiles(given)
    with pytest.raises(NotApplicableError, match=r"does not extend to quantiles"):
        res.model.fit("weighted", rng=0).quantiles(0.5)
    with warns(FewBeyondQuantile, arm=True):
        far = res.quantiles(0.97)
    beneath = words(" ".join(text.get_text() for text in far.plot().texts))
    assert note_of(far, FewBeyondQuantile).finding in beneath
    pyplot.close("all")
