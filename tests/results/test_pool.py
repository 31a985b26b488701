import re

import maketables
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

from te_match import (
    Effects,
    MatchATE,
    MatchATET,
    NotApplicableError,
    OptionError,
    joint,
    pool,
)
from te_match.results.imputed_frames import DifferentFrames
from tests.analyses.survival.plain import FORMULA, patients
from tests.helpers import ignores_doubts, simulated, words
from tests.notes import warns

pytestmark = ignores_doubts
DATA = patients(400)
GAPS = np.arange(400) % 3 == 0
FRAMES = [
    DATA.assign(a=DATA["a"] + GAPS * np.random.default_rng(seed).standard_normal(400))
    for seed in range(1, 5)
]


@pytest.fixture(scope="module")
def models():
    return [MatchATET.from_formula("y " + FORMULA, frame, bias_adjust=True) for frame in FRAMES]


def by_hand(values, errors, df=np.inf):
    """The estimate, error, degrees of freedom and missing information in Barnard and Rubin."""
    m, within = len(values), np.mean(np.square(errors))
    total = within + (1 + 1 / m) * np.var(values, ddof=1)
    missing = 1 - within / total
    large_sample = (m - 1) / missing**2
    observed = (df + 1) / (df + 3) * df * (1 - missing) if df < np.inf else np.inf
    return np.mean(values), np.sqrt(total), 1 / (1 / large_sample + 1 / observed), missing


@pytest.mark.parametrize("method", ["ai", "sandwich"])
def test_rubins_rules(models, method):
    fits = [model.fit(method, null=0.8) for model in models]
    df = np.mean([res.inference.tuning.get("df", np.inf) for res in fits])
    value, error, df, missing = by_hand(*zip(*((*r.params, *r.bse) for r in fits), strict=True), df)
    pooled = pool(iter(fits))
    found = [pooled.params, pooled.bse, pooled.df, pooled.frac_miss_info]
    assert_allclose([series["ATET"] for series in found], [value, error, df, missing])
    assert_allclose(pooled.conf_int(0.1).iloc[0], stats.t.interval(0.9, df, value, error))
    assert_allclose(pooled.pvalues, 2 * stats.t.sf(abs(value - 0.8) / error, df))
    assert_allclose(pooled.t_test("ATET = 0.8").pvalue, pooled.pvalues)
    assert_allclose(pooled.cov_params(), error**2)
    assert pooled.nobs == 400
    assert f"{missing:.1%} of the variance" in words(pooled.summary())


def test_equal_results_pool_to_themselves(models):
    res = models[0].fit()
    pooled = pool([res] * 3)
    assert_allclose(pooled.conf_int(), res.conf_int())
    assert_allclose(pooled.contrasts(), res.contrasts())
    assert pooled.frac_miss_info.item() == 0


def test_the_worst_balance_is_shown(models):
    gaps = pd.concat([model.balance()["after", "std_diff"] for model in models], axis=1)
    worst = gaps.to_numpy().flat[gaps.abs().to_numpy().argmax()]
    fits = [model.fit() for model in models]
    assert_allclose(pool(fits).balance()["worst_after"].abs(), gaps.abs().max(axis=1))
    for pooled in (pool(fits), pool([res.quantiles(0.5) for res in fits])):
        assert f"standardised difference of {worst:.2f} in" in words(pooled.summary())


def test_effects_pool_with_their_covariance(models):
    parts = [joint({y: m.with_outcome(y).fit("sandwich") for y in "yt"}) for m in models]
    pooled, values = pool(parts), np.array([part.params for part in parts])
    assert isinstance(pooled, Effects)
    within = sum(part.cov_params() for part in parts) / 4
    assert_allclose(pooled.cov_params(), within + 1.25 * np.cov(values.T))
    assert pooled.wald_test("y = 0").pvalue == pytest.approx(pooled.pvalues["y"])
    assert "FMI" in str(pooled)


def test_follow_ups_of_a_pool_are_the_pooled_follow_ups(models):
    fits = [model.with_outcome("t").fit() for model in models]
    pooled, groups = pool(fits), [res.subgroups("g") for res in fits]
    expected = by_hand([g.params[1] for g in groups], [g.bse[1] for g in groups])
    for found in (pooled.subgroups("g"), pool(groups)):
        assert_allclose([found.params[1], found.bse[1]], expected[:2])
        assert found.equality_pvalue == pytest.approx(found.t_test("g[0] = g[1]").pvalue)
    assert_allclose(pooled.quantiles(0.5).arms, sum(res.quantiles(0.5).arms for res in fits) / 4)
    ratios = pd.DataFrame([res.contrasts().loc["ratio"] for res in fits])
    log, error, df, _ = by_hand(np.log(ratios["estimate"]), ratios["std_err"] / ratios["estimate"])
    ends = pooled.contrasts().loc["ratio", ["ci_lower", "ci_upper"]]
    assert_allclose(ends, np.exp(stats.t.interval(0.95, df, log, error)))


