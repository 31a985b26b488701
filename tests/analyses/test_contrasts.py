"""Ratios, subgroups and sampling weights, against their formulas written out."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.stats.oneway import anova_oneway

from te_match import MatchATET, NotApplicableError
from te_match.analyses.contrasts import RatioUndefined
from te_match.analyses.subgroups.notes import MatchesCross
from te_match.common.notes import Label
from te_match.results.study import LoneUnit
from tests import brute_force
from tests.helpers import MODELS, assert_same, fit, ignores_doubts, numbers, simulated, words
from tests.notes import warns

pytestmark = ignores_doubts

DATA = simulated(300, ties=True).assign(
    one=1, event=lambda f: 1.0 * (f["y"] > 1.5), s=np.random.default_rng(0).lognormal(0, 0.6, 300)
)


def plain_fit(outcome, estimand, **options):
    return brute_force.match(DATA[outcome], DATA["d"], DATA[["a", "b"]], estimand, **options)


def unit_variances(plain):
    near = (
        brute_force.nearest(row, (plain.d == arm) & (np.arange(len(row)) != i), 2)
        for i, (row, arm) in enumerate(zip(plain.distances, plain.d, strict=True))
    )
    return np.array([np.var(plain.y[[i, *others]], ddof=1) for i, others in enumerate(near)])


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("bias_adjust", [False, True])
def test_contrasts_follow_the_abadie_imbens_formula(estimand, bias_adjust):
    plain = plain_fit("event", estimand, n_neighbors=2, bias_adjust=bias_adjust)
    y0 = plain.y[plain.focal] - plain.d[plain.focal] * plain.effects
    y1, k = y0 + plain.effects, plain.usage
    shared = unit_variances(plain) * (k**2 + 2 * plain.focal * k - (plain.shares**2).sum(axis=0))
    m1, m0 = y1.mean(), y0.mean()
    table = fit(
        DATA, "event ~ d | a + b", estimand=estimand, n_neighbors=2, bias_adjust=bias_adjust
    ).contrasts(0.1)
    for name, value, g1, g0 in (
        ("treated", m1, 1, 0),
        ("control", m0, 0, 1),
        ("difference", m1 - m0, 1, -1),
        ("ratio", np.log(m1 / m0), 1 / m1, -1 / m0),
        ("odds_ratio", special.logit(m1) - special.logit(m0), 1 / (m1 - m1**2), -1 / (m0 - m0**2)),
    ):
        squares = (
            np.sum((g1 * (y1 - m1) + g0 * (y0 - m0)) ** 2) + shared @ np.where(plain.d, g1, g0) ** 2
        )
        error = np.sqrt(squares) / len(y1)
        expected = np.array([value, error, *stats.norm.interval(0.9, value, error)])
        if "ratio" in name:
            expected = np.exp(expected)
            expected[1] = expected[0] * error
        assert_allclose(table.loc[name], expected)


def test_sandwich_means_are_each_arms_own_t_interval():
    data = DATA.assign(y=DATA["y"] + 9)
    table = fit(data, "y ~ d | one", "sandwich").contrasts()
    arms = {"treated": data.query("d == 1")["y"], "control": data.query("d == 0")["y"]}
    for name, y in arms.items():
        assert_allclose(
            table.loc[name], [y.mean(), y.sem(), *stats.ttest_1samp(y, 0).confidence_interval()]
        )
    log_error = np.hypot(*(y.sem() / y.mean() for y in arms.values()))
    assert_allclose(table.loc["ratio", "std_err"], table.loc["ratio", "estimate"] * log_error)
    assert "odds_ratio" not in table.index


@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize(
    ("model_options", "options"),
    [
        ({}, {"conditional": True}),
        ({}, {"homoskedastic": True}),
        ({"sampling_weights": "s", "freq_weights": "w"}, {}),
        ({"bias_model": "flexible", "n_neighbors": 4}, {"cluster": np.arange(300) % 40}),
        ({"sampling_weights": "s", "exact": "g"}, {"inference": "sandwich"}),
    ],
)
def test_one_subgroup_and_the_difference_are_the_fit_itself(estimand, model_options, options):
    res = fit(DATA, estimand=estimand, **model_options).model.fit(**options)
    groups = res.subgroups("one")
    assert_allclose(
        [*numbers(groups), *groups.conf_int().iloc[0]], [*numbers(res), *res.conf_int().iloc[0]]
    )
    table = res.contrasts()
    assert_allclose(table.loc["treated", "estimate"] - table.loc["control", "estimate"], res.params)
    # Far from zero, the log ratio is the difference over the level.
    far = res.model.with_outcome("I(y + 1e7)").fit(**options).contrasts()
    assert_allclose(1e7 * far.loc["ratio", "std_err"], res.bse, rtol=1e-4)


def test_a_ratio_of_means_that_are_not_positive_is_nan_with_the_reason():
    with warns(RatioUndefined, name="ratio"):
        table = fit(DATA.assign(y=DATA["y"] - 9)).contrasts()
    assert table["estimate"].isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("estimand", MODELS)
def test_subgroups_allow_for_shared_matches(estimand):
    plain = plain_fit("y", estimand, n_neighbors=2)
    with warns(MatchesCross):
        groups = fit(DATA, estimand=estimand, n_neighbors=2).subgroups("g")
    members = np.array([plain.focal & (DATA["g"] == level) for level in range(3)], dtype=float)
    effects, noise = np.zeros(300), unit_variances(plain)
    effects[plain.focal] = plain.effects
    sizes, weights = members.sum(axis=1), members + members @ plain.shares
    means = members @ effects / sizes
    own = (members * (effects - means[:, None]) ** 2).sum(axis=1) - (
        members + members @ plain.shares**2
    ) @ noise
    covariance = ((weights * noise) @ weights.T + np.diag(own)) / np.outer(sizes, sizes)
    assert_allclose(groups.params, means)
    assert_allclose(groups.cov_params(), covariance)
    contrast = np.array([[1, -1, 0], [0, 1, -1]])
    wald = contrast @ means @ np.linalg.solve(contrast @ covariance @ contrast.T, contrast @ means)
    assert_allclose(groups.equality_pvalue, stats.chi2.sf(wald, 2))
    assert f"{means[1]:.4f} {covariance[1, 1] ** 0.5:.4f}" in words(groups.summary())


def test_subgroups_of_pairs_are_welchs_analysis_of_variance():
    data = DATA.assign(
        pair=np.arange(300) // 2, d=np.arange(300) % 2, g=np.arange(300) // 2 % 7 % 3
    )
    res = fit(data, "y ~ d | 1", "sandwich", exact="pair")
    by_level = res.effects.groupby(data["g"])
    groups = res.subgroups("g")
    assert_allclose(groups.bse, by_level.sem())
    assert_allclose(groups.equality_pvalue, anova_oneway([gaps for _, gaps in by_level]).pvalue)


@pytest.mark.parametrize("name", ["ai", "sandwich"])
def test_a_lone_unit_has_no_error_and_only_focal_units_need_a_level(name):
    kind = DATA["g"].mask(DATA.index == DATA["d"].idxmax(), 9).where(DATA["d"] == 1)
    with warns(LoneUnit, rows=((Label("g", 9.0),),)):
        groups = fit(DATA, inference=name).subgroups(kind)
    assert groups.bse.isna().tolist() == [False, False, False, True]
    assert 0 < groups.equality_pvalue < 1


def test_methods_without_a_variance_say_what_to_fit():
    res = fit(DATA, inference="permutation")
    for call in (res.contrasts, lambda: res.subgroups("g")):
        with pytest.raises(NotApplicableError, match=r"Use fit\('sandwich'\)"):
            call()


@pytest.mark.parametrize("estimand", MODELS)
def test_sampling_weights_follow_their_formula(estimand):
    plain, w = plain_fit("y", estimand, n_neighbors=2), DATA["s"].to_numpy()
    shares = (plain.shares > 0) * w
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    effects, focal = (shares * plain.differences).sum(axis=1), plain.focal * w
    estimate, k = focal @ effects / focal.sum(), w @ shares
    shared = k**2 + 2 * focal * k - w**2 @ shares**2
    error = (
        np.sqrt(focal**2 @ (effects - estimate) ** 2 + unit_variances(plain) @ shared) / focal.sum()
    )
    res = fit(DATA, estimand=estimand, n_neighbors=2, sampling_weights="s")
    assert_allclose(numbers(res), [estimate, error])
    matched = res.matched_data()
    assert_allclose(
        smf.wls("y ~ d", matched, weights=matched["weight"]).fit().params["d"], estimate
    )
    treated = DATA["d"] == 1
    means = [np.average(DATA["a"][treated], weights=v[treated]) for v in (w, focal + k)]
    assert_allclose(res.balance().loc["a"].xs("mean_treated", level=1), means)


@pytest.mark.parametrize("name", ["ai", "sandwich"])
@pytest.mark.parametrize(
    "options",
    [{}, {"bias_model": "flexible"}, {"replace": False, "bias_adjust": True, "bias_sample": "all"}],
)
def test_the_scale_of_sampling_weights_is_irrelevant(name, options):
    def weighted(weights):
        return fit(DATA, inference=name, sampling_weights=weights, **options)

    assert_same(weighted(DATA["s"] * 1e9), weighted("s"), 1e-7)
    assert_same(weighted(np.full(300, 0.2)), weighted(None), 1e-7)
    assert_allclose(weighted(DATA["s"] * 1e9).balance(), weighted("s").balance(), atol=1e-9)


def test_other_methods_refuse_sampling_weights():
    table = fit(DATA, sampling_weights="s").compare()
    assert set(table.dropna(subset="pvalue").index) == {"ai", "sandwich", "wild", "permutation-t"}
    assert "sampling_weights" in table.loc["weighted", "note"]


@ignores_doubts
def test_a_risk_far_smaller_than_its_error_has_an_interval_of_that_errors_order():
    data = simulated(600).assign(y=0.0, weight=1.0)
    matches = MatchATET.from_formula("~ d | a", data).matches["match"]
    data.loc[matches.iloc[0], "y"] = 1
    data.loc[data.index[data["d"] == 1][-20:], "y"] = 1
    uppers = []
    for weight in (1e-2, 1e-4):
        # The one control with the event gets a weight near 0, through the units that it serves.
        served = MatchATET.from_formula("~ d | a", data).matches.query("match == @matches.iloc[0]")
        data.loc[[matches.iloc[0], *served["unit"]], "weight"] = weight
        res = MatchATET.from_formula("y ~ d | a", data, sampling_weights="weight").fit("sandwich")
        risk, error, lower, upper = res.contrasts().loc["control"]
        assert 0 <= lower <= risk < error / 3
        uppers.append(upper)
    # With no event among n controls, the rule of three gives 3 / n.
    n_effective = res.balance()["after", "n_control"].iloc[0]
    assert 3 / n_effective < min(uppers) and max(uppers) < 30 / n_effective
