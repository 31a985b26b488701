"""The crude comparison, ``"y ~ d | 1"``, against the textbook formulas and R's survey package."""

import re
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from te_match import (
    AssumptionWarning,
    DataError,
    FormulaError,
    MatchATC,
    MatchATE,
    MatchATET,
    NotApplicableError,
    OptionError,
    SmallSampleWarning,
    joint,
    outcome_table,
    pool,
    table,
)
from tests.analyses.survival.plain import patients
from tests.helpers import ignores_doubts

DATA = patients(300).eval("high = (y > 0.5) * 1").assign(site=np.arange(300) // 6)
DATA["region"] = DATA["site"] % 4
ARMS = [DATA[DATA["d"] == arm] for arm in (1, 0)]


@cache
def crude(**options):
    return MatchATET.from_formula("~ d | 1", DATA, **options)


def log_ratio(res):
    ratio = res.contrasts().loc["ratio"]
    return np.log(ratio["estimate"]), ratio["std_err"] / ratio["estimate"]


@pytest.mark.parametrize("kind", [MatchATET, MatchATE, MatchATC])
def test_means_get_welchs_test(kind):
    res = kind.from_formula("y ~ d | 1", DATA).fit()
    welch = stats.ttest_ind(ARMS[0]["y"], ARMS[1]["y"], equal_var=False)
    assert_allclose(res.tvalues["crude"], welch.statistic)
    assert_allclose([res.df.item(), res.pvalues.item()], [welch.df, welch.pvalue])
    assert_allclose(res.conf_int().iloc[0], welch.confidence_interval())
    own = stats.ttest_1samp(ARMS[1]["t"], 0).confidence_interval()
    shown = crude().with_outcome("t").fit().contrasts()
    assert_allclose(shown.loc["control", ["ci_lower", "ci_upper"]], own)


def test_risks_get_the_intervals_of_a_two_by_two_table():
    cells = np.array([[arm["high"].sum(), len(arm) - arm["high"].sum()] for arm in ARMS])
    expected = sm.stats.Table2x2(cells)
    found = crude().with_outcome("high").fit().contrasts()
    assert_allclose(found.loc["ratio"].iloc[2:], expected.riskratio_confint())
    assert_allclose(found.loc["odds_ratio"].iloc[2:], expected.oddsratio_confint())
    wald = sm.stats.confint_proportions_2indep(
        cells[0, 0], cells[0].sum(), cells[1, 0], cells[1].sum(), method="wald"
    )
    assert_allclose(found.loc["difference"].iloc[2:], wald)


def test_survival_gets_the_values_of_rs_survfit_and_coxph():
    survival = crude().survival("t", "e")
    at = survival.at(3).contrasts().loc[["control", "treated"], ["estimate", "std_err"]]
    assert_allclose(at, [[0.546197894468, 0.0395419513786], [0.711975426089, 0.0438888372344]])
    mean = survival.restricted_mean(3).contrasts().loc[at.index, at.columns]
    assert_allclose(mean, [[2.24447968109, 0.077348421929], [2.51086911391, 0.0839507226891]])
    assert_allclose(survival.median().params, 6.96458269545 - 3.48753131014)
    # With robust=TRUE.
    cox = survival.log_hazard_ratio()
    assert_allclose([cox.params.item(), cox.bse.item()], [-0.63237230158, 0.14889792869])


# From svyglm, for a mean and then with a log link for a risk and a rate; and from svycoxph.
WEIGHTED = [1.39059153869, 0.473254474403, -0.682198701114, -0.673444734992]
PLAIN = [1.38683509536, 0.501611636391, -0.623458673496, -0.63237230158]
SURVEYS = [
    ("w", None, None, [0.23570796618, 0.122975445601, 0.159066508869, 0.161037282731]),
    (None, "site", None, [0.20700591527, 0.118664340767, 0.148786614632, 0.152744835509]),
    ("w", "site", None, [0.239537436343, 0.125495874975, 0.156612001351, 0.158379736223]),
    ("w", "site", "region", [0.238947842946, 0.128252450217, 0.157552170904, 0.156282406222]),
    ("w", None, "region", [0.235575111861, 0.123389939165, 0.159229457798, 0.160737417757]),
]


@pytest.mark.parametrize(("weights", "cluster", "strata", "errors"), SURVEYS)
def test_weights_and_clusters_get_the_values_of_rs_survey(weights, cluster, strata, errors):
    design = crude(sampling_weights=weights, cluster=cluster, survey_strata=strata)
    mean = design.with_outcome("y").fit()
    cox = design.survival("t", "e").log_hazard_ratio()
    found = [
        (mean.params.item(), mean.bse.item()),
        log_ratio(design.with_outcome("high").fit()),
        log_ratio(design.with_outcome("e", exposure="t").fit()),
        (cox.params.item(), cox.bse.item()),
    ]
    assert_allclose(found, np.c_[WEIGHTED if weights else PLAIN, errors], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}, {"sampling_weights": "w"}])