def test_survival_analyses_pool(models):
    analyses = [model.survival("t", "e") for model in models]
    pooled, ratio = pool(analyses), pool([one.log_hazard_ratio() for one in analyses])
    assert_allclose(pooled.log_hazard_ratio().conf_int(), ratio.conf_int())
    shown = " ".join(f"{v:.3f}" for v in np.exp([*ratio.params, *ratio.conf_int().iloc[0]]))
    assert shown in words(ratio.summary()) and shown in words(pooled.summary(4))
    each = pd.concat([one.curves(4) for one in analyses])
    value, error, *_ = by_hand(each["control"], each["control_std_err"])
    assert_allclose(pooled.curves(4)[["control", "control_std_err"]], [[value, error]])
    interpolated = pooled.curves().loc[:4].iloc[-1]
    assert abs(interpolated["control"] - value) < 0.25 * error
    assert interpolated["control_std_err"] == pytest.approx(error, rel=0.1)
    assert len(pooled.plot().lines) == 2
    pyplot.close("all")


def test_doubts_about_any_imputation_reach_the_summary(models):
    lossy = MatchATET.from_formula("y " + FORMULA, FRAMES[0], bias_adjust=True, caliper=0.2)
    summary = words(pool([models[0].fit(), lossy.fit()]).summary())
    assert f"In imputation 2: {len(lossy.unmatched)} of" in summary


def test_tables_take_a_pool(models):
    pooled = pool([model.fit() for model in models])
    table = words(summary_col([pooled, models[0].fit()]))
    assert f"({pooled.bse.item():.4f})" in table and "Imputations 4" in table
    assert f"{pooled.bse.item():.3f}" in maketables.ETable([pooled]).df.to_string()


def test_what_cannot_be_pooled_is_refused(models):
    model, res = models[0], models[0].fit()
    survival = model.survival("t", "e")
    for pair, reason in (
        ([res, MatchATE.from_formula("y " + FORMULA, FRAMES[1]).fit()], "the estimand"),
        ([res, model.with_outcome("t").fit()], "the outcome"),
        ([survival.at(3), survival.at(4)], "the outcome"),
        ([res, model.fit(null=1)], "their nulls"),
        ([res, model.fit(conditional=True)], "their target"),
        ([res, model.fit("sandwich", cluster=np.arange(400) % 20)], "clusters"),
        ([res, res.subgroups("g")], "their kind"),
        ([res.quantiles(0.5), res.quantiles(0.6)], "labels"),
        ([survival, model.survival("t", "g")], "the event"),
        ([model.fit("sign-change", rng=0)] * 2, "need a standard error"),
    ):
        with pytest.raises(NotApplicableError, match=reason):
            pool(pair)
    for given in (res, [], [res], FRAMES, {"a": res}, [pool([res, res])] * 2):
        with pytest.raises(OptionError, match="pool"):
            pool(given)
    shorter = MatchATET.from_formula("y " + FORMULA, DATA[:300]).fit()
    with warns(DifferentFrames, fewest_rows=300, most_rows=400):
        pool([res, shorter])


def test_the_methods_paragraph_reports_the_pooled_result(models):
    fits = [model.fit("sandwich") for model in models]
    df = np.mean([res.inference.tuning["df"] for res in fits])
    value, error, df, missing = by_hand(
        [res.params.item() for res in fits], [res.bse.item() for res in fits], df
    )
    lower, upper = stats.t.interval(0.9, df, value, error)
    text = pool(fits).describe(alpha=0.1)
    assert (
        f"The estimated effect was {value:.3f} (standard error {error:.3f}; 90% confidence "
        f"interval {lower:.3f} to {upper:.3f}"
    ) in text
    assert text.count("The estimated effect") == 1
    assert "degrees of freedom of Barnard and Rubin (1999)" in text
    assert f"missing information was {missing:.2f}" in text
    assert "Barnard, J. and Rubin, D. B. (1999)" in text


def test_the_methods_paragraph_gives_the_pooled_hazard_ratio(models):
    pooled = pool([model.survival("t", "e") for model in models]).log_hazard_ratio()
    ratio = np.exp(np.mean([res.params.item() for res in pooled.results]))
    assert f"estimated hazard ratio was {ratio:#.3g} (" in pooled.describe()


@ignores_doubts
def test_estimates_that_differ_only_by_rounding_print_short_degrees_of_freedom():
    data = simulated(300)
    frames = [data.assign(y=data["y"] + shift) for shift in (0, 0.01)]
    res = pool(MatchATET.from_formula("y ~ d | 1", frame, exact="g").fit() for frame in frames)
    assert res.df.item() > 1e6
    assert not re.search(r"(,\d{3}){3}", res.summary().as_text())
