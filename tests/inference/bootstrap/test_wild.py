"""The wild bootstrap with sampling weights, in panels, and for several estimates at once."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from te_match import MatchATET
from te_match.estimation.estimate import DIFFERENCE
from te_match.inference import Wild
from te_match.inference.bootstrap.multiplier_notes import FewClustersInOneArm, UnevenWeights
from tests.analyses.panel.plain_loop import build, random_panel
from tests.helpers import FORMULA, MODELS, ignores_doubts, simulated
from tests.notes import note_of, warns

DRAWS = 40_000
# Four standard errors of a standard deviation from that many draws.
RTOL = 4 / np.sqrt(2 * DRAWS)
MULTIPLIERS = ["mammen", "rademacher", "normal", "webb"]
CONTROL_MEAN = {True: 0.0, False: 1.0}


def survey(n=240):
    rng = np.random.default_rng(1)
    data = simulated(n).assign(s=rng.uniform(0.3, 3, n), psu=rng.integers(24, size=n))
    return data.assign(stratum=data["psu"] % 6)


def estimates_of(res):
    return [fit.estimate for fit in res._fits.first.fits]


def loop_terms(data, estimand, slopes, members=None, exact=False):
    """Each unit's term for one neighbour by Euclidean distance, with the sampling weights s."""
    y, d, s, g = (data[name].to_numpy() for name in ("y", "d", "s", "g"))
    x = data[["a", "b"]].to_numpy()
    is_focal = {"ATET": d == 1, "ATC": d == 0, "ATE": d >= 0}[estimand]
    focal = np.flatnonzero(is_focal if members is None else is_focal & members)
    terms = np.zeros(len(data))
    for arm in (0, 1):
        formula = "y ~ a + b + C(g)" if exact else "y ~ a + b"
        fitted = (
            smf.wls(formula, data[d == arm], weights=s[d == arm]).fit().predict(data).to_numpy()
        )
        own = np.zeros(len(data))
        for i in focal:
            if d[i] == arm:
                own[i] += s[i] * y[i]
                continue
            candidates = np.flatnonzero((d == arm) & ((g == g[i]) | (not exact)))
            j = candidates[np.argmin(((x[candidates] - x[i]) ** 2).sum(axis=1))]
            own[i] += s[i] * fitted[i]
            own[j] += s[i] * (y[j] - fitted[j])
        own[focal] -= s[focal] * own.sum() / s[focal].sum()
        terms += slopes[bool(arm)] * own / s[focal].sum()
    return terms


def within_survey_strata(terms, data):
    """The clusters' totals, centred within their strata of four and scaled up for that."""
    totals = pd.Series(terms).groupby([data["stratum"], data["psu"]]).sum()
    return (totals - totals.groupby("stratum").transform("mean")).to_numpy() * np.sqrt(4 / 3)


@ignores_doubts
@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("exact", [None, "g"])
def test_sampling_weights_clusters_and_survey_strata_agree_with_a_loop(estimand, exact):
    data = survey()
    terms = loop_terms(data, estimand, DIFFERENCE, exact=bool(exact))
    options = {"metric": "euclidean", "sampling_weights": "s", "exact": exact}
    for design, expected in (
        ({}, terms),
        ({"cluster": "psu"}, np.bincount(data["psu"], terms)),
        ({"cluster": "psu", "survey_strata": "stratum"}, within_survey_strata(terms, data)),
    ):
        model = MODELS[estimand].from_formula(FORMULA, data, **options, **design)
        res = model.fit("wild", n_resamples=DRAWS, rng=0)
        assert_allclose(res.bse, np.linalg.norm(expected), rtol=RTOL)


@ignores_doubts
@pytest.mark.parametrize("options", [{}, {"bias_adjust": True, "exact": "g", "freq_weights": "w"}])
def test_equal_sampling_weights_change_nothing(options):
    data = survey().assign(s=7.0)
    plain = MatchATET.from_formula(FORMULA, data, **options).fit("wild", rng=0)
    weighted = MatchATET.from_formula(FORMULA, data, sampling_weights="s", **options)
    assert_allclose(weighted.fit("wild", rng=0).inference.draws, plain.inference.draws)


