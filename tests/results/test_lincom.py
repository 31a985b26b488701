"""Linear combinations of a result's estimates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATET, NotApplicableError, OptionError, joint, pool, table
from tests.analyses.panel.plain_loop import build
from tests.analyses.survival.plain import patients
from tests.helpers import described, ignores_doubts, words
from tests.results.test_every_result import (
    DRAWS,
    PANELS,
    PATIENTS,
    design,
    each,
    fitted_by,
    pooled_or_not,
    result,
)

pytestmark = ignores_doubts
SEVERAL = [
    "subgroups",
    "subgroups by ai",
    "several subgroups",
    "quantiles",
    "joint of effects",
    "survival",
    "event study",
    "event studies by group",
]


def assert_agrees_with_t_test(combined, test):
    expected = [test.effect, test.sd, test.pvalue, *test.conf_int(0.1).T]
    assert_allclose(combined.summary_frame(0.1).iloc[0], np.hstack(expected), rtol=1e-10)


@pytest.mark.parametrize("kind", SEVERAL)
@pooled_or_not
def test_it_is_the_weighted_sum_and_agrees_with_t_test(kind, is_pooled):
    res = result(kind, is_pooled)
    weights = pd.Series(0.0, res.params.index)
    weights.iloc[[0, -1]] = [-0.5, 2]
    combined = res.lincom(weights[weights != 0].to_dict(), "sum")
    assert_allclose(combined.params["sum"], weights @ res.params)
    assert_allclose(combined.bse["sum"] ** 2, weights @ res.cov_params() @ weights)
    assert_agrees_with_t_test(combined, res.t_test(weights.to_numpy()))
    assert_allclose(combined.wald_test("sum = 0").pvalue, combined.pvalues["sum"])
    frames = {"imputed": PATIENTS} if is_pooled else {"data": PATIENTS[0]}
    if "event" not in kind:
        exec(described(combined)[2], frames)
        assert_allclose(frames["res"].summary_frame(), combined.summary_frame())


def test_pooling_may_come_before_or_after():
    after = pool(res.lincom("g[1] - g[0]") for res in each("subgroups"))
    assert_agrees_with_t_test(after, result("subgroups", True).t_test("g[1] - g[0]"))
    first, second, _ = each("subgroups")
    with pytest.raises(NotApplicableError, match="what they estimate"):
        pool([first.lincom("g[1] - g[0]", "gap"), second.lincom("g[1] + g[0]", "gap")])


@pytest.mark.parametrize("family", ["bootstrap", "randomization"])
def test_one_estimate_keeps_its_own_test(family):
    res = fitted_by("subgroups", family)
    combined = res.lincom({1: -2})
    assert_allclose(combined.conf_int().iloc[0], -2 * res.conf_int().loc[1, [1, 0]])
    assert combined.pvalues.item() == res.pvalues[1]
    assert_agrees_with_t_test(combined, res.t_test("-2 * g[1]"))


@pytest.mark.parametrize("text", ["g[1] - g[0] = 0.3", "-g[1] = -0.2", "g[0] = g[1]"])
@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_a_constant_is_the_null_and_the_alternative_is_the_fits(text, alternative):
    fit = design(PATIENTS[0]).with_outcome("y").fit("sandwich", null=5, alternative=alternative)
    res = fit.subgroups("g")
    combined = res.lincom(text)
    assert_agrees_with_t_test(combined, res.t_test(text))
    assert_allclose(combined.tvalues, res.t_test(text).statistic)
    by_ai = fit.model.fit("ai", alternative=alternative).subgroups("g").t_test(text)
    assert_allclose(combined.compare(["ai"])["pvalue"], by_ai.pvalue)


def test_a_compared_method_gives_what_a_fit_by_it_gives():
    row = result("subgroups", False).lincom("g[1] - g[0]").compare(["wild"], **DRAWS)
    expected = fitted_by("subgroups", "bootstrap").t_test("g[1] - g[0]")
    assert_allclose(row[["std_err", "pvalue"]].iloc[0], np.hstack([expected.sd, expected.pvalue]))


def test_it_joins_its_own_terms_and_can_be_combined_again():
    levels = result("subgroups", False)
    both = joint({"gap": levels.lincom("g[1] - g[0]"), "mean": levels.lincom({0: 0.5, 1: 0.5})})
    weights = np.array([[-1, 1], [0.5, 0.5]])
    assert_allclose(both.cov_params(), weights @ levels.cov_params().to_numpy() @ weights.T)
    again = both.lincom({"gap": 0.5, "mean": 1})
    assert_allclose([again.params.item(), again.bse.item()], [levels.params[1], levels.bse[1]])
    assert both.nobs.tolist() == [levels.nobs.sum()] * 2


def test_estimates_on_two_designs_have_both_described():
    pairs = MatchATET.from_formula("y ~ d | a + b", PATIENTS[0], replace=False).fit("sandwich")
    gap = joint({"nearest": result("fit", False), "pairs": pairs}).lincom("pairs - nearest")
    for res in (gap, joint({"gap": gap, "high": result("risk", False)})):
        paragraph = described(res)[0]
        assert "analysis for pairs" in paragraph and "without replacement" in paragraph
    assert "the estimate for pairs minus that for nearest" in gap.describe()
    assert gap.nobs.item() == PATIENTS[0]["d"].sum()


def test_a_difference_of_log_hazard_ratios_is_shown_as_their_ratio():
    levels = result("hazard ratio", False).subgroups("g")
    ratio = np.exp(levels.params[1]) / np.exp(levels.params[0])
    gap = levels.lincom({1: 1, 0: -1}, "Interaction")
    assert f"ratio of hazard ratios (Interaction) was {ratio:.3f}" in gap.describe()
    assert table({"a": gap}).as_frame().loc["Interaction", "a"] == f"{ratio:.2f}"
    doubled = table({"a": levels.lincom({1: 2}, "Twice")})
    assert doubled.as_frame().loc["Twice", "a"] == f"{2 * levels.params[1]:.2f}"
    assert "Log hazard ratio" in words(doubled)


def test_it_keeps_the_doubts_of_its_own_terms_only():
    data = patients(400).assign(part=lambda frame: np.arange(400) % 3)
    data.loc[data.index[data["d"] == 1][0], "part"] = 3
    model = MatchATET.from_formula("y ~ d | a + b", data, exact="g")
    levels = model.fit("sandwich").subgroups(["g", "part"])
    assert "cross the levels of part" in words(levels.lincom("part[1] - part[0]").summary())
    assert "part" not in words(levels.lincom("g[1] - g[0]").summary())
    with pytest.raises(NotApplicableError, match="there is none for part = 3"):
        levels.lincom("part[3] - part[0]")


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({2: 1}, "The effects are"),
        ({0: "one"}, "must be a finite number"),
        ({0: np.nan}, "must be a finite number"),
        ({0: 0}, "other than 0"),
        ({}, "other than 0"),
        ("g[0], g[1]", "takes one combination"),
        ("g[0] * g[1]", "Cannot read"),
        (None, "Cannot read|must be finite"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(OptionError, match=message):
        result("subgroups", False).lincom(weights)


@pytest.mark.parametrize("options", [{}, {"bias_adjust": True, "cluster": np.arange(400) // 4}])
def test_a_permutation_test_of_a_sum_is_that_of_the_summed_outcome(options):
    model = MatchATET.from_formula("~ d | a + b", PATIENTS[0], n_neighbors=2, **options)

    def tested(outcome, **null):
        return model.with_outcome(outcome).fit("permutation-t", **DRAWS, **null)

    combined = joint({"y": tested("y"), "t": tested("t")}).lincom("y - 0.5 * t = 0.4")
    expected = tested("I(y - 0.5 * t)", null=0.4)
    assert_allclose(combined.summary_frame(), expected.summary_frame(), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"preset": "recommended"}])
def test_a_permutation_test_of_the_mean_of_leads_is_that_of_their_average(options):
    effects = build(PANELS[0], "y ~ d | x", **options).fit("permutation-t", **DRAWS)
    combined = effects.lincom({0: 0.5, 1: 0.5})
    assert_allclose(combined.params, effects.params.loc[[0, 1]].mean())
    average = effects.average([0, 1])
    assert_allclose(combined.conf_int(), average.conf_int(), rtol=0.02)


def test_a_sum_of_subgroups_is_refused_after_a_randomization_test():
    with pytest.raises(NotApplicableError, match=r"no covariance\. Use fit\('sandwich'\)"):
        fitted_by("subgroups", "randomization").lincom("g[1] - g[0]")
