"""With two levels, MatchArms is MatchATE, or with ``among`` MatchATET."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match import MatchArms, MatchATE, MatchATET
from tests.analyses.arms.plain import trial
from tests.helpers import ignores_doubts

pytestmark = ignores_doubts
DATA = trial(200, "AB")
OPTIONS = {
    "plain": {},
    "ties": {"n_neighbors": 3, "metric": "inverse-variance", "tie_tolerance": 0.1},
    "lottery": {"ties": "random", "freq_weights": "f"},
    "pooled": {"metric": "pooled-mahalanobis", "bias_adjust": True},
    "preset": {"preset": "recommended"},
    "score": {"metric": "propensity", "caliper": 0.05},
    "trimmed": {"metric": "propensity", "score_scale": "linear", "trim": "common"},
    "score caliper": {"caliper": {"propensity": 0.5}, "trim": "common"},
    "score and preset": {"metric": "propensity", "preset": "recommended"},
    "kernel": {"metric": "propensity", "n_neighbors": "all", "caliper": 0.3, "kernel": "tricube"},
    "strata": {"exact": "g", "caliper": {"a": 0.1}, "n_neighbors": 2},
    "small strata": {"exact": "small"},
    "bins": {"coarsen": {"a": "q4"}, "n_neighbors": "all"},
    "forbid": {"forbid": "small"},
    "counts": {"freq_weights": "f", "bias_adjust": True, "bias_sample": "all"},
    "survey": {"sampling_weights": "w", "cluster": "clinic", "survey_strata": "g"},
    "clusters": {"cluster": "clinic", "exact": "g", "preset": "recommended"},
}
METHODS = [
    ("ai", {}),
    ("ai", {"conditional": True}),
    ("sandwich", {}),
    ("sandwich", {"alternative": "less", "null": 1}),
    ("wild", {"rng": 0, "n_resamples": 49}),
]


def both(formula, among, **options):
    two_arms = MatchATE if among is None else MatchATET
    return (
        MatchArms.from_formula(formula, DATA, among=among, **options),
        two_arms.from_formula(formula, DATA, treated="B", **options),
    )


@pytest.mark.parametrize("among", [None, "B"])
@pytest.mark.parametrize("name", OPTIONS)
def test_every_method_gives_the_two_arm_numbers(name, among):
    arms, two = both("y ~ arm | a + b + c", among, **OPTIONS[name])
    assert_allclose(arms.weights, two.weights, atol=1e-9)
    assert arms.unmatched.equals(two.unmatched) and arms.trimmed.equals(two.trimmed)
    assert_allclose(arms.flow()[["B", "A"]], two.flow())
    for method, options in METHODS:
        if method == "wild" and name == "small strata":
            continue  # a stratum that only one arm finds small gets an intercept in the other
        if method == "ai" and OPTIONS[name].get("metric") == "propensity":
            options = options | {"known_score": True}
        found, expected = (model.fit(method, **options).summary_frame() for model in (arms, two))
        assert_allclose(found, expected, rtol=1e-6, err_msg=f"{method} {options}")


@pytest.mark.parametrize("options", [{"preset": "matchit"}, {"replace": False}])
def test_so_does_matching_without_replacement(options):
    arms, two = both("y ~ arm | a + b + c", "B", caliper=1.0, **options)
    assert_allclose(arms.fit().summary_frame(), two.fit().summary_frame())


@pytest.mark.parametrize("among", [None, "B"])
@pytest.mark.parametrize("method", ["ai", "sandwich"])
def test_so_do_the_means_and_ratios_of_risks_and_rates(among, method):
    designs = both("~ arm | a + b + c", among, n_neighbors=2, bias_adjust=True)
    for outcome, options in (("high", {}), ("e", {"exposure": "t"})):
        arms, two = (design.with_outcome(outcome, **options).fit(method) for design in designs)
        expected = two.contrasts()
        assert_allclose(arms.arms, expected.loc[["control", "treated"]])
        assert_allclose(arms.contrasts().loc["B"], expected.iloc[2:])
        assert arms.equality_pvalue == pytest.approx(two.pvalues.item())


@pytest.mark.parametrize("among", [None, "B"])
@pytest.mark.parametrize("options", [{}, {"preset": "recommended"}], ids=["plain", "preset"])
def test_so_do_the_survival_statistics_and_curves(among, options):
    arms, two = (model.survival("t", "e") for model in both("~ arm | a + b", among, **options))
    for ask in (
        lambda times: times.risk(3),
        lambda times: times.restricted_mean(4, on_curve=True),
        lambda times: times.median(),
        lambda times: times.log_hazard_ratio(),
        lambda times: times.log_hazard_ratio("ai", until=4),
    ):
        assert_allclose(ask(arms).summary_frame(), ask(two).summary_frame(), rtol=1e-6)
    found = arms.curves([0.05, 2, 4])
    expected = two.curves([0.05, 2, 4])
    expected.columns = expected.columns.str.replace("treated", "B").str.replace("control", "A")
    assert_allclose(found, expected[found.columns], atol=1e-9)


@pytest.mark.parametrize("among", [None, "B"])
def test_so_does_the_balance(among):
    arms, two = (model.balance() for model in both("~ arm | a + b + C(g)", among, exact="small"))
    for stage in ("before", "after"):
        assert_allclose(arms[stage, "std_diff"], np.abs(two[stage, "std_diff"]), atol=1e-12)
        assert_allclose(arms[stage, "mean_A"], two[stage, "mean_control"])


@pytest.mark.parametrize("method", ["ai", "sandwich"])
def test_so_does_an_outcome_that_only_the_matched_rows_have(method):
    designs = both("~ arm | a + b", "B", bias_adjust=True)
    outcome = DATA["y"].mask(designs[0].weights == 0)
    arms, two = (design.with_outcome(outcome).fit(method) for design in designs)
    assert outcome.isna().any()
    assert_allclose(arms.summary_frame(), two.summary_frame())


@pytest.mark.parametrize("seed", range(3))
def test_so_does_a_stratum_in_which_nobody_is_matched(seed):
    data = trial(200, "AB", seed)
    options = {"exact": "small", "caliper": 0.7}
    arms = MatchArms.from_formula("y ~ arm | a + b + c", data, among="B", **options)
    two = MatchATET.from_formula("y ~ arm | a + b + c", data, treated="B", **options)
    assert_allclose(arms.fit("sandwich").summary_frame(), two.fit("sandwich").summary_frame())
