"""Metrics, bins and calipers at their extremes: the plain design's matches, or a clear error."""

import pickle

import numpy as np
import pandas as pd
import pytest

from te_match import DataError, LimitError, MatchATET, NotApplicableError, OptionError
from te_match.matching import shared_matches
from te_match.matching.balance import PoorBalance
from te_match.matching.design_notes import TiesBroken
from te_match.matching.genetic.search import SearchedOnSome
from te_match.matching.metrics import ConstantsLeftOut, NearlySingularWeights
from tests.helpers import FORMULA, assert_same, fit, ignores_doubts, simulated, words
from tests.notes import note_of, notes_of

pytestmark = ignores_doubts

DATA = simulated().assign(one=1.0, p=np.linspace(0.2, 0.8, 120))
STRATA_ALONE = "y ~ d | 1"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (STRATA_ALONE, {"exact": "g", "coarsen": True}, "coarsen would be ignored"),
        (STRATA_ALONE, {"exact": "g", "caliper": 0.2}, "caliper would be ignored"),
        (STRATA_ALONE, {"exact": "g", "bias_adjust": True}, "Bias adjustment needs covariates"),
        (FORMULA, {"score": "p", "coarsen": {"p": 3, "propensity": 4}}, "the score twice"),
        (FORMULA, {"tie_tolerance": -1}, "cannot be negative"),
        (FORMULA, {"metric": pd.DataFrame(np.eye(2), columns=["a", "b"])}, "on both axes"),
        (FORMULA, {"metric": [[1, 0], [1]]}, "square matrix of numbers"),
        (FORMULA, {"metric": np.zeros((2, 2))}, "finite and not all zero"),
        (FORMULA, {"metric": [[1, 0], [0, np.inf]]}, "finite and not all zero"),
    ],
)
def test_rules_that_cannot_apply_are_refused(formula, options, message):
    with pytest.raises(OptionError, match=message):
        fit(DATA, formula, **options)


def test_distances_beyond_the_range_of_floats_are_refused():
    with pytest.raises(DataError, match="Rescale the covariates"):
        fit(DATA, metric=1e280 * np.eye(2))


@pytest.mark.parametrize("metric", ["propensity", "prognostic"])
def test_a_score_needs_a_covariate_that_varies(metric):
    with pytest.raises(DataError, match="one covariate that varies"):
        fit(DATA, "y ~ d | one", metric=metric)


def test_a_constant_is_left_out_and_named_in_the_summary():
    res = fit(DATA, f"{FORMULA} + one", metric="euclidean")
    assert_same(res, fit(DATA, metric="euclidean"))
    note = note_of(res, ConstantsLeftOut)
    assert note.names == ("one",)
    assert note.finding in words(res.summary())


def test_the_pooled_metric_on_a_constant_gives_the_difference_in_means():
    means = DATA.groupby("d")["y"].mean()
    res = fit(DATA, "y ~ d | one", metric="pooled-mahalanobis")
    assert res.params.iloc[0] == pytest.approx(means[1] - means[0])


def test_a_nearly_singular_matrix_matches_as_the_singular_one_and_says_so():
    almost = 1 - 5e-13
    res = fit(DATA, metric=[[1, almost], [almost, 1]])
    assert notes_of(res, NearlySingularWeights)
    assert_same(res, fit(DATA, "y ~ d | I(a + b)"))


def test_genetic_weights_on_one_covariate_change_nothing():
    assert_same(fit(DATA, "y ~ d | a", metric="genetic"), fit(DATA, "y ~ d | a"))