@pytest.mark.parametrize("outcome", ["y", "high"])
def test_frequency_weights_repeat_the_rows(outcome, options):
    repeated = MatchATET.from_formula("~ d | 1", DATA.loc[DATA.index.repeat(DATA["k"])], **options)
    found, expected = (
        design.with_outcome(outcome).fit().summary_frame()
        for design in (crude(freq_weights="k", **options), repeated)
    )
    assert_allclose(found, expected)


def test_few_clusters_in_an_arm_give_few_degrees_of_freedom():
    data = DATA.assign(d=1 * (DATA["site"] < 4))
    assert MatchATET.from_formula("y ~ d | 1", data, cluster="site").fit().df.item() < 4


def test_an_arm_without_events_is_not_taken_as_certain():
    with pytest.warns(SmallSampleWarning, match="for no treated unit"):
        res = crude().with_outcome(DATA["high"] * (1 - DATA["d"])).fit()
    risk = ARMS[1]["high"].mean()
    assert res.bse.item() ** 2 > risk * (1 - risk) / len(ARMS[1]) + 0.99 / len(ARMS[0]) ** 2


def test_a_constant_outcome_warns():
    with pytest.warns(AssumptionWarning, match="little about their variance"):
        assert crude().with_outcome(0 * DATA["y"] + 3).fit().bse.item() == 0


def test_a_difference_between_subgroups_speaks_of_no_matching():
    gap = crude().with_outcome("y").fit().subgroups("g").lincom({1: 1, 0: -1})
    assert "matching" not in gap.describe()


def test_dropping_missing_outcomes_is_the_comparison_of_the_complete_rows():
    data = DATA.assign(y=DATA["y"].where(DATA.index % 4 > 0))
    res = MatchATET.from_formula("~ d | 1", data).with_outcome("y", missing="drop").fit()
    complete = MatchATET.from_formula("y ~ d | 1", data).fit()
    assert_allclose(res.summary_frame(), complete.summary_frame())
    assert res.flow().loc["Lacks the outcome"].sum() == 75


@pytest.mark.parametrize("method", ["wild", "permutation-t"])
def test_the_bootstrap_and_the_permutation_test_agree_with_welch(method):
    model = crude().with_outcome("y")
    ends = model.fit(method, rng=0, n_resamples=4999).conf_int()
    assert_allclose(ends, model.fit().conf_int(), atol=0.2 * model.fit().bse.item())


def test_a_subgroup_is_the_comparison_of_its_own_rows():
    def fits(design):
        ratio = design.survival("t", "e").log_hazard_ratio()
        return design.with_outcome("y").fit(), design.with_outcome("high").fit(), ratio

    for level in (0, 1):
        alone = MatchATET.from_formula("~ d | 1", DATA[DATA["g"] == level])
        for whole, expected in zip(fits(crude()), fits(alone), strict=True):
            levels = whole.subgroups("g")
            assert_allclose(levels.summary_frame().loc[level], expected.summary_frame().iloc[0])
            shown = outcome_table({"a": levels, "b": expected}, digits=5).as_frame()
            assert shown.iloc[1 + level].tolist() == shown.iloc[3].tolist()
    with pytest.raises(DataError, match="Only one arm has"):
        fits(crude())[0].subgroups(DATA["d"] * DATA["g"])


