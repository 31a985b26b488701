"""The bootstraps that keep the matches fixed and reweight units."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from te_match import (
    DataError,
    MatchATE,
    MatchATET,
    NotApplicableError,
)
from te_match.inference import Wild
from te_match.inference.bootstrap.multiplier_notes import (
    FewClusterMultipliers,
    PoorRegressionWidensDraws,
    SmallStrataCrossClusters,
)
from te_match.inference.bootstrap.shared_draws import wild_sums
from te_match.inference.bootstrap.wild_effects import IgnoresSharedMatches
from te_match.inference.cautions import FewComponentsToResample
from te_match.simulation import monte_carlo
from tests import brute_force
from tests.helpers import FORMULA, MODELS, ignores_doubts, simulated
from tests.notes import notes_of, warns

DRAWS = 40_000
# Four standard errors of a standard deviation from that many draws.
RTOL = 4 / np.sqrt(2 * DRAWS)


def otsu_rai_terms(data, estimand, bias_adjust=False, exact=None):
    strata = data[exact] if exact else None
    plain = brute_force.match(
        data["y"], data["d"], data[["a", "b"]], estimand, 2, bias_adjust=bias_adjust, exact=strata
    )
    y = plain.y
    d = plain.d
    k = plain.usage
    regression = "y ~ a + b + C(g)" if exact else "y ~ a + b"
    m0, m1 = (
        y - plain.residuals[arm]
        if bias_adjust
        else smf.ols(regression, data[d == arm]).fit().predict(data)
        for arm in (0, 1)
    )
    terms = {
        "ATET": (d - (1 - d) * k) * (y - m0),
        "ATC": (d * k - (1 - d)) * (y - m1),
        "ATE": m1 - m0 + (2 * d - 1) * (1 + k) * (y - np.where(d, m1, m0)),
    }[estimand]
    n_focal = plain.focal.sum()
    return np.asarray(terms - plain.focal * terms.sum() / n_focal) / n_focal


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("choices", [{}, {"bias_adjust": True}, {"exact": "g"}])
@pytest.mark.parametrize("name", ["wild", "weighted", "bayesian"])
def test_draws_have_the_closed_form_variance(estimand, choices, name):
    data = simulated(180, ties=True)
    expected = np.linalg.norm(otsu_rai_terms(data, estimand, **choices))
    model = MODELS[estimand].from_formula(FORMULA, data, n_neighbors=2, **choices)
    res = model.fit(name, n_resamples=DRAWS, rng=0)
    assert_allclose(res.bse, expected * np.sqrt(180 / 181 if name == "bayesian" else 1), rtol=RTOL)
    quantiles = np.quantile(res.inference.draws, [0.975, 0.025])
    assert_allclose(res.conf_int().iloc[0], res.params.iloc[0] - quantiles, atol=0.01 * expected)


@pytest.mark.parametrize(("multiplier", "skew"), [("mammen", 1), ("rademacher", 0), ("normal", 0)])
def test_multipliers_have_the_right_moments(multiplier, skew):
    draws = wild_sums(np.ones(1), multiplier, np.random.default_rng(0), 400_000)
    assert_allclose([draws.mean(), draws.var(), stats.skew(draws)], [0, 1, skew], atol=0.016)


def test_webbs_six_points_are_equally_likely():
    draws = wild_sums(np.ones(1), "webb", np.random.default_rng(0), 60_000)
    points, counts = np.unique(draws, return_counts=True)
    assert_allclose(points * np.abs(points), [-1.5, -1, -0.5, 0.5, 1, 1.5])
    assert stats.chisquare(counts).pvalue > 0.001


@ignores_doubts
def test_webbs_points_give_few_clusters_many_draws_with_the_same_variance():
    data = simulated(180, ties=True).assign(school=np.arange(180) % 5)
    expected = np.linalg.norm(pd.Series(otsu_rai_terms(data, "ATET")).groupby(data["school"]).sum())
    model = MatchATET.from_formula(FORMULA, data, n_neighbors=2, cluster="school")
    webb = model.fit("wild", multiplier="webb", n_resamples=DRAWS, rng=0)
    signs = model.fit("wild", multiplier="rademacher", n_resamples=DRAWS, rng=0)
    assert_allclose(webb.bse, expected, rtol=RTOL)
    assert len(np.unique(signs.inference.draws.round(12))) <= 2**5
    assert len(np.unique(webb.inference.draws.round(12))) > 6**5 / 2


@ignores_doubts
def test_clusters_share_a_multiplier():
    data = simulated(180, ties=True).assign(school=[f"s{i % 12}" for i in range(180)])
    expected = np.linalg.norm(pd.Series(otsu_rai_terms(data, "ATET")).groupby(data["school"]).sum())
    # A dropped row must not shift the clusters.
    data = pd.concat([data.head(1).assign(y=np.nan), data], ignore_index=True)
    model = MatchATET.from_formula(FORMULA, data, n_neighbors=2)
    with warns(FewClusterMultipliers):
        res = model.fit("wild", cluster="school", n_resamples=DRAWS, rng=0)
    assert_allclose(res.bse, expected, rtol=RTOL)
    for values in (data["school"], data["school"].to_numpy(), list(data["school"])):
        assert model.fit("wild", cluster=values, n_resamples=DRAWS, rng=0).bse.equals(res.bse)
    with pytest.raises(DataError, match="missing in 1 row"):
        model.fit("wild", cluster=data["school"].mask(data.index == 5))
    with pytest.raises(NotApplicableError, match="two or more clusters in each arm"):
        model.fit("wild", cluster=np.zeros(181))


class GroupShocks:
    """Groups of ten with a common shock; treatment goes by group, or varies within it."""

    formula = "y ~ d | x"

    def __init__(self, n_groups, size, by_group):
        self.group = np.repeat(np.arange(n_groups), size)
        self.by_group = by_group

    def sample(self, rng):
        x, noise, shocks = rng.normal(size=(3, len(self.group)))
        d = self.group % 3 == 0 if self.by_group else rng.random(len(x)) < 0.4
        y = x + noise + shocks[self.group] * (1 if self.by_group else 5)
        return pd.DataFrame({"y": y, "d": d, "x": x, "group": self.group})

    def true_effect(self, estimand):
        return 0


@pytest.mark.slow
def test_the_clustered_bootstrap_keeps_its_size_where_the_plain_one_does_not():
    methods = {"plain": Wild(), "clustered": Wild(cluster="group")}
    found = monte_carlo(GroupShocks(150, 10, True), MatchATET, methods, 800, n_resamples=399, rng=0)
    assert found.loc["plain", "rejection_rate"] > 0.2
    assert abs(found.loc["clustered", "rejection_rate"] - 0.05) < 3 * np.sqrt(0.0475 / 800)


@pytest.mark.parametrize("model", [MatchATET, MatchATE])
@pytest.mark.parametrize(("n_strata", "size"), [(4, 150), (150, 4)])
@pytest.mark.slow
def test_stratum_effects_do_not_distort_the_variance(model, n_strata, size):
    design = GroupShocks(n_strata, size, False)
    found = monte_carlo(
        design, model, "wild", 400, model_options={"exact": "group"}, n_resamples=99, rng=0
    ).iloc[0]
    assert abs(found["mean_variance"] - found["mse"]) < 4 * found["mse_mc_error"]


def test_sign_flips_by_unit_and_by_component():
    data = simulated(300)
    plain = brute_force.match(data["y"], data["d"], data[["a", "b"]])
    residuals = np.zeros(300)
    residuals[plain.focal] = (plain.effects - plain.estimate) / plain.focal.sum()
    model = MatchATET.from_formula(FORMULA, data)
    missing = brute_force.std_error(plain) ** 2 - np.sum(residuals**2)
    with warns(IgnoresSharedMatches, arm=False, missing_variance=pytest.approx(missing)):
        by_unit = model.fit("wild-treated", n_resamples=DRAWS, rng=0)
    assert_allclose(by_unit.bse, np.linalg.norm(residuals), rtol=RTOL)
    totals = [residuals[members].sum() for members in brute_force.components(plain)]
    by_component = model.fit("wild-component", n_resamples=DRAWS, rng=0)
    assert_allclose(by_component.bse, np.linalg.norm(totals), rtol=RTOL)
    assert by_component.inference.tuning["n_components"] == len(totals)


def test_few_components_warn_and_one_is_refused():
    with warns(FewComponentsToResample, n_components=3):
        MatchATET.from_formula("y ~ d | 1", simulated(300), exact="g").fit("wild-component", rng=0)
    with pytest.raises(NotApplicableError, match="link 100% of the units"):
        MatchATET.from_formula(FORMULA, simulated(), n_neighbors=30).fit("wild-component")


def test_stratum_effects_cancel_under_clusters_too():
    data = GroupShocks(60, 8, False).sample(np.random.default_rng(0)).assign(unit=np.arange(480))
    model = MatchATET.from_formula("y ~ d | x", data, exact="group")
    plain = model.fit("wild", n_resamples=DRAWS, rng=0)
    assert_allclose(
        model.fit("wild", cluster=["unit"], n_resamples=DRAWS, rng=1).bse, plain.bse, rtol=2 * RTOL
    )
    with warns(SmallStrataCrossClusters):
        model.fit("wild", cluster=np.arange(480) % 67)


class Predictive:
    """z drives the outcome but not the treatment, so a propensity score does not balance it."""

    formula = "y ~ d | x + z"

    def sample(self, rng):
        x, z, noise = rng.normal(size=(3, 600))
        return pd.DataFrame(
            {"y": 4 * z + noise, "d": rng.logistic(size=600) < x - 1, "x": x, "z": z}
        )

    def true_effect(self, estimand):
        return 0


def test_a_score_does_not_take_credit_for_its_covariates():
    options = {"model_options": {"metric": "propensity"}, "n_resamples": 199, "rng": 0}
    found = monte_carlo(Predictive(), MatchATET, "wild", 150, **options).iloc[0]
    assert found["rejection_rate"] < 0.08


def test_a_standard_error_that_is_too_wide_says_so_and_is_not_recommended():
    data = Predictive().sample(np.random.default_rng(0))
    for formula, choices, wide, right in (
        ("y ~ d | x", {"bias_adjust": "x + z"}, "ai", "wild"),
        ("y ~ d | z", {"bias_adjust": "x"}, "wild", "ai"),
    ):
        model = MatchATET.from_formula(formula, data, **choices)
        assert bool(notes_of(model.fit("wild", rng=0), PoorRegressionWidensDraws)) == (
            wide == "wild"
        )
        table = model.fit().compare([wide, right], rng=0)
        assert table["recommended"].tolist() == [False, True]