@ignores_doubts
@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("multiplier", MULTIPLIERS)
def test_shared_draws_have_the_covariance_of_a_loops_terms(estimand, multiplier):
    data = survey()
    model = MODELS[estimand].from_formula(FORMULA, data, metric="euclidean", sampling_weights="s")
    [estimate] = estimates_of(model.fit())
    found, multipliers = Wild(multiplier=multiplier, n_resamples=DRAWS, rng=0)._infer_with(
        estimate, None
    )
    terms = multipliers.terms(estimate)
    draws = [found.draws]
    expected = [loop_terms(data, estimand, DIFFERENCE)]
    for slopes, members in (
        (CONTROL_MEAN, data["g"] >= 0),
        (DIFFERENCE, data["g"] == 0),
        ({True: 2.0, False: -0.5}, data["g"] > 0),
    ):
        own = terms.combination(slopes, members.to_numpy() & estimate.design.is_focal)
        expected.append(loop_terms(data, estimand, slopes, members.to_numpy()))
        assert_allclose(own.terms, expected[-1], atol=1e-12)
        draws.append(multipliers.draws(own.deviations))
    covariance = np.array(expected) @ np.transpose(expected)
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert_allclose(np.cov(draws) / scale, covariance / scale, atol=2 * RTOL)


@ignores_doubts
@pytest.mark.parametrize("multiplier", MULTIPLIERS)
def test_units_outside_the_first_estimate_get_multipliers_of_their_own(multiplier):
    data = survey().assign(s=1.0)
    [first] = estimates_of(MatchATET.from_formula(FORMULA, data, metric="euclidean").fit())
    _, multipliers = Wild(multiplier=multiplier, n_resamples=DRAWS, rng=0)._infer_with(first, None)
    # The second has other matches, and lacks some of the rows.
    fewer = data.assign(y=data["y"].where(data.index >= 40))
    [second] = estimates_of(MODELS["ATC"].from_formula(FORMULA, fewer, metric="euclidean").fit())
    expected = np.zeros((2, len(data)))
    expected[0] = loop_terms(data, "ATET", DIFFERENCE)
    expected[1, 40:] = loop_terms(data[40:], "ATC", DIFFERENCE)
    draws = [multipliers.method._infer_with(own, multipliers)[0].draws for own in (first, second)]
    covariance = expected @ expected.T
    assert_allclose(np.cov(draws), covariance, atol=2 * RTOL * covariance.max())


@ignores_doubts
@pytest.mark.parametrize("multiplier", MULTIPLIERS)
@pytest.mark.parametrize("make_rng", [lambda: None, lambda: np.random.default_rng(0)])
@pytest.mark.parametrize(
    "options",
    [
        {"freq_weights": "w"},
        {"exact": "psu", "bias_adjust": True},
        {"cluster": "psu", "survey_strata": "stratum", "sampling_weights": "s"},
    ],
)
def test_everyone_and_the_two_arms_give_the_draws_of_the_whole(multiplier, make_rng, options):
    data = survey()
    [estimate] = estimates_of(MatchATET.from_formula(FORMULA, data, **options).fit())
    rng = make_rng()
    found, multipliers = Wild(multiplier=multiplier, rng=rng)._infer_with(estimate, None)
    if rng is not None:
        rng.random(5)  # the user's own use of the generator must not matter
    terms = multipliers.terms(estimate)

    def draws(slopes, members=None):
        return multipliers.draws(terms.combination(slopes, members).deviations)

    assert_allclose(draws(DIFFERENCE, estimate.design.is_focal), found.draws, atol=1e-12)
    by_arm = draws({True: 1.0, False: 0.0}) - draws(CONTROL_MEAN)
    assert_allclose(by_arm, found.draws, atol=1e-12)
    # One unit is no sample.
    lone = np.arange(len(data)) == np.flatnonzero(estimate.design.is_focal & (data["w"] == 1))[0]
    assert not terms.combination(DIFFERENCE, lone).varies


@ignores_doubts
def test_a_generator_moves_on_and_a_seed_does_not():
    model = MatchATET.from_formula(FORMULA, survey())
    rng = np.random.default_rng(3)
    first = model.fit("wild", rng=rng).inference.draws
    assert_array_equal(first, model.fit("wild", rng=3).inference.draws)
    assert abs(np.corrcoef(first, model.fit("wild", rng=rng).inference.draws)[0, 1]) < 0.15


PANEL = random_panel(7, n_units=120, holes=0.03).eval("region = unit % 8\nw = 1 + unit % 3")


@ignores_doubts
@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize(
    "options", [{}, {"exact": "region"}, {"bias_adjust": True, "sampling_weights": "w"}]
)
def test_the_draws_of_a_panels_average_are_the_mean_of_its_leads_draws(balanced, options):
    model = build(PANEL, "y ~ d | x", leads=[0, 1, 3], balanced=balanced, **options)
    effects = model.fit()
    method = Wild()
    multipliers = method._multipliers_for(model._imputations[0].design.sample)
    leads = [method._infer_with(own, multipliers)[0].draws for own in estimates_of(effects)]
    [average] = estimates_of(effects.average())
    found, _ = method._infer_with(average, multipliers)
    assert_allclose(found.draws, np.mean(leads, axis=0), atol=1e-10)