def test_it_covaries_with_a_matched_estimate():
    """Within one stratum that holds everyone, matching is the same comparison."""
    same = MatchATET.from_formula("y ~ d | 1", DATA, exact=np.zeros(300)).fit("sandwich")
    both = joint({"crude": crude().with_outcome("y").fit(), "matched": same})
    assert_allclose(both.cov_params(), both.bse["crude"] ** 2)


RESULTS = {
    "mean": lambda m: m.with_outcome("y").fit(),
    "rare": lambda m: m.with_outcome("I(y > 4)").fit(),
    "rate": lambda m: m.with_outcome("e", exposure="t").fit(),
    "dropped": lambda m: m.with_outcome(DATA["y"].where(DATA["g"] > 0), missing="drop").fit(),
    "quantiles": lambda m: m.with_outcome("y").fit().quantiles([0.03, 0.5]),
    "subgroups": lambda m: m.with_outcome("high").fit().subgroups(["g", DATA["k"]]),
    "survival": lambda m: m.survival("t", "e"),
    "late risk": lambda m: m.survival("t", "e").risk(14),
    "median": lambda m: m.survival("t", "e").median(),
}


@ignores_doubts
@pytest.mark.parametrize("kind", RESULTS)
@pytest.mark.parametrize("is_pooled", [False, True])
def test_every_report_says_that_nothing_was_adjusted_for(kind, is_pooled):
    design = crude(cluster="site", sampling_weights="w")
    res = RESULTS[kind](pool([design, design]) if is_pooled else design)
    texts = [
        res.describe().split("from te_match")[0].replace("te_match", ""),
        table({"A": res}).as_text(),
        outcome_table({"A": res}).as_text(),
    ]
    for text in texts:
        assert re.search(r"nothing (was|is) adjusted for", " ".join(text.split()))
    for text in [*texts, res.summary().as_text(), design.summary().as_text(), str(res.flow())]:
        assert not re.findall(r"(?i).{0,30}(?:match|causal|\beffects?\b|ATET).{0,30}", text)
    assert "rude" in res.summary().as_text() or "unadjusted" in res.summary().as_text()


def test_beside_a_matched_column_it_has_its_own_counts():
    matched = MatchATET.from_formula("y ~ d | a + b", DATA, bias_adjust=True).fit()
    cells = table({"Crude": crude().with_outcome("y").fit(), "Matched": matched}).as_frame()
    assert cells.loc["All controls"].tolist() == [str(len(ARMS[1])), ""]
    assert cells.loc["Matched treated"].tolist() == ["", str(len(ARMS[0]))]
    assert cells.loc["Estimand"].tolist() == ["crude", "ATET"] and "Difference" in cells.index


@pytest.mark.parametrize(
    "options",
    [{"n_neighbors": 2}, {"caliper": 1}, {"preset": "recommended"}, {"bias_adjust": "a"}],
)
def test_options_for_matching_are_refused(options):
    with pytest.raises(FormulaError, match=f"nothing to match on, so '{next(iter(options))}'"):
        MatchATET.from_formula("y ~ d | 1", DATA, **options)


def test_what_needs_matches_or_covariates_is_refused():
    with pytest.raises(OptionError, match="adjusts for nothing"):
        crude().with_outcome("y", bias_adjust="a")
    with pytest.raises(FormulaError, match="nothing to match on"):
        MatchATET(DATA["y"], DATA["d"])
    res = crude().with_outcome("y").fit()
    for ask in (
        lambda: res.matches,
        lambda: res.effects,
        lambda: res.sensitivity(2),
        lambda: res.model.fit("ai"),
        lambda: res.model.fit("sandwich", conditional=True),
        res.matched_data,
        res.balance_table,
        res.plot_balance,
        res.placebo,
        res.robustness_value,
    ):
        with pytest.raises(NotApplicableError, match=r"crude comparison|no covariates"):
            ask()


def test_memory_is_linear_in_the_rows():
    def peak(n):
        rng = np.random.default_rng(0)
        data = pd.DataFrame({"d": rng.integers(2, size=n), "t": rng.exponential(size=n), "e": 1})
        tracemalloc.start()
        design = MatchATET.from_formula("t ~ d | 1", data)
        outcome_table({"a": design.fit(), "b": design.survival("t", "e").log_hazard_ratio()})
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(500)
    assert peak(40_000) < 5 * peak(10_000)
