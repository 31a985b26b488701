import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from te_match import DataError
from te_match.inference.analytic import abadie_imbens
from te_match.inference.cautions import ScoreTakenAsKnown
from tests import brute_force
from tests.helpers import assert_same, fit, ignores_doubts, simulated
from tests.notes import notes_of, warns

DATA = simulated(300)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("kind", ["logit", "probit", "prognostic"])
def test_scores_equal_statsmodels(kind, weights):
    rows = DATA.loc[DATA.index.repeat(DATA["w"])] if weights else DATA
    if kind == "prognostic":
        expected, choices = smf.ols("y ~ a + b", rows.query("d == 0")).fit(), {"metric": kind}
    else:
        expected = getattr(smf, kind)("d ~ a + b", rows).fit(disp=0)
        choices = {"metric": "propensity", "link": kind}
    model = fit(DATA, freq_weights=weights, **choices).model
    assert_allclose(model.scores, expected.predict(DATA))
    assert list(model.score_model.params.index) == ["Intercept", "a", "b"]
    assert_allclose(
        [model.score_model.params, model.score_model.bse],
        [expected.params, expected.bse],
        rtol=1e-6,
    )


@ignores_doubts
@pytest.mark.parametrize("metric", ["propensity", "prognostic"])
@pytest.mark.parametrize("choices", [{"caliper": 0.02}, {"exact": "g"}, {"bias_adjust": "a + b"}])
def test_score_matching_is_matching_on_that_column_and_says_so(metric, choices):
    res = fit(DATA, metric=metric, **choices)
    assert_same(res, fit(DATA.assign(score=res.model.scores), "y ~ d | score", **choices))
    assert notes_of(res, ScoreTakenAsKnown)


@ignores_doubts
def test_calipers_on_the_score_and_a_covariate():
    res = fit(DATA, metric="propensity", caliper={"propensity": 0.3, "b": 0.2})
    x = np.column_stack([res.model.scores, DATA["b"]])
    expected = brute_force.match(
        DATA["y"], DATA["d"], x, metric=np.diag([1, 0]), caliper=[0.3, 0.2]
    )
    assert_allclose(res.effects, expected.effects)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("estimand", ["ATE", "ATET"])
def test_the_2016_variance_equals_a_plain_loop(link, estimand):
    data, h, m = simulated(150, ties=True), 3, 2
    score = getattr(smf, link)("d ~ a + b", data).fit(disp=0)
    z, p, y, d = score.model.exog, score.predict(), data["y"].to_numpy(), data["d"].to_numpy()
    g = p * (1 - p) if link == "logit" else stats.norm.pdf(z @ score.params)
    plain = brute_force.match(y, d, p, estimand, m)
    raw = brute_force.match(y, d, data[["a", "b"]], "ATE", m, "euclidean")
    c = np.zeros(3)
    for i, distances in enumerate(plain.distances):
        near = [brute_force.nearest(distances, d == arm, h) for arm in (0, 1)]
        c0, c1 = (np.cov(z[rows].T, y[rows])[-1, :-1] for rows in near)
        m0, m1 = (
            y[brute_force.nearest(distances, (d == arm) & (np.arange(150) != i), h)].mean()
            for arm in (0, 1)
        )
        if estimand == "ATE":
            c += g[i] * (c1 / p[i] + c0 / (1 - p[i])) / 150
        else:
            c += g[i] * (z[i] * (m1 - m0 - plain.estimate) + c1 + c0 * p[i] / (1 - p[i])) / d.sum()
    slope = (estimand == "ATET") * z.T @ (g * (raw.effects - plain.estimate)) / d.sum()
    w = score.cov_params().to_numpy()
    variance = (
        brute_force.std_error(plain, variance_neighbors=h - 1) ** 2 - c @ w @ c + slope @ w @ slope
    )
    model = fit(data, estimand=estimand, metric="propensity", link=link, n_neighbors=m).model
    assert_allclose(model.fit(variance_neighbors=h).bse ** 2, variance, rtol=1e-7)


def test_a_negative_adjusted_variance_falls_back(monkeypatch):
    monkeypatch.setattr(abadie_imbens, "score_adjustment", lambda *_: -1e9)
    with warns(abadie_imbens.ScoreCorrectionFailed):
        res = fit(DATA, metric="propensity")
    assert_same(res, res.model.fit(known_score=True, variance_neighbors=1))


def test_an_unidentified_prognostic_score_is_refused():
    with pytest.raises(DataError, match="among the controls, 's' is constant"):
        fit(DATA.assign(s=DATA["d"] * DATA["b"]), "y ~ d | a + s", metric="prognostic")