@ignores_doubts
def test_an_unbalanced_average_agrees_with_a_loop():
    rng = np.random.default_rng(0)
    starts = rng.choice([2, 3, 4, 9, 9, 9], 90)
    y = rng.normal(size=(90, 5)).cumsum(axis=1) + 5 * rng.normal(size=5)
    unit, time = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "time": time, "d": time >= starts[unit], "y": y.ravel()})
    terms = np.zeros(90)
    controls = starts == 9
    for lead in (0, 2):
        events = np.flatnonzero(starts + lead < 5)
        own = np.zeros(90)
        for i in events:
            change = y[:, starts[i] + lead] - y[:, starts[i] - 1]
            residuals = change - change[controls].mean()
            own[i] += residuals[i]
            own[controls] -= residuals[controls] / controls.sum()
        own[events] -= own.sum() / len(events)
        terms += own / len(events) / 2
    effects = build(data, "y ~ d | 1", leads=[0, 2], balanced=False, controls="never").fit()
    table = effects.average().compare("wild", n_resamples=DRAWS, rng=0)
    assert_allclose(table["std_err"], np.linalg.norm(terms), rtol=RTOL)


@ignores_doubts
@pytest.mark.parametrize("weights", [None, "s"])
def test_small_strata_that_link_all_clusters_get_intercepts(weights):
    data = survey().assign(g=np.arange(240) % 20)
    data = data.assign(d=1 * (np.arange(240) < 80), s=data["s"] if weights else 1.0)
    if weights:
        # This leaves two groups, of which one holds nearly everything.
        data["psu"] = data["psu"].where(data["g"] > 0, 24)
    expected = np.bincount(data["psu"], loop_terms(data, "ATET", DIFFERENCE, exact=True))
    model = MatchATET.from_formula(
        FORMULA, data, metric="euclidean", exact="g", cluster="psu", sampling_weights=weights
    )
    res = model.fit("wild", n_resamples=DRAWS, rng=0)
    assert_allclose(res.bse, np.linalg.norm(expected), rtol=RTOL)


def test_uneven_weights_warn():
    data = simulated(600).assign(s=1.0)
    heavy = data.index[data["d"] == 1][:12]
    data.loc[heavy, "s"] = 40
    treated = data.query("d == 1")["s"]
    model = MatchATET.from_formula("y ~ d | 1", data, exact="g", sampling_weights="s")
    with warns(UnevenWeights, arm=True):
        res = model.fit("wild", rng=0)
    assert_allclose(note_of(res, UnevenWeights).number, treated.sum() ** 2 / (treated**2).sum())


def test_few_treated_clusters_warn_however_many_the_controls_have():
    school = np.arange(2000) // 10
    data = simulated(2000).assign(school=school, d=1 * (school < 12))
    model = MatchATET.from_formula("y ~ d | a", data, n_neighbors=4, cluster="school")
    with warns(FewClustersInOneArm, arm=True, number=12):
        model.fit("wild", rng=0)


@ignores_doubts
@pytest.mark.parametrize("options", [{}, {"cluster": "psu", "sampling_weights": "s"}])
def test_follow_ups_come_from_the_draws_of_the_fit(options):
    data = survey().assign(everyone=1)
    res = MatchATET.from_formula(FORMULA, data, **options).fit("wild")
    assert_allclose(res.subgroups("everyone").conf_int(), res.conf_int())
    difference = res.contrasts().loc["difference", ["ci_lower", "ci_upper"]]
    assert_allclose(difference, res.conf_int().iloc[0])
    for several in (res.subgroups("g"), res.quantiles([0.4, 0.45])):
        assert_allclose(np.diag(several.cov_params()), several.bse**2)
        assert np.linalg.eigvalsh(several.cov_params())[0] > 0
    close = res.quantiles([0.4, 0.41])
    assert close.cov_params().iloc[0, 1] > 0.7 * close.bse.prod()


@ignores_doubts
@pytest.mark.parametrize("balanced", [True, False])
def test_a_panels_average_agrees_with_the_covariance_of_its_leads(balanced):
    data = PANEL.eval("odd = unit % 2")
    effects = build(data, "y ~ d | x", leads=[0, 1, 3], balanced=balanced).fit("wild")
    assert_allclose(effects.average().bse ** 2, effects.cov_params().to_numpy().mean())
    assert 0 < effects.subgroups("odd").equality_pvalue < 1