def test_a_genetic_search_among_many_strata_uses_some_units_and_says_so():
    data = simulated(1200).assign(g=np.arange(1200) // 6)
    rules = {"exact": "g", "replace": False, "assignment": "greedy"}
    model = MatchATET.from_formula(FORMULA, data, metric="genetic", **rules)
    note = note_of(model, SearchedOnSome)
    assert (note.n_used, note.n_all) == (1000, 1200)
    assert note.finding in words(model.summary())


def test_a_hundred_edges_cut_as_pandas_does():
    data = simulated(600).round({"a": 1})
    edges = np.arange(-50, 51) / 10
    data["bin"] = pd.cut(data["a"], edges, right=False, labels=False)
    assert_same(fit(data, coarsen={"a": list(edges)}), fit(data, exact="bin"))


def test_more_combinations_of_bins_than_an_integer_holds_stay_apart():
    # Two profiles differ only in the first of 70 dummies, whose digit an overflow would lose.
    profiles = np.vstack([np.zeros(70), np.eye(70)[0], np.ones(70)])
    dummies = profiles[DATA["g"]]
    model = MatchATET(DATA["y"], DATA["d"], dummies, coarsen=True, n_neighbors="all")
    control_means = DATA.query("d == 0").groupby("g")["y"].mean()
    treated = DATA.query("d == 1")
    expected = (treated["y"] - treated["g"].map(control_means)).mean()
    assert model.fit().params.iloc[0] == pytest.approx(expected)


def test_groups_that_lie_in_one_arm_forbid_nothing():
    data = DATA.eval("family = 3 * d + g")
    assert_same(fit(data, forbid="family"), fit(data))


def test_a_model_with_forbidden_pairs_survives_pickling():
    data = DATA.assign(family=DATA.index // 3)
    model = MatchATET.from_formula(FORMULA, data, forbid="family")
    expected = model.fit("ai")
    assert_same(pickle.loads(pickle.dumps(model)).fit("ai"), expected)


@pytest.mark.parametrize("kernel", ["uniform", "epanechnikov"])
def test_sensitivity_bounds_need_equal_weights_within_a_radius(kernel):
    # Five sets, far apart, each of a treated unit and two controls.
    a = np.repeat(10.0 * np.arange(5), 3) + np.tile([0, 0.1, 0.4], 5)
    data = DATA[:15].assign(a=a, p=0.2 + a / 100, d=np.tile([1, 0, 0], 5)).eval("y = y + 9 * d")
    radius = {"n_neighbors": "all", "caliper": 0.01, "caliper_units": "raw", "kernel": kernel}
    res = fit(data, "y ~ d | a", "sandwich", score="p", **radius)
    if kernel != "uniform":
        with pytest.raises(NotApplicableError, match="count equally"):
            res.sensitivity_value()
    else:
        nearest = fit(data, "y ~ d | a", "sandwich", n_neighbors=2)
        assert res.sensitivity_value() == pytest.approx(nearest.sensitivity_value())


@pytest.mark.parametrize(("ties", "rule"), [("first", "row order"), ("random", "lot")])
def test_the_label_of_broken_ties_names_the_rule(ties, rule):
    assert rule in note_of(fit(simulated(ties=True), ties=ties), TiesBroken).short_label


def test_a_moderate_gap_that_the_regression_holds_is_only_noted():
    # Every control is a match of every treated unit, so the gap of 0.4 SD stays.
    a = np.tile(np.linspace(-1, 1, 300), 2)
    d = np.repeat([0, 1], 300)
    data = simulated(600).assign(a=a + 0.4 * a.std() * d, d=d)
    note = note_of(fit(data, "y ~ d | a", n_neighbors=300, bias_adjust=True), PoorBalance)
    assert [gap.std_diff for gap in note.gaps] == [0.4]
    assert note.warning is None
    assert "regression" in note.finding


def test_too_many_forbidden_pairs_are_refused(monkeypatch):
    monkeypatch.setattr(shared_matches, "MAX_LISTED_LINKS", 10)
    with pytest.raises(LimitError, match="forbid= would remove"):
        fit(DATA, score="p", n_neighbors="all", caliper=1, kernel="uniform", forbid="g")


def test_sensitivity_bounds_refuse_a_kernel_over_many_matches():
    data = simulated(2500).eval("p = 1 / (1 + exp(-a))")
    radius = {"n_neighbors": "all", "caliper": 2, "kernel": "epanechnikov"}
    with pytest.raises(NotApplicableError, match="count equally"):
        fit(data, inference="sandwich", score="p", **radius).sensitivity_value()
